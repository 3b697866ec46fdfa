"""Results as lines of CSV, put together a column at a time."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcat.formats import arrays
from streamcat.formats.results.lines import alerts_by_row, as_json, listed_numbers
from streamcat.formats.results.pieces import (
    Pieces,
    delimited,
    each_distinct,
    joined,
    numerals,
    only_in,
    or_else,
    spread,
    unmasked,
)
from streamcat.formats.results.risk_columns import risk_columns
from streamcat.formats.results.table import CODED, coded_table
from streamcat.formats.spreadsheet import FORMULA_START, defuse
from streamcat.results.events import Results

_SEPARATORS = ",;\t\r\n"  # a cell that holds any of these is quoted, whatever the delimiter


def csv_header(results: Results, delimiter: str) -> bytes:
    """The names of the columns of `results_table`."""
    names = coded_table(results.part(0, 1)).column_names
    return delimiter.join(map(_cell, names)).encode() + b"\n"


def csv_blocks(results: Results, delimiter: str, rows: int) -> Iterator[memoryview]:
    """The rows of `results_table` with its lists in JSON, so many `rows` at a time.

    The risks' cells are written for the whole batch at once, since its events share many reasons.
    """
    risks = [or_else(_cells(column), "") for _, column in risk_columns(results)]
    for start in range(0, len(results), rows):
        pieces = _pieces(results.part(start, start + rows), delimiter)
        for cells in risks:
            pieces += [cells.slice(start, rows), delimiter]
        text, offsets = arrays.uncut_view(joined(*pieces))
        np.frombuffer(text, np.uint8)[offsets[1:] - 1] = ord("\n")  # in place of a last delimiter
        yield text


def _pieces(results: Results, delimiter: str) -> Pieces:
    """Every cell but the risks', each followed by the delimiter."""
    table = coded_table(results, with_risks=False)
    columns = [(name, arrays.single(table[name])) for name in table.column_names]
    pieces: Pieces = []
    for nulls, run in groupby(columns, lambda named: _nulls_of_floats(named[1])):
        if nulls is not None:
            pieces += _float_cells([column for _, column in run], delimiter)
            continue
        for name, column in run:
            if name == "alerts":
                cells = alerts_by_row(results, lambda alerts: _cell(as_json(alerts)))
            else:
                cells = _cells(column)
            pieces += [or_else(cells, ""), delimiter]
    return pieces


def _nulls_of_floats(column: pa.Array) -> bytes | None:
    """A key that is equal for columns of floats with nulls in the same rows; None for others."""
    if column.type != pa.float64() or column.offset:
        return None
    return bytes(column.buffers()[0]) if column.null_count else b""


def _float_cells(columns: list[pa.Array], delimiter: str) -> Pieces:
    """Neighbouring columns of floats that have nulls in the same rows, written as one grid."""
    if not columns[0].null_count:
        return [delimited(np.column_stack(list(map(unmasked, columns))), delimiter)]
    valid = arrays.is_valid(columns[0])
    rows = np.flatnonzero(valid)
    text = delimited(np.column_stack([unmasked(column)[rows] for column in columns]), delimiter)
    return [spread(text, valid), only_in(~valid, delimiter * len(columns))]


def _cells(column: pa.Array) -> pa.Array:
    """The cells of one column, with a null for an empty one."""
    if column.type == CODED:
        return _text_cells(column)
    if column.type == pa.string():
        return _text_cells(pc.dictionary_encode(column))
    if not pa.types.is_list(column.type):
        return numerals(column)
    if column.type.value_type == pa.string():
        return arrays.strings([items and _cell(as_json(items)) for items in column.to_pylist()])
    return arrays.blank_out(joined('"[', listed_numbers(column), ']"'), ~arrays.is_valid(column))


def _text_cells(coded: pa.Array) -> pa.Array:
    """`_cell` of each value, which Python only has to work out where more than quotes are due."""
    values = coded.dictionary
    cells = values
    if (is_quoted := arrays.matches(values, f"[{_SEPARATORS}]")).any():
        quote = only_in(is_quoted, '"')
        cells = joined(quote, values, quote)
    cells = cells.take(coded.indices)
    if (is_special := arrays.matches(values, f'["\\x00]|{FORMULA_START}')).any():
        indices = arrays.to_numpy(coded.indices, np.int32, -1)
        special = arrays.to_arrow(indices, np.append(is_special, False)[indices])
        cells = pc.coalesce(
            each_distinct(pa.DictionaryArray.from_arrays(special, values, safe=False), _cell), cells
        )
    return cells


def _cell(text: str) -> str:
    """Text as a cell: safe to open in a spreadsheet, and quoted if it must be."""
    if text.isalnum():
        return text
    text = defuse(text)
    is_quoted = '"' in text or any(separator in text for separator in _SEPARATORS)
    return '"' + text.replace('"', '""') + '"' if is_quoted else text
