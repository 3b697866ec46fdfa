"""A column as numbers, however its locale writes them."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcat.errors import InputError
from streamcat.logs import arrays
from streamcat.logs.arrays import Floats
from streamcat.logs.columns.labels import as_text
from streamcat.logs.reader import shown

_MISSING = {"na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "nil", "missing", "\\n"}
_MISSING |= {"-", "--", "–", "—", ".", "?"}
_MARKS = {"point": ".", "comma": ","}
_EITHER_WAY = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 is a thousand and more, or one and a bit
_TO_ASCII = {0xFF01 + i: 0x21 + i for i in range(94)} | {0x2212: ord("-")}
_SPACED = re.compile(r"[+-]?\d{1,3}([ \xa0\u202f\u2009'’]\d{3})+([.,]\d*)?")


def is_number_type(kind: pa.DataType) -> bool:
    """Whether a column of this type needs no parsing."""
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def try_cast(text: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """Arrow's own parse, or None. A failing cast is slow, so a few values go first."""
    with suppress(pa.ArrowInvalid):
        text[:32].cast(kind)
        return text.cast(kind)
    return None


class Numbers:
    """Reads the numbers of one log, and remembers what they have shown of its decimal mark."""

    def __init__(self, decimal: str | None = None) -> None:
        self._mark = _MARKS.get(decimal or "")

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
        if is_number_type(column.type):
            return arrays.to_floats(column)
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
            clear = ~arrays.matches(values, _EITHER_WAY)
            for mark in votes:
                votes[mark] += int((clear & arrays.matches(values, _showing(mark))).sum())
        if votes["."] != votes[","]:
            self._mark = max(votes, key=votes.__getitem__)

    def _read_distinct(self, values: pa.Array, delimiter: str | None, whole: bool) -> Floats:
        mark = self._mark or _assume_mark(values, delimiter, whole)
        simple = arrays.matches(values, rf"^-?\d+([{mark}]\d+)?$")
        numbers = np.empty(len(values))
        pointed = pc.replace_substring(values.filter(arrays.to_arrow(simple)), ",", ".")
        numbers[simple] = arrays.to_floats(pointed)
        rest = values.filter(arrays.to_arrow(~simple)).to_pylist()
        numbers[~simple] = [_parse(text, mark) for text in rest]
        return numbers


def _showing(mark: str) -> str:
    """The pattern of the numbers whose decimal mark is `mark`, by its use or by their grouping."""
    group = "," if mark == "." else "."
    with_decimals = rf"(\d*|\d{{1,3}}([{group} ]\d{{3}})+)[{mark}]\d+"
    return rf"^[+-]?({with_decimals}|\d{{1,3}}([{group}]\d{{3}}){{2,}})$"


def _assume_mark(values: pa.Array, delimiter: str | None, whole: bool) -> str:
    """The decimal mark when no value shows it."""
    unclear = values.filter(arrays.to_arrow(arrays.matches(values, _EITHER_WAY))).to_pylist()
    if not unclear:
        return "."
    seen = unclear[0][-4]
    other = "," if seen == "." else "."
    # Whatever writes three decimals writes them always, and a count has none but zeros.
    has_integers = arrays.matches(values, r"^\d{1,3}$").any()
    has_fractions = any(not text.endswith("000") for text in unclear)
    if seen == ("," if delimiter == ";" else "."):  # the mark that goes with the delimiter
        if seen == "." or not whole:
            return seen
    elif (has_integers and (whole or delimiter == ",")) or (whole and has_fractions):
        return other
    raise InputError(
        f"{shown(unclear[0])} could have a decimal mark or a thousands separator;"
        " say which with --decimal point or --decimal comma"
    )


def _parse(text: str, mark: str) -> float:
    if text.lower() in _MISSING:
        return math.nan
    if not text.isascii():  # full-width digits and the minus sign, but not a power such as 10²
        text = text.translate(_TO_ASCII)
    if negative := re.fullmatch(r"\(([\d.,]+)\)|([\d.,]+)-", text):  # as ledgers write it
        text = "-" + (negative[1] or negative[2])
    if _SPACED.fullmatch(text):
        text = re.sub(r"[^\d.,+-]", "", text)
    for decimal, group in (".,", ",.") if mark == "." else (",.", ".,"):
        digits = rf"\d*|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+"
        if re.fullmatch(rf"[+-]?(?:{digits})(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?", text):
            with suppress(ValueError):
                return float(text.replace(group, "").replace(decimal, "."))
    return math.inf
