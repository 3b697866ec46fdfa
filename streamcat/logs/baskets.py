"""Baskets in logs and tables: a list in one row, or rows that share an entity and a time.

Until the rows are in order, a basket's column stays text. A list is its items, each after a NUL,
which no label of a log can hold.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcat.formats import arrays
from streamcat.formats.advice import Advice
from streamcat.formats.columns.labels import as_text, read_labels
from streamcat.formats.names import Notice
from streamcat.logs.events import (
    CHANNEL,
    MARK,
    ROW,
    Rows,
    events_of,
    first_rows_with_value,
    group_rows,
    has_value,
    moments_of,
    take,
)
from streamcat.values.batch import Problem
from streamcat.values.items import TOO_MANY, as_basket, as_list
from streamcat.values.limits import MAX_ITEMS
from streamcat.values.plain import Unusable

Reject = Callable[[list[Problem]], None]


def read_baskets(column: pa.Array, advice: Advice) -> tuple[pa.Array, dict[int, str]]:
    """Like `read_labels`, for cells that may be lists."""
    if pa.types.is_nested(column.type) and hasattr(column, "value_lengths"):
        items, faults = read_labels(column.flatten(), advice)
        sizes = arrays.to_numpy(column.value_lengths().cast(pa.int64()), np.int64)
        owner = np.repeat(np.arange(len(column)), sizes)
        faults = {int(owner[i]): f"has an item that {reason}" for i, reason in faults.items()}
        kept = arrays.is_valid(items) & ~np.isin(owner, list(faults))
        marked = pc.binary_join_element_wise(arrays.scalar(""), items, arrays.scalar("\0"))
        lists = _lists(marked.filter(arrays.to_arrow(kept)), owner[kept], len(column))
        joined = pc.binary_join(lists, arrays.scalar(""))
        # An empty list is a list too.
        joined = pc.binary_join_element_wise(joined, *map(arrays.scalar, ("", "\0")))
        return arrays.blank_out(joined, ~arrays.is_valid(column)), faults
    text = as_text(column)
    is_list = arrays.matches(text, r"^\[") if b"[" in arrays.uncut(text)[0] else None
    if is_list is None or not is_list.any():
        return read_labels(text, advice)
    single, faults = read_labels(arrays.blank_out(text, is_list), advice)
    cells, written = single.to_pylist(), text.to_pylist()
    for i in np.flatnonzero(is_list).tolist():
        try:
            cells[i] = _list_text(written[i])
        except Unusable as error:
            faults[i] = f"cannot be used: {error}"
    return arrays.strings(cells), faults


def items_of(cells: pa.Array) -> pa.Array:
    """What `read_baskets` gave, with each list's items on their own."""
    return pc.split_pattern(cells, "\0").flatten() if b"\0" in arrays.uncut(cells)[0] else cells


def gather(
    rows: pa.RecordBatch,
    baskets: Sequence[str],
    notice: Notice,
    reject: Reject,
) -> pa.RecordBatch:
    """Make an event of the rows of each entity and time, in the place of the first.

    A row that holds a list is an event by itself. `baskets` name the columns of items.
    """
    event, firsts = _events(rows, baskets)
    if "time" not in rows.schema.names and any(map(_are_single, map(rows.column, baskets))):
        notice("without a time, each row is a basket of its own")
    numbers = arrays.to_numpy(rows[ROW], np.int64)[firsts]
    columns = {}
    for name in rows.schema.names:
        channel = name.removeprefix(CHANNEL)
        if name in baskets:
            columns[name], oversized = _items(rows[name], event, len(firsts))
            reason = f"the basket that starts here {TOO_MANY}"
            reject([Problem(row, channel, reason) for row in numbers[oversized].tolist()])
        elif not name.startswith((CHANNEL, MARK)) or len(firsts) == len(rows):
            columns[name] = take(rows[name], firsts)
        else:
            chosen = first_rows_with_value(rows[name], event, len(firsts))
            columns[name] = take(rows[name], chosen)
            if name != channel and _varies(rows[name], chosen[event]):
                notice(f"{channel!r} varies within a basket, so its event takes the first value")
    return events_of(columns)


def _list_text(written: str) -> str:
    items = as_basket(written) or []
    if "\0" in "".join(items):
        raise Unusable("an item holds characters that are not text")
    return items[0] if as_list(written) is None else "\0" + "\0".join(items)


def _are_single(cells: pa.Array) -> bool:
    data = arrays.uncut(cells)[0]
    return bool(data) and b"\0" not in data


def _events(rows: pa.RecordBatch, baskets: Sequence[str]) -> tuple[Rows, Rows]:
    """Each row's event, and each event's first row."""
    keys, alone = moments_of(rows), -1 - np.arange(len(rows))
    for name in baskets:
        if b"\0" in arrays.uncut(rows[name])[0]:
            keys = np.where(arrays.matches(rows[name], r"^\x00"), alone, keys)
    return group_rows(keys)


def _items(cells: pa.Array, event: Rows, events: int) -> tuple[pa.Array, arrays.Mask]:
    """Each event's distinct items, and which events had too many to keep any."""
    if b"\0" in arrays.uncut(cells)[0]:
        split = pc.split_pattern(cells, "\0")
        event = np.repeat(event, arrays.to_numpy(split.value_lengths(), np.int32))
        cells = split.flatten()
    values, codes = arrays.distinct(cells)
    kept = np.flatnonzero((codes >= 0) & (arrays.sizes(cells) > 0))
    kept = kept[np.sort(np.unique(event[kept] * len(values) + codes[kept], return_index=True)[1])]
    oversized = np.bincount(event[kept], minlength=events) > MAX_ITEMS
    kept = kept[~oversized[event[kept]]]
    kept = kept[np.argsort(event[kept], kind="stable")]
    return _lists(cells.take(arrays.to_arrow(kept)), event[kept], events), oversized


def _varies(column: pa.Array, chosen: Rows) -> bool:
    """Whether any row's value differs from that of the row which was chosen for its event."""
    if pa.types.is_list(column.type):  # offers
        return False
    codes = arrays.distinct(column)[1]
    return bool((codes != codes[chosen])[has_value(column)].any())


def _lists(items: pa.Array, owner: Rows, size: int) -> pa.Array:
    return arrays.lists(items, np.bincount(owner, minlength=size))
