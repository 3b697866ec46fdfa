"""Typed values as plain data: what each type means before it is a label, a number or a time.

Types of pandas and Arrow are known by their names, so that neither library need be imported.
"""

import enum
import uuid
from collections.abc import Iterable, Sized
from datetime import date, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from streamcat.errors import InputError

Plain = str | bool | int | float | None

_MISSING_TYPES = {"NAType", "NaTType", "MaskedConstant"}
_NUMPY_TIMES = (np.datetime64, np.timedelta64)
_LARGEST_INT = 2**63  # msgpack holds no more


class Unusable(InputError):
    """A value cannot be used, for the reason in the message."""


def plain(value: Any) -> Plain:
    """What a value means, in a type that JSON and msgpack have. None is missing.

    >>> plain(np.float32(36.1)), plain(Decimal("7.00")), plain(date(2024, 3, 13))
    (36.1, 7, '2024-03-13')
    """
    value = unwrapped(value)
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, float):
        return None if value != value else float(value)
    if isinstance(value, int):
        return int(value) if abs(value) < _LARGEST_INT else f"{Decimal(value):f}"
    if isinstance(value, Decimal):
        return _from_decimal(value)
    if isinstance(value, bytes | bytearray | memoryview):
        return _from_bytes(bytes(value))
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return value.total_seconds()
    if is_several(value):
        raise Unusable(f"{shown(value)} holds several values instead of one")
    if type(value).__str__ is object.__str__ or isinstance(value, complex):
        raise Unusable(f"{shown(value)} is not a label, a number or a time")
    return str(value)  # such as a UUID, an interval, a period or an address


def unwrapped(value: Any) -> Any:
    """The Python value inside an enum's member or a scalar of NumPy or Arrow."""
    if isinstance(value, np.generic):
        return _from_numpy(value)
    kind = type(value)
    if kind.__name__ in _MISSING_TYPES:
        return None
    if isinstance(value, enum.Enum):
        simple = isinstance(value.value, str | int | float | Decimal)
        return value.value if simple else value.name
    if isinstance(value, np.ndarray) and not value.ndim:
        return unwrapped(value[()])
    if kind.__module__ == "pyarrow.lib" or kind.__name__ == "MonthDayNano":
        return _from_arrow(value)
    return value


def is_several(value: Any) -> bool:
    """Whether it has members. Arrow's arrays do, though they are no `Collection`."""
    return isinstance(value, Sized) and isinstance(value, Iterable)


def shown(value: Any) -> str:
    """A value as an error names it."""
    return repr(value[:40]) if isinstance(value, str) else f"a value of type {type(value).__name__}"


def _from_numpy(value: np.generic) -> Any:
    if isinstance(value, np.floating):
        # A narrow float stands for the shortest decimal that gives it: 36.1, not 36.09999847.
        number = float(value)
        return number if value.itemsize >= 8 or number.is_integer() else float(str(value))
    if isinstance(value, _NUMPY_TIMES):
        if np.datetime_data(value.dtype)[0] in ("ns", "ps", "fs", "as"):
            value = value.astype(f"{value.dtype.char}8[us]")
        if isinstance(value.item(), int):
            raise Unusable(f"{value!r} is out of range, or has no fixed length")
    return value.item()


def _from_arrow(value: Any) -> Any:
    kind = type(value).__name__
    if kind == "MonthDayNano":
        if value.months:
            raise Unusable("an interval of months has no fixed length")
        return timedelta(days=value.days, microseconds=value.nanoseconds // 1000)
    if not hasattr(value, "as_py"):
        return value
    narrow = {"FloatScalar": np.float32, "HalfFloatScalar": np.float16}.get(kind)
    return unwrapped(narrow(value.as_py()) if narrow and value.is_valid else value.as_py())


def _from_decimal(value: Decimal) -> Plain:
    if value.is_nan():
        return None
    if not value.is_finite() or abs(value.adjusted()) > 400:
        return float(value)
    if value == value.to_integral_value():
        return plain(int(value))
    return float(value) if Decimal(repr(float(value))) == value else f"{value:f}".rstrip("0")


def _from_bytes(value: bytes) -> str:
    """Text if it is text, and otherwise an id."""
    text = value.decode("utf-8", "surrogateescape")
    if "".join(text.split()).isprintable():
        return text
    return str(uuid.UUID(bytes=value)) if len(value) == 16 else value.hex()
