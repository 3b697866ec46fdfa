"""Where the shards run."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, Protocol

from streamcat.engine.model import Model
from streamcat.engine.shard import Shard
from streamcat.errors import ServiceError
from streamcat.values.checks import check_range

KEY_GROUPS = 256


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
        calls = [(getattr(self.shards[w], method), args) for w, args in arguments.items()]
        if len(calls) < 2 or not method.startswith("step"):  # the rest are too brief for a thread
            return [function(*args) for function, args in calls]
        others = [self._threads.submit(function, *args) for function, args in calls[1:]]
        try:
            first = calls[0][0](*calls[0][1])
        finally:
            wait(others)
        return [first, *(future.result() for future in others)]

    def tell(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> None:
        self.call(method, arguments)

    def map(self, function: Callable[..., Any], *items: Iterable[Any]) -> Iterable[Any]:
        if self.size == 1:
            return map(function, *items)
        with ThreadPoolExecutor(self.size, "streamcat-task") as threads:
            return list(threads.map(function, *items))

    def close(self) -> None:
        self._threads.shutdown()
