"""Shards as actors on a Ray cluster, which places them and carries the calls."""

import pickle
from collections.abc import Callable, Iterator
from typing import Any

from streamcat.cluster.actors import ACTOR_CPUS, join_cluster, produce, ray
from streamcat.errors import StreamcatError
from streamcat.shards.hosts import Answer, Chunk, lost
from streamcat.shards.shard import Shard


class _Actor:
    """Calls travel as our own pickles, since Ray would hand over read-only arrays."""

    def __init__(self) -> None:
        self._shard = Shard()

    def call(self, packed: bytes) -> bytes:
        method, arguments = pickle.loads(packed)
        try:
            return pickle.dumps((getattr(self._shard, method)(*arguments), None))
        except (StreamcatError, OSError) as error:
            return pickle.dumps((None, error))


class Actors:
    """An actor for each shard. One that is lost is not restarted, since its work is lost too."""

    def __init__(self, shards: int, address: str) -> None:
        self._has_joined, self.size = join_cluster(address), shards
        actor: Any = ray.remote(num_cpus=ACTOR_CPUS, scheduling_strategy="SPREAD")(_Actor)
        self._actors = [actor.remote() for _ in range(shards)]

    def call(self, shard: int, method: str, *arguments: Any) -> Answer:
        """Begin a call to a method of `Shard`."""
        reference = self._actors[shard].call.remote(pickle.dumps((method, arguments)))

        def answer() -> Any:
            try:
                result, error = pickle.loads(ray.get(reference))
            except ray.exceptions.RayTaskError:
                raise
            except ray.exceptions.RayError:
                raise lost(shard) from None
            if error:
                raise error
            return result

        return answer

    def produce(self, function: Callable[..., Iterator[Any]], *arguments: Any) -> Iterator[Chunk]:
        """See `Hosts`."""
        return produce(function, *arguments)

    def close(self) -> None:
        """End the actors."""
        for actor in self._actors:
            ray.kill(actor)
        if self._has_joined:
            ray.shutdown()
