"""Where shards run: each in a local process of its own, or as an actor on a Ray cluster."""

import itertools
import multiprocessing
import os
import pickle
import shutil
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
_PIPE_BYTES = 2**15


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
        self._folder = tempfile.TemporaryDirectory(prefix="streamcat-chunks-")
        context = multiprocessing.get_context("spawn")  # a fork would copy the log's threads
        self._pools = [
            ProcessPoolExecutor(1, context, _follow_parent, (self._folder.name,))
            for _ in range(shards)
        ]
        self.size, self._turns = shards, itertools.cycle(range(shards))

    def call(self, shard: int, method: str, *arguments: Any) -> Answer:
        """Begin a call to a method of `Shard`."""
        folder = self._folder.name
        answer = self._submit(shard, _call, method, _put(arguments, folder), folder)
        return lambda: _fetch(answer())

    def produce(self, function: Callable[..., Iterator[Any]], *arguments: Any) -> Iterator[Chunk]:
        """See `Hosts`. The processes take turns."""
        answer = self._submit(next(self._turns), _produce, function, arguments, self._folder.name)

        def chunks() -> Iterator[Chunk]:
            for summary, data in answer():
                yield summary, partial(_fetch, data)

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


def _call(method: str, arguments: bytes | Path, folder: str) -> bytes | Path:
    return _put(getattr(_SHARD, method)(*_fetch(arguments)), folder)


def _produce(function: Callable[..., Iterator[Any]], arguments: Any, folder: str) -> list[Any]:
    return [(summary, _put(data, folder)) for summary, data in function(*arguments)]


def _put(data: Any, folder: str) -> bytes | Path:
    """Pack data for another process. A pipe would hold both up, so large data waits in a file."""
    packed = pickle.dumps(data, pickle.HIGHEST_PROTOCOL)
    if len(packed) <= _PIPE_BYTES:
        return packed
    with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
        file.write(packed)
    return Path(file.name)


def _fetch(put: bytes | Path) -> Any:
    if isinstance(put, bytes):
        return pickle.loads(put)
    data = pickle.loads(put.read_bytes())
    put.unlink()
    return data


def _follow_parent(folder: str) -> None:
    """Have this process end as soon as its parent does, and leave no events behind."""

    def wait() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C does
    threading.Thread(target=wait, daemon=True).start()
