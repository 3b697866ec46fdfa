"""Silence by channel, and under wrong clocks, replays, backlogs and crowds."""

import tracemalloc

import numpy as np
import pytest

from streamcat import Engine
from streamcat.alerts import watch_list
from streamcat.alerts.silence import Silence
from streamcat.config.words import Words
from streamcat.engine.codec import pack, unpack
from streamcat.store.cursors import Progress
from streamcat.store.opening import open_state
from streamcat.store.producers import Submission

START = 1.9e9


def silences(results):
    alerts = (alert for result in results for alert in result["alerts"])
    return [(a["entity"], a["channel"], a["time"]) for a in alerts if a["kind"] == "silence"]


def test_each_rule_agrees_with_a_plain_loop(monkeypatch):
    monkeypatch.setattr(watch_list, "_NEAR_SLOTS", 5)
    rng, limits = np.random.default_rng(0), {None: 200.0, "a": 90.0, "b": 300.0}
    events = [
        {"entity": f"e{rng.integers(40)}", "time": time}
        | {name: [None, 1, "text"][rng.integers(3)] for name in "ab"}
        for time in rng.uniform(0, 4, 3000).cumsum().tolist()
    ]
    stamps, expected = {}, []
    for i, event in enumerate(events):
        for (name, rule), at in stamps.items():
            if at is not None and event["time"] > at + limits[rule]:
                expected.append((i, name, rule or "", at + limits[rule]))
                stamps[name, rule] = None
        usable = [name for name in "ab" if event[name] == 1]
        for rule in limits:
            if rule in usable or (usable and rule is None) or (event["entity"], rule) not in stamps:
                stamps[event["entity"], rule] = event["time"]
    alerts = {"silence": 200, "channel_silence": {"a": 90, "b": 300}}
    results = Engine(count=["a", "b"], alerts=alerts).score_many(events)
    found = [(i, e, c or "", t) for i, r in enumerate(results) for e, c, t in silences([r])]
    assert sorted(found) == sorted(expected)
    assert {rule for _, _, rule, _ in found} == {"", "a", "b"}


def test_a_probe_that_was_never_on_is_reported_once_and_a_late_outcome_arms_nothing():
    alerts = {"silence": "30m", "channel_silence": {"spo2": "10m"}}
    given = {"valid": {"spo2": [1, 100]}, "risk": "died", "words": {"entity": "bed"}}
    engine = Engine(measure=["spo2"], alerts=alerts, **given)
    results = [engine.score("gone", {"died": "yes"}, START)]
    for minute in range(0, 300, 5):
        for bed, value in (("fine", 97), ("off", 0)):
            results.append(engine.score(bed, {"spo2": value}, START + 60 * minute))
    assert silences(results) == [("off", "spo2", START + 600), ("off", None, START + 1800)]
    reasons = [a["reason"] for r in results for a in r["alerts"] if a["kind"] == "silence"]
    assert reasons[0] == "Bed off has sent no usable spo2 for over 10 min."


@pytest.mark.parametrize(
    "wrong",
    [
        {40: [1500]},
        {40: [3600]},
        {40: [3.15e7, 3.15e7 + 2000]},
        {40: range(86_400, 90_000, 600)},
        {turn: [3600] for turn in range(100)},
        {turn: [-3600] for turn in range(100)},
        {0: [3.15e7]},
    ],
)
@pytest.mark.parametrize("place", [0, 12])
def test_one_wrong_clock_silences_nobody_and_hides_nobody(wrong, place):
    """24 beds report every ten minutes, and one stops. `wrong` has another's errors, by round."""
    events = []
    for turn in range(100):
        beds = [(f"b{bed}", 0) for bed in range(24) if bed or turn < 60]
        beds[place:place] = [("odd", error) for error in wrong.get(turn, ())]
        events += [{"entity": e, "time": START + 600 * turn + error, "v": 1} for e, error in beds]
    results = Engine(count=["v"], alerts={"silence": "30m"}).score_many(events)
    assert [name for name, *_ in silences(results) if name != "odd"] == ["b0"]


GIVEN = {"count": ["v"], "alerts": {"silence": "10m", "limit": [{"channel": "v", "above": 5}]}}


def events_at(state, pairs, value=1.0):
    names, times = zip(*pairs, strict=True)
    return state.engine.reader.batch(list(names), list(times), [[value]] * len(names))


def stored(state, kind="silence"):
    return [a for a in state.outputs.alerts(0, 999) if a["kind"] == kind and "replayed" not in a]


def test_a_replay_into_the_state_disarms_nothing(tmp_path):
    with open_state(tmp_path, GIVEN) as state:
        state.tick(None)
        state.commit([Submission(events_at(state, [("live", START)], 9.0), [], [])])
    with open_state(tmp_path, {}) as state:
        state.load(events_at(state, [(e, START + 300 * i) for i in range(9) for e in "xy"], 9.0))
        state.checkpoint()
    with open_state(tmp_path, {}) as state:
        state.tick(None)
        assert state.engine.guards.troubled(9) == {"live"}
        for _ in range(8):
            state.tick(100.0)
        assert [alert["entity"] for alert in stored(state)] == ["live"]


@pytest.mark.parametrize("is_new_topic", [False, True])
def test_partitions_that_catch_up_in_turn_silence_only_the_bed_that_stopped(tmp_path, is_new_topic):
    def read(partition, turns):
        beds = range(partition, 12, 4)
        pairs = [(f"b{b}", START + 10 * i) for i in turns for b in beds if b != 7 or i < 30]
        progress = Progress({f"kafka/cluster/topic/{partition}": turns.stop}, [])
        state.commit([Submission(events_at(state, pairs), [], [], None, progress)])

    with open_state(tmp_path, GIVEN) as state:
        state.tick(None)
        for partition in range(0 if is_new_topic else 4):
            read(partition, range(3))
    with open_state(tmp_path, {}) as state:
        state.tick(None)
        for partition in range(4):
            for start in range(3, 183, 60):
                read(partition, range(start, start + 60))
                state.tick(2.0)
        assert stored(state) == []
        for _ in range(6):
            state.tick(2.0)
        found = stored(state)
        assert [alert["entity"] for alert in found] == ["b7"]
    with open_state(tmp_path, {}) as state:  # from the journal
        assert stored(state) == found


def test_a_crowd_takes_the_memory_that_is_counted_and_every_silence_comes():
    size, silence = 50_000, Silence({"": 60.0}, None, Words())
    tracemalloc.start()
    for number in range(size):
        silence.take(0, f"customer {number}", 1, START, 1)
    stored = pack(silence.snapshot())
    used = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert used < silence.bytes < 300 * size

    silence = Silence({"": 60.0}, unpack(stored), Words())
    silence.tick(61.0)
    rounds = [silence.tick(2.0) for _ in range(4)]
    assert [len(alerts) for alerts in rounds] == [20_000, 20_000, 10_000, 0]
    assert len({alert.entity for alerts in rounds for alert in alerts}) == size
    assert not silence.is_watching


def test_doubting_the_clock_loses_no_silence_and_invents_none_in_wards_of_any_size():
    """Beds stop and come back, and in some wards the whole feed is out for hours."""
    total = 0
    for seed in range(100):
        rng, events = np.random.default_rng(seed), []
        gap, outage = int(rng.choice([60, 600, 1500])), int(rng.choice([0, 20_000]))
        for bed in range(rng.choice([1, 2, 3, 8, 30])):
            offset, stop = int(rng.integers(gap)) * (seed % 2), rng.integers(3, 200)
            turns = [i for i in range(150) if not stop <= i < stop + 1 + seed % 80]
            events += [(START + gap * i + offset + outage * (i > 70), f"b{bed}") for i in turns]
        silence, last, expected, found = Silence({"": 1800.0}, None, Words()), {}, [], []
        for row, (time, bed) in enumerate(sorted(events)):
            expected += [(name, at + 1800) for name, at in last.items() if time > at + 1800]
            last = {name: at for name, at in last.items() if time <= at + 1800} | {bed: time}
            found += [(alert.entity, alert.time) for alert in silence.take(row, bed, row, time, 1)]
        assert sorted(found) == sorted(expected), seed
        total += len(found)
    assert total > 500


def test_a_payment_without_channels_is_a_sign_of_life_and_a_verdict_is_none():
    given = {"amount": "sum", "risk": {"outcome": "fraud", "event_id": "id"}}
    given["alerts"] = {"silence": "30m"}
    events = [{"entity": "gone", "time": START, "id": "first", "sum": 5}]
    for minute in range(5, 90, 5):
        time = START + 60 * minute
        events.append({"entity": "busy", "time": time, "id": f"p{minute}", "sum": 5})
        events.append({"entity": "gone", "time": time, "id": "first", "fraud": "yes"})
    engine = Engine(**given)
    singly = [
        engine.score(e["entity"], {k: e[k] for k in e.keys() - {"entity", "time"}}, e["time"])
        for e in events
    ]
    for results in (singly, Engine(**given).score_many(events)):
        assert silences(results) == [("gone", None, START + 1800)]
