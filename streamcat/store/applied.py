"""What a journal entry does to the state in memory, when it is written and in a recovery."""

import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

from streamcat.engine.engine import Engine
from streamcat.engine.results import Results
from streamcat.engine.settings import Settings
from streamcat.store.budget import Budget
from streamcat.store.checkpoints import Checkpoints
from streamcat.store.cursors import Cursors
from streamcat.store.journal import Journal
from streamcat.store.outputs import Outputs
from streamcat.store.producers import Producers, Reply, Stamp, Submission, events_of
from streamcat.store.recovery import steps
from streamcat.store.residency import Residency
from streamcat.store.saver import Saver
from streamcat.values.batch import Batch

_HEAD_START = 0.25  # of the time that the batch before took


class _Scoring(NamedTuple):
    """Submissions that the other thread has."""

    submissions: Sequence[Submission]
    results: Future[Results]
    position: int  # before them
    began: float


class Applied:
    """The half of `Durable` that writes no file."""

    # These are rebuilt from the files by `_recover`.
    engine: Engine
    producers: Producers
    cursors: Cursors

    def __init__(
        self, files: Checkpoints, entries: Journal, budget: Budget, options: dict[str, Any]
    ) -> None:
        self._files, self._journal, self._options = files, entries, options
        self._saver = Saver(files, entries, budget.unsaved)
        self._scores: Any = None  # as of the last checkpoint, for recovery from a lost worker
        self._residency = Residency(budget, options["max_entities"])
        self._scorer = ThreadPoolExecutor(1, "streamcat-scoring")
        self._scoring: _Scoring | None = None
        self.budget = budget
        self.latest: Results | None = None  # of the last commit, as a whole

    @property
    def settings(self) -> Settings:
        """Those in force."""
        return self.engine.settings

    @property
    def outputs(self) -> Outputs:
        """The alerts and graphs."""
        return self._saver.outputs

    @property
    def position(self) -> int:
        """The events up to the end of `latest`."""
        return self._scoring.position if self._scoring else self.engine.position

    def _step(self, batch: Batch, replayed: bool) -> Results:
        results = self._score(batch)
        self.outputs.add_alerts(results, replayed)
        if replayed:
            self.engine.guards.live = False
        return results

    def _score(self, batch: Batch) -> Results:
        """It touches only the engine and the stored entities."""
        self._residency.make_room(self.engine, batch)
        return self.engine.step(batch)

    def _tick(self, elapsed: float | None) -> None:
        guards = self.engine.guards
        if elapsed is None:
            guards.resume()
        else:
            assert guards.silence, "a checkpoint comes before any change of settings"
            for alert in guards.silence.tick(elapsed):
                self.outputs.add_alert(alert, {})

    def _apply(self, submissions: Sequence[Submission], replayed: bool = False) -> list[Reply]:
        batch = events_of(submissions)
        return self._answer(submissions, self._step(batch, replayed) if batch else None)

    def _apply_in_turn(self, submissions: Sequence[Submission]) -> list[Reply]:
        """Wait for the other thread, give it any of these events, and answer those that it had."""
        earlier, batch = self._scoring, events_of(submissions)
        results = earlier and earlier.results.result()
        self._scoring, position, now = None, self.engine.position, time.monotonic()
        if batch:
            scoring = self._scorer.submit(self._score, batch)
            self._scoring = _Scoring(submissions, scoring, position, now)
            # A step needs the GIL until it reaches the kernels, and must not have to share it.
            wait([scoring], _HEAD_START * (now - earlier.began) if earlier else 0.0)
        if not (earlier and results):
            return []
        self.outputs.add_alerts(results)
        return self._answer(earlier.submissions, results)

    def _answer(self, submissions: Sequence[Submission], results: Results | None) -> list[Reply]:
        self.latest = results
        replies, start = [], 0
        for batch, problems, dropped, stamp, progress in submissions:
            own = results.part(start, start + len(batch)) if results and len(batch) else None
            replies.append(Reply(own, problems, dropped))
            start += len(batch)
            if stamp:
                self.producers.record(stamp, replies[-1])
            if progress:
                self.cursors.record(progress)
        return replies

    def _close(
        self, entity: str, stamp: Sequence[Any] | None, progress: Sequence[Any] | None = None
    ) -> None:
        known = self.engine.close(entity)
        if stamp:
            self.producers.record(Stamp(*stamp), Reply(None, [], [], known))
        if progress:
            self.cursors.record(progress)

    def _forget(self, entity: str) -> None:
        self.engine.forget(entity)
        self.producers.forget(entity)
        self.outputs.forget(entity)

    def _recover(self) -> list[Reply]:
        """Rebuild everything from the files. Returns the replies to the journal's last events."""
        meta, saver = self._files.meta(), self._saver
        settings = Settings.from_dict(meta["settings"])
        saver.reset(meta)
        self.producers = Producers(self._files.producers(), saver.replies)
        self.cursors = Cursors(meta.get("cursors"))
        self.engine = Engine(settings, store=saver.entities, shared=meta["engine"], **self._options)
        self._residency.make_room(self.engine)
        if self._scores:
            self.engine.resume_scores(self._scores)

        replies = []
        for kind, content, last_entry in steps(self._journal.after(saver.covered), settings):
            saver.settle()
            if kind == "forget":
                self._forget(content)
            elif kind == "close":
                self._close(*content)
            elif kind == "tick":
                self._tick(content)
            elif kind == "acknowledge":
                self.outputs.acknowledge(*content)
            elif kind == "graph":
                self.outputs.add_graph(content)
            else:
                replies = self._apply(content, kind == "replayed")[-last_entry:]
        return replies
