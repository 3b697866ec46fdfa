"""Real processes and sockets."""

import asyncio
import json
import random
import resource
import subprocess
import time

import msgpack
import pytest
import zmq

from streamcat import AsyncClient, Client, Engine, InputError, ServiceError, Subscriber
from streamcat.cli.main import main
from streamcat.wire.monitor import Monitor
from tests.support.pairs import http_status
from tests.support.processes import COMMAND, ServeProcess, free_port, streamcat
from tests.support.serving import ANY_PORT, connect, eventually

CHANNELS = ("--categorical", "x,y")


def events(count, entities=5):
    rng = random.Random(0)
    labels = rng.choices("abcdefgh", [2**-k for k in range(8)], k=count + entities)
    return [
        {"entity": f"e{i % entities}", "channels": {"x": labels[i + entities], "y": labels[i]}}
        for i in range(count)
    ]


def expected(stream):
    return Engine(categorical=["x", "y"]).score_many(stream)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    extra = ("--publish", ANY_PORT, "--push", ANY_PORT)
    with ServeProcess(tmp_path_factory.mktemp("serve"), *CHANNELS, *extra) as running:
        yield running


@pytest.fixture
def client(service):
    with Client(service.endpoint) as connected:
        yield connected


def test_a_plain_req_socket_is_a_client(service):
    with connect(zmq.REQ, service.endpoint) as socket:
        socket.send(msgpack.packb({"entity": "req", "channels": {"x": "secret-label"}}))
        assert msgpack.unpackb(socket.recv())["result"]["n"] == 1
        socket.send_multipart([b"two", b"frames"])
        assert not msgpack.unpackb(socket.recv())["ok"]
    assert "secret-label" not in service.log()


def test_the_clients_operations(client):
    tried = client.peek("ops", {"x": "a"})
    assert client.state("ops") is None
    assert client.score("ops", {"x": "a"})["channels"]["x"]["p"] == tried["channels"]["x"]["p"]
    with pytest.raises(InputError, match="no entity"):
        client.score("", {"x": "a"})
    assert client.score("ops", {"z": 1})["problems"][0]["column"] == "z"
    assert client.state("ops")["n"] == 2
    assert (client.forget("ops"), client.state("ops")) == (True, None)
    assert "x" in client.stats(scores=True)["channels"]


def test_asyncio_calls_apply_in_the_order_they_start(service):
    async def work():
        async with AsyncClient(service.endpoint) as client:
            results = await asyncio.gather(*(client.score("io", {"x": i % 2}) for i in range(200)))
            return [result["n"] for result in results], (await client.state("io"))["n"]

    assert asyncio.run(work()) == (list(range(1, 201)), 200)


def test_pushed_events_are_scored(service, client):
    with connect(zmq.PUSH, service.listening()["push"]) as socket:
        for message in [
            b"junk",
            {"op": "forget", "entity": "push"},
            *[{"entity": "push", "x": 1}] * 500,
        ]:
            socket.send(message if isinstance(message, bytes) else msgpack.packb(message))
        assert eventually(lambda: (client.state("push") or {}).get("n") == 500)


def test_a_client_that_reads_nothing_holds_up_nobody_and_loses_nothing(service, client):
    with connect(zmq.DEALER, service.endpoint, rcvhwm=1, rcvbuf=4096, sndhwm=0) as slow:
        for number in range(400):
            slow.send(msgpack.packb({"id": number, "events": [{"entity": "slow", "x": 1}] * 100}))
        assert eventually(lambda: (client.state("slow") or {}).get("n") == 40_000)
        assert [msgpack.unpackb(slow.recv())["id"] for _ in range(400)] == list(range(400))


def test_a_huge_frame_costs_its_connection_and_no_disconnect_is_blamed_on_one(service, client):
    with connect(zmq.DEALER, service.endpoint) as socket:
        monitor = Monitor(socket, zmq.EVENT_DISCONNECTED)
        socket.send(bytes(20_000_000))
        assert monitor.socket.poll(30_000)
        monitor.close()
    assert eventually(lambda: "a connection closed" in service.log())
    assert "size" not in service.log()
    assert client.score("after", {"x": "a"})["n"] == 1


def test_subscribers_follow_results_alerts_and_graphs(service, client):
    endpoint = service.listening()["publish"]
    topics = {topic: Subscriber(endpoint, topic) for topic in ("results", "alerts", "graphs")}
    starts = {topic: subscriber.receive(10)["upto"] for topic, subscriber in topics.items()}
    results, graph = client.score_many(events(5000)), client.refit()

    def collect(topic, last):
        found = []
        with topics[topic] as subscriber:
            for message in subscriber:
                assert message["missed"] == 0
                found += message[topic]
                if message["upto"] >= last:
                    return found

    assert collect("results", starts["results"] + 5000) == results
    alerts = collect("alerts", client.stats()["last_alert"])
    assert alerts == client.alerts(after=starts["alerts"])
    assert (
        [a["reason"] for a in alerts] == [a["reason"] for r in results for a in r["alerts"]] != []
    )
    assert collect("graphs", graph["version"])[-1] == graph == client.graph(graph["version"])
    assert ("x", "y") in {(e["source"], e["target"]) for e in client.graph(entity="e1")["edges"]}


def test_a_subscriber_is_told_what_it_missed(tmp_path):
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    service = ServeProcess(tmp_path, *CHANNELS, "--publish", endpoint)
    with service, Subscriber(endpoint, "results") as subscriber:
        assert subscriber.receive(10)["upto"] == 0
        service.stop()
        (tmp_path / "log.csv").write_text("x,y\na,b\nb,a\nb,b\n")
        assert main(["replay", str(tmp_path / "log.csv"), "--state", str(service.state)]) == 0
        service.start()
        assert next(message for message in subscriber if message["upto"])["missed"] == 3


def test_history_warms_a_service_whose_backup_goes_on_alike(tmp_path):
    stream, log = events(3000), tmp_path / "history.jsonl"
    log.write_text("".join(json.dumps(event) + "\n" for event in stream[:1000]))
    service, restored = ServeProcess(tmp_path), ServeProcess(tmp_path / "copy")
    main(["replay", str(log), "--entity", "entity", *CHANNELS, "--state", str(service.state)])
    with service, Client(service.endpoint) as client:
        assert client.graph()["version"] == 1
        assert client.score_many(stream[1000:2000]) == expected(stream)[1000:2000]
        assert main(["backup", "--state", str(service.state), str(restored.state)]) == 0
        second = streamcat("serve", "--state", service.state, "--bind", ANY_PORT, check=False)
        assert (second.returncode, "in use" in second.stderr) == (2, True)
        assert service.stop() == 0
        assert json.loads(service.log().splitlines()[-1])["message"] == "stopped"
    with restored, Client(restored.endpoint) as client:
        assert client.score_many(stream[2000:]) == expected(stream)[2000:]


def test_sigkill_at_random_moments_loses_and_repeats_nothing(tmp_path, data):
    log = [data / "heartbeats.csv", "--entity", "record", "--categorical", "aami"]
    streamcat("replay", *log, "--out", tmp_path / "replayed.jsonl")
    # Checkpoints run all the time, so that kills land inside them.
    service = ServeProcess(tmp_path, *log[3:], "--checkpoint-seconds", 0, "--max-entities", 3)
    sending = ["send", *log, "--connect", service.endpoint, "--out", tmp_path / "sent.jsonl"]
    rng, kills = random.Random(0), 0
    with subprocess.Popen([*COMMAND, *map(str, sending), "--rate", "30000"]) as sender:
        try:
            while sender.poll() is None:
                started = time.monotonic()
                service.start()
                startup = time.monotonic() - started
                time.sleep(rng.uniform(0.05, 0.9))
                service.kill()
                kills += 1
                if kills % 3 == 0:  # and once more while it recovers
                    service.start(wait=False)
                    time.sleep(startup * rng.uniform(0.3, 0.9))
                    service.kill()
        finally:
            sender.kill()
            service.kill()
    assert (sender.returncode, kills >= 3) == (0, True)
    assert (tmp_path / "sent.jsonl").read_bytes() == (tmp_path / "replayed.jsonl").read_bytes()


def test_a_full_disk_refuses_events_and_loses_none(tmp_path):
    stream, results, unlimited = events(40_000), [], resource.RLIM_INFINITY
    with ServeProcess(tmp_path, *CHANNELS, "--checkpoint-seconds", 0.2, "--http", 0) as service:
        health = service.listening()["http"] + "healthz"
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (200_000, unlimited))
        with Client(service.endpoint, timeout=5) as client:

            def send_the_rest():
                for start in range(len(results), len(stream), 1000):
                    results.extend(client.score_many(stream[start : start + 1000]))

            with pytest.raises(ServiceError, match="cannot write"):
                send_the_rest()
            assert client.stats()["position"] == len(results) > 0
            assert client.stats()["store_error"]
            assert http_status(health) == 503
            resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
            assert eventually(lambda: http_status(health) == 200)  # with no event to show it
            send_the_rest()
        service.kill()
        with Client(service.start().endpoint) as client:
            assert client.stats()["position"] == len(stream)
    assert results == expected(stream)


def test_curve_admits_only_listed_clients(tmp_path):
    for name in ("server", "allowed/ward", "stranger"):
        assert main(["keys", str(tmp_path / name)]) == 0
    assert main(["keys", str(tmp_path / "server")]) == 2
    assert (tmp_path / "server.key_secret").stat().st_mode & 0o077 == 0
    flags = ("--key", tmp_path / "server.key_secret", "--allow", tmp_path / "allowed")
    with ServeProcess(tmp_path, *CHANNELS, *flags) as service:

        def score(name, timeout=2):
            keys = {"key": tmp_path / f"{name}.key_secret", "server_key": tmp_path / "server.key"}
            with Client(service.endpoint, timeout=timeout, **(keys if name else {})) as client:
                return client.score("e", {"x": "a"})["n"]

        with pytest.raises(ServiceError, match="does not allow"):
            score("stranger")
        with pytest.raises(ServiceError, match="handshake"):
            score(None)
        assert score("allowed/ward", 60) == 1
        assert service.stop() == 0
