"""The entities that the silence rules watch, in flat arrays, since there may be a million."""

import math
from array import array
from collections import OrderedDict
from collections.abc import Sequence
from itertools import islice
from typing import Any

import msgpack
import numpy as np

from streamcat.channels.layout import Array

MAX_WATCHED = 2**20
SILENT = math.inf  # the stamp of an entity that a rule has already reported

_MAX_SILENT = 10_000  # that every rule has reported, and that are still remembered
_NEAR_SLOTS = 4096
_NAME_BYTES = 170  # of memory for a usual name, with its place in the index
_COLUMNS = ("n", "turn", "arrived", "offset", "lag")


class WatchList:
    """Each watched entity has a slot: an index into every column.

    There is a column of `stamps` for each rule, which holds the stream's clock when the entity
    last satisfied that rule. The other columns hold its event number `n`, the `turn` in which its
    last event came, and what `Backlog` knows of it.
    """

    def __init__(self, rules: Sequence[str], clock: float, stored: dict[str, Any]) -> None:
        """`rules` names the rules. One that is not in `stored` starts for everyone at `clock`."""
        stored = _from_second_release(stored["heard"]) if "heard" in stored else stored
        self._rules = rules
        self.names: list[str] = msgpack.unpackb(stored["names"]) if "names" in stored else []
        self.slots = {name: slot for slot, name in enumerate(self.names)}
        size, columns, stamps = len(self.names), stored.get("columns", {}), stored.get("stamps", {})
        self.stamps = [_column(stamps.get(rule), size, clock) for rule in rules]
        self._columns = [_column(columns.get(name), size, math.nan) for name in _COLUMNS]
        self.n, self.turn, self.arrived, self.offset, self.lag = self._columns
        self.silent = OrderedDict.fromkeys(stored.get("silent", ()))  # by every rule, oldest first
        self._free: list[int] = []
        self.forget_order()

    @property
    def bytes(self) -> int:
        """About how much memory it takes, with the copy that a checkpoint makes."""
        return len(self.names) * (_NAME_BYTES + 16 * (len(self._rules) + len(_COLUMNS)))

    def add(self, name: str, stamp: float) -> int | None:
        """Start to watch an entity under every rule. Returns its slot, or None if none is left."""
        if len(self.slots) >= MAX_WATCHED:
            return None
        if not self._free:
            self._free.append(len(self.names))
            self.names.append("")
            for column in (*self.stamps, *self._columns):
                column.append(math.nan)
        slot = self.slots[name] = self._free.pop()
        self.names[slot], self.offset[slot], self.lag[slot] = name, math.nan, math.nan
        for column in self.stamps:
            column[slot] = stamp
        return slot

    def remove(self, name: str) -> None:
        """Stop watching an entity, and keep nothing of it."""
        if (slot := self.slots.pop(name, None)) is not None:
            self.silent.pop(name, None)
            self.names[slot] = ""
            self._free.append(slot)
            for column in self.stamps:
                column[slot] = SILENT

    def report(self, rule: int, slot: int) -> None:
        """Note that a rule has reported an entity, which it does once until the next value."""
        self.stamps[rule][slot] = SILENT
        if all(column[slot] == SILENT for column in self.stamps):
            self.silent[self.names[slot]] = None
            if len(self.silent) > _MAX_SILENT:
                self.remove(next(iter(self.silent)))

    def reported(self, most: int) -> set[str]:
        """For each rule, the `most` that sent last of the entities that it has reported.

        Any thread may ask. It reads copies, since an array that has a view on it cannot grow.
        """
        found: set[str] = set()
        for stamps in self.stamps:
            slots = np.flatnonzero(np.frombuffer(stamps.tobytes()) == SILENT)
            if len(slots) > most:
                slots = slots[np.argsort(-np.frombuffer(self.turn.tobytes())[slots])]
            found.update(islice(filter(None, map(self.names.__getitem__, slots)), most))
        return found

    def overdue(self, rule: int, cutoff: float, clock: float) -> Array:
        """The slots whose stamp is before `cutoff`, longest silent first.

        To spare a pass over every entity at each call, it keeps the few thousand slots with the
        earliest stamps. All the others have a stamp from the rule's horizon on.
        """
        stamps = np.frombuffer(self.stamps[rule])
        if cutoff > self._horizons[rule]:
            many = len(stamps) > _NEAR_SLOTS
            nearest = np.partition(stamps, _NEAR_SLOTS)[_NEAR_SLOTS] if many else clock
            self._horizons[rule] = max(min(float(nearest), clock), cutoff)
            self._near[rule] = np.flatnonzero(stamps < self._horizons[rule])
        near = self._near[rule]
        near_stamps = stamps[near]
        self.earliest[rule] = float(near_stamps.min(initial=self._horizons[rule]))
        slots = near[near_stamps < cutoff]
        return slots[np.lexsort((np.frombuffer(self.turn)[slots], stamps[slots]))]

    def forget_order(self) -> None:
        """Must follow any stamp that is earlier than the clock has been."""
        self._horizons = [-math.inf for _ in self._rules]
        self._near = [np.zeros(0, np.intp) for _ in self._rules]
        self.earliest = [-math.inf for _ in self._rules]  # no stamp of the rule is before this

    def move_stamps(self, factor: float, shift: float) -> None:
        """Multiply every stamp by `factor` and add `shift`. The silent stay silent."""
        for stamps in map(np.frombuffer, self.stamps):
            waiting = stamps != SILENT
            stamps[waiting] = stamps[waiting] * factor + shift
        self.forget_order()

    def snapshot(self) -> dict[str, Any]:
        """What the constructor takes."""
        used = np.fromiter(self.slots.values(), np.intp, len(self.slots))

        def copied(names: Sequence[str], columns: Sequence[Any]) -> dict[str, Array]:
            return {n: np.frombuffer(c)[used] for n, c in zip(names, columns, strict=True)}

        return {
            "names": msgpack.packb(list(self.slots)),
            "stamps": copied(self._rules, self.stamps),
            "columns": copied(_COLUMNS, self._columns),
            "silent": list(self.silent),
        }


def _column(stored: Array | None, size: int, default: float) -> "array[float]":
    return array("d", (np.full(size, default) if stored is None else stored).tobytes())


def _from_second_release(heard: Sequence[Sequence[Any]]) -> dict[str, Any]:
    """That release stored a [name, stamp, n] for each entity, and had only the rule named ""."""
    numbers = np.array([row[1:] for row in heard], float).reshape(-1, 2)
    turns = np.arange(-len(heard), 0.0)
    return {
        "names": msgpack.packb([row[0] for row in heard]),
        "stamps": {"": numbers[:, 0]},
        "columns": {"n": numbers[:, 1], "turn": turns, "arrived": np.zeros(len(heard))},
    }
