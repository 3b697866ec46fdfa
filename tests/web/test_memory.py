import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest

from streamcat.channels.layout import stable_hash
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.errors import ServiceError
from streamcat.results.events import Results
from streamcat.values.batch import Batch, Text
from streamcat.values.marks import ABOVE, CORRECTED, WITHDRAWN
from streamcat.web.alerts import Alerts
from streamcat.web.cache import Cache
from streamcat.web.memory import Memory
from streamcat.web.pace import Pace
from streamcat.web.ranking import Ranking
from streamcat.web.throughput import Throughput
from tests.support.streams import MIXED, mixed_batch


def concerns(names, concern):
    size, entity = len(names), Text.of(names)
    keys = np.array(list(map(stable_hash, names)), np.uint64)
    columns = (np.ones(size, int), *np.zeros((2, size)), np.array(concern))
    return Results(entity, *columns, {}, [], key=keys)


def remembered(size, events=1500, **options):
    """A memory of a stream that came in batches of `size`, and the stream's results."""
    engine, memory, batch, results = (
        EngineCore(MIXED),
        Memory(**options),
        mixed_batch(events, 7),
        [],
    )
    for number, start in enumerate(range(0, events, size)):
        part = engine.step(batch[start : start + size])
        memory.add(part, 0.001)
        results += [r | {"concern": c} for r, c in zip(part.to_dicts(), part.concern, strict=True)]
        if number % 37 == 0:
            memory.timeline("e0")
    return memory, results


@pytest.mark.parametrize("size", [1, 13, 700])
def test_timelines_and_the_ranking_are_the_engines_results(size):
    memory, results = remembered(size)
    for entity in ("e0", "e5"):  # one that was watched all along, and one that was not
        assert memory.timeline(entity) == [r for r in results if r["entity"] == entity][-120:]
    latest = sorted({r["entity"]: r for r in results}.values(), key=lambda r: -r["concern"])
    ranked = memory.ranked(50)
    assert {(r["entity"], r["n"]) for r in ranked} == {(r["entity"], r["n"]) for r in latest}
    shown = sorted((row["concern"] for row in ranked), reverse=True)
    assert shown == pytest.approx([r["concern"] for r in latest], 1e-3)
    assert memory.throughput.alerts.total() == sum(len(r["alerts"]) for r in results) > 0


def test_a_forgotten_entity_leaves_no_trace_and_the_rest_stay():
    memory, _ = remembered(50)
    others = memory.timeline("e1")
    memory.signs(["e0", "e1"])
    kept = (memory.recent, memory._ranking, memory._followed, memory._signs, memory._waiting)
    assert b"\x8c\x02e0" in pickle.dumps(kept)
    memory.erase("e0")
    assert b"\x8c\x02e0" not in pickle.dumps(kept)
    assert memory.timeline("e0") == memory.ranked(9, "e0") == []
    memory._followed.clear()
    assert memory.timeline("e1") == others


@pytest.mark.parametrize("odd", ["é 7", "a\0b"])
def test_a_batch_of_many_names_is_searched_and_erased_like_any_other(odd):
    memory, names = Memory(), [*map("bed {}".format, range(2000)), odd]
    memory.add(concerns(names, np.linspace(1, 0, len(names))), 0.0)
    assert memory.ranked(1)[0]["entity"] == "bed 0"
    assert [row["entity"] for row in memory.ranked(9, odd)] == [odd]
    assert [event["entity"] for event in memory.timeline(odd)] == [odd]
    memory.erase(odd)
    assert odd.encode() not in pickle.dumps(memory.recent)
    assert [event["entity"] for event in memory.timeline("bed 1999")] == ["bed 1999"]


def test_memory_is_bounded_and_the_ranking_outlasts_the_recent_results():
    memory, rng = Memory(recent_bytes=2 << 20), np.random.default_rng(0)
    memory.add(concerns(["urgent"], [5.0]), 0.0)
    for start in range(0, 1_000_000, 10_000):  # nothing calls `digest`, as if its thread starved
        memory.add(concerns([f"p{i}" for i in range(start, start + 10_000)], rng.random(10_000)), 0)
        assert len(memory._waiting) <= 28
    first, *rest = memory.ranked(2000)
    assert first["entity"] == "urgent"
    assert len(rest) == 1023
    assert min(row["concern"] for row in rest) > 0.85
    assert memory.recent.size <= 2 << 20
    assert memory.recent.position == 1_000_001
    assert {row["entity"] for row in memory.ranked(50, "P99999")} >= {"p999990", "p999999"}


def test_concern_falls_with_a_calm_event_and_fades_with_silence():
    ranking = Ranking(slots=2)
    ranking.add([concerns("ab", [9.0, 1.0]), concerns("ca", [0.8, 0.1])], now=0.0)
    assert [row["entity"] for row in ranking.top(9, 0.0)] == ["b", "c"]
    ranking.add([concerns("d", [0.6])], now=4 * 3600.0)
    rows = ranking.top(9, 4 * 3600.0)
    assert [(row["entity"], row["concern"]) for row in rows] == [("d", 0.6), ("b", 0.5)]


def test_an_entity_that_has_left_sinks_by_the_events_own_times():
    ranking = Ranking()
    for hour in range(30):
        results = concerns("ab", [0.3, 0.9]) if hour < 10 else concerns("a", [0.3])
        results.n[:], results.time[:] = hour + 1, 3600.0 * hour
        ranking.add([results], now=0.0)
        assert hour in range(14, 20) or ranking.top(1, 0.0)[0]["entity"] == "ba"[hour >= 20]


def test_the_rate_counts_whole_seconds():
    throughput = Throughput(100.0)
    throughput.add([100.1, 100.9, 102.5, 103.2], [10, 20, 60, 999], [0.001, 0.002, 0.003, 0.5])
    expected = {"history": [30, 0, 60], "rate": 30, "latency_p50": 0.003, "latency_p99": 0.5}
    assert throughput.recent(103.5) == expected
    assert throughput.load(103.5) == pytest.approx(0.506 / 4.5)
    assert throughput.load(110.0) == 0


def test_viewers_share_one_answer_and_one_error():
    cache, seen = Cache(), SimpleNamespace(calls=0)

    def work():
        seen.calls += 1
        time.sleep(0.05)
        if seen.calls == 2:
            raise ServiceError("stuck")
        return seen.calls

    with ThreadPoolExecutor(8) as viewers:
        assert list(viewers.map(lambda _: cache.get("k", work, 60), range(8))) == [1] * 8
        cache.clear()
        failed = [viewers.submit(cache.get, "k", work, 60) for _ in range(8)]
        assert all(isinstance(answer.exception(), ServiceError) for answer in failed)
    assert seen.calls == 2


def test_an_answer_begun_before_a_clear_is_not_kept():
    cache, begun, cleared = Cache(), threading.Event(), threading.Event()
    with ThreadPoolExecutor(1) as viewer:
        viewer.submit(cache.get, "k", lambda: (begun.set(), cleared.wait()), 60)
        begun.wait()
        cache.clear()
        cleared.set()
    assert cache.get("k", lambda: "fresh", 60) == "fresh"


def test_a_snapshot_brings_back_the_ranking_and_the_timelines():
    memory, _ = remembered(50)
    restored = Memory()
    restored.restore(msgpack.unpackb(msgpack.packb(memory.snapshot())))
    assert [row["entity"] for row in restored.ranked(9)] == [r["entity"] for r in memory.ranked(9)]
    assert restored.timeline("e3") == memory.timeline("e3") != []


def test_a_closed_entity_leaves_the_list_and_starts_a_new_timeline():
    engine, memory = EngineCore(MIXED), Memory()
    memory.add(engine.step(mixed_batch(200, 2)), 0.0)
    engine.close("e0")
    memory.close("e0")
    assert [row["entity"] for row in memory.ranked(9)] == ["e1"]
    again = engine.step(mixed_batch(20, 2))
    memory.add(again, 0.0)
    assert memory.timeline("e0") == [r for r in again.to_dicts() if r["entity"] == "e0"]


@pytest.mark.parametrize("seed", range(3))
def test_each_signs_latest_value_agrees_with_a_plain_loop(seed):
    """Through gaps, late events, closes, erasures and restarts, asked for at any moments."""
    rng, memory, expected = np.random.default_rng(seed), Memory(), {}
    engine, names = EngineCore(Settings(measure=["a", "b"], covariates=["age"])), list("uvwxyz")
    for turn in range(60):
        size = int(rng.choice([1, 5, 600]))
        times = 1e9 + 1000 * turn + np.arange(size) - 5000.5 * (rng.random(size) < 0.2)
        columns = {
            name: np.where(rng.random(size) < share, rng.integers(99, size=size), np.nan)
            for name, share in (("a", 0.7), ("b", 0.01), ("age", 0.1))
        }
        ages = Text.of(f"{age:.0f}" if age >= 0 else None for age in columns["age"])
        batch = Batch(Text.of(rng.choice(names, size).tolist()), times, columns | {"age": ages})
        memory.add(engine.step(batch), 0.0)
        for row, entity in enumerate(batch.entity.tolist()):
            for name, column in columns.items():
                own = expected.setdefault(entity, {})
                if column[row] >= 0 and times[row] >= own.get(name, (0, 0))[1]:
                    own[name] = (f"{column[row]:.0f}", times[row])
        if turn % 13 == 5:
            gone = names[turn % 6]
            engine.close(gone)
            memory.erase(gone)
            expected.pop(gone, None)
        if turn % 17 == 9:
            stored, memory = msgpack.packb(memory.snapshot()), Memory()
            memory.restore(msgpack.unpackb(stored))
        memory.digest()
        for entity, signs in memory.signs(rng.choice(names, 2).tolist()).items():
            shown = {name: (sign["text"], sign["time"]) for name, sign in signs.items()}
            assert shown == expected.get(entity, {})


def test_a_sign_shows_a_bound_a_correction_and_a_withdrawal():
    engine, memory, shown = EngineCore(Settings(measure=["k"])), Memory(), []
    readings = [(1, 9, ABOVE), (1, 4.1, CORRECTED), (2, 7.9, 0), (1, None, WITHDRAWN)]
    for hour, value, mark in [*readings, (2, None, WITHDRAWN)]:
        columns, marks = {"k": np.array([value], float)}, {"k": np.array([mark], np.uint8)}
        memory.add(engine.step(Batch(Text.of("a"), np.array([3600.0 * hour]), columns, marks)), 0)
        memory.digest()
        shown.append(memory.signs(["a"])["a"]["k"]["text"])
    assert shown == [">9", "4.1", "7.9", "7.9", "withdrawn"]


def test_the_next_patient_in_a_bed_inherits_no_sign_and_one_wrong_clock_ages_nobody():
    engine, memory = EngineCore(Settings(measure=["a", "b"])), Memory()

    def send(entity, time, a, b):
        memory.add(engine.step(engine.reader.batch([entity], [time], [[a, b]])), 0.0)

    send("bed", 1e9, 1.0, 2.0)
    send("other", 1e9, 1.0, 2.0)
    send("wrong", 1e9 + 86_400, 1.0, 2.0)
    assert memory.present() == pytest.approx(1e9, abs=600)
    assert sorted(memory.signs(["bed"])["bed"]) == ["a", "b"]
    engine.close("bed")
    memory.close("bed")
    send("bed", 1e9 + 60, 3.0, np.nan)
    memory.digest()
    assert list(memory.signs(["bed"])["bed"]) == ["a"]


def test_a_feed_has_stopped_when_it_is_quiet_for_longer_than_is_usual_for_it():
    hourly, busy = Pace(), Pace()
    hourly.add([3600.0 * hour for hour in range(24)])
    busy.add([*range(0, 100, 2), 90_000, 90_002])  # with one outage
    assert (hourly.describe()["patience"], busy.describe()["patience"]) == (3 * 3600, 60)
    assert Pace().describe()["idle"] is None


def test_the_list_of_alerts_folds_repeats_marks_corrections_and_loses_no_open_one():
    base = {"kind": "limit", "entity": "a", "channel": "k", "time": None, "severity": "critical"}
    stored = [base | {"id": i, "n": i} for i in range(1, 1201)]
    stored.append(stored[1198] | {"id": 1201, "original": 1199, "escalated": 1})
    correction = {"id": 1202, "kind": "correction", "severity": "medium", "reason": "Withdrawn."}
    stored.append(stored[1199] | correction)
    alerts = Alerts()

    def open_ones():
        alerts.follow(lambda after, limit: stored[after : after + limit], len(stored))
        return alerts.listed(2000, lambda a: a["kind"] == "limit" and "acknowledged" not in a)

    def acknowledge(ids):
        for number in ids:
            stored[number - 1] = stored[number - 1] | {"acknowledged": {"by": "Kim"}}
        alerts.acknowledge(ids, {"by": "Kim"})

    repeated, corrected, *rest = open_ones()
    assert (repeated["id"], repeated["escalated"]) == (1199, 1)
    assert (corrected["id"], corrected["corrected"]["reason"]) == (1200, "Withdrawn.")
    assert (len(rest), alerts.counts()["more"]) == (998, ["critical"])
    acknowledge([1201])  # as a pager would, by the copy's id
    assert open_ones()[0]["id"] == 1200
    acknowledge(list(range(201, 1201)))
    assert [alert["id"] for alert in open_ones()] == list(range(200, 0, -1))
    assert alerts.counts()["more"] == []
