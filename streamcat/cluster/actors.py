"""A pool of shards on a Ray cluster.

Ray places the actors, carries the calls, notices a loss and restarts the actor, empty. Actors
never touch the store, so one that lingers after its node was declared dead can write nothing.
"""

import logging
import os
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

os.environ["RAY_USAGE_STATS_ENABLED"] = "0"  # read when Ray is imported

import ray
from ray.exceptions import GetTimeoutError, RayError, RayTaskError

from streamcat.cluster.fence import FencedShard, StaleCall
from streamcat.cluster.packing import pack, unpack
from streamcat.engine.model import Model
from streamcat.engine.pool import KEY_GROUPS, WorkerLost
from streamcat.errors import ServiceError, SettingsError, StreamcatError
from streamcat.values.checks import check_range

# Actors reserve next to no CPU, so the remaining nodes can take over a lost one's actors. A task
# asks for a little under one, or it would never fit beside an actor on a node of one CPU.
ACTOR_CPUS = 0.001
_TASK_CPUS = 0.9
_START_SECONDS = 300.0
_MAX_HELD_BYTES = 32 * 2**20
_WITH_POPULATION = ("publish", "begin_period")

Chunk = tuple[Any, Callable[[], Any]]  # a small summary, and a way to fetch the rest


def join_cluster(address: str) -> bool:
    """Connect to a running cluster. Returns false if this process was connected already."""
    if address == "local" or not address.strip():
        raise SettingsError("--ray takes a running cluster's HOST:PORT; --workers needs none")
    if ray.is_initialized():
        return False
    try:
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except (ConnectionError, ValueError, RuntimeError) as error:
        raise ServiceError(f"cannot join a Ray cluster at {address}: {error}") from None
    return True


def produce(function: Callable[..., Iterator[Any]], *arguments: Any) -> Iterator[Chunk]:
    """Start a task that yields (summary, data) pairs. The data stays in the object store."""
    references: Any = _produce.remote(function, arguments)

    def chunks() -> Iterator[Chunk]:
        for summary in references:
            yield _get([summary])[0], _fetcher(next(references))

    return chunks()


class RayPool:
    """See `engine.pool.Pool`. By default there is a worker for each CPU of the cluster.

    Arguments travel as our own pickles, because Ray would hand over read-only arrays, for which
    numba compiles every kernel again. What `tell` is given waits to go with the next `call`.
    """

    def __init__(self, address: str, size: int | None = None) -> None:
        if size is not None:
            check_range("workers", size, 1, KEY_GROUPS)
        self._connected = join_cluster(address)
        self.size = size or min(max(int(ray.cluster_resources().get("CPU", 1)), 1), KEY_GROUPS)
        actor: Any = ray.remote(num_cpus=ACTOR_CPUS, max_restarts=-1, scheduling_strategy="SPREAD")(
            FencedShard
        )
        self._actors = [actor.remote() for _ in range(self.size)]
        self._generation = 0

    def start(self, model: Model) -> None:
        self._generation += 1
        self._numbers = [0] * self.size
        self._held: list[list[bytes]] = [[] for _ in range(self.size)]
        self._held_bytes = 0
        # Starting twice does no harm, so Ray may retry this while it restarts an actor.
        starts = (actor.start.options(max_task_retries=-1) for actor in self._actors)
        _get([start.remote(self._generation, model) for start in starts], _START_SECONDS)

    def call(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> list[Any]:
        self._hold(method, arguments)
        return self._send(arguments)

    def tell(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> None:
        self._hold(method, arguments)
        if self._held_bytes > _MAX_HELD_BYTES:
            self._send([worker for worker, calls in enumerate(self._held) if calls])

    def map(self, function: Callable[..., Any], *items: Iterable[Any]) -> Iterable[Any]:
        calls = (pickle.dumps((function, arguments)) for arguments in zip(*items, strict=True))
        return map(pickle.loads, _get([_apply.remote(call) for call in calls]))

    def produce(self, function: Callable[..., Iterator[Any]], *arguments: Any) -> Iterator[Chunk]:
        return produce(function, *arguments)

    def close(self) -> None:
        for actor in self._actors:
            ray.kill(actor)
        if self._connected:
            ray.shutdown()

    def _hold(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> None:
        packed: dict[int, bytes] = {}  # the population model is the same for every worker
        for worker, given in arguments.items():
            if id(given) not in packed:
                packed[id(given)] = pack((method, given), sparse=method in _WITH_POPULATION)
            self._held[worker].append(packed[id(given)])
            self._held_bytes += len(packed[id(given)])

    def _send(self, workers: Iterable[int]) -> list[Any]:
        pending = []
        for worker in workers:
            calls, self._held[worker] = self._held[worker], []
            self._held_bytes -= sum(map(len, calls))
            self._numbers[worker] += 1
            stamp = (self._generation, self._numbers[worker])
            pending.append(self._actors[worker].run.remote(stamp, calls))
        return list(map(unpack, _get(pending)))


@ray.remote(num_cpus=_TASK_CPUS, scheduling_strategy="SPREAD")
def _apply(call: bytes) -> bytes:
    function, arguments = pickle.loads(call)
    return pickle.dumps(function(*arguments))


@ray.remote(num_cpus=_TASK_CPUS, scheduling_strategy="SPREAD")
def _produce(function: Callable[..., Iterator[Any]], arguments: tuple[Any, ...]) -> Iterator[Any]:
    for summary, data in function(*arguments):
        yield summary
        yield pickle.dumps(data)


def _fetcher(reference: Any) -> Callable[[], Any]:
    return lambda: pickle.loads(_get([reference])[0])


def _get(references: list[Any], timeout: float | None = None) -> list[Any]:
    try:
        return list(ray.get(references, timeout=timeout))
    except GetTimeoutError:
        raise ServiceError(f"the Ray cluster started no workers in {timeout:g} s") from None
    except RayTaskError as error:
        if isinstance(error.cause, StaleCall):
            raise WorkerLost(str(error.cause)) from None
        raise error.cause if isinstance(error.cause, StreamcatError) else error from None
    except RayError as error:
        raise WorkerLost(f"a Ray worker was lost ({type(error).__name__})") from None
