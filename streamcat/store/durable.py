"""An engine whose state outlives the process: the last checkpoint, plus the journal."""

import heapq
import logging
from collections.abc import Callable, Sequence
from itertools import chain, islice
from typing import Any, TypeVar

from streamcat.engine.core import EngineCore
from streamcat.engine.history import Retained
from streamcat.engine.pool import ThreadPool, WorkerLost
from streamcat.engine.settings import Settings
from streamcat.errors import StateError
from streamcat.results.events import Results
from streamcat.store.budget import Budget
from streamcat.store.checkpoints import Checkpoints
from streamcat.store.cursors import Cursors, Progress
from streamcat.store.entries import (
    Acknowledge,
    Close,
    Entry,
    Events,
    Forget,
    NewGraph,
    Tick,
    from_plain,
    in_runs,
    to_plain,
)
from streamcat.store.epoch import current_epoch
from streamcat.store.failures import WriteError
from streamcat.store.journal import Journal
from streamcat.store.outputs import Document, Outputs
from streamcat.store.pipeline import Pipeline
from streamcat.store.producers import Event, Producers, Reply, Stamp, Submission
from streamcat.store.refit_size import within
from streamcat.store.residency import Residency
from streamcat.store.saver import Saver
from streamcat.store.state import EarlyAnswer, State
from streamcat.values.batch import Batch

T = TypeVar("T")

_COPY_BYTES = 2**22  # of entities that a checkpoint copies between two batches
_RECOVERY_ATTEMPTS = 5

log = logging.getLogger(__name__)


class Durable:
    """A `State` whose every change is first written to the journal. Get one from `open_state`.

    From time to time a checkpoint stores the whole state, and the journal is trimmed behind it.
    A recovery reads the last checkpoint and applies the journal's entries again. All the methods
    belong to one thread.
    """

    _state: State  # which `_recover` builds from the files

    def __init__(
        self, files: Checkpoints, entries: Journal, budget: Budget, options: dict[str, Any]
    ) -> None:
        """`options` are the keywords of `EngineCore` that say where and how it runs."""
        self._files, self._journal, self._options = files, entries, options
        self._saver = Saver(files, entries, budget.unsaved)
        self._residency = Residency(budget, options["max_entities"])
        self._pipeline = Pipeline()
        self._scores: Any = None  # as of the last checkpoint, for recovery from a lost worker
        self.budget = budget
        self._half_forgotten: dict[str, bool] = {}  # not yet confirmed, and whether each was known
        self.failovers = 0

    @property
    def engine(self) -> EngineCore:
        """The engine, to read from. Only a journal entry may change it."""
        return self._state.engine

    @property
    def settings(self) -> Settings:
        """The settings in force."""
        return self._state.engine.settings

    @property
    def producers(self) -> Producers:
        """Each sender's sequence number and kept replies."""
        return self._state.producers

    @property
    def cursors(self) -> Cursors:
        """How far each feed has been read."""
        return self._state.cursors

    @property
    def outputs(self) -> Outputs:
        """The numbered alerts and graphs."""
        return self._state.outputs

    @property
    def latest(self) -> Results | None:
        """The results of the last commit, as a whole."""
        return self._state.latest

    @property
    def position(self) -> int:
        """The number of events up to the end of `latest`."""
        in_flight = self._pipeline.in_flight
        return in_flight.position if in_flight else self.engine.position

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
        """Adopt other settings, and `tell` what starts afresh under them.

        A crash at any point leaves either the old settings or the new, each with all events.
        """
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
        """End the background threads. What is in no journal entry or checkpoint is lost."""
        self._pipeline.close()
        self._saver.close()

    def commit(self, submissions: Sequence[Submission], replayed: bool = False) -> list[Reply]:
        """Make submissions durable, then apply them. On `WriteError` nothing has changed."""
        self._saver.settle()
        if self._saver.fullness > 3:  # checkpoints in the background are not keeping up
            self.checkpoint()
        return self._commit(Events(submissions, replayed))[-len(submissions) :]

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
        entry = Events(submissions)
        self._journal.append(to_plain(entry))
        return self._pipeline.push(self._state, entry)

    def end_commit(self) -> list[Reply]:
        """Wait for the replies of the last `begin_commit`."""
        return self._pipeline.push(self._state, Events([]))

    def commit_alone(self, event: Event, answer: EarlyAnswer) -> None:
        """`commit` for one event that the engine `can_recall`. It gets its `answer` soonest."""
        self._saver.settle()
        self._commit(event, answer)

    def load(self, batch: Batch) -> Results:
        """Step history without the journal. It is stored by the next checkpoint, or not at all."""
        self._saver.settle()
        history = Events([Submission(batch, [], [])], replayed=True)
        (reply,) = self._state.apply(history)
        if self.crowded:
            self._saver.stage()
        assert reply.results is not None
        return reply.results

    def ask(self, question: Callable[[EngineCore], T]) -> T:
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
        return within(self.engine.queries.retained(entity), self.engine, self.budget.refit)

    def close_episode(
        self, entity: str, stamp: Stamp | None = None, progress: Progress | None = None
    ) -> bool:
        """See `EngineCore.close`. On `WriteError` nothing has changed."""
        known = self.ask(lambda engine: engine.queries.describe(entity)) is not None
        self._commit(Close(entity, stamp, progress))
        return known

    def forget(self, entity: str) -> bool:
        """Remove an entity from memory and from the files. Returns whether it was known.

        After a `WriteError` its traces may remain. Calling again finishes the work.
        """
        known = self.ask(lambda engine: engine.queries.describe(entity)) is not None
        self._await_checkpoint()
        if known or entity not in self._half_forgotten:
            self._commit(Forget(entity))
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
        self._commit(Tick(elapsed))

    def acknowledge(self, ids: list[int], note: Document) -> list[int]:
        """Store a note on those of these alerts that have none, and return their ids."""
        if ids := self.outputs.unacknowledged(ids):
            self._commit(Acknowledge(ids, note))
        return ids

    def add_graph(self, graph: Document, journal: bool = True) -> Document:
        """Store a graph as the next version. One that follows a `load` is not journalled."""
        (self._commit if journal else self._state.apply)(NewGraph(graph))
        return self.outputs.unsaved_graphs[-1]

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

    def _commit(self, entry: Entry, answer: EarlyAnswer | None = None) -> list[Reply]:
        """Write an entry to the journal, and then apply it.

        If a worker is lost on the way, the recovery applies the entry. The replies to this entry
        are then the last of those returned.
        """
        self._journal.append(to_plain(entry))
        try:
            return self._state.apply(entry, answer)
        except WorkerLost as error:
            return self._fail_over(error)

    def _recover(self) -> list[Reply]:
        """Rebuild the state from the files. Returns the replies to the journal's last entries."""
        meta, saver = self._files.meta(), self._saver
        settings = Settings.from_dict(meta["settings"])
        saver.reset(meta)
        engine = EngineCore(settings, store=saver.entities, shared=meta["engine"], **self._options)
        producers = Producers(self._files.producers(), saver.replies)
        cursors = Cursors(meta.get("cursors"))
        self._state = State(engine, producers, cursors, saver.outputs, self._residency)
        self._residency.make_room(engine)
        if self._scores:
            engine.resume_scores(self._scores)

        replies = []
        entries = (
            from_plain(plain, settings.inputs) for plain in self._journal.after(saver.covered)
        )
        for entry in in_runs(entries, engine.reader):
            saver.settle()
            replies = self._state.apply(entry)
        return replies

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
