"""The engine behind every door: what it can tell, and how it is stored. `stepper.py` steps it."""

import copy
from collections.abc import Sequence
from typing import Any, Self, cast

import numpy as np

from streamcat.channels.labels import persistence
from streamcat.channels.labels.kind import Labels
from streamcat.channels.layout import Array, size_of, stable_hash
from streamcat.engine.alerts.drift import Drift
from streamcat.engine.alerts.rules import AlertRules
from streamcat.engine.arrivals import latest_time
from streamcat.engine.changes import carry_over
from streamcat.engine.codec import pack
from streamcat.engine.entities import EntityStore, EntityTable, MemoryStore
from streamcat.engine.history import Retained
from streamcat.engine.model import ALERTS, ENTITY, Model, Parts
from streamcat.engine.parts import interleave
from streamcat.engine.pool import Pool, ThreadPool
from streamcat.engine.settings import Settings
from streamcat.engine.snapshot import (
    FORMAT_VERSION,
    check_version,
    read_shared,
    read_snapshot,
    write_snapshot,
)
from streamcat.engine.stepper import Stepper
from streamcat.errors import SettingsError
from streamcat.values.batch import Batch, Problem
from streamcat.values.checks import check_range, did_you_mean

__all__ = ["FORMAT_VERSION", "Engine", "check_version"]

_MAX_UNUSED = 8  # labels of one offer that are named as problems


class Engine(Stepper):
    """Steps batches of events, or single ones.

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
        """`shared` is an earlier engine's `shared_state`, whose entities are in the `store`."""
        if not settings.channels:
            raise SettingsError(
                "there are no channels: name a categorical, binned, count or measured one"
            )
        check_range("max_entities", max_entities, 1, 2**31)
        pool = pool or ThreadPool()
        super().__init__(pool, EntityTable(pool, store or MemoryStore(), max_entities), details)
        self._start(settings, read_shared(shared, settings) if shared else None)

    def _start(self, settings: Settings, shared: dict[str, Any] | None) -> None:
        self._build(settings, shared and shared.get("guards"))
        if shared:
            self._restore(shared)
        self.pool.start(self._model)
        self._reshape()
        if shared:
            self.pool.tell("set_statistics", {0: (shared["statistics"], False)})

    def describe(self, entity: str) -> dict[str, Any] | None:
        """An entity's forecasts and parameters, or None if it is unknown."""
        slots = self.entities.fetch([entity], create=False)
        if slots[0] < 0:
            return None
        own = {part: {n: a[0] for n, a in rows.items()} for part, rows in self._read(slots).items()}
        states = {
            kind.channel.name: kind.describe(own[name], self._encoders[name])
            for name, kind in self._model.kinds.items()
        }
        state: dict[str, Any] = {
            "entity": entity,
            "n": int(own[ENTITY]["n"]),
            "time": latest_time(own[ENTITY]),
            "concern": cast(AlertRules, self._model.parts[ALERTS]).concern(own[ALERTS]),
            "channels": {name: known for name, known in states.items() if known is not None},
        }
        if self._risk and (risk := self._risk.describe(own[self._risk.name])):
            state |= {"risk": risk, "concern": max(state["concern"], self._risk.concern(risk["p"]))}
        return state

    def forget(self, entity: str) -> bool:
        """Drop an entity and its retained events. Returns whether it was known."""
        self._history.forget(stable_hash(entity))
        self.guards.drop(entity)
        if self._risk:
            self._risk.learner.forget(stable_hash(entity))
        return self.entities.forget(entity)

    def close(self, entity: str) -> bool:
        """End an entity's episode, so that its next event is its first. Returns whether it had one.

        Its events go on waiting for their outcome, and stay in the graphs as another entity's.
        """
        known = self.entities.forget(entity)
        self.guards.drop(entity)
        if known:
            self._history.close(stable_hash(entity))
            if self._risk:
                self._risk.learner.end_episode(stable_hash(entity), self.position)
        return known

    @property
    def entity_bytes(self) -> int:
        """The size of a resident entity's arrays, which grows as labels are listed."""
        return sum(map(size_of, self._model.state_layouts(self._populations()).values()))

    def entity_bytes_after(self, batch: Batch) -> int:
        """The most that `entity_bytes` can be after this batch."""
        layouts = self._model.state_layouts(self._populations())
        for item, (name, encoder) in zip(self.settings.inputs, self._encoders.items(), strict=True):
            layouts[name] = encoder.state_layout_after(batch.channels[item.name])
        return sum(map(size_of, layouts.values()))

    def listed(self) -> dict[str, Sequence[str]]:
        """The labels that each channel's `next` lists now, if it lists any."""
        return {k.channel.name: self._encoders[n].labels for n, k in self._model.kinds.items()}

    def unused_offers(self, values: Sequence[Any]) -> list[Problem]:
        """Those among an event's values whose label is not listed, and so changes no forecast."""
        given = {item.name: value for item, value in zip(self.settings.inputs, values, strict=True)}
        problems = []
        for channel, offers in self.settings.offers.items():
            listed = self.listed()[channel]
            for offer in offers:
                unknown = [label for label in given[offer] or () if label not in listed]
                for label in unknown[:_MAX_UNUSED]:
                    hint = did_you_mean(label, listed)
                    reason = f"it was left out, since {channel} does not list this label{hint}"
                    problems.append(Problem(0, f"{offer}.{label}", reason))
        return problems

    def scores(self) -> dict[str, dict[str, Any]]:
        """Each channel's forecast quality over the events that this object has stepped."""
        sums = self._statistics(scores=True)
        return {
            kind.channel.name: kind.summary(sums[name], self._encoders[name])
            for name, kind in self._model.kinds.items()
        }

    def risk_summary(self) -> dict[str, Any] | None:
        """The same for the risk, with what it has learned."""
        risk = self._risk
        return risk.summary(self._statistics(scores=True)[risk.name]) if risk else None

    def running_scores(self) -> Any:
        """A copy of the sums behind `scores`, for the engine that takes over from this one."""
        tallies = {name: front.tally for name, front in self._fronts.items()}
        return copy.deepcopy((self._statistics(scores=True), tallies))

    def resume_scores(self, running: Any) -> None:
        """Go on from `running_scores`."""
        sums, tallies = copy.deepcopy(running)
        self.pool.tell("set_statistics", {0: (sums, True)})
        for name in tallies.keys() & self._fronts.keys():
            self._fronts[name].tally = tallies[name]

    def retune(self, settings: Settings) -> list[str]:
        """Adopt other settings. Returns what is dropped or starts afresh; the rest is kept."""
        self._store_changed()
        shared, scores = read_shared(self.shared_state(), self.settings), self.running_scores()
        notes = carry_over(shared, self._model, Model(settings, self._details))
        self.entities = EntityTable(self.pool, self.entities.store, self.entities.limit)
        self._start(settings, shared)
        if not notes:
            self.resume_scores(scores)
        return notes

    def persistence(self, most: int = 10_000) -> dict[str, Any]:
        """Each categorical channel's `Persistence`, for resident entities."""
        slots = self.entities.resident()[:most]
        keys = self.entities.slots["key"][slots]
        parts = self._read(slots, persistence.ARRAYS) if len(slots) else {}
        return {
            kind.channel.name: persistence.persistence(keys, parts[name], self._encoders[name])
            for name, kind in self._model.kinds.items()
            if parts and isinstance(kind, Labels)
        }

    def retained(self, entity: str | None = None) -> Retained:
        """A copy of the events kept for Granger graphs: everyone's, or one entity's."""
        history = self._history.snapshot()
        keys, half_life = history["keys"], self.settings.graph.half_life_events
        kept = keys != 0 if entity is None else keys == np.uint64(stable_hash(entity))
        return Retained(
            [channel.name for channel in self.settings.channels],
            [list(kind.code_names(self._encoders[n])) for n, kind in self._model.kinds.items()],
            history["codes"].T[kept],
            keys[kept].view(np.int64),
            0.5 ** (np.arange(len(keys))[::-1][kept] / half_life) if half_life else None,
        )

    def shared_state(self) -> bytes:
        """Everything but the settings and the entities."""
        return pack(
            {
                "position": self.position,
                "merge_at": self._schedule.merge_at,
                "period": [self._schedule.began_at, self._schedule.began_time],
                "born": self._schedule.born,
                "entities": self.entities.total,
                "schemas": self.entities.schemas,
                "fronts": {name: front.snapshot() for name, front in self._fronts.items()},
                "statistics": self._statistics(),
                "history": self._history.snapshot(),
                "drift": self._drift.snapshot(),
                "guards": self.guards.snapshot(),
            }
        )

    def snapshot(self) -> bytes:
        """The whole state of an engine that has no state directory."""
        store = self.entities.store
        assert isinstance(store, MemoryStore), "a durable engine takes checkpoints instead"
        self._store_changed()
        return write_snapshot(self.settings, self.shared_state(), store.entities)

    @classmethod
    def restore(cls, snapshot: bytes, **options: Any) -> Self:
        """An engine that goes on exactly where `snapshot` was taken."""
        settings, shared, entities = read_snapshot(snapshot)
        return cls(settings, store=MemoryStore(entities), shared=shared, **options)

    def _restore(self, shared: dict[str, Any]) -> None:
        self.position, self._schedule.merge_at = shared["position"], shared["merge_at"]
        self._schedule.began_at, self._schedule.began_time = shared["period"]
        self._schedule.born = shared.get("born", 0)
        self.entities.total = shared["entities"]
        self.entities.schemas = [list(map(tuple, schema)) for schema in shared["schemas"]]
        for name in shared["fronts"].keys() & self._fronts.keys():
            self._fronts[name].restore(shared["fronts"][name])
        self._history.append(shared["history"]["keys"], list(shared["history"]["codes"]))
        self._drift = Drift(shared["drift"])

    def _store_changed(self) -> None:
        self.entities.begin_copy(self.entities.store.put)
        self.entities.copy_pending()

    def _read(self, slots: Array, names: tuple[str, ...] | None = None) -> Parts:
        shares, rows = dict(self.entities.by_worker(slots)), self.entities.slots["row"][slots]
        answers = self.pool.call("read", {w: (rows[picks], names) for w, picks in shares.items()})
        return interleave(answers, list(shares.values()))
