"""Saying plainly what went wrong with a file. Only damage calls for a backup."""

import os
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from streamcat.errors import StateError

# SQLITE_ERROR is a table or a column that is not there, since our statements never change.
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
# These stop a commit before its last page is written. Any other error may come after.
_BEFORE_COMMIT = (
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR_WRITE,
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_READONLY,
)
_NEARLY_FULL_BYTES = 2**16


class WriteError(StateError):
    """The disk did not take a write. It may take it later."""


class InDoubt(WriteError):
    """A commit failed so late that it may be found on the disk after a crash."""


class NotPrimary(WriteError):
    """A standby was asked to change its state, which only its primary may do."""


class StillHeld(WriteError):
    """Entries cannot be erased yet, because the standby or the archive has not read them."""


class Damaged(StateError):
    """A file of a state does not hold what was written to it."""

    def __init__(self, finding: str, remedy: str) -> None:
        super().__init__(f"{finding}; {remedy}")
        self.finding, self.remedy = finding, remedy

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (self.finding, self.remedy)


class ReadError(StateError):
    """A file cannot be read just now, though nothing suggests that it is damaged."""


@contextmanager
def reading(path: Path | None) -> Iterator[None]:
    """Turn a failed read into a refusal."""
    try:
        yield
    except (sqlite3.Error, UnicodeDecodeError) as error:
        if _is_damage(error):
            raise damaged(path, str(error)) from error
        raise ReadError(f"cannot read {_named(path)}: {_cause(path, error, os.R_OK)}") from error


@contextmanager
def writing(path: Path | None, connection: sqlite3.Connection | None = None) -> Iterator[None]:
    """Turn a failed write into a `WriteError`, with the transaction rolled back."""
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        raise write_error(path, error, connection) from error


def write_error(
    path: Path | None, error: Exception, connection: sqlite3.Connection | None = None
) -> StateError:
    """The error for a failed write, after rolling back any open transaction."""
    if connection is not None:
        with suppress(sqlite3.Error):
            connection.rollback()
    code = getattr(error, "sqlite_errorcode", None)
    if code is not None and _is_damage(error):
        return damaged(path, str(error))
    kind = WriteError if code is None or code in _BEFORE_COMMIT else InDoubt
    return kind(f"cannot write {_named(path)}: {_cause(path, error, os.W_OK)}")


def check_writable(path: Path) -> None:
    """SQLite would open a file that it may not write, and refuse only the first event."""
    if reason := _forbidden(path, os.W_OK):
        raise WriteError(f"cannot write {path}: {reason}")


def damaged(path: Path | None, why: str) -> Damaged:
    """The refusal of a damaged file."""
    return Damaged(f"{_named(path)} is damaged ({why})", "restore the state from a backup")


def verified(path: Path | None, what: str, crc: int, blob: bytes) -> bytes:
    """The blob, if it matches its checksum. SQLite itself checks only its own structure."""
    if not isinstance(blob, bytes) or zlib.crc32(blob) != crc:
        raise damaged(path, f"{what} fails its checksum")
    return blob


def _is_damage(error: Exception) -> bool:
    """An error without a code is Python's own, for stored text that is not UTF-8."""
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF in _DAMAGE


def _cause(path: Path | None, error: Exception, access: int) -> str:
    """SQLite says "disk I/O error" or "unable to open" for many things, so look for ourselves."""
    code = getattr(error, "sqlite_errorcode", 0)
    if code & 0xFF in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        return "another program holds a lock on it"
    if code == sqlite3.SQLITE_IOERR_FSYNC:
        return "the disk failed to sync it; check the device, its free space and the system's log"
    if code == sqlite3.SQLITE_FULL or (path and _is_full(path.parent)):
        return "the disk is full; make room on it"
    if reason := path and _forbidden(path, access):
        return reason
    if isinstance(error, OSError):
        return error.strerror or str(error)
    if code & 0xFF == sqlite3.SQLITE_IOERR:
        return f"{error}; check the device, its quota and the limit on a file's size"
    return str(error)


def _forbidden(path: Path, access: int) -> str | None:
    with suppress(OSError):
        if os.statvfs(path.parent).f_flag & os.ST_RDONLY:
            return "its file system is mounted read-only"
    places = [place for place in (path.parent, path) if os.path.exists(place)]
    denied = [place for place in places if not os.access(place, access)]
    return f"this user lacks the permission for {denied[0]}" if denied else None


def _is_full(folder: Path) -> bool:
    try:
        disk = os.statvfs(folder)
    except OSError:
        return False
    no_room = disk.f_blocks > 0 and disk.f_bavail * disk.f_frsize < _NEARLY_FULL_BYTES
    return no_room or (disk.f_files > 0 and disk.f_favail == 0)


def _named(path: Path | None) -> str:
    return str(path or "a temporary file")
