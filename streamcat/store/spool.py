"""Blobs on their way to the checkpoint file, in a bounded amount of memory."""

import os
import tempfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from typing import IO

from streamcat.errors import StateError
from streamcat.store.failures import WriteError, writing

_ENTRY_BYTES = 256  # of memory, for a blob that is in the file
_CROWDED_FILE_BYTES = 512 * 2**20

_Place = tuple[int, int, int]  # in the file: the offset, the size and the checksum


class Spool:
    """Blobs by name, where None is a deletion. Those beyond `memory_bytes` go to a file.

    The file has no name and is never synced: after a crash, the journal makes its blobs again.
    """

    def __init__(self, folder: Path | None, memory_bytes: int) -> None:
        self._folder, self._memory_bytes = folder, memory_bytes
        self._entries: dict[str, bytes | _Place | None] = {}
        self._file: IO[bytes] | None = None
        self._held_bytes = self._file_bytes = 0

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    def __getitem__(self, name: str) -> bytes | None:
        entry = self._entries[name]
        if not isinstance(entry, tuple):
            return entry
        assert self._file is not None
        offset, size, crc = entry
        blob = os.pread(self._file.fileno(), size, offset)
        if zlib.crc32(blob) != crc:
            raise StateError(
                f"the disk of {self._folder or tempfile.gettempdir()} garbled a temporary file;"
                " check the device, and start again: the stored state is not affected"
            )
        return blob

    def __setitem__(self, name: str, blob: bytes | None) -> None:
        self.update({name: blob})

    def update(self, blobs: Mapping[str, bytes | None]) -> None:
        """Add or replace blobs. What the disk does not take stays in memory until `settle`."""
        former = {name: self._entries[name] for name in blobs.keys() & self._entries.keys()}
        self._held_bytes -= sum(len(old) for old in former.values() if isinstance(old, bytes))
        self._held_bytes += sum(map(len, filter(None, blobs.values())))
        self._entries.update(blobs)
        if self.is_settled:
            return
        fresh = {name: blob for name, blob in blobs.items() if blob}
        with suppress(WriteError):
            for name, old in former.items():
                if isinstance(old, tuple) and name in fresh and old[1] >= len(fresh[name]):
                    self._write({name: fresh.pop(name)}, old[0])
            self._write(fresh, self._file_bytes)

    def deleted(self) -> set[str]:
        """The names that are here as deletions."""
        return {name for name, entry in self._entries.items() if entry is None}

    def is_deleted(self, name: str) -> bool:
        """Whether the name is here as a deletion."""
        return self._entries.get(name, b"") is None

    @property
    def fullness(self) -> float:
        """How full the spool is, where 1 means that a checkpoint should empty it."""
        listed = len(self._entries) * _ENTRY_BYTES / max(self._memory_bytes, _ENTRY_BYTES)
        return max(listed, self._file_bytes / _CROWDED_FILE_BYTES)

    @property
    def is_settled(self) -> bool:
        """Whether the blobs in memory are within `memory_bytes`."""
        return self._held_bytes <= self._memory_bytes

    def settle(self) -> None:
        """Move blobs to the file until the rest fit in `memory_bytes`, or raise `WriteError`."""
        for name, entry in () if self.is_settled else self._entries.items():
            if isinstance(entry, bytes) and not self.is_settled:
                self._write({name: entry}, self._file_bytes)

    def clear(self) -> None:
        """Drop everything."""
        if self._file is not None:
            self._file.close()
        self._entries, self._file = {}, None
        self._held_bytes = self._file_bytes = 0

    def _write(self, blobs: Mapping[str, bytes], offset: int) -> None:
        data, done = memoryview(b"".join(blobs.values())), 0
        with writing(self._folder and self._folder / "a temporary file"):
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
            while done < len(data):
                done += os.pwrite(self._file.fileno(), data[done:], offset + done)
        sizes, sums = list(map(len, blobs.values())), map(zlib.crc32, blobs.values())
        places = zip(accumulate(sizes, initial=offset), sizes, sums, strict=False)
        self._entries.update(zip(blobs, places, strict=True))
        self._held_bytes -= len(data)
        self._file_bytes = max(self._file_bytes, offset + len(data))


class Overlay:
    """A table of the checkpoint file, with the changes that it does not hold yet.

    Changes collect in `waiting`. A checkpoint takes them over as `sealed`, and later changes
    collect in `waiting` again. A read looks in both before it looks in the file.
    """

    def __init__(
        self,
        read: Callable[[Sequence[str]], dict[str, bytes]],
        folder: Path | None,
        memory_bytes: int,
    ) -> None:
        self._read = read
        self.waiting = Spool(folder, memory_bytes // 2)
        self.sealed = Spool(folder, memory_bytes // 2)  # for the checkpoint under way

    def __contains__(self, name: str) -> bool:
        """Whether the blob has a change that the checkpoint file does not hold."""
        return name in self.waiting or name in self.sealed

    def get(self, names: Sequence[str]) -> Mapping[str, bytes]:
        """Those of these blobs that exist."""
        found: dict[str, bytes | None] = {}
        for layer in (self.waiting, self.sealed):
            found |= {name: layer[name] for name in names if name in layer and name not in found}
        stored = self._read([name for name in names if name not in found])
        return stored | {name: blob for name, blob in found.items() if blob is not None}

    def put(self, blobs: Mapping[str, bytes]) -> None:
        """Add or replace blobs."""
        self.waiting.update(blobs)

    def delete(self, name: str) -> None:
        """Remove a blob if it is there."""
        self.waiting[name] = None

    def is_deleted(self, name: str) -> bool:
        """Whether the latest change to this name was its deletion."""
        return (self.waiting if name in self.waiting else self.sealed).is_deleted(name)

    def names(self) -> Iterator[str]:
        """The names of the blobs that were added or replaced."""
        return (name for name in (*self.sealed, *self.waiting) if not self.is_deleted(name))

    def seal(self) -> Spool:
        """Hand what is waiting to a checkpoint, along with what a failed one left."""
        if not self.sealed:
            self.waiting, self.sealed = self.sealed, self.waiting
        for name in self.waiting:
            self.sealed[name] = self.waiting[name]
        self.waiting.clear()
        return self.sealed

    def close(self) -> None:
        """Drop the changes."""
        self.waiting.clear()
        self.sealed.clear()
