"""Copies of a state that may be in use: a backup, or a temporary one to read from."""

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from streamcat.engine.pool import ThreadPool
from streamcat.engine.settings import Settings
from streamcat.errors import StateError
from streamcat.store import checkpoints, journal
from streamcat.store.budget import Budget
from streamcat.store.directory import check, claim
from streamcat.store.durable import Durable
from streamcat.store.failures import ReadError, write_error, writing
from streamcat.store.sqlite import inspect, sync, temporary

_RESIDENT = 10_000  # entities of a temporary copy
_OF_THE_SOURCE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_IOERR_READ)


def backup(directory: Path, destination: Path) -> None:
    """Copy a state to a new directory, which appears whole or not at all."""
    _check_present(directory)
    if destination.exists():
        raise StateError(f"{destination} already exists; a backup needs a new directory")
    with writing(destination):
        destination.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=f".{destination.name}.", dir=destination.parent))
    state, log = draft / checkpoints.FILE_NAME, draft / journal.FILE_NAME
    try:
        with writing(destination):
            state.touch(0o600)
            log.touch(0o600)
            with closing(sqlite3.connect(state)) as first, closing(sqlite3.connect(log)) as second:
                _copy_files(directory, first, second, destination)
                first.executescript("DELETE FROM meta WHERE name = 'epoch'")
            for path in (state, log, draft):
                sync(path)
        check(draft)
        with writing(destination):
            draft.rename(destination)
            sync(destination.parent)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def open_copy(directory: Path, budget: Budget) -> Iterator[Durable]:
    """A state as it is now, recovered in temporary files. The directory is only read."""
    _check_present(directory)
    with ExitStack() as stack:
        state, log = (stack.enter_context(closing(temporary())) for _ in range(2))
        _copy_files(directory, state, log, None)
        if not (meta := checkpoints.read_meta(state, directory / checkpoints.FILE_NAME)):
            raise StateError(f"{directory} holds no streamcat state")
        files = checkpoints.Checkpoints(None, state)
        entries = journal.Journal(None, meta["journal"], log)
        options = {"pool": stack.enter_context(closing(ThreadPool())), "max_entities": _RESIDENT}
        copy = stack.enter_context(closing(Durable(files, entries, budget, options)))
        copy.start(Settings.from_dict(meta["settings"]))
        copy.checkpoint()
        yield copy


def _check_present(directory: Path) -> None:
    """Refuse a directory that is not a state."""
    if not all((directory / name).exists() for name in (checkpoints.FILE_NAME, journal.FILE_NAME)):
        raise StateError(f"{directory} holds no streamcat state")


def _copy_files(
    directory: Path, state: sqlite3.Connection, log: sqlite3.Connection, destination: Path | None
) -> None:
    """Fill two databases with a checkpoint and its journal. Errors name them `destination`."""

    def copy(running: bool) -> None:
        # The journal first: it is only trimmed behind a checkpoint, so it reaches any later one.
        for name, target in ((journal.FILE_NAME, log), (checkpoints.FILE_NAME, state)):
            with inspect(directory / name, running) as source:
                try:
                    source.backup(target)
                except sqlite3.Error as error:
                    if error.sqlite_errorcode in _OF_THE_SOURCE:
                        raise
                    raise write_error(destination, error) from error

    try:
        copy(running=True)
    except ReadError:
        # Reading beside a writer takes helper files, which a full or read-only disk refuses.
        with claim(directory):
            copy(running=False)
