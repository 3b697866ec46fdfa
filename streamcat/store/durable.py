"""An engine whose state outlives the process: the last checkpoint, plus the journal."""

import heapq
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeVar

from streamcat.engine.alerts.notices import dropped
from streamcat.engine.engine import Engine
from streamcat.engine.history import Retained
from streamcat.engine.pool import Pool, ThreadPool, WorkerLost
from streamcat.engine.results import Results
from streamcat.engine.settings import Settings
from streamcat.errors import SettingsError, StateError
from streamcat.store import checkpoints, directory, journal
from streamcat.store.applied import Applied
from streamcat.store.budget import Budget
from streamcat.store.checkpoints import Checkpoints
from streamcat.store.cursors import Progress
from streamcat.store.epoch import current_epoch
from streamcat.store.failures import WriteError
from streamcat.store.journal import Journal
from streamcat.store.outputs import Document
from streamcat.store.producers import Event, Reply, Stamp, Submission
from streamcat.store.refit_size import within
from streamcat.store.stored_settings import reconcile
from streamcat.values.batch import Batch

T = TypeVar("T")

MAX_ENTITIES = 100_000  # resident, by default
_COPY_BYTES = 2**22  # of entities that a checkpoint copies between two batches
_RECOVERY_ATTEMPTS = 5

log = logging.getLogger(__name__)


@contextmanager
def open_state(
    path: Path | None,
    given: Mapping[str, Any],
    *,
    pool: Pool | None = None,
    max_entities: int = MAX_ENTITIES,
    budget: Budget | None = None,
    change_settings: Callable[[str], None] | None = None,
    tentative: bool = False,
    details: bool = False,
) -> Iterator["Durable"]:
    """Open or create a state directory, or a temporary state if `path` is None.

    `given` holds the settings that the user stated; the others come from the stored state.
    They may contradict it only with `change_settings`, which is told what will start afresh.
    A `tentative` change is stored only with the history that is then loaded, and never journalled.
    Leaving the block takes no checkpoint, so it is no different from a crash.
    """
    with ExitStack() as stack:
        pool = stack.enter_context(closing(pool or ThreadPool()))
        stored = None
        if path is not None and (path.exists() or Settings.from_dict(given).channels):
            stack.enter_context(directory.claim(path))
            stored = directory.check(path)
        settings = reconcile(stored, given, path, may_change=change_settings is not None)
        if not settings.channels:
            raise SettingsError("name the channels with --categorical, --count, --bins or --config")
        if path is not None and stored is None:
            stack.enter_context(directory.removed_if_unused(path))
        files = stack.enter_context(closing(Checkpoints(path and path / checkpoints.FILE_NAME)))
        covered = files.meta().get("journal", 0)
        entries = stack.enter_context(closing(Journal(path and path / journal.FILE_NAME, covered)))
        options = {"pool": pool, "max_entities": max_entities, "details": details}
        state = stack.enter_context(
            closing(Durable(files, entries, budget or Budget.of(), options))
        )
        state.start(settings)
        if state.settings != settings:
            if note := dropped(state.settings.alerts, settings.alerts):
                (change_settings or log.warning)(note)
            state.change(settings, change_settings or (lambda note: None), tentative)
        yield state


class Durable(Applied):
    """Get one from `open_state`. All its methods belong to one thread."""

    def __init__(
        self, files: Checkpoints, entries: Journal, budget: Budget, options: dict[str, Any]
    ) -> None:
        super().__init__(files, entries, budget, options)
        self._half_forgotten: dict[str, bool] = {}  # not yet confirmed, and whether each was known
        self.failovers = 0

    def start(self, settings: Settings) -> None:
        """Recover, or begin a new state with these settings."""
        if not self._files.meta():
            blank = dict.fromkeys(("journal", "last_alert", "last_graph"), 0)
            empty = dict.fromkeys(("engine", "cursors"))
            self._files.write_meta({"settings": settings.to_dict(), **empty, **blank})
        self._recover()
        meta = self._files.meta()
        if self.unsaved_entries and not meta.keys() & {"cursors", "epoch"}:  # as in format 1
            log.warning(
                "the first release did not stop cleanly, so its last events were scored again:"
                " alerts after id %d may differ from those it gave, and should be fetched again",
                meta["last_alert"],
            )
        self.epoch = current_epoch(self._files, meta.get("epoch"), self.outputs.last_alert)

    def change(self, settings: Settings, tell: Callable[[str], None], tentative: bool) -> None:
        """A crash at any point leaves either the old settings or the new, each with all events."""
        self.checkpoint()  # the journal was written under the old ones
        while self.settings != settings:  # a lost worker would take it back to them
            if self.settings.inputs != settings.inputs:
                self.producers.drop_digests()
            for note in self.ask(lambda engine: engine.retune(settings)):
                tell(note)
            self._residency.make_room(self.engine)
            if not tentative:
                self.checkpoint()

    def close(self) -> None:
        """Drop whatever is not stored."""
        self._scorer.shutdown()
        self._saver.close()

    def commit(self, submissions: Sequence[Submission], replayed: bool = False) -> list[Reply]:
        """Make submissions durable, then apply them. On `WriteError` nothing has changed."""
        self._saver.settle()
        if self._saver.fullness > 3:  # checkpoints in the background are not keeping up
            self.checkpoint()
        self._record(submissions, replayed)
        try:
            return self._apply(submissions, replayed)
        except WorkerLost as error:
            return self._fail_over(error)

    @property
    def may_overlap(self) -> bool:
        """Whether nothing has to be tidied before the next commit, and no worker can be lost."""
        tidy = self._saver.is_settled and not (self.crowded or self.copying)
        return tidy and isinstance(self.engine.pool, ThreadPool)

    def begin_commit(self, submissions: Sequence[Submission]) -> list[Reply]:
        """`commit` some events, but score them in another thread. Returns the last call's replies.

        The journal takes these while those are still being scored. Until `end_commit`, only the
        `position`, the producers, the cursors and the outputs may be used.
        """
        self._record(submissions, replayed=False)
        return self._apply_in_turn(submissions)

    def end_commit(self) -> list[Reply]:
        """Wait for the replies of the last `begin_commit`."""
        return self._apply_in_turn([])

    def commit_alone(
        self, event: Event, answer: Callable[[dict[str, Any]], None], observed: bool
    ) -> None:
        """`commit` for an event that the engine `can_recall`, which gets its `answer` soonest.

        Whatever can wait comes after that. `latest` is made only if it is `observed`.
        """
        self._saver.settle()
        self._journal.append(["event", event])
        result = self.engine.score(event.entity, event.time, event.values, learn=True)
        answer(result)
        self.latest = None
        if observed or event.stamp or result["alerts"]:
            self.latest = self.engine.recall(result)
            self.outputs.add_alerts(self.latest)
        if event.stamp:
            self.producers.record(event.stamp, Reply(self.latest, event.problems, []))

    def load(self, batch: Batch) -> Results:
        """Step history without the journal. It is stored by the next checkpoint, or not at all."""
        self._saver.settle()
        results = self._step(batch, replayed=True)
        if self.crowded:
            self._saver.stage()
        return results

    def ask(self, question: Callable[[Engine], T]) -> T:
        """Read from the engine, recovering first if a worker turns out to be lost."""
        for _ in range(_RECOVERY_ATTEMPTS):
            try:
                return question(self.engine)
            except WorkerLost as error:
                self._fail_over(error)
        return question(self.engine)

    def names(self, after: str, limit: int) -> list[str]:
        """The first entities, in order, whose names sort after this one."""
        resident, unsaved = self.engine.entities.names(), self._saver.entities
        stored = (name for name in self._files.names(after) if not unsaved.is_deleted(name))
        found = {name for name in chain(resident, unsaved.names()) if name > after}
        return heapq.nsmallest(limit, found.union(islice(stored, limit)))

    def retained(self, entity: str | None = None) -> Retained:
        """The events to fit a graph from: the latest that leave the fit within its memory."""
        return within(self.engine.retained(entity), self.engine, self.budget.refit)

    def close_episode(
        self, entity: str, stamp: Stamp | None = None, progress: Progress | None = None
    ) -> bool:
        """See `Engine.close`. On `WriteError` nothing has changed."""
        known = self.ask(lambda engine: engine.describe(entity)) is not None
        self._journal.append(["close", [entity, stamp, progress]])
        try:
            self._close(entity, stamp, progress)
        except WorkerLost as error:
            self._fail_over(error)
        return known

    def forget(self, entity: str) -> bool:
        """Remove an entity from memory and from the files. Returns whether it was known.

        After a `WriteError` its traces may remain. Calling again finishes the work.
        """
        known = self.ask(lambda engine: engine.describe(entity)) is not None
        self._await_checkpoint()
        if known or entity not in self._half_forgotten:
            self._journal.append(["forget", entity])
            self.ask(lambda _: self._forget(entity))
            self._half_forgotten[entity] = known
        try:
            if self.outputs.forgotten:
                self.checkpoint()
            self.erase()
        except WriteError as error:
            raise WriteError(f"the entity is forgotten, but not yet erased: {error}") from error
        return self._half_forgotten.pop(entity)

    @property
    def erasing(self) -> bool:
        """Whether a forgotten entity may still be found in the files' bytes."""
        return self._saver.erasing

    def erase(self) -> None:
        """Take up an erasure that a reader, a full disk or a crash has held up."""
        self._saver.erase()

    def tick(self, elapsed: float | None) -> None:
        """Let seconds pass for silence; None is a service's start. See `Guards.resume`."""
        self._journal.append(["tick", elapsed])
        self._tick(elapsed)

    def acknowledge(self, ids: list[int], note: Document) -> list[int]:
        """Store a note on those of these alerts that have none, and return their ids."""
        if ids := self.outputs.unacknowledged(ids):
            self._journal.append(["acknowledge", [ids, note]])
            self.outputs.acknowledge(ids, note)
        return ids

    def add_graph(self, graph: Document, journal: bool = True) -> Document:
        """Store a graph as the next version."""
        if journal:
            self._journal.append(["graph", graph])
        return self.outputs.add_graph(graph)

    @property
    def busy(self) -> bool:
        """Whether a checkpoint is under way."""
        return self._saver.checkpoint is not None

    @property
    def copying(self) -> bool:
        """Whether a checkpoint is waiting for calls to `advance`."""
        return self.busy and self._saver.written is None

    @property
    def unsaved_entries(self) -> int:
        """The journal entries that a restart would apply again."""
        return self._journal.last - self._saver.covered

    @property
    def crowded(self) -> bool:
        """Whether evicted entities, replies or alerts are piling up."""
        return self._saver.fullness >= 1

    def watch_memory(self) -> None:
        """Have the entities yield if the process is near its limit. Batches do this themselves."""
        self._residency.make_room(self.engine)

    def begin_checkpoint(self) -> None:
        """Fix what the checkpoint will hold. Scoring goes on between calls to `advance`."""
        assert not self.busy
        self._saver.settle()
        shared, self._next_scores = self.ask(lambda e: (e.shared_state(), e.running_scores()))
        meta = {
            "settings": self.settings.to_dict(),
            "engine": shared,
            "cursors": self.cursors.to_plain(),
        }
        checkpoint = self._saver.begin(meta, self.producers.take_changes())
        self.engine.entities.begin_copy(checkpoint.entities.update)

    def advance(self) -> None:
        """Take the checkpoint's next short step.

        1. Copy some of the changed entities. Any that an event touches are copied first.
        2. With all copied, write it in the background.
        3. Once it is written, trim the journal.
        """
        if self.copying:
            self._saver.settle()
            most = max(_COPY_BYTES // self.engine.entities.row_bytes, 1)
            done = self.ask(lambda engine: engine.entities.copy_pending(most))
            if done and self.busy:
                self._saver.write()
        elif self._saver.written is not None and self._saver.written.done():
            self._saver.finish()
            self._scores = self._next_scores
            self._saver.trim()

    def checkpoint(self) -> None:
        """Store everything up to now, and wait for it."""
        self._await_checkpoint()
        while True:
            failovers = self.failovers
            self.begin_checkpoint()
            self._await_checkpoint()
            if self.failovers == failovers:
                return

    def _record(self, submissions: Sequence[Submission], replayed: bool) -> None:
        plain = [submission.to_plain() for submission in submissions]
        self._journal.append(["replayed" if replayed else "events", plain])

    def _await_checkpoint(self) -> None:
        while self.busy:
            if self._saver.written is not None:
                self._saver.written.exception()
            self.advance()

    def _fail_over(self, error: WorkerLost) -> list[Reply]:
        """Start new workers from the files. The old ones are never spoken to again."""
        self.failovers += 1
        if self._saver.written is not None:
            try:
                self._await_checkpoint()
            except WriteError as failure:
                log.error("checkpoint failed: %s", failure)
        for _ in range(_RECOVERY_ATTEMPTS):
            log.warning("recovering from the checkpoint and the journal: %s", error)
            try:
                return self._recover()
            except WorkerLost as again:
                error = again
            except WriteError as failure:  # half recovered, so it cannot serve on
                raise StateError(str(failure)) from failure
        raise error
