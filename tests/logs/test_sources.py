"""Several tables as one log. The extracts are invented, in the layouts of well-known databases."""

import json
import random
import tomllib

import pandas as pd
import pytest

from streamcat import Settings
from streamcat.channels.registry import new_channel
from streamcat.cli.main import main
from streamcat.config.sources import read_sources
from streamcat.errors import InputError, SettingsError
from streamcat.logs import LogFormat
from streamcat.logs.sources import open_sources
from tests.support.serving import serving

HOUR, MARCH_13 = 3600, 1710288000
INPUTS = Settings(measure=["hr", "temp"], covariates=["sex"], risk={"outcome": "died"}).inputs


@pytest.fixture
def merged(tmp_path):
    """Write files and read them. Each step is an entity to close, or (entity, time, values)."""

    def merged(config, files, inputs=INPUTS, **options):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_bytes(getattr(content, "encode", lambda: content)())  # noqa: B023
        table, steps, merged.told = tomllib.loads(config), [], []
        sources = read_sources(table.pop("source"), LogFormat(**table))
        with open_sources(sources, tmp_path, inputs, report=merged.told.append, **options) as log:
            for step in log.steps():
                steps += [step] if isinstance(step, str) else events_in(step)
        merged.report, merged.rejected = "\n".join(merged.told), log.rejected
        return steps

    return merged


def events_in(batch):
    columns = {name: column.tolist() for name, column in batch.channels.items()}
    for i, (entity, time) in enumerate(zip(batch.entity.tolist(), batch.time, strict=True)):
        values = {name: column[i] for name, column in columns.items()}
        known = {
            name: value for name, value in values.items() if value == value and value is not None
        }
        yield entity, time if time == time else None, known


def only(*names):
    return [channel for channel in INPUTS if channel.name in names]


def test_mimic(merged):
    config = """
        entity = "stay_id"
        [[source]]
        path = "chartevents.csv"
        time = "charttime"
        long = "itemid,valuenum"
        columns = {hr = 220045, temp = [223761, 223762]}
        [[source]]
        path = "labevents.csv"
        link = "hadm_id"
        time = "charttime"
        long = "itemid,valuenum,value"
        columns = {temp = 50825}
        [[source]]
        path = "icustays.csv"
        time = "intime"
        [[source]]
        path = "icustays.csv"
        time = "outtime"
        closes = true
        [[source]]
        path = "patients.csv"
        link = "subject_id"
        time = false
        columns = {sex = "gender"}
        [[source]]
        path = "admissions.csv"
        link = "hadm_id"
        time = "dischtime"
        columns = {died = "hospital_expire_flag"}
        [messages.units]
        temp = "Cel"
    """
    at = "2024-03-13 {:02}:00:00".format
    files = {
        "icustays.csv": "subject_id,hadm_id,stay_id,intime,outtime\n"
        f"1,10,a,{at(0)},{at(3)}\n1,10,b,{at(5)},{at(9)}\n",
        "chartevents.csv": "stay_id,charttime,itemid,valuenum,valueuom\n"
        f"b,{at(6)},223762,38,°C\na,{at(1)},220045,72,bpm\na,{at(1)},223761,98.6,°F\n"
        f"a,{at(2)},999,1,\n",
        "labevents.csv": "hadm_id,charttime,itemid,valuenum,value\n"
        f"10,{at(2)},50825,36,36\n10,{at(7)},50825,,>41\n99,{at(7)},50825,35,35\n",
        "patients.csv": "subject_id,gender\n1,F\n",
        "admissions.csv": f"hadm_id,dischtime,hospital_expire_flag\n10,{at(9)},1\n",
    }
    assert merged(config, files) == [
        ("a", MARCH_13 + HOUR, {"hr": 72, "temp": 37, "sex": "F"}),
        ("a", MARCH_13 + 2 * HOUR, {"temp": 36, "sex": "F"}),
        "a",
        ("b", MARCH_13 + 6 * HOUR, {"temp": 38, "sex": "F"}),
        ("b", MARCH_13 + 7 * HOUR, {"temp": 41, "sex": "F"}),
        ("b", MARCH_13 + 9 * HOUR, {"died": "1"}),
        "b",
    ]
    assert merged.rejected == 1
    assert "labevents.csv: row 4, column 'hadm_id': '99' is in no other table" in merged.report


def test_eicu(merged):
    config = """
        entity = "patientunitstayid"
        time_format = "min"
        [[source]]
        path = "vitalPeriodic.csv"
        time = "observationoffset"
        columns = {hr = "heartrate"}
        [[source]]
        path = "lab.csv"
        time = "labresultoffset"
        long = "labname,labresult"
        columns = {temp = "Temperature"}
        [[source]]
        path = "patient.csv"
        time = false
        columns = {sex = "gender"}
        [[source]]
        path = "patient.csv"
        time = "unitdischargeoffset"
        columns = {died = "unitdischargestatus"}
        closes = true
    """
    files = {
        "vitalPeriodic.csv": "patientunitstayid,observationoffset,heartrate\n1,5,70\n1,10,75\n",
        "lab.csv": "patientunitstayid,labresultoffset,labname,labresult\n1,10,Temperature,37\n",
        "patient.csv": "patientunitstayid,gender,unitdischargeoffset,unitdischargestatus\n"
        "1,Male,60,Expired\n",
    }
    assert merged(config, files) == [
        ("1", 300, {"hr": 70, "sex": "Male"}),
        ("1", 600, {"hr": 75, "temp": 37, "sex": "Male"}),
        ("1", 3600, {"died": "Expired"}),
        "1",
    ]


def test_meds(merged, parquet):
    config = """
        entity = "subject_id"
        time = "time"
        [[source]]
        path = "data/**/*.parquet"
        long = "code,numeric_value,text_value"
        columns = {hr = "LAB//220045//*"}
        [[source]]
        path = "data/**/*.parquet"
        time = false
        where = {code = "GENDER//*"}
        columns = {sex = "code"}
        [[source]]
        path = "data/**/*.parquet"
        where = {code = "MEDS_DEATH"}
        constants = {died = true}
    """
    shard = {
        "subject_id": [1, 1, 1],
        "time": pd.to_datetime([None, "2024-03-13", "2024-03-14"]),
        "code": ["GENDER//F", "LAB//220045//bpm", "MEDS_DEATH"],
        "numeric_value": [None, 72.125, None],
        "text_value": [None, None, None],
    }
    files = {"data/train/0.parquet": parquet(pd.DataFrame(shard))}
    assert merged(config, files, only("hr", "sex", "died")) == [
        ("1", MARCH_13, {"hr": 72.125, "sex": "GENDER//F"}),
        ("1", MARCH_13 + 24 * HOUR, {"died": "true"}),
    ]
    assert not merged.rejected


def test_a_file_for_each_entity_with_times_from_an_admission_and_an_outcome_without_one(merged):
    config = """
        [[source]]
        path = "set/p{entity}.psv"
        time = "hour"
        time_format = "h"
        since = "admitted"
        [[source]]
        path = "stays.csv"
        entity = "id"
        time = false
    """
    files = {f"set/p{i}.psv": f"hour|hr\n1|{i}1\n3|{i}3\n" for i in (1, 2, 3)}
    files |= {
        "set/p4.psv": "",
        "stays.csv": "id,admitted,died,hr\n1,2024-03-13 01:00,1,\n2,2024-03-13 00:00,0,9\n",
    }
    assert merged(config, files, only("hr", "died")) == [
        ("2", MARCH_13 + HOUR, {"hr": 21}),
        ("1", MARCH_13 + 2 * HOUR, {"hr": 11}),
        ("2", MARCH_13 + 3 * HOUR, {"hr": 23, "died": "0"}),
        ("1", MARCH_13 + 4 * HOUR, {"hr": 13, "died": "1"}),
    ]
    for told in (
        "'3' has no readable 'admitted'",
        "p4.psv, which is empty",
        "each entity's last event",
    ):
        assert told in merged.report


def test_chargebacks_find_their_cards_and_bring_no_other_column(merged):
    config = """
        entity = "card"
        [[source]]
        path = "payments.csv"
        time = "t"
        [[source]]
        path = "chargebacks.csv"
        time = "reported"
        columns = {payment = "reference"}
        constants = {fraud = true}
    """
    files = {
        "payments.csv": "payment,card,t,amount\nt1,a,1,5\nt2,b,2,7\nt3,b,9,1\n",
        "chargebacks.csv": "reference,reported,amount\nt2,9,7\n",
    }
    kinds = {"payment": "categorical", "amount": "measure", "fraud": "risk"}
    inputs = [new_channel(*pair) for pair in kinds.items()]
    assert merged(config, files, inputs, event_ids=["payment"])[2:] == [
        ("b", 9, {"payment": "t3", "amount": 1}),
        ("b", 9, {"payment": "t2", "fraud": "true"}),
    ]


TWO = 'entity = "id"\ntime = "t"\n[[source]]\npath = "a.csv"\n[[source]]\npath = "b.csv"\n'


def test_ids_that_match_no_other_table_are_counted_and_named(merged):
    files = {"a.csv": "id,t,hr\n7,1,70\n8,1,70\n", "b.csv": "id,sex\n007,F\n8,F\n8,M\n"}
    merged(TWO + "time = false", files, only("hr", "sex"))
    assert merged.told == [
        "a.csv gives hr; 1 of its 2 entities are in no other table, such as '7'",
        "b.csv gives sex; 1 of its 2 entities are in no other table, such as '007'",
        "1 entities, such as '8', have several values of 'sex' without a time, of which the first"
        " is taken",
    ]


def test_two_tables_values_of_one_channel_both_count(merged):
    files = {"a.csv": "id,t,hr\n7,1,70\n", "b.csv": "id,t,hr\n7,1,71\n"}
    assert merged(TWO, files, only("hr")) == [("7", 1, {"hr": 70}), ("7", 1, {"hr": 71})]


def test_one_table_may_say_when_its_rows_arrived(merged):
    files = {"a.csv": "id,t,hr\n7,2,70\n7,4,71\n", "b.csv": "id,t,stored,temp\n7,1,3,37\n"}
    steps = merged(TWO + 'known_at = "stored"', files, only("hr", "temp"))
    assert [time for _, time, _ in steps] == [2, 1, 4]


def test_a_sole_table_of_events_needs_no_time(merged):
    files = {"a.csv": "id,hr\n8,70\n7,71\n8,72\n", "b.csv": "id,sex\n8,F\n"}
    steps = merged(TWO.replace('time = "t"', "") + "time = false", files, only("hr", "sex"))
    assert [values for *_, values in steps] == [
        {"hr": 70, "sex": "F"},
        {"hr": 71},
        {"hr": 72, "sex": "F"},
    ]


@pytest.mark.parametrize("seed", range(3))
def test_the_tables_of_a_split_log_give_its_events(merged, monkeypatch, seed):
    monkeypatch.setattr("streamcat.logs.order.MEMORY_BYTES", 2000)
    monkeypatch.setattr("streamcat.logs.source.BLOCK_BYTES", 500)
    rng, sexes, truth = random.Random(seed), {f"p{i}": "FM"[i % 2] for i in range(12)}, {}
    for _ in range(1500):
        values = {
            name: rng.randint(1, 99) for name in rng.sample(["hr", "temp"], rng.randint(1, 2))
        }
        truth[rng.choice(list(sexes)), rng.randrange(300)] = values
    wide = [f"{e},{t},{v['hr']}\n" for (e, t), v in truth.items() if "hr" in v]
    long = [
        {"id": e, "t": t, "n": "temp", "v": v["temp"]} for (e, t), v in truth.items() if "temp" in v
    ]
    files = {f"w{i}.csv": "id,t,hr\n" + "".join(wide[i::3]) for i in range(3)}
    files["l.jsonl"] = "\n".join(map(json.dumps, long))
    files["s.csv"] = "id,sex,t\n" + "".join(f"{e},{sex},150\n" for e, sex in sexes.items())
    config = TWO.replace("a.csv", "w?.csv").replace("b.csv", "l.jsonl") + 'long = "n,v"\n'
    config += '[[source]]\npath = "s.csv"\ntime = false\n'
    config += '[[source]]\npath = "s.csv"\ncloses = true\nonly = []'
    steps = merged(config, files, only("hr", "temp", "sex"))
    events = [step for step in steps if not isinstance(step, str)]
    assert len(events) == len(truth)
    assert {(e, t): v for e, t, v in events} == {
        k: v | {"sex": sexes[k[0]]} for k, v in truth.items()
    }
    order = [150.5 if isinstance(step, str) else step[1] for step in steps]
    assert (order, order.count(150.5)) == (sorted(order), 12)


@pytest.mark.parametrize(
    ("more", "told"),
    [
        ("tim = 't'", r"\[\[source\]\] 2: unknown setting 'tim'; did you mean 'time'"),
        ("time = 'when'", "b.csv: there is no column 'when'"),
        ("columns = {hr = 'pulse'}", "b.csv: there is no column 'pulse'"),
        ("columns = {hr = ['a', 'b']}", "several names only with long"),
        ("time = false\ncloses = true", "closes needs a time"),
        ("since = 'start'", "since needs another source with the column 'start'"),
        ("link = 'x'", "link needs another source with the column 'x'"),
        ("entity = false", "b.csv: say with entity"),
        ("[[source]]\npath = 'c*.csv'", "no file matches the source"),
        ("[[source]]\npath = 3", "path must name its files"),
        ("", "no source has a column 'temp'"),
    ],
)
def test_mistakes_are_named(merged, more, told):
    files = {"a.csv": "id,t,hr\n7,1,70\n", "b.csv": "id,t,x\n7,1,71\n"}
    with pytest.raises((InputError, SettingsError), match=told):
        merged(TWO + more, files, only("hr", "temp"))


def test_the_commands_need_no_file(tmp_path, capsys):
    tables = {
        "a.csv": "id,t,x\n7,1,a\n7,2,b\n7,4,a\n,5,a\n",
        "b.csv": "id,t\n7,3\n",
        "s.toml": 'categorical = ["x"]\n' + TWO + "closes = true",
    }
    for name, text in tables.items():
        (tmp_path / name).write_text(text)
    config, out, bad = (
        f"--config={tmp_path / 's.toml'}",
        tmp_path / "out.jsonl",
        tmp_path / "bad.jsonl",
    )
    assert not main(["replay", config, f"--out={out}", f"--rejects={bad}", "--no-graph"])
    replayed = out.read_text()
    assert [json.loads(line)["n"] for line in replayed.splitlines()] == [1, 2, 1]
    assert json.loads(bad.read_text())["file"] == str(tmp_path / "a.csv")
    with serving(tmp_path / "state", {"categorical": ["x"]}) as server:
        connect = f"--connect={server.service.endpoints['bind']}"
        assert not main(["send", config, f"--out={out}", connect])
        assert out.read_text() == replayed
        assert "'all'" not in capsys.readouterr().err
        assert not main(["send", str(tmp_path / "a.csv"), connect])
        assert "every row is sent as the one entity 'all'" in capsys.readouterr().err
    assert main(["replay", config, f"--out={tmp_path / 'b.csv'}"]) == 2
    assert "is an input" in capsys.readouterr().err
    assert main(["replay", "--categorical=x"]) == 2
    assert "name a FILE" in capsys.readouterr().err


def test_a_table_of_stays_gives_its_traits_from_the_start_and_its_outcome_at_the_end(merged):
    files = {"a.csv": "id,t,hr\n7,1,70\n7,2,71\n", "b.csv": "id,sex,died,t\n7,F,1,9\n"}
    config = TWO + 'time = false\n[[source]]\npath = "b.csv"\ncloses = true'
    assert merged(config, files, only("hr", "sex", "died")) == [
        ("7", 1, {"hr": 70, "sex": "F"}),
        ("7", 2, {"hr": 71, "sex": "F"}),
        ("7", 9, {"died": "1"}),
        "7",
    ]
