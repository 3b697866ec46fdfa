"""A bound, and a value that was rejected, are marked in the same way at every door."""

import json
import math

import numpy as np
import pytest

from streamcat import Engine, Settings
from streamcat.config.log_format import LogFormat
from streamcat.formats.messages import MessageReader
from streamcat.logs import batch_from_table, open_log
from streamcat.values.batch import Batch
from streamcat.values.events import batch_from_checked, batch_from_events
from streamcat.values.marks import ABOVE, BELOW, OR_EQUAL, UNUSABLE
from streamcat.wire.columns import read_columns, write_columns

INPUTS = Settings(measure=["x"], valid={"x": [0, 700]}).inputs
CASES = [
    ("4.5", 4.5, 0),
    (">15", 15, ABOVE),
    ("< 0.01", 0.01, BELOW),
    ("≥600", 600, ABOVE | OR_EQUAL),
    ("<=2", 2, BELOW | OR_EQUAL),
    ("Less than 3", 3, BELOW),
    ("haemolysed", math.nan, UNUSABLE),
    (">high", math.nan, UNUSABLE),
    ("900", math.nan, UNUSABLE),
    ("", math.nan, 0),
]
GIVEN, NUMBERS, MARKS = map(list, zip(*CASES, strict=True))


def from_file(path, text, **how):
    path.write_text(text, encoding="utf-8")
    with open_log(path, INPUTS, LogFormat(entity="e", time="t", **how)) as log:
        return log.read_all()


def from_messages(messages):
    reader = MessageReader(INPUTS, LogFormat())
    return batch_from_checked([e for m in messages for e in reader.read(m.encode()).events], INPUTS)


def batches(path):
    events = [{"entity": "a", "x": value} for value in GIVEN]
    rows = list(enumerate(GIVEN))
    yield "events", batch_from_events(events, INPUTS)[0]
    yield "many events", batch_from_events(events * 10, INPUTS)[0][: len(events)]
    yield "table", batch_from_table({"x": GIVEN}, INPUTS)[0]
    yield (
        "lists",
        read_columns({"entity": ["a"] * len(rows), "channels": {"x": GIVEN}}, INPUTS, 99)[0],
    )
    yield "wide", from_file(path, "e,t,x\n" + "".join(f"a,{t},{x}\n" for t, x in rows[::-1]))
    long = "e,t,k,v\n" + "".join(f"a,{t},x,{x}\n" for t, x in rows)
    yield "long", from_file(path, long, long="k,v")
    yield "json", from_messages(map(json.dumps, events))
    hl7 = "MSH|^~\\&|||||20240313||ORU^R01|{}\rPID|||a\rOBX|1|ST|x||{}||||||F|||2024031310{:02}"
    yield "hl7", from_messages(hl7.format(t, x, t) for t, x in rows)


def test_every_door_gives_the_same_numbers_and_marks(tmp_path):
    for door, batch in batches(tmp_path / "log.csv"):
        sent = read_columns(write_columns(batch), INPUTS, 99)[0]
        for one in (batch, sent, Batch.concat([batch[:1], batch[1:]])):
            np.testing.assert_array_equal(one.channels["x"], NUMBERS, door)
            assert one.marks["x"].tolist() == MARKS, door


def test_ordinary_events_have_no_marks():
    batch = batch_from_events([{"entity": "a", "x": 1}, {"entity": "a"}], INPUTS)[0]
    assert batch.marks == {}
    assert "marks" not in write_columns(batch)


@pytest.mark.parametrize(
    ("given", "label"), [("<5", "<5"), ("<=5", "5 to <10"), (">10", ">=10"), ("<0.01", "<5")]
)
def test_a_bound_falls_into_its_bin(given, label):
    engine = Engine(bins={"crp": [5, 10]})
    result = engine.score("a", {"crp": given})
    assert result["channels"]["crp"]["value"] == label
    assert "problems" not in result
    assert engine.score_table({"crp": [given]})["crp.value"].to_pylist() == [label]
