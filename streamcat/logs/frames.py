"""Events from a table in memory."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyarrow as pa

from streamcat.engine.settings import Channel
from streamcat.errors import InputError
from streamcat.logs import arrays
from streamcat.logs.convert import Converter, to_batch
from streamcat.logs.format import LogFormat
from streamcat.logs.formats.parquet import table_chunk
from streamcat.logs.formats.records import cell_text
from streamcat.logs.reader import find_columns
from streamcat.values.batch import Batch, Problem


def batch_from_table(
    table: Any, channels: Sequence[Channel], entity: str | None = None, time: str | None = None
) -> tuple[Batch, list[Problem]]:
    """The rows of a pandas, Polars or Arrow table, or a dict of columns, in their own order.

    Values are read as in a file. A problem's row is its position in the table, from 0.

    >>> table = {"bed": [7, 7, None], "alarms": [2, -1, 0]}
    >>> batch, problems = batch_from_table(table, [Channel("alarms", "count")], entity="bed")
    >>> batch.entity.tolist(), [(problem.row, problem.column) for problem in problems]
    (['7', '7'], [(1, 'alarms'), (2, 'bed')])
    """
    converter = Converter(channels, LogFormat(entity=entity, time=time), lambda _: None)
    header, column_at = _columns(table)
    columns = {
        name: _to_arrow(column_at(place), name in converter.numeric)
        for name, place in find_columns(converter.names, header).items()
    }
    sizes = set(map(len, columns.values()))
    if len(sizes) > 1:
        raise InputError("the table's columns differ in length")
    events, problems = converter.convert(table_chunk(columns, 0, max(sizes, default=0)))
    return to_batch(events, channels), problems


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
        return table.columns, lambda i: table.to_series(i).to_arrow()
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


def _to_arrow(column: Any, numeric: bool) -> pa.Array:
    if isinstance(column, str | bytes) or not hasattr(column, "__len__"):
        raise InputError(f"a column must be a sequence of values, not {type(column).__name__}")
    if not isinstance(column, pa.Array | pa.ChunkedArray):
        try:
            column = pa.array(column, from_pandas=True)
        except (pa.ArrowException, OverflowError, UnicodeError):  # values of several types
            missing = column.isna() if hasattr(column, "isna") else [False] * len(column)
            cells = zip(column, missing, strict=True)
            return arrays.strings([None if gap else cell_text(v, numeric) for v, gap in cells])
    return arrays.single(column) if isinstance(column, pa.ChunkedArray) else column
