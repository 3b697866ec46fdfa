"""What the live page costs a service: throughput with it off, on, and being read."""

import tempfile
import threading
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, build_opener

import numpy as np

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
    ("3 labels", 10_000, 8192, 4),
    ("3 labels", 100_000, 8192, 4),
    ("3 labels", 1000, 1, 1),
    ("a ward", 1000, 1000, 4),
)


def run(quick: bool) -> list[Table]:
    rounds, seconds = (1, 0.3) if quick else (12, 1.0)
    rows = []
    for channels, entities, size, in_flight in _LOADS[::2] if quick else _LOADS:
        events = ward_rounds(400_000, entities) if channels == "a ward" else _labels(entities, size)
        pieces = (events[start : start + size] for start in range(0, len(events) - size + 1, size))
        messages = [{"batch": write_columns(piece.compact())} for piece in pieces]
        flags = WARD_FLAGS if channels == "a ward" else ("--categorical", "x")
        rates = _rates(flags, messages, size, in_flight, rounds, seconds)
        off, ratios = np.median(rates[:, 0]), np.median(rates[:, 1:] / rates[:, :1], axis=0)
        spread = np.ptp(rates[:, 0]) / off
        figures = [f"{off:,.0f}", f"{spread:.0%}", *(f"{ratio:.2f}×" for ratio in ratios)]
        rows.append([channels, f"{entities:,}", f"{size:,}", *figures])
    method = (
        "`streamcat serve` with simulated events, fed over loopback as fast as it"
        f" answers. Three services take turns of {seconds:g} s, {rounds} times, and each ratio is"
        f" the median over those rounds. Each of {_VIEWERS} viewers reads the lists and a"
        " timeline of its own once a second, as the page does, while /metrics is scraped as often."
        " The states are in memory, so waits for a disk hide nothing."
        " The spread is the range of the rounds with the page off, and shows the noise."
    )
    header = ["channels", "entities", "events a message", "events/s, page off", "spread", "page on"]
    return [Table("The cost of watching", method, [*header, f"{_VIEWERS} viewers"], rows)]


def _labels(entities: int, size: int) -> Batch:
    rng, names = np.random.default_rng(0), [f"bed {number}" for number in range(entities)]
    events = max(4 * entities, 16 * size)
    who = Text(names, rng.integers(entities, size=events).astype(np.int32))
    labels = Text(list("abc"), rng.choice(3, events, p=[0.8, 0.19, 0.01]).astype(np.int32))
    return Batch(who, np.full(events, np.nan), {"x": labels})


def _rates(
    channels: Any, messages: list[Any], size: int, in_flight: int, rounds: int, seconds: float
) -> Any:
    """Events a second, (rounds, 3): off, on and being read."""
    with ExitStack() as stack:
        services = []
        for page, viewers in ((False, 0), (True, 0), (True, _VIEWERS)):
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=_IN_MEMORY)))
            # A refit or checkpoint falling in one service's turn would swamp the difference.
            (folder / "quiet.toml").write_text("[graph]\nevery_events = 0\nevery_seconds = 0\n")
            flags = [*channels, "--config", folder / "quiet.toml"]
            flags += ["--checkpoint-seconds", 3600, *["--http", 0] * page]
            service = stack.enter_context(ServeProcess(folder, *flags))
            link = stack.enter_context(
                closing(Connection(service.endpoint, ClientKeys(None, None), 60.0))
            )
            for message in messages[: 2000 if size == 1 else 50]:
                link.submit("score", message, len).result()
            services.append((link, service.listening().get("http"), viewers))

        rates = np.empty((rounds, len(services)))
        for turn, column in np.ndindex(rates.shape):
            link, url, viewers = services[column]
            with _watching(url, viewers):
                rates[turn, column] = size * _feed(link, messages, in_flight, seconds)
        return rates


def _feed(link: Connection, messages: list[Any], in_flight: int, seconds: float) -> float:
    """Messages answered a second."""
    started, sent, waiting = time.perf_counter(), 0, deque[Future[Any]]()
    for message in cycle(messages):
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
def _watching(url: str, viewers: int) -> Iterator[None]:
    done, opener = threading.Event(), build_opener(ProxyHandler({}))

    def view(viewer: int) -> None:
        paths = ["data/overview", "data/alerts", f"data/entity?name=bed+{viewer}"]
        paths += ["metrics"] * (viewer == 0)
        pause = viewer / viewers
        while not done.wait(pause):
            for path in paths:
                with opener.open(url + path) as response:
                    response.read()
            pause = 1.0

    with ThreadPoolExecutor(max(viewers, 1)) as threads:
        views = [threads.submit(view, viewer) for viewer in range(viewers)]
        try:
            yield
        finally:
            done.set()
        for finished in views:
            finished.result()
