"""Results as a table whose columns do not depend on the labels."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamcat.channels.fields import ChannelResults, Shape
from streamcat.formats.arrays import Mask, blank_out, lists, scalar, strings, to_arrow, validity
from streamcat.formats.results.risk_columns import risk_columns
from streamcat.results.alerts import Alert
from streamcat.results.events import FLAGS, Results, flag_names
from streamcat.values.batch import Items, Text

Columns = Iterator[tuple[str, pa.Array]]
CODED = pa.dictionary(pa.int32(), pa.string())


def results_table(results: Results) -> pa.Table:
    """One row per event, with the columns that docs/logs.md lists.

    >>> from streamcat import Settings
    >>> empty = Results.empty(Settings(count=["alarms"]).channels)
    >>> results_table(empty).column_names[:7]
    ['entity', 'n', 'time', 'alerts', 'flags', 'alarms.value', 'alarms.p']
    """
    table = coded_table(results)
    columns = [
        # Spelled out in every row, the lists of labels would outweigh all the rest.
        column.cast(pa.string())
        if column.type == CODED and not name.endswith("_labels")
        else column
        for name, column in zip(table.column_names, table.columns, strict=True)
    ]
    return pa.Table.from_arrays(columns, table.column_names)


def coded_table(results: Results, with_risks: bool = True) -> pa.Table:
    """The same with all its text dictionary-encoded, which is quicker to write."""
    columns = {
        "entity": coded_text(results.entity),
        "n": to_arrow(results.n),
        "time": to_arrow(results.time, ~np.isnan(results.time)),
        "alerts": _alerts(results.alerts, len(results)),
        "flags": coded_flags(results.flags),
    }
    last = {"concern": to_arrow(results.concern)}  # last, so that no earlier column moves
    for name, channel in results.channels.items():
        for key, column in channel_columns(channel):
            is_new = key.startswith("own_") or key == "models.measured"
            (last if is_new else columns)[f"{name}.{key}"] = column
    columns |= last
    columns.update(risk_columns(results) if with_risks else ())
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def channel_columns(channel: ChannelResults) -> Columns:
    """One channel's columns under their headings, with nulls where an event lacks it."""
    present, listed = ~np.isnan(channel.p), None
    for field in channel.fields:
        if field.shape is Shape.LABEL:
            yield field.heading, coded_text(channel.columns[field.column])
            continue
        if field.has_items:
            yield from _items(field.heading, channel.columns[field.column], present)
            continue
        numbers = channel.numbers(field)
        if field.shape is Shape.BY_LABEL:
            if listed is None:
                names, listed = _label_sets(channel, present)
                yield f"{field.heading}_labels", names
            yield field.heading, _lists(numbers[:, 1:], listed, present)
        elif field.shape is Shape.LIST:
            yield field.heading, _lists(numbers, present * numbers.shape[1], present)
        else:
            if field.shape is Shape.WHOLE and numbers.dtype.kind == "f":
                numbers = np.where(present, numbers, 0).astype(np.int64)
            yield field.heading, to_arrow(numbers, present)


def _items(heading: str, items: Items, present: Mask) -> Columns:
    """A list of labels; or, as for a forecast by label, their JSON and a list of their numbers."""
    items = items.compact()
    codes = to_arrow(items.labels.codes)
    if items.numbers is None:
        yield heading, _list_array(strings(items.labels.values).take(codes), items.sizes, present)
        return
    quoted = strings([json.dumps(label, ensure_ascii=False) for label in items.labels.values])
    listed = pc.binary_join(
        blank_out(lists(quoted.take(codes), items.sizes), ~present), scalar(", ")
    )
    yield (
        f"{heading}_labels",
        pc.binary_join_element_wise(scalar("["), listed, scalar("]"), scalar("")),
    )
    yield heading, _list_array(to_arrow(items.numbers), items.sizes, present)


def _label_sets(channel: ChannelResults, present: Mask) -> tuple[pa.Array, NDArray[np.int32]]:
    """Each event's labels as JSON, and how many they are."""
    sets = Text(channel.label_sets, np.where(present, channel.label_set, -1)).compact()  # type: ignore[arg-type]
    sizes = np.array([*map(len, sets.values), 0], np.int32)[sets.codes]
    names = Text.of([*(json.dumps(list(own), ensure_ascii=False) for own in sets.values), None])
    return coded_text(names[sets.codes]), sizes


def _lists(grid: NDArray[Any], sizes: NDArray[Any], present: Mask) -> pa.Array:
    """The first `sizes[i]` values of each row i."""
    widest = int(sizes.max(initial=0))
    if ((sizes == widest) | ~present).all():
        flat = (grid[:, :widest] if present.all() else grid[present, :widest]).ravel()
    else:
        flat = grid[np.arange(grid.shape[1]) < sizes[:, None]]
    return _list_array(to_arrow(flat), sizes, present)


def _list_array(items: pa.Array, sizes: NDArray[Any], present: Mask | None = None) -> pa.Array:
    offsets = np.zeros(len(sizes) + 1, np.int32)
    np.cumsum(sizes, out=offsets[1:])
    kind = pa.list_(pa.field("element", items.type, nullable=False))
    buffers = [validity(present), pa.py_buffer(offsets)]
    return pa.Array.from_buffers(kind, len(sizes), buffers, children=[items])


def _alerts(alerts: Sequence[Alert], size: int) -> pa.Array:
    names = ("kind", "channel", "reason", "severity", "entity")
    plain = [alert.to_dict() for alert in alerts]
    fields = [strings([alert.get(name) for alert in plain]) for name in names]
    n, time = (np.array([alert.get(name) for alert in plain], np.float64) for name in ("n", "time"))
    fields += [to_arrow(np.nan_to_num(n).astype(np.int64), ~np.isnan(n))]
    fields += [to_arrow(time, ~np.isnan(time))]
    sizes = np.bincount(np.array([alert.row for alert in alerts], np.int64), minlength=size)
    return _list_array(pa.StructArray.from_arrays(fields, (*names, "n", "time")), sizes)


def coded_flags(flags: NDArray[np.uint8]) -> pa.Array:
    """The names of each event's flags with spaces between them, or null where it has none."""
    names = [" ".join(flag_names(bits)) for bits in range(1, 2 ** len(FLAGS))]
    return coded_text(Text(names, flags.astype(np.int32) - 1))


def coded_text(text: Text) -> pa.Array:
    """The engine's text as a dictionary-encoded column."""
    if len(text.values) > len(text):
        text = text.compact()
    codes = to_arrow(text.codes.astype(np.int32, copy=False), text.codes >= 0)
    return pa.DictionaryArray.from_arrays(codes, strings(text.values), safe=False)
