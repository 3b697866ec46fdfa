"""Objects that an earlier release pickled, from simulated events, still load and go on."""

import pickle
from pathlib import Path

import pytest

from streamcat import Engine, Settings


@pytest.fixture
def old():
    return pickle.loads(Path(__file__).with_name("release-0.1.0.pickle").read_bytes())


def test_settings(old):
    assert old["settings"] == Settings.from_dict(old["settings"].to_dict())
    assert old["settings"].channels[1].bin_labels == ("<60", "60 to <100", ">=100")
    assert Engine(old["settings"]).score("p", {"n": 1})["n"] == 1


def test_an_engine(old):
    result = old["engine"].score("p", {"x": "b", "hr": 70, "n": 2})
    assert (result["n"], result["channels"]["x"]["p"]) == (41, old["next"]["b"])


def test_the_river_adapters(old):
    assert old["classifier"].predict_proba_one({"who": "p"}) == pytest.approx(old["proba"])
    assert old["detector"].score_one({"who": "p", "x": "b"}) == pytest.approx(old["score"])
    old["classifier"].learn_one({"who": "p"}, "a")
    old["detector"].learn_one({"who": "p", "x": "a"})
