"""Reading requests. Everything here treats its input as hostile."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgpack

from streamcat.engine.settings import Channel
from streamcat.store.producers import Stamp, Submission
from streamcat.values.batch import Batch, Problem, Text
from streamcat.values.checks import did_you_mean
from streamcat.values.events import batch_from_events
from streamcat.wire.columns import MAX_PROBLEMS, read_columns
from streamcat.wire.refusal import Refusal

VERSION = 1
DEFAULT_ENDPOINT = "tcp://127.0.0.1:7470"
MAX_MESSAGE_BYTES = 8 * 2**20
MAX_EVENTS = 16_384  # per message

OPERATIONS = ("score", "peek", "hello", "state", "forget", "stats", "alerts", "graph", "refit")

Message = dict[str, Any]

_ENVELOPE = ("v", "op", "id", "producer", "seq", "ack")
_MAX_CONTAINERS = 2 * MAX_EVENTS + 1000  # a small message can ask for millions of empty maps
_MAX_NAME_CHARACTERS = 128


def decode(payload: bytes) -> Message:
    """Unpack a request. `check_envelope` comes next."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise Refusal("too_large", f"a message may have {MAX_MESSAGE_BYTES:,} bytes at most")
    containers = 0

    def count(container: Any) -> Any:
        nonlocal containers
        containers += 1
        if containers > _MAX_CONTAINERS:
            raise Refusal("too_large", "the message has too many maps and arrays")
        return container

    size = len(payload)
    try:
        message = msgpack.unpackb(
            payload,
            object_hook=count,
            list_hook=count,
            timestamp=1,  # as seconds
            max_array_len=min(size, MAX_EVENTS),
            max_map_len=min(size, 1024),
            max_str_len=size,
            max_bin_len=size,
            max_ext_len=min(size, 12),
        )
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        why = "it is nested too deeply" if isinstance(error, msgpack.StackError) else str(error)
        why = why.split(":")[0][:80] or "it is malformed"
        raise Refusal("bad_message", f"the message is not msgpack within limits: {why}") from None
    if not isinstance(message, dict):
        raise Refusal("bad_message", f"a message is a map, not {type(message).__name__}")
    return message


def request_id(message: Message) -> int | str | None:
    """What the reply echoes."""
    given = message.get("id")
    if isinstance(given, int) or (isinstance(given, str) and len(given) <= _MAX_NAME_CHARACTERS):
        return given
    if given is not None:
        raise Refusal("bad_message", "id must be an integer or short text")
    return None


def check_envelope(message: Message) -> str:
    """Returns the operation."""
    version, operation = message.get("v", VERSION), message.get("op", "score")
    if type(version) is not int or version != VERSION:
        raise Refusal("bad_version", f"this service speaks protocol version {VERSION}")
    if operation not in OPERATIONS:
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


def producer_of(message: Message) -> str | None:
    """The sender's name, if it gave one."""
    name = message.get("producer")
    if name is not None and not (isinstance(name, str) and 0 < len(name) <= _MAX_NAME_CHARACTERS):
        raise Refusal("bad_message", f"producer must be 1 to {_MAX_NAME_CHARACTERS} characters")
    return name


def lone_event(message: Message) -> Message | None:
    """The event of a message that is one event rather than `events` or a `batch`."""
    if "events" in message or "batch" in message:
        return None
    return {key: value for key, value in message.items() if key not in _ENVELOPE}


def submission_of(message: Message, channels: Sequence[Channel]) -> Submission:
    """A message's events, checked, and stamped if it names a producer."""
    if "batch" in message:
        submission = Submission(*read_columns(message["batch"], channels, MAX_EVENTS))
    else:
        events = message["events"] if "events" in message else [lone_event(message)]
        if not isinstance(events, list):
            raise Refusal("bad_message", "events must be an array of maps")
        submission = Submission(*batch_from_events(events, channels))
    submission = submission._replace(problems=submission.problems[:MAX_PROBLEMS])

    producer, seq = producer_of(message), whole(message, "seq", None, 1)
    if producer is None and seq is None:
        return submission
    if producer is None or seq is None:
        raise Refusal("bad_message", "producer and seq go together")
    stamp = Stamp(producer, seq, whole(message, "ack", 0, 0, seq - 1), _digest(submission.batch))
    return submission._replace(stamp=stamp)


def _digest(batch: Batch) -> int:
    """Tells a batch that is sent again from another one under the same number."""
    digest = 0
    for column in (batch.entity, batch.time, *batch.channels.values()):
        if isinstance(column, Text):
            digest = zlib.crc32("\0".join(column.values).encode(), digest)
        numbers = column.codes if isinstance(column, Text) else column
        digest = zlib.crc32(numbers.tobytes(), digest)
    return digest


@dataclass(frozen=True, slots=True)
class Recipient:
    """Where a reply goes: to an address, or nowhere for the PUSH input."""

    address: Any
    id: int | str | None = None

    def answer(self, body: Message) -> Message:
        """A reply with its envelope."""
        head = {"v": VERSION, "ok": "error" not in body}
        return head | body if self.id is None else head | {"id": self.id} | body


def listed(problems: Sequence[Problem]) -> list[Message]:
    """Problems as they appear in a reply."""
    return [problem._asdict() for problem in problems]
