"""The journal: everything accepted since the last checkpoint, in order."""

import sqlite3
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from streamcat.engine.codec import pack, unpack
from streamcat.store.failures import (
    InDoubt,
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

_SCHEMA = "CREATE TABLE entries (number INTEGER PRIMARY KEY, crc INTEGER, body BLOB);"
_VOID = pack(None)


class Journal:
    """Entries are plain data, numbered from 1."""

    def __init__(
        self, path: Path | None, checkpointed: int, copy: sqlite3.Connection | None = None
    ) -> None:
        """`copy` is a temporary copy of some journal, to use in place of a file."""
        self._path, self._connection = path, copy or connect(path, _SCHEMA)
        with reading(path):
            newest = self._connection.execute("SELECT max(number) FROM entries").fetchone()[0]
        self.last = max(newest or 0, checkpointed)

    def append(self, entry: Any) -> None:
        """Returns once the entry is on the disk.

        After a `WriteError` it will never be read back, unless that error is an `InDoubt`.
        """
        try:
            self._write(pack(entry))
        except InDoubt as doubt:
            try:
                self._write(_VOID)  # in its place, which settles the matter
            except WriteError:
                raise doubt from None
            raise WriteError(str(doubt)) from doubt

    def after(self, number: int) -> Iterator[Any]:
        """The entries that follow this one."""
        bodies = bodies_after(self._connection, self._path, number)
        return (unpack(body) for body in bodies if body != _VOID)

    def trim(self, number: int, scrub: bool = False) -> None:
        """Drop entries up to this one. With `scrub`, only `empty_log` remains to erase them."""
        with writing(self._path, self._connection):
            self._connection.execute("BEGIN IMMEDIATE")
            self._connection.execute("DELETE FROM entries WHERE number <= ?", (number,))
            if scrub:
                rewrite(self._connection, "entries")
            self._connection.execute("COMMIT")

    def empty_log(self) -> None:
        """See `sqlite.empty_log`."""
        empty_log(self._connection, self._path)

    def close(self) -> None:
        """Release the file."""
        self._connection.close()

    def _write(self, body: bytes) -> None:
        row = (self.last + 1, zlib.crc32(body), body)
        try:
            self._connection.execute("INSERT OR REPLACE INTO entries VALUES (?, ?, ?)", row)
        except sqlite3.Error as error:
            raise write_error(self._path, error, self._connection) from error
        self.last += 1


def bodies_after(connection: sqlite3.Connection, path: Path | None, number: int) -> Iterator[bytes]:
    """Each entry's bytes, checked for damage and for gaps."""
    query = "SELECT number, crc, body FROM entries WHERE number > ? ORDER BY number"
    with reading(path):
        for expected, (found, crc, body) in enumerate(
            connection.execute(query, (number,)), number + 1
        ):
            if found != expected:
                raise damaged(path, f"entry {expected} is missing")
            yield verified(path, f"entry {found}", crc, body)
