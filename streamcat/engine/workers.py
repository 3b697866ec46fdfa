"""The workers and the entities that they hold, as the rest of the engine addresses them."""

from typing import Any, cast

from streamcat.channels.layout import Array
from streamcat.engine.collector import Collector, add_up, interleave
from streamcat.engine.entities import EntityTable
from streamcat.engine.model import Parts, Schema
from streamcat.engine.pool import Pool, ThreadPool
from streamcat.engine.runner import Work
from streamcat.engine.shard import ROOM

_CONSUMED = ("code", "facts", "features")  # outputs that the fronts take, and no result holds
_CACHE_BYTES = 2**23  # of entities, beyond which fetching them from memory is felt


class Workers:
    """Sends each event to the worker that holds its entity, and gathers what comes back.

    `pool` runs the workers, in threads or on Ray. `entities` knows which worker and row hold each
    resident entity, under an index that is called the entity's *slot*.
    """

    def __init__(self, pool: Pool, entities: EntityTable) -> None:
        self.pool, self.entities = pool, entities
        self.are_local = type(pool) is ThreadPool

    def run(self, method: str, slots: Array, work: Work) -> Parts:
        """Call a method of `Shard` on each worker's events. Returns columns in event order."""
        if self.pool.size == 1:
            return cast(Parts, self.pool.call(method, {0: (work,)})[0])
        shares = dict(self.entities.by_worker(slots))
        answers = self.pool.call(method, {w: (work.take(picks),) for w, picks in shares.items()})
        return interleave(answers, list(shares.values()))

    def step(self, slots: Array, work: Work, collector: Collector) -> Parts:
        """Score events and update their entities.

        Local workers write the columns of a long segment straight into the `collector`.
        """
        if len(slots) > ROOM and self._sorts_by_entity():
            pool = cast(ThreadPool, self.pool)
            runner = pool.shards[0].runner(remember=True)
            if not runner.has_items:
                columns = collector.reserve(runner.outputs, len(slots), _CONSUMED)
                pool.step_together(work, self.entities.slots["worker"].take(slots), columns)
                return columns
        return self.run("step", slots, work)

    def longest_segment(self, events: int) -> int:
        """How many of these events `step` should be given at once.

        A lone local worker gets no more than its buffers hold, so they stay in the CPU's cache.
        """
        return events if self._sorts_by_entity() or not self.are_local else ROOM

    def read(self, slots: Array, names: tuple[str, ...] | None = None) -> Parts:
        """Copies of these entities' arrays, or of only the named ones."""
        shares, rows = dict(self.entities.by_worker(slots)), self.entities.slots["row"][slots]
        answers = self.pool.call("read", {w: (rows[picks], names) for w, picks in shares.items()})
        return interleave(answers, list(shares.values()))

    def statistics(self, scores: bool = False) -> Parts:
        """The workers' sums since the last merge, or with `scores`, those behind a summary."""
        return add_up(self.pool.call("statistics", self._to_everyone(scores)))

    def set_statistics(self, sums: Parts, scores: bool) -> None:
        """Go on from what `statistics` gave before a restart."""
        self.pool.tell("set_statistics", {0: (sums, scores)})

    def begin_period(self, populations: Parts) -> None:
        """Give the workers the population model after a merge, and set their sums to zero."""
        self.pool.tell("begin_period", self._to_everyone(populations))

    def publish(self, populations: Parts, schema: Schema) -> None:
        """Give the workers a population model whose arrays may have grown for a new label."""
        if [schema] != self.entities.schemas[-1:]:
            self.entities.copy_pending()  # a checkpoint under way knows only the earlier schemas
            self.entities.schemas.append(schema)
        self.pool.tell("publish", self._to_everyone(populations))

    def _sorts_by_entity(self) -> bool:
        """Whether the workers are local, and gain by stepping one entity's events after another."""
        large = len(self.entities) * self.entities.row_bytes > _CACHE_BYTES
        return self.are_local and (large or self.pool.size > 1)

    def _to_everyone(self, *arguments: Any) -> dict[int, tuple[Any, ...]]:
        return dict.fromkeys(range(self.pool.size), arguments)
