"""A shard that takes calls only from its current owner, and only in order."""

from streamcat.cluster.packing import pack, unpack
from streamcat.engine.model import Model
from streamcat.engine.shard import Shard
from streamcat.engine.warm_up import warm_up


class StaleCall(Exception):
    """The caller and the shard disagree about what has happened, so neither may go on."""


class FencedShard:
    """Calls are stamped (generation, number). Each recovery begins a new generation.

    So a restarted, empty actor refuses to pass for the one it replaced, and a call that was lost,
    repeated or sent before a recovery is never applied.
    """

    def __init__(self) -> None:
        self._generation = self._number = 0

    def start(self, generation: int, model: Model) -> None:
        """Begin a generation with an empty shard."""
        if generation < self._generation:
            raise StaleCall(f"generation {generation} is over")
        if not self._generation:
            warm_up(model.settings, graph=False)
        self._generation, self._number, self._shard = generation, 0, Shard(model)

    def run(self, stamp: tuple[int, int], calls: list[bytes]) -> bytes:
        """Make packed (method, arguments) calls on the shard, and return the last one's answer."""
        if stamp != (self._generation, self._number + 1):
            raise StaleCall("a worker was restarted, or missed a call")
        self._number += 1
        answer = method = None
        for method, arguments in map(unpack, calls):
            answer = getattr(self._shard, method)(*arguments)
        return pack(answer, sparse=method == "statistics")
