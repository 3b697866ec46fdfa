"""The entities of highest concern, in a fixed number of slots."""

from itertools import repeat
from typing import Any

import numpy as np

from streamcat.engine.results import Results

__all__ = ["Ranking"]

_HALF_LIFE_SECONDS = 4 * 3600  # so that entities that have left make way in the end
_REASON_EVENTS = 12  # for which an alert explains its entity's place
_MARGIN = 1.1  # by which a newcomer must beat the lowest, or near ties would swap for ever


class Ranking:
    """An entity without a slot takes the lowest one when its concern is higher."""

    def __init__(self, slots: int = 1024) -> None:
        self._slots: dict[str, int] = {}
        self._names: list[str | None] = [None] * slots
        self._reasons: dict[str, tuple[int, str]] = {}
        self._concern = np.full(slots, -1.0)  # negative in a free slot
        self._n = np.zeros(slots, np.int64)
        self._seen = np.zeros(slots)

    def add(self, results: Results, now: float) -> None:
        """Take each entity's last event."""
        names, codes = results.entity.values, results.entity.codes
        last = np.zeros(len(names), np.int64)
        last[codes] = np.arange(len(codes))
        slots = np.fromiter(map(self._slots.get, names, repeat(-1)), np.int64, len(names))
        known = slots >= 0
        self._write(slots[known], results, last[known], now)

        standing = self._faded(now) * _MARGIN
        concern = results.concern[last]
        rising = (~known & (concern > standing.min())).nonzero()[0]
        if len(rising):
            rising = rising[np.argsort(-concern[rising])[: len(standing)]]
            lowest = np.argsort(standing)[: len(rising)]
            wins = concern[rising] > standing[lowest]
            for code, slot in zip(rising[wins].tolist(), lowest[wins].tolist(), strict=True):
                self._vacate(self._names[slot])
                self._names[slot], self._slots[names[code]] = names[code], slot
            self._write(lowest[wins], results, last[rising[wins]], now)

        for alert in results.alerts:
            if alert.kind != "drift" and (name := names[codes[alert.row]]) in self._slots:
                self._reasons[name] = (int(results.n[alert.row]), alert.reason)

    def top(self, most: int, now: float, containing: str = "") -> list[dict[str, Any]]:
        """The highest first, among the names that contain some text in any case."""
        faded, wanted = self._faded(now), containing.casefold()
        rows: list[dict[str, Any]] = []
        for slot in np.argsort(-faded, kind="stable").tolist():
            name = self._names[slot]
            if name is None or len(rows) == most:
                break
            if wanted in name.casefold():
                n, (alerted, reason) = int(self._n[slot]), self._reasons.get(name, (0, None))
                row = {"entity": name, "n": n, "concern": float(faded[slot])}
                recent = reason if n - alerted <= _REASON_EVENTS else None
                rows.append(row | {"age": now - float(self._seen[slot]), "reason": recent})
        return rows

    def erase(self, entity: str) -> None:
        """Free an entity's slot."""
        if (slot := self._slots.get(entity)) is not None:
            self._vacate(entity)
            self._names[slot], self._concern[slot] = None, -1.0

    def _vacate(self, name: str | None) -> None:
        if name is not None:
            del self._slots[name]
            self._reasons.pop(name, None)

    def _write(self, slots: Any, results: Results, rows: Any, now: float) -> None:
        self._concern[slots], self._n[slots] = results.concern[rows], results.n[rows]
        self._seen[slots] = now

    def _faded(self, now: float) -> Any:
        fading = 0.5 ** ((now - self._seen) / _HALF_LIFE_SECONDS)
        return np.where(self._concern < 0.0, -1.0, self._concern * fading)
