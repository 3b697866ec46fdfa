"""Large batches that are read and journalled while the one before is scored."""

import time
from unittest import mock

import msgpack
import numpy as np
import zmq

from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.results.columnar import decode_results
from streamcat.store.durable import Durable
from streamcat.store.failures import WriteError
from streamcat.store.journal import Journal
from streamcat.values.batch import Batch, Text
from streamcat.wire import server
from streamcat.wire.columns import write_columns
from streamcat.wire.service import Service
from tests.support.serving import connect, eventually, serving

SETTINGS = Settings(categorical=["x"], particles=16)
SIZE, BATCHES = 3000, 10


def batches():
    rng = np.random.default_rng(0)
    for _ in range(BATCHES):
        who = Text([f"p{i}" for i in range(300)], rng.integers(300, size=SIZE, dtype=np.int32))
        labels = Text(["a", "b", "c"], rng.integers(3, size=SIZE, dtype=np.int32))
        yield Batch(who, np.full(SIZE, np.nan), {"x": labels})


def exchange(socket, seqs):
    """Send them all, with a question among them, and then read the replies."""
    for seq, batch in enumerate(batches(), 1):
        if seq in seqs:
            stamp = {"producer": "p", "seq": seq, "id": seq}
            socket.send(msgpack.packb({"batch": write_columns(batch), **stamp}))
        if seq == 7:
            socket.send(msgpack.packb({"op": "stats", "id": 0}))
    replies = [msgpack.unpackb(socket.recv()) for _ in range(len(seqs) + 1)]
    return {reply["id"]: reply for reply in replies}


def assert_as_in_one_engine(replies):
    engine = EngineCore(SETTINGS)
    for seq, batch in enumerate(batches(), 1):
        assert decode_results(replies[seq]["batch"]).to_dicts() == engine.step(batch).to_dicts()


def test_replies_questions_and_subscribers_keep_their_order(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "_COMMIT_EVENTS", SIZE)
    flush = Service.flush  # slowed, so that the batches queue up whatever the machine
    monkeypatch.setattr(Service, "flush", lambda service: (flush(service), time.sleep(0.1)))
    spy = mock.patch.object(
        Durable, "begin_commit", autospec=True, side_effect=Durable.begin_commit
    )
    with serving(tmp_path / "state", SETTINGS.to_dict()) as own, spy as begun:
        endpoints = own.service.endpoints
        with (
            connect(zmq.DEALER, endpoints["bind"]) as socket,
            connect(zmq.SUB, endpoints["publish"], subscribe=b"batches") as subscriber,
        ):
            assert eventually(lambda: own.publisher._prefixes)
            replies, spans = exchange(socket, range(1, BATCHES + 1)), [(0, 0)]
            while spans[-1][1] < SIZE * BATCHES:
                message = msgpack.unpackb(subscriber.recv_multipart()[1])
                spans.append((message["after"], message["upto"]))
    assert begun.call_count >= 2
    assert replies[0]["stats"]["position"] == replies[0]["stats"]["events"] == 7 * SIZE
    assert [after for after, _ in spans[1:]] == [upto for _, upto in spans[:-1]]
    assert_as_in_one_engine(replies)


def test_a_full_disk_refuses_the_next_batch_and_answers_the_last(tmp_path, monkeypatch):
    append, calls = Journal.append, iter(range(1, 1000))

    def failing(journal, entry):
        if entry[0] == "events" and next(calls) == 4:
            raise WriteError("the disk is full")
        append(journal, entry)

    monkeypatch.setattr(server, "_COMMIT_EVENTS", SIZE)
    monkeypatch.setattr(Journal, "append", failing)
    with (
        serving(tmp_path / "state", SETTINGS.to_dict()) as own,
        connect(zmq.DEALER, own.service.endpoints["bind"]) as socket,
    ):
        replies = exchange(socket, range(1, BATCHES + 1))
        codes = [replies[seq]["ok"] or replies[seq]["error"]["code"] for seq in range(1, 6)]
        assert codes == [True, True, True, "unavailable", "out_of_order"]
        assert replies[0]["stats"]["position"] == 3 * SIZE
        assert_as_in_one_engine(replies | exchange(socket, range(3, BATCHES + 1)))
