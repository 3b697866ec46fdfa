"""Opening SQLite files safely, and leaving nothing in them of what was deleted."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from streamcat.engine.snapshot import FORMAT_VERSION, check_version
from streamcat.store.failures import (
    WriteError,
    check_writable,
    damaged,
    reading,
    write_error,
    writing,
)

_APPLICATION_ID = 0x53434154  # "SCAT"
_LOCK_WAIT_MS = 5000
_ERRORS_OF_THE_SOURCE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_IOERR_READ)


def connect(path: Path | None, schema: str, page_bytes: int = 4096) -> sqlite3.Connection:
    """A connection whose commits survive a power cut; to a temporary file if `path` is None."""
    if path is None:
        connection = temporary()
        with writing(path):
            connection.executescript(f"PRAGMA page_size = 16384; {schema}")
        return connection
    check_writable(path)
    with writing(path):
        if not path.exists():
            _create(path, schema, page_bytes)
        connection = _open(path)
        try:
            connection.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
                "PRAGMA secure_delete = ON; PRAGMA journal_size_limit = 67108864;"
            )
            # The release that wrote the file must not misread what this one adds.
            if connection.execute("PRAGMA user_version").fetchone()[0] < FORMAT_VERSION:
                connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        except sqlite3.Error:
            connection.close()
            raise
    return connection


def temporary() -> sqlite3.Connection:
    """An empty database in a file without a name, which no crash can leave behind."""
    connection = _open("")
    connection.execute("PRAGMA synchronous = OFF")
    return connection


def _open(path: Path | str) -> sqlite3.Connection:
    wait = _LOCK_WAIT_MS / 1000
    return sqlite3.connect(path, wait, isolation_level=None, check_same_thread=False)


def _create(path: Path, schema: str, page_bytes: int) -> None:
    """Create the file under another name first, so that a crash leaves a whole file or none."""
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    draft.touch(0o600)
    try:
        with closing(_open(draft)) as connection:
            connection.executescript(
                f"PRAGMA page_size = {page_bytes};"
                f"PRAGMA journal_mode = OFF; PRAGMA application_id = {_APPLICATION_ID};"
                f"PRAGMA user_version = {FORMAT_VERSION}; BEGIN; {schema} COMMIT;"
            )
        sync(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync(path.parent)


@contextmanager
def inspect(path: Path, running: bool = False) -> Iterator[sqlite3.Connection]:
    """Read a file of ours without changing a byte of it, after checking its format."""
    if running:
        options = "mode=ro"
    elif not Path(f"{path}-wal").exists():
        options = "mode=ro&immutable=1"
    else:
        options = "mode=ro" + "&readonly_shm=1" * Path(f"{path}-shm").exists()
    uri = f"{path.resolve().as_uri()}?{options}"
    with reading(path), closing(sqlite3.connect(uri, uri=True, isolation_level=None)) as connection:
        connection.execute("BEGIN")
        if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise damaged(path, "it is not a streamcat file")
        check_version(connection.execute("PRAGMA user_version").fetchone()[0], str(path))
        yield connection


def copy_file(path: Path, target: sqlite3.Connection, named: Path | None, running: bool) -> None:
    """Fill a database with one moment of a file of ours. Errors call the target `named`."""
    with inspect(path, running) as source:
        try:
            source.backup(target)
        except sqlite3.Error as error:
            if error.sqlite_errorcode in _ERRORS_OF_THE_SOURCE:
                raise
            raise write_error(named, error) from error


def check_pages(connection: sqlite3.Connection, path: Path) -> None:
    """Have SQLite check the file's structure."""
    verdict = connection.execute("PRAGMA quick_check(1)").fetchone()[0]
    if verdict != "ok":
        raise damaged(path, " ".join(verdict.split()))


def tables(connection: sqlite3.Connection) -> set[str]:
    """The names of a file's tables."""
    query = "SELECT name FROM sqlite_master WHERE type = 'table'"
    return {name for (name,) in connection.execute(query)}


def rewrite(connection: sqlite3.Connection, table: str) -> None:
    """Move a table's rows to fresh pages, within the open transaction.

    `secure_delete` zeroes a deleted row, but not the copies that SQLite left in the slack of other
    pages whenever it moved that row. It does zero every page that a table gives up.
    """
    connection.execute(f"CREATE TABLE spare AS SELECT * FROM {table}")
    connection.execute(f"DELETE FROM {table}")
    connection.execute(f"INSERT INTO {table} SELECT * FROM spare")
    connection.execute("DROP TABLE spare")


def empty_log(connection: sqlite3.Connection, path: Path | None) -> None:
    """Overwrite the file's old pages, and drop those in its write-ahead log. It never waits."""
    with writing(path, connection):
        connection.execute("PRAGMA busy_timeout = 0")
        try:
            blocked = connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
        finally:
            connection.execute(f"PRAGMA busy_timeout = {_LOCK_WAIT_MS}")
    if blocked:
        raise WriteError(f"another program, such as a backup, is still reading {path}")


def sync(path: Path) -> None:
    """Force a file, or a directory's list of files, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
