"""What a limit makes of bounds, unusable values, waits, worsening, old readings and corrections."""

import numpy as np
import pytest

from streamcat import Engine
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.errors import SettingsError
from streamcat.results.events import Results
from streamcat.store.opening import open_state
from streamcat.store.producers import Submission
from streamcat.values.batch import Batch, Text
from streamcat.values.marks import ABOVE, CORRECTED, UNUSABLE, WITHDRAWN

START = 1.9e9
GUARDED = ("limit", "unreadable", "correction")


def settings(*limits, **more):
    limits = [{"channel": "v", **limit} for limit in limits]
    return {"measure": ["v"], "count": ["other"], "alerts": {"limit": limits}, **more}


def told(given, readings):
    """Each alert with its reading's place, checked to be the same singly and in one batch.

    A reading is a value, a minute after the one before it, or a (minute, value).
    """
    pairs = [r if isinstance(r, tuple) else (i, r) for i, r in enumerate(readings)]
    events = [{"entity": "a", "time": START + 60 * t, "v": v, "other": 1} for t, v in pairs]
    results, engine = Engine(**given).score_many(events), Engine(**given)
    for event, result in zip(events, results, strict=True):
        alone = engine.score("a", {"v": event["v"], "other": 1}, event["time"])
        assert alone["alerts"] == result["alerts"]
    return [(i, a) for i, r in enumerate(results) for a in r["alerts"] if a["kind"] in GUARDED]


def kinds(given, readings):
    return [(i, alert["kind"], alert["severity"]) for i, alert in told(given, readings)]


def places(given, readings):
    return [i for i, _ in told(given, readings)]


@pytest.mark.parametrize(
    ("limit", "value", "kind"),
    [
        ({"above": 4}, ">15", "limit"),
        ({"above": 4}, ">4", "limit"),
        ({"above": 4}, ">=4", "unreadable"),
        ({"above": 4}, ">3", "unreadable"),
        ({"above": 4}, "<5", "unreadable"),
        ({"above": 4}, "<=4", None),
        ({"above": 4}, "<0.01", None),
        ({"below": 2}, "<0.01", "limit"),
        ({"below": 2}, "<2", "limit"),
        ({"below": 2}, "<=2", "unreadable"),
        ({"below": 2}, ">1", "unreadable"),
        ({"below": 2}, ">15", None),
    ],
)
def test_a_bound_trips_the_limits_that_it_certainly_passes(limit, value, kind):
    found = kinds(settings(limit | {"severity": "critical"}), [3, value, value])
    assert found == ([(1, kind, "critical")] if kind else [])


def test_a_bound_is_quoted_and_judged_against_a_bin():
    found = told(settings({"above": 4}), [">3", ">15"])
    assert [alert["reason"] for _, alert in found] == [
        "v is >3, which may be above the limit of 4.",
        "v is >15, above the limit of 4.",
    ]
    binned = settings({"label": ">=10"}, measure=[], bins={"v": [5, 10]})
    found = kinds(binned, ["<10", ">6", 1, ">10"])
    assert found == [(1, "unreadable", "high"), (3, "limit", "high")]


def test_an_unusable_value_alerts_once_an_episode_and_ends_no_limit():
    given = settings({"below": 88, "severity": "critical"}, valid={"v": [1, 100]})
    found = kinds(given, [97, 0, 0, None, "probe off", "<90", 97, 0, 80, 0, 80])
    assert found == [
        (1, "unreadable", "medium"),
        (5, "unreadable", "critical"),
        (7, "unreadable", "medium"),
        (8, "limit", "critical"),
        (9, "unreadable", "medium"),
    ]
    unlimited = {"measure": ["v"], "count": ["other"]}
    assert told(unlimited, [97, "probe off"]) == []


def test_a_limit_that_waits_passes_over_a_dip():
    given = settings({"below": 88, "for": "3m"})
    assert places(given, [97, 80, 97, 80, 80, 80, 97]) == []
    ((place, alert),) = told(given, [97, 80, 80, 81, 82, 80])
    assert (place, alert["reason"]) == (
        4,
        "v is 82, below the limit of 88, and has been for at least 3 min.",
    )
    assert places(given, [80, None, None, None, None]) == [3]  # nothing says that it has recovered


def test_a_limit_that_cannot_be_timed_does_not_wait():
    engine = Engine(**settings({"below": 88, "for": "3m"}))
    assert [alert["kind"] for alert in engine.score("a", {"v": 80})["alerts"]] == ["limit"]


@pytest.mark.parametrize("time", [START, np.nan])
def test_a_service_ends_the_wait_when_nothing_more_comes(time):
    engine = EngineCore(Settings(**settings({"below": 88, "for": "10s"})))
    engine.guards.tick(None)
    assert engine.score("a", time, [np.nan, 80.0], True)["alerts"] == []
    ticks = [engine.guards.tick(2.0) for _ in range(9)]
    assert [len(alerts) for alerts in ticks] == [0, 0, 0, 0, 0, 1, 0, 0, 0]
    assert (ticks[5][0].entity, ticks[5][0].n) == ("a", 1)
    assert not engine.guards.needs_ticks


def test_a_value_that_is_clearly_worse_alerts_again():
    found = told(settings({"below": 88}), [86, 85, 84, 86, 72, 70, 72, 45])
    assert [place for place, _ in found] == [0, 4, 7]
    worse = "v is 72, below the limit of 88, and worse than the 86 of the last alert."
    assert found[1][1]["reason"] == worse
    assert places(settings({"below": 7.3, "worse_by": 0.1}), [7.25, 7.2, 7.15, 7.1]) == [0, 2]
    hovering = np.random.default_rng(0).uniform(84, 87.9, 200).tolist()
    assert places(settings({"below": 88}), hovering) == [0]


def test_among_overlapping_limits_only_the_gravest_alerts():
    given = settings({"below": 92, "severity": "medium"}, {"below": 85, "severity": "critical"})
    assert kinds(given, [80, 90, 97]) == [(0, "limit", "critical")]
    assert kinds(given, [91, 84, 90, 84]) == [
        (0, "limit", "medium"),
        (1, "limit", "critical"),
        (3, "limit", "critical"),
    ]
    slow = settings({"below": 92}, {"below": 92, "severity": "critical", "for": "2m"})
    assert kinds(slow, [90, 90, 90, 90]) == [(0, "limit", "high"), (2, "limit", "critical")]


@pytest.mark.parametrize(
    ("readings", "alerting", "is_open"),
    [
        ([(200, 83), (20, 98)], [0], True),
        ([(200, 83), (20, 98), (21, 98), (22, 98), (201, 84)], [0], True),
        ([(200, 83), (-40_000_000, 98)], [0], True),  # a clock that was reset
        ([(200, 83), (210, None), (205, 98)], [0], False),  # late, but the newest of its channel
        ([(0, 97), (500_000, 83), (1, 98), (2, 83), (3, 98)], [1, 3], False),  # one wrong time
    ],
)
def test_an_older_reading_cannot_end_an_episode(readings, alerting, is_open):
    given = settings({"below": 88})
    assert places(given, readings) == alerting
    engine = EngineCore(Settings(**given))
    for minute, value in readings:
        engine.score(
            "a", START + 60 * minute, [1.0, np.nan if value is None else value + 0.0], True
        )
    assert bool(engine.guards.unresolved("a")) == is_open


def batch_of(readings, names=None):
    """From each reading's (minute, value, mark)."""
    minutes, values, marks = (np.array(column, float) for column in zip(*readings, strict=True))
    channels = {"other": np.ones(len(values)), "v": values}
    entity = Text.of(names or "a" * len(values))
    return Batch(entity, START + 60 * minutes, channels, {"v": marks.astype(np.uint8)})


@pytest.mark.parametrize(
    ("readings", "reasons"),
    [
        (
            [(0, 4.1, 0), (1, 7.9, 0), (1, None, WITHDRAWN), (2, 7.2, 0)],
            ["v is 7.9", "The v of 7.9 that raised an alert was withdrawn.", "v is 7.2"],
        ),
        (
            [(1, 7.9, 0), (1, 4.1, CORRECTED), (2, 6.5, 0)],
            ["v is 7.9", "The v of 7.9 that raised an alert was corrected to 4.1.", "v is 6.5"],
        ),
        ([(1, 7.9, 0), (1, 7.0, CORRECTED)], ["v is 7.9", "The v of 7.9", "v is 7,"]),
        ([(1, 7.9, 0), (1, 7.9, CORRECTED)], ["v is 7.9"]),
        # The episode goes on without it, and says so.
        ([(1, 7.9, 0), (2, 7.0, 0), (1, None, WITHDRAWN)], ["v is 7.9", "The v of", "v is 7,"]),
        # The reading that had ended the episode is withdrawn.
        ([(1, 7.9, 0), (2, 4.0, 0), (2, None, WITHDRAWN)], ["v is 7.9", "v is 7.9"]),
        ([(1, 7.9, 0), (2, 4, 0), (3, 4, 0), (1, None, WITHDRAWN)], ["v is 7.9", "The v of 7.9"]),
        ([(1, 4.0, 0), (2, 4.0, 0), (1, None, WITHDRAWN)], []),
        ([(1, 4.0, 0), (1, 7.9, CORRECTED)], ["v is 7.9"]),
    ],
)
def test_a_correction_reaches_the_episode_and_marks_its_alert(readings, reasons):
    with open_state(None, settings({"above": 6})) as state:
        state.commit([Submission(batch_of(readings), [], [])])
        stored = [alert for alert in state.outputs.alerts(0, 99) if alert["kind"] in GUARDED]
    assert len(stored) == len(reasons)
    assert all(a["reason"].startswith(r) for a, r in zip(stored, reasons, strict=True))
    corrections = [alert["reason"] for alert in stored if alert["kind"] == "correction"]
    assert [a["corrected"]["reason"] for a in stored[:1] if "corrected" in a] == corrections
    assert not any("corrected" in alert for alert in stored[1:])


def test_batches_peeks_and_restarts_change_no_alert():
    rng, size = np.random.default_rng(0), 500
    marks = rng.choice([0, ABOVE, UNUSABLE, CORRECTED, WITHDRAWN], size, p=[0.7, *[0.075] * 4])
    values = np.where(marks & (UNUSABLE | WITHDRAWN), np.nan, rng.choice([3, 5, 7, 20], size))
    minutes = np.arange(size) // 3 - rng.choice([0, 1, 2], size) * (marks >= CORRECTED)
    names = [f"e{i}" for i in rng.zipf(1.6, size) % 12]
    batch = batch_of(list(zip(minutes, values, marks, strict=True)), names)
    given = settings({"above": 4}, {"above": 6, "for": "2m", "severity": "critical"})
    given["alerts"] |= {"silence": "9m", "channel_silence": {"v": "4m"}}

    whole = EngineCore(Settings(**given)).step(batch).to_dicts()
    engine, singly = EngineCore(Settings(**given)), []
    for row in range(size):
        engine.peek(batch[row : row + 1])
        singly += engine.step(batch[row : row + 1]).to_dicts()
        if row % 23 == 0:
            engine = EngineCore.restore(engine.snapshot())
    assert singly == whole
    assert {a["kind"] for result in whole for a in result["alerts"]} >= {*GUARDED, "silence"}


@pytest.mark.parametrize(
    ("alerts", "words"),
    [
        ({"limit": [{"channel": "v", "below": 1, "for": "soon"}]}, "alerts.limit.for must be"),
        ({"limit": [{"channel": "v", "below": 1, "worse_by": 0}]}, "worse_by must be over 0"),
        ({"channel_silence": {"vv": "1m"}}, "did you mean 'v'"),
        ({"channel_silence": "1m"}, "must be a table"),
        ({"escalate": {"grave": "1m"}}, "critical"),
    ],
)
def test_a_bad_setting_is_named(alerts, words):
    with pytest.raises(SettingsError, match=words):
        Settings(measure=["v"], alerts=alerts)


@pytest.mark.parametrize("seed", range(5))
def test_no_run_of_dangerous_values_passes_without_an_alert_as_grave(seed):
    """Checked by a plain loop that knows nothing of episodes' bookkeeping."""
    limits = [(92, "medium", 1), (88, "high", 2), (80, "critical", 3)]
    gravity = {name: rank for _, name, rank in limits}
    choices = [97, 97, 90, 86, 70, "<60", ">95", None, "probe off"]
    readings = [choices[i] for i in np.random.default_rng(seed).integers(len(choices), size=300)]
    given = settings(*({"below": bound, "severity": name} for bound, name, _ in limits))
    raised = {i: gravity[a["severity"]] for i, a in told(given, readings) if a["kind"] == "limit"}

    numbers = [{"<60": 59, ">95": 96, "probe off": None}.get(value, value) for value in readings]
    for bound, _, rank in limits:
        was_broken = False
        for i, number in enumerate(numbers):
            if number is not None:
                assert was_broken or number >= bound or raised.get(i, 0) >= rank
                was_broken = number < bound
    for i, rank in raised.items():
        assert rank == max(rank for bound, _, rank in limits if numbers[i] < bound)


def test_results_carry_the_other_inputs_and_the_marks_through_every_way():
    engine = EngineCore(Settings(**settings(covariates=["age"], risk="died")))

    def read(**given):
        return engine.reader.read(None, given, [])[1]

    rows = [read(v=">3", age=70), read(v=1, died="yes"), read(v="text")]
    marked = engine.step(engine.reader.batch(list("abc"), [np.nan] * 3, rows))
    alone = engine.recall(engine.score("d", np.nan, read(v=2, died="no"), True))
    assert alone.inputs["died"].tolist() == ["no"]
    joined = Results.concat([marked.part(1, 3), alone])
    assert joined.inputs["died"].tolist() == ["yes", None, "no"]
    assert joined.marks["v"].tolist() == [0, UNUSABLE, 0]
    assert joined.where(np.array([False, True, True])).compact().inputs["died"].values == ["no"]
