"""Where the shards run."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any, Protocol

import numpy as np

from streamcat.channels.layout import Array
from streamcat.engine.model import Model, Parts
from streamcat.engine.runner import Work
from streamcat.engine.shard import TURN, Shard
from streamcat.errors import ServiceError
from streamcat.kernels.turns import Turns
from streamcat.values.checks import check_range

KEY_GROUPS = 256

_FEWEST_EVENTS = 128  # that are worth waking a thread


class WorkerLost(ServiceError):
    """A worker died with its shard. The engine that used it must be rebuilt from stored state."""


class Pool(Protocol):
    """Worker w owns the key groups g with g % size == w."""

    size: int

    def start(self, model: Model) -> None:
        """Give every worker a new, empty shard."""

    def call(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> list[Any]:
        """Call a method of some workers' shards side by side, and wait for all the answers."""

    def tell(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> None:
        """Like `call`, with no answer to wait for. A failure may surface at the next call."""

    def map(self, function: Callable[..., Any], *items: Iterable[Any]) -> Iterable[Any]:
        """Run work that needs no shard, such as the targets of a graph refit."""

    def close(self) -> None:
        """Release the workers."""


class ThreadPool:
    """Shards in this process. Kernels release the GIL, so threads use the cores without copying."""

    def __init__(self, size: int = 1) -> None:
        check_range("workers", size, 1, KEY_GROUPS)
        self.size = size
        self._threads = ThreadPoolExecutor(max(size - 1, 1), "streamcat-worker")

    def start(self, model: Model) -> None:
        self.shards = [Shard(model) for _ in range(self.size)]

    def call(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> list[Any]:
        calls = [partial(getattr(self.shards[w], method), *args) for w, args in arguments.items()]
        events = sum(len(work.row) for (work,) in arguments.values()) if method == "step" else 0
        return self._side_by_side(calls) if events >= _FEWEST_EVENTS else [c() for c in calls]

    def step_together(self, work: Work, workers: Array, outputs: Parts) -> None:
        """Have each event's worker step it into `outputs`. One that is done helps the next.

        Between merges only each entity's own order matters, so they go entity by entity.
        """
        columns = self.shards[0].runner(remember=True).columns(work, outputs)
        groups, size = work.row.astype(np.uint16), TURN if self.size > 1 else len(workers)
        picks = ((workers == worker).nonzero()[0] for worker in range(self.size))
        turns = [Turns.of(own, groups.take(own), size) for own in picks]

        def step(worker: int) -> None:
            shard, other = self.shards[worker], (worker + 1) % self.size
            shard.runner(remember=True).batch_runner(work).run(turns[worker], columns)
            if other != worker:
                self.shards[other].runner_for(shard).batch_runner(work).run(turns[other], columns)

        self._side_by_side([partial(step, worker) for worker in range(self.size)])

    def tell(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> None:
        self.call(method, arguments)

    def map(self, function: Callable[..., Any], *items: Iterable[Any]) -> Iterable[Any]:
        if self.size == 1:
            return map(function, *items)
        with ThreadPoolExecutor(self.size, "streamcat-task") as threads:
            return list(threads.map(function, *items))

    def close(self) -> None:
        self._threads.shutdown()

    def _side_by_side(self, calls: Sequence[Callable[[], Any]]) -> list[Any]:
        others = [self._threads.submit(call) for call in calls[1:]]
        try:
            first = calls[0]()
        finally:
            wait(others)
        return [first, *(future.result() for future in others)]
