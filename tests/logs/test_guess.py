"""What `init` makes of logs in well-known shapes."""

import argparse
import csv
import io
import json
import random
import tomllib

import pytest

from streamcat.cli import options
from streamcat.cli.main import main
from streamcat.logs import LogFormat
from streamcat.logs.guess import suggest
from tests.logs import shapes

# For each shape: the entity, the time, and every other setting that names columns.
MEANT = {
    shapes.mimic_chart: (
        "SUBJECT_ID",
        "CHARTTIME",
        {
            "long": "ITEMID,VALUE",
            "unit": "VALUEUOM",
            "categorical": "220048",
            "measure": "220045,223762",
        },
    ),
    shapes.mimic_transfers: (
        "subject_id",
        "intime",
        {"categorical": "eventtype,careunit", "covariates": "gender"},
    ),
    shapes.eicu_vitals: (
        "patientunitstayid",
        "observationoffset",
        {"time_format": "min", "measure": "temperature,sao2,heartrate,respiration"},
    ),
    shapes.eicu_labs: (
        "patientunitstayid",
        "labresultoffset",
        {
            "long": "labname,labresult",
            "unit": "labmeasurenamesystem",
            "time_format": "min",
            "measure": "sodium,creatinine,glucose",
        },
    ),
    shapes.synthea_observations: (
        "PATIENT",
        "DATE",
        {
            "long": "CODE,VALUE",
            "unit": "UNITS",
            "categorical": "72166-2",
            "measure": "29463-7,9279-1",
        },
    ),
    shapes.synthea_encounters: (
        "PATIENT",
        "START",
        {
            "categorical": "ENCOUNTERCLASS,CODE,REASONCODE",
            "measure": "TOTAL_CLAIM_COST",
            "bins": "PAYER_COVERAGE",
        },
    ),
    shapes.ga4: (
        "user_pseudo_id",
        "event_timestamp",
        {
            "categorical": "event_name",
            "measure": "event_value_in_usd",
            "covariates": "device.category,geo.country",
        },
    ),
    shapes.shopify: (
        "Email",
        "Created at",
        {"categorical": "Financial Status", "measure": "Total", "basket": "Lineitem name"},
    ),
    shapes.movielens: ("userId", "timestamp", {"categorical": "movieId,rating"}),
    shapes.hadoop_log: (None, "Date,Time", {"categorical": "Level,Component,EventId"}),
    shapes.syslog: (
        "Hostname",
        "Month,Date,Time",
        {"categorical": "Severity,status", "count": "retries", "measure": "response_time"},
    ),
    shapes.process_log: (
        "Case ID",
        "Complete Timestamp",
        {"categorical": "User,Activity,Resource", "covariates": "(case) AMOUNT_REQ"},
    ),
    shapes.weekly_panel: ("district", "year,week", {"count": "cases"}),
    shapes.scanner_panel: ("panelist", None, {"categorical": "brand", "offers": "brand"}),
}


def as_csv(rows):
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


@pytest.fixture
def init(tmp_path, capsys):
    """The settings that `init` prints for some text, as data and as written, and its notices."""

    def init(text, *flags):
        (tmp_path / "log").write_text(text)
        assert main(["init", str(tmp_path / "log"), "--out", "-", *flags]) == 0
        out, err = capsys.readouterr()
        return tomllib.loads(out), out, err

    return init


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", MEANT, ids=lambda shape: shape.__name__)
def test_the_entity_the_time_and_the_kinds(init, shape, seed):
    settings = init(as_csv(shape(random.Random(seed))))[0]
    entity, time = settings.pop("entity", None), settings.pop("time", None)
    settings.pop("messages", None)
    given = (settings.pop("log") | settings).items()
    named = {key: own if isinstance(own, str) else ",".join(own) for key, own in given if own}
    assert (entity, time, named) == MEANT[shape]


@pytest.mark.parametrize("shape", MEANT, ids=lambda shape: shape.__name__)
def test_the_settings_read_their_log(init, shape, tmp_path):
    (tmp_path / "guessed.toml").write_text(init(as_csv(shape(random.Random(0))))[1])
    options.add_log_arguments(parser := argparse.ArgumentParser())
    flags = [str(tmp_path / "log"), "--strict", "--config", str(tmp_path / "guessed.toml")]
    args = parser.parse_args(flags)
    with options.open_log_from(args, options.settings_from(args)) as log:
        assert len(log.read_all()) >= 80


def test_doubts_name_the_alternatives(init):
    _, written, told = init(as_csv(shapes.mimic_chart(random.Random(0))))
    for text in (written, told):
        assert "could also be 'HADM_ID'" in text
        assert "could also be 'STORETIME'" in text
    assert "only a guess" in init(as_csv(shapes.weekly_panel(random.Random(0))))[2]
    assert init(as_csv(shapes.movielens(random.Random(0))))[2] == ""


def test_flags_are_kept_and_change_the_other_guesses(init):
    text = as_csv(shapes.mimic_transfers(random.Random(0)))
    settings, written, _ = init(text, "--entity", "hadm_id", "--time", "outtime")
    assert (settings["entity"], settings["time"]) == ("hadm_id", "outtime")
    assert '"intime": a date or time' in written
    assert "subject_id" not in settings["categorical"] + settings["covariates"]


def test_zero_gets_a_bin_of_its_own(init):
    tips = [0, 0, 0, 2.5, 0, 0, 7.75, 0, 0.4, 0]
    settings = init(as_csv([{"tip": tip} for tip in tips]))[0]
    assert 0 < settings["bins"]["tip"][0] <= 0.4


def test_a_kind_of_event_is_no_entity_whatever_its_name(init):
    rows = [{"sig": f"S{i % 3}", "words": ["up", "down", "odd"][i % 3]} for i in range(30)]
    assert "entity" not in init(as_csv(rows))[0]


def test_an_item_and_its_price_are_no_long_log(init):
    goods = list(shapes.GOODS.items()) * 8
    rows = [{"user": i % 3, "item": item, "value": price} for i, (item, price) in enumerate(goods)]
    assert init(as_csv(rows))[0]["log"] == {}


def test_lists_of_items_are_baskets_and_other_nested_values_are_passed_over(tmp_path, parquet):
    rows = [{"user": i % 2, "cart": ["a", "b"], "notes": [{"by": "x"}]} for i in range(6)]
    (tmp_path / "json").write_text("".join(json.dumps(row) + "\n" for row in rows))
    (tmp_path / "parquet").write_bytes(
        parquet({key: [row[key] for row in rows] for key in rows[0]})
    )
    for name in ("json", "parquet"):
        guessed = suggest(tmp_path / name, LogFormat())
        assert guessed.how.entity == "user"
        assert [(guess.name, guess.kind) for guess in guessed.guesses] == [
            ("cart", "basket"),
            ("notes.by", None),
        ]
