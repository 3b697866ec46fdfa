"""Reading requests. Everything here treats its input as hostile."""

import itertools
import struct
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import msgpack
import numpy as np

from streamcat.config.channel import Channel
from streamcat.store.producers import Event, Stamp, Submission
from streamcat.values.batch import Batch, Problem, to_plain
from streamcat.values.checks import did_you_mean
from streamcat.values.events import Reader, batch_from_events, open_event
from streamcat.values.joined import join
from streamcat.values.rules import Unusable, as_text
from streamcat.wire.columns import MAX_PROBLEMS, read_columns
from streamcat.wire.refusal import Refusal

VERSION = 1
DEFAULT_ENDPOINT = "tcp://127.0.0.1:7470"
MAX_MESSAGE_BYTES = 8 * 2**20
MAX_EVENTS = 16_384  # per message

OPERATIONS = (
    *("score", "peek", "forecast", "close", "forget", "acknowledge", "unacknowledge"),
    *("hello", "state", "entities", "stats", "alerts", "graph", "refit", "cursors", "kept"),
    *("decision", "model", "models", "use_model", "promote"),
)
STAMPED = ("score", "close")  # those that a producer numbers

Message = dict[str, Any]

# These fields are for shards. The underscore keeps them apart from a lone event's values.
SHARD = "_shard"  # the shard that the sender has chosen
RELAYED = "_relayed"  # it is the gateway's own, or a part of one that the gateway has checked
FOLLOWS = "_follows"  # its producer's numbers have gaps here, and this one must have been applied
CALLER = "_caller"  # for the audit trail: who has asked the shard that hands this request on

ENVELOPE = frozenset(
    ("v", "op", "id", "producer", "seq", "ack", "ack_epoch", SHARD, RELAYED, FOLLOWS, CALLER)
)
_ID_KEYS = (b"\xa2id", b"\xd9\x02id", b"\xda\0\x02id", b"\xdb\0\0\0\x02id")
_MALFORMED = (ValueError, TypeError, OverflowError, msgpack.UnpackException)
_MAX_KEYS = 1024
_MAX_CONTAINERS = 2 * MAX_EVENTS + 1000  # a small message can ask for millions of empty maps
_MAX_NAME_CHARACTERS = 128


def decode(payload: bytes) -> Message:
    """Unpack a request. `check_envelope` comes next.

    A key that is not text, or text that is not UTF-8, is let through: it costs only its value.
    """
    size = len(payload)
    if size <= _MAX_KEYS:  # too short to pass any limit, and usually sound
        try:
            if type(message := msgpack.unpackb(payload, timestamp=1)) is dict:
                return message
        except _MALFORMED:
            pass
    if size > MAX_MESSAGE_BYTES:
        raise Refusal("too_large", f"a message may have {MAX_MESSAGE_BYTES:,} bytes at most")
    count = _container_counter() if size > _MAX_CONTAINERS else None
    try:
        message = msgpack.unpackb(
            payload,
            object_hook=count,
            list_hook=count,
            timestamp=1,  # as seconds
            strict_map_key=False,
            unicode_errors="surrogateescape",
            max_array_len=min(size, MAX_EVENTS),
            max_map_len=min(size, _MAX_KEYS),
            max_str_len=size,
            max_bin_len=size,
            max_ext_len=min(size, 12),
        )
    except _MALFORMED as error:
        why = "it is nested too deeply" if isinstance(error, msgpack.StackError) else str(error)
        why = why.split(":")[0][:80] or "it is malformed"
        if f"max_map_len({_MAX_KEYS})" in why:
            why = f"a map has over {_MAX_KEYS:,} keys"
        raise Refusal("bad_message", f"the message is not msgpack within limits: {why}") from None
    if not isinstance(message, dict):
        raise Refusal("bad_message", f"a message is a map, not {type(message).__name__}")
    return message


def _container_counter() -> Callable[[Any], Any]:
    seen = itertools.count(1)

    def count(container: Any) -> Any:
        if next(seen) > _MAX_CONTAINERS:
            raise Refusal("too_large", "the message has too many maps and arrays")
        return container

    return count


def request_id(message: Message) -> int | str | None:
    """What the reply echoes."""
    given = message.get("id")
    if given is None or isinstance(given, int) or _is_name(given):
        return given
    raise Refusal("bad_message", "id must be an integer or short text")


def salvage_id(payload: bytes) -> int | str | None:
    """The id of a request that `decode` refused, so that its sender can tell which it was."""
    reader = msgpack.Unpacker(max_buffer_size=len(payload) + 1)
    reader.feed(payload)
    with suppress(*_MALFORMED, Refusal):
        for _ in range(min(reader.read_map_header(), _MAX_KEYS * 64)):
            key = reader.tell()
            reader.skip()
            value = reader.tell()
            reader.skip()
            if payload[key:value] in _ID_KEYS and reader.tell() - value < 1024:
                return request_id({"id": msgpack.unpackb(payload[value : reader.tell()])})
    return None


def _is_name(given: Any) -> bool:
    return is_text(given, _MAX_NAME_CHARACTERS)


def is_text(given: Any, most_characters: int) -> bool:
    """Whether it is valid Unicode, and no longer than this."""
    return isinstance(given, str) and len(given) <= most_characters and given == _valid(given)


def _valid(text: str) -> str:
    return text.encode(errors="replace").decode()


def check_envelope(message: Message, operations: Sequence[str] = OPERATIONS) -> str:
    """Returns the operation."""
    version, operation = message.get("v", VERSION), message.get("op", "score")
    if type(version) is not int or version != VERSION:
        raise Refusal("bad_version", f"this service speaks protocol version {VERSION}")
    if operation not in operations:
        hint = did_you_mean(operation[:40], OPERATIONS) if isinstance(operation, str) else ""
        raise Refusal("bad_message", f"op must be one of {', '.join(OPERATIONS)}{hint}")
    return str(operation)


def whole(message: Message, name: str, default: int | None, low: int, high: int = 2**62) -> Any:
    """An integer field."""
    value = message.get(name)
    if value is None:
        return default
    if type(value) is not int or not low <= value <= high:
        raise Refusal("bad_message", f"{name} must be an integer from {low} to {high}")
    return value


def name_in(message: Message, field: str = "entity") -> str:
    """The entity, or the event, that a request is about."""
    try:
        name = as_text(message.get(field))
    except Unusable as error:
        raise Refusal("bad_message", f"{field}: {error}") from None
    if name is None:
        raise Refusal("bad_message", f"the request needs an {field}")
    return name


def after_of(message: Message) -> str:
    """The name that a listing goes on from."""
    name = "" if message.get("after") is None else message["after"]
    if not isinstance(name, str) or name != _valid(name):
        raise Refusal("bad_message", "after must be an entity's name")
    return name


def acknowledgement_of(message: Message) -> tuple[list[int], str | None]:
    """The alerts' ids, and who has seen them."""
    ids, by = message.get("alerts"), message.get("by")
    if not isinstance(ids, list) or any(type(i) is not int for i in ids):
        raise Refusal("bad_message", "alerts must be an array of alerts' ids")
    if by is not None and not _is_name(by):
        raise Refusal("bad_message", f"by must be text of up to {_MAX_NAME_CHARACTERS} characters")
    return ids, by


def producer_of(message: Message) -> str | None:
    """The sender's name, if it gave one."""
    name = message.get("producer")
    if name is not None and not (name and _is_name(name)):
        raise Refusal("bad_message", f"producer must be 1 to {_MAX_NAME_CHARACTERS} characters")
    return name


def lone_event(message: Message) -> Message | None:
    """The event of a message that is one event rather than `events` or a `batch`."""
    if "events" in message or "batch" in message:
        return None
    if ENVELOPE.isdisjoint(message):
        return message
    return {key: value for key, value in message.items() if key not in ENVELOPE}


def submission_of(message: Message, channels: Sequence[Channel]) -> Submission:
    """A message's events, checked, and stamped if it names a producer."""
    if "batch" in message:
        batch, problems, dropped = read_columns(message["batch"], channels, MAX_EVENTS)
    else:
        events = message["events"] if "events" in message else [lone_event(message)]
        if not isinstance(events, list):
            raise Refusal("bad_message", "events must be an array of maps")
        batch, problems, dropped = batch_from_events(events, channels)
    problems = sendable(problems[:MAX_PROBLEMS])
    stamp = stamp_of(message, lambda: _digest(batch))
    return Submission(batch, problems, dropped, stamp)


def event_of(message: Message, reader: Reader) -> Event | None:
    """Like `submission_of` for the request of one usable event, and None for any other."""
    if (given := lone_event(message)) is None:
        return None
    try:
        entity, channels = open_event(given)
    except Unusable:
        return None
    problems: list[Problem] = []
    time, values = reader.read(given.get("time"), channels, problems)
    stamp = None
    if "producer" in message or "seq" in message:
        stamp = stamp_of(message, lambda: _digest_of_one([entity, time, *values]))
    return Event(entity, time, values, problems and sendable(problems), stamp)


def stamp_of(message: Message, digest: Callable[[], int]) -> Stamp | None:
    """A request's place in its producer's sequence, if it has one."""
    producer, seq = producer_of(message), whole(message, "seq", None, 1)
    if producer is None and seq is None:
        return None
    if producer is None or seq is None:
        raise Refusal("bad_message", "producer and seq go together")
    return Stamp(producer, seq, whole(message, "ack", 0, 0, seq - 1), digest())


def _digest(batch: Batch) -> int:
    """Tells a batch that is sent again from another one under the same number."""
    digest = 0
    for column in (batch.entity, batch.time, *batch.channels.values()):
        plain: Any = [[], column] if isinstance(column, np.ndarray) else to_plain(column)
        values, *arrays = plain
        digest = zlib.crc32(values if isinstance(values, bytes) else join(values), digest)
        for numbers in arrays:
            digest = zlib.crc32(b"" if numbers is None else numbers.tobytes(), digest)
    return digest


def _digest_of_one(values: list[Any]) -> int:
    """`_digest`, without making the batch."""
    parts = []
    for value in values:
        if isinstance(value, float):
            parts.append(struct.pack("=d", value))
        else:
            value = sorted(value.items()) if isinstance(value, dict) else value
            parts += [str(value or "").encode(), struct.pack("=i", 0 if value else -1)]
    return zlib.crc32(b"".join(parts))


class Recipient(NamedTuple):
    """Where a reply goes: to an address, or nowhere for the PUSH input."""

    address: Any
    id: int | str | None = None
    may_repeat: bool = True  # whether sending the request again is safe even if it was applied

    def answer(self, body: Message, epoch: str) -> Message:
        """A reply with its envelope."""
        reply: Message = {"v": VERSION, "ok": "error" not in body, "epoch": epoch}
        if self.id is not None:
            reply["id"] = self.id
        reply.update(body)
        return reply


def listed(problems: Sequence[Problem]) -> list[Message]:
    """Problems as they appear in a reply."""
    return [problem._asdict() for problem in problems]


def sendable(problems: Sequence[Problem]) -> list[Problem]:
    """Problems quote the sender, whose text may not be valid Unicode."""
    return [Problem(row, _valid(column), _valid(reason)) for row, column, reason in problems]
