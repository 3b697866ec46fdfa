"""The journal: the entries that were accepted since the last checkpoint, numbered from 1."""

import sqlite3
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from streamcat.engine.codec import pack
from streamcat.store.end_mark import EndMark
from streamcat.store.failures import (
    InDoubt,
    StillHeld,
    WriteError,
    damaged,
    reading,
    verified,
    write_error,
    writing,
)
from streamcat.store.sqlite import connect, empty_log, rewrite

# Its own file, because SQLite has one writer per file and a checkpoint must not hold up commits.
FILE_NAME = "journal.db"
VOID = pack(None)  # the body of an entry that changes nothing

_SCHEMA = "CREATE TABLE entries (number INTEGER PRIMARY KEY, crc INTEGER, body BLOB);"
_INSERT = "INSERT OR REPLACE INTO entries VALUES (?, ?, ?)"
_START_OF_LAST_STRETCH = """
SELECT number FROM entries AS later
WHERE NOT EXISTS (SELECT 1 FROM entries WHERE number = later.number - 1)
ORDER BY number DESC LIMIT 1
"""


class Journal:
    """Holds the entries from `first` to `last`. An entry's *body* is plain data in msgpack.

    A checkpoint makes the entries before it needless for a recovery, but the standby and the
    archive may not have read them yet. Each of those puts in `holds` the last entry that it has,
    and `trim` keeps the later ones.
    """

    def __init__(
        self, path: Path | None, checkpointed: int, copy: sqlite3.Connection | None = None
    ) -> None:
        """`checkpointed` is the last entry that the checkpoint covers.

        `copy` is a temporary copy of some journal, to use in place of a file.
        """
        self._path, self._connection = path, copy or connect(path, _SCHEMA)
        with reading(path):
            newest = self._connection.execute("SELECT max(number) FROM entries").fetchone()[0] or 0
            oldest = self._connection.execute(_START_OF_LAST_STRETCH).fetchone()
        self.last: int = max(newest, checkpointed)
        self.first: int = oldest[0] if oldest and newest == self.last else self.last + 1
        self.holds: dict[str, int] = {}
        self.on_append: Callable[[int, bytes], None] | None = None  # gets each synced entry
        self.refused_bytes = 0  # the size of the latest entry, if the disk did not take it
        self._mark = EndMark(path.parent, self.last) if path else None

    def append(self, entry: Any) -> None:
        """Add an entry, and return once it is on the disk.

        After a `WriteError` it will never be read back, unless that error is an `InDoubt`.
        """
        body = pack(entry)
        self.refused_bytes = len(body)
        try:
            self._write(body)
        except InDoubt as doubt:
            try:
                self._write(VOID)  # overwrites the entry, if it did reach the disk
            except WriteError:
                raise doubt from None
            raise WriteError(str(doubt)) from doubt
        self.refused_bytes = 0

    def extend(self, bodies: Sequence[bytes]) -> None:
        """Add entries with one sync for all. After a failure they may yet be found, unchanged."""
        rows = [(n, zlib.crc32(body), body) for n, body in enumerate(bodies, self.last + 1)]
        with writing(self._path, self._connection):
            self._connection.execute("BEGIN IMMEDIATE")
            self._connection.executemany(_INSERT, rows)
            self._connection.execute("COMMIT")
        self.last += len(rows)
        self._set_mark()

    def skip(self) -> None:
        """Use up a number for a change that only the next checkpoint will hold.

        The gap tells the standby and the archive that entries cannot take them past this point.
        """
        self.last += 1
        self.first = self.last + 1

    def bodies(self, after: int, most_bytes: int) -> list[bytes]:
        """The entries that follow this one, as far as the one that reaches so many bytes."""
        found, size = [], 0
        for body in self.all_bodies(after):
            found.append(body)
            size += len(body)
            if size >= most_bytes:
                break
        return found

    def all_bodies(self, after: int) -> Iterator[bytes]:
        """Every entry that follows this one."""
        return bodies_after(self._connection, self._path, after)

    @property
    def size(self) -> int:
        """The bytes that the entries take in the file."""
        with reading(self._path):
            used, free, page_bytes = (
                self._connection.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("page_count", "freelist_count", "page_size")
            )
        return int((used - free) * page_bytes)

    def trim(self, number: int, scrub: bool = False) -> None:
        """Drop the entries up to this one, but for those that are held.

        With `scrub`, they are also overwritten, and only `empty_log` remains to erase them. That
        raises `StillHeld` while any of them is held.
        """
        self._set_mark()
        waiting = [reader for reader, reached in self.holds.items() if reached < number]
        if scrub and waiting:
            raise StillHeld(f"the {waiting[0]} has yet to read the journal that far")
        number = min([number, *self.holds.values()])
        with writing(self._path, self._connection):
            self._connection.execute("BEGIN IMMEDIATE")
            self._connection.execute("DELETE FROM entries WHERE number <= ?", (number,))
            if scrub:
                rewrite(self._connection, "entries")
            self._connection.execute("COMMIT")
        self.first = max(self.first, number + 1)

    def sync_mark(self) -> None:
        """Force the record of the journal's length to the disk. See `end_mark.py`."""
        if self._mark:
            self._mark.sync()

    def empty_log(self) -> None:
        """Erase the old pages that SQLite's write-ahead log still holds."""
        empty_log(self._connection, self._path)

    def close(self) -> None:
        """Release the files."""
        self._connection.close()
        if self._mark:
            self._mark.close()
            self._mark = None

    def _write(self, body: bytes) -> None:
        try:
            self._connection.execute(_INSERT, (self.last + 1, zlib.crc32(body), body))
        except sqlite3.Error as error:
            raise write_error(self._path, error, self._connection) from error
        self.last += 1
        self._set_mark()
        if self.on_append:
            self.on_append(self.last, body)

    def _set_mark(self) -> None:
        if self._mark:
            self._mark.set(self.last)


def bodies_after(connection: sqlite3.Connection, path: Path | None, number: int) -> Iterator[bytes]:
    """The body of each entry after this one, checked for damage and for gaps."""
    query = "SELECT number, crc, body FROM entries WHERE number > ? ORDER BY number"
    with reading(path):
        rows = connection.execute(query, (number,))
        for expected, (found, crc, body) in enumerate(rows, number + 1):
            if found != expected:
                raise damaged(path, f"entry {expected} is missing")
            yield verified(path, f"entry {found}", crc, body)
