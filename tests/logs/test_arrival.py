"""Rows in the order of their arrival, the times of verdicts, and inputs that a log may lack."""

import json
import math

import numpy as np
import pytest

from streamcat.channels.registry import new_channel
from streamcat.config.channel import KNOWN_AT, TIME, VERDICT_TIME, Channel
from streamcat.logs import LogFormat, open_log
from streamcat.values.rules import NUMBER

CHANNELS = [
    new_channel("hr", "measure"),
    Channel("absent", "risk", optional=True),
    Channel(VERDICT_TIME, TIME, rule=NUMBER, optional=True),
    Channel(KNOWN_AT, TIME, rule=NUMBER, optional=True),
]
ROWS = [("a", 10, 50, 99, 60), ("a", 20, None, None, 70), ("b", 5, 30, None, 80)]


def written(layout):
    if layout == "jsonl":
        keys = ("e", "t", "arrived", "judged", "hr")
        return "".join(json.dumps(dict(zip(keys, row, strict=True))) + "\n" for row in ROWS)
    name = "hr," * (layout == "long")
    lines = [f"{e},{t},{k or ''},{v or 'NULL'},{name}{hr}\n" for e, t, k, v, hr in ROWS]
    return f"e,t,arrived,judged,{'name,value' if name else 'hr'}\n{''.join(lines)}"


@pytest.mark.parametrize("layout", ["wide", "long", "jsonl"])
def test_rows_come_as_they_arrived_and_keep_their_times(tmp_path, layout):
    path, notices = tmp_path / "log", []
    path.write_text(written(layout))
    long = "name,value" if layout == "long" else None
    how = LogFormat(entity="e", time="t", known_at="arrived", verdict_time="judged", long=long)
    with open_log(path, CHANNELS, how, report=notices.append) as log:
        batch = log.read_all()
    assert (notices, log.files) == ([], [path])
    assert batch.time.tolist() == [20, 5, 10]
    assert batch.channels["hr"].tolist() == [70, 80, 60]
    assert batch.channels["absent"].tolist() == [None] * 3
    np.testing.assert_array_equal(batch.channels[VERDICT_TIME], [math.nan, math.nan, 99])
    np.testing.assert_array_equal(batch.channels[KNOWN_AT], [math.nan, 30, 50])


def test_an_unreadable_time_of_arrival_is_named(tmp_path):
    path, notices = tmp_path / "log.csv", []
    path.write_text("t,arrived,hr\n2024-03-13,soon,60\n2024-03-12,2024-03-14,70\n")
    how = LogFormat(time="t", known_at="arrived")
    with open_log(path, CHANNELS, how, report=notices.append) as log:
        batch = log.read_all()
    assert batch.channels["hr"].tolist() == [60, 70]
    assert np.isnan(batch.channels[VERDICT_TIME]).all()
    assert "row 2, column 'arrived': 'soon' is not a time" in notices[0]
