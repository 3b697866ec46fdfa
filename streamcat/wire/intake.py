"""Scoring requests: gathered into one commit, applied exactly once, and answered."""

import logging
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from streamcat.engine.columnar import encode_results
from streamcat.store.durable import Durable
from streamcat.store.failures import InDoubt, WriteError
from streamcat.store.producers import Reply, Stamp, Submission
from streamcat.values.batch import Batch
from streamcat.values.events import batch_from_events
from streamcat.wire.protocol import Message, Recipient, listed, lone_event, sendable, submission_of
from streamcat.wire.refusal import Refusal
from streamcat.wire.sizes import EventSize, reply_memory

log = logging.getLogger(__name__)


class _Waiting(NamedTuple):
    submission: Submission
    form: str  # "batch", "events", or "lone" with a recipient for each event
    recipients: list[Recipient]


class Intake:
    """Whatever arrives during one commit forms the next, so batches grow with the load."""

    def __init__(
        self,
        state: Durable,
        respond: Callable[[Recipient, Message], None],
        committed: Callable[[], None],
        counters: Counter[str],
    ) -> None:
        self._state, self._respond, self._committed = state, respond, committed
        self._counters = counters
        self._channels = state.settings.inputs
        self._waiting: list[_Waiting] = []
        self._lone: list[tuple[Message, Recipient]] = []  # checked together, which is cheaper
        self._reached: dict[str, int] = {}  # each producer's last waiting seq
        self._worst_event_bytes = EventSize.at_worst(state.settings).memory(as_columns=False)
        self._bytes = 0  # that the waiting events will take
        self.most_bytes = state.budget.commit  # for one request
        self.events = 0  # waiting
        self.failure: str | None = None  # why the latest commit was refused

    def add(self, message: Message, recipient: Recipient) -> None:
        """Take a `score` request."""
        event = lone_event(message)
        if event is not None and "producer" not in message and "seq" not in message:
            self._make_room(self._worst_event_bytes)
            self._lone.append((event, recipient))
            self.events += 1
            return
        submission, form = submission_of(message, self._channels), _form(message)
        if submission.stamp and (original := self._original(submission.stamp, message)):
            self._counters["duplicates"] += 1
            self._respond(recipient, _bodies(original, form)[0])
            return
        self._make_room(self._memory_for(submission.batch, form))
        if stamp := submission.stamp:
            self._original(stamp, message)  # the one before may just have been refused
            self._reached[stamp.producer] = stamp.seq
        self._close_lone()
        self._waiting.append(_Waiting(submission, form, [recipient]))
        self.events += len(submission.batch)

    def peek(self, message: Message) -> Message:
        """Answer a `peek` request."""
        batch, problems, dropped, _ = submission_of(message, self._channels)
        self._memory_for(batch, _form(message))
        results = self._state.ask(lambda engine: engine.peek(batch)) if len(batch) else None
        return _bodies(Reply(results, problems, dropped), _form(message))[0]

    def flush(self) -> None:
        """Commit what is waiting, and answer it."""
        self._close_lone()
        waiting, events = self._waiting, self.events
        self._waiting, self._reached, self.events, self._bytes = [], {}, 0, 0
        if not waiting:
            return
        try:
            replies = self._state.commit([entry.submission for entry in waiting])
        except WriteError as error:
            if self.failure is None:
                log.error("refusing events: %s", error)
            self.failure = str(error)
            self._counters["refused"] += events
            for submission, _, recipients in waiting:
                for recipient in recipients:
                    self._respond(recipient, unwritten(error, submission.stamp).to_dict())
            return
        if self.failure is not None:
            log.info("accepting events again")
        self.failure = None
        for (_, form, recipients), reply in zip(waiting, replies, strict=True):
            if reply.problems:
                self._counters["rejected"] += len({problem.row for problem in reply.problems})
            for recipient, body in zip(recipients, _bodies(reply, form), strict=True):
                self._respond(recipient, body)
        self._committed()

    def _memory_for(self, batch: Batch, form: str) -> int:
        """What a request will take. Refuses one that cannot fit; a single event always does."""
        needed = len(batch) * self._worst_event_bytes
        if len(batch) == 1 or needed <= self.most_bytes // 64:
            return needed
        each, text = reply_memory(self._state.engine, batch, as_columns=form == "batch")
        needed = len(batch) * each + text
        if needed > self.most_bytes:
            room = max(self.most_bytes - text, self.most_bytes // 4)
            fitting = max(min(room // each, len(batch)) * 7 // 8, 1)
            raise Refusal(
                "too_large",
                f"the reply would take {needed / 1e6:,.0f} MB of memory, and"
                f" {self.most_bytes / 1e6:,.0f} MB are allowed; send {fitting:,} events at a time",
                fitting,
            )
        return needed

    def _make_room(self, needed: int) -> None:
        if self._bytes + needed > self.most_bytes:
            self.flush()
        self._bytes += needed

    def _close_lone(self) -> None:
        if self._lone:
            events, recipients = zip(*self._lone, strict=True)
            batch, problems, dropped = batch_from_events(events, self._channels)
            submission = Submission(batch, sendable(problems), dropped)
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
        if stamp.seq == last + 1:
            return None
        if stamp.seq > last:
            unknown = "; if earlier ones were answered, say so with ack" * (not last)
            raise Refusal("out_of_order", f"expected seq {last + 1}, not {stamp.seq}{unknown}")
        kept = producers.kept(stamp)
        if kept is None:
            raise Refusal(
                "expired", f"seq {stamp.seq} was applied, and its reply is no longer kept"
            )
        if kept[0] not in (stamp.digest, None):
            raise Refusal("conflict", f"seq {stamp.seq} was already used for other events")
        return kept[1]


def unwritten(error: WriteError, stamp: Stamp | None) -> Refusal:
    """The answer to a request that the journal did not take."""
    if not isinstance(error, InDoubt):
        return Refusal("unavailable", f"nothing was applied: {error}")
    message = f"it was not applied, but may yet be if the service crashes: {error}"
    return Refusal("unavailable" if stamp else "in_doubt", message)


def _form(message: Message) -> str:
    return "batch" if "batch" in message else "events" if "events" in message else "lone"


def _bodies(reply: Reply, form: str) -> list[Message]:
    """The reply in the form of its request: one body, or one for each lone event."""
    results, problems, dropped = reply
    if form == "batch":
        columns = results and encode_results(results)
        return [{"batch": columns, "dropped": dropped, "problems": listed(problems)}]
    plain: list[Message | None] = list(results.to_dicts()) if results else []
    for row in dropped:
        plain.insert(row, None)
    if form == "events":
        return [{"results": plain, "problems": listed(problems)}]

    bodies: list[Message] = [{"result": result, "problems": []} for result in plain]
    for problem in problems:
        if plain[problem.row] is None:
            bodies[problem.row] = Refusal("bad_event", problem.reason).to_dict()
        else:
            bodies[problem.row]["problems"] += listed([problem._replace(row=0)])
    return bodies
