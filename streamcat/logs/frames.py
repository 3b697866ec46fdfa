"""Events from a table in memory."""

import dataclasses
import datetime
import warnings
from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pyarrow as pa

from streamcat.config.channel import Channel
from streamcat.config.log_format import LogFormat
from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.advice import FOR_TABLES
from streamcat.formats.cells import Spell, basket_cell, spelled_column
from streamcat.formats.columns.typed import simplified
from streamcat.logs.convert import Converter
from streamcat.logs.events import ROW, to_batch
from streamcat.logs.files.parquet import table_chunk
from streamcat.logs.reader import find_columns, naming_column
from streamcat.values.batch import Batch, Problem
from streamcat.values.rules import OFFERS

# Arrow keeps the meaning of Python's values when they all have one of these types.
_SAFE_TYPES = (str, bool, int, float, datetime.date, datetime.timedelta)
_POLARS_AS_TEXT = ("Int128", "UInt128")  # which Arrow lacks


def batch_from_table(
    table: Any, channels: Sequence[Channel], entity: str | None = None, time: str | None = None
) -> tuple[Batch, list[Problem]]:
    """The rows of a pandas, Polars or Arrow table, or a dict of columns, in their own order.

    Values are read as in a file. A problem's row is its position in the table, from 0.
    Whatever a file would get a notice for raises a warning.

    >>> from streamcat.channels.registry import new_channel
    >>> table = {"bed": [7, 7, None], "alarms": [2, -1, 0]}
    >>> batch, problems = batch_from_table(table, [new_channel("alarms", "count")], entity="bed")
    >>> batch.entity.tolist(), [(problem.row, problem.column) for problem in problems]
    (['7', '7'], [(1, 'alarms'), (2, 'bed')])
    """
    batch, problems, _ = numbered_events(table, channels, entity, time)
    return batch, problems


def numbered_events(
    table: Any,
    channels: Sequence[Channel],
    entity: str | None,
    time: str | None,
    verdict_time: str | None = None,
) -> tuple[Batch, list[Problem], list[int] | None]:
    """`batch_from_table`, with each event's first row unless every row is an event."""
    how, notices = LogFormat(entity=entity, time=time, verdict_time=verdict_time), list[str]()
    converter = Converter(channels, how, notices.append, advice=FOR_TABLES, numbered=True)
    header, column_at = _columns(table)
    for name in (channel.name for channel in channels if channel.rule == OFFERS):
        if name in header and not any(title.startswith(f"{name}.") for title in header):
            raise InputError(f"the offers in {name!r} need a column for each label: {name}.LABEL")
    columns, problems = {}, list[Problem]()
    for name, place in find_columns(converter.names, header, advice=FOR_TABLES).items():
        spell = converter.spell(name)
        with naming_column(name):
            columns[name] = simplified(_to_arrow(column_at(place), name, spell, problems), spell)
    sizes = set(map(len, columns.values()))
    if len(sizes) > 1:
        raise InputError("the table's columns differ in length")
    chunk = table_chunk(columns, 0, max(sizes, default=0))
    events, problems = converter.convert(dataclasses.replace(chunk, problems=problems))
    events = converter.gather(events, problems.extend)
    for notice in dict.fromkeys(notices):
        warnings.warn(notice, stacklevel=3)
    rows = events[ROW].to_pylist() if len(events) < len(chunk.rows) else None
    return to_batch(events, channels), problems, rows


def _columns(table: Any) -> tuple[list[str], Callable[[int], Any]]:
    """The names, and a way to get one column: those that are not wanted need not convert."""
    if hasattr(table, "iloc") and hasattr(table, "columns"):  # pandas, whose index counts too
        names = list(table.columns)
        levels = [name for name in table.index.names if name is not None and name not in names]
        return (
            [str(name) for name in (*names, *levels)],
            lambda i: (
                table.iloc[:, i]
                if i < len(names)
                else table.index.get_level_values(levels[i - len(names)])
            ),
        )
    if hasattr(table, "to_series"):  # Polars
        return table.columns, table.to_series
    if getattr(getattr(table, "dtype", None), "names", None):  # NumPy's records
        table = {name: table[name] for name in table.dtype.names}
    if isinstance(table, Mapping):
        return list(map(str, table)), list(table.values()).__getitem__
    if hasattr(table, "__arrow_c_stream__") or hasattr(table, "__arrow_c_array__"):
        try:
            table = pa.table(table)
        except (pa.ArrowException, TypeError, ValueError):
            pass
        else:
            return table.column_names, table.column
    raise InputError(f"expected a pandas, Polars or Arrow table, not {type(table).__name__}")


def _to_arrow(column: Any, name: str, spell: Spell, problems: list[Problem]) -> pa.Array:
    if isinstance(column, str | bytes | Mapping | Set) or not hasattr(column, "__len__"):
        raise InputError(f"a column must be a sequence of values, not {type(column).__name__}")
    if isinstance(column, np.ndarray) and column.ndim != 1:
        raise InputError(f"a column must have one dimension, not the shape {column.shape}")
    if type(column).__module__.startswith("polars"):
        column = _from_polars(column)
    if not isinstance(column, pa.Array | pa.ChunkedArray):
        typed = _typed(column, may_list=spell is basket_cell)
        if typed is None:
            return spelled_column(column, range(len(column)), name, spell, problems)
        column = typed
    return arrays.single(column) if isinstance(column, pa.ChunkedArray) else column


def _from_polars(series: Any) -> Any:
    if str(series.dtype) == "Object":  # as Arrow's, these would be addresses in memory
        return series.to_list()
    return (series.cast(str) if str(series.dtype) in _POLARS_AS_TEXT else series).to_arrow()


def _typed(column: Any, may_list: bool) -> pa.Array | pa.ChunkedArray | None:
    """The column by Arrow's own conversion, where that is sure to keep its meaning."""
    kind = getattr(column, "dtype", None)
    kind = getattr(getattr(kind, "categories", None), "dtype", kind)
    if kind is None or (isinstance(kind, np.dtype) and kind.kind in "OSc"):
        types = set(map(type, column)) - {type(None)}
        if types and types <= {list, tuple, dict} and not may_list:
            raise InputError("it holds lists or maps instead of single values")
        if len(types) > 1 or not types <= set(_SAFE_TYPES):
            return None
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError, UnicodeError, TypeError, ValueError):
        return None
