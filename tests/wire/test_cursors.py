"""Cursors, keys and kept replies: what a bridge from another system is built on."""

from contextlib import closing, contextmanager
from unittest import mock

import msgpack
import pytest

from streamcat.results.columnar import decode_results
from streamcat.store.failures import WriteError
from streamcat.store.journal import Journal
from streamcat.store.opening import open_state
from streamcat.values import recent
from streamcat.wire.connection import Connection
from streamcat.wire.requests import Fields, Job
from streamcat.wire.security import ClientKeys
from streamcat.wire.service import Service
from tests.support.serving import serving

SETTINGS = {"categorical": ["rhythm"]}
EVENT = {"entity": "a", "rhythm": "AF"}


@contextmanager
def opened(folder):
    """Yields a function that sends requests as one commit, and the state."""
    with open_state(folder, SETTINGS) as state:
        replies = {}
        service = Service(state, replies.__setitem__, 100.0)

        def ask(*requests):
            for place, request in enumerate(requests):
                service.receive(place, msgpack.packb(request))
            service.flush()
            return [replies.pop(place) for place in range(len(requests))]

        yield ask, state


def move(start, stop, **more):
    return {"events": [EVENT] * (stop - (start or 0)), "cursors": {"log": [start, stop]}, **more}


def codes(replies):
    return [reply["ok"] or reply["error"]["code"] for reply in replies]


@pytest.mark.parametrize("checkpoint", [False, True])
def test_cursors_and_keys_outlive_a_crash(tmp_path, checkpoint):
    closing = {"op": "close", "entity": "a", "once": [b"bye"]}
    with opened(tmp_path) as (ask, state):
        ask(move(None, 2, once=["x", None]), closing | {"cursors": {"other": [None, b"\0"]}})
        if checkpoint:
            state.checkpoint()
    with opened(tmp_path) as (ask, state):
        assert ask({"op": "cursors"})[0]["cursors"] == {"log": 2, "other": b"\0"}
        assert ask({"op": "cursors", "prefix": "l"})[0]["cursors"] == {"log": 2}
        scored, closed = ask(move(2, 4, once=["x", "y"]), closing)
        assert [result and result["n"] for result in scored["results"]] == [None, 1]
        assert (closed["known"], state.engine.queries.describe("a")["n"]) == (False, 1)


def test_of_two_readers_only_the_first_counts(tmp_path):
    with opened(tmp_path) as (ask, state):
        replies = ask(move(None, 3), move(None, 2), move(2, 5), move(3, 4))
        assert codes(replies) == [True, "moved", "moved", True]
        assert state.engine.position == 4
        assert codes(ask({"events": [], "cursors": {"log": [4, None]}})) == [True]
        assert state.cursors.positions == {}


def test_a_refused_request_moves_nothing_and_lets_none_through(tmp_path):
    with opened(tmp_path) as (ask, state):
        with mock.patch.object(Journal, "append", side_effect=WriteError("the disk is full")):
            assert codes(ask(move(None, 1, once=["x"]))) == ["unavailable"]
        assert codes(ask(move(1, 2))) == ["moved"]
        first, second = {"producer": "p", "seq": 1}, {"producer": "p", "seq": 2}
        assert codes(ask(move(7, 8, **first), {"events": [EVENT], **second})) == [
            "moved",
            "out_of_order",
        ]
        assert codes(ask(*[move(None, 1, once=["x"], **first)] * 2)) == [True, True]
        assert state.engine.position == 1


def test_repeats_are_dropped_beside_bad_events_and_old_keys_are_let_go(tmp_path):
    with opened(tmp_path) as (ask, _), mock.patch.object(recent, "MAX_KEYS", 2):
        (reply,) = ask({"events": [{}, EVENT, EVENT | {"no": 1}, EVENT], "once": list("baab")})
        assert [result and result["n"] for result in reply["results"]] == [None, 1, None, 2]
        assert [problem["row"] for problem in reply["problems"]] == [0]
        ask({"events": [EVENT], "once": ["c"]})
        (reply,) = ask({"events": [EVENT] * 2, "once": ["a", "b"]})
        assert [result and result["n"] for result in reply["results"]] == [4, None]


@pytest.mark.parametrize(
    "fields",
    [
        *(
            {"cursors": c}
            for c in ([], {"a": 1}, {"a": [None]}, {1: [None, 1]}, {"a": [None, 0.5]})
        ),
        {"cursors": {"a": [None, "é" * 3000]}},
        *({"once": keys} for keys in ("a", [], [1], ["a", "b"])),
    ],
)
def test_malformed_fields_are_refused(fields):
    with opened(None) as (ask, state):
        assert codes(ask({"events": [EVENT], **fields})) == ["bad_message"]
        assert state.engine.position == 0


def test_a_client_chains_its_jobs_and_leaves_held_results_for_its_successor():
    def job(body, follows=None):
        made = Job("score", 1, lambda *_: Fields.of(body), list)
        made.follows, made.held = follows, True
        return made

    with serving(None, SETTINGS) as server:
        endpoint = server.service.endpoints["bind"]
        with closing(Connection(endpoint, ClientKeys(None, None), 400, prefix="mine/")) as own:
            refused = own.run(job(move(5, 6)))
            assert own.run(job({"events": [EVENT]}, refused)).exception().code == "moved"
            own.run(first := job(move(None, 1))).result()
            own.run(job(move(1, 3))).result()
            first.held = False
            own.run(job(move(3, 4))).result()
        numbers = []
        while kept := server.call({"op": "kept", "prefix": "mine/"})["kept"]:
            numbers += decode_results(kept["batch"]).n.tolist()
            server.call({"op": "hello", "producer": kept["producer"], "ack": kept["seq"]})
        assert numbers == [2, 3, 4]
