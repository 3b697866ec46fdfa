"""The state directory: claiming it, and checking it before anything is written."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from streamcat.errors import StateError
from streamcat.store import checkpoints, epoch, journal
from streamcat.store.failures import damaged
from streamcat.store.sqlite import check_pages, inspect

_FULL_CHECK_BYTES = 256 * 2**20  # a larger file's entities are checked as they are read


@contextmanager
def claim(directory: Path) -> Iterator[None]:
    """Create the directory if need be, and keep other processes out of it."""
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


def check(directory: Path) -> dict[str, Any] | None:
    """Refuse a damaged or newer state, touching nothing. Returns the stored settings, if any."""
    state, log = directory / checkpoints.FILE_NAME, directory / journal.FILE_NAME
    if not state.exists():
        if log.exists():
            raise damaged(directory, f"{state.name} is missing")
        return None
    with inspect(state) as connection:
        meta = checkpoints.read_meta(connection, state)
        if state.stat().st_size < _FULL_CHECK_BYTES:
            check_pages(connection, state)
            checkpoints.check_blobs(connection, state)
    if log.exists():
        with inspect(log) as connection:
            check_pages(connection, log)
            entries = sum(1 for _ in journal.bodies_after(connection, log, meta.get("journal", 0)))
        if entries and not meta:
            raise damaged(state, "its checkpoint is missing")
    elif meta:
        raise damaged(directory, f"{log.name} is missing")
    return meta.get("settings")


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
                unused = not stored and not any(journal.bodies_after(second, log, 0))
            if unused:
                log.unlink()
                state.unlink()
                (directory / epoch.FILE_NAME).unlink()
        raise
