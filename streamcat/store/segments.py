"""The files of an archive. Each *segment* holds consecutive journal entries of one epoch.

A segment is a list of records. A record has a head with the entry's number, its size and two
checksums, and then the entry's body as the journal stored it. The first record holds the `Header`.
"""

import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from streamcat.engine.codec import pack, unpack
from streamcat.engine.snapshot import FORMAT_VERSION, check_version
from streamcat.errors import InputError

SUFFIX = ".journal"

_MAGIC = b"streamcat archive\n"
_HEAD = struct.Struct("<QII")  # the entry's number, its body's size, and its body's checksum
_HEAD_BYTES = _HEAD.size + 4  # with the checksum of the head itself


class Header(NamedTuple):
    """What a reader must know to use a segment's entries."""

    epoch: str
    first: int  # the number of its first entry
    follows: str  # the token of the run that holds the entry before; see `lineage.py`
    settings: dict[str, Any]  # in force before its first entry

    def to_bytes(self) -> bytes:
        """The start of a segment."""
        return _MAGIC + record(0, pack([FORMAT_VERSION, *self]))


class Record(NamedTuple):
    """An entry in a segment."""

    number: int
    body: bytes
    end: int  # the offset after it


def segments_in(folder: Path) -> list[Path]:
    """The segments of an archive, in the order in which they were written."""
    return sorted(path for path in folder.glob(f"*{SUFFIX}") if path.stem.isdecimal())


def record(number: int, body: bytes) -> bytes:
    """An entry as a segment holds it."""
    head = _HEAD.pack(number, len(body), zlib.crc32(body))
    return head + zlib.crc32(head).to_bytes(4, "little") + body


def read_header(path: Path) -> Header:
    """A segment's header. Raises `InputError` if it has none."""
    with path.open("rb") as file:
        return _header(file, path)


def read_records(path: Path) -> Iterator[Record]:
    """A segment's entries. Raises `InputError` at damage.

    A last record that is cut short ends the segment quietly: it is being written, or a crash
    interrupted it, and the journal still has that entry.
    """
    with path.open("rb") as file:
        _header(file, path)
        while found := _next_record(file, path):
            yield found


def _header(file: IO[bytes], path: Path) -> Header:
    first = file.read(len(_MAGIC)) == _MAGIC and _next_record(file, path)
    if not first:
        raise InputError(f"{path} is damaged, or is no part of a streamcat archive")
    version, *fields = unpack(first.body)
    check_version(version, str(path))
    return Header(*fields)


def _next_record(file: IO[bytes], path: Path) -> Record | None:
    offset, head = file.tell(), file.read(_HEAD_BYTES)
    if len(head) < _HEAD_BYTES:
        return None
    if zlib.crc32(head[: _HEAD.size]).to_bytes(4, "little") == head[_HEAD.size :]:
        number, size, checksum = _HEAD.unpack_from(head)
        if file.tell() + size > os.fstat(file.fileno()).st_size:
            return None
        body = file.read(size)
        if zlib.crc32(body) == checksum:
            return Record(number, body, file.tell())
    raise InputError(f"{path} is damaged: the record at byte {offset:,} fails its checksum")
