"""The engine's shared state on its way to a checkpoint, without several copies of it in memory."""

import struct
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from streamcat.engine.codec import pack
from streamcat.store.failures import writing

_LARGE_BYTES = 2**16  # from which msgpack gives a length in four bytes
_READ_BYTES = 2**20
_BIN, _EXT, _ARRAY_TYPE = 0xC6, 0xC9, 1  # msgpack's bin 32 and ext 32, and the codec's own type


class Frozen:
    """`pack(data)` as of now. Beyond `memory_bytes` it waits in a file without a name."""

    def __init__(self, data: Any, folder: Path | None, memory_bytes: int) -> None:
        parts = list(packed_parts(data))
        self._size = sum(map(len, parts))
        if self._size <= max(memory_bytes, _LARGE_BYTES):
            self._packed: bytes | None = b"".join(parts)
            return
        self._packed = None
        with writing(folder and folder / "a temporary file"):
            self._file = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            for part in (memoryview(part) for part in parts):
                while part:
                    part = part[self._file.write(part) :]

    def stored(self) -> bytes:
        """What the table `meta` holds for those bytes: msgpack of them, compressed."""
        if self._packed is not None:
            return zlib.compress(pack(self._packed), 1)
        compressor = zlib.compressobj(1)
        stored = bytearray(compressor.compress(struct.pack(">BI", _BIN, self._size)))
        self._file.seek(0)
        for chunk in iter(partial(self._file.read, _READ_BYTES), b""):
            stored += compressor.compress(chunk)
        stored += compressor.flush()
        return bytes(stored)


def packed_parts(data: Any) -> Iterator[bytes | memoryview]:
    """Pieces that join to `pack(data)`. Those of large arrays are views, and not copies.

    >>> data = {"a": [np.arange(20_000.0), bytes(70_000)], "b": np.eye(2)}
    >>> b"".join(packed_parts(data)) == pack(data)
    True
    """
    if type(data) is dict and len(data) < 1000:
        yield msgpack.Packer().pack_map_header(len(data))
        for key, value in data.items():
            yield pack(key)
            yield from packed_parts(value)
    elif type(data) is list and len(data) < 16:
        yield msgpack.Packer().pack_array_header(len(data))
        for value in data:
            yield from packed_parts(value)
    elif type(data) is bytes and len(data) >= _LARGE_BYTES:
        yield from (struct.pack(">BI", _BIN, len(data)), data)
    elif isinstance(data, np.ndarray) and data.nbytes >= _LARGE_BYTES:
        head = (
            b"\x93"
            + pack(data.dtype.str)
            + pack(data.shape)
            + struct.pack(">BI", _BIN, data.nbytes)
        )
        yield struct.pack(">BIb", _EXT, len(head) + data.nbytes, _ARRAY_TYPE) + head
        yield np.ascontiguousarray(data).reshape(-1).view(np.uint8).data
    else:
        yield pack(data)
