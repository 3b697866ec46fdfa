"""An engine whose state outlives the process: the last checkpoint, plus the journal."""

import heapq
import logging
import secrets
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import wait
from itertools import chain, islice
from typing import Any, TypeVar

from streamcat.engine.codec import pack, unpack
from streamcat.engine.core import EngineCore
from streamcat.engine.history import Retained
from streamcat.engine.model import Model
from streamcat.engine.pool import ThreadPool, WorkerLost
from streamcat.engine.settings import Settings
from streamcat.errors import StateError
from streamcat.results.events import Results
from streamcat.store.budget import Budget
from streamcat.store.checkpoints import Checkpoints, is_entity
from streamcat.store.cursors import Cursors, Progress
from streamcat.store.entries import (
    SWEEPING,
    Acknowledge,
    Check,
    Close,
    Dated,
    Entry,
    Events,
    Forget,
    NewGraph,
    NewSettings,
    Padding,
    Rearm,
    Tick,
    UseModel,
    decode,
    is_sweeping,
    join_events,
    to_plain,
)
from streamcat.store.epoch import current_epoch, renew_marker
from streamcat.store.failures import NotPrimary, StillHeld, WriteError
from streamcat.store.frozen import Frozen
from streamcat.store.gateway_book import GatewayBook
from streamcat.store.journal import Journal
from streamcat.store.lineage import Lineage, Run
from streamcat.store.member import Member, Place
from streamcat.store.models import KeptModels, check_usable
from streamcat.store.outputs import Document, Outputs
from streamcat.store.pipeline import Pipeline
from streamcat.store.producers import Event, Producers, Reply, Stamp, Submission, submission_from
from streamcat.store.refit_size import within
from streamcat.store.residency import Residency
from streamcat.store.saver import Saver
from streamcat.store.state import EarlyAnswer, State
from streamcat.values.batch import Batch

T = TypeVar("T")

_COPY_BYTES = 2**22  # of entities that a checkpoint copies between two batches
_RECOVERY_ATTEMPTS = 5
_OVERFULL = 3  # the `Saver.fullness` at which commits wait for a checkpoint
_PROBE_BYTES = (2**16, 2**22)  # the least and the most that test a disk for room
_WAIT_SECONDS = 0.1  # between calls of `on_wait`
_NO_ANSWER = EarlyAnswer(lambda result: None, is_observed=True)

log = logging.getLogger(__name__)


class Durable:
    """A `State` whose every change is first written to the journal. Get one from `open_state`.

    From time to time a checkpoint stores the whole state, and the journal is trimmed behind it.
    A recovery reads the last checkpoint and applies the journal's entries again. All the methods
    belong to one thread.

    While it `is_standby`, it writes no entry of its own, and only follows another journal.
    """

    _state: State  # which `_recover` builds from the files

    def __init__(
        self, files: Checkpoints, journal: Journal, budget: Budget, options: dict[str, Any]
    ) -> None:
        """`options` are the keywords of `EngineCore` that say where and how it runs."""
        self.files, self.journal, self._options = files, journal, options
        self._saver = Saver(files, journal, budget.unsaved)
        self._residency = Residency(budget, options["max_entities"])
        self._pipeline = Pipeline()
        self._scores: Any = None  # as of the last checkpoint, for recovery from a lost worker
        self._bypassed_journal = False  # whether the state holds a change that no entry describes
        self.budget = budget
        self._half_forgotten: dict[str, bool] = {}  # not yet confirmed, and whether each was known
        self.failovers = 0  # recoveries from a lost worker
        self.is_standby = False
        self.on_wait: Callable[[], None] = lambda: None  # called often while a checkpoint blocks
        self._next_term: int | None = None  # of the run that the next entry is to begin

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
    def lineage(self) -> Lineage:
        """Which primary wrote which entries."""
        return self._state.lineage

    @property
    def models(self) -> KeptModels:
        """The latest changes of model, which can be undone."""
        return self._state.models

    @property
    def place(self) -> Place | None:
        """Which part of a sharded state this is, if it is one."""
        return self._state.place

    @property
    def member(self) -> Member:
        """A shard's side of what the shards share."""
        assert self._state.member
        return self._state.member

    @property
    def book(self) -> GatewayBook:
        """What a gateway keeps."""
        assert self._state.book
        return self._state.book

    @property
    def memory_notice(self) -> str | None:
        """A sentence while the process is over its `--memory`."""
        return self._residency.notice

    @property
    def differs(self) -> bool:
        """Whether this standby has come to other results than its primary."""
        return self._state.differs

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
        if not self.files.meta():
            blank = dict.fromkeys(("journal", "last_alert", "last_graph"), 0)
            empty = dict.fromkeys(("engine", "cursors"))
            self.files.write_meta({"settings": settings.to_dict(), **empty, **blank})
        self._recover()
        meta = self.files.meta()
        if self.unsaved_entries and not meta.keys() & {"cursors", "epoch"}:  # as in format 1
            log.warning(
                "the first release did not stop cleanly, so its last events were scored again:"
                " alerts after id %d may differ from those it gave, and should be fetched again",
                meta["last_alert"],
            )
        self.epoch = current_epoch(self.files, meta.get("epoch"), self.outputs.last_alert)
        if self.lineage.term:  # another node may have gone on with the last run
            self.begin_run(self.lineage.term)

    def begin_run(self, term: int) -> None:
        """Have this node's next entries belong to a run of their own. See `lineage.py`."""
        self._next_term = term

    def change(self, settings: Settings, tell: Callable[[str], None], tentative: bool) -> None:
        """Adopt other settings, and `tell` what starts afresh under them.

        A `tentative` change is not journalled. Like a `load`, it is stored by the next checkpoint
        or not at all.
        """
        Model(settings, details=False)  # an entry that cannot be applied must not be written
        entry = NewSettings(self.settings, settings)
        self.checkpoint()
        if tentative:
            self._bypassed_journal = True
            self._state.apply(entry, time.time())
        else:
            self.write(entry)
        for note in self._state.notes:
            tell(note)
        if not tentative:
            self.checkpoint()

    def use_model(self, file: bytes, by: str, token: str = "") -> list[str]:
        """Change to the model in a file. Returns what could not be taken from it, in sentences.

        A file that is damaged or does not fit is refused, and changes nothing.
        """
        check_usable(file, self.settings)  # an entry that cannot be applied must not be written
        self.write(UseModel(file, by, token))
        return self._state.notes

    def stop(self) -> None:
        """Take a last checkpoint, as a service does when it is told to stop."""
        self.checkpoint()
        renew_marker(self.files, self.epoch)

    def close(self) -> None:
        """End the background threads. What is in no journal entry or checkpoint is lost."""
        self._pipeline.close()
        self._saver.close()

    def commit(self, submissions: Sequence[Submission], replayed: bool = False) -> list[Reply]:
        """Make submissions durable, then apply them. On `WriteError` nothing has changed."""
        self._relieve_memory()
        return self.write(Events(submissions, replayed))[-len(submissions) :]

    def write(self, entry: Entry, answer: EarlyAnswer | None = None) -> list[Reply]:
        """Write an entry to the journal, and then apply it. On `WriteError` nothing has changed.

        If a worker is lost on the way, the recovery applies the entry. The replies to this entry
        are then the last of those returned.
        """
        if isinstance(entry, SWEEPING):
            self.finish_checkpoint()
        now = self._append(entry)
        try:
            return self._state.apply(entry, now, answer)
        except WorkerLost as error:
            return self._fail_over(error)

    def follow(self, bodies: Sequence[bytes]) -> Iterator[Entry]:
        """Sync another journal's next entries to this one. On `WriteError` nothing has changed.

        Iterating over the result applies them, and gives each once it has been applied.
        """
        self._relieve_memory()
        if any(map(is_sweeping, bodies)):
            self.finish_checkpoint()
        self.journal.extend(bodies)
        return self._apply_followed(bodies)

    def probe(self) -> None:
        """Raise `WriteError` if the disk would still refuse the latest commit that it refused."""
        least, most = _PROBE_BYTES
        self._relieve_memory()
        self.write(Padding(min(max(self.journal.refused_bytes, least), most)))

    def write_check(self) -> None:
        """Journal a digest of the state, with which a standby compares its own."""
        entity = self._state.latest_entity
        self._append(Check(entity, self.ask(lambda _: self._state.digest(entity))))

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
        return self._pipeline.push(self._state, entry, self._append(entry))

    def end_commit(self) -> list[Reply]:
        """Wait for the replies of the last `begin_commit`."""
        return self._pipeline.push(self._state, Events([]), 0.0)

    def commit_alone(self, event: Event, answer: EarlyAnswer) -> None:
        """`commit` for one event that the engine `can_recall`. It gets its `answer` soonest."""
        self._saver.settle()
        self.write(event, answer)

    def load(self, batch: Batch) -> Results:
        """Step history without the journal. It is stored by the next checkpoint, or not at all."""
        self._saver.settle()
        history = Events([Submission(batch, [], [])], replayed=True)
        self._bypassed_journal = True
        (reply,) = self._state.apply(history, time.time())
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
        stored = (n for n in self.files.names(after) if is_entity(n) and not unsaved.is_deleted(n))
        found = {n for n in chain(resident, unsaved.names()) if n > after and is_entity(n)}
        return heapq.nsmallest(limit, found.union(islice(stored, limit)))

    def retained(self, entity: str | None = None) -> Retained:
        """The events to fit a graph from: the latest that leave the fit within its memory."""
        return within(self.engine.queries.retained(entity), self.engine, self.budget.refit)

    def close_episode(
        self, entity: str, stamp: Stamp | None = None, progress: Progress | None = None
    ) -> bool:
        """End an entity's episode. Returns whether it had one. On `WriteError` nothing changed."""
        known = self.ask(lambda engine: engine.queries.describe(entity)) is not None
        self.write(Close(entity, stamp, progress))
        return known

    def forget(self, entity: str, resume: bool = False) -> bool:
        """Remove an entity from memory and from the files. Returns whether it was known.

        After a `WriteError` its traces may remain. Calling again finishes the work, and
        with `resume` it then leaves alone any events that have come since.
        """
        if not resume:
            known = self.ask(lambda engine: engine.queries.describe(entity)) is not None
            if known or entity not in self._half_forgotten:
                self.write(Forget(entity))
                self._half_forgotten[entity] = known
        try:
            if self.erasing:
                self._await_checkpoint()
            if self.outputs.forgotten:
                self.checkpoint()
            self.erase()
        except WriteError as error:
            kind = StillHeld if isinstance(error, StillHeld) else WriteError
            raise kind(f"the entity is forgotten, but not yet erased: {error}") from error
        return self._half_forgotten.pop(entity, False)

    def is_being_forgotten(self, entity: str) -> bool:
        """Whether a `forget` of this entity has begun, and has not been confirmed."""
        return entity in self._half_forgotten

    def forget_without_entry(self, entity: str) -> None:
        """`forget`, for a restore, whose journal must keep the numbers of the archive's entries."""
        self._state.apply(Forget(entity), time.time())
        self.checkpoint()
        self.erase()

    @property
    def erasing(self) -> bool:
        """Whether a forgotten entity may still be found in the files' bytes."""
        return self._saver.erasing

    def is_unsaved(self, entity: str) -> bool:
        """Whether an entity has changed since the last checkpoint."""
        return self.engine.entities.has_changed(entity) or entity in self._saver.entities

    def erase(self) -> None:
        """Go on with an erasure that a reader, a full disk or a crash has held up."""
        self._saver.erase()

    def tick(self, elapsed: float | None) -> None:
        """Let seconds pass on the clock of the silence rule. None is a service's start."""
        self.write(Tick(elapsed))

    def acknowledge(self, ids: list[int], note: Document | None) -> list[int]:
        """Store a note on these alerts, or with None remove it. Returns the ids that changed."""
        if ids := self.outputs.changed_by(ids, note):
            self.write(Acknowledge(ids, note))
        return ids

    def rearm(self) -> None:
        """Have each limit that is still broken alert once more."""
        self.write(Rearm())

    def add_graph(self, graph: Document, journal: bool = True) -> Document:
        """Store a graph as the next version. One that follows a `load` is not journalled."""
        if journal:
            self.write(NewGraph(graph))
        else:
            self._bypassed_journal = True
            self._state.apply(NewGraph(graph), time.time())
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
        return self.journal.last - self._saver.covered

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
        self._residency.before_checkpoint()
        self._next_scores = self.ask(lambda engine: engine.running_scores())
        parts = self.ask(lambda engine: engine.shared_parts())
        shared = Frozen(parts, self.files.folder, self.budget.unsaved // 2)
        if self._bypassed_journal:
            self._bypassed_journal = False
            self.journal.skip()
            self.lineage.add(Run(self.journal.last, secrets.token_hex(8), self.lineage.term))
        meta = {
            "settings": self.settings.to_dict(),
            "engine": shared,
            "cursors": self.cursors.to_plain(),
            "lineage": self.lineage.runs,
            "differs": self.differs,
            "models": self.models.changes,
            "place": self._state.packed_place(),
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

    def finish_checkpoint(self) -> None:
        """Wait for any checkpoint that is under way. If it fails, the next has its changes."""
        try:
            self._await_checkpoint()
        except WriteError as error:
            if self.busy:  # the disk has no room even for its copies
                raise
            log.error("a checkpoint failed: %s", error)

    def checkpoint(self) -> None:
        """Store everything up to now, and wait for it."""
        self._await_checkpoint()
        while True:
            failovers = self.failovers
            self.begin_checkpoint()
            self._await_checkpoint()
            if self.failovers == failovers:
                return

    def _append(self, entry: Entry) -> float:
        """Write an entry to the journal. Returns the time that it was given."""
        if self.is_standby:
            raise NotPrimary("this node is the standby")
        now = time.time()
        if self._next_term is not None:
            # Not by `append`, which could leave a void entry here that belongs to the last run.
            run = Run(self.journal.last + 1, secrets.token_hex(8), self._next_term)
            self.journal.extend([pack([*to_plain(run), now])])
            self._state.apply(run, now)
            self._next_term = None
        self.journal.append([*to_plain(entry), now])
        return now

    def _relieve_memory(self) -> None:
        """Make room for more results, or raise `WriteError`."""
        self._saver.settle()
        if self._saver.fullness > _OVERFULL:  # checkpoints in the background are not keeping up
            self.checkpoint()

    def _decoded(self, bodies: Iterable[bytes]) -> Iterator[Dated]:
        """Each entry is read only when the one before, which may change the settings, is done."""
        now = time.time()
        return filter(None, (decode(body, self.settings.inputs, now) for body in bodies))

    def _apply_followed(self, bodies: Sequence[bytes]) -> Iterator[Entry]:
        entries = self._decoded(bodies)
        if len(bodies) > 1:  # a lone `Event` is quicker as it is
            entries = join_events(entries, lambda: self.engine.reader)
        try:
            for entry, written_at in entries:
                if isinstance(entry, Event) and not self.engine.can_recall(
                    entry.time, entry.values
                ):
                    entry = Events([submission_from([entry], self.engine.reader)])
                self._state.apply(entry, written_at, _NO_ANSWER)
                yield entry
        except WorkerLost as error:
            self._fail_over(error)

    def _recover(self) -> list[Reply]:
        """Rebuild the state from the files. Returns the replies to the journal's last entries."""
        meta, saver = self.files.meta(), self._saver
        settings = Settings.from_dict(meta["settings"])
        saver.reset(meta)
        engine = EngineCore(
            settings, store=saver.entities, shared=self.files.shared_state(), **self._options
        )
        producers = Producers(self.files.producers(), saver.replies)
        cursors, lineage = Cursors(meta.get("cursors")), Lineage(meta.get("lineage", ()))
        self._state = State(engine, producers, cursors, saver.outputs, lineage, self._residency)
        self._state.differs = meta.get("differs", False)
        self._state.models = KeptModels(meta.get("models", ()))
        if meta.get("place"):
            place, stored = unpack(meta["place"])
            self._state.take_place(Place(*place), stored)
        self._residency.make_room(engine)
        if self._scores:
            engine.resume_scores(self._scores)

        replies = []
        entries = self._decoded(self.journal.all_bodies(saver.covered))
        for entry, written_at in join_events(entries, lambda: engine.reader):
            saver.settle()
            replies = self._state.apply(entry, written_at)
        return replies

    def _await_checkpoint(self) -> None:
        while self.busy:
            if self._saver.written is not None:
                wait([self._saver.written], _WAIT_SECONDS)
            self.on_wait()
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
