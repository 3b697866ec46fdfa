"""A column as seconds since 1970."""

import itertools
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
import pyarrow as pa

from streamcat.config.log_format import LogFormat
from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.advice import FOR_FILES, Advice
from streamcat.formats.arrays import Floats, Mask
from streamcat.formats.columns import digits
from streamcat.formats.columns.dates import date_order, shapes
from streamcat.formats.columns.labels import as_text
from streamcat.formats.columns.numbers import Numbers, try_cast
from streamcat.formats.columns.time_parts import SERIAL_OF_1970, calendar_part
from streamcat.formats.columns.typed import is_number_type
from streamcat.formats.columns.zones import to_utc
from streamcat.formats.names import Notice, shown, words
from streamcat.values.dates import ASSUMED_YEAR, DAY_SECONDS, Shape
from streamcat.values.time_pattern import Pattern
from streamcat.values.times import SECONDS_IN, TICKS_PER_SECOND, in_seconds, ticks_of

_RECENT = (1e9, 4e9)  # the years 2001 to 2096, where a number's size gives away its unit
_DAYS_SINCE_1970 = (7_300, 25_569)  # the years 1990 to 2040
_UNIT_WORDS = {
    "min": ("minutes", "minute", "min", "mins"),
    "h": ("hours", "hour", "hr", "hrs", "iculos"),
    "d": ("days", "day"),
}
_LAST_SERIAL = 2_958_466
_CALENDAR_SECONDS = (-62_135_596_800, 253_402_300_800)  # the years 1 to 9999


class Times:
    """Reads the time column of one log. What its first values settle holds for the rest.

    `whole_column` reads the column afresh, for when those leave the order of a date open.
    """

    def __init__(
        self,
        how: LogFormat,
        notice: Notice,
        whole_column: Callable[[], Iterable[pa.Array]] = tuple,
        advice: Advice = FOR_FILES,
    ) -> None:
        self._how, self._notice, self._advice = how, notice, advice
        self._whole_column = whole_column
        self._numbers = Numbers(how.decimal, advice)
        self._order = how.date_order
        self._ticks = TICKS_PER_SECOND.get(how.time_format or "")
        self._layout: digits.Layout | None = None
        self._numeric: bool | None = None
        self._recent = False
        self._zoned: set[bool] = set()
        self._latest_yearless: list[float] = []

    def read(self, column: pa.Array) -> Floats:
        """NaN where the time is missing or unreadable."""
        if pa.types.is_temporal(column.type) and not pa.types.is_interval(column.type):
            self._disobey(f"the column has the type {column.type}")
            return self._from_typed(column)
        if "%" in (self._how.time_format or ""):
            return self._from_pattern(as_text(column), Pattern(str(self._how.time_format)))
        if self._numeric is None:
            self._settle(column.drop_null()[:1000])
        if not self._numeric:
            return self._from_dates(self._spelled(column))
        seconds = self._from_numbers(self._numbers.read(column))
        return self._fill(seconds, column, lambda text: self._from_shapes(text, spelled=True))

    def _settle(self, sample: pa.Array) -> None:
        """Whether the times are numbers or dates."""
        text, stated = as_text(sample).drop_null(), self._how.time_format
        if not len(text):
            return
        numbers = (
            1.0 if is_number_type(sample.type) else np.isfinite(self._numbers.read(text)).mean()
        )
        if stated and not self._order:
            if not numbers and stated == "excel":
                self._disobey("the column holds no numbers")  # a workbook's dates are typed
            elif not numbers:
                raise self._refusal(text, "a number")
            self._numeric = True
            return
        if self._order:
            self._layout = digits.stated_layout(text, self._order)
            if numbers >= 0.5 and not self._layout:
                raise self._refusal(text, "a date in that order")
        elif numbers >= 0.5 or arrays.matches(text[:10], r"^\d{5}").any():
            is_year = calendar_part(self._how.time or "") == "year"
            self._layout = digits.guessed_layout(text, is_year, self._notice, self._advice)
        self._numeric = bool(numbers >= 0.5) and not self._layout
        self._check_weeks(text)

    def _check_weeks(self, sample: pa.Array) -> None:
        """Week numbers up to 12 would pass for months."""
        late = arrays.matches(sample, r"^\d{4}[-/ ](1[3-9]|[2-4]\d|5[0-3])$")
        if late.mean() > 0.1 and late.sum() > 1:
            example = sample[int(late.argmax())].as_py()
            raise InputError(
                f"{shown(example)} is not a month; if these are weeks, use"
                f" {self._advice.pattern.format(f'%G{example[4]}%V')}"
            )

    def _refusal(self, sample: pa.Array, wanted: str) -> InputError:
        return InputError(
            f"the time format is {self._how.time_format}, but {shown(sample[0].as_py())} is not"
            f" {wanted}; correct the format or leave it out"
        )

    def _disobey(self, reason: str) -> None:
        """For times that can mean only one thing, whatever format was stated."""
        if self._how.time_format:
            self._notice(f"the time format {self._how.time_format} does not apply: {reason}")

    def _spelled(self, column: pa.Array) -> pa.Array:
        return self._layout.spell(as_text(column)) if self._layout else as_text(column)

    def _from_numbers(self, values: Floats) -> Floats:
        values[np.isinf(values)] = np.nan
        if self._how.time_format == "excel":  # days, to the millisecond as Excel keeps them
            known = np.abs(values) < _LAST_SERIAL
            millis = np.round((np.where(known, values, 0) - SERIAL_OF_1970) * 86_400_000)
            return self._utc(millis.astype(np.int64) * 1000, known, zoned=False)
        if self._how.time_format in SECONDS_IN:
            return np.round(values * SECONDS_IN[self._how.time_format], 6)
        if self._ticks is None:
            if np.isnan(values).all():
                return values
            usual = abs(np.nanmedian(values))
            self._ticks = ticks_of(usual)
            self._recent = bool(_RECENT[0] <= usual / self._ticks < _RECENT[1])
            self._doubt_seconds(values[~np.isnan(values)], usual)
        seconds = in_seconds(values, self._ticks)
        if self._recent:  # the log may mix units
            strays = (seconds < _RECENT[0] / 100) | (seconds > _RECENT[1] * 100)
            other = _recent_epochs(values[strays])
            seconds[strays] = np.where(np.isnan(other), seconds[strays], other)
        return seconds

    def _doubt_seconds(self, values: Floats, usual: float) -> None:
        """Say so if numbers that are taken as seconds look like a count of something longer."""
        taken, title = f"times such as {usual:g} are taken as seconds; if they are", self._how.time
        if (numbering := day_numbering(values)) == "excel":
            self._notice(f"{taken} a spreadsheet's day numbers, use {self._advice.excel}")
        elif numbering:
            self._notice(f"{taken} days since 1970, use {self._advice.larger_unit.format('d')}")
        elif (unit := unit_named_by(title or "")) and usual < _RECENT[0] / 10:
            self._notice(
                f"{taken} {_UNIT_WORDS[unit][0]}, use {self._advice.larger_unit.format(unit)}"
            )

    def _from_dates(self, text: pa.Array) -> Floats:
        for zone in (None, "UTC") if self._order in (None, "ymd") else ():
            stamps = try_cast(text, pa.timestamp("us", zone))
            if stamps is not None:
                return self._from_typed(stamps)
        seconds = self._from_shapes(text)
        return self._fill(seconds, text, lambda rest: _recent_epochs(self._numbers.read(rest)))

    def _fill(self, seconds: Floats, column: pa.Array, read: Callable[..., Floats]) -> Floats:
        """Give the unread values a second chance, as the other kind of time."""
        unread = np.isnan(seconds)
        if unread.any():
            seconds[unread] = read(as_text(column.filter(arrays.to_arrow(unread))))
        return seconds

    def _from_typed(self, column: pa.Array) -> Floats:
        kind, valid = column.type, arrays.is_valid(column)
        ticks = arrays.to_numpy(column, f"i{kind.bit_width // 8}").astype(np.int64, copy=False)
        if pa.types.is_date32(kind):
            ticks, per_second = ticks * DAY_SECONDS, 1
        else:
            per_second = TICKS_PER_SECOND[getattr(kind, "unit", "ms")]
        if pa.types.is_duration(kind) or pa.types.is_time(kind):
            return np.where(valid, ticks / per_second, np.nan)
        if per_second == 10**9:
            micros = ticks // 1000
        else:  # a database's `infinity` would overflow
            first, last = (per_second * end for end in _CALENDAR_SECONDS)
            valid &= (ticks >= first) & (ticks < last)
            micros = ticks * (10**6 // per_second)
        return self._utc(micros, valid, zoned=getattr(kind, "tz", None) is not None)

    def _from_shapes(self, text: pa.Array, spelled: bool = False) -> Floats:
        """With `spelled`, a plain run of digits is not taken for a date."""
        seconds, yearless = np.full(len(text), np.nan), np.zeros(len(text), np.bool_)
        overnight, clocks = len(self._how.time_columns) > 1, []
        for shape in shapes(text):
            if spelled and shape.match.string.isdigit():
                continue
            self._settle_order(shape, text)
            micros, valid = shape.micros(self._order, overnight)
            if shape.has_date or shape.has_zone:
                seconds[shape.rows] = self._utc(micros, valid, shape.has_zone)
            else:  # elapsed, so in no zone
                seconds[shape.rows] = np.where(valid, micros / 1e6, np.nan)
            if not shape.has_date:
                clocks.append(not shape.text("days") and 0 <= micros.min() <= micros.max() <= 864e8)
            yearless[shape.rows] = shape.lacks_year
        if clocks and all(clocks):
            self._notice(
                f"times of day without a date are taken to be of one day; {self._advice.join}"
            )
        return self._with_years(seconds, yearless)

    def _settle_order(self, shape: Shape, text: pa.Array) -> None:
        if shape.needs_order and self._order is None:
            rest = map(self._spelled, self._whole_column())
            self._order = date_order(itertools.chain([text], rest), self._advice)
        elif self._how.date_order and not shape.has_date:
            self._disobey("some times have no date")
        elif self._how.date_order in ("dmy", "mdy") and shape.text("a") == "0000":
            self._disobey("dates that start with their year are read as year, month, day")

    def _from_pattern(self, text: pa.Array, pattern: Pattern) -> Floats:
        values, codes = arrays.distinct(text)
        micros, valid = np.zeros(len(values) + 1, np.int64), np.zeros(len(values) + 1, np.bool_)
        for i, value in enumerate(values.to_pylist()):
            with suppress(ValueError, OverflowError):
                micros[i], valid[i] = pattern.micros(value), True
        seconds = self._utc(micros, valid, pattern.has_zone)[codes]
        return self._with_years(seconds, np.full(len(codes), pattern.lacks_year))

    def _with_years(self, seconds: Floats, yearless: Mask) -> Floats:
        """Among dates without a year, a January that follows a December starts the next one."""
        rows = np.flatnonzero(yearless & ~np.isnan(seconds)) if yearless.any() else ()
        if len(rows):
            self._notice(f"the dates have no year, so the first is taken to be in {ASSUMED_YEAR}")
            times = np.concatenate([self._latest_yearless, seconds[rows]])
            times = np.unwrap(times, 300 * DAY_SECONDS, period=366 * DAY_SECONDS)
            seconds[rows], self._latest_yearless = times[-len(rows) :].round(6), [times[-1]]
        return seconds

    def _utc(self, micros: np.ndarray, valid: Mask, zoned: bool) -> Floats:
        zone = self._how.timezone
        if zone and not zoned:
            micros = to_utc(np.where(valid, micros, 0), zone)
        if valid.any():
            self._zoned.add(zoned)
        if len(self._zoned) == 2 and not zone:
            self._notice(
                "only some times have an offset; the others are taken as UTC unless"
                f" {self._advice.zone}"
            )
        return np.where(valid, micros / 1e6, np.nan)


def day_numbering(values: Floats) -> str | None:
    """The `time_format` under which these numbers are the days of recent years, if there is one."""
    least, most = values.min(initial=np.inf), values.max(initial=0)
    if SERIAL_OF_1970 < least <= most < 2 * SERIAL_OF_1970:
        return "excel"
    is_days = _DAYS_SINCE_1970[0] < least <= most < _DAYS_SINCE_1970[1]
    return "d" if is_days and not (values % 1).any() else None


def unit_named_by(title: str) -> str | None:
    """The unit longer than a second that a column's name speaks of. eICU's offsets are minutes."""
    if title.lower().endswith("offset") and title.isalpha():
        return "min"
    said = set(words(title))
    return next((unit for unit, names in _UNIT_WORDS.items() if not said.isdisjoint(names)), None)


def _recent_epochs(values: Floats) -> Floats:
    """Seconds for the values that are a recent time in some unit, and NaN for the rest."""
    seconds = np.full(len(values), np.nan)
    for ticks in TICKS_PER_SECOND.values():
        fits = (values >= _RECENT[0] * ticks) & (values < _RECENT[1] * ticks)
        seconds[fits] = in_seconds(values[fits], ticks)
    return seconds
