"""What a time is: seconds since 1970 in UTC, or since any other start."""

import math
import re
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from streamcat.values.dates import Shape
from streamcat.values.numbers import as_number
from streamcat.values.plain import Unusable, plain, shown, unwrapped

TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
SECONDS_IN = {"min": 60, "h": 3600, "d": 86_400}  # units that a number's size never gives away
TIME_UNITS = (*TICKS_PER_SECOND, *SECONDS_IN)
DIGIT_DATE = r"^(19|20|21)\d{6}(\d{4}|\d{6}(\.\d+)?)?$"  # such as 20240313 or 20240313140509
MOST_SECONDS = 1e11  # the year 5138; a larger number counts something finer

_EPOCH = datetime(1970, 1, 1)


def as_time(value: Any) -> float:
    """Seconds, or NaN for a missing time. A time without a zone is UTC.

    >>> as_time(1710316800000), as_time("13 Mar 2024 08:00"), as_time("25:37")
    (1710316800.0, 1710316800.0, 92220.0)
    """
    kind = type(value)
    if kind is float or kind is int:
        if -MOST_SECONDS < value < MOST_SECONDS:
            return value + 0.0
        if 1e12 <= value < 1e13:  # the milliseconds of this century
            return value / 1000
    if kind is str:
        return _from_text(value.strip())
    if kind is datetime:
        return _from_datetime(value)
    value = start_of(unwrapped(value))
    if isinstance(value, timedelta):
        return value.total_seconds()
    meant = plain(value)
    if isinstance(meant, bool):
        raise Unusable("true or false is not a time")
    if meant is None:
        return math.nan
    return _from_text(meant.strip()) if isinstance(meant, str) else _from_number(meant)


def start_of(value: Any) -> Any:
    """When a period or an interval of pandas starts. Any other value stays."""
    if type(value).__name__ == "Period":
        return value.start_time
    return value.left if type(value).__name__ == "Interval" else value


def ticks_of(size: float) -> int:
    """The ticks in a second, for times that are numbers of about this size."""
    return next((t for t in (1, 10**3, 10**6) if abs(size) < MOST_SECONDS * t), 10**9)


def in_seconds(ticks: Any, per_second: int) -> Any:
    """A float or an array of them, to the microsecond."""
    return np.rint(ticks / 1e3) / 1e6 if per_second == 10**9 else ticks / per_second


def _from_datetime(moment: datetime) -> float:
    return (moment - _EPOCH).total_seconds() if moment.utcoffset() is None else moment.timestamp()


def _from_number(number: float) -> float:
    if math.isinf(number):
        raise Unusable("the time is not finite")
    if abs(number) >= MOST_SECONDS and re.match(DIGIT_DATE, digits := f"{number:.15g}"):
        with suppress(Unusable):
            return _from_shape(digits)
    return float(in_seconds(float(number), ticks_of(number)))


def _from_text(text: str) -> float:
    if text[4:8:3] == "--" and text[10:11] in "T ":
        with suppress(ValueError):  # the usual form, by the quickest way
            return _from_datetime(datetime.fromisoformat(text))
    if re.match(DIGIT_DATE, text):
        with suppress(Unusable):
            return _from_shape(text)
    number = as_number(text)
    return _from_shape(text) if math.isinf(number) else _from_number(number)


def _from_shape(text: str) -> float:
    shape = Shape.of(text)
    if shape is None:
        raise Unusable(f"{shown(text)} is not a time; give seconds or an ISO 8601 date")
    if shape.lacks_year:
        raise Unusable(f"{shown(text)} has no year")
    readings = map(shape.micros, ("dmy", "mdy") if shape.needs_order else (None,))
    found = list(dict.fromkeys(int(micros[0]) for micros, valid in readings if valid[0]))
    if len(found) > 1 and not shape.is_dotted:
        raise Unusable(f"{shown(text)} could have the day or the month first; put the year first")
    if not found:
        raise Unusable(f"{shown(text)} is not a time that exists")
    return found[0] / 1e6
