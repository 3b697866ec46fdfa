"""How a channel's values are read, whichever door they come through."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from streamcat.values.batch import Column, Items, Text
from streamcat.values.items import as_basket, as_offers
from streamcat.values.labels import as_text
from streamcat.values.limits import MAX_COUNT
from streamcat.values.numbers import as_number
from streamcat.values.plain import Unusable, shown
from streamcat.values.times import as_time

__all__ = [
    "BASKET",
    "COUNT",
    "LABEL",
    "NUMBER",
    "OFFERS",
    "Input",
    "Rule",
    "Unusable",
    "as_text",
    "as_time",
    "shown",
]


@dataclass(frozen=True, slots=True)
class Rule:
    """How a channel's values are read: as text, or as numbers within limits."""

    text: bool = False
    whole: bool = False  # a count
    valid: tuple[float, float] | None = None
    many: bool = False  # a list of labels if it is text, and otherwise a number for each label
    _low: float = field(init=False, repr=False, compare=False)  # of all the limits together
    _high: float = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        low, high = (0.0, MAX_COUNT) if self.whole else (-sys.float_info.max, sys.float_info.max)
        least, most = self.valid or (low, high)
        object.__setattr__(self, "_low", float(max(low, least)))
        object.__setattr__(self, "_high", float(min(high, most)))

    @property
    def plain_range(self) -> tuple[float, float]:
        """The least and greatest float that needs no further check. It may be an empty range."""
        return (1.0, 0.0) if self.text or self.whole or self.many else (self._low, self._high)

    def read(self, value: Any) -> Any:
        """One value: text or None, a number or NaN, or a list or map or None. Raises `Unusable`."""
        if self.many:
            return as_basket(value) if self.text else as_offers(value, NUMBER.read)
        if self.text:
            return as_text(value)
        if type(value) is float:
            number = value
        elif type(value) is int and -MAX_COUNT <= value <= MAX_COUNT:
            number = value + 0.0
        elif value is None:
            return math.nan
        else:
            number = as_number(value, self.whole)
        if self._low <= number <= self._high and (not self.whole or number.is_integer()):
            return number + 0.0
        if number != number:
            return math.nan
        given = (
            f"{number:.15g}" if isinstance(value, float) or math.isfinite(number) else shown(value)
        )
        raise Unusable(f"{given} {self.reject(np.array([number]))[0]}")

    def column(self, values: Sequence[Any]) -> Column:
        """Values that `read` gave, as a batch holds them."""
        if self.many:
            return Items.of(values, numbered=not self.text)
        return Text.of(values) if self.text else np.array(values, np.float64)

    def reject(self, numbers: NDArray[np.float64]) -> dict[int, str]:
        """Turn a column's unusable numbers into NaN. Returns why, by row, to follow the value."""
        tests = {"is not a number": np.isinf(numbers)}
        if self.whole:
            tests["is negative, so it is not a count"] = numbers < 0
            tests["is not whole, so it is not a count"] = np.floor(numbers) < numbers
            tests[f"is over the largest count, {MAX_COUNT:,}"] = numbers > MAX_COUNT
        if self.valid:
            tests[self._outside()] = (numbers < self.valid[0]) | (numbers > self.valid[1])
        faults: dict[int, str] = {}
        for reason, failed in tests.items():
            faults = dict.fromkeys(np.flatnonzero(failed).tolist(), reason) | faults
        numbers[list(faults)] = np.nan
        numbers += 0.0  # so that -0 is 0
        return faults

    def _outside(self) -> str:
        low, high = self.valid or (-math.inf, math.inf)
        return f"is outside the valid range, {low:.15g} to {high:.15g}"


LABEL, NUMBER, COUNT = Rule(text=True), Rule(), Rule(whole=True)
BASKET, OFFERS = Rule(text=True, many=True), Rule(many=True)


class Input(Protocol):
    """A named value that an event may carry. It is all that a door knows of a channel."""

    @property
    def name(self) -> str: ...

    @property
    def rule(self) -> Rule: ...
