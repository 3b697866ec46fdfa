"""A column as numbers, however its locale writes them."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.advice import FOR_FILES, Advice
from streamcat.formats.arrays import Floats
from streamcat.formats.columns.labels import as_text
from streamcat.formats.columns.typed import is_number_type, to_floats
from streamcat.values.numbers import EITHER_WAY, assumed_mark, either_way, parse
from streamcat.values.times import TICKS_PER_SECOND

_MARKS = {"point": ".", "comma": ","}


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
        return np.append(self._read_distinct(values, delimiter, whole), np.nan)[codes]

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

    def _read_distinct(self, values: pa.Array, delimiter: str | None, whole: bool) -> Floats:
        mark = self._mark or self._assume_mark(values, delimiter, whole)
        simple = arrays.matches(values, rf"^-?\d+([{mark}]\d+)?$")
        numbers = np.empty(len(values))
        pointed = pc.replace_substring(values.filter(arrays.to_arrow(simple)), ",", ".")
        numbers[simple] = arrays.to_floats(pointed)
        rest = values.filter(arrays.to_arrow(~simple)).to_pylist()
        numbers[~simple] = [parse(text, mark) for text in rest]
        return numbers

    def _assume_mark(self, values: pa.Array, delimiter: str | None, whole: bool) -> str:
        """The decimal mark when no value shows it."""
        unclear = values.filter(arrays.to_arrow(arrays.matches(values, EITHER_WAY))).to_pylist()
        has_integers = bool(arrays.matches(values, r"^\d{1,3}$").any())
        mark = assumed_mark(unclear, delimiter, whole, has_integers) if unclear else "."
        if mark is None:
            raise InputError(f"{either_way(unclear[0])}; {self._advice.decimal}")
        return mark


def _showing(mark: str) -> str:
    """The pattern of the numbers whose decimal mark is `mark`, by its use or by their grouping."""
    group = "," if mark == "." else "."
    with_decimals = rf"(\d*|\d{{1,3}}([{group} ]\d{{3}})+)[{mark}]\d+"
    return rf"^[+-]?({with_decimals}|\d{{1,3}}([{group}]\d{{3}}){{2,}})$"
