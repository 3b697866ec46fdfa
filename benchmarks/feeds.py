"""Each way into the service beside `send`: Kafka, MQTT, MLLP and HTTP, with real brokers."""

import http.client
import json
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from urllib.parse import urlsplit

import orjson
from hl7.client import MLLPClient

from benchmarks.common import Table
from benchmarks.workload import FLAGS, one_core, stream, write_csv
from streamcat import Client
from tests.logs.hospital import obx, oru
from tests.support.brokers import Mosquitto, Tansu
from tests.support.namespace import run_inside, why_unavailable
from tests.support.processes import COMMAND, Process, ServeProcess, free_port

_EVENTS = 1_000_000
_PARTITIONS = 4


def run(quick: bool) -> list[Table]:
    if reason := why_unavailable():
        sys.exit(f"The feeds cannot be measured: {reason}")
    rows = json.loads(run_inside("benchmarks.feeds", str(_EVENTS // (10 if quick else 1))))
    method = (
        "Simulated events of 3 labels, into a service on one core. The sender shares the other with"
        " the broker, which is Tansu or mosquitto."
    )
    cells = [[name, f"{rate:,.0f}"] for name, rate in rows]
    return [Table("Feeds", method, ["Path", "Events a second"], cells)]


class _Paths:
    """Each method returns the events a second that one path delivers."""

    def __init__(self, folder: Path, events: int, stack: ExitStack) -> None:
        batch = stream(events)
        self._folder, self._log = folder, write_csv(batch, folder / "log.csv")
        self._pairs = list(zip(batch.entity.tolist(), batch.channels["x0"].tolist(), strict=True))
        self._json = [orjson.dumps({"entity": name, "x0": label}) for name, label in self._pairs]
        (folder / "still.toml").write_text("[graph]\nevery_events = 0\n")
        flags = ("--config", folder / "still.toml", "--http", 0, "--http-events")
        with one_core():
            self._service = stack.enter_context(ServeProcess(folder, *FLAGS[2:], *flags))
        stack.enter_context(one_core(0))
        self._client = stack.enter_context(Client(self._service.endpoint, timeout=600))
        self._connect = ("--connect", self._service.endpoint)

    def send(self) -> float:
        before = self._position()
        command = [*COMMAND, "send", self._log, *FLAGS, *self._connect]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL):
            return self._watch(before, len(self._json))

    def kafka(self, share: int, results: bool = False) -> float:
        values, topic = self._json[: len(self._json) // share], uuid.uuid4().hex
        with Tansu(self._folder) as broker:
            broker.create(topic, _PARTITIONS)
            broker.create("out")
            for partition in range(_PARTITIONS):
                broker.produce(topic, values[partition::_PARTITIONS], partition)
            flags = ["--results", f"{broker.url}/out"] * results
            before = self._position()
            with self._bridge(f"{broker.url}/{topic}", *flags):
                return self._watch(before, len(values))

    def mqtt(self, share: int) -> float:
        values = self._json[: len(self._json) // share]
        with Mosquitto(self._folder) as broker, self._bridge(f"{broker.url}/in") as bridge:
            bridge.stop()  # its session stays, and the broker queues for it
            broker.publish(*(("in", value) for value in values))
            before = self._position()
            bridge.start()
            return self._watch(before, len(values))

    def mllp(self, share: int, connections: int) -> float:
        port, pairs = free_port(), self._pairs[: len(self._pairs) // share]
        messages = [
            oru(obx("x0", label, kind="ST"), patient=name, control=uuid.uuid4().hex)
            for name, label in pairs
        ]

        def send(own: Sequence[str]) -> None:
            with MLLPClient("127.0.0.1", port) as line:
                assert all(b"MSA|AA" in line.send_message(message) for message in own)

        with self._bridge(f"mllp://:{port}"):
            return self._in_threads(send, messages, connections, len(messages))

    def http(self, share: int, size: int, connections: int) -> float:
        values, place = (
            self._json[: len(self._json) // share],
            urlsplit(self._service.listening()["http"]),
        )
        arrays = (b"[%b]" % b",".join(values[i : i + size]) for i in range(0, len(values), size))

        def post(own: Sequence[bytes]) -> None:
            with closing(http.client.HTTPConnection(place.hostname, place.port)) as line:
                for body in own:
                    headers = {
                        "Content-Type": "application/json",
                        "Idempotency-Key": uuid.uuid4().hex,
                    }
                    line.request("POST", "/events", body, headers)
                    reply = line.getresponse()
                    assert (reply.read() and reply.status) == 200

        return self._in_threads(
            post, values if size == 1 else list(arrays), connections, len(values)
        )

    def _bridge(self, *arguments: str) -> Process:
        rejects = ("--rejects", self._folder / "rejects.jsonl")
        return Process(
            self._folder / "bridge.log", ["bridge"], *arguments, *rejects, *self._connect
        )

    def _position(self) -> int:
        return self._client.stats()["position"]

    def _in_threads(self, work: Callable, items: list, threads: int, events: int) -> float:
        before = self._position()
        with ThreadPoolExecutor(threads) as pool:
            for own in range(threads):
                pool.submit(work, items[own::threads])
            return self._watch(before, events)

    def _watch(self, before: int, events: int) -> float:
        """The rate from the first durable events to the last."""
        first, moved_at, last = None, time.perf_counter(), before
        while last < before + events:
            time.sleep(0.02)
            position, now = self._position(), time.perf_counter()
            if position > last:
                first, moved_at, last = first or (position, now), now, position
            assert now - moved_at < 120, "the feed has stalled"
        counted = max(last - first[0], 1)
        return counted / max(now - first[1], 1e-3)


def _measure(events: int) -> list[list]:
    with tempfile.TemporaryDirectory(dir=".") as name, ExitStack() as stack:  # on a real disk
        paths = _Paths(Path(name), events, stack)
        paths.send()  # makes the entities
        return [
            ["`send`, from CSV", paths.send()],
            ["Kafka, an event a record", paths.kafka(1)],
            ["The same, with `--results` to Kafka", paths.kafka(5, results=True)],
            ["HTTP, arrays of 10,000 on 3 connections", paths.http(2, 10_000, 3)],
            ["HTTP, single events on 16 connections", paths.http(150, 1, 16)],
            ["MQTT, an event a message", paths.mqtt(30)],
            ["MLLP on 16 connections", paths.mllp(150, 16)],
        ]


if __name__ == "__main__":
    print(json.dumps(_measure(int(sys.argv[1]))))
