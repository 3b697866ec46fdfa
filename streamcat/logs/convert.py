"""From a file's columns to checked events.

Until their order is final, events are Arrow record batches: `entity` and `time` if the log has
them, then a column `channel NAME` for each channel, of strings or of floats with NaN for missing.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from streamcat.engine.settings import Channel
from streamcat.logs import arrays
from streamcat.logs.advice import FOR_FILES, Advice
from streamcat.logs.columns.doubts import Doubts
from streamcat.logs.columns.labels import read_labels
from streamcat.logs.columns.numbers import Numbers
from streamcat.logs.columns.time_parts import TimeParts
from streamcat.logs.columns.times import Times
from streamcat.logs.format import LogFormat
from streamcat.logs.formats.parquet import cell
from streamcat.logs.reader import Chunk, Notice, naming_column, shown
from streamcat.values.batch import SOLE_ENTITY, Batch, Column, Problem, Text


class Converter:
    """Checks the chunks of a log that has a column for each channel."""

    def __init__(
        self,
        channels: Sequence[Channel],
        how: LogFormat,
        notice: Notice,
        reread: Callable[[], Iterable[Chunk]] = tuple,
        advice: Advice = FOR_FILES,
    ) -> None:
        self.channels, self.how = channels, how
        self.time_names = how.time_columns
        self.keys = [*filter(None, [how.entity]), *self.time_names]
        self.names = [*self.keys, *(channel.name for channel in channels)]
        self.numeric = {*self.time_names, *(c.name for c in channels if not c.rule.text)}
        self._notice, self._advice = notice, advice
        self._numbers, self._parts = Numbers(how.decimal, advice), TimeParts(how)
        self._times = Times(how, notice, lambda: map(self._time_column, reread()), advice)
        self._doubts: dict[str, Doubts] = {}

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
        batch = pa.RecordBatch.from_arrays(list(events.values()), list(events))
        return batch if keep.all() else batch.filter(arrays.to_arrow(keep)), sorted(problems)

    def finish(self, events: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Whatever must wait until the events are in order."""
        return events

    def _channels(self, chunk: Chunk, problems: list[Problem]) -> dict[str, pa.Array]:
        return {f"channel {c.name}": self._channel(c, chunk, problems) for c in self.channels}

    def _channel(self, channel: Channel, chunk: Chunk, problems: list[Problem]) -> pa.Array:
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

    def _labels(self, name: str, chunk: Chunk) -> tuple[pa.Array, dict[int, str]]:
        if name not in self._doubts:
            self._doubts[name] = Doubts(name, self._notice, name == self.how.entity)
        text, faults = read_labels(chunk.columns[name], self._advice)
        self._doubts[name].watch(chunk.columns[name], text)
        return text, faults

    def _read_numbers(self, channel: Channel, chunk: Chunk) -> arrays.Floats:
        others = [column for name, column in chunk.columns.items() if name in self.numeric]
        whole = channel.rule.whole
        return self._numbers.read(chunk.columns[channel.name], chunk.delimiter, whole, others)

    def _time_column(self, chunk: Chunk) -> pa.Array:
        return self._parts.join([chunk.columns[name] for name in self.time_names])


def to_batch(events: pa.RecordBatch, channels: Sequence[Channel]) -> Batch:
    """Events in the engine's form."""
    names, size = events.schema.names, len(events)

    def column(name: str) -> Column:
        values = events[name]
        return arrays.to_text(values) if values.type == pa.string() else arrays.to_floats(values)

    sole = Text([SOLE_ENTITY], np.zeros(size, np.int32))
    return Batch(
        arrays.to_text(events["entity"]) if "entity" in names else sole,
        arrays.to_floats(events["time"]) if "time" in names else np.full(size, np.nan),
        {channel.name: column(f"channel {channel.name}") for channel in channels},
    )


def no_events(channels: Sequence[Channel]) -> Batch:
    """An empty batch."""
    text, numbers = Text.of([]), np.zeros(0)
    return Batch(text, numbers, {c.name: text if c.rule.text else numbers for c in channels})


def join(parts: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
    """Events one after another."""
    if len(parts) == 1:
        return parts[0]
    table = pa.Table.from_batches(parts)
    return pa.RecordBatch.from_arrays(list(map(arrays.single, table.columns)), schema=table.schema)


def _problems(
    chunk: Chunk, name: str, column: pa.Array, faults: dict[int, str], if_blank: str = ""
) -> Iterator[Problem]:
    for i, reason in faults.items():
        value = cell(column, i)
        blank = not reason or value is None or not str(value).strip()
        yield Problem(int(chunk.rows[i]), name, if_blank if blank else f"{shown(value)} {reason}")
