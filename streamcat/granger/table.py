"""Reading the array or data frame that a user passes to `fit_graph` as a table of codes."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from streamcat.errors import InputError
from streamcat.granger.patterns import Ints
from streamcat.values.batch import Text
from streamcat.values.rules import Unusable, as_text
from streamcat.values.series import Table, Values, check_upright, read_table


class Coded(NamedTuple):
    """Events by channels, with -1 for a missing value."""

    codes: Ints
    names: Sequence[str] | None
    labels: Sequence[Sequence[str] | None]  # None for a channel whose codes are its labels
    entity: Ints


def read_codes(
    data: Any, names: Sequence[str] | None, labels: Sequence[Sequence[str]] | None, entity: Any
) -> Coded:
    """Read the data, its names and its entities. A column of whole numbers holds codes.

    Any other column holds labels, which are numbered here.
    """
    table = read_table("codes", data)
    if isinstance(entity, str):
        table, entity = _without(table, entity)
    channels = len(table.columns)
    if names is None or len(names) != channels:
        check_upright("codes", table, "channels")
    if labels is not None and len(labels) != channels:
        raise InputError(f"labels must have {channels} lists, one per channel, not {len(labels)}")
    columns, texts = [], list[Sequence[str] | None]()
    for j, column in enumerate(table.columns):
        codes, found = _numbered(column, j) if _holds_labels(column) else (_whole(column, j), None)
        if found is not None and labels is not None:
            raise InputError(f"column {j} of codes holds labels already; leave out `labels`")
        columns.append(codes)
        texts.append(found if labels is None else labels[j])
    codes = np.column_stack(columns) if columns else np.zeros((table.rows, 0), np.int64)
    names = (table.names or None) if names is None else names
    return Coded(codes, names, texts, _entities(entity, table.rows))


def _without(table: Table, name: str) -> tuple[Table, Values]:
    """The table without the column of this name, and that column."""
    if name not in table.names:
        raise InputError(f"entity names the column {name!r}, which codes does not have")
    others = dict(zip(table.names, table.columns, strict=True))
    column = others.pop(name)
    return Table(list(others.values()), list(others), table.rows), column


def _holds_labels(column: Values) -> bool:
    return column.dtype == object and not all(v is None or isinstance(v, Real) for v in column)


def _numbered(column: Values, j: int | str) -> tuple[Ints, list[str]]:
    """A column of labels as codes, and the label of each code. `j` names it in errors."""
    try:
        text = Text.of(map(as_text, column.tolist()))
    except Unusable as error:
        raise InputError(f"column {j} cannot be used: {error}") from None
    return text.codes.astype(np.int64), list(text.values)


def _whole(column: Values, j: int) -> Ints:
    """Check that column j holds whole numbers from -1, and turn a missing one into -1."""
    if column.dtype.kind in "fO":
        numbers = np.array(column, np.float64)
        numbers[np.isnan(numbers)] = -1
        for i in np.flatnonzero((numbers != np.floor(numbers)) | (np.abs(numbers) > 2**53))[:1]:
            raise InputError(
                f"codes[{i}, {j}] is {numbers[i]:g}; codes must be integers or labels,"
                " so cut measurements into bins first"
            )
        column = numbers.astype(np.int64)
    for i in np.flatnonzero(column < -1)[:1] if column.dtype.kind == "i" else ():
        raise InputError(
            f"codes[{i}, {j}] is {column[i]}; a code is at least 0, or -1 for a missing value"
        )
    return column


def _entities(entity: Any, events: int) -> Ints:
    if entity is None:
        return np.zeros(events, np.int64)
    table = read_table("entity", entity)
    if (table.rows, len(table.columns)) != (events, 1):
        raise InputError(f"entity must have {events:,} values, one per event, not {table.rows:,}")
    if table.columns[0].dtype.kind in "iub":
        return table.columns[0]
    codes = _numbered(table.columns[0], "entity")[0]
    for i in np.flatnonzero(codes < 0)[:1]:
        raise InputError(f"entity[{i}] is missing")
    return codes
