"""Baskets in logs and tables: a list in one row, or rows that share an entity and a time.

Until the rows are in order, a basket's column stays text. A list is its items, each after a NUL,
which no label of a log can hold.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamcat.formats import arrays
from streamcat.formats.advice import Advice
from streamcat.formats.columns.labels import as_text, read_labels
from streamcat.formats.names import Notice
from streamcat.values.batch import Problem
from streamcat.values.items import TOO_MANY, as_basket, as_list
from streamcat.values.limits import MAX_ITEMS
from streamcat.values.plain import Unusable

ROW = "row"  # the column of each row's number, by which a fault is placed after sorting

Rows = NDArray[np.int64]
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
        channel = name.removeprefix("channel ")
        if name in baskets:
            columns[name], oversized = _items(rows[name], event, len(firsts))
            reason = f"the basket that starts here {TOO_MANY}"
            reject([Problem(row, channel, reason) for row in numbers[oversized].tolist()])
        elif name == channel or len(firsts) == len(rows):
            columns[name] = rows[name].take(arrays.to_arrow(firsts))
        else:
            columns[name], varies = _first_values(rows[name], event, len(firsts))
            if varies:
                notice(f"{channel!r} varies within a basket, so its event takes the first value")
    return pa.RecordBatch.from_arrays(list(columns.values()), list(columns))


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
    own = np.arange(len(rows))
    if "time" not in rows.schema.names:
        return own, own
    key = np.unique(arrays.to_numpy(rows["time"], np.float64), return_inverse=True)[1] * len(rows)
    if "entity" in rows.schema.names:
        key += arrays.distinct(rows["entity"])[1]
    for name in baskets:
        if b"\0" in arrays.uncut(rows[name])[0]:
            key = np.where(arrays.matches(rows[name], r"^\x00"), -1 - own, key)
    _, firsts, group = np.unique(key, return_index=True, return_inverse=True)
    in_order = np.sort(firsts)
    return np.searchsorted(in_order, firsts)[group], in_order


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


def _first_values(column: pa.Array, event: Rows, events: int) -> tuple[pa.Array, bool]:
    """Each event's first value that is not missing, and whether any other differs from it."""
    known: Any = arrays.is_valid(column)
    if pa.types.is_list(column.type):  # offers
        known &= np.diff(arrays.to_numpy(column.offsets, np.int32)) > 0
    elif pa.types.is_floating(column.type):
        known &= ~np.isnan(arrays.to_floats(column))
    rows = np.flatnonzero(known)
    having, places = np.unique(event[rows], return_index=True)
    first = np.full(events, -1)
    first[having] = rows[places]
    codes = np.zeros(len(column)) if pa.types.is_list(column.type) else arrays.distinct(column)[1]
    varies = bool((codes[rows] != codes[first[event[rows]]]).any())
    return column.take(arrays.to_arrow(first, first >= 0)), varies


def _lists(items: pa.Array, owner: Rows, size: int) -> pa.Array:
    return arrays.lists(items, np.bincount(owner, minlength=size))
