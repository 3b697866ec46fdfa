"""A column as seconds since 1970."""

import datetime
import itertools
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcat.errors import InputError
from streamcat.logs import arrays
from streamcat.logs.arrays import Floats, Mask
from streamcat.logs.columns.dates import shapes
from streamcat.logs.columns.labels import as_text
from streamcat.logs.columns.numbers import Numbers, is_number_type, try_cast
from streamcat.logs.format import DATE_ORDERS, TICKS_PER_SECOND, LogFormat
from streamcat.logs.reader import Notice, shown

_RECENT = (1e9, 4e9)  # the years 2001 to 2096, where a number's size gives away its unit
_SERIAL_OF_1970, _LAST_SERIAL = 25_569, 2_958_466
_EPOCH = datetime.datetime(1970, 1, 1)
_MICROSECOND = datetime.timedelta(microseconds=1)


class AmbiguousDatesError(InputError):
    """No date in the column shows whether the day or the month comes first."""


class Times:
    """Reads the time column of one log. What its first values settle holds for the rest.

    `whole_column` reads the column afresh, for when those leave the order of a date open.
    """

    def __init__(
        self,
        how: LogFormat,
        notice: Notice,
        whole_column: Callable[[], Iterable[pa.Array]] = tuple,
    ) -> None:
        self._how, self._notice, self._whole_column = how, notice, whole_column
        self._numbers = Numbers(how.decimal)
        self._order = how.time_format if how.time_format in DATE_ORDERS else None
        self._ticks = TICKS_PER_SECOND.get(how.time_format or "")
        self._numeric: bool | None = True if self._ticks or how.time_format == "excel" else None
        self._recent = False
        self._zoned: set[bool] = set()

    def read(self, column: pa.Array) -> Floats:
        """NaN where the time is missing or unreadable."""
        kind = column.type
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            return self._from_stamps(column)
        if pa.types.is_duration(kind):
            return arrays.to_floats(column.cast(pa.int64())) / TICKS_PER_SECOND[kind.unit]
        if "%" in (self._how.time_format or ""):
            return self._from_pattern(as_text(column), str(self._how.time_format))
        if self._numeric is None and column.null_count < len(column):
            self._numeric = self._holds_numbers(column.drop_null()[:1000])
        if not self._numeric:
            return self._from_dates(as_text(column))
        seconds = self._from_numbers(self._numbers.read(column))
        return self._fill(seconds, column, lambda text: self._from_shapes(text, spelled=True))

    def _holds_numbers(self, sample: pa.Array) -> bool | None:
        text = as_text(sample).drop_null()
        if not len(text):
            return None
        if arrays.matches(text, r"^(19|20|21)\d{6}(\d{4}|\d{6})?$").mean() > 0.9:
            dated = sum(np.count_nonzero(shape.micros("ymd")[1]) for shape in shapes(text))
            if dated > 0.9 * len(text):  # such as 20240131
                return False
        return is_number_type(sample.type) or bool(
            np.isfinite(self._numbers.read(text)).mean() >= 0.5
        )

    def _from_numbers(self, values: Floats) -> Floats:
        values[np.isinf(values)] = np.nan
        if self._how.time_format == "excel":  # days, to the millisecond as Excel keeps them
            known = np.abs(values) < _LAST_SERIAL
            millis = np.round((np.where(known, values, 0) - _SERIAL_OF_1970) * 86_400_000)
            return self._utc(millis.astype(np.int64) * 1000, known, zoned=False)
        if self._ticks is None:
            if np.isnan(values).all():
                return values
            usual = abs(np.nanmedian(values))
            self._ticks = next((t for t in (1, 10**3, 10**6) if usual < 1e11 * t), 10**9)
            self._recent = bool(_RECENT[0] <= usual / self._ticks < _RECENT[1])
            if np.nanmin(values) > _SERIAL_OF_1970 and np.nanmax(values) < 2 * _SERIAL_OF_1970:
                self._notice(
                    f"times such as {usual:g} are taken as seconds; if they are a spreadsheet's"
                    " day numbers, use --time-format excel"
                )
        seconds = _in_seconds(values, self._ticks)
        if self._recent:  # the log may mix units
            strays = (seconds < _RECENT[0] / 100) | (seconds > _RECENT[1] * 100)
            other = _recent_epochs(values[strays])
            seconds[strays] = np.where(np.isnan(other), seconds[strays], other)
        return seconds

    def _from_dates(self, text: pa.Array) -> Floats:
        for zone in (None, "UTC"):
            stamps = try_cast(text, pa.timestamp("us", zone))
            if stamps is not None:
                return self._from_stamps(stamps)
        seconds = self._from_shapes(text)
        return self._fill(seconds, text, lambda rest: _recent_epochs(self._numbers.read(rest)))

    def _fill(self, seconds: Floats, column: pa.Array, read: Callable[..., Floats]) -> Floats:
        """Give the unread values a second chance, as the other kind of time."""
        unread = np.isnan(seconds)
        if unread.any():
            seconds[unread] = read(as_text(column.filter(arrays.to_arrow(unread))))
        return seconds

    def _from_stamps(self, stamps: pa.Array) -> Floats:
        zone = getattr(stamps.type, "tz", None)
        micros = arrays.to_numpy(stamps.cast(pa.timestamp("us", zone), safe=False), np.int64)
        return self._utc(micros, arrays.is_valid(stamps), zoned=zone is not None)

    def _from_shapes(self, text: pa.Array, spelled: bool = False) -> Floats:
        """With `spelled`, a plain run of digits is not taken for a date."""
        seconds = np.full(len(text), np.nan)
        for shape in shapes(text):
            if spelled and not shape.text("gap"):
                continue
            if shape.needs_order and shape.text("c") and self._order is None:
                self._order = _date_order(itertools.chain([text], self._whole_column()))
            if not shape.text("a"):
                self._notice(
                    "times of day without a date are taken to be of one day;"
                    " --time DATE_COLUMN,TIME_COLUMN joins two columns"
                )
            seconds[shape.rows] = self._utc(*shape.micros(self._order), shape.has_zone)
        return seconds

    def _from_pattern(self, text: pa.Array, pattern: str) -> Floats:
        values, codes = arrays.distinct(text)
        micros, valid = np.zeros(len(values) + 1, np.int64), np.zeros(len(values) + 1, np.bool_)
        for i, value in enumerate(values.to_pylist()):
            with suppress(ValueError, OverflowError):
                time = datetime.datetime.strptime(value, pattern)
                since = time.replace(tzinfo=None) - _EPOCH - (time.utcoffset() or 0 * _MICROSECOND)
                micros[i], valid[i] = since // _MICROSECOND, True
        return self._utc(micros, valid, zoned="%z" in pattern)[codes]

    def _utc(self, micros: np.ndarray, valid: Mask, zoned: bool) -> Floats:
        zone = self._how.timezone
        if zone and not zoned:
            local = arrays.to_arrow(micros, valid).view(pa.timestamp("us"))
            placed = pc.assume_timezone(local, zone, ambiguous="earliest", nonexistent="latest")
            micros = arrays.to_numpy(placed, np.int64)
        if valid.any():
            self._zoned.add(zoned)
        if len(self._zoned) == 2 and not zone:
            self._notice(
                "only some times have an offset; the others are taken as UTC unless --timezone"
                " names their zone"
            )
        return np.where(valid, micros / 1e6, np.nan)


def _in_seconds(values: Floats, ticks: int) -> Floats:
    return np.round(values / 1e3) / 1e6 if ticks == 10**9 else values / ticks


def _recent_epochs(values: Floats) -> Floats:
    """Seconds for the values that are a recent time in some unit, and NaN for the rest."""
    seconds = np.full(len(values), np.nan)
    for ticks in TICKS_PER_SECOND.values():
        fits = (values >= _RECENT[0] * ticks) & (values < _RECENT[1] * ticks)
        seconds[fits] = _in_seconds(values[fits], ticks)
    return seconds


def _date_order(columns: Iterable[pa.Array]) -> str:
    """The order under which most dates exist, from as much of the column as it takes."""
    dated = dict.fromkeys(DATE_ORDERS, 0)
    firsts, lasts = set(), set()
    example, leaders = "", []
    dotted = short_years = alike = True
    for text in map(as_text, columns):
        for shape in shapes(text):
            if shape.needs_order and shape.text("c"):
                example = example or text[int(shape.rows[0])].as_py()
                dotted &= shape.text("gap").startswith(".")
                alike &= bool((shape.number("a") == shape.number("b")).all())
                short_years &= shape.text("c") != "0000"
                firsts |= set(np.unique(shape.number("a")).tolist())
                lasts |= set(np.unique(shape.number("c")).tolist())
                for order in DATE_ORDERS:
                    dated[order] += int(shape.micros(order)[1].sum())
        # 24/01/31 may start with its year, but then that would be the number that changes least.
        year_first = short_years and (len(firsts) < len(lasts) or dated["ymd"] > dated["dmy"] == 0)
        orders = [order for order in DATE_ORDERS if order != "ymd" or year_first]
        leaders = [order for order in orders if dated[order] == max(map(dated.__getitem__, orders))]
        if len(leaders) == 1 or not any(dated.values()):
            return leaders[0]
    # Nobody writes the month first with dots, and on 01/01 the order does not matter.
    if (dotted or alike) and leaders == ["dmy", "mdy"]:
        return "dmy"
    parts = " or the ".join({"d": "day", "m": "month", "y": "year"}[order[0]] for order in leaders)
    raise AmbiguousDatesError(
        f"{shown(example)} could have the {parts} first, and no date in the log settles it;"
        f" use {' or '.join(f'--time-format {order}' for order in leaders)}"
    )
