"""Long logs, in which each row holds a channel's name and one value.

Rows that share an entity and a time are one event, so a long log gives what its wide form would.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.columns.labels import as_text
from streamcat.formats.limits import MAX_COLUMNS
from streamcat.formats.names import fold
from streamcat.logs.baskets import ROW, Reject
from streamcat.logs.convert import Converter, whole_moments
from streamcat.logs.reader import Chunk, no_such
from streamcat.values.batch import Problem
from streamcat.values.rules import OFFERS


class LongConverter(Converter):
    """Keeps a row's channel in `which`, and its value in `label` or `number`, until `finish`."""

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
        return super().convert(_part(chunk, which >= 0))

    def finish(self, events: Iterator[pa.RecordBatch], reject: Reject) -> Iterator[pa.RecordBatch]:
        """Widen the rows into events."""
        events = self._all_found(events)
        for rows in whole_moments(events) if self.how.time else events:
            yield self.gather(self._widen(rows), reject)

    def _all_found(self, events: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        yield from events
        for i, channel in enumerate(self.channels):
            if self._seen and i not in self._seen.values():
                raise InputError(no_such("channel", channel.name, self._seen))

    def _channels(self, chunk: Chunk, problems: list[Problem]) -> dict[str, pa.Array]:
        which = arrays.to_numpy(chunk.columns[self._name_column], np.int16)
        numbers, labels = np.full(len(which), np.nan), [pa.nulls(1, pa.string())]
        place = np.zeros(len(which), np.int64)  # of each row's value among the labels
        for i, channel in enumerate(self.channels):
            own = {channel.name: chunk.columns[self._value_column]}
            part = _part(dataclasses.replace(chunk, columns=own), which == i)
            values = self._channel(channel, part, problems)
            if channel.rule.text:
                place[which == i] = sum(map(len, labels)) + np.arange(len(values))
                labels.append(values)
            else:
                numbers[which == i] = arrays.to_floats(values)
        label = pa.concat_arrays(labels).take(arrays.to_arrow(place))
        return {"which": arrays.to_arrow(which), "label": label, "number": arrays.to_arrow(numbers)}

    def _widen(self, rows: pa.RecordBatch) -> pa.RecordBatch:
        which = arrays.to_numpy(rows["which"], np.int16)
        event, first_rows = _events(rows, which)
        keys = [name for name in ("entity", "time", ROW) if name in rows.schema.names]
        columns = {name: rows[name].take(arrays.to_arrow(first_rows)) for name in keys}
        for i, channel in enumerate(self.channels):
            row = np.full(len(first_rows), -1)
            row[event[which == i]] = np.flatnonzero(which == i)
            values = rows["label" if channel.rule.text else "number"]
            columns[f"channel {channel.name}"] = values.take(arrays.to_arrow(row, row >= 0))
        return pa.RecordBatch.from_arrays(list(columns.values()), list(columns))


def _events(rows: pa.RecordBatch, which: NDArray[np.int16]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each row's event, and each event's first row.

    A channel's second value at one entity and time goes into a second event, and so on.
    """
    size = len(rows)
    if "time" not in rows.schema.names or not size:
        return np.arange(size), np.arange(size)
    time = arrays.to_numpy(rows["time"], np.float64)
    moment = np.cumsum(np.diff(time, prepend=time[0]) > 0) * size
    if "entity" in rows.schema.names:
        moment += arrays.distinct(rows["entity"])[1]
    cell = moment * (int(which.max()) + 1) + which
    order = np.argsort(cell, kind="stable")
    starts = np.where(np.diff(cell[order], prepend=-1) > 0, np.arange(size), 0)
    repeat = np.empty(size, np.int64)
    repeat[order] = np.arange(size) - np.maximum.accumulate(starts)
    _, firsts, group = np.unique(moment * (repeat.max() + 1) + repeat, True, True)
    first_rows = np.sort(firsts)
    return np.searchsorted(first_rows, firsts)[group], first_rows


def _part(chunk: Chunk, keep: arrays.Mask) -> Chunk:
    mask = arrays.to_arrow(keep)
    columns = {name: column.filter(mask) for name, column in chunk.columns.items()}
    return dataclasses.replace(chunk, columns=columns, rows=chunk.rows[keep])
