"""Between NumPy and Arrow by way of buffers.

`pa.array`, `pa.scalar` and `to_numpy` import pandas where it is installed, which takes longer
than replaying a small log. So does any compute function that is given a Python value.
"""

import codecs
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike, NDArray

from streamcat.values.batch import Text

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

# What cannot be decoded or encoded becomes NUL, and any value that holds a NUL is rejected.
AS_NUL = "streamcat.nul"
codecs.register_error(AS_NUL, lambda error: ("\0", error.end))


def to_arrow(values: NDArray[Any], valid: Mask | None = None) -> pa.Array:
    """Numbers or booleans, null where `valid` is false."""
    data = _bits(values) if values.dtype == np.bool_ else pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(
        pa.from_numpy_dtype(values.dtype), len(values), [validity(valid), data]
    )


def validity(valid: Mask | None) -> pa.Buffer | None:
    """Arrow's bitmap of the values that are not null."""
    return None if valid is None or valid.all() else _bits(valid)


def to_numpy(array: pa.Array, dtype: DTypeLike, null: float = 0) -> NDArray[Any]:
    """The values of an array that holds `dtype`. It is a view unless there are nulls."""
    if not len(array):
        return np.zeros(0, dtype)
    values = np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]
    return np.where(is_valid(array), values, null) if array.null_count else values


def to_floats(array: pa.Array) -> Floats:
    """A fresh array of floats, NaN where null. Raises ArrowInvalid for text that is no number."""
    return to_numpy(array.cast(pa.float64(), safe=False), np.float64, np.nan).copy()


def to_mask(array: pa.Array) -> Mask:
    """A fresh array of booleans, false where null."""
    if not len(array):
        return np.zeros(0, np.bool_)
    bits = np.unpackbits(np.frombuffer(array.buffers()[1], np.uint8), bitorder="little")
    mask = bits[array.offset : array.offset + len(array)].view(np.bool_)
    return mask & is_valid(array) if array.null_count else mask


def is_valid(array: pa.Array) -> Mask:
    """Where the array is not null."""
    return to_mask(pc.is_valid(array))


def matches(text: pa.Array, pattern: str) -> Mask:
    """Where the text matches a regular expression."""
    return to_mask(pc.match_substring_regex(text, pattern))


def strings(items: Sequence[str | None]) -> pa.Array:
    """Python's strings as Arrow's."""
    present = [item or "" for item in items]
    whole = "".join(present)
    sized = present if whole.isascii() else [item.encode("utf-8", AS_NUL) for item in present]
    ends = np.cumsum(np.fromiter(map(len, sized), np.int64, len(items)))
    valid = np.array([item is not None for item in items]) if None in items else None
    return cut(whole.encode("utf-8", AS_NUL), ends, valid)


def cut(data: bytes | memoryview, ends: NDArray[np.integer], valid: Mask | None = None) -> pa.Array:
    """The strings that lie end to end in `data`, without a copy."""
    offsets = np.zeros(len(ends) + 1, np.int32)
    offsets[1:] = ends
    buffers = [validity(valid), pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.string(), len(ends), buffers)


def uncut(text: pa.Array) -> tuple[bytes, NDArray[np.int32]]:
    """The bytes of the strings, and the len(text) + 1 offsets that bound them."""
    offsets = _offsets(text)
    start, stop = int(offsets[0]), int(offsets[-1])
    return text.buffers()[2][start:stop].to_pybytes() if stop > start else b"", offsets - start


def uncut_view(text: pa.Array) -> tuple[memoryview, NDArray[np.int32]]:
    """The same as `uncut`, but with a view of the array's own bytes in place of a copy."""
    offsets = _offsets(text)
    start, stop = int(offsets[0]), int(offsets[-1])
    data = memoryview(text.buffers()[2]).cast("B")[start:stop] if stop > start else memoryview(b"")
    return data, offsets - start


def sizes(text: pa.Array) -> NDArray[np.int32]:
    """The bytes in each string."""
    return np.diff(_offsets(text))


def scalar(text: str) -> pa.Scalar:
    """A string that compute functions can take."""
    return strings([text])[0]


def blank_out(array: pa.Array, where: Mask) -> pa.Array:
    """The array with nulls in the given places."""
    if not where.any():
        return array
    return pc.if_else(to_arrow(where), pa.nulls(1, array.type)[0], array)


def distinct(array: pa.Array) -> tuple[pa.Array, NDArray[np.int32]]:
    """The distinct values, and each row's place among them; -1 where null."""
    encoded = pc.dictionary_encode(array)
    return encoded.dictionary, to_numpy(encoded.indices, np.int32, -1)


def to_text(text: pa.Array) -> Text:
    """Strings without NULs, in the engine's form."""
    values, codes = distinct(text)
    data, offsets = uncut(values)
    # One decode and one split make the strings several times faster than `to_pylist`.
    joined = np.insert(np.frombuffer(data, np.uint8), offsets[1:], 0).tobytes()
    return Text(joined.decode().split("\0")[:-1], np.array(codes))


def lists(items: pa.Array, sizes: NDArray[np.integer]) -> pa.Array:
    """Lists of the items that lie end to end."""
    return pa.ListArray.from_arrays(to_arrow(np.append(0, sizes.cumsum()).astype(np.int32)), items)


def single(column: pa.ChunkedArray) -> pa.Array:
    """A table's column as one array."""
    if column.num_chunks == 1:
        return column.chunk(0)
    return pa.concat_arrays(column.chunks) if column.num_chunks else pa.nulls(0, column.type)


def _offsets(text: pa.Array) -> NDArray[np.int32]:
    if not len(text):
        return np.zeros(1, np.int32)
    return np.frombuffer(text.buffers()[1], np.int32, text.offset + len(text) + 1)[text.offset :]


def _bits(mask: Mask) -> pa.Buffer:
    return pa.py_buffer(np.packbits(mask, bitorder="little"))
