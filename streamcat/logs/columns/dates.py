"""Dates as people write them, parsed a column at a time.

With every digit turned into 0, a column has few distinct shapes, such as `00/00/0000 0:00 PM`.
A regular expression finds the fields of each shape once, and NumPy gathers their digits.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamcat.logs import arrays

Ints = NDArray[np.int64]

_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_MONTHS = "january february march april may june july august september october november december"
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2}
_ZONE_HOURS |= {"eest": 3, "jst": 9, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6}
_ZONE_HOURS |= {"pst": -8, "pdt": -7}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? +)?"
_GAP = r"(?:st|nd|rd|th)?(?:[-/]|[.,]? +|\.)"
_DATE = (
    rf"{_WEEKDAY}(?P<a>0000|00?|[a-z]{{3,9}})(?P<gap>{_GAP})(?P<b>0000|00?|[a-z]{{3,9}})"
    rf"(?:{_GAP}(?P<c>0000|00?)\.?)?"
)
_ZONE = (
    rf" *(?P<zone>{'|'.join(_ZONE_HOURS)})?"
    r" *(?:(?P<sign>[+-])(?P<zone_hour>00?):?(?P<zone_minute>00)?)?(?:\[[\w/+-]+\]| [a-z]{3,5})?"
)
_CLOCK = (
    r"(?P<hour>00?)[:.](?P<minute>00)(?:[:.](?P<second>00)(?:[.,](?P<fraction>0{1,6})0*)?)?"
    rf" *(?:(?P<half>[ap])\.? ?m\.?)?{_ZONE}"
)
_COMPACT = (
    r"(?P<a>0000)(?P<b>00)(?P<c>00)(?:[t_ -]?(?P<hour>00):?(?P<minute>00)"
    rf"(?::?(?P<second>00)(?:[.,](?P<fraction>0{{1,6}})0*)?)?{_ZONE})?"
)
_SHAPES = [rf"{_DATE}(?:(?:t|,? +(?:at +)?|[:_]){_CLOCK})?", _COMPACT, rf"(?=00?:){_CLOCK}"]


@dataclass(frozen=True)
class Shape:
    """The rows of a column that are written alike."""

    rows: NDArray[np.intp]
    match: re.Match[str]
    starts: NDArray[np.int32]  # of each row in `chars`
    chars: NDArray[np.uint8]

    def text(self, field: str) -> str:
        """How a field is written; empty if it is not there."""
        return self.match.groupdict().get(field) or ""

    def number(self, field: str) -> Ints:
        """A field's value in each row: 0 if it is not there, and a month's number for its name."""
        value = np.zeros(len(self.rows), np.int64)
        if self.text(field).isalpha():
            return value + _month_number(self.text(field))
        for place in range(*self.match.span(field)) if self.text(field) else ():
            value *= 10
            value += self.chars[place:].take(self.starts) & 15
        return value

    @property
    def needs_order(self) -> bool:
        """Whether the shape leaves open which number is the day."""
        return self.text("a") in ("0", "00") and self.text("b") in ("0", "00")

    def micros(self, order: str | None) -> tuple[Ints, arrays.Mask]:
        """Microseconds since 1970 with any written offset taken off, and which rows are valid."""
        days, valid = self._days(order) if self.text("a") else (0, np.ones(len(self.rows), bool))
        hour, minute, second = map(self.number, ("hour", "minute", "second"))
        if self.text("half"):
            valid &= hour <= 12
            hour = hour % 12 + 12 * (self.text("half") == "p")
        clock = hour * 3600 + minute * 60 + second
        valid &= (minute < 60) & (second <= 60) & (clock <= 86_400)
        offset = self.number("zone_hour") * 3600 + self.number("zone_minute") * 60
        valid &= offset < 86_400
        if self.text("sign"):
            clock -= -offset if self.text("sign") == "-" else offset
        else:
            clock -= 3600 * _ZONE_HOURS.get(self.text("zone"), 0)
        fraction = self.number("fraction") * 10 ** (6 - len(self.text("fraction")))
        return (days * 86_400 + clock) * 1_000_000 + fraction, valid

    @property
    def has_zone(self) -> bool:
        """Whether the time says where it was told."""
        return bool(self.text("zone") or self.text("sign"))

    def _days(self, order: str | None) -> tuple[Any, arrays.Mask]:
        a, b, c = map(self.text, "abc")
        if a == "0000":
            order = "ymd"
        elif not c:
            order = "myd" if b == "0000" else None  # a month, or a date without its year
        elif a.isalpha():
            order = "mdy"
        elif b.isalpha() and (order != "ymd" or c == "0000"):
            order = "dmy"
        if order is None:
            return 0, np.zeros(len(self.rows), np.bool_)
        year, month, day = (self.number("abc"[order.index(part)]) for part in "ymd")
        if self.text("abc"[order.index("y")]) != "0000":
            year += np.where(year < 69, 2000, 1900)
        day += not c
        valid = (year >= 1) & (month >= 1) & (month <= 12) & (day >= 1)
        months = (year - 1970) * 12 + month - 1
        first = np.arange(months.min(), months.max() + 2).astype("M8[M]").astype("M8[D]")
        start, stop = (first.view(np.int64)[months - months.min() + i] for i in (0, 1))
        return start + day - 1, valid & (day <= stop - start)


def shapes(text: pa.Array) -> Iterator[Shape]:
    """The groups of rows that look like dates or times."""
    data, offsets = arrays.uncut(text)
    chars = np.frombuffer(data, np.uint8)
    kinds, codes = arrays.distinct(arrays.cut(data.translate(_ZEROS), offsets[1:]))
    by_kind = np.argsort(codes.astype(np.min_scalar_type(len(kinds))), kind="stable")
    groups = np.split(by_kind, np.cumsum(np.bincount(codes))[:-1]) if len(kinds) else []
    for kind, rows in zip(kinds.to_pylist(), groups, strict=True):
        # One character a byte, so that places in the shape are places in the data.
        shape = kind.replace("\u202f", "   ").replace("\xa0", "  ").lower()
        found = (re.fullmatch(pattern, shape) for pattern in _SHAPES if len(shape) < 80)
        match = next(filter(None, found), None) if shape.isascii() else None
        if match and not _has_unknown_zone(match):
            yield Shape(rows, match, offsets[rows], chars)


def _has_unknown_zone(match: re.Match[str]) -> bool:
    """A zone's name may follow its offset, but alone it must be one that we know."""
    last = max(match.end(field) for field in match.groupdict())
    return not match["sign"] and bool(re.search(r"[a-z]{3}", match.string[last:]))


def _month_number(name: str) -> int:
    return next((i for i, month in enumerate(_MONTHS.split(), 1) if month.startswith(name)), 0)
