"""Lengths of time, as settings give them and as people read them."""

import math
import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from numbers import Real
from typing import Any

from streamcat.errors import SettingsError

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_DAYS, _HOURS, _MINUTES = (86_400, "days"), (3600, "h"), (60, "min")
_DURATION = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*([a-z]*?)s?\s*")


def read_duration(setting: str, given: Any) -> float:
    """Seconds, from text such as "6h" or "30 days", a number of seconds, or a timedelta.

    >>> read_duration("horizon", "90 min"), read_duration("horizon", "2d")
    (5400.0, 172800.0)
    """
    seconds = math.nan
    if isinstance(given, timedelta):
        seconds = given.total_seconds()
    elif isinstance(given, Real) and not isinstance(given, bool):
        seconds = float(given)
    elif (
        isinstance(given, str)
        and not given.endswith("ms")
        and (found := _DURATION.fullmatch(given))
    ):
        unit = "hour" if found[2] == "hr" else found[2]
        sizes = (size for name, size in _SECONDS.items() if name.startswith(unit))
        seconds = float(found[1]) * next(sizes, math.nan)
    if not 0.0 < seconds < math.inf:
        raise SettingsError(
            f'{setting} must be a length of time such as "90s", "30m", "6h", "30d" or "2w",'
            f" not {given!r}"
        )
    return seconds


@lru_cache(maxsize=4096)  # reasons quote the same few lengths again and again
def span(seconds: float) -> str:
    """A length of time in a unit that suits it.

    >>> span(5400), span(-90_000)
    ('90 min', '-25 h')
    """
    length, unit = abs(seconds), "s"
    if length >= 120:
        size, unit = _DAYS if length >= 2 * 86_400 else _HOURS if length >= 2 * 3600 else _MINUTES
        seconds, length = seconds / size, length / size
    return f"{round(seconds + 0.0, 1 if length < 10 else None):,g} {unit}"


def moment(seconds: float) -> str:
    """A time as a date in UTC, unless it is so small that it must be a log's own number.

    >>> moment(1_700_000_000), moment(3600)
    ('2023-11-14 22:13 UTC', 'time 3,600')
    """
    if not 1e8 < seconds < 2.5e11:
        return f"time {seconds:,.15g}"
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M} UTC"
