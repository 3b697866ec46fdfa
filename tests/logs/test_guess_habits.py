"""What `init` makes of the habits of real exports. Each log is then read with those settings."""

import argparse
import json
import math
import random
import tomllib

import pytest

from streamcat.cli import options
from streamcat.cli.main import main
from tests.logs.hospital import obx, oru
from tests.logs.test_guess import as_csv

GOODS = ["tea", "milk", "jam", "eggs", "rice", "soap", "salt", "oats"]


@pytest.fixture
def init(tmp_path, capsys):
    """The settings for some rows or text. `init.read()` then reads the log with them."""
    log, config = str(tmp_path / "log"), tmp_path / "settings.toml"

    def init(content):
        (tmp_path / "log").write_text(content if isinstance(content, str) else as_csv(content))
        assert main(["init", log, "--out", str(config), "--force"]) == 0
        init.written, init.told = capsys.readouterr()
        return tomllib.loads(init.written)

    def read(*flags):
        options.add_log_arguments(parser := argparse.ArgumentParser())
        args = parser.parse_args([log, "--config", str(config), *flags])
        with options.open_log_from(args, options.settings_from(args)) as opened:
            return opened.read_all()

    init.read = read
    return init


def table(count=240, **columns):
    """Rows of eight patients, an hour apart. A column is a function of the row and a generator."""
    rng, start = random.Random(0), 1710316800
    return [
        {"patient": f"p{i % 8}", "time": start + 3600 * i}
        | {name: make(i, rng) for name, make in columns.items()}
        for i in range(count)
    ]


def pulse(_, rng):
    return round(rng.gauss(80, 9))


def test_bounds_are_measurements(init):
    rows = table(crp=lambda i, rng: "<5" if i % 5 == 0 else round(rng.uniform(5, 200), 1))
    assert init(rows)["measure"] == ["crp"]
    assert init.read("--strict").channels["crp"][0] == 5
    messages = (oru(obx("egfr", ">90" if i % 2 else 30 + i), control=i) for i in range(60))
    assert init("".join(messages))["measure"] == ["egfr"]


def test_a_blood_pressure_is_two_measurements(init):
    rows = table(bp=lambda i, _: f"{100 + i % 50}/{60 + i % 23}")
    long = [
        {"patient": r["patient"], "time": r["time"], "signal": s, "value": v}
        for r in rows
        for s, v in (("bp", r["bp"]), ("note", "x"))
    ]
    messages = "".join(oru(obx("bp", row["bp"], "mmHg", "ST"), control=row["time"]) for row in rows)
    for content in (rows, long, messages):
        assert init(content)["measure"] == ["bp_systolic", "bp_diastolic"]
        channels = init.read("--strict").channels
        assert (channels["bp_systolic"][1], channels["bp_diastolic"][1]) == (101, 61)


@pytest.mark.parametrize(
    ("name", "none", "valid"),
    [("SpO2", 0, [1, 100]), ("pulse", 0, [1, math.inf]), ("offset_mv", -999, [-998, math.inf])],
)
def test_a_code_for_no_signal_gets_a_valid_range(init, name, none, valid):
    settings = init(table(**{name: lambda i, rng: none if i % 40 < 8 else rng.randint(88, 99)}))
    assert (settings["valid"], "check valid" in init.told) == ({name: valid}, True)
    assert sum(map(math.isnan, init.read().channels[name])) == 48


def test_a_true_zero_gets_no_range(init):
    rows = table(
        urine=lambda i, rng: round(max(rng.gauss(60, 60), 0)),
        amount=lambda i, rng: 0 if i % 9 == 0 else rng.randint(40, 60),
        pulse=lambda i, rng: 0 if i > 237 else pulse(i, rng),
    )
    assert "valid" not in init(rows)


def test_an_omop_table_is_a_long_log_with_units(init):
    kinds = {3027018: (80, "/min"), 3020891: (37, "Cel")}
    rows = [
        {
            "measurement_id": 2 * i + j,
            "person_id": i % 8,
            "measurement_concept_id": code,
            "measurement_datetime": f"2024-03-{1 + i // 8:02} 08:00",
            "value_as_number": 98.6 if (odd := j and i % 8 == 0) else level + i % 7 / 10,
            "unit_source_value": "[degF]" if odd else unit,
            "value_source_value": "see the chart",
        }
        for i in range(160)
        for j, (code, (level, unit)) in enumerate(kinds.items())
    ]
    settings = init(rows)
    assert settings["log"]["long"] == ["measurement_concept_id", "value_as_number"]
    assert settings["messages"]["units"] == {"3027018": "/min", "3020891": "Cel"}
    assert init.read("--strict").channels["3020891"].max() < 38


def test_in_a_long_log_traits_are_covariates_and_rare_tests_are_not(init):
    rows = []
    for who in range(20):
        opening = {"Age": 40 + who, "Gender": who % 2, "Height": 150.5 + who}
        given = [(0, *pair) for pair in opening.items()]
        given += [(hour, "HR", 60 + (who * hour) % 47) for hour in range(1, 9)]
        given += [(hour, "Troponin", 0.1 + who / 7) for hour in (3, 5)] * (who % 4 == 0)
        rows += [
            {"patient": who, "Time": f"{h:02}:00", "Parameter": n, "Value": v} for h, n, v in given
        ]
    settings = init(rows)
    assert settings["covariates"] == ["Age", "Gender", "Height"]
    assert settings["measure"] == ["HR", "Troponin"]


def shop(customer):
    rng = random.Random(0)
    return [
        {"customer": customer(i), "time": 1710316800 + 600 * i, "item": item, "quantity": quantity}
        for i in range(120)
        for item, quantity in zip(
            rng.sample(GOODS, 3), (1, 2, -1 if i % 10 == 1 else 4), strict=True
        )
    ]


@pytest.mark.parametrize("guest", ["", "guest", "0"])
def test_guests_and_returns_are_left_out_of_baskets(init, guest):
    settings = init(shop(lambda i: f"c{i % 29}" if i % 3 else guest))
    assert settings["basket"] == ["item"]
    assert settings["log"] == {"quantity": "quantity", "no_entity": [guest]}
    assert "33% of the rows are left out" in init.told
    sizes = list(map(len, init.read("--strict").channels["item"].tolist()))
    assert (len(sizes), sizes.count(2)) == (80, 8)


def test_joined_items_and_lists_of_products_are_baskets(init):
    rows = table(items=lambda _, rng: "; ".join(rng.sample(GOODS, rng.randint(1, 4))))
    assert init(rows)["log"] == {"item_separator": ";"}
    expected = [row["items"].split("; ") for row in rows]
    assert init.read("--strict").channels["items"].tolist() == expected
    for row, items in zip(rows, expected, strict=True):
        row["items"] = [{"price": 1.5, "name": item.title(), "sku": item} for item in items]
    assert init("".join(json.dumps(row) + "\n" for row in rows))["basket"] == ["items.sku"]
    assert init.read("--strict").channels["items.sku"].tolist() == expected


def test_the_time_is_the_events_own_and_not_the_pipelines(init):
    rows = [
        {
            "etl_tstamp": f"2024-03-{2 + i // 24:02} 03:00:00",
            "derived_tstamp": f"2024-03-{1 + i // 24:02} {i % 24:02}:00:00",
            "user": f"u{i % 8}",
            "event": GOODS[i % 3],
        }
        for i in range(96)
    ]
    assert init(rows)["time"] == "derived_tstamp"
    changes = (
        {
            "op": "c",
            "ts_ms": 1710316800000 + i,
            "source": {"ts_ms": 1710316700000 + i},
            "after": {"customer_id": i % 8, "order_date": 19790 + i // 3, "product": GOODS[i % 5]},
        }
        for i in range(96)
    )
    settings = init("".join(json.dumps(change) + "\n" for change in changes))
    assert (settings["time"], settings["categorical"]) == ("after.order_date", ["after.product"])
    assert init.read("--strict").time[0] == 19790 * 86_400


def test_no_guess_rejects_its_own_sample_in_silence(init):
    rows = table(
        cases=lambda i, rng: -3 if i == 7 else rng.randint(0, 30),
        pulse=lambda i, rng: "refused" if i == 9 else pulse(i, rng),
    )
    assert init(rows)["measure"] == ["cases", "pulse"]
    assert "check the values of 'pulse': 1 of these rows will be reported as bad" in init.told
    assert "'cases'" not in init.told


CHOICES = [
    {
        "id": i // 9,
        "chid": i // 3,
        "alt": GOODS[i % 3],
        "choice": int(i % 3 == i // 3 % 2),
        "price": 1 + i % 7 / 3,
    }
    for i in range(180)
]
SENML = [{"bn": "dev1:", "bt": 1710316800, "n": "hr", "v": 70}, {"n": "temp", "t": 5, "v": 36.5}]
READINGS = {"bed": 1, "readings": [{"name": "hr", "value": 70}]}


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (CHOICES, "Pivot it to a row for each choice"),
        (f"{json.dumps(SENML)}\n" * 9, "SenML"),
        (f"{json.dumps(READINGS)}\n" * 9, "Write a row for each reading"),
        ([{"land": i} | {f"1/{d}/20": d * i for d in range(20, 30)} for i in range(9)], "Unpivot"),
        ([{"sku": i} | {f"d_{d}": d * i for d in range(1, 30)} for i in range(9)], "Unpivot"),
    ],
    ids=range(5),
)
def test_a_layout_that_is_not_read_gets_advice_and_no_channels(init, content, advice):
    settings = init(content)
    assert advice in init.told
    assert advice in init.written
    assert not any(settings.get(kind) for kind in ("categorical", "count", "measure", "basket"))
