"""The journal: everything accepted since the last checkpoint, in order."""

import sqlite3
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from streamcat.engine.codec import pack, unpack
from streamcat.store.sqlite import connect, damaged, reading, verified, writing

# Its own file, because SQLite has one writer per file and a checkpoint must not hold up commits.
FILE_NAME = "journal.db"

_SCHEMA = "CREATE TABLE entries (number INTEGER PRIMARY KEY, crc INTEGER, body BLOB);"


class Journal:
    """Entries are plain data, numbered from 1."""

    def __init__(self, path: Path | None, checkpointed: int) -> None:
        self._path, self._connection = path, connect(path, _SCHEMA)
        newest = self._connection.execute("SELECT max(number) FROM entries").fetchone()[0]
        self.last = max(newest or 0, checkpointed)

    def append(self, entry: Any) -> None:
        """Returns once the entry is on the disk."""
        body = pack(entry)
        row = (self.last + 1, zlib.crc32(body), body)
        with writing(self._connection, self._path):
            self._connection.execute("INSERT OR REPLACE INTO entries VALUES (?, ?, ?)", row)
        self.last += 1

    def after(self, number: int) -> Iterator[Any]:
        """The entries that follow this one."""
        return map(unpack, bodies_after(self._connection, self._path, number))

    def trim(self, number: int, scrub: bool) -> None:
        """Drop entries up to this one. With `scrub`, leave no copy in the write-ahead log."""
        with writing(self._connection, self._path):
            self._connection.execute("DELETE FROM entries WHERE number <= ?", (number,))
            if scrub:
                self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def close(self) -> None:
        """Release the file."""
        self._connection.close()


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
