"""Results in columns, and their plain-data form."""

import dataclasses
import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcat.values.batch import Selection, Text

Floats = NDArray[np.float64]

FLAGS = ("late", "wild_time")  # bit i of `Results.flags`


class Alert(NamedTuple):
    """An alert raised by the event in `row` of the results."""

    row: int
    kind: str  # unlikely, sustained, regime_change, watch or drift
    channel: str | None
    reason: str

    def to_dict(self) -> dict[str, Any]:
        """The alert as it appears in a result."""
        return {"kind": self.kind, "channel": self.channel, "reason": self.reason}


@dataclass(frozen=True, slots=True)
class LabelResults:
    """A categorical or binned channel over E events. `p` is NaN where an event lacks it.

    Event i's forecast lists `labels = label_sets[label_set[i]]`: `next[i, 0]` is the mass of all
    other labels, `next[i, 1 + k]` that of `labels[k]`, and any further columns are zero.
    `details` holds the columns given on request, each with a row per event.
    """

    value: Text
    p: Floats
    surprise: Floats
    tail: Floats
    next: Floats
    label_set: NDArray[np.int32]
    label_sets: Sequence[Sequence[str]]
    details: dict[str, NDArray[Any]] = field(default_factory=dict)

    def to_dicts(self) -> list[dict[str, Any] | None]:
        """The channel's entry in each event's result."""
        columns = (self.value, self.p, self.surprise, self.tail, self.next, self.label_set)
        entries = [
            None
            if value is None
            else {
                "value": value,
                "p": p,
                "surprise": surprise,
                "tail": tail,
                "next": dict(zip(self.label_sets[listed], mass[1:], strict=False)),
                "next_other": mass[0],
            }
            for value, p, surprise, tail, mass, listed in _rows(columns)
        ]
        if self.details:
            _add_details(entries, self.details)
        return entries


@dataclass(frozen=True, slots=True)
class CountResults:
    """A count channel over E events. `value` and `p` are NaN where an event lacks it."""

    value: Floats
    p: Floats
    surprise: Floats
    tail: Floats
    mean: Floats
    quantiles: NDArray[np.int64]  # (E, 3): 5%, 50% and 95% of the next count
    regime: NDArray[np.int64]
    regime_p: Floats  # (E, states)
    details: dict[str, NDArray[Any]] = field(default_factory=dict)

    def to_dicts(self) -> list[dict[str, Any] | None]:
        """The channel's entry in each event's result."""
        scores = (self.value, self.p, self.surprise, self.tail)
        columns = (*scores, self.mean, self.quantiles, self.regime, self.regime_p)
        entries = [
            None
            if math.isnan(value)
            else {
                "value": int(value),
                "p": p,
                "surprise": surprise,
                "tail": tail,
                "next": {"mean": mean, "q05": q[0], "q50": q[1], "q95": q[2]},
                "regime": regime,
                "regime_p": regime_p,
            }
            for value, p, surprise, tail, mean, q, regime, regime_p in _rows(columns)
        ]
        if self.details:
            _add_details(entries, self.details)
        return entries


ChannelResults = LabelResults | CountResults


@dataclass(frozen=True, slots=True)
class Results:
    """One result per event of a batch, in the batch's order."""

    entity: Text
    n: NDArray[np.int64]  # the entity's event number, from 1
    time: Floats
    flags: NDArray[np.uint8]
    concern: Floats  # how much attention the entity needs now; 1 is the edge of an alert
    channels: dict[str, ChannelResults]
    alerts: list[Alert]  # by rising row

    def to_dicts(self) -> list[dict[str, Any]]:
        """Plain data that JSON can hold, one dict per event."""
        results: list[dict[str, Any]] = [
            {
                "entity": entity,
                "n": n,
                "time": None if math.isnan(time) else time,
                "alerts": [],
                "channels": {},
            }
            for entity, n, time in _rows((self.entity, self.n, self.time))
        ]
        for name, channel in self.channels.items():
            for result, entry in zip(results, channel.to_dicts(), strict=True):
                if entry is not None:
                    result["channels"][name] = entry
        for alert in self.alerts:
            results[alert.row]["alerts"].append(alert.to_dict())
        for row in self.flags.nonzero()[0]:
            results[row]["flags"] = [f for i, f in enumerate(FLAGS) if self.flags[row] >> i & 1]
        return results

    def __len__(self) -> int:
        return len(self.n)

    def part(self, start: int, stop: int) -> "Results":
        """The results of rows `start` to `stop`."""
        if start == 0 and stop >= len(self):
            return self
        first, last = (bisect_left(self.alerts, row, key=itemgetter(0)) for row in (start, stop))
        alerts = [alert._replace(row=alert.row - start) for alert in self.alerts[first:last]]
        return self._select(slice(start, stop), alerts)

    def where(self, kept: NDArray[np.bool_]) -> "Results":
        """The results of the rows that are true in `kept`."""
        rows = kept.cumsum() - 1
        alerts = [a._replace(row=int(rows[a.row])) for a in self.alerts if kept[a.row]]
        return self._select(kept, alerts)

    def without_details(self) -> "Results":
        """Only the columns that are always there."""
        plain = {name: dataclasses.replace(c, details={}) for name, c in self.channels.items()}
        return dataclasses.replace(self, channels=plain)

    def _select(self, rows: Selection, alerts: list[Alert]) -> "Results":
        channels = {name: _slice_columns(part, rows) for name, part in self.channels.items()}
        columns = (self.n[rows], self.time[rows], self.flags[rows], self.concern[rows])
        return Results(self.entity[rows], *columns, channels, alerts)


def _slice_columns(table: Any, rows: Selection) -> Any:
    changes: dict[str, Any] = {}
    for name in table.__slots__:
        column = getattr(table, name)
        if isinstance(column, np.ndarray | Text):
            changes[name] = column[rows]
        elif name == "details":
            changes[name] = {key: detail[rows] for key, detail in column.items()}
    return dataclasses.replace(table, **changes)


def _rows(columns: Sequence[Text | NDArray[Any]]) -> "zip[tuple[Any, ...]]":
    return zip(*[column.tolist() for column in columns], strict=True)


def _add_details(entries: list[dict[str, Any] | None], details: dict[str, NDArray[Any]]) -> None:
    """A column named `models.latent` becomes `entry["models"]["latent"]`.

    A two-dimensional column has a value for each listed label.
    """
    for name, column in details.items():
        group, _, key = name.partition(".")
        for entry, value in zip(entries, column.tolist(), strict=True):
            if entry is not None:
                if column.ndim == 2:
                    value = dict(zip(entry["next"], value, strict=False))
                if key:
                    entry.setdefault(group, {})[key] = value
                else:
                    entry[name] = value
