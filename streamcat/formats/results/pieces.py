"""Putting lines of text together a column at a time, for the JSON Lines and CSV writers.

A line is described as a list of *pieces*. Each is a string that every row shares, an Arrow array
with a string for each row, or a NumPy array with a float for each row. `joined` makes the rows.
Nothing here takes a step in Python for each row.
"""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamcat.formats import arrays
from streamcat.formats.arrays import Floats, Mask

Pieces = list[str | pa.Array | Floats]


def joined(*pieces: str | pa.Array | Floats) -> pa.Array:
    """The pieces one after another in each row, or null if any of them is null there.

    A piece of floats must be followed by a string that starts with an ASCII character.

    >>> joined("[", np.array([0.5, 2.0]), ", ", arrays.strings(["a", None]), "]").to_pylist()
    ['[0.5, a]', None]
    """
    columns: list[Any] = []
    for is_shared, run in groupby(_with_floats_written(pieces), lambda p: isinstance(p, str)):
        alike = list(run)
        if not is_shared:
            columns += alike
        elif text := "".join(alike):
            columns.append(arrays.scalar(text))
    return pc.binary_join_element_wise(*columns, _NOTHING)


def numerals(numbers: pa.Array) -> pa.Array:
    """The shortest text that reads back as each number. orjson finds it faster than Arrow."""
    if numbers.type != pa.float64() or not len(numbers):
        return numbers.cast(pa.string())
    valid = arrays.is_valid(numbers) if numbers.null_count else None
    values = unmasked(numbers) if valid is None else unmasked(numbers)[valid]
    text, ends = _listed(values)
    bare = text.tobytes().replace(b",", b"")
    written = arrays.cut(bare, ends - np.arange(1, len(ends) + 1))
    return written if valid is None else spread(written, valid, nulls=True)


def delimited(grid: Floats, delimiter: str) -> pa.Array:
    """Each row of a grid as text, with the delimiter after every number.

    >>> delimited(np.array([[1.0, 0.25], [3.0, 4.0]]), ";").to_pylist()
    ['1.0;0.25;', '3.0;4.0;']
    """
    text, ends = _listed(grid.ravel())
    if delimiter != ",":
        text[ends - 1] = ord(delimiter)
    return arrays.cut(text.data, ends[grid.shape[1] - 1 :: grid.shape[1]])


def spread(text: pa.Array, rows: Mask, nulls: bool = False) -> pa.Array:
    """Put the strings in the marked `rows`, without copying them. The others are empty, or null.

    >>> spread(arrays.strings(["a", "b"]), np.array([True, False, True])).to_pylist()
    ['a', '', 'b']
    """
    data, offsets = arrays.uncut_view(text)
    return arrays.cut(data, offsets[np.cumsum(rows)], rows if nulls else None)


def only_in(rows: Mask, text: str) -> pa.Array:
    """This ASCII text in the marked `rows`, and an empty string in the others."""
    return arrays.cut(text.encode() * int(rows.sum()), np.cumsum(rows) * len(text))


def or_else(text: pa.Array, otherwise: str) -> pa.Array:
    """The strings, with `otherwise` in place of each null."""
    return pc.coalesce(text, arrays.scalar(otherwise)) if text.null_count else text


def each_distinct(coded: pa.Array, write: Callable[[str], str]) -> pa.Array:
    """Apply `write` to dictionary-encoded text, once for each value that is in use."""
    used = pc.dictionary_encode(coded.indices)
    texts = coded.dictionary.take(used.dictionary).to_pylist()
    return arrays.strings(list(map(write, texts))).take(used.indices)


def unmasked(numbers: pa.Array) -> Floats:
    """A view of an array of floats. Where the array is null, the view may hold anything."""
    stop = numbers.offset + len(numbers)
    return np.frombuffer(numbers.buffers()[1], np.float64, stop)[numbers.offset :]


_NOTHING = arrays.scalar("")


def _with_floats_written(pieces: Sequence[Any]) -> list[Any]:
    """Turn every piece of floats into text, with one call of orjson for them all.

    orjson puts a comma after each number. Removing the commas would mean moving all the text, so
    each is overwritten with the first character of the next piece, which then goes without it.
    """
    written = list(pieces)
    places = [i for i, piece in enumerate(pieces) if isinstance(piece, np.ndarray)]
    if not places:
        return written
    size = len(pieces[places[0]])
    text, ends = _listed(np.concatenate([pieces[i] for i in places], dtype=np.float64))
    whole = arrays.cut(text.data, ends)
    for k, i in enumerate(places):
        follower = pieces[i + 1]
        if follower[0] != ",":
            text[ends[k * size : (k + 1) * size] - 1] = ord(follower[0])
        written[i], written[i + 1] = whole.slice(k * size, size), follower[1:]
    return written


def _listed(values: Floats) -> tuple[NDArray[np.uint8], NDArray[np.intp]]:
    """The bytes of these numbers with a comma after each, and the place just past each comma."""
    if not len(values):
        return np.zeros(0, np.uint8), np.zeros(0, np.intp)
    listed = orjson.dumps(np.ascontiguousarray(values), option=orjson.OPT_SERIALIZE_NUMPY)
    text = np.frombuffer(listed, np.uint8, offset=1).copy()
    text[-1] = ord(",")
    return text, np.flatnonzero(text == ord(",")) + 1
