"""The first rows of a log, and what each column's values are like."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamcat.config.log_format import LogFormat
from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.columns.labels import as_text
from streamcat.formats.columns.numbers import Numbers
from streamcat.formats.names import Notice, shown
from streamcat.formats.nesting import flatten
from streamcat.logs.files.detect import read_chunks
from streamcat.logs.guess.names import Name
from streamcat.logs.reader import Chunk, Request, find_columns, naming_column
from streamcat.logs.source import Source

Codes = NDArray[np.integer]  # of groups of rows, from 0; -1 for a row in none

_SAMPLE_ROWS = 50_000
_SAMPLE_CELLS = 2_000_000
_PIPE_ROWS = 100  # since more may be long in coming


class Column:
    """The sampled values of one column, or of one channel of a long log."""

    def __init__(
        self, title: str, text: pa.Array, decimal: str | None = None, delimiter: str | None = None
    ) -> None:
        self.title, self.name, self.text = title, Name(title), text
        self._decimal, self._delimiter = decimal, delimiter
        self.values, self.codes = arrays.distinct(text)
        self.kinds, self.filled = len(self.values), len(text) - text.null_count
        self.fullness = self.filled / max(len(text), 1)

    def part(self, title: str, rows: arrays.Mask) -> "Column":
        """Some of the rows, under another title."""
        text = self.text.filter(arrays.to_arrow(rows))
        return Column(title, text, self._decimal, self._delimiter)

    @cached_property
    def numbers(self) -> arrays.Floats:
        """NaN where a value is missing, and infinity where it is no number or bound."""
        try:
            return self._read(Numbers(self._decimal))
        except InputError:
            return self._read(Numbers("point"))

    def _read(self, reader: Numbers) -> arrays.Floats:
        numbers = reader.read(self.text, self._delimiter)
        reader.read_bounds(self.text, numbers, self._delimiter)
        return numbers

    def filled_from(self, others: Sequence["Column"]) -> "Column":
        """The column with its blanks taken from the first of the others that has a value."""
        text = pc.coalesce(self.text, *(other.text for other in others))
        return Column(self.title, text, self._decimal, self._delimiter)

    @cached_property
    def is_numeric(self) -> bool:
        """Whether nearly all the values are numbers. A leading zero makes a code."""
        known, other = np.isfinite(self.numbers).sum(), np.isinf(self.numbers).sum()
        return bool(known and other <= 0.05 * self.filled) and not self.share(r"^0\d")

    def share(self, pattern: str) -> float:
        """Of the distinct values, those that match."""
        return float(arrays.matches(self.values, pattern).mean()) if self.kinds else 0.0

    def examples(self) -> str:
        """The first few values."""
        return ", ".join(map(shown, self.values[:3].to_pylist()))


@dataclass
class Sample:
    """The columns that have no use yet."""

    columns: dict[str, Column]
    lists: list[str]  # the columns that hold a list of plain values in a row
    rows: int
    lists_of_objects: list[str]  # whose keys are among the `lists`

    def take(self, *names: str) -> list[Column]:
        """Remove some columns, named as a user may name them."""
        header = list(self.columns)
        return [self.columns.pop(header[i]) for i in find_columns(names, header).values()]


def read_sample(kind: str, source: Source, how: LogFormat, notice: Notice) -> Sample:
    """Look at the start of a log."""
    parts: list[tuple[dict[str, pa.Array], int]] = []
    nested: dict[str, str] = {}
    rows = cells = 0
    delimiter = None
    for chunk in read_chunks(kind, Request(source, how, notice)):
        nested = _nested(chunk) | nested
        flat = {name: _text(name, c) for name, c in chunk.columns.items() if name not in nested}
        parts.append((flat, len(chunk.rows)))
        rows, cells = rows + len(chunk.rows), cells + len(chunk.rows) * len(flat)
        delimiter = chunk.delimiter
        enough = _PIPE_ROWS if source.is_pipe and kind != "parquet" else _SAMPLE_ROWS
        if rows >= enough or cells >= _SAMPLE_CELLS:
            break
    # An event in our own shape has its channels under their plain names too.
    names = dict.fromkeys(n for flat, _ in parts for n in flat if not n.startswith("channels."))
    if not rows or not names:
        raise InputError("it has no rows to look at")
    columns = {}
    for name in (name for name in names if name not in nested):
        text = pa.concat_arrays([flat.get(name, pa.nulls(n, pa.string())) for flat, n in parts])
        columns[name] = Column(name, text, how.decimal, delimiter)
    lists = [n for n, shape in nested.items() if shape == "list" and not n.startswith("channels.")]
    return Sample(columns, lists, rows, [n for n, shape in nested.items() if shape == "objects"])


def count_groups(*groups: Codes) -> int:
    """How many different combinations the rows have, of those that are in a group of each."""
    return int(combined(*groups).max(initial=-1)) + 1


def combined(*groups: Codes) -> Codes:
    """A group for each combination."""
    known = np.all([codes >= 0 for codes in groups], axis=0)
    keys = np.zeros(int(known.sum()), np.int64)
    for codes in groups:
        keys = np.unique(
            keys * (int(codes.max(initial=0)) + 1) + codes[known], return_inverse=True
        )[1]
    together = np.full(len(known), -1)
    together[known] = keys
    return together


def decides(cause: Codes, effect: Codes) -> bool:
    """Whether rows that agree in `cause` agree in `effect`, where they have both."""
    return count_groups(cause, effect) == count_groups(np.where(effect >= 0, cause, -1))


def same_groups(one: Column, other: Column) -> bool:
    """Whether two columns group the rows alike."""
    alike = one.kinds == other.kinds and one.filled == other.filled
    return alike and decides(one.codes, other.codes) and decides(other.codes, one.codes)


def steps_within(who: Codes, values: NDArray[np.number], known: arrays.Mask) -> NDArray[np.number]:
    """The change from each known value to its entity's next."""
    order = np.flatnonzero(known)[np.argsort(who[known], kind="stable")]
    return np.diff(values[order])[np.diff(who[order]) == 0]


def _text(name: str, column: pa.Array) -> pa.Array:
    try:
        with naming_column(name):
            return as_text(column)
    except InputError:  # one column of an odd type should not hide the others
        return pa.nulls(len(column), pa.string())


def _nested(chunk: Chunk) -> dict[str, str]:
    """The columns with several values in a row: a plain `list`, one of `objects`, or `other`."""
    nested = {}
    for name, column in chunk.columns.items():
        if pa.types.is_nested(column.type):
            inner = getattr(column.type, "value_type", column.type)
            nested[name] = (
                "objects"
                if pa.types.is_struct(inner)
                else "other"
                if pa.types.is_nested(inner)
                else "list"
            )
    for row, name, _ in chunk.problems:
        if (
            name in chunk.columns
            and name not in nested
            and chunk.columns[name].null_count == len(chunk.rows)
        ):
            value = _member(chunk.record(row), name)
            if value:
                first = value[0] if isinstance(value, list) else []
                is_plain = not isinstance(first, dict | list)
                nested[name] = (
                    "list" if is_plain else "objects" if isinstance(first, dict) else "other"
                )
    return nested


def _member(record: str, name: str) -> object:
    try:
        return flatten(json.loads(record)).get(name)
    except (ValueError, RecursionError):
        return None
