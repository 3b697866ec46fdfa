"""No message crashes the service, and a bad one harms nothing."""

import copy
import random
from unittest.mock import Mock

import msgpack
import numpy as np
import pytest

from streamcat.engine.core import EngineCore
from streamcat.store.opening import open_state
from streamcat.wire.columns import write_columns
from streamcat.wire.service import Service
from tests.support.simulator import RISKY, risky_batch
from tests.support.streams import MIXED, as_events, mixed_batch, run

BATCH = mixed_batch(6)
VALID = [
    as_events(BATCH)[0],
    {"events": as_events(BATCH), "producer": "p", "seq": 1, "ack": 0, "id": 4, "v": 1},
    {"batch": write_columns(BATCH)},
    {
        "op": "peek",
        "batch": {"entity": ["a", "b"], "channels": {"item": ["x", 2], "alarms": [1, 2]}},
    },
    {"op": "state", "entity": "e1"},
    {"op": "forget", "entity": "e1"},
    {"op": "hello", "producer": "p", "ack": 1},
    {"op": "alerts", "after": 0, "limit": 5},
    {"op": "graph", "version": 1},
    {"op": "stats"},
    {"op": "forecast", "entity": "e1", "time": 5, "channels": {"item": "a"}, "items": 3},
    {"op": "close", "entity": "e2", "producer": "q", "seq": 1, "ack_epoch": "e"},
    {"op": "entities", "after": "e1", "limit": 3},
]
ODD = [
    *(None, True, -1, 0, 2**64 - 1, -(2**63), 0.5, 1e308, float("nan"), float("inf")),
    *("", " ", "\0", "x" * 5000, "١٢", "0001-01-01T00:00+23:59", b"", b"\xff" * 24, b"\x7f" * 48),
    *([], {}, [[]], [None] * 6, {b"k": 1}, {"values": [1, 1], "codes": b"\1\0\0\0" * 6}),
    *(msgpack.ExtType(1, b"x"), msgpack.Timestamp(2**40)),
]


@pytest.fixture
def ask():
    replies = []
    with open_state(None, MIXED.to_dict()) as state:
        service = Service(state, lambda _, reply: replies.append(msgpack.packb(reply)), 1e3)

        def ask(message):
            service.receive(
                "peer", message if isinstance(message, bytes) else msgpack.packb(message)
            )
            service.flush()
            (reply,) = replies
            replies.clear()
            return msgpack.unpackb(reply)

        yield ask


def mutated(value, rng):
    if not isinstance(value, dict | list) or not value or rng.random() < 0.15:
        return rng.choice(ODD)
    value = copy.copy(value)
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if rng.random() < 0.15:
        del value[key]
    else:
        value[key] = mutated(value[key], rng)
    return value


@pytest.mark.parametrize("seed", range(3))
def test_fuzzing_gets_one_reply_each_and_never_a_crash(ask, seed):
    rng, outcomes = random.Random(seed), set()
    for _ in range(3000):
        message = rng.choice(VALID)
        if rng.random() < 0.5:
            payload = bytearray(msgpack.packb(message))
            for _ in range(rng.randint(1, 3)):
                start = rng.randrange(len(payload))
                payload[start : start + rng.choice([0, 1, 1, 1, 9])] = rng.randbytes(1)
            message = bytes(payload)
        else:
            message = mutated(message, rng)
        reply = ask(message)
        outcomes.add(reply["ok"] or reply["error"]["code"])
    assert outcomes >= {True, "bad_message", "bad_event", "bad_version"}
    for result in ask({"events": as_events(mixed_batch(100))})["results"]:
        assert all(0 < channel["p"] <= 1 for channel in result["channels"].values())


@pytest.mark.parametrize(
    ("payload", "code"),
    [
        (b"", "bad_message"),
        (b"\x91" * 100_000, "bad_message"),
        (b"\xdd\xff\xff\xff\xff", "bad_message"),
        (msgpack.packb(VALID[0]) + b"\0", "bad_message"),
        (msgpack.packb({"events": [[[]] * 9000] * 9}), "too_large"),
        (msgpack.packb({"entity": "x" * 9_000_000}), "too_large"),
        (msgpack.packb({"v": 2}), "bad_version"),
        (msgpack.packb({"channels": {"item": "a"}}), "bad_event"),
    ],
    ids=range(8),
)
def test_a_bad_message_gets_an_error_and_changes_nothing(ask, payload, code):
    assert ask(payload)["error"]["code"] == code
    assert ask({"events": as_events(BATCH)})["results"] == run(EngineCore(MIXED), [BATCH])


def test_one_bad_event_does_not_sink_its_batch(ask):
    events = [{"entity": "a", "alarms": 1.5, "item": "x"}, 7, {"entity": "a", "alarms": 2}]
    reply = ask({"events": events})
    assert [result and list(result["channels"]) for result in reply["results"]] == [
        ["item"],
        None,
        ["alarms"],
    ]
    assert [(p["row"], p["column"]) for p in reply["problems"]] == [(0, "alarms"), (1, "entity")]

    counts = np.array([-1.0, 1.0, np.inf, 3.0]).tobytes()
    reply = ask({"batch": {"entity": ["a", None, "b", "b"], "channels": {"alarms": counts}}})
    assert reply["dropped"] == [1]
    assert [problem["row"] for problem in reply["problems"]] == [0, 1, 2]
    assert np.frombuffer(reply["batch"]["n"], "<i8").tolist() == [3, 1, 2]


def test_an_event_that_comes_alone_is_scored_kept_and_recovered_like_any_other(tmp_path):
    batch, replies, observed = risky_batch(400), [], []
    messages = [
        event | {"producer": "p", "seq": seq} for seq, event in enumerate(as_events(batch), 1)
    ]
    expected = run(EngineCore(RISKY), [batch])
    for start, stop in ((0, 300), (290, 400)):  # the overlap is sent again after a crash
        with open_state(tmp_path, RISKY.to_dict()) as state:
            service = Service(state, lambda _, reply: replies.append(reply), 1e3)
            service.observers.append(Mock(scored=lambda r, _: observed.extend(r.to_dicts())))
            for message in messages[start:stop]:
                service.receive("peer", msgpack.packb(message))
                service.flush()
            again = {"producer": "p", "seq": stop, "events": as_events(batch)[stop - 1 : stop]}
            service.receive("peer", msgpack.packb(again))
            assert replies.pop()["results"] == expected[stop - 1 : stop]
            alerts = [alert["reason"] for alert in state.outputs.alerts(0, 1000)]
    assert [reply["result"] for reply in replies] == expected[:300] + expected[290:]
    assert observed == expected
    assert alerts == [alert["reason"] for result in expected for alert in result["alerts"]]


def test_sequence_numbers(ask):
    def send(seq, label="a", **more):
        reply = ask({"producer": "p", "seq": seq, "entity": "e", "item": label, **more})
        return reply["result"]["n"] if reply["ok"] else reply["error"]["code"]

    assert [send(1), send(1), send(3), send(2), send(1)] == [1, 1, "out_of_order", 2, 1]
    assert send(2, "other") == "conflict"
    assert [send(3, ack=2), send(1)] == [3, "expired"]
    assert ask({"op": "hello", "producer": "p"})["seq"] == 3
