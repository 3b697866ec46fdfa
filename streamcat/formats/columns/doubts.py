"""Entities and labels that are probably not what their owner meant.

They stay as written, since stored entities are known by their text. The user gets a notice.
"""

import itertools
import re
import unicodedata
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from streamcat.formats import arrays
from streamcat.formats.advice import Advice
from streamcat.formats.columns.numbers import try_cast
from streamcat.formats.names import Notice, shown
from streamcat.formats.placeholders import placeholders_among, pooling_notice

_INVISIBLE = dict.fromkeys(map(ord, "\xad\u200b\u200e\u200f\u202a\u202c\u2060\ufeff"))
_MAY_MISLEAD = r"[^\P{Zs} ]|\p{Cf}|\p{Mn}|[\x{1160}-\x{11ff}\x{2126}\x{212a}\x{212b}]"
# How the usual ones start in UTF-8.
_ODD_BYTES = (b"\xc2\xa0", b"\xc2\xad", b"\xcc", b"\xe2\x80", b"\xe3\x82\x99", b"\xe1\x85")
_ROUNDED = r"^-?\d([.,]\d+)?[eE]\+(1\d|2\d)$"
_NULL = r"NULL|\\N|\(null\)|\[NULL\]|<NA>|#N/A"
_PLACEHOLDER_BYTES = (b"uest", b"UEST", b"nonymous", b"nknown", b"NKNOWN")
_FIRST_ROWS = 2**16  # that are searched for what an export does throughout


class Doubts:
    """Watches one column, and speaks of each kind of doubt once."""

    def __init__(self, name: str, notice: Notice, is_entity: bool, advice: Advice) -> None:
        self._advice = advice
        self._name, self._notice, self._is_entity = name, notice, is_entity
        self._told: set[object] = set()
        self._rows = 0

    def watch(self, column: pa.Array, text: pa.Array) -> None:
        """Look at a part of the column, as it came and as text."""
        data, early = arrays.uncut(text)[0], self._rows < _FIRST_ROWS
        self._rows += len(text)
        # A glance at the bytes spares most of a long log the search.
        worthwhile = {
            _lost_digits: early or b"+" in data or pa.types.is_floating(column.type),
            _look_alike: not data.isascii() and (early or any(map(data.__contains__, _ODD_BYTES))),
            _null_entity if self._is_entity else _null_label: early,
            _spreadsheet_text: early,
            _float_twin: early,
            _binary: early,
        }
        checks = [check for check, worth in worthwhile.items() if worth and check not in self._told]
        values = arrays.distinct(text)[0] if checks else text
        for check in checks:
            for doubt in itertools.islice(check(column, values), 1):
                self._told.add(check)
                self._notice(f"column {self._name!r}: {doubt}")
        if self._is_entity and (early or any(word in data for word in _PLACEHOLDER_BYTES)):
            names, codes = arrays.distinct(text)
            rows = np.bincount(codes[codes >= 0], minlength=len(names))
            for name in placeholders_among(names.to_pylist(), rows):
                self._notice(pooling_notice(name, self._advice))

    def watch_items(self, cells: pa.Array) -> None:
        """Look at a part of a basket's column, for cells that seem to hold several items."""
        if separator_of not in self._told and len(cells):
            self._told.add(separator_of)
            if separator := separator_of(arrays.distinct(cells)[0]):
                example = _matching(cells, re.escape(separator))[0]
                self._notice(
                    f"column {self._name!r}: {shown(example)} is taken as one item; if such cells"
                    f" hold several, {self._advice.separator.format(separator)}"
                )


def separator_of(values: pa.Array) -> str | None:
    """What seems to join several items in these distinct cells, because their parts recur.

    The comma of a name such as `Mug, blue` does not count, since `blue` never comes first.
    """
    cells = [text for text in values[:2000].to_pylist() if not text.startswith(("\0", "["))]
    for separator in ",;|+/":
        lists = [[part.strip() for part in text.split(separator)] for text in cells]
        joined = [parts for parts in lists if len(parts) > 1]
        firsts = {parts[0] for parts in lists}
        if len(joined) > len(cells) / 4 and np.mean([p[-1] in firsts for p in joined]) > 0.3:
            return separator
    return None


def _matching(values: pa.Array, pattern: str) -> list[str]:
    return values.filter(arrays.to_arrow(arrays.matches(values, pattern)))[:1000].to_pylist()


def _lost_digits(column: pa.Array, values: pa.Array) -> Iterator[str]:
    found = _matching(values, _ROUNDED)
    if pa.types.is_floating(column.type):
        exact = 2 ** {16: 11, 32: 24, 64: 53}[column.type.bit_width]
        long = _matching(values, rf"^-?\d{{{len(str(exact))},}}$")
        found += [text for text in long if abs(int(text)) >= exact]
    long = _matching(values, r"^[1-9]\d{15,}$")
    if len(long) > 2 and not any(text[15:].strip("0") for text in long):  # Excel keeps 15 digits
        found += long
    for text in found:
        yield (
            f"ids such as {shown(text)} seem to have lost digits as floating-point numbers,"
            " so that different ones may have become one; export or load them as text"
        )


def _look_alike(_: pa.Array, values: pa.Array) -> Iterator[str]:
    for text in _matching(values, _MAY_MISLEAD):
        usual = re.sub(r"[^\S\t\n]", " ", unicodedata.normalize("NFC", text.translate(_INVISIBLE)))
        if usual != text:
            yield (
                f"{text[:40]!a} looks like {shown(usual)} but has other spaces, accents or hidden"
                " characters, so the two are kept apart"
            )


def _null_entity(_: pa.Array, values: pa.Array) -> Iterator[str]:
    numbered = len(values) > 1 and arrays.matches(values, r"^\d+$").sum() >= len(values) - 1
    for text in _matching(values, f"^({_NULL}{'|NA|NaN|nan|None|null' * int(numbered)})$"):
        yield f"{shown(text)} is taken as one entity; if it means no value, leave it blank"


def _null_label(_: pa.Array, values: pa.Array) -> Iterator[str]:
    for text in _matching(values, f"^({_NULL})$"):
        yield f"{shown(text)} is taken as a label; if it means no value, leave it blank"


def _spreadsheet_text(_: pa.Array, values: pa.Array) -> Iterator[str]:
    for text in _matching(values, r"""^(=".*"|'\d{3,})$"""):
        yield f"{shown(text)} keeps the marks that make it text in a spreadsheet"


def _float_twin(_: pa.Array, values: pa.Array) -> Iterator[str]:
    floats = _matching(values, r"^\d+\.0$")
    for whole in sorted({text[:-2] for text in floats} & set(values.to_pylist() if floats else ())):
        yield f"{shown(whole)} and {shown(whole + '.0')} are kept apart, as written"


def _binary(column: pa.Array, _: pa.Array) -> Iterator[str]:
    if column.type in (pa.binary(), pa.large_binary()) and try_cast(column, pa.string()) is None:
        yield "bytes that are not UTF-8 text are written in hexadecimal"
