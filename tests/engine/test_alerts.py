from collections import Counter

import numpy as np
import pytest
from river.drift import ADWIN

from streamcat.alerts.drift import ADWIN_OPTIONS, new_detector
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.values.batch import Batch, Text
from tests.support.streams import label_batch, pieces

SKEWED = 0.6 ** np.arange(16) / (0.6 ** np.arange(16)).sum()


def alerts(batch, kind, **rules):
    engine = EngineCore(Settings(categorical=["x"], particles=16, alerts=rules))
    return [alert for alert in engine.step(batch).alerts if alert.kind == kind]


@pytest.mark.parametrize("rate", [1, 5])
def test_false_alarms_come_at_the_rate_that_was_set(rate):
    rng, events = np.random.default_rng(0), 120_000
    batch = label_batch(rng.choice(16, events, p=SKEWED), rng.integers(100, size=events))
    rules = {"unlikely_per_1000": rate, "sustained_per_1000": rate}
    raised = EngineCore(Settings(categorical=["x"], particles=16, alerts=rules)).step(batch).alerts
    per_1000 = {k: 1000 * n / events for k, n in Counter(a.kind for a in raised).items()}
    assert per_1000.keys() == {"unlikely", "sustained"}
    assert all(rate / 1.5 < found < rate * 1.5 for found in per_1000.values())


def test_warm_up_and_cool_down():
    history = ["a"] * 5000
    batch = label_batch(
        [*history, *"ab", *"aaaaaca", *"da", *"a" * 30, "e"], [0] * 5000 + [1] * 2 + [2] * 40
    )
    found = alerts(batch, "unlikely", unlikely_per_1000=5)
    assert [alert.row for alert in found] == [5007, 5041]
    assert found[0].reason.startswith("x was “c”; an outcome this unlikely comes about 1 time in")
    assert not alerts(batch, "unlikely", unlikely_per_1000=0)


def test_sustained_surprise_takes_a_run_and_fires_once():
    rng = np.random.default_rng(0)
    usual = rng.choice(16, 8000, p=SKEWED)
    entities = [*rng.integers(20, size=8000), *[3] * 25]
    batch = label_batch([*usual, *rng.integers(6, 12, 25)], entities)
    (row,) = [alert.row - 8000 for alert in alerts(batch, "sustained") if alert.row >= 8000]
    assert 1 <= row <= 6


def test_a_watch_fires_on_the_way_up_and_again_only_after_falling_back():
    watch = [{"channel": "x", "label": "AF", "above": 0.7}]
    found = alerts(label_batch((["sinus"] * 60 + ["AF"] * 60) * 3), "watch", watch=watch)
    assert [alert.row // 60 for alert in found] == [1, 3, 5]
    assert "“AF”" in found[0].reason


def test_a_regime_change_is_announced_once():
    counts = np.random.default_rng(0).poisson(np.repeat([1, 20, 1, 20, 1], 150)).astype(float)
    batch = Batch(Text.of(["e"] * 750), np.full(750, np.nan), {"n": counts})
    found = [
        a for a in EngineCore(Settings(count=["n"])).step(batch).alerts if a.kind == "regime_change"
    ]
    late = [alert for alert in found if alert.row >= 300]
    assert [alert.row // 10 for alert in late] == [30, 45, 60]
    assert [alert.reason.split()[2] for alert in late] == ["down", "up", "down"]


def test_drift_is_noticed_at_the_same_event_across_restarts():
    rng = np.random.default_rng(0)
    labels = np.r_[rng.choice(3, 15_000, p=[0.9, 0.05, 0.05]), rng.integers(3, size=3000)]
    batch = label_batch(labels, rng.integers(50, size=len(labels)))
    (whole,) = alerts(batch, "drift")
    assert 15_000 < whole.row < 15_800

    engine, rows = EngineCore(Settings(categorical=["x"], particles=16)), []
    for piece in pieces(batch, 3000):
        start = engine.position
        rows += [start + alert.row for alert in engine.step(piece).alerts if alert.kind == "drift"]
        engine = EngineCore.restore(engine.snapshot())
    assert rows == [whole.row]


def test_the_detector_is_rivers_adwin():
    values = np.random.default_rng(0).normal(np.repeat([0, 1, 0], 400))
    ours, theirs, expected = new_detector(), ADWIN(**ADWIN_OPTIONS), []
    for value in values:
        theirs.update(value)
        expected.append(theirs.drift_detected)
    first = expected.index(True)
    assert [ours(value) for value in values[: first + 1]] == expected[: first + 1]
