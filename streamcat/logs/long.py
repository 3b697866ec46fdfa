"""Long logs, in which each row holds a channel's name and one value.

Rows that share an entity and a time are one event, so a long log gives what its wide form would.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamcat.config.channel import Channel
from streamcat.config.log_format import LogFormat
from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.columns.labels import as_text
from streamcat.formats.limits import MAX_COLUMNS
from streamcat.formats.names import Notice, fold, shown
from streamcat.logs.baskets import Reject
from streamcat.logs.convert import Converter
from streamcat.logs.events import (
    CHANNEL,
    MARK,
    columns_of,
    events_of,
    first_rows_with_value,
    group_kinds,
    take,
    whole_moments,
)
from streamcat.logs.long_units import UNIT_COLUMNS, ColumnUnits
from streamcat.logs.reader import Chunk, IfPresent, no_such
from streamcat.values.batch import Problem
from streamcat.values.rules import OFFERS

_UNIT = "\0unit"  # the unit column beside one channel's values, under a name that no channel has


class LongConverter(Converter):
    """Checks the chunks of a long log.

    Until `finish`, a row has its channel in the column `which`, its value in `label` or `number`,
    and perhaps a `mark`.
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        how: LogFormat,
        notice: Notice,
        reread: Callable[[], Iterable[Chunk]],
        units: ColumnUnits,
    ) -> None:
        super().__init__(channels, how, notice, reread)
        self._reread, self._units, self._has_polled = reread, units, False
        if any(channel.rule == OFFERS for channel in self.channels):
            raise InputError("offers need a column for each label, which a long log does not have")
        self._name_column, self._value_column, *_ = how.long or ()
        self.names = [*self.keys, self._name_column, self._value_column]
        found = [IfPresent(name) for name in UNIT_COLUMNS if name not in map(fold, self.names)]
        self._numeric_channels = [i for i, c in enumerate(self.channels) if not c.rule.text]
        self._unit_columns = [how.unit] if how.unit else found if self._numeric_channels else []
        self.names += self._unit_columns
        self._index = {fold(channel.name): i for i, channel in enumerate(self.channels)}
        self._index |= {channel.name: i for i, channel in enumerate(self.channels)}
        self.seen: dict[str, int] = {}  # the names in the channel column, and the channel of each

    def convert(self, chunk: Chunk) -> tuple[pa.RecordBatch, list[Problem]]:
        """Rows of channels that were not asked for are passed over."""
        which, is_blank = self._which(chunk)
        if self._units_in(chunk) is not None:
            self._poll_units(chunk)
        nameless = [
            Problem(row, self._name_column, "the channel is blank")
            for row in chunk.rows[is_blank].tolist()
        ]
        columns = chunk.columns | {self._name_column: arrays.to_arrow(which)}
        chunk = dataclasses.replace(chunk, columns=columns, problems=chunk.problems + nameless)
        return super().convert(chunk.where(which >= 0))

    def finish(self, events: Iterator[pa.RecordBatch], reject: Reject) -> Iterator[pa.RecordBatch]:
        """Widen the rows into events."""
        events = self._all_found(events)
        for rows in whole_moments(events) if self.how.time else events:
            yield self.gather(self._widen(rows), reject)

    def _all_found(self, events: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        yield from events
        self._units.conclude()
        by_letters = {_letters(channel.name): channel.name for channel in self.channels}
        for name in (name for name, i in self.seen.items() if i < 0):
            if (meant := by_letters.get(_letters(name))) and self._index[
                meant
            ] in self.seen.values():
                self._notice(f"passed over the rows of {shown(name)}, which is not {shown(meant)}")
        for i, channel in enumerate(self.channels):
            if self.seen and i not in self.seen.values() and not channel.optional:
                raise InputError(no_such("channel", channel.name, self.seen))

    def _which(self, chunk: Chunk) -> tuple[NDArray[np.int16], arrays.Mask]:
        """Each row's place among the channels, or -1, and the rows that name none."""
        names, codes = arrays.distinct(as_text(chunk.columns[self._name_column]))
        found = {n: self._index.get(n, self._index.get(fold(n), -1)) for n in names.to_pylist()}
        self.seen |= {n: i for n, i in found.items() if i >= 0 or len(self.seen) < MAX_COLUMNS}
        return np.array([*found.values(), -1], np.int16)[codes], codes < 0

    def _units_in(self, chunk: Chunk) -> pa.Array | None:
        return next((chunk.columns[n] for n in self._unit_columns if n in chunk.columns), None)

    def _poll_units(self, chunk: Chunk) -> None:
        """Settle the units before any value is converted, by reading as far ahead as that takes."""
        votes, names = self._units.votes, [self.channels[i].name for i in self._numeric_channels]
        if not self._has_polled:
            self._has_polled, ahead = True, None
            for ahead in self._reread():
                self._vote(ahead)
                if all(map(votes.is_settled, names)):
                    break
            if ahead is not None:
                votes.settle()
        self._vote(chunk)

    def _vote(self, chunk: Chunk) -> None:
        votes, channels = self._units.votes, self.channels
        unsettled = [i for i in self._numeric_channels if not votes.is_settled(channels[i].name)]
        if unsettled and self._units_in(chunk) is not None:
            which = self._which(chunk)[0]
            for i in np.intersect1d(which, unsettled).tolist():
                part = chunk.where(which == i)
                entities = part.columns.get(self.how.entity or "")
                self._units.vote(channels[i].name, self._units_in(part), entities)

    def _to_one_unit(
        self, channel: Channel, chunk: Chunk, numbers: arrays.Floats
    ) -> dict[int, str]:
        faults = super()._to_one_unit(channel, chunk, numbers)
        if _UNIT in chunk.columns:
            faults |= self._units.convert(channel.name, chunk.columns[_UNIT], numbers)
        return faults

    def _channels(self, chunk: Chunk, problems: list[Problem]) -> dict[str, pa.Array]:
        which = arrays.to_numpy(chunk.columns[self._name_column], np.int16)
        numbers, labels = np.full(len(which), np.nan), [pa.nulls(1, pa.string())]
        place = np.zeros(len(which), np.int64)  # of each row's value among the labels
        marks = np.zeros(len(which), np.uint8)
        values_only = dataclasses.replace(
            chunk, columns={"value": chunk.columns[self._value_column]}
        )
        if (units := self._units_in(chunk)) is not None:
            values_only.columns[_UNIT] = units
        for i in np.unique(which).tolist():
            channel, rows = self.channels[i], which == i
            part = values_only.where(rows)
            part.columns[channel.name] = part.columns.pop("value")
            values, channel_marks = self._channel(channel, part, problems)
            marks[rows] = 0 if channel_marks is None else channel_marks
            if channel.rule.text:
                place[rows] = sum(map(len, labels)) + np.arange(len(values))
                labels.append(values)
            else:
                numbers[rows] = arrays.to_floats(values)
        return {
            "which": arrays.to_arrow(which),
            "label": pa.concat_arrays(labels).take(arrays.to_arrow(place)),
            "number": arrays.to_arrow(numbers),
            **({"mark": arrays.to_arrow(marks)} if marks.any() else {}),
        }

    def _widen(self, rows: pa.RecordBatch) -> pa.RecordBatch:
        given = columns_of(rows)
        which = arrays.to_numpy(given.pop("which"), np.int16)
        labels, numbers, marks = given.pop("label"), given.pop("number"), given.pop("mark", None)
        event, first_rows = group_kinds(rows, which)
        columns = {}
        for name, column in given.items():
            may_be_blank = name.startswith(CHANNEL)  # such as a verdict's time
            chosen = first_rows_with_value(column, event, len(first_rows)) if may_be_blank else None
            columns[name] = take(column, first_rows if chosen is None else chosen)
        for i in np.unique(which).tolist():
            channel, row = self.channels[i], np.full(len(first_rows), -1)
            row[event[which == i]] = np.flatnonzero(which == i)
            columns[CHANNEL + channel.name] = take(labels if channel.rule.text else numbers, row)
            if marks is not None:
                columns[MARK + channel.name] = take(marks, row)
        return events_of(columns)


def _letters(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return "".join(filter(str.isalnum, fold(name)))
