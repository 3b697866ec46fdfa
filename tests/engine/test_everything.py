"""Every kind of channel together, with context, a risk and the guards."""

import dataclasses
from unittest import mock

import pytest

from streamcat.engine import stepper
from streamcat.engine.engine import Engine
from streamcat.engine.pool import ThreadPool
from streamcat.engine.shard import Shard
from streamcat.engine.warm_up import warm_up
from tests.support.everything import EVERYTHING, everything
from tests.support.streams import pieces, run


def test_the_same_bits_however_it_is_run():
    events = everything(900)
    whole = run(Engine(EVERYTHING), [events])
    kinds = {alert["kind"] for result in whole for alert in result["alerts"]}
    assert kinds >= {"risk", "limit", "silence"}

    crowded = Engine(EVERYTHING, pool=ThreadPool(2), max_entities=3)
    assert run(crowded, pieces(events, 40)) == whole

    engine = Engine(EVERYTHING)
    before = run(engine, pieces(events[:600], 1))
    assert before + run(Engine.restore(engine.snapshot()), pieces(events[600:], 5)) == whole


@pytest.mark.parametrize("workers", [1, 2])
def test_stepping_entity_by_entity_changes_no_bit(monkeypatch, workers):
    settings, events = dataclasses.replace(EVERYTHING, basket=[]), everything(3000, entities=40)
    whole = run(Engine(settings), [events])
    monkeypatch.setattr(stepper, "ROOM", 4)
    monkeypatch.setattr(stepper, "_CACHE_BYTES", 0)
    with mock.patch.object(Shard, "step_some", autospec=True, side_effect=Shard.step_some) as used:
        assert run(Engine(settings, pool=ThreadPool(workers)), [events]) == whole
    assert used.call_count > 50


def test_the_warm_up_takes_offers_of_a_channel_that_it_leaves_out(monkeypatch):
    stepped = []
    monkeypatch.setattr(Engine, "peek", lambda engine, batch: stepped.append(engine.position))
    warm_up(dataclasses.replace(EVERYTHING, categorical=["a", "b", "brand"]), graph=False)
    assert stepped == [64]
