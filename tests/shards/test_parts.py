"""The pieces of a sharded service that need no process."""

import random

import numpy as np
import pytest

from streamcat.engine.codec import pack, unpack
from streamcat.errors import StateError
from streamcat.gateway.questions import page_of_entities
from streamcat.gateway.sequences import Sequences
from streamcat.risk.facts import FACT
from streamcat.risk.fitter import chosen_as_examples
from streamcat.sharing.lessons import Sample, Taught
from streamcat.store.entries import Exchange, Learn
from streamcat.store.member import Place
from streamcat.store.opening import open_state, refuse_part
from streamcat.store.producers import Stamp, Submission
from streamcat.values.events import batch_from_events
from streamcat.wire.refusal import Refusal
from streamcat.wire.routes import shard_of


def test_a_lesson_is_a_bounded_and_fair_sample_however_much_was_judged():
    rng, sample, total = np.random.default_rng(0), Sample(shards=64), 200_000
    for start in range(0, total, 5000):
        facts = np.zeros(5000, FACT)
        facts["key"], facts["number"] = rng.integers(2**40, size=5000), start + np.arange(5000)
        facts["teaches"], facts["weight"] = True, 1.0
        label = (rng.random(5000) < 0.1).astype(float)
        features = facts["number"][chosen_as_examples(facts, label, 0.3), None].astype(np.float32)
        sample.add(Taught(facts, label, np.zeros(5000, np.uint16), features, 0.3))
    parts = sample.take()
    facts, label = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
    assert 2**16 < sum(part.size for part in parts) <= 2**18
    assert len(label) + sample.left_out == total
    assert label.mean() == pytest.approx(0.1, abs=0.025)
    assert facts["number"].mean() == pytest.approx(total / 2, rel=0.05)
    examples = facts["number"][chosen_as_examples(facts, label, 0.3)]
    assert np.concatenate([part.features for part in parts])[:, 0].tolist() == examples.tolist()


def test_a_restarted_gateway_lets_no_request_overtake_another():
    def is_taken(seq, ack=0):
        try:
            sequences.check(Stamp("p", seq, ack, 0))
        except Refusal:
            return False
        sequences.note(Stamp("p", seq, ack, 0))
        return True

    sequences = Sequences()  # 6 and 7 were queued for the last gateway, and 5 was lost with it
    assert [is_taken(seq) for seq in (6, 7, 5, 7, 6, 7, 6)] == [0, 0, 1, 0, 1, 1, 1]
    sequences = Sequences()
    assert [is_taken(seq, ack=4) for seq in (6, 5, 6)] == [0, 1, 1]


@pytest.mark.parametrize("seed", range(5))
def test_pages_of_several_shards_list_each_entity_once_and_in_order(seed):
    rng, listed, after = random.Random(seed), [], ""
    shards = [
        sorted(f"{rng.random():.9f}" for _ in range(rng.choice([0, 5, 80]))) for _ in range(4)
    ]
    while after is not None:
        replies = {}
        for shard, names in enumerate(shards):
            later = [name for name in names if name > after]
            rows = [{"entity": name} for name in later[:7]]
            replies[shard] = {"entities": rows, "after": later[6] if len(later) >= 7 else None}
        page = page_of_entities(replies, limit=10)
        listed, after = listed + [row["entity"] for row in page["entities"]], page["after"]
    assert listed == sorted(name for names in shards for name in names)


def test_a_part_is_refused_in_any_other_place(tmp_path):
    with open_state(tmp_path, {"count": ["x"]}, place=Place(1, 3)) as state:
        state.checkpoint()
    with pytest.raises(StateError, match="should be shard 2 of 3 shards, and is shard 1"):
        open_state(tmp_path, {}, place=Place(2, 3)).__enter__()
    with open_state(tmp_path, {}) as state, pytest.raises(StateError, match="folder above it"):
        refuse_part(state)


def payments_run(folder, fate):
    """Two shards of payments, which crash and lose messages as `fate` says. Returns the risks."""
    given = {"parties": ["at"], "amount": "sum"}
    given["risk"] = {"outcome": "bad", "event_id": "n", "maturity": "6h", "trees": False}
    openings = [open_state(folder / str(k), given, place=Place(k, 2)) for k in range(2)]
    states, rng, risks = [opening.__enter__() for opening in openings], random.Random(0), []

    def maybe_crash(k):
        if fate and fate.random() < 0.1:
            if fate.random() < 0.5:
                states[k].checkpoint()
            openings[k].__exit__(None, None, None)
            openings[k] = open_state(folder / str(k), {}, place=Place(k, 2))
            states[k] = openings[k].__enter__()

    def exchange(k):
        states[k].write(Exchange(None))
        member = states[k].member
        number, sealed = (member.sealed.number, pack(member.sealed)) if member.sealed else (0, None)
        known = member.heard, member.model_ids
        for _ in range(2 if fate else 1):  # a lost reply makes it come again
            if sealed and not states[0].member.has_taken(k, "", number):
                states[0].write(Learn(k, "", sealed))
            maybe_crash(0)
        states[k].write(Exchange(pack(states[0].member.bulletin(k, number, *known))))

    for start in range(0, 3000, 150):
        events = []
        for i in range(start, start + 150):
            at = rng.randrange(30)
            channels = {"n": i, "at": at, "sum": rng.uniform(5, 80), "bad": int(at < i // 700)}
            events.append({"entity": str(rng.randrange(90)), "time": 200 * i, "channels": channels})
        for k in range(2):
            own = [event for event in events if shard_of(event["entity"], 2) == k]
            batch = batch_from_events(own, states[k].settings.inputs)[0]
            risks += states[k].commit([Submission(batch, [], [])])[0].results.risk.p.tolist()
            maybe_crash(k)
            exchange(k)
    stored = unpack(pack(states[0].member.snapshot()))
    for opening in openings:
        opening.__exit__(None, None, None)
    return np.array(risks), stored["told"]


def test_crashes_and_lessons_that_come_twice_change_no_result(tmp_path):
    expected, told = payments_run(tmp_path / "calm", None)
    assert np.isfinite(expected[-500:]).all()
    assert {origin for origin, *_ in told} == {0, 1}
    found, _ = payments_run(tmp_path / "stormy", random.Random(1))
    np.testing.assert_array_equal(found, expected)
