"""Local times as UTC, by the rules of a time zone.

Arrow reads only the changes that a zone's file lists, and not the rule that follows them. That
makes it an hour wrong in summer after 2037, or after 2007 where the files are slim.
"""

from bisect import bisect_left
from datetime import datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from streamcat.values.dates import DAY_SECONDS, Ints

_EPOCH = datetime(1970, 1, 1)
_DAYS = ((datetime.min - _EPOCH).days + 2, (datetime.max - _EPOCH).days - 2)


def to_utc(micros: Ints, zone: str) -> Ints:
    """An hour that occurs twice is taken as the first; one that is skipped, as its end."""
    days, which = np.unique(micros // (DAY_SECONDS * 10**6), return_inverse=True)
    rules = np.array([_day(zone, day) for day in days.clip(*_DAYS).tolist()], np.int64)
    before, change, after = rules.reshape(-1, 3)[which].T * 10**6
    return np.where(micros < change, np.minimum(micros - before, change - after), micros - after)


@lru_cache(maxsize=2**16)
def _day(zone: str, day: int) -> tuple[int, int, int]:
    """The offset at the day's start, the local second at which it ends, and the next offset."""
    rules, start = ZoneInfo(zone), day * DAY_SECONDS

    def offset(second: int) -> int:
        found = rules.utcoffset(_EPOCH + timedelta(seconds=second))
        return round(found.total_seconds()) if found else 0

    before, after = offset(start), offset(start + DAY_SECONDS)
    if before == after:
        return before, start, after
    seconds = range(start, start + DAY_SECONDS)
    return before, start + bisect_left(seconds, True, key=lambda s: offset(s) != before), after
