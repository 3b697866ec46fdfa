"""Same events, same settings: same bits."""

import dataclasses
import json

import numpy as np
import pytest

from streamcat.engine.core import EngineCore
from streamcat.engine.pool import ThreadPool
from streamcat.errors import StateError
from streamcat.values.batch import Batch
from tests.support.streams import MIXED, as_events, mixed_batch, pieces, run

EVENTS = mixed_batch(6000)


@pytest.fixture(scope="module")
def expected():
    results = run(EngineCore(MIXED), [EVENTS])
    kinds = {alert["kind"] for result in results for alert in result["alerts"]}
    assert kinds >= {"unlikely", "sustained", "regime_change", "watch"}
    return results


@pytest.mark.parametrize("largest", [7, 900])
def test_any_batch_size(expected, largest):
    assert run(EngineCore(MIXED), pieces(EVENTS, largest)) == expected


@pytest.mark.parametrize(("workers", "details"), [(1, False), (3, True)])
def test_one_event_at_a_time(workers, details):
    engine = EngineCore(MIXED, pool=ThreadPool(workers), details=details, max_entities=18)
    results = []
    for row, event in enumerate(as_events(EVENTS)):
        time, values = engine.reader.read(event["time"], event["channels"], [])
        if row % 50 == 0:
            tried = engine.score(event["entity"], time, values, remember=False)
            assert [tried, tried] == engine.peek(EVENTS[np.array([row, row])]).to_dicts()
        if row % 7:
            results.append(engine.score(event["entity"], time, values, remember=True))
        else:
            results += engine.step(EVENTS[row : row + 1]).to_dicts()
    batched = EngineCore(MIXED, details=details)
    assert json.dumps(results) == json.dumps(run(batched, [EVENTS]))
    assert engine.queries.scores() == batched.queries.scores()
    assert np.array_equal(engine.queries.retained().codes, batched.queries.retained().codes)


@pytest.mark.parametrize("workers", [2, 5])
def test_any_number_of_workers(expected, workers):
    engine, alone = EngineCore(MIXED, pool=ThreadPool(workers)), EngineCore(MIXED)
    assert run(engine, pieces(EVENTS, 2000)) == expected
    alone.step(EVENTS)
    assert engine.queries.scores() == alone.queries.scores()


def test_any_evictions(expected):
    engine = EngineCore(MIXED, max_entities=7, pool=ThreadPool(2))
    assert run(engine, pieces(EVENTS, 100)) == expected
    assert (len(engine.entities), engine.entities.total) == (7, 20)


def test_snapshots_restored_with_other_workers(expected):
    engine, results = EngineCore(MIXED), []
    for number, batch in enumerate([*pieces(EVENTS[:40], 4), *pieces(EVENTS[40:], 600)]):
        results += run(engine, [batch])
        engine = EngineCore.restore(engine.snapshot(), pool=ThreadPool(1 + number % 3))
    assert results == expected


def test_looking_changes_nothing(expected):
    engine, results = EngineCore(MIXED, max_entities=15), []
    for number, batch in enumerate(pieces(EVENTS, 300)):
        engine.peek(mixed_batch(30, entities=40, seed=number))
        engine.queries.describe(f"e{number}")
        engine.queries.scores()
        results += run(engine, [batch])
    assert results == expected


@pytest.mark.parametrize("cut", [1, 3, 70, 2500])
def test_a_later_event_never_changes_an_earlier_result(expected, cut):
    other_future = Batch.concat([EVENTS[:cut], mixed_batch(500, entities=50, seed=9)])
    assert run(EngineCore(MIXED), [other_future])[:cut] == expected[:cut]


@pytest.mark.parametrize("phi", ["diagonal", "full"])
@pytest.mark.parametrize("latent_labels", [0, 1, 64])
def test_other_latent_models_are_as_reproducible(phi, latent_labels):
    settings = dataclasses.replace(MIXED, phi=phi, latent_labels=latent_labels)
    whole = run(EngineCore(settings), [EVENTS[:1500]])
    assert run(EngineCore(settings, max_entities=9), pieces(EVENTS[:1500], 20)) == whole


def test_the_seed_matters(expected):
    assert run(EngineCore(dataclasses.replace(MIXED, seed=1)), [EVENTS[:200]]) != expected[:200]


def test_unusable_snapshots_are_refused():
    snapshot = EngineCore(MIXED).snapshot()
    flipped = np.frombuffer(snapshot, np.uint8).copy()
    flipped[-30] ^= 1
    for broken, why in (
        (b"hello", "not a streamcat snapshot"),
        (snapshot[:-9], "damaged"),
        (flipped.tobytes(), "damaged"),
        (snapshot[:19] + b"\x63" + snapshot[20:], "format 99"),
    ):
        with pytest.raises(StateError, match=why):
            EngineCore.restore(broken)
