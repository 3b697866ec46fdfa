"""What a user of the second release stored, by `pin_release.py`, opens and goes on."""

import json
import pickle
import shutil
from pathlib import Path

import pytest

from streamcat import Client, Engine
from tests.store.pin_release import STORED, events_with_a_horizon, events_with_verdicts
from tests.support.everything import EVERYTHING
from tests.support.processes import ServeProcess


@pytest.fixture
def expected(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("release-2.zip"), tmp_path)
    return json.loads((tmp_path / "expected.json").read_text())


def assert_alike(found, stored):
    """An entity's state or an event's result. Another CPU may round differently."""
    assert found["n"] == stored["n"]
    assert found["risk"]["p"] == pytest.approx(stored["risk"]["p"], abs=0.02)
    for name, channel in stored["channels"].items():
        if name != "calls":  # its quantiles are whole numbers, which rounding can move by one
            ahead = found["channels"][name]["next"]
            assert ahead == pytest.approx(channel["next"], rel=0.02, abs=0.02)


@pytest.mark.parametrize("how", ["saved", "pickled"])
def test_an_engine_goes_on(expected, tmp_path, how):
    if how == "saved":
        engine = Engine.load(tmp_path / "saved.streamcat")
    else:
        engine = pickle.loads((tmp_path / "objects.pickle").read_bytes())["engine"]
    assert engine.settings == EVERYTHING
    for name, stored in expected["entities"].items():
        assert_alike(engine.state(name), stored)
        assert engine.state(name)["risk"]["p"] == stored["risk"]["p"]
    assert engine.risk()["outcomes"] == expected["risk"]["outcomes"] > 10
    results = engine.score_many(events_with_a_horizon()[STORED:])
    for result, stored in zip(results, expected["following"], strict=True):
        assert_alike(result, stored)


def test_pickled_settings_and_a_risk_of_verdicts(expected, tmp_path):
    objects = pickle.loads((tmp_path / "objects.pickle").read_bytes())
    assert objects["settings"] == EVERYTHING
    assert objects["settings"].inputs == EVERYTHING.inputs
    results = objects["by_verdict"].score_many(events_with_verdicts()[STORED:])
    for result, stored in zip(results, expected["following_by_verdict"], strict=True):
        assert_alike(result, stored)


@pytest.mark.parametrize("end", ["stopped", "killed"])
def test_a_service_goes_on(expected, tmp_path, end):
    (tmp_path / end).rename(tmp_path / "state")
    stored = expected[end]
    with ServeProcess(tmp_path) as service, Client(service.endpoint) as client:
        assert client.stats()["position"] == STORED
        assert client.state("e0") is stored["entities"].pop("e0") is None
        for name, state in stored["entities"].items():
            assert_alike(client.state(name), state)
        for alert, then in zip(client.alerts(0, 20), stored["alerts"], strict=True):
            assert then.items() <= alert.items()
        assert stored["alerts"][0]["acknowledged"]["by"] == "desk"
        assert client.graph()["edges"] == stored["graph"]["edges"]
        results = client.score_many(events_with_a_horizon()[STORED:])
        assert all(0.0 < result["risk"]["p"] < 1.0 for result in results)
