"""Which line feeds of a delimited file end a row, and which lie inside quotes.

Arrow parses the fields. Cutting the file into whole rows first gives every row its number, lets a
pipe be read as it arrives, and keeps one stray quote from swallowing the rows after it.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamcat.formats.arrays import cut
from streamcat.formats.limits import MAX_ROW_BYTES
from streamcat.logs.files.decoding import Lines, line_ends

_QUOTED = rb'"(?:[^"]++|"")*+'  # up to, and without, the closing quote


class Rows(NamedTuple):
    """The text of consecutive rows."""

    text: pa.Array
    unclosed: NDArray[np.int64]  # the rows in which a quote opens and never closes
    unfinished: bool  # the last one had no line end


def whole_rows(blocks: Iterator[Lines], delimiter: str) -> Iterator[Rows]:
    """Join the lines of each row."""
    held, unfinished = b"", False
    for data, ends, unfinished in blocks:
        if held:
            data = held + data
        if b'"' in data and (held or not _simply_quoted(data, ends, delimiter)):
            rows, held = _cut_with_care(data, delimiter, final=False)
            yield rows._replace(unfinished=unfinished and not held)
        else:
            yield Rows(cut(data, ends), np.zeros(0, np.int64), unfinished)
    if held:
        yield _cut_with_care(held, delimiter, final=True)[0]._replace(unfinished=unfinished)


def _simply_quoted(data: bytes, ends: NDArray[np.int64], delimiter: str) -> bool:
    """Whether every quote opens a field or closes one, and no field spans lines."""
    chars = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(chars == ord('"'))
    before = chars[quotes[::2] - 1]  # the first byte wraps round to the last line feed
    opens = (before == ord(delimiter)) | (before == ord("\n")) | (before == ord('"'))
    return bool(opens.all() and not (np.searchsorted(quotes, ends) & 1).any())


def _cut_with_care(data: bytes, delimiter: str, final: bool) -> tuple[Rows, bytes]:
    """The whole rows, and the rest, whose quote may yet close."""
    edge = re.escape(delimiter.encode()) + rb"\n"
    if delimiter != " ":  # Arrow would take the quotes of `a, "b"` as part of the value
        padded = rb'(?<![^%b]) *+(%b") *+(?=[%b])' % (edge, _QUOTED, edge)
        data = re.sub(padded, rb"\1", data) if b' "' in data else data
    within_lines = re.compile(rb'(?:[^"]++|(?<=[^%b])"|"(?:[^"\n]++|"")*+")*+' % edge)
    across_lines = re.compile(rb'%b(?:("[%b])|(\Z))?' % (_QUOTED, edge))
    inside = np.zeros(len(data) + 1, np.bool_)
    unclosed, at = [], 0
    while (at := within_lines.match(data, at).end()) < len(data):  # type: ignore[union-attr]
        field = across_lines.match(data, at, at + MAX_ROW_BYTES)
        assert field is not None
        if field[1]:
            inside[at + 1 : field.end()] = True
            at = field.end()
        elif field[2] is not None and field.end() == len(data) and not final:
            inside[at + 1 :] = True
            break
        else:
            unclosed.append(at)
            at = data.index(b"\n", at)
    ends = line_ends(data)
    ends = ends[~inside[ends]]
    rows = Rows(cut(data, ends), np.searchsorted(ends, unclosed, "right"), False)
    return rows, data[ends[-1] if len(ends) else 0 :]
