"""`streamcat serve --shards` in processes of its own, on sockets in a folder."""

import json
import os
import random
import signal
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.processes import Process
from tests.support.serving import eventually

RISK = ["--categorical=kind", "--risk=bad", "--horizon=90s"]


class ShardedService(Process):
    """A socket's path must be short, so the `sockets` are not in `folder`."""

    def __init__(self, folder: Path, sockets: str, shards: int, *arguments):
        folder.mkdir(exist_ok=True)
        self.state = folder / "state"
        self.endpoint, self.publish, self.replicate = (
            f"ipc://{sockets}/{folder.name[-12:]}-{name}" for name in ("bind", "publish", "pair")
        )
        command = ["serve", f"--state={self.state}", f"--bind={self.endpoint}"]
        flags = f"--shards={shards}", f"--publish={self.publish}", *arguments
        super().__init__(folder / "serve.log", command, *flags)

    def starts_of(self, shard: int) -> list[dict]:
        """The line that the shard has logged at each of its starts."""
        lines = [line for line in self.log().splitlines(True) if line.endswith("}\n")]
        found = (json.loads(line) for line in lines if '"shard listening"' in line)
        return [line for line in found if line["shard"] == shard]

    def signal_shard(self, shard: int, number: int = signal.SIGKILL):
        os.kill(self.starts_of(shard)[-1]["process"], number)

    def restart_shard(self, shard: int):
        """Kill it, and wait until it listens again."""
        starts = len(self.starts_of(shard))
        self.signal_shard(shard)
        assert eventually(lambda: len(self.starts_of(shard)) > starts, 120), self.log()


@contextmanager
def sharded(folder: Path, shards: int, *arguments):
    with (
        tempfile.TemporaryDirectory() as sockets,
        ShardedService(folder, sockets, shards, *arguments) as service,
    ):
        yield service


def omens(count: int, seed: int = 0, first: int = 0) -> list[dict]:
    """200 entities with an event a minute. The label `omen` is mostly followed by the outcome."""
    rng, events, last = random.Random(seed), [], {}
    for i in range(first, first + count):
        entity, kind = f"e{i % 200}", rng.choices(["a", "b", "c", "d", "omen"], [9, 6, 3, 2, 1])[0]
        is_bad = rng.random() < (0.7 if last.get(entity) == "omen" else 0.01)
        time, last[entity] = 60 * (i // 200) + i % 200 / 10, kind
        events.append(
            {"entity": entity, "time": time, "channels": {"kind": kind, "bad": int(is_bad)}}
        )
    return events
