"""The bytes of a log: a file or a pipe, compressed or not."""

import bz2
import gzip
import io
import lzma
import re
import select
import shutil
import sys
import tempfile
import time
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any

from streamcat.errors import InputError
from streamcat.formats.limits import BLOCK_BYTES
from streamcat.logs.output import StrPath

_MAGIC_BYTES = 10
_PACKED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_PAUSE_SECONDS = 0.003  # a pipe that is quiet for this long has delivered what it has
_GATHER_SECONDS = 0.05


class Source:
    """A file can be read any number of times, even at once; a pipe only once, unless `keep` it."""

    def __init__(self, path: StrPath, stack: ExitStack) -> None:
        self.path, self.name, self._stack = Path(path), display_name(path), stack
        self.fraction: float | None = None
        if path == "-":
            self._adopt(_standard_input())
        elif not self.path.is_dir():
            try:
                self._adopt(stack.enter_context(self.path.open("rb", buffering=0)))
            except OSError as error:
                raise InputError(f"cannot read it: {error.strerror}") from None

    @property
    def is_pipe(self) -> bool:
        """Whether more may still be on its way."""
        return self._size is None

    @cached_property
    def head(self) -> bytes:
        """The first bytes, unpacked."""
        self._blocks = self._read_blocks()
        first = b""
        while len(first) < 4 and (block := next(self._blocks, None)) is not None:
            first += block
        return first

    def blocks(self) -> Iterator[bytes]:
        """The unpacked bytes from the start. A pipe gives whatever has arrived."""
        if self.is_pipe:
            yield self.head
            yield from self._blocks
        else:
            yield from self._read_blocks()

    def keep(self) -> None:
        """Copy a pipe or a compressed file to a plain temporary file."""
        if self.is_pipe or _unpacker(_Cursor(self).readline(_MAGIC_BYTES)):
            copy = self._temporary_file()
            copy.writelines(self.blocks())
            self._adopt(copy)

    def seekable(self) -> IO[bytes]:
        """The unpacked bytes, for the formats that are read from their end."""
        self.keep()
        self._file.seek(self._start)
        return self._file

    def unzip(self) -> None:
        """Stand for the only file in a zip archive, unless the archive is a workbook."""
        try:
            with zipfile.ZipFile(self.seekable()) as archive:
                names = [n for n in archive.namelist() if not re.search(r"^__MACOSX|/$", n)]
                if {"[Content_Types].xml", "mimetype"} & set(names):
                    return
                if len(names) != 1:
                    raise InputError(f"the archive holds {len(names)} files; unpack the log first")
                copy = self._temporary_file()
                with archive.open(names[0]) as member:
                    shutil.copyfileobj(member, copy)
        except (zipfile.BadZipFile, EOFError, zlib.error, RuntimeError) as error:
            raise InputError(f"the file is truncated, damaged or locked ({error})") from None
        self._adopt(copy)
        self.path = Path(names[0])
        del self.head

    def _temporary_file(self) -> IO[bytes]:
        return self._stack.enter_context(tempfile.TemporaryFile(prefix="streamcat-"))

    def _adopt(self, file: IO[bytes]) -> None:
        self._file = file
        # A shell may have read part of the file that it gives us; our own copies are whole.
        self._start = file.tell() if file.seekable() and not hasattr(self, "_size") else 0
        self._size = file.seek(0, io.SEEK_END) if file.seekable() else None

    def _read_blocks(self) -> Iterator[bytes]:
        cursor = _Cursor(self)
        cursor.unread = cursor.readline(_MAGIC_BYTES)
        unpack = _unpacker(cursor.unread)
        stream: Any = unpack(cursor) if unpack else cursor
        read = stream.read1 if unpack and self.is_pipe else stream.read
        try:
            while block := read(BLOCK_BYTES):
                parts, size, deadline = [block], len(block), time.monotonic() + _GATHER_SECONDS
                while block and size < BLOCK_BYTES and self._has_more(deadline):
                    parts.append(block := read(BLOCK_BYTES - size))
                    size += len(block)
                if self._size:
                    self.fraction = min(cursor.position / self._size, 1.0)
                yield b"".join(parts)
        except EOFError:
            raise InputError("the file is truncated: its compressed data stops short") from None
        except (zlib.error, lzma.LZMAError, OSError) as error:
            raise InputError(f"the file is damaged or cannot be read ({error})") from None

    def _has_more(self, deadline: float) -> bool:
        if not self.is_pipe:
            return True
        try:
            ready = select.select([self._file], [], [], _PAUSE_SECONDS)[0]
        except (OSError, ValueError):  # Windows cannot poll a pipe
            return False
        return bool(ready) and time.monotonic() < deadline


class _Cursor(io.RawIOBase):
    """One reader's own position in a source."""

    def __init__(self, source: Source) -> None:
        self._file, self.position, self.unread = source._file, source._start, b""
        self._seeks = not source.is_pipe

    def read(self, size: int = -1) -> bytes:
        if self.unread:
            data, self.unread = self.unread[:size], self.unread[size:]
            return data
        if self._seeks:
            self._file.seek(self.position)
        data = self._file.read(size)
        self.position += len(data)
        return data


def display_name(path: StrPath) -> str:
    """What messages call a log."""
    return "standard input" if path == "-" else str(path)


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Put a place, if there is one, before the message of an InputError."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}" if place else str(error)) from None


def _unpacker(magic: bytes) -> Any:
    return next((unpack for sign, unpack in _PACKED.items() if re.match(sign, magic)), None)


def _standard_input() -> IO[bytes]:
    if sys.stdin is None:
        raise InputError("it is closed")
    # Unbuffered, so that `select` tells the truth and no lock is held when Python exits.
    return getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)
