"""A column as entities or labels."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.advice import Advice
from streamcat.formats.cells import label_cell
from streamcat.formats.columns.typed import is_number_type, to_floats
from streamcat.values.labels import TOO_LONG
from streamcat.values.limits import MAX_TEXT_BYTES

_PLAIN = (pa.string(), pa.large_string(), pa.string_view(), pa.bool_(), pa.null())
_NANOSECONDS = {pa.duration("ns"): pa.duration("us"), pa.time64("ns"): pa.time64("us")}


def as_text(column: pa.Array) -> pa.Array:
    """Any column as strings without surrounding spaces, null where blank."""
    if pa.types.is_dictionary(column.type):
        return as_text(column.dictionary).take(column.indices)
    if pa.types.is_nested(column.type):
        raise InputError(f"it holds {column.type} instead of single values")
    if column.type in _PLAIN or pa.types.is_integer(column.type):
        text = column.cast(pa.string())
    else:
        text = _spelled(column)
    data, offsets = arrays.uncut(text)
    if data and _may_be_padded(data, offsets):
        text = pc.utf8_trim_whitespace(text)
        offsets = arrays.uncut(text)[1]
    blank = offsets[1:] == offsets[:-1]
    return text if np.count_nonzero(blank) == text.null_count else arrays.blank_out(text, blank)


def read_labels(column: pa.Array, advice: Advice) -> tuple[pa.Array, dict[int, str]]:
    """The text, null where missing or rejected, and the reason for each rejection."""
    text = as_text(column)
    data, offsets = arrays.uncut(text)
    too_long = np.flatnonzero(np.diff(offsets) > MAX_TEXT_BYTES).tolist()
    faults = dict.fromkeys(too_long, TOO_LONG)
    if b"\0" in data:
        damaged = np.flatnonzero(arrays.matches(text, r"\x00")).tolist()
        faults |= dict.fromkeys(damaged, advice.not_text)
    rejected = np.zeros(len(text), np.bool_)
    rejected[list(faults)] = True
    return arrays.blank_out(text, rejected), faults


def _spelled(column: pa.Array) -> pa.Array:
    """Each distinct value passes through the rule for a single one."""
    kind, restore = column.type, lambda value: value
    if pa.types.is_decimal(kind):
        column, restore = column.cast(pa.string()), Decimal
    elif is_number_type(kind):
        column = arrays.to_arrow(to_floats(column))
    elif pa.types.is_timestamp(kind) and kind.unit == "ns":  # finer than Python's
        column = column.cast(pa.timestamp("us", kind.tz), safe=False)
    elif kind in _NANOSECONDS:
        column = column.cast(_NANOSECONDS[kind], safe=False)
    values, codes = arrays.distinct(column)
    text = arrays.strings([label_cell(restore(value)) for value in values.to_pylist()])
    return text.take(arrays.to_arrow(codes, codes >= 0))


def _may_be_padded(data: bytes, offsets: np.ndarray) -> bool:
    # As signed bytes, the space, the control codes and all that is not ASCII are at most 32.
    chars = np.frombuffer(data, np.int8)
    if chars.min() > 32:
        return False
    return min(chars.take(offsets, mode="clip").min(), chars.take(offsets - 1).min()) <= 32
