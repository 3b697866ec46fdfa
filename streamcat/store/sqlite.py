"""Opening SQLite files safely, and saying plainly what went wrong with them."""

import os
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from streamcat.engine.engine import FORMAT_VERSION, check_version
from streamcat.errors import StateError

_APPLICATION_ID = 0x53434154  # "SCAT"


class WriteError(StateError):
    """The disk took nothing of a write. It may take it later."""


def connect(path: Path | None, schema: str) -> sqlite3.Connection:
    """A connection whose commits survive a power cut; to a temporary file if `path` is None."""
    if path is not None and not path.exists():
        _create(path, schema)
    connection = sqlite3.connect(path or "", isolation_level=None, check_same_thread=False)
    if path is None:
        connection.executescript(f"PRAGMA page_size = 16384; PRAGMA synchronous = OFF; {schema}")
    else:
        connection.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
            "PRAGMA secure_delete = ON; PRAGMA journal_size_limit = 67108864;"
        )
    return connection


def _create(path: Path, schema: str) -> None:
    """Under another name first, so that a crash leaves a whole file or none."""
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    draft.touch(0o600)
    with closing(sqlite3.connect(draft, isolation_level=None)) as connection:
        connection.executescript(
            "PRAGMA journal_mode = OFF;"
            f"PRAGMA application_id = {_APPLICATION_ID}; PRAGMA user_version = {FORMAT_VERSION};"
            + schema
        )
    sync(draft)
    draft.replace(path)
    sync(path.parent)


@contextmanager
def inspect(path: Path, running: bool = False) -> Iterator[sqlite3.Connection]:
    """Read a file of ours without changing a byte of it, after checking its format."""
    if running:
        options = "mode=ro"
    elif not Path(f"{path}-wal").exists():
        options = "immutable=1"
    else:
        options = "mode=ro" + "&readonly_shm=1" * Path(f"{path}-shm").exists()
    uri = f"{path.resolve().as_uri()}?{options}"
    with reading(path), closing(sqlite3.connect(uri, uri=True, isolation_level=None)) as connection:
        connection.execute("BEGIN")
        if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise damaged(path, "it is not a streamcat file")
        check_version(connection.execute("PRAGMA user_version").fetchone()[0], str(path))
        yield connection


def check_pages(connection: sqlite3.Connection, path: Path) -> None:
    """Have SQLite check the file's structure."""
    verdict = connection.execute("PRAGMA quick_check(1)").fetchone()[0]
    if verdict != "ok":
        raise damaged(path, " ".join(verdict.split()))


@contextmanager
def reading(path: Path | None) -> Iterator[None]:
    """Turn a failed read into a refusal."""
    try:
        yield
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise damaged(path, str(error)) from error


@contextmanager
def writing(connection: sqlite3.Connection, path: Path | None) -> Iterator[None]:
    """Turn a failed write into a `WriteError`, with the transaction rolled back."""
    try:
        yield
    except sqlite3.Error as error:
        with suppress(sqlite3.Error):
            connection.rollback()
        raise WriteError(f"cannot write {path or 'a temporary file'}: {error}") from error


def damaged(path: Path | None, why: str) -> StateError:
    """The refusal of a damaged file."""
    return StateError(f"{path} is damaged ({why}); restore the state from a backup")


def verified(path: Path | None, what: str, crc: int, blob: bytes) -> bytes:
    """The blob, if it matches its checksum. SQLite itself checks only its own structure."""
    if not isinstance(blob, bytes) or zlib.crc32(blob) != crc:
        raise damaged(path, f"{what} fails its checksum")
    return blob


def sync(path: Path) -> None:
    """Force a file, or a directory's list of files, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
