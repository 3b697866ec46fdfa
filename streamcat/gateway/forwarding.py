"""Delivering the events of senders that do not route, so that each still counts exactly once.

Each part of a request goes to its shard under the sender's own name and number. So a shard
recognises a part that comes again, whoever has restarted, and keeps its reply as usual. A request
that moves cursors is first stored as a parcel: see `store/gateway_book.py`.
"""

import logging
import uuid
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from streamcat.gateway.links import Links, Replies, as_gateways, first_error, not_answering
from streamcat.gateway.sequences import Sequences
from streamcat.gateway.splitting import Split, split
from streamcat.store.durable import Durable
from streamcat.store.entries import Delivered, Parcel
from streamcat.store.failures import WriteError
from streamcat.store.producers import KEY_PREFIX, Stamp
from streamcat.store.schema import CREDITS
from streamcat.wire import protocol
from streamcat.wire.gate import Gate
from streamcat.wire.progress import Pending
from streamcat.wire.protocol import FOLLOWS, Message, Recipient
from streamcat.wire.refusal import Refusal
from streamcat.wire.replies import unwritten
from streamcat.wire.requests import Job, pack
from streamcat.wire.responder import Responder
from streamcat.wire.sizes import EventSize

_MOST_WAITING_BYTES = 2**26
_MANY_REQUESTS = 1024
_LABEL_BYTES = 32
_OVERHEAD_BYTES = 2000  # of memory, for each part that waits
_EARLY_REPLY: Message = {"batch": None, "results": [], "dropped": [], "problems": [], "known": None}

log = logging.getLogger(__name__)


@dataclass(eq=False)
class _Request:
    operation: str
    message: Message  # only its `cursors` and `wait`
    parts: Split
    stamp: Stamp | None
    recipients: list[Recipient]
    parcel: int | None = None
    size: int = 0

    @property
    def is_parcel(self) -> bool:
        """Whether the gateway stores it before it delivers it."""
        return self.message.get("cursors") is not None or _may_leave(self)


class Forwarding:
    """Takes `score`, `close` and `peek` requests, and answers each when its shards have."""

    def __init__(
        self, state: Durable, links: Links, gate: Gate, responder: Responder, counters: Counter[str]
    ) -> None:
        self._state, self._links, self._gate = state, links, gate
        self._responder, self._counters, self.sequences = responder, counters, Sequences()
        self._open: set[_Request] = set()
        self._by_stamp: dict[tuple[str, int], _Request] = {}
        self._unsettled: dict[tuple[str, int], int] = {}  # by producer and shard, the latest seq
        self._delivered: list[int] = []  # parcels, of which the journal does not know that yet
        self._bytes, self._most_bytes = 0, min(state.budget.commit, _MOST_WAITING_BYTES)
        settings = state.settings  # only the shards know the labels, so every list is taken as full
        listed = (
            settings.max_labels * (c.name not in (*settings.measure, *settings.count))
            for c in settings.channels
        )
        self._size = EventSize.listing(([_LABEL_BYTES] * n for n in listed), len(settings.risks))

    @property
    def has_replies_due(self) -> bool:
        """Whether anybody waits for a shard that may yet answer."""
        return any(own.recipients and not self._away(own) for own in self._open)

    @property
    def is_backed_up(self) -> bool:
        """Whether many requests wait, and not for a shard that is away."""
        is_full = len(self._open) > _MANY_REQUESTS or self._bytes > self._most_bytes // 2
        return is_full and len(self._links.present) == self._links.count

    def notices(self) -> list[str]:
        """A sentence while events wait for a shard that is away."""
        events = sum(own.parts.events for own in self._open if self._away(own))
        return [f"Up to {events:,} events wait at the gateway for their shard."] * bool(events)

    def remains(self) -> list[str]:
        """A sentence while stored requests may still hold events of a forgotten entity."""
        sentence = "Any of its events that wait at the gateway. Forget it again when none wait."
        return [sentence] * bool(self._state.book.parcels)

    def resume(self) -> None:
        """Deliver the stored parcels, at a start or a takeover."""
        under_way = {request.parcel for request in self._open}.union(self._delivered)
        for number, packed in self._state.book.parcels.items():
            if number not in under_way:
                message = protocol.decode(packed)
                request = self._request(message["op"], message, [])
                request.parcel = number
                self._start(request)

    def peek(self, message: Message, recipient: Recipient) -> None:
        """Take a `peek` request."""
        request = self._request("peek", message, [recipient])
        self._check_size(request, message)
        self._links.require(request.parts.bodies)
        self._start(request)

    def add(self, operation: str, message: Message, recipient: Recipient) -> None:
        """Take a `score` or a `close` request. After a `Refusal`, no shard has any of it."""
        stamp = protocol.stamp_of(message, int)
        if stamp and (earlier := self._by_stamp.get(stamp[:2])):
            self._counters["duplicates"] += 1
            earlier.recipients = [*earlier.recipients[-3:], recipient]
            return
        if stamp:
            self._check_epoch(message)
            self.sequences.check(stamp)
        request = self._request(operation, message, [recipient])
        rejected = protocol.whole(message, "rejected", 0, 0, 2**40) if _is_whole(request) else 0
        if recipient.address is not None:  # or else there is no reply
            self._check_size(request, message)
        if stamp and request.is_parcel:
            self._check_no_gap(stamp)
        self._check_room(request, recipient)
        if request.is_parcel and not (
            stamp and stamp.seq <= self._state.producers.last(stamp.producer)
        ):
            self._store(request, message)
        self._counters["rejected"] += rejected + request.parts.rejected
        self._start(request)

    def poll(self) -> None:
        """Note the parcels that have arrived, and let feeds go on past a shard that is away."""
        if self._delivered and not self._state.is_standby:
            with suppress(WriteError):
                self._state.write(Delivered(self._delivered))
                self._delivered = []
        if len(self._links.present) < self._links.count:
            for request in self._open:
                self._answer_early(request)

    def _request(self, operation: str, message: Message, recipients: list[Recipient]) -> _Request:
        parts = split(operation, message, self._state.settings, self._links.count)
        stamp = protocol.stamp_of(message, int) if operation in protocol.STAMPED else None
        is_lone = operation != "close" and protocol.lone_event(message) is not None
        envelope = {} if is_lone else {name: message.get(name) for name in ("cursors", "wait")}
        return _Request(operation, envelope, parts, stamp, recipients)

    def _check_epoch(self, message: Message) -> None:
        is_of_another = message.get("ack_epoch") not in (None, self._state.epoch.id)
        if is_of_another and message.get("ack"):
            why = "the service's state was replaced, and may lack requests that it had answered"
            raise Refusal("replaced", why)

    def _check_no_gap(self, stamp: Stamp) -> None:
        """After a crash, a parcel would overtake an earlier request that was only in memory."""
        earlier = (
            self._by_stamp.get((stamp.producer, stamp.seq - back)) for back in range(1, CREDITS + 1)
        )
        if any(own and not own.is_parcel and own.parts.bodies for own in earlier):
            raise Refusal("unavailable", "nothing was applied: an earlier request is under way")

    def _check_size(self, request: _Request, message: Message) -> None:
        """No shard may refuse its part once another has applied its own, so the gateway judges."""
        events, each = request.parts.events, self._size.memory(as_columns="batch" in message)
        if events > (fitting := max(self._state.budget.commit // each, 1)):
            why = f"the reply might not fit in memory; send {fitting:,} events at a time"
            raise Refusal("too_large", why, fitting)

    def _check_room(self, request: _Request, recipient: Recipient) -> None:
        """A request waits for a shard that is away only if others would be stuck behind it."""
        away, stamp = self._away(request), request.stamp
        is_in_line = recipient.address is None or (
            stamp and not stamp.producer.startswith(KEY_PREFIX)
        )
        # Half of the room is kept for the requests whose shards are all there.
        is_full = self._bytes > self._most_bytes * (1 if away else 2)
        if recipient.address is None and not away:
            return  # a PUSH sender would never hear of a refusal, so it is held back instead
        if is_full or (away and not (is_in_line or request.is_parcel)):
            self._counters["refused"] += request.parts.events
            why = not_answering(away) if away else "too many events wait for their shards"
            raise Refusal("unavailable", f"nothing was applied: {why}")

    def _store(self, request: _Request, message: Message) -> None:
        progress, _ = Pending(self._state).take({"cursors": message.get("cursors")}, 0, [])
        own_stamp, packed = request.stamp, b""
        if request.parts.bodies:
            request.stamp = stamp = own_stamp or Stamp(KEY_PREFIX + uuid.uuid4().hex, 1, 0, 0)
            numbered = {"op": request.operation, "producer": stamp.producer, "seq": stamp.seq}
            cursors = _hint_of(request).get("cursors")
            packed = pack(message | numbered | {"ack": stamp.ack, "cursors": cursors or {}})
        try:
            self._state.write(Parcel(packed, own_stamp, progress))
        except WriteError as error:
            self._counters["refused"] += request.parts.events
            raise unwritten(error, own_stamp) from error
        request.parcel = self._state.book.last_parcel if packed else None

    def _start(self, request: _Request) -> None:
        """Send the parts, once a standby has any parcel that came before."""
        self._open.add(request)
        if request.stamp:
            self.sequences.note(request.stamp)
            self._by_stamp[request.stamp[:2]] = request
        self._gate.pass_on(partial(self._send, request), 0, partial(self._abandon, request))

    def _send(self, request: _Request) -> None:
        jobs, hint = {}, _hint_of(request)
        for shard, body in request.parts.bodies.items():
            jobs[shard] = job = Job.single(request.operation, body | hint)
            job.envelope = self._stamp_for(request, shard)
            request.size += len(job.fields(0, 1).packed) + _OVERHEAD_BYTES
            request.parts.bodies[shard] = {}
        self._bytes += request.size
        self._links.ask(jobs, partial(self._finish, request))
        self._answer_early(request)

    def _stamp_for(self, request: _Request, shard: int) -> Message:
        if request.stamp is None:
            return {}  # the gateway's connection then numbers it
        producer, seq, ack, _ = request.stamp
        stamp = {"producer": producer, "seq": seq, "ack": ack}
        latest = self._unsettled.get((producer, shard), 0)
        self._unsettled[producer, shard] = max(latest, seq)
        return stamp | {FOLLOWS: latest if latest < seq else 0}

    def _answer_early(self, request: _Request) -> None:
        if request.parcel and request.recipients and _may_leave(request) and self._away(request):
            self._answer(request, _EARLY_REPLY)

    def _finish(self, request: _Request, replies: Replies) -> None:
        self._bytes -= request.size
        self._drop(request)
        body = request.parts.join(replies)
        if request.parcel:
            self._delivered.append(request.parcel)
            if (error := first_error(replies)) and error["error"]["code"] != "expired":
                self._counters["refused"] += request.parts.events
                log.error("a shard refused stored events as %s", error["error"]["code"])
        self._answer(request, as_gateways(body))

    def _abandon(self, request: _Request) -> None:
        self._drop(request)
        self.sequences = Sequences()
        for recipient in request.recipients:
            self._responder.abandon(recipient)

    def _drop(self, request: _Request) -> None:
        self._open.remove(request)
        if stamp := request.stamp:
            self._by_stamp.pop(stamp[:2], None)
            for shard in request.parts.bodies:
                if self._unsettled.get((stamp.producer, shard)) == stamp.seq:
                    del self._unsettled[stamp.producer, shard]

    def _answer(self, request: _Request, body: Message) -> None:
        recipients, request.recipients = request.recipients, []
        for recipient in recipients:
            self._responder.send(recipient, body)

    def _away(self, request: _Request) -> list[int]:
        return [shard for shard in request.parts.bodies if self._links.is_away(shard)]


def _is_whole(request: _Request) -> bool:
    """Whether it has fields of its own. Those of a lone event are the event's values."""
    return "cursors" in request.message


def _may_leave(request: _Request) -> bool:
    """Whether its sender would rather go on without the results than wait for a shard."""
    return request.message.get("wait") is False


def _hint_of(request: _Request) -> Message:
    """A move that changes nothing, and tells a shard's rule of silence that Kafka is being read."""
    cursors = request.message.get("cursors")
    names = cursors if isinstance(cursors, dict) else ()
    is_partitioned = any(str(name).startswith("kafka/") for name in names)
    return {"cursors": {"kafka/": [None, None]}} if is_partitioned else {}
