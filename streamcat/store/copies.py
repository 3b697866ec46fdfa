"""Copies of a state that may be in use: a backup, or a temporary one to read from."""

import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from streamcat.engine.pool import ThreadPool
from streamcat.engine.settings import Settings
from streamcat.errors import StateError
from streamcat.store import checkpoints, journal
from streamcat.store.budget import Budget
from streamcat.store.directory import check, check_end, claim, refuse_shards
from streamcat.store.durable import Durable
from streamcat.store.end_mark import EndMark, read_end_mark
from streamcat.store.failures import ReadError, writing
from streamcat.store.sqlite import copy_file, sync, temporary

_RESIDENT = 10_000  # entities of a temporary copy


def backup(directory: Path, destination: Path) -> None:
    """Copy a state to a new directory, which appears whole or not at all."""
    _check_present(directory)
    known_end = read_end_mark(directory)  # read first, since a running service moves it on
    with new_directory(destination, "a backup") as draft, writing(destination):
        state, log = draft / checkpoints.FILE_NAME, draft / journal.FILE_NAME
        state.touch(0o600)
        log.touch(0o600)
        with closing(sqlite3.connect(state)) as first, closing(sqlite3.connect(log)) as second:
            _copy_files(directory, first, second, destination)
            meta = _whole_meta(directory, first, second, known_end)
        EndMark(draft, known_end).close()
        mark_as_copy(draft, meta["epoch"][0] if "epoch" in meta else meta.get("copied_from"))


@contextmanager
def new_directory(
    destination: Path, purpose: str, check: Callable[[Path], Any] = check
) -> Iterator[Path]:
    """A hidden folder to build a state in. It gets its name only once it is whole and checked."""
    if destination.exists():
        raise StateError(f"{destination} already exists; {purpose} needs a new directory")
    with writing(destination):
        destination.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=f".{destination.name}.", dir=destination.parent))
    try:
        yield draft
        with writing(destination):
            for path in (*draft.iterdir(), draft):
                sync(path)
        check(draft)
        with writing(destination):
            draft.rename(destination)
            sync(destination.parent)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def mark_as_copy(draft: Path, epoch: str | None) -> None:
    """Have a copy begin an epoch of its own when it is opened, and note the one that it is from."""
    with closing(sqlite3.connect(draft / checkpoints.FILE_NAME)) as connection, connection:
        connection.execute("DELETE FROM meta WHERE name = 'epoch'")
        checkpoints.put_meta(connection, {"copied_from": epoch})


@contextmanager
def open_copy(directory: Path, budget: Budget) -> Iterator[Durable]:
    """A state as it is now, recovered in temporary files. The directory is only read."""
    _check_present(directory)
    with ExitStack() as stack:
        state, log = (stack.enter_context(closing(temporary())) for _ in range(2))
        known_end = read_end_mark(directory)
        _copy_files(directory, state, log, None)
        meta = _whole_meta(directory, state, log, known_end)
        files = checkpoints.Checkpoints(None, state)
        entries = journal.Journal(None, meta["journal"], log)
        options = {"pool": stack.enter_context(closing(ThreadPool())), "max_entities": _RESIDENT}
        copy = stack.enter_context(closing(Durable(files, entries, budget, options)))
        copy.start(Settings.from_dict(meta["settings"]))
        copy.checkpoint()
        yield copy


def _check_present(directory: Path) -> None:
    """Refuse a directory that is not a state."""
    refuse_shards(directory)
    if not all((directory / name).exists() for name in (checkpoints.FILE_NAME, journal.FILE_NAME)):
        raise StateError(f"{directory} holds no streamcat state")


def _whole_meta(
    directory: Path, state: sqlite3.Connection, log: sqlite3.Connection, known_end: int
) -> dict[str, Any]:
    """A copy's `meta`. Refuses a copy that lacks entries which its `directory` had."""
    meta = checkpoints.read_meta(state, directory / checkpoints.FILE_NAME)
    if not meta:
        raise StateError(f"{directory} holds no streamcat state")
    check_end(directory, log, meta["journal"], known_end)
    return meta


def _copy_files(
    directory: Path, state: sqlite3.Connection, log: sqlite3.Connection, destination: Path | None
) -> None:
    """Fill two databases with a checkpoint and its journal. Errors name them `destination`."""

    def copy(running: bool) -> None:
        # The journal first: it is only trimmed behind a checkpoint, so it reaches any later one.
        for name, target in ((journal.FILE_NAME, log), (checkpoints.FILE_NAME, state)):
            copy_file(directory / name, target, destination, running)

    try:
        copy(running=True)
    except ReadError:
        # Reading beside a writer takes helper files, which a full or read-only disk refuses.
        with claim(directory):
            copy(running=False)
