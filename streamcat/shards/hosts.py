"""Where shards run: each in a local process of its own, or as an actor on a Ray cluster."""

import itertools
import multiprocessing
import os
import pickle
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from streamcat.errors import ServiceError
from streamcat.shards.shard import Shard

Answer = Callable[[], Any]  # waits for a call's result, or raises its error
Chunk = tuple[Any, Answer]  # a small summary, and a way to fetch the rest

_SHARD = Shard()  # in a shard's process, the one that it runs


class Hosts(Protocol):
    """Carries calls to the shards, each of which answers its own in order."""

    size: int

    def call(self, shard: int, method: str, *arguments: Any) -> Answer:
        """Begin a call to a method of `Shard`."""

    def produce(self, function: Callable[..., Iterator[Any]], *arguments: Any) -> Iterator[Chunk]:
        """Start a task that yields pairs of a summary and data. The data waits until fetched."""

    def close(self) -> None:
        """End the shards."""


def lost(shard: int) -> ServiceError:
    """The error for a shard whose process has gone."""
    return ServiceError(
        f"shard {shard} was lost, perhaps for lack of memory, so the replay has stopped. A state"
        " changes only at the very end, so run the same command again"
    )


class Processes:
    """A process for each shard. It ends with this one, however that ends."""

    def __init__(self, shards: int) -> None:
        context = multiprocessing.get_context("spawn")  # a fork would copy the log's threads
        self._pools = [ProcessPoolExecutor(1, context, follow_parent) for _ in range(shards)]
        self.size, self._turns = shards, itertools.cycle(range(shards))
        self._folder = tempfile.TemporaryDirectory(prefix="streamcat-chunks-")

    def call(self, shard: int, method: str, *arguments: Any) -> Answer:
        """Begin a call to a method of `Shard`."""
        return self._submit(shard, _call, method, arguments)

    def produce(self, function: Callable[..., Iterator[Any]], *arguments: Any) -> Iterator[Chunk]:
        """See `Hosts`. The processes take turns, and the data waits in temporary files."""
        answer = self._submit(next(self._turns), _produce, function, arguments, self._folder.name)

        def chunks() -> Iterator[Chunk]:
            for summary, path in answer():
                yield summary, partial(_fetch, path)

        return chunks()

    def _submit(self, shard: int, *call: Any) -> Answer:
        try:
            future = self._pools[shard].submit(*call)
        except BrokenProcessPool:
            raise lost(shard) from None

        def answer() -> Any:
            try:
                return future.result()
            except BrokenProcessPool:
                raise lost(shard) from None

        return answer

    def close(self) -> None:
        """End the processes, all at once."""
        endings = [threading.Thread(target=pool.shutdown) for pool in self._pools]
        for ending in endings:
            ending.start()
        for ending in endings:
            ending.join()
        self._folder.cleanup()


def _call(method: str, arguments: tuple[Any, ...]) -> Any:
    return getattr(_SHARD, method)(*arguments)


def _produce(function: Callable[..., Iterator[Any]], arguments: Any, folder: str) -> list[Any]:
    chunks = []
    for summary, data in function(*arguments):
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            pickle.dump(data, file, pickle.HIGHEST_PROTOCOL)
        chunks.append((summary, Path(file.name)))
    return chunks


def _fetch(path: Path) -> Any:
    data = pickle.loads(path.read_bytes())
    path.unlink()
    return data


def follow_parent() -> None:
    """Have this child process end as soon as its parent does."""

    def wait() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C does
    threading.Thread(target=wait, daemon=True).start()
