"""The few things in the stream that the page must not overlook, whoever they happen to."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamcat.config.risk import RiskSettings
from streamcat.results.events import Results
from streamcat.values.batch import Text
from streamcat.values.marks import UNUSABLE
from streamcat.values.outcomes import read_outcomes

__all__ = ["Notable"]

Document = dict[str, Any]

_MAX_ENTITIES = 1024
_MAX_REJECTED = 5


class Notable:
    """The latest outcomes, risk alerts and rejected values. Each table has its oldest first."""

    def __init__(self, risks: Sequence[RiskSettings]) -> None:
        self._risks = risks
        self.outcomes: dict[str, Document] = {}  # by entity: `name`, `value`, `n` and `time`
        self.alerted_risks: dict[str, float] = {}  # by entity: its risk at its last risk alert
        self.rejected: list[Document] = []  # each with `entity`, `channel` and `time`

    def add(self, results: Results) -> None:
        """Look through a batch's results."""
        for risk in self._risks:
            if isinstance(column := results.inputs.get(risk.outcome), Text):
                for row in np.flatnonzero(read_outcomes(column) > 0.0)[-_MAX_ENTITIES:].tolist():
                    value = {"name": risk.outcome, "value": column.values[column.codes[row]]}
                    when = {"n": int(results.n[row]), "time": _time(results, row)}
                    _keep(self.outcomes, _entity(results, row), value | when)
        for alert in results.alerts:
            if alert.kind == "risk" and results.risk:
                p = float(results.risk.p[alert.row])
                _keep(self.alerted_risks, _entity(results, alert.row), p)
        for channel, marks in results.marks.items():
            for row in np.flatnonzero(marks & UNUSABLE)[-4 * _MAX_REJECTED :].tolist():
                self._reject(_entity(results, row), channel, _time(results, row))

    def erase(self, entity: str) -> None:
        """Keep nothing of an entity."""
        self.outcomes.pop(entity, None)
        self.alerted_risks.pop(entity, None)
        self.rejected = [entry for entry in self.rejected if entry["entity"] != entity]

    def snapshot(self) -> Document:
        """Plain data. Rejected values are left out, since their count starts anew too."""
        return {"outcomes": dict(self.outcomes), "alerted_risks": dict(self.alerted_risks)}

    def restore(self, stored: Document) -> None:
        """The inverse of `snapshot`."""
        self.outcomes, self.alerted_risks = stored["outcomes"], stored["alerted_risks"]

    def _reject(self, entity: str, channel: str, time: float | None) -> None:
        others = [x for x in self.rejected if (x["entity"], x["channel"]) != (entity, channel)]
        latest = {"entity": entity, "channel": channel, "time": time}
        self.rejected = [*others[1 - _MAX_REJECTED :], latest]


def _keep(table: dict[str, Any], entity: str, entry: Any) -> None:
    table.pop(entity, None)
    table[entity] = entry
    if len(table) > _MAX_ENTITIES:
        del table[next(iter(table))]


def _entity(results: Results, row: int) -> str:
    return results.entity.values[results.entity.codes[row]]


def _time(results: Results, row: int) -> float | None:
    return None if math.isnan(time := float(results.time[row])) else time
