"""Every load on the service's memory at once, under `--memory 800MB`."""

import re
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.request import urlopen

import msgpack
import numpy as np
import zmq

from benchmarks.common import Table
from benchmarks.workload import write_csv
from streamcat import Client
from streamcat.values.batch import Batch, Text
from tests.support.processes import ServeProcess, streamcat
from tests.support.serving import ANY_PORT, connect

_LIMIT = "800MB"
_LABELS, _ROUNDS = 30, 3
_LONG_LABELS = [f"{number:-^1000}" for number in range(62)]


def run(quick: bool) -> list[Table]:
    entities, wide = (2000, 1600) if quick else (40_000, 16_000)
    flags = ("--categorical", "item,note", "--memory", _LIMIT, "--checkpoint-seconds", 10)
    with tempfile.TemporaryDirectory(dir=".") as name:
        log = write_csv(_visits(entities), Path(name, "log.csv"))
        service = ServeProcess(Path(name), *flags, "--publish", ANY_PORT, "--http", 0)
        service.start().stop()  # so that no compile is measured
        with service, Client(service.endpoint, timeout=300) as client:
            rows, start = [["Started", _peak(service), ""]], time.perf_counter()
            _load(service, client, log, wide)
            seconds, stats = time.perf_counter() - start, client.stats()
            rows.append(["Under all the loads", _peak(service), f"{seconds:.0f} s"])
            service.kill()
            start = time.perf_counter()
            service.start()
            seconds = time.perf_counter() - start
            counts = Counter(client.state(f"entity {i}")["n"] for i in range(0, entities, 20))
            expected = _ROUNDS * entities + len(_LONG_LABELS) + wide
            assert client.stats()["position"] == stats["position"] == expected
            assert counts == {_ROUNDS: entities // 20}
            rows.append(["Restart after SIGKILL", _peak(service), f"{seconds:.0f} s"])
    return [
        Table(
            f"All the loads under `--memory {_LIMIT}`",
            f"A service takes {entities:,} simulated entities of {_LABELS} labels, a call of"
            f" {wide:,} events with 1 KB labels, and a subscriber that never reads. Checkpoints,"
            " refits and the live page run too.",
            ["Phase", "Peak resident memory", "Time"],
            rows,
        )
    ]


def _load(service: ServeProcess, client: Client, log: Path, wide: int) -> None:
    where = service.listening()
    events = [{"entity": "w", "note": "a"}] * wide
    with (
        connect(zmq.SUB, where["publish"], subscribe=b"results", rcvhwm=1),
        connect(zmq.REQ, service.endpoint) as plain,
        ThreadPoolExecutor(1) as thread,
    ):
        client.score_many({"entity": "w", "note": label} for label in _LONG_LABELS)
        plain.send(msgpack.packb({"events": events}))
        assert msgpack.unpackb(plain.recv())["error"]["code"] == "too_large"
        sending = thread.submit(
            streamcat, "send", log, "--entity", "entity", "--categorical", "item",
            "--connect", service.endpoint,
        )  # fmt: skip
        while client.stats()["entities"] < wide and not sending.done():
            time.sleep(0.1)
        assert client.score_many(events)[-1]["n"] == len(_LONG_LABELS) + wide
        while not sending.done():
            client.refit()
            urlopen(where["http"] + "data/overview").close()
            time.sleep(2)
        sending.result()


def _visits(entities: int) -> Batch:
    rng = np.random.default_rng(0)
    who = np.concatenate([rng.permutation(entities) for _ in range(_ROUNDS)]).astype(np.int32)
    items = rng.integers(_LABELS, size=len(who), dtype=np.int32)
    return Batch(
        Text([f"entity {i}" for i in range(entities)], who),
        np.full(len(who), np.nan),
        {"item": Text([f"item {k}" for k in range(_LABELS)], items)},
    )


def _peak(service: ServeProcess) -> str:
    """The kernel's own high-water mark, which no sampling can miss."""
    status = Path(f"/proc/{service.process.pid}/status").read_text()
    return f"{int(re.search(r'VmHWM:.(.*) kB', status)[1]) * 1024 / 1e6:,.0f} MB"
