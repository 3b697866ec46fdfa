"""An engine whose state outlives the process: the last checkpoint, plus the journal."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, TypeVar

from streamcat.engine.engine import Engine
from streamcat.engine.pool import Pool, ThreadPool, WorkerLost
from streamcat.engine.results import Results
from streamcat.engine.settings import Settings
from streamcat.errors import SettingsError
from streamcat.store import checkpoints, directory, journal
from streamcat.store.checkpoints import Blobs, Checkpoint, Checkpoints, StoredEntities
from streamcat.store.journal import Journal
from streamcat.store.outputs import Document, Outputs
from streamcat.store.producers import Producers, Reply, Submission
from streamcat.store.sqlite import WriteError
from streamcat.values.batch import Batch

T = TypeVar("T")

MAX_ENTITIES = 100_000  # resident, by default
_SPILL_BYTES = 64 * 2**20  # of evicted entities, at which they are written out
_COPIES_PER_TURN = 1024  # entities that a checkpoint copies between two batches
_RECOVERY_ATTEMPTS = 5
_RECOVERY_EVENTS = 8192

log = logging.getLogger(__name__)


@contextmanager
def open_state(
    path: Path | None,
    given: Mapping[str, Any],
    *,
    pool: Pool | None = None,
    max_entities: int = MAX_ENTITIES,
    details: bool = False,
) -> Iterator["Durable"]:
    """Open or create a state directory, or a temporary state if `path` is None.

    `given` holds the settings that the user stated; the others come from the stored state.
    Leaving the block takes no checkpoint, so it is no different from a crash.
    """
    with ExitStack() as stack:
        pool = stack.enter_context(closing(pool or ThreadPool()))
        stored = None
        if path is not None and (path.exists() or Settings.from_dict(given).channels):
            stack.enter_context(directory.claim(path))
            stored = directory.check(path)
        settings = directory.reconcile(stored, given, path)
        if not settings.channels:
            raise SettingsError("name the channels with --categorical, --count, --bins or --config")
        if path is not None and stored is None:
            stack.enter_context(directory.removed_if_unused(path))
        files = stack.enter_context(closing(Checkpoints(path and path / checkpoints.FILE_NAME)))
        covered = files.meta().get("journal", 0)
        entries = stack.enter_context(closing(Journal(path and path / journal.FILE_NAME, covered)))
        writer = stack.enter_context(ThreadPoolExecutor(1, "streamcat-checkpoint"))
        options = {"pool": pool, "max_entities": max_entities, "details": details}
        yield Durable(settings, files, entries, writer, options)


class Durable:
    """Get one from `open_state`. All its methods belong to one thread."""

    # All of these are rebuilt from the files by `_recover`.
    engine: Engine
    producers: Producers
    outputs: Outputs
    _entities: StoredEntities
    _covered: int  # the journal entry up to which the last checkpoint reaches
    _unsaved_producers: Blobs

    def __init__(
        self,
        settings: Settings,
        files: Checkpoints,
        entries: Journal,
        writer: ThreadPoolExecutor,
        options: dict[str, Any],
    ) -> None:
        self._files, self._journal, self._writer, self._options = files, entries, writer, options
        self._checkpoint: Checkpoint | None = None  # under way
        self._written: Future[None] | None = None
        self._scores: Any = None  # as of the last checkpoint, for recovery from a lost worker
        self.settings = settings
        self.failovers = 0
        self.latest: Results | None = None  # of the last commit, as a whole
        if not files.meta():
            files.write(Checkpoint(0, _meta(settings, None, 0, 0), {}, {}, [], []))
        self._recover()
        if self.engine.settings != settings:
            # The journal has been applied under the old alert settings, as it was the first time.
            self.checkpoint()
            self.engine.retune(settings)
            self.checkpoint()

    def commit(self, submissions: Sequence[Submission]) -> list[Reply]:
        """Make submissions durable, then apply them. On `WriteError` nothing has changed."""
        if self._entities.waiting_bytes > 4 * _SPILL_BYTES:
            self.checkpoint()
        self._journal.append(["events", [submission.to_plain() for submission in submissions]])
        try:
            return self._apply(submissions)
        except WorkerLost as error:
            return self._fail_over(error)

    def load(self, batch: Batch) -> Results:
        """Step history without the journal. It is stored by the next checkpoint, or not at all."""
        results = self.engine.step(batch)
        self.outputs.add_alerts(results)
        if self.crowded:
            self._files.stage(self._entities.seal())
            self._entities.sealed = {}
        return results

    def ask(self, question: Callable[[Engine], T]) -> T:
        """Read from the engine, recovering first if a worker turns out to be lost."""
        for _ in range(_RECOVERY_ATTEMPTS):
            try:
                return question(self.engine)
            except WorkerLost as error:
                self._fail_over(error)
        return question(self.engine)

    def forget(self, entity: str) -> bool:
        """Remove an entity from memory and from the files. Returns whether it was known."""
        known = self.ask(lambda engine: engine.describe(entity)) is not None
        self._await_checkpoint()
        self._journal.append(["forget", entity])
        self.ask(lambda _: self._forget(entity))
        self.checkpoint()
        return known

    def add_graph(self, graph: Document, journal: bool = True) -> Document:
        """Store a graph as the next version."""
        if journal:
            self._journal.append(["graph", graph])
        return self.outputs.add_graph(graph)

    @property
    def busy(self) -> bool:
        """Whether a checkpoint is under way."""
        return self._checkpoint is not None

    @property
    def copying(self) -> bool:
        """Whether a checkpoint is waiting for calls to `advance`."""
        return self.busy and self._written is None

    @property
    def unsaved_entries(self) -> int:
        """The journal entries that a restart would apply again."""
        return self._journal.last - self._covered

    @property
    def crowded(self) -> bool:
        """Whether evicted entities are piling up in memory."""
        return self._entities.waiting_bytes > _SPILL_BYTES

    def begin_checkpoint(self) -> None:
        """Fix what the checkpoint will hold. Scoring goes on between calls to `advance`."""
        assert not self.busy
        shared, self._next_scores = self.ask(lambda e: (e.shared_state(), e.running_scores()))
        outputs = self.outputs
        self._unsaved_producers |= self.producers.take_changes()
        self._checkpoint = Checkpoint(
            self._journal.last,
            _meta(self.engine.settings, shared, outputs.last_alert, outputs.last_graph),
            self._entities.seal(),
            self._unsaved_producers,
            *(outputs.unsaved_alerts[:], outputs.unsaved_graphs[:], outputs.forgotten[:]),
        )
        self.engine.entities.begin_copy(self._entities.sealed.update)

    def advance(self) -> None:
        """Take the checkpoint's next short step.

        1. Copy some of the changed entities. Any that an event touches are copied first.
        2. With all copied, write it in the background.
        3. Once it is written, trim the journal. After a `WriteError` the next one takes its load.
        """
        if self._checkpoint is None:
            return
        if self._written is None:
            done = self.ask(lambda engine: engine.entities.copy_pending(_COPIES_PER_TURN))
            if done and self._checkpoint is not None:
                self._written = self._writer.submit(self._files.write, self._checkpoint)
        elif self._written.done():
            checkpoint, written = self._checkpoint, self._written
            self._checkpoint = self._written = None
            written.result()
            self._entities.sealed, self._unsaved_producers = {}, {}
            self._covered, self._scores = checkpoint.journal, self._next_scores
            meta, forgotten = checkpoint.meta, len(checkpoint.forgotten)
            self.outputs.saved(meta["last_alert"], meta["last_graph"], forgotten)
            self._journal.trim(checkpoint.journal, scrub=forgotten > 0)

    def checkpoint(self) -> None:
        """Store everything up to now, and wait for it."""
        self._await_checkpoint()
        while True:
            failovers = self.failovers
            self.begin_checkpoint()
            self._await_checkpoint()
            if self.failovers == failovers:
                return

    def _await_checkpoint(self) -> None:
        while self.busy:
            if self._written is not None:
                self._written.exception()
            self.advance()

    def _apply(self, submissions: Sequence[Submission]) -> list[Reply]:
        batches = [submission.batch for submission in submissions if len(submission.batch)]
        self.latest = results = self.engine.step(Batch.concat(batches)) if batches else None
        if results:
            self.outputs.add_alerts(results)
        replies, start = [], 0
        for batch, problems, dropped, stamp in submissions:
            own = results.part(start, start + len(batch)) if results and len(batch) else None
            replies.append(Reply(own, problems, dropped))
            start += len(batch)
            if stamp:
                self.producers.record(stamp, replies[-1])
        return replies

    def _forget(self, entity: str) -> None:
        self.engine.forget(entity)
        self.producers.forget(entity)
        self.outputs.forget(entity)

    def _recover(self) -> list[Reply]:
        """Rebuild everything from the files. Returns the replies to the journal's last events."""
        meta = self._files.meta()
        settings = Settings.from_dict(meta["settings"])
        self._covered = meta["journal"]
        self._entities = StoredEntities(self._files)
        self._unsaved_producers = {}
        self.producers = Producers(self._files.producers())
        self.outputs = Outputs(self._files, meta)
        self.engine = Engine(settings, store=self._entities, shared=meta["engine"], **self._options)
        if self._scores:
            self.engine.resume_scores(self._scores)

        # Batching changes no result, so small entries are applied together, which is far quicker.
        names = [channel.name for channel in settings.channels]
        held: list[Submission] = []
        last: list[Submission] = []
        events = 0
        for kind, content in self._journal.after(self._covered):
            held += last
            last = []
            if kind != "events" or events >= _RECOVERY_EVENTS:
                self._apply(held)
                held, events = [], 0
            if kind == "events":
                last = [Submission.from_plain(plain, names) for plain in content]
                events += sum(len(submission.batch) for submission in last)
            elif kind == "forget":
                self._forget(content)
            else:
                self.outputs.add_graph(content)
        self._apply(held)
        return self._apply(last)

    def _fail_over(self, error: WorkerLost) -> list[Reply]:
        """Start new workers from the files. The old ones are never spoken to again."""
        self.failovers += 1
        if self._written is not None:
            try:
                self._await_checkpoint()
            except WriteError as failure:
                log.error("checkpoint failed: %s", failure)
        self._checkpoint = None
        for _ in range(_RECOVERY_ATTEMPTS):
            log.warning("recovering from the checkpoint and the journal: %s", error)
            try:
                return self._recover()
            except WorkerLost as again:
                error = again
        raise error


def _meta(settings: Settings, engine: bytes | None, alert: int, graph: int) -> dict[str, Any]:
    return {
        "settings": settings.to_dict(),
        "engine": engine,
        "last_alert": alert,
        "last_graph": graph,
    }
