"""Real failovers under load: the primary is killed, or paused and woken, again and again.

Afterwards the results that the client got must be those of `streamcat replay` for the same log.
`python -m tests.support.failover_storm 50` runs that many.
"""

import json
import random
import signal
import statistics
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

from streamcat import Client
from tests.support.pairs import EtcdProcess, running_pair
from tests.support.processes import streamcat
from tests.support.serving import eventually

CHANNELS = ("--categorical", "rhythm", "--count", "alarms", "--measure", "spo2")


class Load:
    """Sends single events and batches, one call after another, and keeps the results."""

    def __init__(self, client: Client):
        self._client, self._random = client, random.Random(0)
        self.events, self.results, self.answered_at = [], [], []
        self.stopping = threading.Event()

    def run(self):
        while not self.stopping.wait(0.005):
            events = [self._event() for _ in range(self._random.choice([1, 1, 3, 40]))]
            if len(events) == 1:
                self.results.append(self._client.score(**events[0]))
            else:
                self.results += self._client.score_many(events)
            self.answered_at.append(time.monotonic())

    def _event(self) -> dict:
        rng = self._random
        values = {
            "rhythm": rng.choice("aaab"),
            "alarms": rng.randrange(4),
            "spo2": rng.gauss(96, 2),
        }
        event = {"entity": f"bed{rng.randrange(200)}", "time": 1.7e9 + len(self.events)}
        self.events.append(event | {"channels": values})
        return self.events[-1]


def fail_over_under_load(folder: Path, failovers: int, failover_seconds: float) -> list[float]:
    """Returns for how long the client went without an answer at each failover."""
    flags = (*CHANNELS, "--failover-seconds", failover_seconds, "--checkpoint-seconds", 2)
    pauses, rng = [], random.Random(1)
    with (
        EtcdProcess(folder) as etcd,
        running_pair(folder, *flags, etcd=etcd.url) as nodes,
        Client([node.endpoint for node in nodes]) as client,
        ThreadPoolExecutor(1) as thread,
    ):
        load = Load(client)
        sending = thread.submit(load.run)
        try:
            for number in range(failovers):
                time.sleep(rng.uniform(0.2, 1.0))
                pauses.append(_fail_over(nodes, load, by_pause=number % 3 == 1))
        finally:
            load.stopping.set()
        sending.result()
        assert eventually(lambda: {n.stats().get("position") for n in nodes} == {len(load.events)})
        assert [node.stats()["notices"] for node in nodes] == [[], []]

    rows = ({"entity": e["entity"], "time": e["time"], **e["channels"]} for e in load.events)
    (folder / "log.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    how = ("--entity", "entity", "--time", "time", "--no-graph", "--out", folder / "replayed.jsonl")
    streamcat("replay", folder / "log.jsonl", *CHANNELS, *how)
    with (folder / "replayed.jsonl").open() as replayed:
        for result, line in zip(load.results, replayed, strict=True):
            assert result == json.loads(line)
    return pauses


def _fail_over(nodes, load: Load, by_pause: bool) -> float:
    assert eventually(lambda: all(n.stats().get("standby") == "in_sync" for n in nodes), 120)
    primary, standby = sorted(nodes, key=lambda node: node.stats()["role"])
    before = len(load.answered_at) - 1
    if by_pause:
        primary.process.send_signal(signal.SIGSTOP)
    else:
        primary.kill()
    assert eventually(lambda: standby.stats().get("role") == "primary"), standby.log()
    answers = len(load.answered_at)
    assert eventually(lambda: len(load.answered_at) > answers + 1)
    times = load.answered_at[max(before, 0) :]
    if by_pause:
        primary.process.send_signal(signal.SIGCONT)
    else:
        primary.start()
    assert primary.is_now("standby"), primary.log()
    return max(later - earlier for earlier, later in pairwise(times))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        seconds = fail_over_under_load(Path(scratch), int(sys.argv[1]), failover_seconds=3)
    print(
        f"{len(seconds)} failovers gave a replay's results. The client waited"
        f" {statistics.median(seconds):.2f} s in the median, and {max(seconds):.2f} s at most."
    )
