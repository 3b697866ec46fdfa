"""What a client asks of the service: a job, which travels as one request or as several."""

import struct
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgpack

from streamcat.errors import InputError
from streamcat.values.items import sendable
from streamcat.wire.protocol import MAX_MESSAGE_BYTES, Message
from streamcat.wire.refusal import Refusal

_ENVELOPE_BYTES = 512
_MAP_16 = struct.Struct(">BH")  # msgpack's header of a map


class Fields(NamedTuple):
    """Part of a msgpack map."""

    pairs: int
    packed: bytes

    @classmethod
    def of(cls, body: Message) -> "Fields":
        """All of a map but its header."""
        return cls(len(body), _without_header(pack(body), len(body)))


class Job:
    """`fields(start, stop)` packs some of its events. `reply` gets `pick` of all their replies.

    If it `follows` the reply of another job and that one fails, it fails too and is not applied.
    While it is `held`, the service is asked to keep its replies. If it `must_count`, it outlasts
    the connection's timeout. Its `envelope` goes into each request; with a `seq` in that, the job
    is another producer's, and is passed on under that number.
    """

    def __init__(
        self,
        operation: str,
        events: int,
        fields: Callable[[int, int], Fields],
        pick: Callable[[list[Message]], Any],
    ) -> None:
        self.operation, self.events, self.fields, self._pick = operation, events, fields, pick
        self.reply = Future[Any]()
        self.reply.set_running_or_notify_cancel()  # once given, it is delivered
        self.follows: Future[Any] | None = None
        self.held = False
        self.must_count = False
        self.envelope: Message = {}
        self._replies: dict[int, Message] = {}  # by first event
        self._unanswered = events

    @classmethod
    def whole(cls, operation: str, body: Message) -> "Job":
        """One that cannot be split. Its `reply` is a list of one."""
        return cls(operation, 1, lambda *_: Fields.of(body), list)

    @classmethod
    def single(cls, operation: str, body: Message, pick: Callable[[Message], Any] = dict) -> "Job":
        """One request, which is packed at once. Its `reply` is `pick` of the service's."""
        fields = Fields.of(body)
        return cls(operation, 1, lambda *_: fields, lambda replies: pick(replies[0]))

    def answer(self, start: int, stop: int, reply: Message) -> None:
        """Take the reply to some of its events."""
        self._replies[start] = reply
        self._unanswered -= stop - start
        if not self._unanswered and not self.reply.done():
            try:
                self.reply.set_result(self._pick([self._replies[i] for i in sorted(self._replies)]))
            except Exception as error:
                self.fail(error)

    def fail(self, error: BaseException) -> None:
        """End it, unless it has ended."""
        with suppress(InvalidStateError):  # a caller whose deadline passes may end it too
            self.reply.set_exception(error)


@dataclass
class Request:
    """A job's events from `start` to `stop`."""

    job: Job
    start: int
    stop: int
    seq: int = 0
    travelling: bool = False  # it, or its reply, is on the present connection
    refusal: Refusal | None = None  # held until the requests before it are answered
    fields: Fields = field(default=Fields(0, b""))

    @property
    def events(self) -> int:
        """How many it carries."""
        return self.stop - self.start

    def pack(self) -> bool:
        """Fill in `fields`. Returns whether they fit in a message."""
        self.fields = self.job.fields(self.start, self.stop)
        return len(self.fields.packed) + _ENVELOPE_BYTES <= MAX_MESSAGE_BYTES

    def split(self, most: int) -> list["Request"]:
        """Its events as requests of equal size."""
        count = -(-self.events // most)
        cuts = [self.start + self.events * i // count for i in range(count + 1)]
        return [Request(self.job, cuts[i], cuts[i + 1]) for i in range(count)]

    def message(self, envelope: Message) -> bytes:
        """The request as it is sent."""
        pairs, own = len(envelope) + self.fields.pairs, msgpack.packb(envelope)
        header = _MAP_16.pack(0xDE, pairs)
        return b"".join([header, _without_header(own, len(envelope)), self.fields.packed])


def _without_header(packed_map: bytes, pairs: int) -> bytes:
    return packed_map[1 if pairs < 16 else 3 if pairs < 2**16 else 5 :]


def pack(value: Any) -> bytes:
    """Text that is not valid Unicode is sent too, since it costs only its own value."""
    try:
        return bytes(msgpack.packb(value, default=sendable, unicode_errors="surrogatepass"))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the request cannot be sent: {error}") from None
