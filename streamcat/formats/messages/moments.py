"""The times of HL7 and FHIR, which may stop at any part and may lack their offset."""

import re
from datetime import datetime
from functools import lru_cache

import numpy as np

from streamcat.formats.columns.zones import to_utc
from streamcat.values.plain import Unusable, shown

# Each standard's form is taken from either, since senders mix them up.
_MOMENT = re.compile(
    r"(\d{4})(?:-?(\d\d)(?:-?(\d\d)(?:[T ]?(\d\d)(?::?(\d\d)(?::?(\d\d)(?:[.,](\d+))?)?)?)?)?)?"
    r"(Z|[+-](?:[01]\d|2[0-3]):?[0-5]\d)?",
    re.ASCII,
)
_EPOCH = datetime(1970, 1, 1)
_LONGEST = 64
_LAST_YEAR = 5000  # soon after which a time's seconds would pass for milliseconds


def read_moment(text: str, zone: str | None, offset: str | None = None) -> float:
    """Seconds since 1970. Without an offset of its own, a time has `offset`, or else `zone`.

    >>> read_moment("202403130900+0100", None), read_moment("2024-03-13T09:00", "Europe/Paris")
    (1710316800.0, 1710316800.0)
    """
    seconds = _seconds(text, zone, offset) if len(text) <= _LONGEST else None
    if seconds is None:
        raise Unusable(f"{shown(text)} is not a time")
    return seconds


def offset_of(text: str) -> str | None:
    """A time's own offset, as it is written."""
    parts = _MOMENT.fullmatch(text)
    return parts[8] if parts else None


@lru_cache(maxsize=256)
def dating_of(text: str) -> int:
    """How closely a time places an observation: 0 for no time, 1 for a date, 2 with minutes."""
    parts = _MOMENT.fullmatch(text)
    return 0 if not parts else 2 if parts[5] else 1


@lru_cache(maxsize=256)
def _seconds(text: str, zone: str | None, offset: str | None) -> float | None:
    if not (parts := _MOMENT.fullmatch(text)):
        return None
    year, month, day, hour, minute, second, fraction, own_offset = parts.groups("")
    try:
        start = datetime(
            int(year), int(month or 1), int(day or 1), int(hour or 0), int(minute or 0)
        )
    except ValueError:
        return None
    if int(second or 0) > 60 or start.year > _LAST_YEAR:
        return None
    whole = int((start - _EPOCH).total_seconds()) + int(second or 0)
    micros = whole * 10**6 + int(fraction[:6].ljust(6, "0"))
    if (offset := own_offset or offset) and offset != "Z":
        micros -= int(offset[0] + "1") * (int(offset[1:3]) * 60 + int(offset[-2:])) * 60 * 10**6
    elif zone and not offset:
        micros = int(to_utc(np.array([micros]), zone)[0])
    return micros / 10**6
