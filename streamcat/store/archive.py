"""`serve --archive`: a copy of the journal that outlasts the checkpoints, up to an age.

The journal keeps each entry until the archive has synced it, so a crash leaves no gap. The files
are written in another thread, so a slow disk under the archive does not hold up scoring.
"""

import logging
import os
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from streamcat.engine.codec import pack, unpack
from streamcat.errors import InputError, StreamcatError
from streamcat.store.archive_scrub import TOMBSTONE, name_digest, scrub_archive
from streamcat.store.directory import claim
from streamcat.store.durable import Durable
from streamcat.store.entries import has_tag
from streamcat.store.journal import VOID
from streamcat.store.lineage import Lineage
from streamcat.store.segments import SUFFIX, Header, read_header, read_records, record, segments_in
from streamcat.store.sqlite import sync

READER = "archive"  # its name in `Journal.holds`

_WRITE_SECONDS = 0.2  # between writes, unless entries are piling up
_RETRY_SECONDS = 2.0
_SEGMENT_BYTES = 64 * 2**20
_SEGMENT_SECONDS = 3600.0
_MAX_BACKLOG_BYTES = 2**30  # of the journal, after which a failing archive goes without entries

log = logging.getLogger(__name__)


@contextmanager
def open_archive(folder: Path, max_age_seconds: float, state: Durable) -> Iterator["Archive"]:
    """Claim an archive's folder, and go on from where its last segment ends."""
    with claim(folder), ThreadPoolExecutor(1, "streamcat-archive") as thread:
        yield Archive(folder, max_age_seconds, state, thread)


class Archive:
    """Copies the journal's entries to segments. It moves along in calls to `poll`."""

    def __init__(
        self, folder: Path, max_age_seconds: float, state: Durable, thread: ThreadPoolExecutor
    ) -> None:
        self.folder, self._state, self._thread = folder, state, thread
        self._writer = _Writer(folder, max_age_seconds, state.epoch.id)
        self._writing: Future[None] | None = None
        self._write_at = 0.0
        self.error: str | None = None  # why the latest write failed
        self.has_skipped = False  # whether it has had to go without entries since the start

        journal, reached = state.journal, _end_of(folder, state.epoch.id)
        if reached is not None and journal.first - 1 <= reached <= journal.last:
            self._go_on_after(reached)
        else:
            if reached is not None:
                log.warning(
                    "the archive in %s ends at entry %d, and the journal goes on from %d:"
                    " no restore can cross this gap, so take a new backup, and forget again any"
                    " entity that was forgotten meanwhile",
                    *(folder, reached, journal.first),
                )
            self._go_on_after(journal.first - 1)

    def poll(self, confirmed: float) -> None:
        """Note a write that has ended, and start the next, with entries up to `confirmed`."""
        if self._writing is not None and self._writing.done():
            self._note_outcome(self._writing)
        is_urgent = self._state.erasing and not self.error
        if self._writing is None and (is_urgent or time.monotonic() >= self._write_at):
            self._start_write(confirmed)

    def notices(self) -> list[str]:
        """A sentence for each thing that keeps the archive from being whole."""
        found = [f"Entries are not being archived: {self.error}."] if self.error else []
        if self.has_skipped:
            found.append(f"The archive in {self.folder} has a gap. Take a new backup.")
        return found

    def finish(self, confirmed: float) -> None:
        """Write all that is left, unless a write fails, and wait for it."""
        while True:
            if self._writing is not None:
                self._note_outcome(self._writing)
            if self.error or self._writer.last >= min(confirmed, self._state.journal.last):
                return
            self._start_write(confirmed)

    def _start_write(self, confirmed: float) -> None:
        journal, after = self._state.journal, self._writer.last
        bodies = journal.bodies(after, self._state.budget.requests // 2)
        is_piling_up = after + len(bodies) < journal.last
        del bodies[int(max(min(confirmed, journal.last) - after, 0)) :]
        self._write_at = time.monotonic() + (0.0 if is_piling_up and bodies else _WRITE_SECONDS)
        lineage = Lineage(self._state.lineage.runs)
        self._writing = self._thread.submit(self._writer.write, bodies, lineage)

    def _note_outcome(self, writing: Future[None]) -> None:
        journal, self._writing = self._state.journal, None
        try:
            writing.result()
        except (OSError, StreamcatError) as failure:
            error = f"the archive in {self.folder} cannot be written: {failure}"
            if error != self.error:
                log.error("%s", error)
            self.error, self._write_at = error, time.monotonic() + _RETRY_SECONDS
            if journal.size > _MAX_BACKLOG_BYTES and self._state.unsaved_entries == 0:
                log.error("the journal cannot wait for the archive any longer, which gets a gap")
                self.has_skipped = True
                self._go_on_after(journal.last)
        else:
            if self.error and self._writer.has_written:
                log.info("the archive can be written again")
                self.error = None
        journal.holds[READER] = self._writer.last

    def _go_on_after(self, number: int) -> None:
        journal = self._state.journal
        changes = (body for body in journal.all_bodies(number) if has_tag(body, "settings"))
        next_change = next(changes, None)
        settings = unpack(next_change)[1][0] if next_change else self._state.settings.to_dict()
        self._writer.go_on_after(number, settings)
        journal.holds[READER] = number


class _Writer:
    """The archive's files. Only one thread at a time uses it."""

    # These come from `go_on_after`.
    last: int  # the last entry that has been synced
    _settings: dict[str, Any]  # in force after that entry

    def __init__(self, folder: Path, max_age_seconds: float, epoch: str) -> None:
        self._folder, self._max_age_seconds, self._epoch = folder, max_age_seconds, epoch
        self._segment: Path | None = None  # the one that takes further entries
        self._segment_bytes, self._full_at, self._prune_at = 0, 0.0, 0.0
        self.has_written = False  # whether the latest `write` had any entry

    def go_on_after(self, number: int, settings: dict[str, Any]) -> None:
        self.last, self._settings, self._segment = number, settings, None

    def write(self, bodies: list[bytes], lineage: Lineage) -> None:
        """Add the entries that follow `last`, and delete the segments that are too old."""
        self.has_written, waiting = bool(bodies), list[bytes]()
        self._prune()
        for body in bodies:
            if has_tag(body, "forget"):
                self._append(waiting, lineage)
                _, entity, *written_at = unpack(body)
                scrub_archive(self._folder, entity)
                if self._segment:
                    self._segment_bytes = self._segment.stat().st_size
                waiting = [pack([TOMBSTONE, name_digest(entity), *written_at])]
            elif has_tag(body, "settings"):
                self._append([*waiting, body], lineage)
                self._settings, self._segment, waiting = unpack(body)[1][1], None, []
            else:
                is_needless = has_tag(body, "check") or has_tag(body, "padding")
                waiting.append(VOID if is_needless else body)
        self._append(waiting, lineage)

    def _append(self, bodies: list[bytes], lineage: Lineage) -> None:
        if not bodies:
            return
        is_full = self._segment_bytes >= _SEGMENT_BYTES or time.time() >= self._full_at
        if self._segment is None or is_full:
            self._begin_segment(lineage)
        assert self._segment is not None
        records = b"".join(record(n, body) for n, body in enumerate(bodies, self.last + 1))
        try:
            with self._segment.open("r+b") as file:
                file.truncate(self._segment_bytes)  # drops what a failed write has left
                file.seek(self._segment_bytes)
                file.write(records)
                file.flush()
                os.fsync(file.fileno())
        except FileNotFoundError:  # somebody has moved it away, so the next write begins another
            self._segment = None
            raise
        self._segment_bytes += len(records)
        self.last += len(bodies)

    def _begin_segment(self, lineage: Lineage) -> None:
        """Write a header under another name first, so that every segment has a whole one."""
        earlier = segments_in(self._folder)
        path = self._folder / f"{int(earlier[-1].stem) + 1 if earlier else 1:010d}{SUFFIX}"
        header = Header(self._epoch, self.last + 1, lineage.token_at(self.last), self._settings)
        draft = path.with_suffix(".new")
        draft.touch(0o600)
        self._segment, self._segment_bytes = None, draft.write_bytes(header.to_bytes())
        sync(draft)
        draft.replace(path)
        sync(self._folder)
        self._segment, self._full_at = path, time.time() + self._segment_seconds

    @property
    def _segment_seconds(self) -> float:
        return min(_SEGMENT_SECONDS, self._max_age_seconds / 10)

    def _prune(self) -> None:
        now = time.time()
        if now < self._prune_at:
            return
        self._prune_at = now + self._segment_seconds / 10
        for path in segments_in(self._folder):
            if now - path.stat().st_mtime <= self._max_age_seconds:
                return
            path.unlink()
            if path == self._segment:
                self._segment = None


def _end_of(folder: Path, epoch: str) -> int | None:
    """The last sound entry of the last segment, if that is of this epoch."""
    for draft in folder.glob("*.new"):  # left by a crash
        draft.unlink()
    reached = None
    for path in segments_in(folder)[-1:]:
        try:
            header = read_header(path)
            if header.epoch != epoch:
                return None
            reached, end = header.first - 1, len(header.to_bytes())
            for found in read_records(path):
                reached, end = found.number, found.end
            if path.stat().st_size > end > len(header.to_bytes()):
                with suppress(OSError):
                    os.truncate(path, end)  # half a record may hold a name that is later forgotten
        except InputError as error:
            log.error("%s", error)
    return reached
