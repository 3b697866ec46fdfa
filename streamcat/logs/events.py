"""A log's events while they are being ordered and joined, and their way into the engine's batches.

Until their order is final, events are Arrow record batches with these columns:

- `entity` and `time`, if the log has them.
- `KNOWN`, if the log says when each row arrived. Events are then ordered by it, and not by `time`.
- `channel NAME` for each channel: strings, or floats with NaN for a gap. Offers are lists of a
  `label` and a `number`, and finished baskets are lists of strings.
- `mark NAME` for a channel that has a bound or a rejected value here: see `values/marks.py`.
- `ROW`, each row's number in its file, where a fault may still be found after sorting.

Record batches need not have the same columns. One that is absent counts as all missing.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamcat.config.channel import Channel
from streamcat.formats import arrays
from streamcat.formats.limits import BATCH_EVENTS, MAX_TIED_ROWS
from streamcat.values.batch import SOLE_ENTITY, Batch, Column, Items, Text

KNOWN, ROW = "known", "row"
CHANNEL, MARK = "channel ", "mark "  # before a channel's name

Rows = NDArray[np.int64]


def events_of(columns: dict[str, pa.Array]) -> pa.RecordBatch:
    """Events from their columns."""
    return pa.RecordBatch.from_arrays(list(columns.values()), list(columns))


def columns_of(events: pa.RecordBatch) -> dict[str, pa.Array]:
    """The inverse of `events_of`."""
    return dict(zip(events.schema.names, events.columns, strict=True))


def order_of(events: pa.RecordBatch) -> arrays.Floats:
    """The seconds by which events are put in order."""
    return arrays.to_numpy(events[KNOWN if KNOWN in events.schema.names else "time"], np.float64)


def join(parts: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
    """Events one after another."""
    if len(parts) == 1:
        return parts[0]
    every = [columns_of(part) for part in parts]
    types = {name: column.type for columns in every for name, column in columns.items()}
    joined = {}
    for name, kind in types.items():
        pieces = zip(every, map(len, parts), strict=True)
        joined[name] = pa.concat_arrays(
            [c[name] if name in c else pa.nulls(n, kind) for c, n in pieces]
        )
    return events_of(joined)


def whole_moments(events: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Events that are in order, cut only where the time changes."""
    held: list[pa.RecordBatch] = []
    for rows in filter(len, events):
        rows = join([*held, rows])
        time = order_of(rows)
        stop = int(np.searchsorted(time, time[-1]))
        if len(rows) - stop > MAX_TIED_ROWS:
            stop = len(rows)
        held = [rows[stop:]]
        yield rows[:stop]
    yield from held


def moments_of(rows: pa.RecordBatch) -> Rows:
    """A number for each row, which is shared by those of one entity, time and arrival."""
    names = rows.schema.names
    if "time" not in names:
        return np.arange(len(rows))
    moment = np.unique(arrays.to_numpy(rows["time"], np.float64), return_inverse=True)[1]
    if KNOWN in names:
        arrival = np.unique(order_of(rows), return_inverse=True)[1]
        moment = np.unique(moment * len(rows) + arrival, return_inverse=True)[1]
    return moment * len(rows) + (arrays.distinct(rows["entity"])[1] if "entity" in names else 0)


def group_rows(keys: Rows) -> tuple[Rows, Rows]:
    """Make an event of the rows of each key. Returns each row's event, and their first rows."""
    _, firsts, group = np.unique(keys, return_index=True, return_inverse=True)
    first_rows = np.sort(firsts)
    return np.searchsorted(first_rows, firsts)[group], first_rows


def group_kinds(rows: pa.RecordBatch, kind: NDArray[Any]) -> tuple[Rows, Rows]:
    """`group_rows` for rows of one moment that are of different kinds, such as different channels.

    The second row of a kind at that moment goes into a second event, and so on.
    """
    size = len(rows)
    if not size:
        return np.arange(0), np.arange(0)
    moment = moments_of(rows)
    cell = moment * (int(kind.max()) + 1) + kind
    order = np.argsort(cell, kind="stable")
    starts = np.where(np.diff(cell[order], prepend=-1) > 0, np.arange(size), 0)
    repeat = np.empty(size, np.int64)
    repeat[order] = np.arange(size) - np.maximum.accumulate(starts)
    return group_rows(moment * (repeat.max() + 1) + repeat)


def has_value(column: pa.Array) -> arrays.Mask:
    """Where a channel's column is not missing, or a column of marks is not 0."""
    known = arrays.is_valid(column)
    if pa.types.is_list(column.type):
        return known & (np.diff(arrays.to_numpy(column.offsets, np.int32)) > 0)
    if pa.types.is_floating(column.type):
        return ~np.isnan(arrays.to_floats(column))
    return arrays.to_numpy(column, np.uint8) > 0 if column.type == pa.uint8() else known


def first_rows_with_value(column: pa.Array, event: Rows, events: int) -> Rows:
    """Each event's first row that is not missing in this column, or -1."""
    rows = np.flatnonzero(has_value(column))
    having, places = np.unique(event[rows], return_index=True)
    first = np.full(events, -1)
    first[having] = rows[places]
    return first


def take(column: pa.Array, rows: Rows) -> pa.Array:
    """These rows of a column, and a null for each -1."""
    return column.take(arrays.to_arrow(rows, rows >= 0))


def in_batches(events: Iterable[pa.RecordBatch], streams: bool = False) -> Iterator[pa.RecordBatch]:
    """Full batches, or when streaming whatever has arrived."""
    held: list[pa.RecordBatch] = []
    size = 0
    for part in events:
        while len(part):
            held.append(part[: BATCH_EVENTS - size])
            part, size = part[len(held[-1]) :], size + len(held[-1])
            if size == BATCH_EVENTS or streams:
                yield join(held)
                held, size = [], 0
    if held:
        yield join(held)


def to_batch(events: pa.RecordBatch, channels: Sequence[Channel]) -> Batch:
    """Events in the engine's form."""
    columns, size = columns_of(events), len(events)
    sole = Text([SOLE_ENTITY], np.zeros(size, np.int32))
    marked = (channel.name for channel in channels if MARK + channel.name in columns)
    return Batch(
        arrays.to_text(columns["entity"]) if "entity" in columns else sole,
        arrays.to_floats(columns["time"]) if "time" in columns else np.full(size, np.nan),
        {c.name: _to_column(columns.get(CHANNEL + c.name), c, size) for c in channels},
        {name: arrays.to_numpy(columns[MARK + name], np.uint8).copy() for name in marked},
    )


def no_events(channels: Sequence[Channel]) -> Batch:
    """An empty batch."""
    return Batch(Text.of([]), np.zeros(0), {c.name: c.rule.column([]) for c in channels})


def _to_column(values: pa.Array | None, channel: Channel, size: int) -> Column:
    if values is None:
        return channel.rule.column([channel.rule.read(None)])[np.zeros(size, np.intp)]
    if not pa.types.is_list(values.type):
        return arrays.to_text(values) if values.type == pa.string() else arrays.to_floats(values)
    sizes = arrays.to_numpy(values.value_lengths(), np.int32).astype(np.int64)
    items = values.flatten()
    if not pa.types.is_struct(items.type):
        return Items(arrays.to_text(items), sizes)
    labels, numbers = items.flatten()
    return Items(arrays.to_text(labels), sizes, arrays.to_floats(numbers))
