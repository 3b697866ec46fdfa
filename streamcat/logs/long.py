"""Long logs, in which each row holds a channel's name and one value.

Rows that share an entity and a time are one event, so a long log gives what its wide form would.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.columns.labels import as_text
from streamcat.formats.limits import MAX_COLUMNS
from streamcat.formats.names import fold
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
from streamcat.logs.reader import Chunk, no_such
from streamcat.values.batch import Problem
from streamcat.values.rules import OFFERS


class LongConverter(Converter):
    """Checks the chunks of a long log.

    Until `finish`, a row has its channel in the column `which`, its value in `label` or `number`,
    and perhaps a `mark`.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if any(channel.rule == OFFERS for channel in self.channels):
            raise InputError("offers need a column for each label, which a long log does not have")
        self._name_column, self._value_column = self.how.long or ()
        self.names = [*self.keys, self._name_column, self._value_column]
        self._index = {fold(channel.name): i for i, channel in enumerate(self.channels)}
        self._index |= {channel.name: i for i, channel in enumerate(self.channels)}
        self._seen: dict[str, int] = {}

    def convert(self, chunk: Chunk) -> tuple[pa.RecordBatch, list[Problem]]:
        """Rows of channels that were not asked for are passed over."""
        names, codes = arrays.distinct(as_text(chunk.columns[self._name_column]))
        found = {n: self._index.get(n, self._index.get(fold(n), -1)) for n in names.to_pylist()}
        self._seen |= {n: i for n, i in found.items() if i >= 0 or len(self._seen) < MAX_COLUMNS}
        which = np.array([*found.values(), -1], np.int16)[codes]
        nameless = [
            Problem(row, self._name_column, "the channel is blank")
            for row in chunk.rows[codes < 0].tolist()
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
        for i, channel in enumerate(self.channels):
            if self._seen and i not in self._seen.values() and not channel.optional:
                raise InputError(no_such("channel", channel.name, self._seen))

    def _channels(self, chunk: Chunk, problems: list[Problem]) -> dict[str, pa.Array]:
        which = arrays.to_numpy(chunk.columns[self._name_column], np.int16)
        numbers, labels = np.full(len(which), np.nan), [pa.nulls(1, pa.string())]
        place = np.zeros(len(which), np.int64)  # of each row's value among the labels
        marks = np.zeros(len(which), np.uint8)
        values_only = dataclasses.replace(
            chunk, columns={"value": chunk.columns[self._value_column]}
        )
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
