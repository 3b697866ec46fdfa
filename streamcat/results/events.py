"""Results in columns, and their plain-data form."""

import dataclasses
import math
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcat.channels.fields import ChannelResults
from streamcat.channels.registry import KINDS
from streamcat.config.channel import Channel
from streamcat.config.risk import RiskSettings, are_named
from streamcat.results.alerts import Alert
from streamcat.results.risks import RiskResults, column_names
from streamcat.values.batch import Column, Marks, Selection, Text, compact, concat

Floats = NDArray[np.float64]

FLAGS = ("late", "wild_time")  # bit i of `Results.flags`
WILD_TIME = 1 << FLAGS.index("wild_time")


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
    risk: RiskResults | None = None
    key: Any = None  # each entity's `stable_hash`, in results straight from the engine
    risks: Mapping[str, RiskResults] = dataclasses.field(default_factory=dict)  # if they have names
    # The next three are also only in results straight from the engine, and are never encoded.
    inputs: Mapping[str, Column] = dataclasses.field(default_factory=dict)  # that are no channels
    marks: Marks = dataclasses.field(default_factory=dict)  # as in the events' `Batch`
    is_verdict: Any = None  # which rows were lone verdicts, where a risk takes any

    @classmethod
    def empty(
        cls, named: Sequence[Channel], risks: Sequence[RiskSettings] = (), has_shadow: bool = False
    ) -> "Results":
        """Results of no events, which still have the columns of these channels and risks."""
        kinds = {channel.name: KINDS[channel.kind] for channel in named}
        channels = {name: ChannelResults.empty(k.results, k.fields) for name, k in kinds.items()}
        n, floats, flags = np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.uint8)
        by_name = {risk.title: RiskResults.empty(column_names(risk, has_shadow)) for risk in risks}
        first, listed = next(iter(by_name.values()), None), by_name if are_named(risks) else {}
        return cls(Text.of([]), n, floats, flags, floats, channels, [], first, risks=listed)

    def to_dicts(self) -> list[dict[str, Any]]:
        """Plain data that JSON can hold, one dict per event."""
        columns = (self.entity, self.n, self.time, self.concern)
        results: list[dict[str, Any]] = [
            {
                "entity": entity,
                "n": n,
                "time": None if math.isnan(time) else time,
                "alerts": [],
                "concern": concern,
                "channels": {},
            }
            for entity, n, time, concern in zip(*[c.tolist() for c in columns], strict=True)
        ]
        for name, channel in self.channels.items():
            for result, entry in zip(results, channel.to_dicts(), strict=True):
                if entry is not None:
                    result["channels"][name] = entry
        for name, risk in self.every_risk().items():
            for result, made in zip(results, risk.to_dicts(), strict=True):
                result.setdefault("risk", made)
                if name:
                    result.setdefault("risks", {})[name] = made
        for row, problem in self.risk_problems():
            results[row].setdefault("problems", []).append(problem)
        for alert in self.alerts:
            results[alert.row]["alerts"].append(alert.to_dict())
        for row in self.flags.nonzero()[0].tolist():
            results[row]["flags"] = flag_names(self.flags[row])
        return results

    def every_risk(self) -> Mapping[str, RiskResults]:
        """The risks by name. An engine's only risk has an empty name, unless it was given one."""
        return self.risks or ({"": self.risk} if self.risk else {})

    def risk_problems(self) -> list[tuple[int, dict[str, str]]]:
        """The faults that the risks found in outcomes and ids, each with its row."""
        found = (pair for risk in self.every_risk().values() for pair in risk.problems())
        return list({(row, *fault.values()): (row, fault) for row, fault in found}.values())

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

    def taken(self, rows: NDArray[np.int64], alerts: list[Alert]) -> "Results":
        """The results of these rows, in this order, with the alerts that belong to them there."""
        return self._select(rows, alerts)

    def without_details(self) -> "Results":
        """Only the columns that are always there."""
        plain = {name: c.without_details() for name, c in self.channels.items()}
        return dataclasses.replace(self, channels=plain)

    def compact(self) -> "Results":
        """The same results, holding no text that they do not use."""
        return self._rebuilt([self], lambda columns: compact(columns[0]))

    @classmethod
    def concat(cls, parts: Sequence["Results"]) -> "Results":
        """One after another. They must have the same label sets, and the same list of phrases."""
        starts = accumulate((len(part) for part in parts), initial=0)
        alerts = [
            alert._replace(row=start + alert.row)
            for part, start in zip(parts, starts, strict=False)
            for alert in part.alerts
        ]
        return cls._rebuilt(parts, concat, alerts)

    def tables(self) -> list[Mapping[str, Any]]:
        """Every column, by name: the events' own, each risk's, and then each channel's."""
        own = {"entity": self.entity, "n": self.n, "time": self.time, "flags": self.flags}
        own |= {"concern": self.concern} | {
            n: getattr(self, n) for n in ("key", "is_verdict") if getattr(self, n) is not None
        }
        return [
            own,
            *(risk.columns for risk in self.every_risk().values()),
            *(channel.columns for channel in self.channels.values()),
        ]

    def _select(self, rows: Selection, alerts: list[Alert]) -> "Results":
        return self._rebuilt([self], lambda columns: columns[0][rows], alerts)

    @staticmethod
    def _rebuilt(
        parts: Sequence["Results"], make: Callable[[Any], Any], alerts: list[Alert] | None = None
    ) -> "Results":
        """Results like the first part's, with each column made from that column of every part."""
        first = parts[0]
        own, *tables = (
            {name: make([table[name] for table in alike]) for name in alike[0]}
            for alike in zip(*[part.tables() for part in parts], strict=True)
        )
        risks = {
            name: RiskResults(tables.pop(0), old.phrases, old.subject)
            for name, old in first.every_risk().items()
        }
        channels = {
            name: ChannelResults(old.kind, old.fields, columns, old.label_sets)
            for (name, old), columns in zip(first.channels.items(), tables, strict=True)
        }
        risk, own["risks"] = next(iter(risks.values()), None), risks if first.risks else {}
        alerts = first.alerts if alerts is None else alerts
        shared = (name for name in first.inputs if all(name in part.inputs for part in parts))
        own["inputs"] = {name: make([part.inputs[name] for part in parts]) for name in shared}
        own["marks"] = {
            name: make([part.marks.get(name, np.zeros(len(part), np.uint8)) for part in parts])
            for name in dict.fromkeys(name for part in parts for name in part.marks)
        }
        return Results(**own, channels=channels, alerts=alerts, risk=risk)


def flag_names(bits: int) -> list[str]:
    """The flags that are set."""
    return [flag for i, flag in enumerate(FLAGS) if bits >> i & 1]
