"""The entities of highest risk, or else concern, in a fixed number of slots."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array, stable_hash
from streamcat.granger.patterns import number_values
from streamcat.results.events import Results

__all__ = ["SLOTS", "Ranking", "risks_of"]

SLOTS = 1024

_HALF_LIFE_SECONDS = 4 * 3600  # so that entities that have left make way in the end
_PATIENCE_GAPS, _HALF_LIFE_GAPS = 3.0, 3.0  # the same in the events' own time, in usual gaps
_UNLEARNED = 1e-6  # scales concern while there is a risk model, but no risk yet
_REASON_EVENTS = 12  # for which an alert explains its entity's place
_SEEN_CELLS = 2**16
_MARGIN = 1.1  # by which a newcomer must beat the lowest, or near ties would swap for ever


class _Events(NamedTuple):
    key: Array
    code: Array  # of the entity's name, in the event's own batch
    n: Array
    time: Array
    flags: Array
    standing: Array
    batch: Array

    @classmethod
    def latest(cls, batches: Sequence[Results]) -> "_Events":
        """In order, and without most of those whose entity comes again in a later batch."""
        seen, parts = np.zeros(_SEEN_CELLS, np.uint64), []
        for number, results in reversed(list(enumerate(batches))):
            cells = results.key.view(np.int64) & (_SEEN_CELLS - 1)
            is_unseen = seen.take(cells) != results.key
            if results.is_verdict is not None:
                is_unseen &= ~results.is_verdict
            rows = is_unseen.nonzero()[0]
            own = (results.key, results.entity.codes, results.n, results.time, results.flags)
            columns = [column.take(rows) for column in own]
            parts.append([*columns, _standing(results, rows), np.full(len(rows), number, np.int32)])
            seen.put(cells.take(rows), columns[0])
        return cls(*map(np.concatenate, zip(*reversed(parts), strict=True)))

    @classmethod
    def stored(cls, entities: Sequence[dict[str, Any]]) -> "_Events":
        """The last events of entities that the `entities` request has listed, as one batch."""
        keys = np.array([stable_hash(entity["entity"]) for entity in entities], np.uint64)
        n, time, standing = (
            np.array([entity[key] for entity in entities], float)
            for key in ("n", "time", "concern")
        )
        if any("risk" in entity for entity in entities):
            risk = np.array([entity.get("risk", {}).get("p") for entity in entities], float)
            standing = np.where(np.isnan(risk), _UNLEARNED * standing, risk)
        zeros = np.zeros(len(keys), np.int32)
        return cls(keys, np.arange(len(keys)), n.astype(np.int64), time, zeros, standing, zeros)


class Ranking:
    """An entity without a slot takes the lowest one when it stands higher."""

    def __init__(self, slots: int = SLOTS) -> None:
        self._slots: dict[str, int] = {}
        self._names: list[str | None] = [None] * slots
        self._reasons: dict[str, tuple[int, str]] = {}
        self._concern = np.full(slots, -1.0)  # or the risk; negative in a free slot
        self._keys, self._n = np.zeros(slots, np.uint64), np.zeros(slots, np.int64)
        self._seen = np.zeros(slots)
        self._time, self._gap = np.full((2, slots), np.nan)  # of its last event, and between two
        self._is_fresh = np.zeros(slots, bool)  # whether an event has come since the start
        self._stored_risks: dict[str, dict[str, Any]] = {}  # of entities that were offered

    def add(self, batches: Sequence[Results], now: float) -> None:
        """Take each entity's last event among these results."""
        events = _Events.latest(batches)
        if not (size := len(events.key)):
            return
        numbers, first = number_values(np.append(events.key[::-1], self._keys).view(np.int64))
        last, ranked = size - 1 - first[first < size], numbers[size:]
        slots = (ranked < len(last)).nonzero()[0]
        rows = last[ranked[slots]]
        steps = np.maximum(events.n[rows] - self._n[slots], 1)
        gaps = (events.time[rows] - self._time[slots]) / steps
        self._gap[slots[gaps > 0]] = gaps[gaps > 0]
        self._write(slots, events, rows, now)
        names_by_batch = [results.entity.values for results in batches]
        self._admit(names_by_batch, events, np.delete(last, ranked[slots]), now)

        for results in batches:
            names, codes = results.entity.values, results.entity.codes
            for alert in results.alerts:
                explains = alert.kind not in ("drift", "silence", "correction")
                if explains and (name := names[codes[alert.row]]) in self._slots:
                    self._reasons[name] = (int(results.n[alert.row]), alert.reason)

    def offer(self, entities: Sequence[dict[str, Any]], now: float) -> None:
        """Take entities as the `entities` request lists them. One that has sent since is kept."""
        slots = [self._slots.get(entity["entity"], -1) for entity in entities]
        events, names = _Events.stored(entities), [entity["entity"] for entity in entities]
        held = np.array(slots)
        is_outdated = (held >= 0) & ~self._is_fresh[held] & (self._n[held] != events.n)
        self._write(held[is_outdated], events, np.flatnonzero(is_outdated), now)
        self._admit([names], events, np.flatnonzero(held < 0), now)
        for entity in entities:
            if entity["entity"] in self._slots and "risk" in entity:
                self._stored_risks[entity["entity"]] = risks_of(entity)

    def top(
        self, most: int, now: float, wanted: Callable[[str], bool] = lambda name: True
    ) -> list[dict[str, Any]]:
        """The highest first, among the names that are `wanted`."""
        rows: list[dict[str, Any]] = []
        is_overdue = self._gaps_since_last() > _PATIENCE_GAPS
        standing = self._faded(now)
        for slot in np.argsort(-standing, kind="stable").tolist():
            name = self._names[slot]
            if name is None or len(rows) == most:
                break
            if wanted(name):
                own = {"overdue": bool(is_overdue[slot]), "standing": float(standing[slot])}
                rows.append(self._row(name, slot, now) | own)
        return rows

    def erase(self, entity: str) -> None:
        """Free an entity's slot."""
        if (slot := self._slots.get(entity)) is not None:
            self._vacate(entity)
            self._names[slot], self._keys[slot], self._concern[slot] = None, 0, -1.0

    def latest_time(self) -> float | None:
        """The time that the events have reached. A few wrong clocks do not move it."""
        times = np.sort(self._time[(self._time == self._time) & (self._concern >= 0.0)])
        doubted = (len(times) > 2) + len(times) // 100
        return float(times[-1 - doubted]) if len(times) else None

    def snapshot(self, now: float) -> dict[str, Any]:
        """Plain data. It holds ages, since `now` starts anew with each process."""
        columns = (self._concern, self._n, now - self._seen, self._time, self._gap)
        plain = [column.tolist() for column in columns]
        return {"names": self._names[:], "reasons": dict(self._reasons), "columns": plain}

    def restore(self, stored: dict[str, Any], now: float) -> None:
        """The inverse of `snapshot`."""
        concern, n, ages, time, gap = map(np.array, stored["columns"])
        self._concern, self._n, self._seen, self._time, self._gap = (
            concern,
            n,
            now - ages,
            time,
            gap,
        )
        self._names, self._reasons = stored["names"], stored["reasons"]
        self._slots = {name: slot for slot, name in enumerate(self._names) if name is not None}
        self._keys = np.array([stable_hash(name) if name else 0 for name in self._names], np.uint64)

    def _row(self, name: str, slot: int, now: float) -> dict[str, Any]:
        n, (alerted, reason) = int(self._n[slot]), self._reasons.get(name, (0, None))
        age, time = now - float(self._seen[slot]), float(self._time[slot])
        return {
            "entity": name,
            "n": n,
            "time": None if math.isnan(time) else time,
            "concern": float(self._concern[slot]) * 0.5 ** (age / _HALF_LIFE_SECONDS),
            "stored": self._stored_risks.get(name),
            "reason": reason if 0 <= n - alerted <= _REASON_EVENTS else None,
            "since": n - alerted,
        }

    def _gaps_since_last(self) -> Array:
        """For each slot, how many of the usual gaps have passed since its last event, or NaN."""
        gaps, latest = self._gap[self._gap > 0], self.latest_time()
        if latest is None or not len(gaps):
            return self._time * np.nan
        passed: Array = (latest - self._time) / np.median(gaps)
        return passed

    def _vacate(self, name: str | None) -> None:
        if name is not None:
            del self._slots[name]
            self._reasons.pop(name, None)
            self._stored_risks.pop(name, None)

    def _admit(
        self, names: Sequence[Sequence[str]], events: _Events, rows: Array, now: float
    ) -> None:
        """Give slots to those of these events' entities that stand higher than the lowest."""
        standing = self._faded(now) * _MARGIN
        rows = rows[events.standing[rows] > standing.min()]
        rows = rows[np.argsort(-events.standing[rows])[: len(standing)]]
        slots = np.argsort(standing)[: len(rows)]
        wins = events.standing[rows] > standing[slots]
        rows, slots = rows[wins], slots[wins]
        owners = events.batch[rows].tolist()
        for owner, code, slot in zip(
            owners, events.code[rows].tolist(), slots.tolist(), strict=True
        ):
            name = names[owner][code]
            self._vacate(self._names[slot])
            self._names[slot], self._slots[name] = name, slot
        self._keys[slots], self._time[slots], self._gap[slots] = events.key[rows], np.nan, np.nan
        self._write(slots, events, rows, now)

    def _write(self, slots: Array, events: _Events, rows: Array, now: float) -> None:
        self._concern[slots], self._n[slots] = events.standing[rows], events.n[rows]
        self._seen[slots], self._is_fresh[slots] = now, True
        self._time[slots] = np.where(events.flags[rows] == 0, events.time[rows], self._time[slots])

    def _faded(self, now: float) -> Any:
        fading = 0.5 ** ((now - self._seen) / _HALF_LIFE_SECONDS)
        overdue = np.clip(self._gaps_since_last() - _PATIENCE_GAPS, 0.0, 900.0)
        fading = np.fmin(fading, 0.5 ** (overdue / _HALF_LIFE_GAPS))
        return np.where(self._concern < 0.0, -1.0, self._concern * fading)


def risks_of(entity: dict[str, Any]) -> dict[str, Any]:
    """The part of an entity's stored state that can stand in for its last event's result."""
    return {key: entity[key] for key in ("n", "risk", "risks") if key in entity}


def _standing(results: Results, rows: Array) -> Array:
    """A surprise can be a recovery, so where there is a risk, only that counts."""
    concern = results.concern.take(rows)
    if not results.risk:
        return concern
    risk = results.risk.p.take(rows)
    return np.where(np.isnan(risk), _UNLEARNED * concern, risk)
