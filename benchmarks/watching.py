"""What the live page costs a service: throughput with it off, on, and being read."""

import multiprocessing
import os
import tempfile
import time
import traceback
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from http.client import HTTPConnection
from itertools import cycle
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np
import orjson
import psutil

from benchmarks.common import Table
from benchmarks.workload import WARD_FLAGS, ward_rounds
from streamcat.values.batch import Batch, Text
from streamcat.wire.columns import write_columns
from streamcat.wire.connection import Connection
from streamcat.wire.security import ClientKeys
from tests.support.processes import ServeProcess

_VIEWERS = 10
_IN_MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None  # a disk would swamp the difference
_LOADS = (  # channels, entities, batch, batches in flight
    ("3 labels", 1000, 1, 1),
    ("a ward", 1000, 1000, 4),
)


def run(quick: bool) -> list[Table]:
    rounds, seconds = (1, 0.1) if quick else (18, 1.0)
    rows = []
    for channels, entities, size, in_flight in _LOADS:
        events = ward_rounds(400_000, entities) if channels == "a ward" else _labels(entities, size)
        pieces = (events[start : start + size] for start in range(0, len(events) - size + 1, size))
        messages = [{"batch": write_columns(piece.compact())} for piece in pieces]
        flags = WARD_FLAGS if channels == "a ward" else ("--categorical", "x")
        with _service(flags) as off, _service([*flags, "--http", 0]) as on:
            race = partial(_race, [off, on], messages, in_flight, seconds)
            race(rounds // 3)
            unread = race(rounds)
            with _viewers(on.listening()["http"]):
                race(rounds // 6)
                read = race(rounds)
        figures = [_ratio(unread), _ratio(read)]
        rows.append([channels, f"{size:,}", *figures])
    method = (
        "The throughput of a saturated service of 1,000 simulated entities on one core, against"
        " one without the live page, ± a standard error."
    )
    header = ["Channels", "Events a message", "Page on"]
    return [Table("The cost of watching", method, [*header, f"{_VIEWERS} viewers"], rows)]


def _ratio(rates: np.ndarray) -> str:
    off, on = rates.T
    ratio = on.sum() / off.sum()
    return f"{ratio:.2f}× ± {(on - ratio * off).std() / off.mean() / len(off) ** 0.5:.2f}"


def _labels(entities: int, size: int) -> Batch:
    rng, names = np.random.default_rng(0), [f"bed {number}" for number in range(entities)]
    events = max(4 * entities, 16 * size)
    who = Text(names, rng.integers(entities, size=events).astype(np.int32))
    labels = Text(list("abc"), rng.choice(3, events, p=[0.8, 0.19, 0.01]).astype(np.int32))
    return Batch(who, np.full(events, np.nan), {"x": labels})


@contextmanager
def _service(flags: Sequence[Any]) -> Iterator[ServeProcess]:
    with tempfile.TemporaryDirectory(dir=_IN_MEMORY) as name:
        # A refit or checkpoint falling in only one service's time would swamp the difference.
        quiet = Path(name, "quiet.toml")
        quiet.write_text("[graph]\nevery_events = 0\nevery_seconds = 0\n")
        with ServeProcess(
            Path(name), *flags, "--config", quiet, "--checkpoint-seconds", 3600
        ) as own:
            yield own


def _race(
    services: list[ServeProcess], messages: list[Any], in_flight: int, seconds: float, rounds: int
) -> np.ndarray:
    """Messages a second, (rounds, services). In a round each has had both cores."""
    cores, rates = sorted(os.sched_getaffinity(0)), np.zeros((rounds, 2))
    with ExitStack() as stack, ThreadPoolExecutor(2) as threads:
        links = [Connection(own.endpoint, ClientKeys(None, None), 60.0) for own in services]
        feeds = [(stack.enter_context(closing(link)), cycle(messages)) for link in links]
        for turn in range(2 * rounds):
            for place, service in enumerate(services):
                for thread in psutil.Process(service.process.pid).threads():
                    with suppress(ProcessLookupError):
                        os.sched_setaffinity(thread.id, {cores[(place + turn) % 2 - 1]})
            running = [threads.submit(_feed, *feed, in_flight, seconds) for feed in feeds]
            rates[turn // 2] += [feed.result() / 2 for feed in running]
    return rates


def _feed(link: Connection, messages: Iterator[Any], in_flight: int, seconds: float) -> float:
    """Messages answered a second."""
    started, sent, waiting = time.perf_counter(), 0, deque[Future[Any]]()
    for message in messages:
        waiting.append(link.submit("score", message, len))
        sent += 1
        if len(waiting) == in_flight:
            waiting.popleft().result()
        if time.perf_counter() - started > seconds:
            break
    for reply in waiting:
        reply.result()
    return sent / (time.perf_counter() - started)


@contextmanager
def _viewers(url: str) -> Iterator[None]:
    """Like browsers, they have a process of their own."""
    spawn = multiprocessing.get_context("spawn")
    ready = spawn.Event()
    process = spawn.Process(target=_view, args=(url, ready))
    process.start()
    try:
        ready.wait()
        yield
        assert process.is_alive(), "a viewer failed"
    finally:
        process.kill()


def _view(url: str, ready: Any) -> None:
    def read(connection: HTTPConnection, path: str) -> bytes:
        connection.request("GET", path)
        response = connection.getresponse()
        assert response.status == 200
        return response.read()

    def follow(viewer: int) -> None:
        connection = HTTPConnection(urlsplit(url).netloc)
        time.sleep(viewer / _VIEWERS)
        while viewer == _VIEWERS:
            read(connection, "/metrics")
            time.sleep(1.0)
        while True:
            pause = orjson.loads(read(connection, "/data/overview"))["pause"]
            read(connection, "/data/alerts")
            read(connection, f"/data/entity?name=bed+{viewer}")
            time.sleep(pause)

    views = [ThreadPoolExecutor(1).submit(follow, viewer) for viewer in range(_VIEWERS + 1)]
    ready.set()
    traceback.print_exception(next(as_completed(views)).exception())
    os._exit(1)
