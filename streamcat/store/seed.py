"""Seeding a standby: a copy of the primary's checkpoint file, made and sent while it serves.

The standby collects the copy beside its own files. Only a whole and checked copy gets the name
`seed.db`, and whoever next opens the directory puts that in place of the old state.
"""

import logging
import os
import sqlite3
import threading
import zlib
from concurrent.futures import Future
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from streamcat.store import checkpoints, end_mark, journal
from streamcat.store.epoch import adopt_epoch
from streamcat.store.failures import WriteError, writing
from streamcat.store.sqlite import copy_file, sync

SET_ASIDE = "set-aside-"  # how the name of a folder with a replaced state begins

_OUTGOING, INCOMING, _WHOLE = "seed.out", "seed.part", "seed.db"
_PART_BYTES = 2**21
_DATABASES = (checkpoints.FILE_NAME, journal.FILE_NAME)
_STATE_FILES = (
    *(name + suffix for name in _DATABASES for suffix in ("", "-wal", "-shm")),
    end_mark.FILE_NAME,
)

log = logging.getLogger(__name__)


class SeedPart(NamedTuple):
    """Some bytes of the copy."""

    offset: int
    total: int  # the size of the whole
    data: bytes
    checksum: int


class OutgoingSeed:
    """A copy of a running primary's checkpoint file, which another thread makes."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._copy = folder, Future[int]()  # a descriptor of the nameless copy
        threading.Thread(target=self._make, name="streamcat-seed", daemon=True).start()

    def part(self, offset: int) -> SeedPart | None:
        """The bytes from here on, or None while the copy is being made. May raise `StateError`."""
        if not self._copy.done():
            return None
        descriptor = self._copy.result()
        data = os.pread(descriptor, _PART_BYTES, offset)
        return SeedPart(offset, os.fstat(descriptor).st_size, data, zlib.crc32(data))

    def close(self) -> None:
        """Give the room on the disk back, now or when the copy has been made."""

        def release(copy: Future[int]) -> None:
            if copy.exception() is None:
                os.close(copy.result())

        self._copy.add_done_callback(release)

    def _make(self) -> None:
        path = self._folder / f"{_OUTGOING}{id(self)}"
        try:
            with writing(path):
                path.touch(0o600)
                with closing(sqlite3.connect(path)) as target:
                    target.execute("PRAGMA journal_mode = OFF")
                    copy_file(self._folder / checkpoints.FILE_NAME, target, path, running=True)
                self._copy.set_result(os.open(path, os.O_RDONLY))
        except Exception as error:
            self._copy.set_exception(error)
        finally:
            path.unlink(missing_ok=True)


def take_part(folder: Path, part: SeedPart) -> bool:
    """Store the next part of a seed. Returns whether that was the last."""
    path = folder / INCOMING
    if zlib.crc32(part.data) != part.checksum:
        raise WriteError("a part of the primary's state was garbled on its way")
    with writing(path):
        path.touch(0o600)
        with path.open("r+b") as file:
            file.truncate(part.offset)
            file.seek(part.offset)
            file.write(part.data)
        if part.offset + len(part.data) < part.total:
            return False
        sync(path)
    return True


def accept_seed(folder: Path, set_aside: bool) -> None:
    """Let the seed that has arrived replace the state, which may be `set_aside` rather than lost.

    The state may still be open, but must not be written to again.
    """
    with writing(folder):
        if set_aside:
            kept = folder / f"{SET_ASIDE}{datetime.now(UTC):%Y%m%dT%H%M%SZ}"
            kept.mkdir(0o700, exist_ok=True)
            for name in _STATE_FILES:
                if (folder / name).exists() and not (kept / name).exists():
                    os.link(folder / name, kept / name)
            sync(kept)
            log.error(
                "this node acknowledged events alone that the new primary may lack."
                " Its state as it was is in %s: look into it, and then delete it",
                kept,
            )
        (folder / INCOMING).replace(folder / _WHOLE)
        sync(folder)


def has_seed(folder: Path) -> bool:
    """Whether a whole seed is waiting to be installed."""
    return (folder / _WHOLE).exists()


def install_seed(folder: Path) -> None:
    """Put any whole seed in place, and clear up after others. After a crash it can run again."""
    with writing(folder):
        for leftover in (*folder.glob(f"{_OUTGOING}*"), *folder.glob(INCOMING)):
            leftover.unlink()
        if not has_seed(folder):
            return
        for name in (*_STATE_FILES, "page.bin"):
            (folder / name).unlink(missing_ok=True)
        with closing(checkpoints.Checkpoints(folder / _WHOLE)) as files:
            adopt_epoch(files)
            covered = files.meta()["journal"]
            files.empty_log()
        journal.Journal(folder / journal.FILE_NAME, covered).close()
        (folder / _WHOLE).replace(folder / checkpoints.FILE_NAME)
        sync(folder)
