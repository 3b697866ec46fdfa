"""A `strptime` pattern, mended where `strptime` would pass over part of it without a word."""

import re
from datetime import datetime, timedelta

from streamcat.errors import SettingsError
from streamcat.values.date_forms import ZONE_HOURS
from streamcat.values.dates import ASSUMED_YEAR

_CODES = set("aAbBdfGHIjmMpSuUVwWyYzZ")
_SHORTHAND = {"F": "%Y-%m-%d", "T": "%H:%M:%S", "R": "%H:%M", "D": "%m/%d/%y", "e": "%d"}
_FIRST_WEEKDAY = {"V": "1", "W": "1", "U": "7"}
_ZONE = re.compile(rf"(?<![a-z])({'|'.join(ZONE_HOURS)})(?![a-z])", re.IGNORECASE)
_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)


class Pattern:
    """Reads times by one pattern. A week without a weekday is its first day.

    >>> Pattern("%G-W%V").micros("1970-W02") // (86_400 * 10**6)
    4
    """

    def __init__(self, given: str) -> None:
        pattern = re.sub("%-?(.)", lambda found: _SHORTHAND.get(found[1], f"%{found[1]}"), given)
        listed = [code for code in re.findall("%(.?)", pattern) if code != "%"]
        self._codes = codes = set(listed)
        if not codes or len(codes) < len(listed) or not codes <= _CODES:
            raise SettingsError(
                "time_format must be dmy, mdy, ymd, d, h, min, s, ms, us, ns, excel or a pattern"
                f" such as '%d.%m.%Y %H:%M', not {given!r}"
            )
        if "V" in codes and not codes & set("dj"):  # its year can only be the week's own
            pattern = pattern.replace("%Y", "%G")
        if ("%G" in pattern) != ("V" in codes):
            raise SettingsError(f"time_format {given!r} needs %G and %V together, as in '%G-W%V'")
        self.lacks_year = bool(codes & set("bBmjUW")) and not codes & set("yYG")
        self._says_utc = bool(re.search(r"(?<!%)(Z|UTC|GMT)$", pattern))
        self.has_zone = self._says_utc or bool(codes & set("zZ"))
        implied = {"%Y": str(ASSUMED_YEAR)} if self.lacks_year else {}
        if codes & set(_FIRST_WEEKDAY) and not codes & set("aAuwdj"):
            implied["%u"] = _FIRST_WEEKDAY[min(codes & set(_FIRST_WEEKDAY))]
        self._suffix = "".join(f"|{value}" for value in implied.values())
        self._pattern = pattern.replace("%Z", "UTC") + "".join(f"|{code}" for code in implied)

    def micros(self, text: str) -> int:
        """Microseconds since 1970, less any offset. Raises ValueError for other text."""
        hours = 0
        if "Z" in self._codes and (zone := _ZONE.search(text)):
            text, hours = _ZONE.sub("UTC", text, 1), ZONE_HOURS[zone[1].lower()]
        if "f" in self._codes:
            text = re.sub(r"(?<=[.,]\d{6})\d+", "", text)
        time = self._parse(text + self._suffix)
        offset = timedelta(hours=hours) if time.tzinfo is None else time.utcoffset()
        return (time.replace(tzinfo=None) - _EPOCH - (offset or timedelta())) // _MICROSECOND

    def _parse(self, text: str) -> datetime:
        if {"p", "H"} <= self._codes and "I" not in self._codes:
            try:  # PM counts only beside %I
                return datetime.strptime(text, self._pattern.replace("%H", "%I"))
            except ValueError:
                pass
        return datetime.strptime(text, self._pattern)
