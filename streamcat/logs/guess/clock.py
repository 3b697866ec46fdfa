"""Which column, or which columns together, say when an event happened."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from streamcat.config.log_format import LogFormat
from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.columns.dates import AmbiguousDatesError
from streamcat.formats.columns.time_parts import TimeParts, calendar_part
from streamcat.formats.columns.times import Times, day_numbering, unit_named_by
from streamcat.logs.guess import names
from streamcat.logs.guess.sample import Codes, Column, Sample, decides, steps_within
from streamcat.values.dates import DAY_SECONDS

_TIME_OF_DAY = r"^(1899-12-3\d[T ]|19[07]0-01-01[T ])?\d{1,2}(:\d\d|\.\d\d\.\d\d$)"
_EARLIEST = 1e8  # 1973; an epoch time is later, and a measurement seldom so large


class Clock:
    """One way to tell the time of a log's rows."""

    def __init__(self, columns: Sequence[Column], how: LogFormat) -> None:
        self.columns, self.title = columns, ",".join(column.title for column in columns)
        self.doubt: str | None = None  # on the order of a date's parts
        how = dataclasses.replace(how, time=self.title)
        try:
            self.seconds = self._read(how)
        except AmbiguousDatesError as error:
            self.seconds = self._read(dataclasses.replace(how, time_format="dmy"))
            self.doubt = str(error)
        self.fullness = float(np.isfinite(self.seconds).mean())

    @cached_property
    def codes(self) -> Codes:
        """A group for each moment."""
        return np.where(np.isnan(self.seconds), -1, np.unique(self.seconds, return_inverse=True)[1])

    @cached_property
    def is_plain_number(self) -> bool:
        """Whether it counts from some start of its own, in a unit that nothing states."""
        first, known = self.columns[0], np.isfinite(self.seconds)
        same = first.is_numeric and np.array_equal(first.numbers[known], self.seconds[known])
        return same and not self.has_dates

    @cached_property
    def has_dates(self) -> bool:
        """Whether it places events in the calendar."""
        known = self.seconds[np.isfinite(self.seconds)]
        return len(known) > 0 and abs(float(np.median(known))) > _EARLIEST

    @property
    def has_hours(self) -> bool:
        """Whether it tells the times of one day apart."""
        return len(np.unique(self.seconds[np.isfinite(self.seconds)] % DAY_SECONDS)) > 1

    @property
    def unit(self) -> str | None:
        """The `time_format` of plain numbers, where the column's name or their size gives it."""
        if not self.is_plain_number:
            return None
        name, known = self.columns[0].name, self.seconds[np.isfinite(self.seconds)]
        if "date" in name.words and (unit := day_numbering(known)):
            return unit
        return unit_named_by(self.title)

    def _read(self, how: LogFormat) -> arrays.Floats:
        try:
            text = TimeParts(how).join([column.text for column in self.columns])
            return Times(how, lambda _: None).read(text)
        except AmbiguousDatesError:
            raise
        except InputError:
            return np.full(len(self.columns[0].text), np.nan)


def find_clocks(sample: Sample, how: LogFormat) -> list[Clock]:
    """Every column that holds times, and every set of columns that does together."""
    columns = [column for column in sample.columns.values() if _may_be_time(column, how)]
    alone = [clock for column in columns if _is_time(clock := Clock([column], how))]
    sets = (parts for parts in _sets(sample, alone) if not any("," in c.title for c in parts))
    joined = (Clock(parts, how) for parts in sets)
    return [*(clock for clock in joined if clock.fullness > 0.9), *alone]


def ranked(clocks: Sequence[Clock], who: Codes) -> list[Clock]:
    """Those that could order the events of the entities `who`, the best first."""

    def merit(clock: Clock) -> tuple[float, ...]:
        name = clock.columns[0].name
        return (
            len(np.unique(who)) == 1 or not decides(who, clock.codes),
            not name.says(names.OTHER_TIME),
            clock.fullness > 0.98,
            clock.has_dates or (clock.unit in ("d", "excel") and "date" in name.words),
            not name.says(names.LATER_TIME),
            clock.has_hours and clock.has_dates,
            any(column.name.says(names.TIME) for column in clock.columns),
            len(clock.columns),
            "derived" in name.words,  # a device's time, less the error of its clock
        )

    def is_usable(clock: Clock) -> bool:
        name, known = clock.columns[0].name, np.isfinite(clock.seconds)
        if clock.fullness < 0.8 or clock.columns[0].title.startswith("case:"):
            return False
        if name.says(names.OTHER_TIME | names.TRAIT) and not merit(clock)[0]:
            return False  # such as a date of birth
        if clock.is_plain_number and not name.says(names.TIME):  # an hour that goes round is none
            steps = steps_within(who, clock.seconds, known)
            return bool((steps >= 0).all() and (steps > 0).any())
        return True

    return sorted(filter(is_usable, clocks), key=merit, reverse=True)


def _may_be_time(column: Column, how: LogFormat) -> bool:
    """A cheap look, since most columns are not."""
    name = column.name
    if not column.filled or column.share(r"\d") < 0.5 or name.is_id:
        return False
    if not column.is_numeric:
        head = Column(column.title, column.values[:200])
        return Clock([head], how).fullness > 0.5
    return name.words == ["iculos"] or name.says(
        names.TIME | names.STEP | {"created", "yearmonth", "yyyymm", "yyyymmdd"}
    )


def _is_time(clock: Clock) -> bool:
    (column,) = clock.columns
    name = column.name
    if clock.fullness < 0.9 * column.fullness:
        return False
    if column.share(r"^[\d.,eE+-]*$") < 1 or np.isinf(column.numbers).any():
        # Written as a time. But a `lap_time` of 1:32 is a measurement, and 1-2-10 a code.
        return (
            not name.says(names.KIND - {"event"}) or name.says(names.TIME) or column.share(":") > 0
        )
    if clock.has_dates:
        return True
    # A small number is a time only by its name; `response_time` is a measurement.
    if "date" in name.words and day_numbering(column.numbers[np.isfinite(column.numbers)]):
        return True
    own = set(name.words) - names.TIME_UNIT
    return name.last == "offset" or own <= names.TIME | names.STEP | {
        "event",
        "relative",
        "study",
        "iculos",
    }


def _sets(sample: Sample, alone: Sequence[Clock]) -> Iterator[list[Column]]:
    parts: dict[str | None, Column] = {}
    for column in sample.columns.values():
        is_part = column.share(r"^(\d{1,4}(\.0)?|[A-Za-z]{1,9} ?\d{0,2})$") > 0.9
        if is_part and len(column.name.words) <= 3 and not column.name.says(names.OTHER_TIME):
            part = "day" if column.name.words == ["date"] else calendar_part(column.title)
            parts.setdefault(part, column)
    hours = [[parts[p] for p in ("hour", "minute", "second") if p in parts]] * ("hour" in parts)
    if hours and hours[0][0].name.last == "hr" and np.nanmax(hours[0][0].numbers) > 24:
        hours = []  # a heart rate
    of_day = [[column] for column in sample.columns.values() if _is_time_of_day(column)] or hours
    dates = [clock.columns[0] for clock in alone if clock.has_dates and not clock.has_hours]
    for date in (date for date in dates if date not in parts.values()):
        fitting = [times for times in of_day if times[0] is not date]
        # `end_date` goes with `end_time`.
        shared = (t for t in fitting if set(t[0].name.words) & set(date.name.words))
        yield from ([date, *times] for times in [*shared, *fitting][:1])
    for wanted in ("year month day", "year yearday", "month day"):
        if parts.keys() >= set(wanted.split()):
            yield [*(parts[part] for part in wanted.split()), *(of_day[0] if of_day else ())]
            return
    for wanted in ("year week", "year month", "year quarter"):
        if parts.keys() >= set(wanted.split()):
            yield [parts[part] for part in wanted.split()]
            return
    if "day" in parts and of_day:
        yield [parts["day"], *of_day[0]]


def _is_time_of_day(column: Column) -> bool:
    if column.share(_TIME_OF_DAY) > 0.9:
        return not column.name.says(frozenset({"duration", "elapsed"}))
    return column.name.words == ["time"] and column.share(r"^(\d{1,6}|0\.\d+)$") == 1
