"""Results as a table whose columns do not depend on the labels."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamcat.engine.results import FLAGS, Alert, CountResults, LabelResults, Results
from streamcat.engine.settings import Channel
from streamcat.logs.arrays import Mask, strings, to_arrow, validity
from streamcat.values.batch import Text

Columns = Iterator[tuple[str, pa.Array]]
CODED = pa.dictionary(pa.int32(), pa.string())


def results_table(results: Results) -> pa.Table:
    """One row per event, with the columns that docs/logs.md lists.

    >>> results_table(no_results([Channel("alarms", "count")])).column_names[:7]
    ['entity', 'n', 'time', 'alerts', 'flags', 'alarms.value', 'alarms.p']
    """
    table = coded_table(results)
    columns = [
        # Spelled out in every row, the lists of labels would outweigh all the rest.
        column.cast(pa.string())
        if column.type == CODED and not name.endswith(".next_labels")
        else column
        for name, column in zip(table.column_names, table.columns, strict=True)
    ]
    return pa.Table.from_arrays(columns, table.column_names)


def coded_table(results: Results) -> pa.Table:
    """The same with all its text dictionary-encoded, which is quicker to write."""
    columns = {
        "entity": _text(results.entity),
        "n": to_arrow(results.n),
        "time": to_arrow(results.time, ~np.isnan(results.time)),
        "alerts": _alerts(results.alerts, len(results)),
        "flags": _flags(results.flags),
    }
    for name, channel in results.channels.items():
        own = _labels(channel) if isinstance(channel, LabelResults) else _counts(channel)
        columns |= {f"{name}.{key}": column for key, column in own}
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def no_results(channels: Sequence[Channel]) -> Results:
    """Results of no events, which still have columns."""
    text, floats, ints, grid = Text.of([]), np.zeros(0), np.zeros(0, np.int64), np.zeros((0, 3))
    scores = (floats, floats, floats)
    labels = LabelResults(text, *scores, grid, np.zeros(0, np.int32), [])
    counts = CountResults(floats, *scores, floats, grid.astype(np.int64), ints, grid)
    own = {c.name: counts if c.kind == "count" else labels for c in channels}
    return Results(text, ints, floats, np.zeros(0, np.uint8), floats, dict(own), [])


def _labels(channel: LabelResults) -> Columns:
    present = channel.value.codes >= 0
    sets = Text(channel.label_sets, np.where(present, channel.label_set, -1)).compact()  # type: ignore[arg-type]
    sizes = np.array([*map(len, sets.values), 0], np.int32)[sets.codes]
    names = Text.of([*(json.dumps(list(own), ensure_ascii=False) for own in sets.values), None])
    yield "value", _text(channel.value)
    yield from _scores(channel, present)
    yield "next_labels", _text(names[sets.codes])
    yield "next", _lists(channel.next[:, 1:], sizes, present)
    yield "next_other", to_arrow(channel.next[:, 0], present)
    yield from _details(channel.details, sizes, present)


def _counts(channel: CountResults) -> Columns:
    present = ~np.isnan(channel.value)
    yield "value", to_arrow(np.where(present, channel.value, 0).astype(np.int64), present)
    yield from _scores(channel, present)
    yield "next_mean", to_arrow(channel.mean, present)
    for i, name in enumerate(("next_q05", "next_q50", "next_q95")):
        yield name, to_arrow(channel.quantiles[:, i], present)
    yield "regime", to_arrow(channel.regime, present)
    yield "regime_p", _lists(channel.regime_p, present * channel.regime_p.shape[1], present)
    yield from _details(channel.details, None, present)


def _scores(channel: LabelResults | CountResults, present: Mask) -> Columns:
    for name in ("p", "surprise", "tail"):
        yield name, to_arrow(getattr(channel, name), present)


def _details(
    details: dict[str, NDArray[Any]], sizes: NDArray[np.int32] | None, present: Mask
) -> Columns:
    for name, values in details.items():
        if values.ndim == 1:
            yield name, to_arrow(values, present)
        else:
            width = values.shape[1]
            own = present * width if sizes is None else np.minimum(sizes, width)
            yield name, _lists(values, own, present)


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
    names = ("kind", "channel", "reason")
    fields = [strings([getattr(alert, name) for alert in alerts]) for name in names]
    sizes = np.bincount(np.array([alert.row for alert in alerts], np.int64), minlength=size)
    return _list_array(pa.StructArray.from_arrays(fields, names), sizes)


def _flags(flags: NDArray[np.uint8]) -> pa.Array:
    names = [
        " ".join(flag for i, flag in enumerate(FLAGS) if bits >> i & 1)
        for bits in range(1, 2 ** len(FLAGS))
    ]
    return _text(Text(names, flags.astype(np.int32) - 1))


def _text(text: Text) -> pa.Array:
    if len(text.values) > len(text):
        text = text.compact()
    codes = to_arrow(text.codes.astype(np.int32, copy=False), text.codes >= 0)
    return pa.DictionaryArray.from_arrays(codes, strings(text.values), safe=False)
