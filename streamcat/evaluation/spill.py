"""Records that are written to a temporary file once, and read back as often as needed."""

import tempfile
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from streamcat.channels.layout import Array

_CHUNK_BYTES = 2**23


class Spill:
    """The file has no name, so it goes when the process does."""

    def __init__(self, dtype: DTypeLike) -> None:
        self.dtype, self.size = np.dtype(dtype), 0
        self._file = tempfile.TemporaryFile()  # noqa: SIM115

    def append(self, records: Array) -> None:
        """Add records at the end."""
        self._file.seek(self.size * self.dtype.itemsize)
        self._file.write(np.ascontiguousarray(records).view(np.uint8).data)
        self.size += len(records)

    def read(self, start: int, count: int) -> Array:
        """So many records from this one on."""
        records = np.empty(min(count, self.size - start), self.dtype)
        self._file.seek(start * self.dtype.itemsize)
        self._file.readinto(records.view(np.uint8).data)
        return records

    def chunks(self) -> Iterator[tuple[int, Array]]:
        """All the records, a few megabytes at a time, each chunk with the number of its first."""
        count = _CHUNK_BYTES // self.dtype.itemsize
        return ((start, self.read(start, count)) for start in range(0, self.size, count))

    def close(self) -> None:
        """Remove the file."""
        self._file.close()
