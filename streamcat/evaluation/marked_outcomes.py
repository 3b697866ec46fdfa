"""Scores alerts against a column of known outcomes. docs/monitoring.md has the definitions."""

import math
from collections import Counter, OrderedDict, deque
from dataclasses import dataclass, field
from statistics import median
from typing import Any

import numpy as np

from streamcat.channels.layout import Array
from streamcat.results.events import Results
from streamcat.values.batch import Column
from streamcat.values.durations import span
from streamcat.values.outcomes import read_outcomes

__all__ = ["Outcomes"]

WINDOW_EVENTS = 20

_MAX_ENTITIES = 200_000
_MAX_LEADS = 100_000
_MARK, _ALERT = range(2)  # the order in which those of one event are taken


@dataclass(slots=True)
class _Course:
    """An entity's alerts that still await an outcome, and its latest outcome."""

    waiting: list[tuple[int, float, str]] = field(default_factory=list)  # n, time and kind
    onset: tuple[int, float] = (0, math.nan)
    last_marked: int = 0
    caught: bool = False


class Outcomes:
    """Python runs only at alerts, and where a run of marked events starts or ends."""

    def __init__(self, column: str) -> None:
        self._column = column
        self._courses = OrderedDict[str, _Course]()
        self._raised, self._true = Counter[str](), Counter[str]()
        self._leads: deque[tuple[int, float]] = deque(maxlen=_MAX_LEADS)  # events and seconds
        self._events = self._outcomes = self._caught = self._in_windows = 0

    def add(self, column: Column, results: Results) -> None:
        """Take a batch's outcome column and its results."""
        marked = read_outcomes(column) == 1.0
        self._events += len(marked)
        self._in_windows += int(marked.sum())
        steps: list[tuple[int, int, Any]] = [
            (row, _MARK, continues) for row, continues in _ends_of_runs(marked, results)
        ]
        steps += [
            (a.row, _ALERT, a.kind) for a in results.alerts if a.kind not in ("drift", "silence")
        ]
        for row, step, detail in sorted(steps):
            course = self._course(results.entity.values[results.entity.codes[row]])
            n, time = int(results.n[row]), float(results.time[row])
            if step == _MARK:
                if not detail and (course.last_marked == 0 or n > course.last_marked + 1):
                    self._begin(course, n, time)
                course.last_marked = n
                continue
            self._raised[detail] += 1
            course.waiting = [a for a in course.waiting if n - a[0] < WINDOW_EVENTS]
            if marked[row]:
                self._credit(course, n, time, detail)
            else:
                course.waiting.append((n, time, detail))

    def scores(self) -> dict[str, Any]:
        """Plain data, with None for a share of nothing."""
        alerts, true = self._raised.total(), self._true.total()
        seconds = [lead for _, lead in self._leads if not math.isnan(lead)]
        scores = {
            "column": self._column,
            "window_events": WINDOW_EVENTS,
            "outcomes": self._outcomes,
            "caught": self._caught,
            "alerts": alerts,
            "true_alerts": true,
            "precision": true / alerts if alerts else None,
            "chance_precision": self._in_windows / self._events if self._events else None,
            "recall": self._caught / self._outcomes if self._outcomes else None,
            "lead_events": median(lead for lead, _ in self._leads) if self._leads else None,
            "lead_seconds": median(seconds) if seconds else None,
            "kinds": {
                kind: {"alerts": count, "precision": self._true[kind] / count}
                for kind, count in sorted(self._raised.items())
            },
        }
        return scores | {"sentence": _sentence(scores)}

    def _course(self, entity: str) -> _Course:
        course = self._courses.setdefault(entity, _Course())
        self._courses.move_to_end(entity)
        if len(self._courses) > _MAX_ENTITIES:
            self._courses.popitem(last=False)
        return course

    def _begin(self, course: _Course, n: int, time: float) -> None:
        self._outcomes += 1
        self._in_windows += min(n - course.last_marked - 1, WINDOW_EVENTS)
        course.onset, course.caught = (n, time), False
        for alert in course.waiting:
            if n - alert[0] <= WINDOW_EVENTS:
                self._credit(course, *alert)
        course.waiting = []

    def _credit(self, course: _Course, n: int, time: float, kind: str) -> None:
        self._true[kind] += 1
        if not course.caught:
            course.caught = True
            self._caught += 1
            self._leads.append((course.onset[0] - n, course.onset[1] - time))


def _ends_of_runs(marked: Array, results: Results) -> list[tuple[int, bool]]:
    """The first and last row of each entity's runs, and whether the row continues one."""
    rows = marked.nonzero()[0]
    rows = rows[np.argsort(results.entity.codes[rows], kind="stable")]
    continues = np.zeros(len(rows) + 1, np.bool_)
    continues[1:-1] = (np.diff(results.entity.codes[rows]) == 0) & (np.diff(results.n[rows]) == 1)
    ends = ~(continues[:-1] & continues[1:])
    return list(zip(rows[ends].tolist(), continues[:-1][ends].tolist(), strict=True))


def _sentence(scores: dict[str, Any]) -> str:
    column = scores["column"]
    if not scores["outcomes"]:
        return f"No value of {column!r} marks an outcome, so the alerts cannot be scored."
    text = (
        f"Alerts caught {scores['caught']:,} of the {scores['outcomes']:,} outcomes in {column!r}"
        f" (recall {scores['recall']:.0%})"
    )
    if (lead := scores["lead_events"]) is not None:
        seconds = scores["lead_seconds"]
        time = "" if seconds is None else f" ({span(abs(seconds))})"
        text += f", a median of {abs(lead):g} event{'s' * (abs(lead) != 1)}{time}"
        text += " late" if lead < 0 else " ahead"
    if scores["alerts"]:
        text += f"; precision {scores['precision']:.0%}"
        text += f", against {scores['chance_precision']:.0%} by chance"
    return f"{text}."
