"""Real brokers feed a real bridge and service, which are killed at seeded random moments.

The results that come out must be those of `replay` on a file of the same messages, and every alert
must reach a webhook. Where two bridges share a Kafka group, the partitions interleave as they
like, so there each event must count once and in its entity's order.
`python -m tests.support.feed_storm 10` runs that many seeds of each feed, and `... 10 mqtt` of one.
The first seed kills both once. Each later one kills both, the bridge and the service twice.
With `+shards` the service has two, and one of them is killed before each of those kills.
"""

import io
import json
import random
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, redirect_stdout, suppress
from pathlib import Path

from hl7.client import MLLPClient

from streamcat import Client
from streamcat.cli.main import main
from tests.logs.hospital import discharge, obx, oru
from tests.support.brokers import Mosquitto, Tansu, Webhook
from tests.support.namespace import has_only_loopback, run_inside
from tests.support.processes import Process, ServeProcess, free_port
from tests.support.serving import eventually
from tests.support.shards import ShardedService

FEEDS = ("kafka", "mqtt", "mllp", "kafka-group")
FEEDS += tuple(f"{feed}+shards" for feed in FEEDS)
_SETTINGS = """
categorical = ["rhythm"]
[[alerts.limit]]
channel = "rhythm"
label = "VT"
[graph]
every_events = 0
[serve]
checkpoint_seconds = 0.5
"""
_PARTITIONS = 3


class Storm:
    def __init__(self, feed: str, seed: int, folder: Path, stack: ExitStack):
        feed, _, self.has_shards = feed.partition("+")
        self.feed, self.folder, self.stack = feed, folder, stack
        self.fate, self.random = random.Random(f"{feed} {seed}"), random.Random(seed)
        self.events, self.sent, self.calm = [], [], threading.Event()
        self.unanswered = None
        self.config = folder / "settings.toml"
        self.config.write_text(_SETTINGS)
        if self.has_shards:
            self.service = ShardedService(folder, str(folder), 2, "--config", self.config)
        else:
            self.service = ServeProcess(folder, "--config", self.config)
        stack.push(self.service.start(wait=False))
        self.client = stack.enter_context(Client(self.service.endpoint, timeout=400))
        self.webhook = stack.enter_context(Webhook())
        source, results = self.start_broker()
        flags = ["--connect", self.service.endpoint, "--rejects", folder / "rejects.jsonl"]
        flags += ["--results", results, "--alerts", self.webhook.url]
        flags += ["--group", "storm"] * (feed == "kafka-group")
        self.bridges = [
            Process(folder / f"bridge-{number}.log", ["bridge", source], *flags)
            for number in range(2 if feed == "kafka-group" else 1)
        ]
        for bridge in self.bridges:
            stack.enter_context(bridge)

    def start_broker(self):
        """Returns the URLs of the source and of the results."""
        if self.feed.startswith("kafka"):
            self.broker = self.stack.enter_context(Tansu(self.folder))
            self.broker.create("in", _PARTITIONS if self.feed == "kafka-group" else 1)
            self.broker.create("out")
            records = self.stack.enter_context(self.broker.reader("out"))
            self.outputs = lambda: [record.value() for record in records()]
            return f"{self.broker.url}/in", f"{self.broker.url}/out"
        self.broker, self.port = self.stack.enter_context(Mosquitto(self.folder)), free_port()
        self.peer = self.stack.enter_context(self.broker.client("out"))
        self.outputs = lambda: [message.payload for message in self.peer.heard]
        source = f"{self.broker.url}/in" if self.feed == "mqtt" else f"mllp://:{self.port}"
        return source, f"{self.broker.url}/out"

    def new_event(self, entity):
        rhythm = self.random.choices(["sinus", "AF", "VT"], [70, 28, 2])[0]
        time = 1_700_000_000 + len(self.events)
        self.events.append({"entity": entity, "time": time, "rhythm": rhythm})
        return self.events[-1]

    def send_json(self):
        """Single events, arrays of them, and what is no event at all."""
        while not self.calm.wait(0.02):
            number, payloads = self.random.randrange(12), []
            for _ in range(self.random.randint(1, 6)):
                events = [
                    self.new_event(f"p{number}")
                    for _ in range(self.random.choice([0, *[1] * 12, 3]))
                ]
                payloads.append(json.dumps(events[0] if len(events) == 1 else events or "{"))
                self.sent += [json.dumps(event) + "\n" for event in events]
            if self.feed == "mqtt":
                for sent in [self.peer.publish("in", payload, 1) for payload in payloads]:
                    sent.wait_for_publish(60)
            else:
                self.broker.produce("in", payloads, number % _PARTITIONS * (self.feed != "kafka"))

    def send_hl7(self):
        """As an interface engine does: each message until it is answered, and a few again."""
        while not self.calm.is_set():
            with suppress(OSError), MLLPClient("127.0.0.1", self.port) as line:
                while not self.calm.is_set():
                    self.offer(line)
            time.sleep(0.02)

    def offer(self, line):
        if self.sent and self.unanswered is None and self.random.random() < 0.05:
            self.unanswered = self.random.choice(self.sent)
        elif self.unanswered is None:
            patient = f"p{self.random.randrange(12)}"
            sent = time.strftime("%Y%m%d%H%M%S", time.gmtime(1_700_000_000 + len(self.events)))
            about = {"patient": patient, "control": len(self.sent) % 7, "sent": sent}
            if self.random.random() < 0.03:
                self.sent.append(discharge(**about))
            else:
                self.sent.append(
                    oru(obx("rhythm", self.new_event(patient)["rhythm"], kind="ST"), **about)
                )
            self.unanswered = self.sent[-1]
        if not (answer := line.send_message(self.unanswered)):
            raise ConnectionResetError
        assert b"MSA|AA|" in answer, answer
        self.unanswered = None

    def rage(self, kills: int):
        """Each kill comes while events are flowing."""
        victims = [[self.bridges[-1], self.service], self.bridges[:1], [self.service]]
        for number in range(kills):
            self.await_progress()
            if self.has_shards:  # so that the others are ahead of it when the bridge dies
                self.service.signal_shard(self.fate.randrange(2))
            time.sleep(self.fate.uniform(0, 0.3))
            for victim in victims[number % 3]:
                victim.kill()
            for victim in victims[number % 3]:
                victim.start(wait=False)
            for victim in victims[number % 3]:
                assert eventually(victim.listening, 120), victim.log()
        if len(self.bridges) > 1:  # one outlives its place in the group, and then goes on
            self.await_progress()
            assigned = self.bridges[1].log().count("assigned")
            self.bridges[0].process.send_signal(signal.SIGSTOP)
            eventually(lambda: self.bridges[1].log().count("assigned") > assigned)
            time.sleep(1)
            self.bridges[0].process.send_signal(signal.SIGCONT)
        self.await_progress()

    def await_progress(self):
        before = self.client.stats()["position"]
        assert eventually(lambda: self.client.stats()["position"] > before, 120), self.logs()

    def logs(self):
        return "".join(process.log() for process in [self.service, *self.bridges])

    def results(self):
        """In order of arrival. One that comes again is the same."""
        found = {}
        for result in map(json.loads, self.outputs()):
            assert found.setdefault(result["time"], result) == result
        return list(found.values())

    def run(self, kills: int) -> int:
        thread = ThreadPoolExecutor(1)
        sending = thread.submit(self.send_hl7 if self.feed == "mllp" else self.send_json)
        thread.shutdown(wait=False)
        try:
            self.rage(kills)
        finally:
            self.calm.set()
        sending.result(120)
        assert eventually(lambda: len(self.results()) >= len(self.events), 120), self.logs()
        self.check()
        return len(self.events)

    def check(self):
        results, stats = self.results(), self.client.stats()
        assert stats["position"] == len(results) == len(self.events)
        assert stats["last_alert"] == sum(len(result["alerts"]) for result in results)
        raised = set(range(1, stats["last_alert"] + 1))
        assert eventually(lambda: {alert["id"] for alert in self.webhook.taken} == raised)
        if self.feed == "kafka-group":
            seen, numbers = Counter(), {result["time"]: result["n"] for result in results}
            for event in self.events:
                seen[event["entity"]] += 1
                assert numbers[event["time"]] == seen[event["entity"]]
        elif self.has_shards:  # whose results come shard by shard
            assert sorted(results, key=lambda result: result["time"]) == self.replayed()
        else:
            assert results == self.replayed()

    def replayed(self):
        log, out = (
            self.folder / ("log.hl7" if self.feed == "mllp" else "log.jsonl"),
            self.folder / "out.jsonl",
        )
        log.write_text("".join(self.sent))
        flags = [] if self.feed == "mllp" else ["--entity", "entity", "--time", "time"]
        flags += ["--shards=2"] * bool(self.has_shards)
        with redirect_stdout(io.StringIO()):
            assert (
                main(["replay", str(log), *flags, f"--config={self.config}", f"--out={out}"]) == 0
            )
        return list(map(json.loads, out.read_text().splitlines()))


def storm(feed: str, seed: int, kills: int) -> int:
    """Returns the number of events."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        try:
            return Storm(feed, seed, Path(folder), stack).run(kills)
        except Exception as error:
            error.add_note(f"in seed {seed} of {feed}")
            raise


if __name__ == "__main__":
    if not has_only_loopback():
        print(run_inside("tests.support.feed_storm", *sys.argv[1:], timeout=86_400), end="")
        sys.exit()
    seeds = int(sys.argv[1])
    for feed in sys.argv[2:] or FEEDS:
        events = sum(storm(feed, seed, kills=6 if seed else 1) for seed in range(seeds))
        print(f"{feed}: {seeds} seeds passed, with {events:,} events")
