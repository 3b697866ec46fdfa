"""Slow, silent and indirect links, and requests that cannot be read."""

import multiprocessing
import threading
from contextlib import suppress

import msgpack
import pytest
import zmq

from streamcat import Client, ServiceError, Subscriber
from streamcat.wire import link
from streamcat.wire.requests import Fields
from tests.support.processes import free_port
from tests.support.serving import ANY_PORT, Line, connect, serving


@pytest.fixture(scope="module")
def endpoints():
    with serving(None, {"categorical": ["x"], "graph": {"every_events": 0}}) as server:
        with Client(server.service.endpoints["bind"], timeout=None) as client:
            client.score("first", {"x": "a"})  # which may have to compile
        yield server.service.endpoints


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(link, "_PATIENCE_SECONDS", 0.4)


def test_a_subscriber_leaves_a_silent_link_and_is_told_what_it_missed(endpoints, impatient):
    with (
        Line(endpoints["publish"]) as line,
        Subscriber(line.endpoint, "results") as feed,
        Client(endpoints["bind"]) as client,
    ):
        assert feed.receive(30)["missed"] == 0
        line.fall_silent()
        client.score_many([{"entity": "unheard", "x": "a"}] * 3)
        message = next(m for m in iter(lambda: feed.receive(30), None) if m["missed"])
    assert (message["missed"], message["replaced"]) == (3, False)


def test_a_client_leaves_a_silent_link_and_counts_its_event_once(endpoints, impatient):
    with Line(endpoints["bind"]) as line, Client(line.endpoint) as client:
        assert client.score("silent", {"x": "a"})["n"] == 1
        line.fall_silent()
        assert client.score("silent", {"x": "a"})["n"] == 2


@pytest.mark.parametrize("sees_bytes", [True, False])
def test_a_reply_may_take_longer_than_a_silence_may(endpoints, impatient, monkeypatch, sees_bytes):
    if not sees_bytes:
        monkeypatch.setattr(link.Link, "_read_traffic", lambda self: None)
    events = [{"entity": f"slow {sees_bytes}", "x": "a"}] * 1500
    with Line(endpoints["bind"], 250_000) as line, Client(line.endpoint, timeout=30) as client:
        assert [result["n"] for result in client.score_many(events)] == list(range(1, 1501))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_client_is_a_producer_of_its_own_and_keeps_its_timeout(endpoints):
    def child():
        assert client.score("forked", {"x": "a"})["n"] == 2
        client.close()
        with pytest.raises(ServiceError, match="no result"):
            lost.stats()

    nowhere = f"tcp://127.0.0.1:{free_port()}"
    with Client(endpoints["bind"]) as client, Client(nowhere, timeout=0.2) as lost:
        client.score("forked", {"x": "a"})
        process = multiprocessing.get_context("fork").Process(target=child)
        process.start()
        process.join(30)
        process.kill()
        assert (process.exitcode, client.score("forked", {"x": "a"})["n"]) == (0, 3)


@pytest.fixture
def proxy(endpoints):
    context = zmq.Context()
    front, back = context.socket(zmq.ROUTER), context.socket(zmq.DEALER)
    front.bind(ANY_PORT)
    back.connect(endpoints["bind"])
    endpoint = front.last_endpoint.decode()

    def relay():
        with suppress(zmq.ContextTerminated):
            zmq.proxy(front, back)
        front.close(0)
        back.close(0)

    threading.Thread(target=relay).start()
    yield endpoint
    context.term()


@pytest.mark.parametrize("options", [{}, {"req_correlate": 1, "req_relaxed": 1}])
def test_a_reply_retraces_the_way_of_its_request(endpoints, proxy, options):
    for endpoint in (endpoints["bind"], proxy):
        with connect(zmq.REQ, endpoint, **options) as socket:
            socket.send(msgpack.packb({"op": "hello"}))
            assert msgpack.unpackb(socket.recv())["ok"]
            socket.send_multipart([b"two", b"frames"])
            assert not msgpack.unpackb(socket.recv())["ok"]
    with Client(proxy) as client:
        assert client.state("nobody") is None


@pytest.mark.parametrize(
    "fault",
    [
        msgpack.packb({str(key): 1 for key in range(2000)}),
        msgpack.packb([1] * 20_000),
        msgpack.packb({(1, 2): 3}),
        msgpack.packb("x" * 9_000_000),
    ],
    ids=["keys", "items", "array as a key", "bytes"],
)
def test_the_refusal_of_an_unreadable_request_has_its_id(endpoints, fault):
    with connect(zmq.DEALER, endpoints["bind"]) as socket:
        socket.send(b"\x82\xa8channels" + fault + Fields.of({"id": "last"}).packed)
        reply = msgpack.unpackb(socket.recv())
    assert (reply["ok"], reply["id"]) == (False, "last")


def test_a_bad_request_holds_up_none_behind_it(endpoints):
    with Client(endpoints["bind"], timeout=30) as client:
        channels = [{"x": "a"}, dict.fromkeys(map(str, range(2000))), {7: "a", "x": "b"}]
        first, refused, last = (
            client._event("score", "behind", c, None, None).reply for c in channels
        )
        assert (first.result()["n"], last.result()["n"]) == (1, 2)
        assert last.result()["problems"][0]["column"] == "7"
        assert "1,024 keys" in str(refused.exception())


def test_text_that_is_not_utf8_costs_only_its_value(endpoints):
    events = [{"entity": "l", "x": "caf~"}, {"entity": "~", "x": "a"}, {"entity": "l", "~": "a"}]
    batch = {"entity": ["l", "~", "l"], "channels": {"x": ["caf~", "a", "a"], "~": [1, 2, 3]}}
    with connect(zmq.DEALER, endpoints["bind"]) as socket:

        def ask(message):
            socket.send(msgpack.packb(message).replace(b"~", b"\xe9"))
            return msgpack.unpackb(socket.recv())

        reply = ask({"events": events})
        assert [result and result["n"] for result in reply["results"]] == [1, None, 2]
        assert [problem["column"] for problem in reply["problems"]] == ["x", "entity", "?"]
        assert ask({"batch": batch})["dropped"] == [1]
        assert ask(events[2])["result"]["n"] == 5
        for field in ("id", "op", "producer"):
            assert not ask({"op": "hello", field: "~"})["ok"]
    with Client(endpoints["bind"]) as client:
        results = client.score_many([{"entity": "l", "x": "caf\udce9"}, {"entity": "l", "x": "a"}])
    assert ["problems" in result for result in results] == [True, False]
