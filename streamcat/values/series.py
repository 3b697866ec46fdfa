"""Arrays, series and data frames as the estimators take them: columns of values, with gaps."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcat.errors import InputError
from streamcat.values.plain import Unusable, unwrapped
from streamcat.values.rules import NUMBER

# Integers, booleans, floats with NaN for a gap, or objects with None for one.
Values = NDArray[Any]

_FEW_COLUMNS = 8  # too few to be the events of any fit


class Table(NamedTuple):
    """Columns of one length. `names` is empty if the data had none."""

    columns: list[Values]
    names: list[str]
    rows: int


def read_table(what: str, data: Any) -> Table:
    """An array of one or two dimensions, a series, a data frame, or a dict of columns."""
    if (named := _named_columns(data)) is None:
        array = _array(what, data)
        if array.ndim not in (1, 2):
            raise InputError(f"{what} must have one or two dimensions, not the shape {array.shape}")
        name = getattr(data, "name", None)
        columns = list(array.T) if array.ndim == 2 else [array]
        return Table(columns, [name] if isinstance(name, str) and name else [], len(array))
    columns = [_array(what, column) for _, column in named]
    if len({column.shape for column in columns}) > 1 or any(c.ndim != 1 for c in columns):
        raise InputError(f"the columns of {what} must be series of one length")
    names = [str(name) for name, _ in named]
    telling = len(set(names)) == len(names) and not all(isinstance(n, int) for n, _ in named)
    return Table(columns, names if telling else [], len(columns[0]) if columns else 0)


def read_series(what: str, data: Any) -> Values:
    """The values of data that must have only one column."""
    table = read_table(what, data)
    if len(table.columns) != 1 or not table.rows:
        shape = (table.rows, len(table.columns))
        hint = "; it may need transposing" if table.rows == 1 else ""
        hint = f"; choose one of {', '.join(table.names[:10])}" if table.names[1:] else hint
        raise InputError(f"{what} must be one series with a value, not of shape {shape}{hint}")
    return table.columns[0]


def as_floats(what: str, values: Values) -> NDArray[np.float64]:
    """Numbers, with NaN for a gap."""
    if values.dtype != object:
        return values.astype(np.float64)
    numbers = np.empty(len(values))
    for i, value in enumerate(values):
        try:
            numbers[i] = NUMBER.read(value)
        except Unusable as error:
            raise InputError(f"{what} must be numbers, but in row {i} {error}") from None
    return numbers


def check_upright(what: str, table: Table, noun: str) -> None:
    """Rows are events. Unnamed columns that outnumber them were probably meant as rows."""
    columns = len(table.columns)
    if table.names or not table.rows or columns <= max(table.rows, _FEW_COLUMNS):
        return
    message = (
        f"{what} has {table.rows:,} rows, which are events, and {columns:,} columns, which are"
        f" {noun}; if it should be the other way round, transpose it"
    )
    if columns > max(10 * table.rows, 64):
        raise InputError(message)
    warnings.warn(message, stacklevel=4)


def _named_columns(data: Any) -> list[tuple[Any, Any]] | None:
    if isinstance(data, Mapping) or (hasattr(data, "iloc") and data.ndim == 2):
        return list(data.items())
    if hasattr(data, "get_columns"):  # Polars
        return [(column.name, column) for column in data.get_columns()]
    if hasattr(data, "column_names"):  # Arrow
        return list(zip(data.column_names, data.columns, strict=True))
    fields = getattr(getattr(data, "dtype", None), "names", None)
    return [(name, data[name]) for name in fields] if fields else None


def _array(what: str, data: Any) -> Values:
    if not hasattr(data, "__array__"):
        data = _from_items(what, data)
    hidden = np.ma.getmaskarray(data) if np.ma.is_masked(data) else None
    array = np.asarray(data.to_pylist() if _is_encoded(data) else data)
    if array.dtype.kind == "f" and array.itemsize < 8:
        kinds, which = np.unique(array, return_inverse=True)
        array = np.array([unwrapped(kind) for kind in kinds], float)[which].reshape(array.shape)
    if array.dtype.kind in "iubf":
        if hidden is None:
            return array
        if array.dtype.kind == "f":
            return np.where(hidden, np.nan, array)
    cells = np.fromiter(map(_cell, array.flat), object, array.size).reshape(array.shape)
    if hidden is not None:
        cells[hidden] = None
    return cells


def _is_encoded(data: Any) -> bool:
    """Arrow's dictionaries, whose nulls do not all survive the way to NumPy."""
    return hasattr(getattr(data, "type", None), "index_type")


def _from_items(what: str, data: Any) -> Values:
    """Unlike NumPy's own conversion, this does not turn numbers among text into text."""
    try:
        items = list(data)
        array = np.asarray(items)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array with rows of one length: {error}") from None
    return array if array.dtype.kind in "iubf" else np.array(items, object)


def _cell(value: Any) -> Any:
    """A value as its owner would compare it, or None for a gap."""
    if isinstance(value, np.generic):
        value = unwrapped(value)
    return (
        None if unwrapped(value) is None or (isinstance(value, float) and value != value) else value
    )
