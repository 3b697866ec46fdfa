"""Plain data and NumPy arrays as msgpack. Nothing in it can run code."""

from typing import Any

import msgpack
import numpy as np

_ARRAY = 1  # the extension type: [dtype, shape, bytes]


def pack(data: Any) -> bytes:
    """Serialise."""
    return bytes(msgpack.packb(data, default=_pack_other))


def unpack(packed: bytes) -> Any:
    """The inverse of `pack`, for bytes that this program wrote. Arrays come back writable."""
    return msgpack.unpackb(packed, ext_hook=_unpack_array)


def _pack_other(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise TypeError(f"cannot store a {type(value).__name__}")
    return msgpack.ExtType(_ARRAY, msgpack.packb([value.dtype.str, value.shape, value.tobytes()]))


def _unpack_array(code: int, packed: bytes) -> Any:
    dtype, shape, data = msgpack.unpackb(packed)
    return np.frombuffer(data, dtype).reshape(shape).copy()
