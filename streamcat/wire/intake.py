"""Scoring requests: gathered into one commit, applied exactly once, and answered."""

import logging
import time
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any, NamedTuple

from streamcat.store.durable import Durable
from streamcat.store.failures import WriteError
from streamcat.store.producers import Event, Reply, Stamp, Submission, submission_from
from streamcat.store.state import EarlyAnswer
from streamcat.values.batch import Batch
from streamcat.values.events import Reader
from streamcat.wire.progress import Pending
from streamcat.wire.protocol import (
    FOLLOWS,
    RELAYED,
    Message,
    Recipient,
    event_of,
    listed,
    stamp_of,
    submission_of,
    whole,
)
from streamcat.wire.refusal import Refusal
from streamcat.wire.replies import bodies, form_of, unwritten
from streamcat.wire.sizes import EventSize, reply_memory

_PROBE_SECONDS = 2.0

log = logging.getLogger(__name__)


class _Waiting(NamedTuple):
    submission: Submission
    form: str  # "batch", "events", or "lone" with a recipient for each event
    recipients: list[Recipient]


class _Commit(NamedTuple):
    requests: list[_Waiting]
    events: int
    memory: int
    first_read: float


class Intake:
    """Whatever arrives during one commit forms the next, so batches grow with the load."""

    def __init__(
        self,
        state: Durable,
        respond: Callable[[Recipient, Message], None],
        observers: Sequence[Any],
        counters: Counter[str],
    ) -> None:
        self._state, self._respond = state, respond
        self._observers, self._counters = observers, counters
        self._inputs = state.settings.inputs
        self._reader = Reader(self._inputs)
        self._waiting: list[_Waiting] = []
        self._lone: list[tuple[Event, Recipient]] = []  # they come after those in `_waiting`
        self._scoring: _Commit | None = None  # durable, and before all those
        self._reached: dict[str, int] = {}  # each producer's last seq since the latest `flush`
        self._pending = Pending(state)
        self._worst_event_bytes = EventSize.at_worst(state.settings).memory(as_columns=False)
        self._bytes = 0  # that the waiting events will take
        self._first_read = self._probe_at = 0.0
        self.most_bytes = state.budget.commit  # for one request
        self.events = 0  # waiting
        self.failure: str | None = None  # why the latest commit was refused

    def add(self, message: Message, recipient: Recipient) -> None:
        """Take a `score` request."""
        if not self.events:
            self._first_read = time.perf_counter()
        event = event_of(message, self._reader)
        request = event or submission_of(message, self._inputs)
        stamp, form = request.stamp, "lone" if event else form_of(message)
        if stamp and (original := self._original(stamp, message)):
            self._counters["duplicates"] += 1
            self._respond(recipient, bodies(original, form)[0])
            return
        if isinstance(request, Event):
            self._make_room(self._worst_event_bytes, stamp, message)
            self._lone.append((request, recipient))
            self.events += 1
        else:
            elsewhere = whole(message, "rejected", 0, 0, 2**40)  # by the sender, as it read them
            needed = self._memory_for(request.batch, form, may_refuse=not message.get(RELAYED))
            self._make_room(needed, stamp, message)
            admitted = request if form == "lone" else self._pending.admit(message, request)
            self._close_lone()
            self._counters["rejected"] += elsewhere
            self._counters["duplicates"] += len(request.batch) - len(admitted.batch)
            self._waiting.append(_Waiting(admitted, form, [recipient]))
            self.events += len(admitted.batch)
        if stamp:
            self._reached[stamp.producer] = stamp.seq

    def peek(self, message: Message) -> Message:
        """Answer a `peek` request."""
        batch, problems, dropped, *_ = submission_of(message, self._inputs)
        self._memory_for(batch, form_of(message))
        results = self._state.ask(lambda engine: engine.peek(batch)) if len(batch) else None
        return bodies(Reply(results, problems, dropped), form_of(message))[0]

    def close(self, entity: str, message: Message) -> Message:
        """Answer a `close` request, with nothing waiting before it."""
        stamp = stamp_of(message, lambda: zlib.crc32(f"close {entity}".encode()))
        if stamp and (original := self._original(stamp, message)):
            self._counters["duplicates"] += 1
            return {"known": bool(original.known)}
        progress, repeated = self._pending.take(message, 1, [])
        self._pending.clear()
        try:
            if not repeated:
                return {"known": self._state.close_episode(entity, stamp, progress)}
            self._counters["duplicates"] += 1
            self._state.commit(
                [Submission(self._reader.batch([], [], []), [], [], stamp, progress)]
            )
            return {"known": False}
        except WriteError as error:
            raise unwritten(error, stamp) from error

    def flush(self) -> None:
        """Commit what is waiting, and answer it."""
        if self._scoring and self.events and self._state.may_overlap:
            self.flush_ahead()
        if self._scoring:
            scored, self._scoring = self._scoring, None
            self._answer(scored, self._state.end_commit())
        alone = self._lone[0] if len(self._lone) == 1 and not self._waiting else None
        if alone and self._state.engine.can_recall(alone[0].time, alone[0].values):
            self._commit_alone(*self._lone.pop())
        elif self._lone or self._waiting:
            commit = self._gathered()
            try:
                replies = self._state.commit([entry.submission for entry in commit.requests])
            except WriteError as error:
                self._refuse_all(commit, error)
            else:
                self._answer(commit, replies)
        self._reached, self.events, self._bytes = {}, 0, 0
        self._pending.clear()

    def flush_ahead(self) -> None:
        """Have the waiting events scored in the background, and answer those before them.

        More requests can be added meanwhile. Anything else needs a `flush` first.
        """
        commit = self._gathered()
        try:
            replies = self._state.begin_commit([entry.submission for entry in commit.requests])
        except WriteError as error:
            self.flush()
            self._refuse_all(commit, error)
            return
        scored, self._scoring = self._scoring, commit
        if scored:
            self._answer(scored, replies)

    def probe(self) -> None:
        """After a refusal, find out whether the disk has room again, without waiting for events."""
        if self.failure is not None and time.monotonic() >= self._probe_at:
            self._probe_at = time.monotonic() + _PROBE_SECONDS
            with suppress(WriteError):
                self._state.probe()
                self._note_accepting()

    def _gathered(self) -> _Commit:
        self._close_lone()
        commit = _Commit(self._waiting, self.events, self._bytes, self._first_read)
        self._waiting, self.events, self._bytes = [], 0, 0
        return commit

    def _commit_alone(self, event: Event, recipient: Recipient) -> None:
        problems = event.problems and listed(event.problems)

        def answer(result: Message) -> None:
            self._respond(recipient, {"result": result, "problems": problems})

        try:
            self._state.commit_alone(event, EarlyAnswer(answer, bool(self._observers)))
        except WriteError as error:
            self._counters["refused"] += 1
            self._refuse(recipient, event.stamp, error)
            return
        self._counters["rejected"] += bool(event.problems)
        self._note_scored(1, self._first_read)

    def _answer(self, commit: _Commit, replies: list[Reply]) -> None:
        for (_, form, recipients), reply in zip(commit.requests, replies, strict=True):
            if reply.problems:
                self._counters["rejected"] += len({problem.row for problem in reply.problems})
            for recipient, body in zip(recipients, bodies(reply, form), strict=True):
                self._respond(recipient, body)
        self._note_scored(commit.events, commit.first_read)

    def _note_scored(self, events: int, first_read: float) -> None:
        self._counters["events"] += events
        self._note_accepting()
        if results := self._state.latest:
            for observer in self._observers:
                observer.scored(results, time.perf_counter() - first_read)

    def _note_accepting(self) -> None:
        if self.failure is not None:
            log.info("accepting events again")
            self.failure = None

    def _refuse_all(self, commit: _Commit, error: WriteError) -> None:
        self._counters["refused"] += commit.events
        for submission, _, recipients in commit.requests:
            for recipient in recipients:
                self._refuse(recipient, submission.stamp, error)

    def _refuse(self, recipient: Recipient, stamp: Stamp | None, error: WriteError) -> None:
        if self.failure is None:
            log.error("refusing events: %s", error)
        self.failure, self._probe_at = str(error), time.monotonic() + _PROBE_SECONDS
        self._respond(recipient, unwritten(error, stamp).to_dict())

    def _memory_for(self, batch: Batch, form: str, may_refuse: bool = True) -> int:
        """What a request will take. Refuses one that cannot fit; a single event always does."""
        needed = len(batch) * self._worst_event_bytes
        if len(batch) == 1 or needed <= self.most_bytes // 64:
            return needed
        each, text = reply_memory(self._state.engine, batch, as_columns=form == "batch")
        needed = len(batch) * each + text
        if needed > self.most_bytes and may_refuse:
            room = max(self.most_bytes - text, self.most_bytes // 4)
            fitting = max(min(room // each, len(batch)) * 7 // 8, 1)
            raise Refusal(
                "too_large",
                f"the reply would take {needed / 1e6:,.0f} MB of memory, and"
                f" {self.most_bytes / 1e6:,.0f} MB are allowed; send {fitting:,} events at a time",
                fitting,
            )
        return needed

    def _make_room(self, needed: int, stamp: Stamp | None, message: Message) -> None:
        scoring = self._scoring.memory if self._scoring else 0
        if scoring + self._bytes + needed > self.most_bytes:
            self.flush()
            if stamp:
                self._original(stamp, message)  # the one before it may just have been refused
        self._bytes += needed

    def _close_lone(self) -> None:
        """Events without a stamp are put in columns together, which is cheaper."""
        for _, run in groupby(self._lone, key=lambda entry: entry[0].stamp):
            events, recipients = zip(*run, strict=True)
            submission = submission_from(events, self._reader)
            self._waiting.append(_Waiting(submission, "lone", list(recipients)))
        self._lone = []

    def _original(self, stamp: Stamp, message: Message) -> Reply | None:
        """The reply to a request that was sent before, or None for the producer's next one."""
        if stamp.seq <= self._reached.get(stamp.producer, 0):
            self.flush()
        producers = self._state.producers
        known = self._reached.get(stamp.producer) or producers.last(stamp.producer)
        epoch = message.get("ack_epoch")
        if known < stamp.ack and epoch is not None and (known or epoch != self._state.epoch.id):
            raise Refusal(
                "replaced",
                "the service's state was replaced, and now lacks the last"
                f" {stamp.ack - known:,} of the requests that it had answered for this producer",
            )
        last = max(known, stamp.ack)
        follows = whole(message, FOLLOWS, None, 0)
        # Through a gateway a shard gets only some of the numbers, and is told the one before.
        is_next = stamp.seq == last + 1 if follows is None else follows <= known < stamp.seq
        if is_next:
            return None
        if stamp.seq > last:
            unknown = "; if earlier ones were answered, say so with ack" * (not last)
            raise Refusal("out_of_order", f"expected seq {last + 1}, not {stamp.seq}{unknown}")
        if self._scoring:  # it may be reading the same file
            self.flush()
        kept = producers.kept(stamp)
        if kept is None:
            raise Refusal(
                "expired", f"seq {stamp.seq} was applied, and its reply is no longer kept"
            )
        if kept[0] not in (stamp.digest, None):
            raise Refusal("conflict", f"seq {stamp.seq} was already used for other events")
        return kept[1]
