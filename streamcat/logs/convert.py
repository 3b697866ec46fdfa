"""From a file's columns to checked events.

Until their order is final, events are Arrow record batches: `entity` and `time` if the log has
them, then a column `channel NAME` for each channel, of strings or of floats with NaN for missing.
Offers are lists of a `label` and a `number`, and finished baskets are lists of strings.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from streamcat.channels.registry import new_channel
from streamcat.config.channel import Channel
from streamcat.config.log_format import LogFormat
from streamcat.formats import arrays
from streamcat.formats.advice import FOR_FILES, Advice
from streamcat.formats.cells import Spell, basket_cell, label_cell, number_cell, time_cell
from streamcat.formats.columns.doubts import Doubts
from streamcat.formats.columns.labels import as_text, read_labels
from streamcat.formats.columns.numbers import Numbers
from streamcat.formats.columns.time_parts import TimeParts
from streamcat.formats.columns.times import Times
from streamcat.formats.limits import MAX_TIED_ROWS
from streamcat.formats.names import Notice, shown
from streamcat.logs import offers
from streamcat.logs.baskets import ROW, Reject, gather, items_of, read_baskets
from streamcat.logs.files.parquet import cell
from streamcat.logs.reader import Chunk, Prefix, naming_column
from streamcat.values.batch import SOLE_ENTITY, Batch, Column, Items, Problem, Text
from streamcat.values.rules import BASKET, LABEL, OFFERS


class Converter:
    """Checks the chunks of a log that has a column for each channel."""

    def __init__(
        self,
        channels: Sequence[Channel],
        how: LogFormat,
        notice: Notice,
        reread: Callable[[], Iterable[Chunk]] = tuple,
        advice: Advice = FOR_FILES,
        numbered: bool = False,
    ) -> None:
        """`numbered` events have a `ROW`, as those with baskets always do."""
        self.channels, self.how, self._numbered = channels, how, numbered
        self.time_names = how.time_columns
        self.keys = [*filter(None, [how.entity]), *self.time_names]
        own = [(c, Prefix(f"{c.name}.") if c.rule == OFFERS else c.name) for c in channels]
        self.names = [*self.keys, *(name for _, name in own)]
        self.numeric = {*self.time_names, *(name for c, name in own if not c.rule.text)}
        self._prefixes = tuple(name for name in self.names if isinstance(name, Prefix))
        self._compared: set[str] = set()  # the prefixes whose labels have been checked
        self._baskets = [channel.name for channel in channels if channel.rule == BASKET]
        self._notice, self._advice = notice, advice
        self._numbers, self._parts = Numbers(how.decimal, advice), TimeParts(how)
        self._times = Times(how, notice, lambda: map(self._time_column, reread()), advice)
        self._doubts: dict[str, Doubts] = {}

    def spell(self, name: str) -> Spell:
        """How a typed value of a column becomes text."""
        if name in self.time_names:
            return time_cell
        if name in self._baskets:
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
        if name := self.how.time:
            with naming_column(name):
                column = self._time_column(chunk)
                seconds = self._times.read(column)
            events["time"] = arrays.to_arrow(seconds)
            keep &= ~np.isnan(seconds)
            unread = np.flatnonzero(np.isnan(seconds)).tolist()
            faults = dict.fromkeys(unread, self._advice.not_a_time)
            problems += _problems(chunk, name, column, faults, "the time is blank")
        events |= self._channels(chunk, problems)
        if self._baskets or self._numbered:
            events[ROW] = arrays.to_arrow(chunk.rows)
        batch = pa.RecordBatch.from_arrays(list(events.values()), list(events))
        return batch if keep.all() else batch.filter(arrays.to_arrow(keep)), sorted(problems)

    def finish(self, events: Iterator[pa.RecordBatch], reject: Reject) -> Iterator[pa.RecordBatch]:
        """Whatever must wait until the events are in order."""
        if not self._baskets:
            return events
        moments = whole_moments(events) if self.how.time else events
        return (self.gather(rows, reject) for rows in moments)

    def gather(self, rows: pa.RecordBatch, reject: Reject) -> pa.RecordBatch:
        """Join the rows of each basket, all of which must be here."""
        baskets = [f"channel {name}" for name in self._baskets]
        return gather(rows, baskets, self._notice, reject) if baskets else rows

    def _is_numeric(self, name: str) -> bool:
        return name in self.numeric or (name.startswith(self._prefixes) and name not in self.names)

    def _channels(self, chunk: Chunk, problems: list[Problem]) -> dict[str, pa.Array]:
        return {f"channel {c.name}": self._channel(c, chunk, problems) for c in self.channels}

    def _channel(self, channel: Channel, chunk: Chunk, problems: list[Problem]) -> pa.Array:
        if channel.rule == OFFERS:
            return self._offers(f"{channel.name}.", chunk, problems)
        column = chunk.columns[channel.name]
        with naming_column(channel.name):
            if channel.rule.text:
                values, faults = self._labels(channel.name, chunk)
            else:
                numbers = self._read_numbers(channel, chunk)
                faults = channel.rule.reject(numbers)
                values = arrays.to_arrow(numbers)
        problems += _problems(chunk, channel.name, column, faults)
        return values

    def _offers(self, prefix: str, chunk: Chunk, problems: list[Problem]) -> pa.Array:
        by_label = {
            name.removeprefix(prefix): self._channel(new_channel(name, "measure"), chunk, problems)
            for name in chunk.columns
            if name.startswith(prefix) and name not in self.names
        }
        if prefix not in self._compared:
            self._compared.add(prefix)
            chosen = (as_text(chunk.columns[c.name]) for c in self.channels if c.rule == LABEL)
            for miss in itertools.islice(offers.near_misses(by_label, chosen), 1):
                self._notice(f"{miss}; rename the column")
        numbers = {label: arrays.to_floats(column) for label, column in by_label.items()}
        return offers.as_lists(numbers, len(chunk.rows))

    def _labels(self, name: str, chunk: Chunk) -> tuple[pa.Array, dict[int, str]]:
        column = chunk.columns[name]
        read = read_baskets if name in self._baskets else read_labels
        text, faults = read(column, self._advice)
        if name not in self._doubts:
            self._doubts[name] = Doubts(name, self._notice, name == self.how.entity)
        self._doubts[name].watch(column, items_of(text) if name in self._baskets else text)
        return text, faults

    def _read_numbers(self, channel: Channel, chunk: Chunk) -> arrays.Floats:
        others = [column for name, column in chunk.columns.items() if self._is_numeric(name)]
        whole = channel.rule.whole
        return self._numbers.read(chunk.columns[channel.name], chunk.delimiter, whole, others)

    def _time_column(self, chunk: Chunk) -> pa.Array:
        return self._parts.join([chunk.columns[name] for name in self.time_names])


def to_batch(events: pa.RecordBatch, channels: Sequence[Channel]) -> Batch:
    """Events in the engine's form."""
    names, size = events.schema.names, len(events)

    def column(name: str) -> Column:
        values = events[name]
        if pa.types.is_list(values.type):
            return _to_items(values)
        return arrays.to_text(values) if values.type == pa.string() else arrays.to_floats(values)

    sole = Text([SOLE_ENTITY], np.zeros(size, np.int32))
    return Batch(
        arrays.to_text(events["entity"]) if "entity" in names else sole,
        arrays.to_floats(events["time"]) if "time" in names else np.full(size, np.nan),
        {channel.name: column(f"channel {channel.name}") for channel in channels},
    )


def no_events(channels: Sequence[Channel]) -> Batch:
    """An empty batch."""
    return Batch(Text.of([]), np.zeros(0), {c.name: c.rule.column([]) for c in channels})


def whole_moments(events: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Events that are in order, cut only where the time changes."""
    held: list[pa.RecordBatch] = []
    for rows in filter(len, events):
        rows = join([*held, rows])
        time = arrays.to_numpy(rows["time"], np.float64)
        stop = int(np.searchsorted(time, time[-1]))
        if len(rows) - stop > MAX_TIED_ROWS:
            stop = len(rows)
        held = [rows[stop:]]
        yield rows[:stop]
    yield from held


def join(parts: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
    """Events one after another."""
    if len(parts) == 1:
        return parts[0]
    table = pa.Table.from_batches(parts)
    return pa.RecordBatch.from_arrays(list(map(arrays.single, table.columns)), schema=table.schema)


def _to_items(lists: pa.Array) -> Items:
    sizes = arrays.to_numpy(lists.value_lengths(), np.int32).astype(np.int64)
    items = lists.flatten()
    if not pa.types.is_struct(items.type):
        return Items(arrays.to_text(items), sizes)
    labels, numbers = items.flatten()
    return Items(arrays.to_text(labels), sizes, arrays.to_floats(numbers))


def _problems(
    chunk: Chunk, name: str, column: pa.Array, faults: dict[int, str], if_blank: str = ""
) -> Iterator[Problem]:
    for i, reason in faults.items():
        value = cell(column, i)
        blank = not reason or value is None or not str(value).strip()
        yield Problem(int(chunk.rows[i]), name, if_blank if blank else f"{shown(value)} {reason}")
