"""A producer's side of exactly-once delivery: numbering, credits, resending and splitting."""

import itertools
import logging
import time
import uuid
from collections import deque
from collections.abc import Iterator

from streamcat.errors import InputError
from streamcat.store.schema import CREDITS
from streamcat.wire.protocol import (
    FOLLOWS,
    MAX_EVENTS,
    MAX_MESSAGE_BYTES,
    STAMPED,
    VERSION,
    Message,
)
from streamcat.wire.refusal import RETRYABLE, Refusal
from streamcat.wire.requests import Job, Request

_RETRY_SECONDS = 0.25
_SPLIT_SECONDS = 60.0  # for how long the service's word on the size of a request is followed

log = logging.getLogger(__name__)


class Window:
    """The unanswered requests, apart from any socket. None travels twice on one connection."""

    _seq: int
    _epoch: str | None  # of the state that has this producer's batches

    def __init__(
        self, stop_if_replaced: bool, prefix: str = "", envelope: Message | None = None
    ) -> None:
        self._stop_if_replaced, self._prefix = stop_if_replaced, prefix
        self._envelope = envelope or {}
        self._held: deque[Request] = deque(maxlen=CREDITS)  # answered or not
        self._queued: deque[Request] = deque()
        self._sent: dict[int, Request] = {}  # by id, oldest first
        self._ids = itertools.count(1)
        self._resend_at: float | None = None
        self._most_events, self._most_until = MAX_EVENTS, 0.0
        self.trouble: str | None = None  # why the service last put a request off
        self._stopped_by: Refusal | None = None
        self._new_producer()

    def __bool__(self) -> bool:
        return bool(self._sent or self._queued)

    def add(self, job: Job) -> None:
        """Queue a job, after all those before it."""
        if self._stopped_by:
            job.fail(self._stopped_by)
        else:
            self._queued.append(Request(job, 0, job.events))

    def due(self) -> Iterator[bytes]:
        """The messages to send now."""
        if self._resend_at is not None:
            if time.monotonic() < self._resend_at:
                return
            self._resend_at = None
            for number, request in self._sent.items():
                if not request.travelling and not request.refusal:
                    yield self._message(number, request)
        while self._queued and self._has_room_for(self._queued[0].job.operation):
            request = self._queued.popleft()
            if self._prepare(request):
                number = next(self._ids)
                self._sent[number] = request
                yield self._message(number, request)

    def receive(self, reply: Message) -> bool:
        """Take a reply. Returns whether it settled a request."""
        error = None if reply["ok"] else Refusal.from_dict(reply)
        if error and error.code == "overrun":
            self.lose_all()
        request = self._sent.get(reply.get("id", 0))
        if request is None:
            return False
        request.travelling = False
        if error and error.code == "replaced" and request.seq and not self._stop_if_replaced:
            if self._epoch:
                log.warning("%s", error)
            self._epoch, self._resend_at = None, 0.0
            return False
        # Only the producer itself can send what is missing before a request that is passed on.
        can_mend = "seq" not in request.job.envelope or FOLLOWS in request.job.envelope
        if error and error.code in RETRYABLE and (can_mend or error.code == "unavailable"):
            self.trouble = str(error) if error.code == "unavailable" else self.trouble
            self._resend_at = self._resend_at or time.monotonic() + _RETRY_SECONDS
            return False

        self.trouble = None
        if error and request.seq and error.code not in ("bad_event", "expired"):
            request.refusal = error
        else:
            del self._sent[reply["id"]]
            self._epoch = reply.get("epoch") if request.seq else self._epoch
            if error:
                self._refuse(request, error)
            else:
                request.job.answer(request.start, request.stop, reply)
        self._step_over_refusal()
        return True

    def lose_all(self) -> None:
        """Whatever was travelling will not be answered, so send it again."""
        for request in self._sent.values():
            request.travelling = False
        self._resend_at = 0.0

    def fail(self, error: Exception) -> None:
        """Give up on every request."""
        for request in (*self._sent.values(), *self._queued):
            request.job.fail(error)
        self._sent.clear()
        self._queued.clear()
        self.trouble = None
        self._new_producer()

    def give_up(self, error: Exception) -> None:
        """`fail`, but go on delivering the events whose callers were promised that they count."""
        requests = (*self._sent.values(), *self._queued)
        if not any(request.job.must_count for request in requests):
            self.fail(error)
            return
        log.warning("events that are past their deadline are still waiting: %s", error)
        for request in requests:
            if not request.job.must_count:
                request.job.fail(error)

    def farewell(self) -> Message | None:
        """What lets the service drop the replies that it keeps."""
        done = self._seq and not self._sent
        return (
            {"op": "hello", "producer": self._producer, "ack": self._ack(), **self._envelope}
            if done
            else None
        )

    @property
    def is_forgetting(self) -> bool:
        """Whether a `forget` is on its way, which must not be sent by two ways."""
        return any(request.job.operation == "forget" for request in self._sent.values())

    def _has_room_for(self, operation: str) -> bool:
        sent = self._sent.values()
        if not sent:
            return True
        # A forget travels alone: sent again, it must not overtake later events.
        if len(sent) >= CREDITS or "forget" in (operation, next(iter(sent)).job.operation):
            return False
        # Nor may a question overtake a batch that is yet to be split.
        return operation in STAMPED or not any(request.events > 1 for request in sent)

    def _prepare(self, request: Request) -> bool:
        """Pack and number it; or else queue its parts, or fail it."""
        most = self._most_events if time.monotonic() < self._most_until else MAX_EVENTS
        if (before := request.job.follows) and before.done() and (error := before.exception()):
            request.job.fail(error)
        if request.job.reply.done():
            return False
        if request.events > most:
            self._queued.extendleft(reversed(request.split(most)))
            return False
        if not request.pack():
            limit = f"the request is over the limit of {MAX_MESSAGE_BYTES:,} bytes"
            if not self._split(request, request.events):
                request.job.fail(InputError(limit))
            return False
        if request.job.operation in STAMPED and "seq" not in request.job.envelope:
            self._seq = request.seq = self._seq + 1
            if request.job.held:
                self._held.append(request)
        return True

    def _ack(self) -> int:
        """The seq up to which every reply has come, and is no longer held."""
        while self._held and not self._held[0].job.held:
            self._held.popleft()
        unanswered = next((sent.seq for sent in self._sent.values() if sent.seq), self._seq + 1)
        return (min(unanswered, self._held[0].seq) if self._held else unanswered) - 1

    def _message(self, number: int, request: Request) -> bytes:
        request.travelling = True
        envelope: Message = {"v": VERSION, "op": request.job.operation, "id": number}
        if request.seq:
            envelope |= {"producer": self._producer, "seq": request.seq, "ack": self._ack()}
            if self._epoch:
                envelope["ack_epoch"] = self._epoch
        return request.message(envelope | self._envelope | request.job.envelope)

    def _step_over_refusal(self) -> None:
        """A refused batch leaves a hole, behind which nothing was applied: begin a new sequence."""
        stamped = [number for number, request in self._sent.items() if request.seq]
        if stamped and (error := self._sent[stamped[0]].refusal):
            refused, *behind = (self._sent.pop(number) for number in stamped)
            self._queued.extendleft(Request(r.job, r.start, r.stop) for r in reversed(behind))
            self._new_producer()
            self._refuse(refused, error)

    def _refuse(self, request: Request, error: Refusal) -> None:
        if error.code == "replaced" and request.seq:
            self._stopped_by = error
            request.job.fail(error)
            self.fail(error)
        elif error.code == "too_large" and self._split(request, error.max_events or MAX_EVENTS):
            if error.max_events:
                self._most_events = error.max_events
                self._most_until = time.monotonic() + _SPLIT_SECONDS
        else:
            request.job.fail(InputError(str(error)) if error.code == "bad_event" else error)

    def _split(self, request: Request, most: int) -> bool:
        if request.events < 2:
            return False
        self._queued.extendleft(reversed(request.split(min(most, (request.events + 1) // 2))))
        return True

    def _new_producer(self) -> None:
        self._producer, self._seq, self._epoch = self._prefix + uuid.uuid4().hex, 0, None
        self._held.clear()
