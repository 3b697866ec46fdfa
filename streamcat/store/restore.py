"""`streamcat restore`: a new state, from a checkpoint and the entries that came after it.

The checkpoint is a backup's, or that of a state whose journal is damaged. The entries are those of
its own journal as far as they are sound, and then those of any archives.
"""

import math
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from streamcat.engine.codec import pack, unpack
from streamcat.errors import InputError, StateError
from streamcat.store import checkpoints, journal
from streamcat.store.archive_scrub import TOMBSTONE, name_digest
from streamcat.store.budget import Budget
from streamcat.store.copies import mark_as_copy, new_directory
from streamcat.store.directory import check_checkpoint
from streamcat.store.durable import Durable
from streamcat.store.end_mark import read_end_mark
from streamcat.store.entries import has_tag
from streamcat.store.failures import Damaged, writing
from streamcat.store.opening import open_state
from streamcat.store.segments import read_header, read_records, segments_in
from streamcat.store.sqlite import copy_file, inspect

_APPLY_BYTES = 2**22  # of entries that are synced and applied at a time
_NAMES_PER_PAGE = 10_000


@dataclass
class Restored:
    """How far a restore came."""

    events: int = 0  # in the new state
    added: int = 0  # of those, after the checkpoint
    reached: float | None = None  # when its last entry was written
    forgotten: int = 0  # entities of the checkpoint that have since been forgotten
    is_renumbered: bool = False  # whether later alerts may have other ids than they first had
    shortfalls: list[str] = field(default_factory=list)  # why it has less than was asked for


def restore(
    source: Path | None,
    archives: Sequence[Path],
    destination: Path,
    until: float = math.inf,
    budget: Budget | None = None,
) -> Restored:
    """Build a state in a new directory, with the entries that were written `until` a time.

    Without a `source`, an archive must reach back to the first entry.
    """
    segments = _all_segments(archives)
    epoch: str | None
    with new_directory(destination, "a restore") as draft:
        if source is None:
            header = read_header(segments[0])
            if header.first != 1:
                raise StateError("the archive does not begin with the state, so give a --backup")
            given, epoch = header.settings, header.epoch
        else:
            given, epoch = {}, _copy_checkpoint(source, draft, until)
        own_segments = [path for path in segments if read_header(path).epoch == epoch]
        if segments and not own_segments:
            raise StateError(
                f"the archive has no entries of the state in {source}: it needs a backup that was"
                " taken since that state was last restored, copied or upgraded"
            )
        with open_state(draft, given, budget=budget) as state:
            outcome = _Rebuilding(state, until).run(source, own_segments)
            state.checkpoint()
        mark_as_copy(draft, epoch)
    return outcome


class _Rebuilding:
    """Applies entries to the new state, until the time is reached or the next one is lacking."""

    def __init__(self, state: Durable, until: float) -> None:
        self._state, self._until = state, until
        self._outcome, self._is_done = Restored(), False
        self._last_certain_alert = 0  # the last that was raised before the archive's entries

    def run(self, source: Path | None, segments: list[Path]) -> Restored:
        state, outcome = self._state, self._outcome
        start, checkpointed = state.engine.position, state.journal.last
        known_end = read_end_mark(source) if source else 0
        if source:
            self._apply(self._journal_of(source))
        self._forget_again(segments, checkpointed)
        damage = []
        for path in sorted(segments, key=lambda path: read_header(path).first):
            header = read_header(path)
            known_end = max(known_end, header.first - 1)
            is_next = header.first <= state.journal.last + 1
            if is_next and header.follows == state.lineage.token_at(header.first - 1):
                try:
                    self._apply(self._entries_of(path))
                except InputError as error:
                    damage.append(str(error))
            elif is_next:  # written by a primary that the state had already left behind
                known_end = max([known_end, *(found.number for found in read_records(path))])
        if not self._is_done:
            outcome.shortfalls += damage
            if known_end > state.journal.last:
                outcome.shortfalls.append(
                    f"entry {state.journal.last + 1:,} is nowhere to be found, so it and the later"
                    f" ones, up to at least {known_end:,}, are not in the new state"
                )
        outcome.events, outcome.added = state.engine.position, state.engine.position - start
        return outcome

    def _journal_of(self, source: Path) -> Iterator[bytes]:
        path = source / journal.FILE_NAME
        try:
            if path.exists():
                with inspect(path) as connection:
                    yield from journal.bodies_after(connection, path, self._state.journal.last)
        except Damaged as error:
            if not read_end_mark(source):  # otherwise the loss is told with its size
                self._outcome.shortfalls.append(error.finding)

    def _entries_of(self, segment: Path) -> Iterator[bytes]:
        after = self._state.journal.last
        for number, body, _ in read_records(segment):
            if number > after:
                yield self._as_restored(body)

    def _as_restored(self, body: bytes) -> bytes:
        """Without a forgotten entity's events, an acknowledgement's id may be another alert's."""
        if self._outcome.is_renumbered and has_tag(body, "acknowledge"):
            tag, (ids, note), *written_at = unpack(body)
            certain = [number for number in ids if number <= self._last_certain_alert]
            return pack([tag, [certain, note], *written_at])
        return journal.VOID if has_tag(body, TOMBSTONE) else body

    def _apply(self, bodies: Iterable[bytes]) -> None:
        waiting, size = list[bytes](), 0
        try:
            for body in () if self._is_done else bodies:
                written_at = (unpack(body) or [])[2:]  # void and older entries have no time
                if written_at and written_at[0] > self._until:
                    self._is_done = True
                    break
                self._outcome.reached = written_at[0] if written_at else self._outcome.reached
                waiting.append(body)
                if (size := size + len(body)) >= _APPLY_BYTES:
                    self._follow(waiting)
                    waiting, size = [], 0
        except InputError:
            self._follow(waiting)  # what came before the damage is sound
            raise
        self._follow(waiting)

    def _follow(self, bodies: list[bytes]) -> None:
        for _ in self._state.follow(bodies):
            pass
        if self._state.crowded or self._state.journal.size > 16 * _APPLY_BYTES:
            self._state.checkpoint()

    def _forget_again(self, segments: list[Path], checkpointed: int) -> None:
        """Forget those who were forgotten after the checkpoint, even after the time to stop at.

        Their events are no longer in the archive, so this can come before its entries.
        """
        state, digests = self._state, set[str]()
        for path in segments:
            try:
                for number, body, _ in read_records(path):
                    if number > max(checkpointed, state.journal.last) and has_tag(body, TOMBSTONE):
                        digests.add(unpack(body)[1])
            except InputError as error:
                self._outcome.shortfalls.append(f"a forgotten entity may be back, since {error}")
        names = (
            {name for name in _names_in(state) if name_digest(name) in digests} if digests else ()
        )
        for name in sorted(names):
            state.forget_without_entry(name)
        self._outcome.forgotten, self._outcome.is_renumbered = len(names), bool(digests)
        self._last_certain_alert = state.outputs.last_alert


def _names_in(state: Durable) -> Iterator[str]:
    """The open entities, and the closed ones that still have alerts."""
    after = ""
    while names := state.names(after, _NAMES_PER_PAGE):
        yield from names
        after = names[-1]
    last_id = 0
    while alerts := state.outputs.alerts(last_id, _NAMES_PER_PAGE):
        yield from (alert["entity"] for alert in alerts)
        last_id = alerts[-1]["id"]


def _all_segments(archives: Sequence[Path]) -> list[Path]:
    for folder in archives:
        if not segments_in(folder):
            raise InputError(f"{folder} holds no archive")
    return [path for folder in archives for path in segments_in(folder)]


def _copy_checkpoint(source: Path, draft: Path, until: float) -> str | None:
    """Give the draft the source's checkpoint and an empty journal. Returns the source's epoch."""
    path = source / checkpoints.FILE_NAME
    if not path.exists():
        raise StateError(f"{source} holds no streamcat state")
    meta = check_checkpoint(path)
    if not meta:
        raise StateError(f"{source} holds no checkpoint")
    if meta.get("time", -math.inf) > until:
        taken = datetime.fromtimestamp(meta["time"], UTC).isoformat(timespec="seconds")
        raise StateError(f"{source} already reaches {taken}, so give an earlier backup")
    copy = draft / checkpoints.FILE_NAME
    with writing(copy):
        copy.touch(0o600)
        with closing(sqlite3.connect(copy)) as target:
            copy_file(path, target, draft, running=False)
    journal.Journal(draft / journal.FILE_NAME, meta["journal"]).close()
    return meta["epoch"][0] if "epoch" in meta else meta.get("copied_from")
