import pickle
import subprocess
import sys
from datetime import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import streamcat
from streamcat import Engine, InputError, Settings, SettingsError, StateError
from tests.support.streams import MIXED, as_events, mixed_batch

EVENTS = as_events(mixed_batch(300))


def test_every_public_name_loads_but_only_on_use():
    assert all(getattr(streamcat, name) for name in streamcat.__all__)
    probe = "import streamcat, sys; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", probe]).returncode == 0


def test_single_events_many_events_and_a_saved_engine_agree(tmp_path):
    expected, engine = Engine(MIXED).score_many(EVENTS), Engine(MIXED)
    results = [engine.score(**event) for event in EVENTS[:100]]
    engine.save(tmp_path / "saved")
    engine = Engine.load(tmp_path / "saved", workers=2)
    results += engine.score_many(EVENTS[100:200])
    results += pickle.loads(pickle.dumps(engine)).score_many(EVENTS[200:])
    assert results == expected
    assert (tmp_path / "saved").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_table_gives_the_same_numbers_in_its_own_kind_of_table(kind):
    columns = {name: [e["channels"][name] for e in EVENTS] for name in EVENTS[0]["channels"]}
    table = kind({"bed": [event["entity"] for event in EVENTS], **columns})
    scored = Engine(MIXED).score_table(table, entity="bed")
    expected = [r["channels"].get("item", {}).get("p") for r in Engine(MIXED).score_many(EVENTS)]
    assert type(scored) is type(table)
    np.testing.assert_array_equal(np.array(scored["item.p"], float), np.array(expected, float))


def test_a_bad_value_costs_only_itself():
    engine = Engine(categorical=["x"], count=["n"])
    result = engine.score(7, {"x": 1.0, "n": -2, "y": 0}, datetime(1970, 1, 2))
    assert (result["entity"], result["time"], result["channels"]["x"]["value"]) == ("7", 86400, "1")
    assert [problem["column"] for problem in result["problems"]] == ["n", "y"]
    assert [len(r) for r in engine.score_many([{"x": "a"}, {"entity": "e", "x": "a"}])] == [1, 6]
    with pytest.raises(InputError, match="no entity"):
        engine.score(" ", {"x": "a"})
    with pytest.warns(UserWarning, match="row 1, column 'n'"):
        engine.score_table({"x": ["a", "b"], "n": [1, 2.5]})


def test_state_and_forget():
    engine = Engine(MIXED)
    last = [result for result in engine.score_many(EVENTS) if result["entity"] == "e3"][-1]
    state = engine.state("e3")
    assert state["n"] == last["n"]
    assert all(state["channels"][n]["next"] == c["next"] for n, c in last["channels"].items())
    assert (engine.forget("e3"), engine.forget("e3"), engine.state("e3")) == (True, False, None)
    assert engine.score("e3", {})["n"] == 1


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({}, "no channels"),
        ({"categorical": ["a"], "count": ["a"]}, "named twice"),
        ({"categorical": ["a"], "particle": 9}, "did you mean 'particles'"),
        ({"categorical": ["a"], "particles": 0}, "particles must be a whole number"),
        ({"bins": {"a": [3, 1]}}, "rising"),
        ({"count": ["a"], "alerts": {"watch": [{"channel": "a", "label": "1"}]}}, "no categorical"),
        ({"count": ["a"], "alerts": {"watch": [{"label": "1"}]}}, "channel is missing"),
    ],
)
def test_bad_settings_are_named(fields, message):
    with pytest.raises(SettingsError, match=message):
        Engine(**fields)


def test_settings_survive_plain_data():
    assert Settings.from_dict(MIXED.to_dict()) == MIXED


def test_loading_another_file_is_refused():
    with pytest.raises(StateError, match="not a streamcat snapshot"):
        Engine.load(__file__)


def test_a_file_that_cannot_be_opened_is_both_kinds_of_error(tmp_path):
    for path, kind in ((tmp_path / "absent", FileNotFoundError), (tmp_path, IsADirectoryError)):
        with pytest.raises(StateError, match=path.name) as refusal:
            Engine.load(path)
        assert isinstance(pickle.loads(pickle.dumps(refusal.value)), kind)


def test_a_table_is_sent_to_the_right_method():
    with pytest.raises(InputError, match="score_table"):
        Engine(MIXED).score_many(pd.DataFrame(EVENTS))


def test_a_pandas_result_keeps_the_index_of_the_rows_that_were_scored():
    rows = {"who": ["a", None, "b", "b"], "at": [1e9] * 4, "x": list("pqrs")}
    table = pd.DataFrame(rows, index=list("ABCD"))
    with pytest.warns(UserWarning, match="rejected 1 values"):
        labels = Engine(categorical=["x"]).score_table(table, entity="who")
    assert labels["x.value"].to_dict() == {"A": "p", "C": "r", "D": "s"}
    baskets = Engine(basket=["x"]).score_table(table.dropna(), entity="who", time="at")
    assert baskets["x.value"].map(list).to_dict() == {"A": ["p"], "C": ["r", "s"]}


def test_offers_that_cannot_be_used_are_named():
    engine = Engine(categorical=["x"], offers={"x": ["price"]})
    engine.score("a", {"x": "tea"})
    assert "problems" not in engine.forecast("a", channels={"price.tea": 2})
    (problem,) = engine.forecast("a", channels={"price": {"Tea": 2}})["problems"]
    assert (problem["column"], problem["reason"][-19:]) == ("price.Tea", "did you mean 'tea'?")
    with pytest.raises(InputError, match="need a column for each label"):
        engine.score_table(pd.DataFrame({"x": ["tea"], "price": [{"tea": 2}]}))
