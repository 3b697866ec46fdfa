"""`serve --shards` without a risk, where each shard must equal an engine of its own entities."""

import asyncio
import json
import signal
import urllib.error
import urllib.request
from itertools import count

import msgpack
import zmq
from prometheus_client.parser import text_string_to_metric_families

from streamcat import AsyncClient, Client, Engine, Subscriber
from streamcat.cli.main import main
from streamcat.results.columnar import decode_results
from streamcat.wire.routes import shard_of
from tests.support.processes import free_port
from tests.support.serving import connect, eventually
from tests.support.shards import sharded

SHARDS = 3
CONFIG = """
categorical = ["kind"]
measure = ["level"]
[[alerts.limit]]
channel = "level"
above = 100
severity = "critical"
"""


class Mirror:
    """What the service must answer, from an engine for each shard."""

    def __init__(self):
        limit = {"channel": "level", "above": 100, "severity": "critical"}
        settings = {"categorical": ["kind"], "measure": ["level"], "alerts": {"limit": [limit]}}
        self.engines, self._clock = [Engine(**settings) for _ in range(SHARDS)], count()

    def events(self, names, level=None):
        """New events, and their results."""
        events, results = [], []
        for name in names:
            time = next(self._clock)
            channels = {"kind": "abcde"[time * time % 5], "level": level or 50 + time % 7}
            events.append({"entity": name, "time": time, "channels": channels})
            results.append(self.engines[shard_of(name, SHARDS)].score(name, channels, time))
        return events, results


def names(prefix, shard=None, number=30):
    every = (f"{prefix}{i}" for i in count())
    return [next(n for n in every if shard in (None, shard_of(n, SHARDS))) for _ in range(number)]


def ask(socket, message):
    socket.send(msgpack.packb(message))
    return msgpack.unpackb(socket.recv())


def http(service, path, body=None, **headers):
    headers |= {"Content-Type": "application/json", "X-Streamcat": "acknowledge"}
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(service.listening()["http"] + path, data, headers)
    try:
        with urllib.request.urlopen(request, timeout=30) as response:
            return response.read().decode()
    except urllib.error.HTTPError as error:
        return f"{error.code} {error.read().decode()}"


def test_a_service_of_shards(tmp_path, capsys):
    """One service for all the checks, since starting one takes long."""
    (config := tmp_path / "settings.toml").write_text(CONFIG)
    page = f"--http={free_port()}", "--http-events", "--http-acknowledge"
    page += ("--push=tcp://127.0.0.1:*",)
    flags = f"--config={config}", f"--archive={tmp_path / 'archive'}", *page
    with sharded(tmp_path, SHARDS, *flags) as service, Client(service.endpoint) as client:
        mirror = Mirror()
        clients_route(service, client, mirror)
        send_routes(service, mirror, tmp_path)
        the_plain_protocol_works_at_any_address(service, mirror)
        there_is_one_stream_of_alerts(service, client, mirror)
        there_is_one_page(service, client, mirror)
        a_reload_reaches_all_and_the_gateway_escalates(service, client, mirror, config)
        a_silent_shard_stalls_only_its_own(service, client, mirror)
        kills_lose_nothing(service, client, mirror)
        commands_cover_all_shards(service, client, mirror, tmp_path, capsys)
        assert service.stop() == 0, service.log()
    for flags in (["--shards=2"], []):
        assert main(["serve", f"--state={service.state}", *flags]) == 2
        assert "has 3 shards, and their number is fixed" in capsys.readouterr().err


def clients_route(service, client, mirror):
    for _ in range(3):
        events, expected = mirror.events(names("p") * 2)
        assert client.score_many([*events, {"entity": None}])[:-1] == expected
    client._router.learn_routes()
    assert all(own.endpoints != [service.endpoint] for own in client._router._shards)
    events, expected = mirror.events(names("p"))
    assert client.peek(**events[0]) == expected[0]
    assert [client.score(**event) for event in events] == expected
    assert client.state("p7") == mirror.engines[shard_of("p7", SHARDS)].state("p7")
    assert [row["entity"] for row in client.entities()] == sorted(names("p"))

    async def all_at_once(events):  # so it begins to route while some are under way
        async with AsyncClient(service.endpoint) as own:
            tasks = []
            for event in events:
                tasks.append(asyncio.create_task(own.score(**event)))
                await asyncio.sleep(0.001)
            return await asyncio.gather(*tasks)

    events, expected = mirror.events(names("p") * 10)
    assert asyncio.run(all_at_once(events)) == expected
    stats = client.stats(scores=True)
    assert (stats["position"], stats["entities"], stats["notices"]) == (510, 30, [])
    assert stats["channels"]["kind"]["events"] == 510
    assert sum(own["entities"] for own in stats["shards"]) == 30


def send_routes(service, mirror, folder):
    events, expected = mirror.events(names("s") * 5)
    lines = (
        f"{e['entity']},{e['time']},{e['channels']['kind']},{e['channels']['level']}"
        for e in events
    )
    (log := folder / "log.csv").write_text("\n".join(["id,t,kind,level", *lines]))
    out, flags = folder / "out.jsonl", ["--entity=id", "--time=t", f"--connect={service.endpoint}"]
    assert main(["send", str(log), *flags, f"--out={out}"]) == 0
    assert list(map(json.loads, out.read_text().splitlines())) == expected


def the_plain_protocol_works_at_any_address(service, mirror):
    for number, endpoint in enumerate([service.endpoint, f"{service.endpoint}.1"]):
        with connect(zmq.REQ, endpoint) as socket:
            (event,), expected = mirror.events(names("w", shard=2, number=1))
            assert [ask(socket, event)["result"]] == expected

            events, expected = mirror.events(names("w"))
            events[3]["channels"] = events[3]["channels"] | {"unknown": 1}
            stamp = {"producer": f"plain {number}", "seq": 1}
            request = {"events": [*events[:9], 5, *events[9:]], **stamp}
            for _ in range(2):
                reply = ask(socket, request)
                assert reply["results"] == [*expected[:9], None, *expected[9:]]
                assert [problem["row"] for problem in reply["problems"]] == [3, 9]
            assert ask(socket, request | {"seq": 3})["error"]["code"] == "out_of_order"

            events, expected = mirror.events(names("w"))
            batch = {name: [event[name] for event in events] for name in ("entity", "time")}
            batch["channels"] = {n: [e["channels"][n] for e in events] for n in ("kind", "level")}
            request = {"batch": batch, "cursors": {f"log {number}": [None, 30]}}
            assert decode_results(ask(socket, request)["batch"]).to_dicts() == expected
            assert ask(socket, request)["error"]["code"] == "moved"
            assert ask(socket, {"op": "hello", "producer": stamp["producer"]})["seq"] == 1

    with connect(zmq.REQ, service.endpoint) as socket:
        empty = ask(socket, {"batch": {"entity": [], "channels": {"unknown": []}}})
        assert (empty["batch"], len(empty["problems"])) == (None, 1)
        socket.send(
            msgpack.packb(
                {"op": "cursors", "_shard": 0, "producer": "\udcff"},
                unicode_errors="surrogateescape",
            )
        )
        assert msgpack.unpackb(socket.recv())["error"]["code"] == "bad_message"
        (event,), expected = mirror.events(names("w", shard=1, number=1))
        routed = event | {"_shard": 1, "producer": "routed", "seq": 1}
        assert [ask(socket, routed)["result"] for _ in range(2)] == expected * 2
    with connect(zmq.REQ, f"{service.endpoint}.1") as socket:
        stray = {"entity": names("w", shard=0)[0], "_shard": 1}
        assert "belongs to another shard" in ask(socket, stray)["error"]["message"]
    events, expected = mirror.events(names("h"))
    for _ in range(2):
        reply = json.loads(http(service, "events", events, **{"Idempotency-Key": "one"}))
        assert reply["results"] == expected


def there_is_one_stream_of_alerts(service, client, mirror):
    before = client.stats()["last_alert"]
    with (
        Subscriber(service.publish, "alerts") as alerts,
        Subscriber(service.publish, "results") as results,
    ):
        for _ in range(2):  # heartbeats, by when the shards have heard what is wanted
            assert results.receive(30)["results"] == []
        events, expected = mirror.events(names("a", number=12), level=140)
        assert client.score_many(events) == expected
        stored = client.alerts(before)
        assert [alert["id"] for alert in stored] == list(
            range(before + 1, before + len(stored) + 1)
        )
        limits = [alert for alert in stored if alert["kind"] == "limit"]
        assert sorted(alert["entity"] for alert in limits) == sorted(names("a", number=12))
        heard, scored = [], []
        while len(heard) < len(stored):
            heard += [alert for alert in alerts.receive(30)["alerts"] if alert["id"] > before]
        while len(scored) < 12:
            scored += (message := results.receive(30))["results"]
            assert not message["missed"]
        assert heard == stored
        assert sorted(scored, key=lambda result: result["time"]) == expected
    assert client.acknowledge(limits[0]["id"], by="a nurse") == [limits[0]["id"]]


def there_is_one_page(service, client, mirror):
    def troubles():
        rows = json.loads(http(service, "data/overview"))["ranking"]
        return {row["entity"]: row["troubles"][0] for row in rows[:12] if row["troubles"]}

    assert eventually(lambda: len([own for own in troubles().values() if "id" in own]) == 12)
    limits = {a["entity"]: a for a in client.alerts() if a["kind"] == "limit"}
    shown = troubles()
    assert {name: own["id"] for name, own in shown.items()} == {
        n: a["id"] for n, a in limits.items()
    }
    assert [own["acknowledged"]["by"] for own in shown.values() if "acknowledged" in own] == [
        "a nurse"
    ]
    name = next(name for name, own in shown.items() if "acknowledged" not in own)
    http(service, "data/acknowledge", {"alerts": [shown[name]["id"]]})
    assert "acknowledged" in json.loads(http(service, f"data/entity?name={name}"))["banner"][0]
    assert json.loads(http(service, "data/alerts?severity=critical"))["open"]["critical"] == 10
    assert json.loads(http(service, "data/search?text=p1"))[0]["entity"] == "p1"
    assert sum(metric(service, "streamcat_position").values()) == client.stats()["position"]


def a_reload_reaches_all_and_the_gateway_escalates(service, client, mirror, config):
    config.write_text(CONFIG + '[alerts.escalate]\ncritical = "1s"\n')
    service.process.send_signal(signal.SIGHUP)
    assert eventually(lambda: service.log().count('"reloaded"') == SHARDS + 1)
    before = client.stats()["last_alert"]
    with connect(zmq.PUSH, service.listening()["push"]) as socket:
        socket.send(msgpack.packb(mirror.events(names("u", shard=2, number=1), level=140)[0][0]))
        assert eventually(lambda: any("escalated" in alert for alert in client.alerts(before)))
    first, *copies = (alert for alert in client.alerts(before) if alert["kind"] == "limit")
    assert {copy["original"] for copy in copies} == {first["id"]}
    client.acknowledge(first["id"])
    config.write_text(CONFIG)


def metric(service, name):
    families = text_string_to_metric_families(http(service, "metrics"))
    return {s.labels["shard"]: s.value for f in families if f.name == name for s in f.samples}


def a_silent_shard_stalls_only_its_own(service, client, mirror):
    service.signal_shard(1, signal.SIGSTOP)
    try:
        events, expected = mirror.events(names("p", shard=2))
        assert client.score_many(events) == expected
        stalled = names("x", shard=1)[0]
        assert eventually(lambda: "away" in http(service, f"data/entity?name={stalled}"))
        assert http(service, "events", {"entity": stalled}).startswith("503 ")
        assert "Shard 1 does not answer" in json.loads(http(service, "data/overview"))["notices"][0]
        assert metric(service, "streamcat_healthy") == {"0": 1, "1": 0, "2": 1, "gateway": 1}
        assert http(service, "healthz") == "ok\n"
        with connect(zmq.REQ, service.endpoint) as socket:  # as a bridge sends them
            events, _ = mirror.events(names("f"))
            assert ask(socket, {"events": events, "cursors": {"feed": [None, 1]}, "wait": False})[
                "ok"
            ]
        assert eventually(lambda: client.state(names("f", shard=0)[0]))
        assert any("30 events wait at the gateway" in n for n in client.stats()["notices"])
    finally:
        service.signal_shard(1)
    service.kill()  # the events that it has promised must reach shard 1 all the same
    service.start()
    assert eventually(lambda: all(client.state(name) for name in names("f")))
    assert {client.state(name)["n"] for name in names("f")} == {1}


def kills_lose_nothing(service, client, mirror):
    """One producer routes, and the other goes through the gateway."""
    plain = client._connection
    for shard, send in (
        (0, client._events),
        (2, lambda e: plain.submit("score", {"events": e}, lambda r: r["results"])),
    ):
        replies, expected = [], []
        for number in range(40):
            events, results = mirror.events(names("p"))
            replies.append(send(events))
            expected.append(results)
            if number == 20:
                replies[5].result()
                service.signal_shard(shard)
        assert [reply.result() for reply in replies] == expected


def commands_cover_all_shards(service, client, mirror, folder, capsys):
    def run(*arguments):
        capsys.readouterr()
        assert main(list(map(str, arguments))) == 0
        return capsys.readouterr().out

    run("backup", f"--state={service.state}", folder / "backup")
    client.score_many(mirror.events(["a-secret-name", *names("z")], level=150)[0])
    with connect(zmq.REQ, service.endpoint) as socket:
        ask(socket, {"events": mirror.events(["a-secret-name"])[0], "cursors": {"feed": [1, 2]}})
    assert "a-secret-name" in str(client.alerts())
    assert client.forget("a-secret-name")
    assert "a-secret-name" not in str(client.alerts())
    files = [
        p for top in (service.state, folder / "archive") for p in top.rglob("*") if p.is_file()
    ]
    assert [path for path in files if b"a-secret-name" in path.read_bytes()] == []

    served = sorted(run("export", f"--connect={service.endpoint}").splitlines())
    assert len(served) == client.stats()["entities"]
    assert sorted(run("export", f"--state={service.state}").splitlines()) == served
    sources = f"--backup={folder / 'backup'}", f"--archive={folder / 'archive'}"
    run("restore", *sources, f"--state={folder / 'restored'}")
    restored = run("export", f"--state={folder / 'restored'}").splitlines()
    assert len(restored) == len(served)
