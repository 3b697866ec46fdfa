"""The state directory: claiming it, and checking it before anything is written."""

import fcntl
import os
import shlex
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from streamcat.engine.codec import unpack
from streamcat.errors import StateError
from streamcat.store import checkpoints, end_mark, epoch, journal
from streamcat.store.end_mark import read_end_mark
from streamcat.store.entries import has_tag
from streamcat.store.failures import Damaged, damaged
from streamcat.store.sqlite import check_pages, inspect

_FULL_CHECK_BYTES = 256 * 2**20  # a larger file's entities are checked as they are read
_WITHOUT_CHECKPOINT = (
    "nothing can be saved from this directory alone. Promote the standby if there is one, or run"
    " `streamcat restore --backup BACKUP --archive ARCHIVE --state NEW_DIR`"
)
_WITH_CHECKPOINT = (
    "the checkpoint and the entries before the damage can be saved. Promote the standby if there is"
    " one, or run `streamcat restore --backup {} --state NEW_DIR`, which also takes the lost"
    " entries from an --archive"
)


@contextmanager
def claim(directory: Path) -> Iterator[None]:
    """Create the directory if need be, and keep other processes out of it."""
    refuse_shards(directory)
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(directory, os.O_RDONLY)
    except OSError as error:
        raise StateError(f"cannot use {directory} for state: {error.strerror}") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StateError(f"{directory} is in use by another streamcat process") from None
        yield
    finally:
        os.close(descriptor)


def refuse_shards(directory: Path) -> None:
    """Refuse the folder of a sharded state, which is not itself a state."""
    if os.path.isfile(directory / "shards.json"):
        raise StateError(f"{directory} is divided into shards, so it needs --shards")


def holds_state(directory: Path) -> bool:
    """Whether the directory has, or once had, a state."""
    names = (checkpoints.FILE_NAME, journal.FILE_NAME)
    return any((directory / name).exists() for name in names) or read_end_mark(directory) > 0


def check(directory: Path) -> dict[str, Any] | None:
    """Refuse a damaged or newer state, touching nothing. Returns its latest settings, if any."""
    state, log = directory / checkpoints.FILE_NAME, directory / journal.FILE_NAME
    if not holds_state(directory):
        return None
    known_end = read_end_mark(directory)
    try:
        if not state.exists():
            raise damaged(directory, f"{state.name} is missing")
        meta = check_checkpoint(state)
        if not meta and (known_end or _has_entries(log)):
            raise damaged(state, "its checkpoint is missing")
    except Damaged as error:
        raise Damaged(error.finding, _WITHOUT_CHECKPOINT) from error
    if not meta:  # a crash came before the first start had stored anything
        return None
    try:
        if not log.exists():
            raise damaged(directory, f"{log.name} is missing")
        with inspect(log) as connection:
            check_pages(connection, log)
            check_end(directory, connection, meta["journal"], known_end)
            bodies = journal.bodies_after(connection, log, meta["journal"])
            changes = [unpack(body)[1][1] for body in bodies if has_tag(body, "settings")]
    except Damaged as error:
        raise Damaged(
            error.finding, _WITH_CHECKPOINT.format(shlex.quote(str(directory)))
        ) from error
    return dict(changes[-1] if changes else meta["settings"])


def format_of(directory: Path) -> int:
    """The format of a state that has passed `check`."""
    with inspect(directory / checkpoints.FILE_NAME) as connection:
        return int(connection.execute("PRAGMA user_version").fetchone()[0])


def check_checkpoint(path: Path) -> dict[str, Any]:
    """Refuse a damaged checkpoint file. Returns its `meta`."""
    with inspect(path) as connection:
        meta = checkpoints.read_meta(connection, path)
        if path.stat().st_size < _FULL_CHECK_BYTES:
            check_pages(connection, path)
            checkpoints.check_blobs(connection, path)
    return meta


def check_end(directory: Path, log: sqlite3.Connection, covered: int, known_end: int) -> None:
    """Refuse a journal whose entries do not lead from the checkpoint's to the last known one."""
    entries = journal.bodies_after(log, directory / journal.FILE_NAME, covered)
    last = covered + sum(1 for _ in entries)
    if last < known_end:
        raise damaged(
            directory,
            f"it had {known_end:,} journal entries, and the last {known_end - last:,} of them,"
            " with events that were acknowledged, can no longer be read",
        )


def _has_entries(log: Path) -> bool:
    if not log.exists():
        return False
    with inspect(log) as connection:
        return connection.execute("SELECT 1 FROM entries LIMIT 1").fetchone() is not None


@contextmanager
def removed_if_unused(directory: Path) -> Iterator[None]:
    """If the block fails before a new state holds anything, take its files away again.

    Otherwise a mistyped channel would be stored, and its correction refused as a contradiction.
    """
    try:
        yield
    except (Exception, KeyboardInterrupt):
        state, log = directory / checkpoints.FILE_NAME, directory / journal.FILE_NAME
        with suppress(StateError, OSError):
            with inspect(state) as first, inspect(log) as second:
                stored = checkpoints.read_meta(first, state).get("engine")
                bodies = journal.bodies_after(second, log, 0)
                unused = not stored and all(has_tag(body, "place") for body in bodies)
            if unused:
                log.unlink()
                state.unlink()
                (directory / end_mark.FILE_NAME).unlink()
                (directory / epoch.FILE_NAME).unlink()
        raise
