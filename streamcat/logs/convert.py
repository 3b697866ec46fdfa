"""From a file's columns to checked events, in the form that `events.py` describes."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamcat.channels.registry import new_channel
from streamcat.config.channel import KNOWN_AT, TIME, VERDICT_TIME, Channel
from streamcat.config.log_format import LogFormat, columns_in
from streamcat.formats import arrays
from streamcat.formats.advice import FOR_FILES, Advice
from streamcat.formats.cells import Spell, basket_cell, label_cell, number_cell, time_cell
from streamcat.formats.columns.doubts import Doubts
from streamcat.formats.columns.labels import as_text, read_labels
from streamcat.formats.columns.numbers import Numbers
from streamcat.formats.columns.time_parts import TimeParts
from streamcat.formats.columns.times import Times
from streamcat.formats.names import Notice, shown
from streamcat.logs import offers
from streamcat.logs.baskets import Reject, gather, items_of, read_baskets
from streamcat.logs.events import CHANNEL, KNOWN, MARK, ROW, events_of, whole_moments
from streamcat.logs.files.parquet import cell
from streamcat.logs.reader import Chunk, IfPresent, OptionalPrefix, Prefix, naming_column
from streamcat.values.batch import Problem
from streamcat.values.marks import UNUSABLE, bounded
from streamcat.values.rules import BASKET, LABEL, OFFERS

ColumnMarks = NDArray[np.uint8] | None  # None if no value has a mark


class Converter:
    """Checks the chunks of a log that has a column for each channel.

    `names` are the columns that it needs in each chunk. `reread` starts the log afresh, for when
    its first dates leave their order open. With `numbered`, events keep their `ROW`.
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        how: LogFormat,
        notice: Notice,
        reread: Callable[[], Iterable[Chunk]] = tuple,
        advice: Advice = FOR_FILES,
        numbered: bool = False,
    ) -> None:
        self.how, self.numbered = how, numbered
        self._notice, self._advice = notice, advice
        settings = {VERDICT_TIME: how.verdict_time, KNOWN_AT: how.known_at}
        time_inputs = [c for c in channels if c.kind == TIME and settings.get(c.name)]
        self._time_inputs = {channel.name: str(settings[channel.name]) for channel in time_inputs}
        self.channels = [c for c in channels if not (c.kind == TIME and c.name in settings)]

        titles = filter(None, [how.time, how.known_at, *self._time_inputs.values()])
        self._parts = {title: TimeParts(dataclasses.replace(how, time=title)) for title in titles}
        self.time_names = [name for title in self._parts for name in columns_in(title)]
        self.keys = [*filter(None, [how.entity]), *self.time_names]
        wanted = [(channel, _column_name(channel)) for channel in self.channels]
        self.names = [*self.keys, *(name for _, name in wanted)]
        self.numeric = {*self.time_names, *(name for c, name in wanted if not c.rule.text)}

        self._prefixes = tuple(name for name in self.names if isinstance(name, Prefix))
        self._compared: set[str] = set()  # the prefixes whose labels have been checked
        self.baskets = [channel.name for channel in channels if channel.rule == BASKET]
        self._numbers = Numbers(how.decimal, advice)
        self._times = Times(how, notice, lambda: self._all_times(reread()), advice)
        self._doubts: dict[str, Doubts] = {}

    def spell(self, name: str) -> Spell:
        """How a typed value of a column becomes text."""
        if name in self.time_names:
            return time_cell
        if name in self.baskets:
            return basket_cell
        return number_cell if self._is_numeric(name) else label_cell

    def convert(self, chunk: Chunk) -> tuple[pa.RecordBatch, list[Problem]]:
        """The chunk's events, and all its problems by row."""
        problems = list(chunk.problems)
        events, keep = {}, np.ones(len(chunk.rows), np.bool_)
        if name := self.how.entity:
            with naming_column(name):
                events["entity"], faults = self._labels(name, chunk)
            keep &= arrays.is_valid(events["entity"])
            faults = dict.fromkeys(np.flatnonzero(~keep).tolist(), "") | faults
            problems += _problems(chunk, name, chunk.columns[name], faults, "the entity is blank")
        times = {title: self._seconds(title, chunk, problems) for title in self._parts}
        if self.how.time:
            events["time"] = arrays.to_arrow(times[self.how.time])
            keep &= ~np.isnan(times[self.how.time])
        if self.how.known_at:
            known = times[self.how.known_at]
            known = np.where(np.isnan(known), times.get(self.how.time or "", np.nan), known)
            events[KNOWN] = arrays.to_arrow(known)
            keep &= ~np.isnan(known)
        for name, title in self._time_inputs.items():
            events[CHANNEL + name] = arrays.to_arrow(times[title])
        events |= self._channels(chunk, problems)
        if self.baskets or self.numbered or not events:
            events[ROW] = arrays.to_arrow(chunk.rows)
        batch = events_of(events)
        return batch if keep.all() else batch.filter(arrays.to_arrow(keep)), sorted(problems)

    def finish(self, events: Iterator[pa.RecordBatch], reject: Reject) -> Iterator[pa.RecordBatch]:
        """Do whatever must wait until the events are in order."""
        if not self.baskets:
            return events
        moments = whole_moments(events) if self.how.time else events
        return (self.gather(rows, reject) for rows in moments)

    def gather(self, rows: pa.RecordBatch, reject: Reject) -> pa.RecordBatch:
        """Join the rows of each basket, all of which must be here."""
        baskets = [CHANNEL + name for name in self.baskets if CHANNEL + name in rows.schema.names]
        return gather(rows, baskets, self._notice, reject) if baskets else rows

    def _is_numeric(self, name: str) -> bool:
        return name in self.numeric or (name.startswith(self._prefixes) and name not in self.names)

    def _seconds(self, title: str, chunk: Chunk, problems: list[Problem]) -> arrays.Floats:
        """One of the log's times. Only the one that a row cannot do without may not be blank."""
        with naming_column(title):
            column = self._time_column(title, chunk)
            seconds = self._times.read(column)
        unread = np.isnan(seconds)
        if title != (self.how.time or self.how.known_at) and unread.any():
            unread &= ~np.isnan(Numbers("point").read(as_text(column)))  # such as NULL or NaT
        faults = dict.fromkeys(np.flatnonzero(unread).tolist(), self._advice.not_a_time)
        problems += _problems(chunk, title, column, faults, "the time is blank")
        return seconds

    def _time_column(self, title: str, chunk: Chunk) -> pa.Array:
        return self._parts[title].join([chunk.columns[name] for name in columns_in(title)])

    def _all_times(self, chunks: Iterable[Chunk]) -> Iterator[pa.Array]:
        return (self._time_column(title, chunk) for chunk in chunks for title in self._parts)

    def _channels(self, chunk: Chunk, problems: list[Problem]) -> dict[str, pa.Array]:
        columns = {}
        for channel in self.channels:
            if channel.rule == OFFERS:
                columns[CHANNEL + channel.name] = self._offers(f"{channel.name}.", chunk, problems)
            elif channel.name in chunk.columns:
                columns[CHANNEL + channel.name], marks = self._channel(channel, chunk, problems)
                if marks is not None:
                    columns[MARK + channel.name] = arrays.to_arrow(marks)
        return columns

    def _channel(
        self, channel: Channel, chunk: Chunk, problems: list[Problem]
    ) -> tuple[pa.Array, ColumnMarks]:
        name, marks = channel.name, None
        with naming_column(name):
            if channel.rule.text:
                values, faults = self._labels(name, chunk)
            else:
                numbers, marks, faults = self._read_numbers(channel, chunk)
                values = arrays.to_arrow(numbers)
        if faults:
            marks = np.zeros(len(values), np.uint8) if marks is None else marks
            marks[list(faults)] = UNUSABLE
        problems += _problems(chunk, name, chunk.columns[name], faults)
        return values, marks

    def _read_numbers(
        self, channel: Channel, chunk: Chunk
    ) -> tuple[arrays.Floats, ColumnMarks, dict[int, str]]:
        """The numbers, the marks of those that are bounds, and why each rejected one was."""
        column = chunk.columns[channel.name]
        others = [other for name, other in chunk.columns.items() if self._is_numeric(name)]
        numbers = self._numbers.read(column, chunk.delimiter, channel.rule.whole, others)
        marks = self._numbers.read_bounds(column, numbers, chunk.delimiter)
        foreign = self._to_one_unit(channel, chunk, numbers)
        numbers[list(foreign)] = np.nan
        faults = channel.rule.reject(numbers) | foreign
        if marks is not None:
            for row in np.flatnonzero((marks > 0) & ~np.isnan(numbers)).tolist():
                numbers[row], marks[row] = bounded(channel, float(numbers[row]), int(marks[row]))
        return numbers, marks, faults

    def _to_one_unit(
        self, channel: Channel, chunk: Chunk, numbers: arrays.Floats
    ) -> dict[int, str]:
        """Convert numbers that are in another unit. Returns the fault of each that cannot be."""
        return self._numbers.other_currencies(channel.name, chunk.columns[channel.name])

    def _offers(self, prefix: str, chunk: Chunk, problems: list[Problem]) -> pa.Array:
        numbers = {}
        for name in (n for n in chunk.columns if n.startswith(prefix) and n not in self.names):
            column, _ = self._channel(new_channel(name, "measure"), chunk, problems)
            numbers[name.removeprefix(prefix)] = arrays.to_floats(column)
        if prefix not in self._compared:
            self._compared.add(prefix)
            labelled = (
                c.name for c in self.channels if c.rule == LABEL and c.name in chunk.columns
            )
            chosen = (as_text(chunk.columns[name]) for name in labelled)
            for miss in itertools.islice(offers.near_misses(numbers, chosen), 1):
                self._notice(f"{miss}; rename the column")
        return offers.as_lists(numbers, len(chunk.rows))

    def _labels(self, name: str, chunk: Chunk) -> tuple[pa.Array, dict[int, str]]:
        column = chunk.columns[name]
        read = read_baskets if name in self.baskets else read_labels
        text, faults = read(column, self._advice)
        if name not in self._doubts:
            self._doubts[name] = Doubts(name, self._notice, name == self.how.entity, self._advice)
        self._doubts[name].watch(column, items_of(text) if name in self.baskets else text)
        if name in self.baskets and not self.how.item_separator:
            self._doubts[name].watch_items(text)
        return text, faults


def _column_name(channel: Channel) -> str:
    if channel.rule == OFFERS:
        return (OptionalPrefix if channel.optional else Prefix)(f"{channel.name}.")
    return IfPresent(channel.name) if channel.optional else channel.name


def _problems(
    chunk: Chunk, name: str, column: pa.Array, faults: dict[int, str], if_blank: str = ""
) -> Iterator[Problem]:
    for i, reason in faults.items():
        value = cell(column, i)
        blank = not reason or value is None or not str(value).strip()
        yield Problem(int(chunk.rows[i]), name, if_blank if blank else f"{shown(value)} {reason}")
