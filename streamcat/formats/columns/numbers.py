"""A column as numbers, however its locale writes them."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.advice import FOR_FILES, Advice
from streamcat.formats.arrays import Floats
from streamcat.formats.columns.labels import as_text
from streamcat.formats.columns.typed import is_number_type, to_floats
from streamcat.values.marks import split_bound
from streamcat.values.numbers import (
    CURRENCY,
    EITHER_WAY,
    assumed_mark,
    either_way,
    mark_of_currency,
    parse,
    undecorated,
)
from streamcat.values.times import TICKS_PER_SECOND

_MARKS = {"point": ".", "comma": ","}
_DECORATED = rf"^['=]|{CURRENCY}"


def try_cast(text: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """Arrow's own parse, or None. A failing cast is slow, so a few values go first."""
    with suppress(pa.ArrowInvalid):
        text[:32].cast(kind)
        return text.cast(kind)
    return None


class Numbers:
    """Reads the numbers of one log, and remembers what they have shown of its decimal mark."""

    def __init__(self, decimal: str | None = None, advice: Advice = FOR_FILES) -> None:
        self._mark, self._advice = _MARKS.get(decimal or ""), advice
        self._met_currency = False
        self._currencies: dict[str, str] = {}  # by column

    def read(
        self,
        column: pa.Array,
        delimiter: str | None = None,
        whole: bool = False,
        beside: Sequence[pa.Array] = (),
    ) -> Floats:
        """NaN where a value is missing, and infinity where it is not a number.

        The columns `beside` it may show the decimal mark where this one does not.
        """
        if is_number_type(column.type) or column.type == pa.bool_():
            return to_floats(column)
        if pa.types.is_duration(column.type):
            return to_floats(column.cast(pa.int64())) / TICKS_PER_SECOND[column.type.unit]
        text = as_text(column)
        data = arrays.uncut(text)[0]
        if self._mark is None and (b"." in data or b"," in data):
            self._learn([text, *beside], delimiter)
        point_is_usual = self._mark == "." or (self._mark is None and delimiter != ";")
        if point_is_usual or b"." not in data:
            plain = try_cast(text, pa.float64())
            if plain is not None:
                return arrays.to_floats(plain)
        values, codes = arrays.distinct(text)
        usual_mark = None
        if arrays.matches(values, _DECORATED).any():
            bare, currencies = zip(*map(undecorated, values.to_pylist()), strict=True)
            values, usual_mark = arrays.strings(bare), mark_of_currency(max(currencies))
            self._met_currency |= any(currencies)
            if self._mark is None:
                self._learn([values], delimiter)
        mark = self._mark or usual_mark or self._assume_mark(values, delimiter, whole)
        return np.append(_parsed(values, mark), np.nan)[codes]

    def read_bounds(
        self, column: pa.Array, numbers: Floats, delimiter: str | None = None
    ) -> NDArray[np.uint8] | None:
        """Put the numbers of bounds such as `>15` into what `read` gave, and return their marks."""
        rows = np.flatnonzero(np.isinf(numbers))
        if not len(rows):
            return None
        values, codes = arrays.distinct(as_text(column.take(arrays.to_arrow(rows))))
        bounds = [split_bound(text) or (0, None) for text in values.to_pylist()]
        limits = self.read(arrays.strings([text for _, text in bounds]), delimiter)[codes]
        usable = np.isfinite(limits)
        if not usable.any():
            return None
        marks = np.zeros(len(numbers), np.uint8)
        marks[rows[usable]] = np.array([mark for mark, _ in bounds])[codes[usable]]
        numbers[rows[usable]] = limits[usable]
        return marks

    def other_currencies(self, name: str, column: pa.Array) -> dict[int, str]:
        """The rows whose currency sign is not the one that the column began with, and the fault.

        Amounts in two currencies cannot be compared, and no rate of exchange is known.
        """
        if not self._met_currency or is_number_type(column.type):
            return {}
        values, codes = arrays.distinct(as_text(column))
        signs = np.array([*(undecorated(text)[1] for text in values.to_pylist()), ""])[codes]
        if not (counts := Counter(signs[signs != ""].tolist())):
            return {}
        usual = self._currencies.setdefault(name, counts.most_common(1)[0][0])
        rows = np.flatnonzero((signs != usual) & (signs != "")).tolist()
        return dict.fromkeys(rows, f"is in another currency than the column's usual {usual}")

    def _learn(self, columns: Sequence[pa.Array], delimiter: str | None) -> None:
        """Take the decimal mark from the values that can be read in only one way."""
        votes = {".": 0, ",": 0}
        for text in (as_text(c) for c in columns if not is_number_type(c.type)):
            data = arrays.uncut(text)[0]
            if b"," in data or (b"." in data and delimiter == ";"):
                values = arrays.distinct(text)[0]
            else:  # all is as usual, which is not worth a search
                values = text[:1000]
            clear = ~arrays.matches(values, EITHER_WAY)
            for mark in votes:
                votes[mark] += int((clear & arrays.matches(values, _showing(mark))).sum())
        if votes["."] != votes[","]:
            self._mark = max(votes, key=votes.__getitem__)

    def _assume_mark(self, values: pa.Array, delimiter: str | None, whole: bool) -> str:
        """The decimal mark when no value shows it."""
        unclear = values.filter(arrays.to_arrow(arrays.matches(values, EITHER_WAY))).to_pylist()
        has_integers = bool(arrays.matches(values, r"^\d{1,3}$").any())
        mark = assumed_mark(unclear, delimiter, whole, has_integers) if unclear else "."
        if mark is None:
            raise InputError(f"{either_way(unclear[0])}; {self._advice.decimal}")
        return mark


def _parsed(values: pa.Array, mark: str) -> Floats:
    simple = arrays.matches(values, rf"^-?\d+([{mark}]\d+)?$")
    numbers = np.empty(len(values))
    pointed = pc.replace_substring(values.filter(arrays.to_arrow(simple)), ",", ".")
    numbers[simple] = arrays.to_floats(pointed)
    rest = values.filter(arrays.to_arrow(~simple)).to_pylist()
    numbers[~simple] = [parse(text, mark) for text in rest]
    return numbers


def _showing(mark: str) -> str:
    """The pattern of the numbers whose decimal mark is `mark`, by its use or by their grouping."""
    group = "," if mark == "." else "."
    with_decimals = rf"(\d*|\d{{1,3}}([{group} ]\d{{3}})+)[{mark}]\d+"
    return rf"^[+-]?({with_decimals}|\d{{1,3}}([{group}]\d{{3}}){{2,}})$"
