"""Every kind of channel together, with context, a risk and the guards."""

import dataclasses
from unittest import mock

import pytest

from streamcat.engine import pool, shard
from streamcat.engine import workers as workers_module
from streamcat.engine.core import EngineCore
from streamcat.engine.pool import ThreadPool
from streamcat.engine.warm_up import warm_up
from tests.support.everything import EVERYTHING, everything
from tests.support.streams import pieces, run


def test_the_same_bits_however_it_is_run():
    events = everything(900)
    whole = run(EngineCore(EVERYTHING), [events])
    kinds = {alert["kind"] for result in whole for alert in result["alerts"]}
    assert kinds >= {"risk", "limit", "silence"}

    crowded = EngineCore(EVERYTHING, pool=ThreadPool(2), max_entities=3)
    assert run(crowded, pieces(events, 40)) == whole

    engine = EngineCore(EVERYTHING)
    before = run(engine, pieces(events[:600], 1))
    assert before + run(EngineCore.restore(engine.snapshot()), pieces(events[600:], 5)) == whole


@pytest.mark.parametrize(("workers", "late"), [(1, False), (2, False), (3, False), (2, True)])
def test_stepping_entity_by_entity_changes_no_bit(monkeypatch, workers, late):
    """A worker that is `late` finds all its events done by the one before it."""
    settings, events = dataclasses.replace(EVERYTHING, basket=[]), everything(3000, entities=40)
    alone, together = EngineCore(settings), EngineCore(settings, pool=ThreadPool(workers))
    whole = run(alone, [events])
    monkeypatch.setattr(workers_module, "ROOM", 4)
    monkeypatch.setattr(workers_module, "_CACHE_BYTES", 0)
    monkeypatch.setattr(pool, "TURN", 2)
    monkeypatch.setattr(shard, "TURN", 2)
    if late:
        monkeypatch.setattr(together.pool, "_side_by_side", lambda calls: [c() for c in calls])
    with mock.patch.object(
        together.pool, "step_together", wraps=together.pool.step_together
    ) as used:
        assert run(together, [events]) == whole
    assert used.call_count > 50
    assert together.queries.scores() == alone.queries.scores()


def test_the_warm_up_takes_offers_of_a_channel_that_it_leaves_out(monkeypatch):
    stepped = []
    monkeypatch.setattr(EngineCore, "peek", lambda engine, batch: stepped.append(engine.position))
    warm_up(dataclasses.replace(EVERYTHING, categorical=["a", "b", "brand"]), graph=False)
    assert stepped == [64]
