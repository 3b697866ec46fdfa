"""A client's link to the service: it numbers batches, keeps to its credits, and resends."""

import itertools
import queue
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from datetime import date
from typing import Any

import msgpack
import numpy as np
import zmq
from zmq.utils.monitor import recv_monitor_message

from streamcat.errors import InputError, ServiceError
from streamcat.store.schema import CREDITS
from streamcat.wire.bell import Bell
from streamcat.wire.protocol import MAX_MESSAGE_BYTES, VERSION, Message
from streamcat.wire.refusal import RETRYABLE, Refusal
from streamcat.wire.security import ClientKeys

_SILENCE_SECONDS = 5.0  # after which the link is tested, and after twice which it is replaced
_RETRY_SECONDS = 0.25
_ENVELOPE_BYTES = 256
_NO_HANDSHAKE = "the handshake failed; do both sides have the right keys?"


@dataclass
class _Request:
    operation: str
    fields: int
    packed: bytes  # the keys and values, without a map's header
    pick: Callable[[Message], Any]
    reply: Future[Any]
    seq: int = 0


class Connection:
    """A thread owns the socket, so any thread or event loop may `submit`."""

    _seq: int
    _greeted: bool  # the handshake of the current link succeeded
    _trouble: str | None  # what to blame if the wait runs out

    def __init__(self, endpoint: str, keys: ClientKeys, timeout: float | None) -> None:
        self._endpoint, self._keys, self._timeout = endpoint, keys, timeout
        self._context, self._bell = zmq.Context(), Bell()
        self._submitted: queue.SimpleQueue[_Request | None] = queue.SimpleQueue()
        self._queued: deque[_Request] = deque()
        self._sent: dict[int, _Request] = {}  # unanswered, by id, oldest first
        self._ids = itertools.count(1)
        self._lock, self._closed = threading.Lock(), False
        self._new_producer()
        try:
            self._open()
        except Exception:
            self._context.destroy(0)
            self._bell.close()
            raise
        self._thread = threading.Thread(target=self._run, name="streamcat-client", daemon=True)
        self._thread.start()

    def submit(self, operation: str, body: Message, pick: Callable[[Message], Any]) -> Future[Any]:
        """Send a request, after all those before it. The future gets `pick(reply)`."""
        packer = msgpack.Packer(default=_plain)
        try:
            packed = b"".join(packer.pack(part) for item in body.items() for part in item)
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"the request cannot be sent: {error}") from None
        if len(packed) + _ENVELOPE_BYTES > MAX_MESSAGE_BYTES:
            raise InputError(f"the request is over the limit of {MAX_MESSAGE_BYTES:,} bytes")
        request = _Request(operation, len(body), packed, pick, Future())
        request.reply.set_running_or_notify_cancel()  # once given, it is delivered
        with self._lock:
            if self._closed:
                raise ServiceError("the client is closed")
            self._submitted.put(request)
        self._bell.ring()
        return request.reply

    def close(self) -> None:
        """Stop. Requests that are still unanswered fail."""
        with self._lock:
            self._closed = True
            self._submitted.put(None)
        self._bell.ring()
        self._thread.join()

    def _run(self) -> None:
        try:
            while self._take_submitted():
                self._send_queued()
                ready = dict(self._poller.poll(100 if self._sent else None))
                if self._bell.fileno in ready:
                    self._bell.silence()
                while self._socket.get(zmq.EVENTS) & 1:
                    self._receive(msgpack.unpackb(self._socket.recv()))
                if self._monitor in ready:
                    self._notice(recv_monitor_message(self._monitor)["event"])
                self._watch()
            if self._seq and not self._sent:  # lets the service drop the replies that it keeps
                self._send_plain({"op": "hello", "producer": self._producer, "ack": self._seq})
        finally:
            with self._lock:
                self._closed = True
            while not self._take_submitted():
                pass
            self._fail(ServiceError("the client closed before the reply came"))
            self._shut(linger_ms=100)
            self._context.term()
            self._bell.close()

    def _take_submitted(self) -> bool:
        while not self._submitted.empty():
            request = self._submitted.get()
            if request is None:
                return False
            self._queued.append(request)
        return True

    def _send_queued(self) -> None:
        while self._queued and len(self._sent) < CREDITS:
            # A forget travels alone: sent again, it must not overtake later events.
            oldest = next(iter(self._sent.values()), None)
            if oldest and "forget" in (oldest.operation, self._queued[0].operation):
                return
            if not oldest:
                self._heard_at = self._progress_at = time.monotonic()
            request, number = self._queued.popleft(), next(self._ids)
            if request.operation == "score":
                self._seq = request.seq = self._seq + 1
            self._sent[number] = request
            self._send(number, request)

    def _send(self, number: int, request: _Request) -> None:
        envelope: Message = {"v": VERSION, "op": request.operation, "id": number}
        if request.seq:
            ack = next(sent.seq for sent in self._sent.values() if sent.seq) - 1
            envelope |= {"producer": self._producer, "seq": request.seq, "ack": ack}
        packer = msgpack.Packer()
        header = packer.pack_map_header(len(envelope) + request.fields)
        fields = (packer.pack(part) for item in envelope.items() for part in item)
        self._send_bytes(b"".join([header, *fields, request.packed]))

    def _send_plain(self, message: Message) -> None:
        self._send_bytes(msgpack.packb(message))

    def _send_bytes(self, payload: bytes) -> None:
        try:
            self._socket.send(payload, zmq.DONTWAIT)
        except zmq.Again:
            self._resend_at = time.monotonic() + _RETRY_SECONDS

    def _receive(self, reply: Message) -> None:
        self._heard_at, self._pinged = time.monotonic(), False
        request = self._sent.get(reply.get("id", 0))
        error = None if reply["ok"] else Refusal(reply["error"]["code"], reply["error"]["message"])
        if error and error.code in (*RETRYABLE, "overrun"):
            self._trouble = str(error) if error.code == "unavailable" else self._trouble
            self._resend_at = self._resend_at or time.monotonic() + _RETRY_SECONDS
        elif request:
            del self._sent[reply["id"]]
            self._progress_at, self._trouble = time.monotonic(), None
            if error and request.seq and error.code not in ("bad_event", "expired"):
                self._renumber()
            try:
                if error:
                    raise InputError(str(error)) if error.code == "bad_event" else error
                request.reply.set_result(request.pick(reply))
            except Exception as failure:
                request.reply.set_exception(failure)

    def _notice(self, event: int) -> None:
        if event == zmq.EVENT_DISCONNECTED:
            self._trouble = None if self._greeted else _NO_HANDSHAKE
            self._broken, self._greeted = True, False
        elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._greeted, self._trouble = True, None
            if self._broken:
                self._resend_at, self._broken = time.monotonic(), False
        elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self._fail(ServiceError(f"{self._endpoint} does not allow this client's key"))
            self._reopen()
        else:
            self._trouble = _NO_HANDSHAKE

    def _watch(self) -> None:
        now = time.monotonic()
        if not self._sent:
            self._resend_at = 0.0
        elif self._timeout is not None and now - self._progress_at > self._timeout:
            why = self._trouble or "is `streamcat serve` running there?"
            self._fail(
                ServiceError(f"no result from {self._endpoint} in {self._timeout:g} s: {why}")
            )
            self._reopen()
        elif now - self._heard_at > 2 * _SILENCE_SECONDS:
            self._reopen()
            self._resend_at = now
        elif now - self._heard_at > _SILENCE_SECONDS and not self._pinged:
            self._pinged = True
            self._send_plain({"op": "hello"})
        elif self._resend_at and now >= self._resend_at:
            self._resend_at = 0.0
            for number, request in self._sent.items():
                self._send(number, request)

    def _renumber(self) -> None:
        """A refused batch leaves a hole, behind which nothing was applied: begin a new sequence."""
        waiting = [number for number, request in self._sent.items() if request.seq]
        self._queued.extendleft(self._sent.pop(number) for number in reversed(waiting))
        self._new_producer()

    def _fail(self, error: ServiceError) -> None:
        for request in (*self._sent.values(), *self._queued):
            request.reply.set_exception(error)
        self._sent.clear()
        self._queued.clear()
        self._new_producer()

    def _new_producer(self) -> None:
        self._producer, self._seq = uuid.uuid4().hex, 0
        self._trouble = None

    def _open(self) -> None:
        self._socket: Any = self._context.socket(zmq.DEALER)
        self._monitor = self._socket.get_monitor_socket(
            zmq.EVENT_DISCONNECTED
            | zmq.EVENT_HANDSHAKE_SUCCEEDED
            | zmq.EVENT_HANDSHAKE_FAILED_AUTH
            | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
        )
        self._keys.connect(self._socket, self._endpoint)
        self._poller = zmq.Poller()
        for source in (self._socket, self._monitor, self._bell.fileno):
            self._poller.register(source, zmq.POLLIN)
        self._heard_at, self._resend_at = time.monotonic(), 0.0
        self._broken = self._greeted = self._pinged = False

    def _reopen(self) -> None:
        self._shut(linger_ms=0)
        self._open()

    def _shut(self, linger_ms: int) -> None:
        self._socket.disable_monitor()
        self._monitor.close(0)
        self._socket.close(linger_ms)


def _plain(value: Any) -> Any:
    if isinstance(value, date | np.datetime64):
        return str(value)
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a value of type {type(value).__name__} is not plain data")
