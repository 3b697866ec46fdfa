"""The engine behind every door."""

import copy
import zlib
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from streamcat.channels.layout import Array, stable_hash
from streamcat.engine.alerts.drift import Drift
from streamcat.engine.alerts.reasons import explain
from streamcat.engine.alerts.rules import AlertRules
from streamcat.engine.codec import pack, unpack
from streamcat.engine.entities import EntityStore, EntityTable, MemoryStore
from streamcat.engine.history import History, Retained
from streamcat.engine.parts import add_up, interleave, join
from streamcat.engine.pool import Pool, ThreadPool
from streamcat.engine.ports import LabelPort, new_port
from streamcat.engine.results import Results
from streamcat.engine.settings import Settings
from streamcat.engine.shard import Model, Parts, Work
from streamcat.errors import SettingsError, StateError
from streamcat.values.batch import Batch, Text
from streamcat.values.checks import check_range

FORMAT_VERSION = 1

_MAX_PERIOD_EVENTS = 32_768
_MAGIC = b"streamcat snapshot\n"


def next_merge(position: int) -> int:
    """Merges follow every event at first, and thin out as the population model settles."""
    return position + min(max(position // 64, 1), _MAX_PERIOD_EVENTS)


class Engine:
    """Steps batches of events.

    The same events, settings and seed give the same results bit for bit, whatever the batches,
    the `pool` of workers, or the number of entities allowed to stay resident. With `details`,
    results also carry each member's probability, the latent mean and the RENES label.
    """

    def __init__(
        self,
        settings: Settings,
        *,
        pool: Pool | None = None,
        store: EntityStore | None = None,
        max_entities: int = 2**31,
        details: bool = False,
        shared: bytes | None = None,
    ) -> None:
        """`shared` is an earlier engine's `shared_state`, whose entities are on the `store`."""
        if not settings.channels:
            raise SettingsError("there are no channels: name a categorical, binned or count one")
        check_range("max_entities", max_entities, 1, 2**31)
        self.pool = pool or ThreadPool()
        self.entities = EntityTable(self.pool, store or MemoryStore(), max_entities)
        self._details = details
        self._start(settings, shared)

    def _start(self, settings: Settings, shared: bytes | None) -> None:
        self.settings = settings
        self.position = 0  # events so far
        self._merge_at = next_merge(0)
        self._ports = [new_port(channel, settings, self._details) for channel in settings.channels]
        self._model = Model(settings, [p.processor for p in self._ports], AlertRules(settings))
        self._thresholds = self._model.rules.new_population()
        self._history = History(settings.graph.retain_events, len(self._ports))
        self._drift = Drift()

        statistics = self._restore(unpack(shared)) if shared else None
        self.pool.start(self._model)
        self._reshape()
        if statistics:
            self.pool.tell("set_statistics", {0: (statistics, False)})

    def step(self, batch: Batch) -> Results:
        """Score each event, learn from it, and forecast the entity's next one."""
        results = self._run(batch, self._learn)
        if self.settings.alerts.drift:
            surprises = [channel.surprise for channel in results.channels.values()]
            if drifts := self._drift.update(surprises):
                results.alerts[:] = sorted(results.alerts + drifts, key=lambda alert: alert.row)
        return results

    def peek(self, batch: Batch) -> Results:
        """What each event would score if it came next. Nothing is learned."""
        return self._run(batch, self._try)

    def describe(self, entity: str) -> dict[str, Any] | None:
        """An entity's forecasts and parameters, or None if it is unknown."""
        slots = self.entities.fetch([entity], create=False)
        if slots[0] < 0:
            return None
        parts = [{n: a[0] for n, a in part.items()} for part in self._read(slots, None)]
        states = {p.channel.name: p.describe(s) for p, s in zip(self._ports, parts, strict=False)}
        channels = {name: state for name, state in states.items() if state is not None}
        return {"entity": entity, "n": int(parts[-1]["n"]), "channels": channels}

    def forget(self, entity: str) -> bool:
        """Drop an entity and its retained events. Returns whether it was known."""
        self._history.forget(stable_hash(entity))
        return self.entities.forget(entity)

    def scores(self) -> dict[str, dict[str, Any]]:
        """Each channel's forecast quality over the events that this object has stepped."""
        sums = add_up(self.pool.call("statistics", self._everyone(True)))
        return {p.channel.name: p.summary(s) for p, s in zip(self._ports, sums, strict=False)}

    def running_scores(self) -> Any:
        """A copy of the sums behind `scores`, for the engine that takes over from this one."""
        sums = add_up(self.pool.call("statistics", self._everyone(True)))
        return copy.deepcopy((sums, [port.tally for port in self._ports]))

    def resume_scores(self, running: Any) -> None:
        """Go on from `running_scores`."""
        sums, tallies = copy.deepcopy(running)
        self.pool.tell("set_statistics", {0: (sums, True)})
        for port, tally in zip(self._ports, tallies, strict=True):
            port.tally = tally

    def retune(self, settings: Settings) -> None:
        """Adopt settings that differ only in their alerts and graph."""
        self.entities.begin_copy(self.entities.store.put)
        self.entities.copy_pending()
        shared, scores = self.shared_state(), self.running_scores()
        table = self.entities
        self.entities = EntityTable(self.pool, table.store, table.limit)
        self._start(settings, shared)
        self.resume_scores(scores)

    def persistence(self, most: int = 10_000) -> dict[str, Array]:
        """Each categorical channel's Φ, averaged over its diagonal, for resident entities."""
        slots = self.entities.resident()[:most]
        parts = self._read(slots, ("coefficients", "dims")) if len(slots) else []
        return {
            port.channel.name: port.processor.persistence(part)
            for port, part in zip(self._ports, parts, strict=False)
            if isinstance(port, LabelPort)
        }

    def retained(self, entity: str | None = None) -> Retained:
        """A copy of the events kept for Granger graphs: everyone's, or one entity's."""
        history = self._history.snapshot()
        keys, half_life = history["keys"], self.settings.graph.half_life_events
        kept = keys != 0 if entity is None else keys == np.uint64(stable_hash(entity))
        return Retained(
            [port.channel.name for port in self._ports],
            [list(port.code_names()) for port in self._ports],
            history["codes"].T[kept],
            keys[kept].view(np.int64),
            0.5 ** (np.arange(len(keys))[::-1][kept] / half_life) if half_life else None,
        )

    def shared_state(self) -> bytes:
        """Everything but the settings and the entities."""
        return pack(
            {
                "position": self.position,
                "merge_at": self._merge_at,
                "entities": self.entities.total,
                "schemas": self.entities.schemas,
                "ports": [port.snapshot() for port in self._ports],
                "thresholds": self._thresholds,
                "statistics": add_up(self.pool.call("statistics", self._everyone())),
                "history": self._history.snapshot(),
                "drift": self._drift.snapshot(),
            }
        )

    def snapshot(self) -> bytes:
        """The whole state of an engine that has no store."""
        store = self.entities.store
        assert isinstance(store, MemoryStore), "an engine with a store takes checkpoints instead"
        self.entities.begin_copy(store.put)
        self.entities.copy_pending()
        whole = [self.settings.to_dict(), self.shared_state(), sorted(store.entities.items())]
        return _MAGIC + FORMAT_VERSION.to_bytes(2, "little") + zlib.compress(pack(whole), 1)

    @classmethod
    def restore(cls, snapshot: bytes, **options: Any) -> Self:
        """An engine that goes on exactly where `snapshot` was taken."""
        if not snapshot.startswith(_MAGIC):
            raise StateError("this is not a streamcat snapshot")
        body = len(_MAGIC) + 2
        check_version(int.from_bytes(snapshot[len(_MAGIC) : body], "little"), "the snapshot")
        try:
            settings, shared, entities = unpack(zlib.decompress(snapshot[body:]))
        except (zlib.error, ValueError) as error:
            raise StateError(f"the snapshot is damaged: {error}") from error
        store = MemoryStore(dict(entities))
        return cls(Settings.from_dict(settings), store=store, shared=shared, **options)

    def _restore(self, shared: dict[str, Any]) -> Parts:
        self.position, self._merge_at = shared["position"], shared["merge_at"]
        self.entities.total = shared["entities"]
        self.entities.schemas = [list(map(tuple, schema)) for schema in shared["schemas"]]
        for port, snapshot in zip(self._ports, shared["ports"], strict=True):
            port.restore(snapshot)
        self._thresholds = shared["thresholds"]
        self._history.append(shared["history"]["keys"], list(shared["history"]["codes"]))
        self._drift = Drift(shared["drift"])
        return list(shared["statistics"])

    def _run(self, batch: Batch, action: Callable[[Text, Array, int], list[Parts]]) -> Results:
        """Apply `action` to stretches of the batch whose entities can all be resident at once."""
        assert len(batch), "a batch has at least one event"
        for port in self._ports:
            port.open(batch.channels[port.channel.name])
        entity = batch.entity.compact()
        size = len(batch) if len(entity.values) <= self.entities.limit else self.entities.limit
        pieces = []
        for start in range(0, len(batch), size):
            stretch = entity[start : start + size].compact() if size < len(batch) else entity
            pieces += action(stretch, np.array(batch.time[start : start + size]), start)

        *columns, whole = join(pieces)
        channels = {p.channel.name: p.results(c) for p, c in zip(self._ports, columns, strict=True)}
        alerts = explain(whole["fired"], channels, self.settings)
        n, flags, concern = whole["n"], whole["flags"], whole["concern"]
        return Results(entity, n, batch.time, flags, concern, channels, alerts)

    def _learn(self, entity: Text, time: Array, offset: int) -> list[Parts]:
        """Step segments in which the population model is frozen.

        A segment ends at a merge, or before an event that introduces a label.
        """
        slots = self.entities.fetch(entity.values, create=True)[entity.codes]
        pieces, start = [], offset
        while start < offset + len(slots):
            if sum(port.admit(start) for port in self._ports):
                self._reshape()
            ends = (port.next_newcomer() for port in self._ports)
            stop = min(offset + len(slots), start + self._merge_at - self.position, *ends)
            rows = slice(start - offset, stop - offset)

            work = self._work(slots[rows], time[rows], start)
            columns = self._spread("step", slots[rows], work)
            parts = zip(self._ports, work.values, columns, strict=False)
            self._history.append(work.key, [port.observe(start, *part) for port, *part in parts])
            pieces.append(columns)

            self.position, start = self.position + stop - start, stop
            if self.position == self._merge_at:
                self._merge()
        return pieces

    def _try(self, entity: Text, time: Array, offset: int) -> list[Parts]:
        slots = self.entities.fetch(entity.values, create=False)[entity.codes]
        keys = np.array([stable_hash(name) for name in entity.values], np.uint64)[entity.codes]
        pieces = []
        for start in range(0, len(slots), 1024):  # each event gets a copy of its entity
            rows = slice(start, start + 1024)
            work = self._work(slots[rows], time[rows], offset + start)._replace(key=keys[rows])
            pieces.append(self._spread("peek", slots[rows], work))
        return pieces

    def _work(self, slots: Array, time: Array, start: int) -> Work:
        values = [port.values(start, start + len(slots)) for port in self._ports]
        return Work(
            self.entities.slots["row"][slots], self.entities.slots["key"][slots], time, values
        )

    def _spread(self, method: str, slots: Array, work: Work) -> Parts:
        """Have each worker run its own events, and put the columns back in order."""
        if self.pool.size == 1:
            return list(self.pool.call(method, {0: (work,)})[0])
        shares = dict(self.entities.by_worker(slots))
        answers = self.pool.call(method, {w: (work.take(picks),) for w, picks in shares.items()})
        return interleave(answers, list(shares.values()))

    def _read(self, slots: Array, names: tuple[str, ...] | None) -> Parts:
        shares, rows = dict(self.entities.by_worker(slots)), self.entities.slots["row"][slots]
        answers = self.pool.call("read", {w: (rows[picks], names) for w, picks in shares.items()})
        return interleave(answers, list(shares.values()))

    def _merge(self) -> None:
        *statistics, alerts = add_up(self.pool.call("statistics", self._everyone()))
        for index, (port, sums) in enumerate(zip(self._ports, statistics, strict=True)):
            self._history.unlist(index, port.merge(sums))
        self._model.rules.merge(self._thresholds, alerts)
        self.pool.tell("begin_period", self._everyone(self._populations()))
        self._merge_at = next_merge(self.position)

    def _reshape(self) -> None:
        """Tell the workers of a new label, for which the arrays may have to grow."""
        schema = self._model.schema(self._populations())
        if [schema] != self.entities.schemas[-1:]:
            self.entities.copy_pending()  # a checkpoint under way knows only the earlier schemas
            self.entities.schemas.append(schema)
        self.pool.tell("publish", self._everyone(self._populations()))

    def _populations(self) -> Parts:
        return [*(port.population for port in self._ports), self._thresholds]

    def _everyone(self, *arguments: Any) -> dict[int, tuple[Any, ...]]:
        return dict.fromkeys(range(self.pool.size), arguments)


def check_version(version: int, what: str) -> None:
    """Refuse state from a later release, which this one could only misread."""
    if version > FORMAT_VERSION:
        raise StateError(
            f"{what} has format {version}, and this release reads up to format {FORMAT_VERSION};"
            " upgrade streamcat"
        )
