"""Limits: a named label occurs, or a value passes a bound. Nothing holds these back."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import repeat
from typing import Any, Self

import numpy as np

from streamcat.channels.layout import Array
from streamcat.config.alerts import Limit
from streamcat.results.alerts import Alert
from streamcat.values.batch import Text

_MAX_EPISODES = 100_000  # of one limit at a time. Past it the oldest ends, and may alert again


class Episodes:
    """The entities whose latest value on a limit's channel broke it. It has one bound or label."""

    def __init__(self, limit: Limit, stored: dict[str, Any] | None) -> None:
        self.limit = limit
        # Each with whether any such value was on time.
        self.entities: dict[str, bool] = dict(stored["entities"] if stored else ())
        self.ever_broken: bool = stored["ever_broken"] if stored else False

    @classmethod
    def of(cls, limit: Limit, stored: Mapping[str, Any]) -> list[Self]:
        """One for each bound, so that a swing from too high to too low is a new episode."""
        both = limit.below is not None and limit.above is not None
        sides = [replace(limit, above=None), replace(limit, below=None)] if both else [limit]
        return [cls(side, stored.get(side.key)) for side in sides]

    def take(self, row: int, entity: str, value: Any, late: bool, remember: bool) -> Alert | None:
        """The alert of a value that starts an episode. A missing value neither starts nor ends.

        If a `late` one starts it, the first that is on time alerts again. Lateness never holds an
        alert back, since it may be the clock that is wrong.
        """
        if value is None or value != value:
            return None
        if not self._breaks(value):
            if remember:
                self.entities.pop(entity, None)
            return None
        if entity in self.entities and (late or self.entities[entity]):
            return None
        if remember:
            self.entities[entity], self.ever_broken = not late, True
            if len(self.entities) > _MAX_EPISODES:
                del self.entities[next(iter(self.entities))]
        return Alert(row, "limit", self.limit.channel, self._reason(value), self.limit.severity)

    def take_column(self, entity: Text, column: Any, late: Array, remember: bool) -> list[Alert]:
        """`take` for a batch. Only entities that are or come to be in an episode cost anything."""
        if isinstance(column, Text):
            broken = np.array([*map(self._breaks, column.values), False])[column.codes]
        else:
            broken = self._breaks(column)
        involved = np.fromiter(map(self.entities.__contains__, entity.values), bool)
        involved[entity.codes[broken]] = True
        rows = involved[entity.codes].nonzero()[0]
        events = (own[rows].tolist() for own in (entity, column, late))
        return list(filter(None, map(self.take, rows.tolist(), *events, repeat(remember))))

    def snapshot(self) -> dict[str, Any]:
        """What the constructor takes."""
        return {"entities": dict(self.entities), "ever_broken": self.ever_broken}

    def _breaks(self, value: Any) -> Any:
        """Whether a value does, or which of an array of numbers do."""
        limit = self.limit
        if limit.label is not None:
            return value == limit.label
        return value > limit.above if limit.below is None else value < limit.below

    def _reason(self, value: Any) -> str:
        limit = self.limit
        if limit.label is not None:
            return f"{limit.channel} is “{value}”."
        side, bound = ("above", limit.above) if limit.below is None else ("below", limit.below)
        digits = 6 if f"{value:.6g}" != f"{bound:.6g}" else 15
        return f"{limit.channel} is {value:,.{digits}g}, {side} the limit of {bound:,.15g}."
