"""Limits: a named label occurs, or a value passes a bound. Nothing holds these back."""

from typing import Any

import numpy as np

from streamcat.engine.results import Alert
from streamcat.engine.settings import Limit
from streamcat.values.batch import Text

_MAX_EPISODES = 100_000  # of one limit at a time. Past it the oldest ends, and may alert again


def breaks(limit: Limit, value: Any) -> Any:
    """Whether a value does, or which of an array of numbers do."""
    if limit.label is not None:
        return value == limit.label
    low = -np.inf if limit.below is None else limit.below
    return (value < low) | (value > (np.inf if limit.above is None else limit.above))


class Episodes:
    """The entities whose last value on a limit's channel broke it."""

    def __init__(self, limit: Limit, stored: dict[str, Any] | None) -> None:
        self.limit = limit
        self.entities: dict[str, None] = dict.fromkeys(stored["entities"] if stored else ())
        self.ever_broken: bool = stored["ever_broken"] if stored else False

    def take(self, row: int, entity: str, value: Any, learn: bool) -> Alert | None:
        """The alert of a value that starts an episode. A missing value neither starts nor ends."""
        if value is None or value != value:
            return None
        if not breaks(self.limit, value):
            if learn:
                self.entities.pop(entity, None)
            return None
        if entity in self.entities:
            return None
        if learn:
            self.entities[entity], self.ever_broken = None, True
            if len(self.entities) > _MAX_EPISODES:
                del self.entities[next(iter(self.entities))]
        return Alert(row, "limit", self.limit.channel, self._reason(value), self.limit.severity)

    def take_column(self, entity: Text, column: Any, learn: bool) -> list[Alert]:
        """`take` for a batch. Only entities that are or come to be in an episode cost anything."""
        if isinstance(column, Text):
            broken = np.array([*(breaks(self.limit, v) for v in column.values), False])[
                column.codes
            ]
        else:
            broken = breaks(self.limit, column)
        involved = np.fromiter(map(self.entities.__contains__, entity.values), bool)
        involved[entity.codes[broken]] = True
        rows = involved[entity.codes].nonzero()[0]
        events: Any = zip(rows.tolist(), entity[rows].tolist(), column[rows].tolist(), strict=True)
        alerts = (self.take(row, name, value, learn) for row, name, value in events)
        return list(filter(None, alerts))

    def snapshot(self) -> dict[str, Any]:
        """What the constructor takes."""
        return {"entities": list(self.entities), "ever_broken": self.ever_broken}

    def _reason(self, value: Any) -> str:
        limit = self.limit
        if limit.label is not None:
            return f"{limit.channel} is “{value}”."
        low = limit.below is not None and value < limit.below
        side, bound = ("below", limit.below) if low else ("above", limit.above)
        digits = 6 if f"{value:.6g}" != f"{bound:.6g}" else 15
        return f"{limit.channel} is {value:,.{digits}g}, {side} the limit of {bound:,.15g}."
