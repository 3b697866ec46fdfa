"""Events posted as JSON, made into requests of the service. Its replies become JSON in turn.

All that is done for each event is done here, away from the thread that scores.
"""

import asyncio
import hashlib
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import orjson
import pyarrow as pa

from streamcat.errors import InputError
from streamcat.formats.messages.parsing import collector_paused, parse_json
from streamcat.formats.results.lines import json_lines
from streamcat.results.columnar import decode_results
from streamcat.results.events import Results
from streamcat.store.producers import KEY_PREFIX
from streamcat.values.events import batch_from_events, open_event
from streamcat.values.plain import Unusable, shown
from streamcat.wire import protocol
from streamcat.wire.columns import MAX_PROBLEMS, write_columns
from streamcat.wire.protocol import MAX_EVENTS, MAX_MESSAGE_BYTES, Message, Recipient
from streamcat.wire.refusal import Refusal
from streamcat.wire.requests import pack
from streamcat.wire.server import Server
from streamcat.wire.sizes import EventSize

Answer = tuple[str | None, bytes | Iterable[bytes]]

_KEY = re.compile(r"[ -~]{1,255}")
_ENVELOPE = ("v", "op", "id")
_WIRE_ONLY = ("batch", "producer", "seq", "ack", "ack_epoch")
_SHORTEST_EVENT = len('{"entity":1},')
_VALUE_BYTES, _CONTAINER_BYTES = 100, 200  # of parsed JSON
_PART_COPIES = 10  # of a part of a reply, while it is put together
_MOST_ROOM = 2**27
_TIGHT_BYTES = 10**9


class _Request(NamedTuple):
    payload: bytes
    events: int  # in the body
    sent: Any  # the places among them of those in the payload's batch
    problems: list[Message]  # that were found here


class Posted:
    """Its methods belong to one thread, which is not the service's."""

    max_bytes = MAX_MESSAGE_BYTES

    def __init__(self, server: Server) -> None:
        state = server.service.state
        self._server, self._inputs, self._epoch = server, state.settings.inputs, state.epoch.id
        self._budget, self._worst = state.budget, EventSize.at_worst(state.settings)
        self.room = min(state.budget.requests, _MOST_ROOM)  # for all that are being answered
        self._part_bytes = min(state.budget.replies // _PART_COPIES, 2**23)
        if state.budget.total < _TIGHT_BYTES:  # Arrow's own allocator keeps tens of megabytes
            pa.set_memory_pool(pa.system_memory_pool())

    def memory_for(self, body_bytes: int) -> int:
        """The most that a request holds until it has been answered."""
        events = min(body_bytes // _SHORTEST_EVENT, MAX_EVENTS)
        results = min(events * self._worst.columns, self._budget.commit // 4)
        return 2 * body_bytes + results + min(events * self._worst.columns, self._part_bytes)

    def refuse(self, code: str, reason: str) -> Answer:
        """The reply to a request that is not read."""
        return self._refused(Refusal(code, reason), None)

    async def answer(self, body: bytes | None, key: str | None, operation: str) -> Answer:
        """The error's code if there is one, and the reply. No body stands for too long a one."""
        request = self._read(body, key, operation)
        if not isinstance(request, _Request):
            return request
        reply = await asyncio.wrap_future(self._server.submit(request.payload))
        if error := reply.get("error"):
            error["message"] = error["message"].replace("seq 1", "this Idempotency-Key")
        if "batch" not in reply:
            return error and error["code"], orjson.dumps(reply)
        # The service drops the events of an entity that was forgotten since it first answered.
        _, size, sent, problems = request
        results = (columns := reply.pop("batch")) and decode_results(columns)
        if len(results or ()) + len(reply["dropped"]) != len(sent):  # under other settings
            return self.refuse("conflict", "this Idempotency-Key was already used for other events")
        problems += [own | {"row": int(sent[own["row"]])} for own in reply.pop("problems")]
        rows = np.delete(sent, reply.pop("dropped"))
        head = orjson.dumps(reply | {"problems": problems})[:-1] + b',"results":['
        parts = self._parts(head, results, rows, size)
        return None, b"".join(parts) if size * self._worst.plain < self._part_bytes else parts

    @collector_paused()
    def _read(self, body: bytes | None, key: str | None, operation: str) -> _Request | Answer:
        request_id = None
        try:
            message = self._message(body)
            request_id = protocol.request_id(message)
            if operation == "close":
                return _Request(_packed(_closing(message) | _stamp(key)), 0, None, [])
            _check(message)
            message |= _stamp(key)
            if "events" not in message:
                _check_lone(message)
                return _Request(_packed(message), 1, None, [])
            batch, problems, dropped = batch_from_events(message.pop("events"), self._inputs)
            message |= {"batch": write_columns(batch), "rejected": len({p.row for p in problems})}
            size = len(batch) + len(dropped)
            listed = protocol.listed(protocol.sendable(problems[:MAX_PROBLEMS]))
            return _Request(_packed(message), size, np.delete(np.arange(size), dropped), listed)
        except Refusal as refusal:
            return self._refused(refusal, request_id)

    def _message(self, body: bytes | None) -> Message:
        if body is None:
            raise Refusal("too_large", f"a body may have {self.max_bytes:,} bytes at most")
        if len(body) * _CONTAINER_BYTES > self._budget.commit:
            containers = body.count(b"{") + body.count(b"[")
            needed = _VALUE_BYTES * body.count(b",") + _CONTAINER_BYTES * containers + 3 * len(body)
            if needed > self._budget.commit:
                raise Refusal("too_large", "the body has more values than the memory allows")
        try:
            given = parse_json(body)
        except InputError as error:
            raise Refusal("bad_message", f"the body is {error}") from None
        if not isinstance(given, dict | list):
            raise Refusal("bad_message", "the body must be an event, or an array of events")
        return given if isinstance(given, dict) else {"events": given}

    def _parts(self, head: bytes, results: Results | None, rows: Any, size: int) -> Iterator[bytes]:
        """The reply, with the `results` in these `rows` of its array and null in the others."""
        if not results:
            yield head + b",".join([b"null"] * size) + b"]}"
            return
        yield head
        nulls = np.diff(rows, prepend=-1) - 1  # before each result
        each = EventSize.of(results).plain + max(map(len, results.entity.values))
        step = max(self._part_bytes // each, 1)
        for start in range(0, len(results), step):
            lines = json_lines(results.part(start, start + step))
            if (own := nulls[start : start + step]).any():
                pairs = zip(own.tolist(), lines.splitlines(keepends=True), strict=True)
                lines = b"".join(b"null," * count + line for count, line in pairs)
            yield (lines[:-1] if start + step >= len(results) else lines).replace(b"\n", b",")
        yield b",null" * (size - 1 - int(rows[-1])) + b"]}"

    def _refused(self, refusal: Refusal, request_id: int | str | None) -> Answer:
        self._server.service.counters["bad_messages"] += refusal.code in (
            "bad_message",
            "too_large",
        )
        reply = Recipient(None, request_id).answer(refusal.to_dict(), self._epoch)
        return refusal.code, orjson.dumps(reply)


def _check(message: Message) -> None:
    """Nothing but scoring can be asked for here."""
    if message.get("op", "score") != "score":
        raise Refusal("bad_message", "only events can be posted, so op must be score")
    for name in (name for name in _WIRE_ONLY if name in message):
        raise Refusal("bad_message", f"{name} belongs to the wire; here there is Idempotency-Key")
    if "events" not in message:
        return
    for name in (name for name in message if name not in ("events", *_ENVELOPE)):
        raise Refusal("bad_message", f"there can be no {shown(name)} beside events")
    if not isinstance(message["events"], list):
        raise Refusal("bad_message", "events must be an array of objects")
    if len(message["events"]) > MAX_EVENTS:
        raise Refusal("too_large", f"a body may have {MAX_EVENTS:,} events at most", MAX_EVENTS)


def _closing(message: Message) -> Message:
    """The request for a body of `POST /close`."""
    if "entity" not in message or message.keys() - {"entity", "id"}:
        raise Refusal("bad_message", 'the body must be {"entity": NAME}')
    return message | {"op": "close"}


def _check_lone(message: Message) -> None:
    """The service would refuse it too, but would use up its key."""
    try:
        open_event(protocol.lone_event(message))
    except Unusable as error:
        raise Refusal("bad_event", str(error)) from None


def _packed(message: Message) -> bytes:
    try:
        payload = pack(message)
    except InputError:
        raise Refusal("bad_message", "the event is nested too deeply") from None
    if len(payload) > MAX_MESSAGE_BYTES:
        raise Refusal("too_large", "the events take too much room as columns; send fewer")
    return payload


def _stamp(key: str | None) -> Message:
    """A key is the one request of a producer, whose name does not give the key away."""
    if key is None:
        return {}
    if not _KEY.fullmatch(key):
        raise Refusal("bad_message", "an Idempotency-Key has 1 to 255 ASCII characters")
    return {"producer": KEY_PREFIX + hashlib.sha256(key.encode()).hexdigest()[:32], "seq": 1}
