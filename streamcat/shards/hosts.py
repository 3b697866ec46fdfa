"""Where shards run: each in a local process of its own, or as an actor on a Ray cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, Protocol

from streamcat.errors import ServiceError
from streamcat.shards.shard import Shard

Answer = Callable[[], Any]  # waits for a call's result, or raises its error

_SHARD = Shard()  # in a shard's process, the one that it runs


class Hosts(Protocol):
    """Carries calls to the shards, each of which answers its own in order."""

    def call(self, shard: int, method: str, *arguments: Any) -> Answer:
        """Begin a call to a method of `Shard`."""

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
        self._pools = [ProcessPoolExecutor(1, context, _follow_parent) for _ in range(shards)]

    def call(self, shard: int, method: str, *arguments: Any) -> Answer:
        """Begin a call to a method of `Shard`."""
        try:
            future = self._pools[shard].submit(_call, method, arguments)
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


def _call(method: str, arguments: tuple[Any, ...]) -> Any:
    return getattr(_SHARD, method)(*arguments)


def _follow_parent() -> None:
    def wait() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C does
    threading.Thread(target=wait, daemon=True).start()
