"""A column as entities or labels."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcat.errors import InputError
from streamcat.logs import arrays
from streamcat.logs.formats.records import cell_text
from streamcat.values.limits import MAX_TEXT_BYTES

_PLAIN = (pa.string(), pa.large_string(), pa.string_view(), pa.bool_(), pa.null())


def as_text(column: pa.Array) -> pa.Array:
    """Any column as strings without surrounding spaces, null where blank."""
    if pa.types.is_dictionary(column.type):
        return as_text(column.dictionary).take(column.indices)
    if pa.types.is_nested(column.type):
        raise InputError(f"it holds {column.type} instead of single values")
    if isinstance(column.type, pa.BaseExtensionType):  # such as a UUID
        text = arrays.strings([cell_text(value) for value in column.to_pylist()])
    elif column.type in _PLAIN or pa.types.is_integer(column.type):
        text = column.cast(pa.string())
    else:
        values, codes = arrays.distinct(column)
        text = arrays.strings([cell_text(value) for value in values.to_pylist()])
        text = text.take(arrays.to_arrow(codes, codes >= 0))
    data, offsets = arrays.uncut(text)
    if data and _may_be_padded(data, offsets):
        text = pc.utf8_trim_whitespace(text)
        offsets = arrays.uncut(text)[1]
    blank = offsets[1:] == offsets[:-1]
    return text if np.count_nonzero(blank) == text.null_count else arrays.blank_out(text, blank)


def read_labels(column: pa.Array) -> tuple[pa.Array, dict[int, str]]:
    """The text, null where missing or rejected, and the reason for each rejection."""
    text = as_text(column)
    data, offsets = arrays.uncut(text)
    too_long = np.flatnonzero(np.diff(offsets) > MAX_TEXT_BYTES).tolist()
    faults = dict.fromkeys(too_long, f"is longer than the limit of {MAX_TEXT_BYTES:,} bytes")
    if b"\0" in data:
        damaged = np.flatnonzero(arrays.matches(text, r"\x00")).tolist()
        faults |= dict.fromkeys(damaged, "holds bytes that are not text; check --encoding")
    rejected = np.zeros(len(text), np.bool_)
    rejected[list(faults)] = True
    return arrays.blank_out(text, rejected), faults


def _may_be_padded(data: bytes, offsets: np.ndarray) -> bool:
    # As signed bytes, the space, the control codes and all that is not ASCII are at most 32.
    chars = np.frombuffer(data, np.int8)
    if chars.min() > 32:
        return False
    return min(chars.take(offsets, mode="clip").min(), chars.take(offsets - 1).min()) <= 32
