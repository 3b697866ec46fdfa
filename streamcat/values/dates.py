"""Dates that are written alike, read together: NumPy gathers the digits of each field."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcat.values.date_forms import ZEROS, ZONE_HOURS, fields_of, month_number

Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

DAY_SECONDS = 86_400
ASSUMED_YEAR = 2000  # of a date without one; it has a 29 February


@dataclass(frozen=True)
class Shape:
    """The rows of a column that are written alike."""

    rows: NDArray[np.intp]
    match: re.Match[str]
    starts: NDArray[np.int32]  # of each row in `chars`
    chars: NDArray[np.uint8]

    @classmethod
    def of(cls, text: str) -> "Shape | None":
        """A single value, if it looks like a time."""
        data, first = text.encode("utf-8", "replace"), np.zeros(1, np.int32)
        match = fields_of(data[:200].translate(ZEROS).decode("utf-8", "replace"))
        return match and cls(first.astype(np.intp), match, first, np.frombuffer(data, np.uint8))

    def text(self, field: str) -> str:
        """How a field is written; empty if it is not there."""
        return (field in self.match.re.groupindex and self.match[field]) or ""

    def number(self, field: str) -> Ints:
        """A field's value in each row: 0 if it is not there, and a month's number for its name."""
        value = np.zeros(len(self.rows), np.int64)
        if self.text(field).isalpha():
            return value + month_number(self.text(field))
        for place in range(*self.match.span(field)) if self.text(field) else ():
            value *= 10
            value += self.chars[place:].take(self.starts) & 15
        return value

    @property
    def has_date(self) -> bool:
        """False for a time of day or an elapsed time."""
        return bool(self.text("a"))

    @property
    def has_zone(self) -> bool:
        """Whether the time says where it was told."""
        return bool(self.text("zone") or self.text("sign"))

    @property
    def needs_order(self) -> bool:
        """Whether the shape leaves open which number is the day."""
        return self.text("a") in ("0", "00") and self.text("b") in ("0", "00") and self._has("c")

    @property
    def is_dotted(self) -> bool:
        """Nobody writes the month first with dots."""
        return self.text("gap").startswith(".")

    @property
    def lacks_year(self) -> bool:
        """As in a system log's `Mar 13 14:05:09`."""
        a, b = self.text("a"), self.text("b")
        named = (a.isalpha() and b in ("0", "00")) or (b.isalpha() and a in ("0", "00"))
        return named and self._has("hour") and not self._has("c")

    def micros(self, order: str | None, overnight: bool = False) -> tuple[Ints, Mask]:
        """Microseconds since 1970 with any written offset taken off, and which rows are valid.

        With `overnight` the hours may run on past the end of their date, as in timetables.
        """
        clock, valid = self._clock()
        if self.has_date:
            days, dated = self._days(order)
            valid &= dated & (overnight | (clock <= DAY_SECONDS))
        else:
            days = self.number("days") * (-1 if self._has("back") else 1)
        offset = self._offset()
        micros = clock * 10**6 + self.number("fraction") * 10 ** (6 - len(self.text("fraction")))
        micros *= -1 if self._has("minus") else 1
        return (days * DAY_SECONDS - offset) * 10**6 + micros, valid & (abs(offset) < DAY_SECONDS)

    def _has(self, field: str) -> bool:
        return bool(self.text(field))

    def _clock(self) -> tuple[Ints, Mask]:
        hour, minute, second = map(self.number, ("hour", "minute", "second"))
        valid = (minute < 60) & (second <= 60) | self._has("units")
        if self._has("half"):
            valid &= hour <= 12
            hour = hour % 12 + 12 * (self.text("half") == "p")
        return hour * 3600 + minute * 60 + second, valid

    def _offset(self) -> Any:
        if not self._has("sign"):
            return 3600 * ZONE_HOURS.get(self.text("zone"), 0)
        hour, minute, second = map(self.number, ("zone_hour", "zone_minute", "zone_second"))
        return (hour * 3600 + minute * 60 + second) * (-1 if self.text("sign") == "-" else 1)

    def _days(self, order: str | None) -> tuple[Ints, Mask]:
        if self._has("b"):
            return self._calendar_days(order)
        year = self.number("a")
        if self._has("week"):
            weekday = self.number("weekday") + (not self._has("weekday"))
            return _week_days(year, self.number("week"), weekday)
        if self._has("yearday"):
            days = _first_day(year, 1) + self.number("yearday") - 1
            return days, (self.number("yearday") >= 1) & (days < _first_day(year + 1, 1))
        month = 3 * self.number("quarter") - 2
        return _date_days(year, month if self._has("quarter") else 6 * self.number("semester") - 5)

    def _calendar_days(self, order: str | None) -> tuple[Ints, Mask]:
        a, b, c = map(self.text, "abc")
        if self.lacks_year:
            month, day = map(self.number, "ab" if a.isalpha() else "ba")
            return _date_days(np.full_like(month, ASSUMED_YEAR), month, day)
        if a == "0000":
            order = "ymd"
        elif not c:  # a month, of which `Mar-24` is a spreadsheet's way
            order = (
                "myd" if b == "0000" or (a.isalpha() and self.text("gap") + b == "-00") else None
            )
        elif a.isalpha():
            order = "mdy"
        elif b.isalpha() and (order != "ymd" or c == "0000"):
            order = "dmy"
        if order is None:
            return np.zeros(len(self.rows), np.int64), np.zeros(len(self.rows), np.bool_)
        year, month, day = (self.number("abc"[order.index(part)]) for part in "ymd")
        if self.text("abc"[order.index("y")]) != "0000":
            year += np.where(year < 69, 2000, 1900)
        return _date_days(year, month, day + (not c))


def _date_days(year: Ints, month: Ints, day: Ints | int = 1) -> tuple[Ints, Mask]:
    """Days since 1970, and which dates exist."""
    days = _first_day(year, month) + day - 1
    valid = (year >= 1) & (month >= 1) & (month <= 12) & (day >= 1)
    return days, valid & (days < _first_day(year, month + 1))


def _week_days(year: Ints, week: Ints, weekday: Ints) -> tuple[Ints, Mask]:
    """The same for ISO weeks, each of which belongs to the year of its Thursday."""
    fourth = _first_day(year, 1) + 3  # of January, which is always in week 1
    monday = fourth - (fourth + 3) % 7 + 7 * (week - 1)
    valid = (year >= 1) & (week >= 1) & (monday + 3 < _first_day(year + 1, 1))
    return monday + weekday - 1, valid & (weekday >= 1) & (weekday <= 7)


def _first_day(year: Ints, month: Ints | int) -> Ints:
    months = (year - 1970) * 12 + month - 1
    # NumPy's calendar is slow, so it is asked about each month once.
    firsts = np.arange(months.min(), months.max() + 1).astype("M8[M]").astype("M8[D]")
    return firsts.view(np.int64)[months - months.min()]
