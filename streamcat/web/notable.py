"""The few things in the stream that the page must not overlook, whoever they happen to."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamcat.config.risk import RiskSettings
from streamcat.results.events import Results
from streamcat.results.risks import RiskResults
from streamcat.values.marks import UNUSABLE
from streamcat.values.outcomes import NO, YES

__all__ = ["Notable"]

Document = dict[str, Any]

_MAX_ENTITIES = 1024
_MAX_VERDICTS = 32  # of one entity
_MAX_REJECTED = 5
_TABLES = ("outcomes", "verdicts", "alerted_risks")


class Notable:
    """The latest outcomes, verdicts, risk alerts and rejected values.

    Each table is by entity, and has the entity that it heard of last at its end.
    """

    def __init__(self, risks: Sequence[RiskSettings]) -> None:
        self._risks = risks
        self.outcomes: dict[str, Document] = {}  # its `risk`, `value`, `n` and `time`
        self.verdicts: dict[str, list[list[Any]]] = {}  # [risk, event id, whether it is yes]
        self.alerted_risks: dict[str, dict[str, float]] = {}  # each risk at its last alert
        self.rejected: list[Document] = []  # each with `entity`, `channel` and `time`

    def add(self, results: Results) -> None:
        """Look through a batch's results."""
        for risk, own in zip(self._risks, results.every_risk().values(), strict=False):
            if risk.event_id:
                self._add_verdicts(risk, own, results)
            else:
                self._add_outcomes(risk, own, results)
                self._add_alerts(risk, own, results)
        for channel, marks in results.marks.items():
            for row in np.flatnonzero(marks & UNUSABLE)[-4 * _MAX_REJECTED :].tolist():
                self._reject(_entity(results, row), channel, _time(results, row))

    def verdict(self, entity: str, risk: str, event_id: str) -> bool | None:
        """Whether an event's latest verdict is yes, if one is remembered."""
        own = self.verdicts.get(entity, ())
        return next((is_yes for *which, is_yes in own if which == [risk, event_id]), None)

    def erase(self, entity: str) -> None:
        """Keep nothing of an entity."""
        for name in _TABLES:
            getattr(self, name).pop(entity, None)
        self.rejected = [entry for entry in self.rejected if entry["entity"] != entity]

    def snapshot(self) -> Document:
        """Plain data. Rejected values are left out, since their count starts anew too."""
        return {name: dict(getattr(self, name)) for name in _TABLES}

    def restore(self, stored: Document) -> None:
        """The inverse of `snapshot`. The risks may have changed since."""
        self.outcomes, self.verdicts, self.alerted_risks = (stored[name] for name in _TABLES)
        titles = {risk.title for risk in self._risks}
        self.outcomes = {e: own for e, own in self.outcomes.items() if own["risk"] in titles}

    def _add_outcomes(self, risk: RiskSettings, own: RiskResults, results: Results) -> None:
        for row in np.flatnonzero(own.columns["outcome"] == YES)[-_MAX_ENTITIES:].tolist():
            what = {"risk": risk.title, "value": _input(results, risk.outcome, row)}
            when = {"n": int(results.n[row]), "time": _time(results, row)}
            _keep(self.outcomes, _entity(results, row), what | when)

    def _add_alerts(self, risk: RiskSettings, own: RiskResults, results: Results) -> None:
        for alert in results.alerts:
            if alert.kind == "risk" and alert.channel in (None, risk.title):
                entity, chance = _entity(results, alert.row), {risk.title: float(own.p[alert.row])}
                _keep(self.alerted_risks, entity, self.alerted_risks.get(entity, {}) | chance)

    def _add_verdicts(self, risk: RiskSettings, own: RiskResults, results: Results) -> None:
        """A no on an event's own row is passed over, since a log may have one on every row."""
        said = own.columns["outcome"]
        is_told = ((said == YES) | (results.is_verdict & (said == said))) & (
            own.columns["problem"] == 0
        )
        for row in np.flatnonzero(is_told)[-_MAX_ENTITIES:].tolist():
            entity, which = _entity(results, row), [risk.title, _input(results, risk.event_id, row)]
            kept = [other for other in self.verdicts.get(entity, ()) if other[:2] != which]
            kept += [[*which, bool(said[row] == YES)]] if said[row] in (YES, NO) else []
            _keep(self.verdicts, entity, kept[-_MAX_VERDICTS:])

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


def _input(results: Results, name: Any, row: int) -> Any:
    return results.inputs[name][row : row + 1].tolist()[0]


def _time(results: Results, row: int) -> float | None:
    return None if math.isnan(time := float(results.time[row])) else time
