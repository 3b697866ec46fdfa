"""POST /events, against a real service."""

import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler
from socketserver import TCPServer
from urllib.parse import urlsplit
from urllib.request import urlopen

import pytest

from streamcat import Engine
from streamcat.store.budget import Budget
from streamcat.web.live import Access, open_live
from streamcat.web.posting import posts_for
from streamcat.wire.posted import Posted
from streamcat.wire.protocol import MAX_EVENTS, MAX_MESSAGE_BYTES
from tests.support.processes import ServeProcess
from tests.support.serving import eventually, serving

GIVEN = {"categorical": ["x"]}
TOKEN = "0123456789abcdef"
EVENT = {"entity": "a", "channels": {"x": "b"}}
EVENTS = [{"entity": f"e{i % 7}", "time": i, "x": "ab\nc"[i % 3 :]} for i in range(500)]


def post(url, body, key=None, **headers):
    """The status and the reply, parsed if it is JSON."""
    headers = {"Content-Type": "application/json"} | headers
    data = json.dumps(body).encode() if isinstance(body, list | dict) else body
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=30)) as connection:
        connection.request(
            "POST", "/events", data, headers | ({"Idempotency-Key": key} if key else {})
        )
        response = connection.getresponse()
        is_json = response.headers["Content-Type"] == "application/json"
        return response.status, json.load(response) if is_json else response.read().decode()


def refusal(*arguments, **headers):
    status, reply = post(*arguments, **headers)
    return status, reply["error"]["code"]


@contextmanager
def service(folder, token=None, **options):
    """Yields the address, the server and its side of the posts."""
    with serving(folder, GIVEN, **options) as server:
        posted, access = Posted(server), Access("127.0.0.1", 0, token)
        with open_live(
            access, server.service.state.settings, server.call, posts=posts_for(posted)
        ) as live:
            yield live.url, server, posted


def stats(server):
    return server.call({"op": "stats"})["stats"]


def test_the_answers_are_those_of_the_wire(tmp_path):
    many = [None, *EVENTS[:300], {"x": "a"}, 7, {"entity": "a", "x": [], "y": 1}, *EVENTS[300:], {}]
    bodies = [
        EVENT | {"id": 3},
        EVENT | {"time": "never"},
        {"x": "a"},
        many,
        [],
        [{}],
        {"events": EVENTS},
    ]
    with (
        service(tmp_path / "http") as (url, own, posted),
        serving(tmp_path / "wire", GIVEN) as wire,
    ):
        posted._part_bytes = 80_000  # so that the long replies come in several parts
        for body in bodies:
            status, reply = post(url, body)
            expected = wire.call(body if isinstance(body, dict) else {"events": body})
            assert (status, reply | {"epoch": 0}) == (
                200 if expected["ok"] else 400,
                expected | {"epoch": 0},
            )
        assert stats(own)["rejected"] == stats(wire)["rejected"] - 1  # that had no entity


def test_a_key_counts_once_through_a_crash(tmp_path):
    with ServeProcess(tmp_path, "--categorical", "x", "--http", "0", "--http-events") as process:
        url = process.listening()["http"]
        bodies = {"one": EVENT, "many": EVENTS}
        first = [post(url, body, key) for key, body in bodies.items()]
        process.kill()
    with service(process.state) as (url, _, _):
        assert [post(url, body, key) for key, body in bodies.items()] == first
        assert refusal(url, EVENTS[1:], "many") == refusal(url, EVENTS, "one") == (409, "conflict")
        engine = Engine(**GIVEN)
        engine.score_many([EVENT, *EVENTS])
        assert post(url, EVENT)[1]["result"] == engine.score(**EVENT)


def test_requests_that_race_with_one_key_count_once(tmp_path):
    with service(tmp_path) as (url, server, _), ThreadPoolExecutor(8) as threads:
        replies = list(threads.map(lambda i: post(url, EVENTS, f"k{i % 2}"), range(8)))
        assert replies == replies[:2] * 4
        assert stats(server)["events"] == 2 * len(EVENTS)


def test_a_reply_that_is_given_again_lacks_who_was_forgotten(tmp_path):
    with service(tmp_path) as (url, server, _):
        body = [{}, EVENTS[0], EVENT, EVENTS[1]]
        first = post(url, body, "k")[1]["results"]
        server.call({"op": "forget", "entity": "a"})
        again = post(url, body, "k")[1]
        assert again["results"] == [None, first[1], None, first[3]]
        assert [problem["row"] for problem in again["problems"]] == [0, 2]


def test_keys_push_out_only_each_other(tmp_path, monkeypatch):
    monkeypatch.setattr("streamcat.store.producers.MAX_PRODUCERS", 1)
    monkeypatch.setattr("streamcat.store.producers.MAX_KEYS", 3)
    monkeypatch.setattr("streamcat.store.producers._MAX_KEY_BYTES", 1)
    with service(tmp_path) as (url, server, _):
        stamped = EVENT | {"producer": "p", "seq": 1}
        kept = server.call(stamped)
        assert [post(url, EVENT, key)[0] for key in "abcd"] == [200] * 4
    with service(tmp_path) as (url, server, _):
        assert (server.call(stamped), stats(server)["producers"]) == (kept, 1)
        assert refusal(url, EVENT, "b") == (410, "expired")
        assert [post(url, EVENT, key)[1]["result"]["n"] for key in "da"] == [5, 6]


def test_bad_requests_are_refused_and_nothing_is_applied(tmp_path):
    with service(tmp_path) as (url, server, _):
        for body in (
            *(b"", b"{", b"\xff", b"7", b"[" * 100_000, b'{"x":' + b"[" * 900 + b"]" * 900 + b"}"),
            *({"op": "forget", "entity": "a"}, {"batch": {}}, {"events": 1}, {"id": []} | EVENT),
            *(EVENT | {"producer": "p", "seq": 1}, {"events": [EVENT], "cursors": {}}),
        ):
            assert post(url, body)[0] == 400, body
        assert refusal(url, EVENT, "k" * 256) == (400, "bad_message")
        assert post(url, [EVENT] * (MAX_EVENTS + 1))[1]["error"]["max_events"] == MAX_EVENTS
        for body in (b" " * (MAX_MESSAGE_BYTES + 1), iter([b" " * 2**20] * 9)):
            assert refusal(url, body) == (413, "too_large")
        assert stats(server)["events"] == 0
        assert refusal(url, {"x": "a"}, "k") == (400, "bad_event")
        assert post(url, {"entity": 10**20 + 1}, "k")[1]["result"]["entity"] == str(10**20 + 1)
        assert post(url, iter([b"[", json.dumps(EVENT).encode(), b"]"]))[0] == 200


def test_the_memory_limits_a_body_and_its_reply(tmp_path):
    with service(tmp_path, budget=Budget.of("400MB")) as (url, server, _):
        assert refusal(url, b"[[" + b"[]," * 2_000_000 + b"1]]") == (413, "too_large")
        events = [{"entity": 1, "x": i % 60} for i in range(MAX_EVENTS)]
        most = post(url, events)[1]["error"]["max_events"]
        assert stats(server)["events"] == 0
        assert len(post(url, events[:most])[1]["results"]) == most


def test_a_slow_upload_holds_up_nobody(tmp_path, monkeypatch):
    monkeypatch.setattr("streamcat.web.posting._WAIT_SECONDS", 0.2)
    many = [EVENT] * 5000
    with service(tmp_path, budget=Budget.of("400MB")) as (url, _, _), uploading(url) as slow:
        assert post(url, EVENT)[1]["result"]["n"] == 1
        assert post(url, many[:1500])[1]["results"][-1]["n"] == 1501
        slow.sendall(b"1\r\n]\r\n0\r\n\r\n")
        assert slow.recv(100).startswith(b"HTTP/1.1 200")


def test_large_bodies_wait_unread_for_room_and_small_ones_pass_them(tmp_path, monkeypatch):
    monkeypatch.setattr("streamcat.web.posting._WAIT_SECONDS", 0.2)
    large = json.dumps(EVENT).encode() + b" " * 10**6
    with service(tmp_path, budget=Budget.of("400MB")) as (url, _, _):
        with uploading(url), uploading(url):
            assert eventually(lambda: post(url, large)[0] == 503)
            assert post(url, EVENT)[0] == 200
        assert eventually(lambda: post(url, large)[0] == 200)


def uploading(url):
    """A connection that has sent the large beginning of a body of unknown length."""
    connection, start = begun(url, "Transfer-Encoding: chunked"), b"[" + b" " * 100_000
    connection.sendall(b"%x\r\n%s\r\n" % (len(start), start))
    return connection


def connected(url):
    return socket.create_connection((urlsplit(url).hostname, urlsplit(url).port), 30)


def begun(url, headers):
    connection = connected(url)
    start = "POST /events HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json"
    connection.sendall(f"{start}\r\n{headers}\r\n\r\n".encode())
    return connection


def test_clients_that_stall_are_hung_up_on(tmp_path, monkeypatch, caplog):
    for module in ("server", "exchange"):
        monkeypatch.setattr(f"streamcat.web.{module}.PATIENCE_SECONDS", 0.5)
    with service(tmp_path) as (url, _, _):
        with connected(url) as mute, begun(url, "Content-Length: 9") as stalled:
            assert mute.recv(1) == stalled.recv(1) == b""
        assert post(url, EVENT)[0] == 200
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


@pytest.mark.parametrize("opened", [connected, lambda url: begun(url, "Content-Length: 9")])
def test_a_crowd_of_idle_connections_makes_way(tmp_path, opened):
    with service(tmp_path) as (url, _, _), ExitStack() as crowd:
        for _ in range(300):
            crowd.enter_context(opened(url))
        assert post(url, EVENT)[0] == 200
        assert urlopen(f"{url}healthz", timeout=30).status == 200


def test_only_programs_with_the_token_may_post(tmp_path):
    with service(tmp_path, TOKEN) as (url, server, _):
        assert post(url, EVENT)[0] == 401
        allowed = {"Authorization": f"Bearer {TOKEN}"}
        for change, status in (
            ({"Origin": "http://elsewhere.example"}, 403),
            ({"Origin": "null"}, 403),
            ({"Sec-Fetch-Site": "same-site"}, 403),
            ({"Content-Type": "text/plain"}, 415),
            ({"Content-Encoding": "gzip"}, 415),
        ):
            assert post(url, EVENT, **allowed | change)[0] == status
        assert post(url, EVENT, **allowed)[1]["result"]["n"] == 1
        with open_live(Access("127.0.0.1", 0), server.service.state.settings, server.call) as off:
            assert post(off.url, EVENT)[0] == 405


def test_another_site_in_a_browser_cannot_post(tmp_path, page):
    other = TCPServer(("127.0.0.1", 0), BaseHTTPRequestHandler)  # its error page will do
    with service(tmp_path) as (url, server, _), other:
        threading.Thread(target=other.handle_request, daemon=True).start()
        page.goto(f"http://127.0.0.1:{other.server_address[1]}/")
        page.evaluate(
            """([url, body]) => Promise.allSettled([
                fetch(url, {method: "POST", body, headers: {"Content-Type": "application/json"}}),
                fetch(url, {method: "POST", body, mode: "no-cors"}),
                fetch(url, {method: "POST", mode: "no-cors", body: new Blob([body])})])""",
            [url + "events", json.dumps(EVENT)],
        )
        assert (stats(server)["bad_messages"], stats(server)["events"]) == (2, 0)
        assert post(url, EVENT, Host="rebound.example")[0] == 403
