"""A time that is spread over columns, joined into the text of one.

The columns are a date and a time of day, however each was exported, or the parts of a calendar.
"""

import re
from collections.abc import Callable, Sequence
from datetime import date, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcat.config.log_format import LogFormat
from streamcat.formats import arrays
from streamcat.formats.cells import clock_text
from streamcat.formats.columns.labels import as_text
from streamcat.formats.columns.numbers import Numbers
from streamcat.formats.names import words
from streamcat.values.date_forms import MONTHS
from streamcat.values.dates import DAY_SECONDS
from streamcat.values.times import ticks_of

SERIAL_OF_1970 = 25_569  # among a spreadsheet's day numbers

_PARTS = {
    "yearday": "doy yday jday dayofyear",
    "day": "day dd dy dayofmonth",
    "week": "week wk epiweek isoweek weekofyear",
    "month": "month mon mo mnth",
    "quarter": "quarter qtr",
    "year": "year yr yyyy isoyear",
    "hour": "hour hours hr hh",
    "minute": "minute minutes min",
    "second": "second seconds sec ss",
}
_UNNAMED_DATE = ("date", "its middle", "its end")  # in one column, or three in any order
_MONTHS = {str(i): name for i, name in enumerate(MONTHS, 1)}
_SHORT = r"^(\d{1,4}(\.0)?|[A-Za-z]{1,9}\.? ?\d{0,2})$"  # such as 3, March or W10
_CLOCK = r"^\d{1,2}([:h]\d\d|\.\d\d\.\d\d$| ?[AaPp]\.?[Mm])"
_DUMMY_DATE = r"^(\d+[-/.]\w+[-/.]\d+[T ]+|0 days |T)(\d)"
_OWN_CLOCK = re.compile(
    r"(.{6,}?)[T :]+(\d\d?[:.]\d\d[\d:.,]*(?: ?[AP]M)?) *(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?", re.I
)


def calendar_part(name: str) -> str | None:
    """The part of a date or time that a column's name stands for."""
    said = set(words(name))
    if {"day", "year"} <= said:
        return "yearday"
    if {"day", "week"} <= said:
        return None
    return next((part for part, names in _PARTS.items() if said & set(names.split())), None)


class TimeParts:
    """Joins the time columns of one log. What its first rows settle holds for the rest."""

    def __init__(self, how: LogFormat) -> None:
        self._how = how
        self._parts: list[str] = []
        self._to_seconds: Callable[[arrays.Floats], arrays.Floats] | None = None

    def join(self, columns: Sequence[pa.Array]) -> pa.Array:
        """One column, null where a part is missing."""
        if len(columns) == 1:
            return columns[0]
        texts = [_text(column) for column in columns]
        if "%" in (self._how.time_format or ""):
            day = pc.replace_substring_regex(texts[0], "T00:00:00$", "")  # typed as a time
            return _joined(" ", day, *texts[1:])
        if any(text.null_count == len(text) for text in texts):
            return pa.nulls(len(texts[0]), pa.string())
        self._parts = self._parts or _parts(self._how.time_columns, texts)
        named = dict(zip(self._parts, texts, strict=True))
        rest = [text for part, text in named.items() if part.startswith("other")]
        day, clock = _calendar_date(named), self._clock(named)
        if "month" in named and "year" not in named:  # as a system log writes it
            clock = arrays.scalar("00:00") if clock is None else clock
            return _joined(" ", day, clock, *rest)
        if clock is None:
            return _joined(" ", day, *rest)
        zoned = bool(rest) or arrays.matches(clock[:100], r"[A-Z]{3}|Z|[+-]\d").any()
        offset = [] if zoned else [_mapped(day, _offset)]
        return pc.ascii_rtrim_whitespace(
            _joined(" ", _mapped(day, self._day), clock, *rest, *offset)
        )

    def _day(self, text: str) -> str:
        """A date alone, from one with a dummy time or from a number of days."""
        if found := _with_dummy_clock(text):
            return found[1]
        if not re.fullmatch(r"\d{1,5}(\.0+)?|\d{9,19}", text) or self._how.date_order:
            return text
        number = int(text.partition(".")[0])
        if number < SERIAL_OF_1970 / 2:
            return f"{number} days"
        days, rest = divmod(number // ticks_of(number), DAY_SECONDS)
        if number < 10**5:
            days, rest = number - SERIAL_OF_1970, 0
        return text if rest or days > 10**6 else str(date(1970, 1, 1) + timedelta(days))

    def _clock(self, named: dict[str, pa.Array]) -> pa.Array | None:
        if "hour" in named and "minute" in named:
            parts = [
                _padded(named[part], 2) for part in ("hour", "minute", "second") if part in named
            ]
            return _joined(":", *parts)
        part = next((part for part in ("clock", "hour", "minute", "second") if part in named), None)
        if part is None:
            return None
        text, sample = named[part], named[part].drop_null()[:100]
        if b"days" in arrays.uncut(text)[0] or arrays.matches(sample, _DUMMY_DATE).any():
            return pc.replace_substring_regex(text, _DUMMY_DATE, r"\2")
        if self._to_seconds is None and arrays.matches(sample, _CLOCK).any():
            return text
        values, codes = arrays.distinct(text)
        numbers = Numbers(self._how.decimal or "point").read(values)
        self._to_seconds = self._to_seconds or _clock_unit(part, values, numbers)
        with np.errstate(invalid="ignore"):
            seconds = self._to_seconds(numbers)
        spelled = [
            clock_text(second) if 0 <= second < 2 * DAY_SECONDS else written
            for second, written in zip(seconds.tolist(), values.to_pylist(), strict=True)
        ]
        return arrays.strings(spelled).take(arrays.to_arrow(codes, codes >= 0))


def _text(column: pa.Array) -> pa.Array:
    if pa.types.is_duration(column.type):
        return _mapped(as_text(column), lambda seconds: clock_text(float(seconds)))
    return as_text(column)


def _parts(names: Sequence[str], texts: Sequence[pa.Array]) -> list[str]:
    """What each column holds: by its name where that fits its values, and else by its place."""
    samples = [text.drop_null()[:100] for text in texts]

    def mostly(i: int, pattern: str) -> bool:
        return bool(arrays.matches(samples[i], pattern).mean() > 0.5)

    parts: list[str | None] = []
    for i, name in enumerate(names):
        part = calendar_part(name) if mostly(i, _SHORT) or mostly(i, r"^\d\d?\.\d+$") else None
        part = "clock" if mostly(i, _CLOCK) else part
        parts.append(None if part in parts else part)
    if parts[0] is None and mostly(0, r"^[12]\d{3}$") and "year" not in parts:
        parts[0] = "year"
    if parts[:3] == [None] * 3 and all(mostly(i, _SHORT) for i in range(3)):
        parts[:3] = _UNNAMED_DATE
    wanted = ["date"]
    if "year" in parts or "month" in parts:
        wanted = ["month", "day"] if set(parts).isdisjoint({"week", "quarter", "yearday"}) else []
    elif "day" in parts:
        parts[parts.index("day")] = "date"
    wanted += ["hour", "minute", "second"] if parts.count(None) > len(wanted) + 1 else []
    for i in (i for i, part in enumerate(parts) if part is None):
        free = [part for part in wanted if part not in parts]
        if free and (free[0] == "date" or mostly(i, r"^\d\d?$") or free[0] == "month"):
            parts[i] = free[0]
        elif "clock" not in parts and "hour" not in parts and mostly(i, r"^T?\d"):
            parts[i] = "clock"
    return [part or f"other {i}" for i, part in enumerate(parts)]


def _calendar_date(named: dict[str, pa.Array]) -> pa.Array:
    if "date" in named:
        return _joined(" ", *(named[part] for part in _UNNAMED_DATE if part in named))
    if "year" in named and not {"month", "day"} <= named.keys():
        year = _padded(named["year"], 2)
        if "yearday" in named:
            return _joined("-", year, _padded(named["yearday"], 3))
        for part, letter in (("week", "W"), ("quarter", "Q")):
            if part in named and (part == "week" or "month" not in named):
                number = pc.replace_substring_regex(named[part], r"^\D+", "")
                return _joined(f"-{letter}", year, _padded(number, 1))
    parts = [_padded(named[part], 1) for part in ("year", "month", "day") if part in named]
    if "month" in named and "year" not in named:
        parts[0] = _mapped(parts[0], lambda month: _MONTHS.get(month.lstrip("0"), month))
    if "year" in named:  # with its century, so that it cannot pass for a day
        parts[0] = _mapped(
            parts[0], lambda y: y if len(y) > 2 else f"{19 + (y.zfill(2) < '69')}{y:0>2}"
        )
    return _joined(" ", *parts) if parts else pa.nulls(len(next(iter(named.values()))), pa.string())


def _clock_unit(
    part: str, text: pa.Array, numbers: arrays.Floats
) -> Callable[[arrays.Floats], arrays.Floats]:
    """How a time of day that is a number turns into seconds."""
    known = numbers[np.isfinite(numbers)]
    most, width = known.max(initial=0), int(arrays.sizes(text).max(initial=0))
    if part in ("minute", "second"):
        return lambda x: x * (60 if part == "minute" else 1)
    if (known % 1).any():
        if most <= 1 and part != "hour":  # a spreadsheet's fraction of a day
            return lambda x: np.round(x * DAY_SECONDS, 3 if width > 12 else 0)
        dotted = arrays.matches(text, r"^\d\d?\.[0-5]\d$").all()  # 14.05 is five past two
        return lambda x: x * (np.nan if dotted else 3600)
    if most <= 24 and (width <= 2 or part == "hour"):
        return lambda x: x * 3600
    if (known % 100 < 60).all() and width <= 4:
        return lambda x: np.where(x % 100 < 60, x // 100 * 3600 + x % 100 * 60, np.nan)
    if (known % 100 < 60).all() and (known // 100 % 100 < 60).all():
        return lambda x: x // 10_000 * 3600 + x // 100 % 100 * 60 + x % 100
    return lambda x: x * np.nan


def _with_dummy_clock(text: str) -> re.Match[str] | None:
    """Beside a zone, a time other than midnight may be another zone's midnight, so it stays."""
    found = _OWN_CLOCK.fullmatch(text)
    return None if not found or (found[3] and found[2].strip("0:.,")) else found


def _offset(day: str) -> str:
    """The offset that a date carries. UTC is only what most writers give to a bare date."""
    found = _with_dummy_clock(day)
    return found[3] if found and re.search("[1-9]", found[3] or "") else ""


def _padded(text: pa.Array, width: int) -> pa.Array:
    """Whole numbers with leading zeros, and without the `.0` that a float column gives them."""

    def pad(value: str) -> str:
        whole, point, fraction = value.removesuffix(".0").partition(".")
        return whole.zfill(width) + point + fraction

    return _mapped(text, pad)


def _mapped(text: pa.Array, change: Callable[[str], str]) -> pa.Array:
    values, codes = arrays.distinct(text)
    changed = arrays.strings([change(value) for value in values.to_pylist()])
    return changed.take(arrays.to_arrow(codes, codes >= 0))


def _joined(mark: str, *texts: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(*texts, arrays.scalar(mark))
