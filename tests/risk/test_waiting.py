"""Which events an outcome labels, and when, against a count by brute force."""

import numpy as np
import pytest

from streamcat.engine.entities import MemoryStore
from streamcat.ledger.cache import PageCache
from streamcat.risk import profiles
from streamcat.risk.clock import StreamClock
from streamcat.risk.examples import EXAMPLE
from streamcat.risk.facts import FACT
from streamcat.risk.shelf import Shelf
from streamcat.risk.waiting import cases
from streamcat.risk.waiting.events import DECISION
from streamcat.risk.waiting.horizon import HorizonWaiting
from streamcat.risk.waiting.judged import FIRST_TAUGHT
from streamcat.risk.waiting.verdicts import VerdictWaiting

BLANK = np.nan


def fact(number, key, time, outcome=BLANK, alone=False):
    facts = np.zeros(1, FACT)
    facts[["number", "key", "time", "outcome_time", "outcome", "alone"]] = (
        *(number, key, time, time, outcome, alone),
    )
    facts[["weight", "counted", "teaches"]] = (1.0, True, True)
    return facts


def new_waiting(horizon):
    shelf = Shelf(PageCache(MemoryStore()), {}, (16, 16), None)
    return HorizonWaiting(shelf, horizon, 0.0, {}) if horizon else VerdictWaiting(16, {})


def labels_given(waiting, now):
    """By number. Each event's features hold its number, so they must come back with it."""
    labels = {}
    for judged in waiting.judge(now):
        numbers = judged.facts["number"]
        assert np.array_equal(judged.features(np.arange(len(numbers)))[:, 0], numbers)
        labels |= dict(zip(numbers.tolist(), judged.label.tolist(), strict=True))
    return labels


def add(waiting, facts):
    waiting.add(facts, {"features": np.full((1, 16), facts["number"][0], np.float32)})


def labels_of(horizon, events):
    """Events are (entity, time, outcome, whether it comes alone). A close has no time."""
    waiting, later = new_waiting(horizon), [(9, 1000 + i) for i in range(40)]
    for number, (key, time, *rest) in enumerate([*events, *later], 1):
        if time is None:
            waiting.close(key, number)
        else:
            add(waiting, fact(number, key, time, *rest))
    return {n: label for n, label in labels_given(waiting, 1000).items() if n <= len(events)}


def test_which_events_an_outcome_labels():
    assert labels_of(6, [(1, 0), (1, 1), (2, 2), (1, 7), (1, 7, 1)]) == {
        1: 0,
        2: 1,
        3: 0,
        4: 0,
        5: 0,
    }
    reused_bed = [(1, 0), (1, None), (1, 1)]
    assert labels_of(6, [*reused_bed, (1, 2, 1)]) == {1: 0, 3: 1, 4: 0}
    assert labels_of(6, [(1, 0), (1, None), (1, 2, 1, True)]) == {1: 1, 3: 0}
    verdicts = [(1, 0), (2, 0), (1, None), (1, 5), (1, 50, 1, True)]
    assert labels_of(None, verdicts) == {1: 1}
    assert labels_of(None, [*verdicts, (1, 60, 0, True)]) == {1: 1, 4: 0}


@pytest.mark.parametrize("seed", range(4))
def test_every_event_is_judged_once_and_rightly_though_one_clock_runs_ahead(seed):
    rng, size = np.random.default_rng(seed), 3000
    keys, is_yes = rng.integers(1, 30, size), rng.random(size) < 0.03
    times = np.arange(size) + 500.0 * (keys == 7)
    waiting, clock, labels, outcomes = new_waiting(100.0), StreamClock({}), {}, 0
    for number in range(size + 1500):
        event = (keys[number], times[number], is_yes[number]) if number < size else (99, number)
        add(waiting, facts := fact(number, *event))
        clock.add(facts)
        if rng.random() < 0.02:
            for judged in waiting.judge(clock.now()):
                assert not labels.keys() & set(judged.facts["number"].tolist())
                labels |= dict(zip(judged.facts["number"].tolist(), judged.label, strict=True))
                outcomes += int((judged.firsts & FIRST_TAUGHT > 0).sum())
    follows = (
        (keys[:, None] == keys)
        & is_yes
        & (times > times[:, None])
        & (times <= times[:, None] + 100)
    )
    assert [labels[number] for number in range(size)] == follows.any(axis=1).tolist()
    assert outcomes == len(set(follows.argmax(axis=1)[follows.any(axis=1)]))


def test_a_flood_with_a_wrong_clock_does_not_move_the_streams():
    clock = StreamClock({})
    for number in range(600):
        clock.add(fact(number, number % 20, number) if number < 300 else fact(number, 3, 1e9))
    assert 280 <= clock.now() < 300


@pytest.mark.parametrize(
    "record", [FACT, EXAMPLE, DECISION, cases.CASE, profiles.PROFILE, profiles.PAIR]
)
def test_stored_records_have_no_padding_whose_bytes_could_differ(record):
    assert record.itemsize == sum(record[name].itemsize for name in record.names)
