"""What a label, a number and a time are."""

import math
from dataclasses import dataclass
from datetime import UTC, date, datetime
from numbers import Real
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from streamcat.errors import InputError
from streamcat.values.limits import MAX_COUNT, MAX_TEXT_BYTES


class Unusable(InputError):
    """A value cannot be used, for the reason in the message."""


@dataclass(frozen=True, slots=True)
class Rule:
    """How a channel's values are read: as text, or as numbers within limits."""

    text: bool = False
    whole: bool = False  # a count
    valid: tuple[float, float] | None = None

    def read(self, value: Any) -> Any:
        """One value: text or None, or a number or NaN. Raises `Unusable`."""
        if self.text:
            return as_text(value)
        number = as_count(value) if self.whole else as_number(value)
        if self.valid and (number < self.valid[0] or number > self.valid[1]):
            raise Unusable(f"{number:.15g} {self._outside()}")
        return number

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


class Input(Protocol):
    """A named value that an event may carry. It is all that a door knows of a channel."""

    @property
    def name(self) -> str: ...

    @property
    def rule(self) -> Rule: ...


def as_text(value: Any) -> str | None:
    """A label or an entity. Numbers and booleans are written as JSON writes them."""
    if type(value) is not str:
        if value is None or (isinstance(value, Real) and value != value):
            return None
        if isinstance(value, bool | np.bool_):
            return "true" if value else "false"
        if not isinstance(value, str | Real):
            raise Unusable(f"expected text, not {type(value).__name__}")
        number: Any = value
        value = str(int(number) if isinstance(value, Real) and number % 1 == 0 else value)
    try:
        size = len(value.encode())
    except UnicodeEncodeError:
        raise Unusable("the text is not valid Unicode") from None
    if size > MAX_TEXT_BYTES:
        raise Unusable(f"the text is over the limit of {MAX_TEXT_BYTES:,} bytes")
    return value.strip() or None


def as_number(value: Any) -> float:
    """A finite number, or NaN for a missing one."""
    if value is None or (isinstance(value, str) and not value.strip()):
        return math.nan
    try:
        number = float(value if not isinstance(value, bytes) else "")
    except (TypeError, ValueError, OverflowError):
        raise Unusable(f"{shown(value)} is not a number") from None
    if math.isinf(number):
        raise Unusable("the number is not finite")
    return number


def as_count(value: Any) -> float:
    """A whole number that is not negative, or NaN for a missing one."""
    number = as_number(value)
    if number == number and not (0 <= number <= MAX_COUNT and number % 1 == 0):
        raise Unusable(f"{number:g} is not a count, which is a whole number from 0 to 2^53")
    return number


def as_time(value: Any) -> float:
    """Seconds, from a number, a datetime or ISO 8601 text. A time without a zone is UTC."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, date):
        value = None if value != value else value.isoformat()
    try:
        return as_number(value)
    except Unusable:
        try:
            moment = datetime.fromisoformat(value.strip())
        except (AttributeError, TypeError, ValueError):
            raise Unusable(f"{shown(value)} is neither seconds nor an ISO 8601 time") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def shown(value: Any) -> str:
    """A value as an error names it."""
    return repr(value[:40]) if isinstance(value, str) else f"a value of type {type(value).__name__}"
