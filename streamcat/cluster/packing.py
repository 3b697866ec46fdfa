"""A shard's calls and answers as bytes."""

import pickle
from typing import Any

import pyarrow as pa

# Ray sends up to 100 KB within a call, and more through its object store, which is far slower.
_INLINE_BYTES = 90_000
_SIZE_BYTES = 8
_CODEC = pa.Codec("zstd", 1)


def pack(value: Any, sparse: bool = False) -> bytes:
    """`sparse` is for statistics and population models, which are mostly zeros."""
    plain = pickle.dumps(value)
    if not sparse or len(plain) < _INLINE_BYTES:
        return plain + bytes(_SIZE_BYTES)
    return bytes(_CODEC.compress(plain, asbytes=True)) + len(plain).to_bytes(_SIZE_BYTES)


def unpack(packed: bytes) -> Any:
    """The inverse of `pack`."""
    size, body = int.from_bytes(packed[-_SIZE_BYTES:]), memoryview(packed)[:-_SIZE_BYTES]
    return pickle.loads(_CODEC.decompress(body, size) if size else body)
