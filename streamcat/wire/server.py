"""The sockets of the service, and the one loop that owns them."""

import logging
import queue
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import msgpack
import zmq

from streamcat.errors import ServiceError, SettingsError
from streamcat.store.durable import Durable
from streamcat.store.schema import CREDITS
from streamcat.values.checks import check_choice, check_range
from streamcat.wire import security
from streamcat.wire.bell import Bell
from streamcat.wire.monitor import Monitor
from streamcat.wire.outbox import Address, Outbox
from streamcat.wire.protocol import DEFAULT_ENDPOINT, MAX_MESSAGE_BYTES, Message
from streamcat.wire.publisher import QUEUE_MESSAGES, Publisher
from streamcat.wire.service import Service
from streamcat.wire.unsent import SMALL_BYTES

_COMMIT_EVENTS = 8192  # reading pauses for a commit at this many events...
_COMMIT_MESSAGES = 1024  # ...or messages from one socket
_RUSH_MESSAGES, _RUSH_SECONDS = 32, 0.003  # after so many, a commit waits so long for more
_OVERLAP_EVENTS = 2048  # in a commit that is worth handing to another thread
_OVERLAP_SECONDS = 0.25  # after which the other inputs and the housekeeping get their turn
_NEXT_CALL_SECONDS = 0.001
_DRAIN_SECONDS = 3.0
_LINGER_MS = 1000
_NOW, _MORE, _EVENTS = int(zmq.DONTWAIT), int(zmq.RCVMORE), int(zmq.EVENTS)  # enums are slow
_UNREAD_MS = 300_000  # after which TCP drops a peer that has taken nothing, and frees its queue
_TEND_SECONDS = 0.02  # between turns of housekeeping, while requests keep coming
_MAX_ENVELOPE_FRAMES = 16
_MAX_ENVELOPE_BYTES = 1024
_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Listening:
    """Where and to whom the service listens. See docs/settings.md."""

    bind: str = DEFAULT_ENDPOINT
    push: str | None = None
    publish: str | None = None
    key: str | None = None
    allow: str | None = None
    insecure: bool = False
    checkpoint_seconds: float = 30.0

    def __post_init__(self) -> None:
        check_range("checkpoint_seconds", self.checkpoint_seconds, 0.0, 86_400.0)
        check_choice("insecure", self.insecure, (True, False))
        if (self.key is None) != (self.allow is None):
            raise SettingsError("--key and --allow go together: without a list anyone is admitted")
        for endpoint in filter(None, (self.bind, self.push, self.publish)):
            if not (security.is_local(str(endpoint)) or self.key or self.insecure):
                raise SettingsError(
                    f"{endpoint} can be reached from other machines: protect it with --key and"
                    " --allow (see `streamcat keys`), or pass --insecure"
                )


@contextmanager
def open_server(state: Durable, listening: Listening) -> Iterator["Server"]:
    """Bind the sockets."""
    with ExitStack() as stack:
        context = stack.enter_context(zmq.Context())
        if listening.allow:
            stack.enter_context(security.allow_list(context, listening.allow))
        yield Server(state, listening, context, stack)


class Server:
    """`run` serves until `stop`. Other threads may use only `call`, `submit` and `stop`."""

    def __init__(
        self, state: Durable, listening: Listening, context: Any, stack: ExitStack
    ) -> None:
        self.service = Service(state, self._reply, listening.checkpoint_seconds)
        self._listening, self._context, self._stack = listening, context, stack
        self._poller, self._monitors = zmq.Poller(), list[Monitor]()
        self._tend_at, self._packer = 0.0, msgpack.Packer()
        self._stopping, self._overlapped = threading.Event(), False  # the latter in the last turn
        self._calls: queue.SimpleQueue[tuple[Future[Message], bytes]] = queue.SimpleQueue()
        self._bell = stack.enter_context(closing(Bell()))
        self._poller.register(self._bell.fileno, zmq.POLLIN)

        self._router = self._listen("bind", zmq.ROUTER)
        self._outbox = Outbox(self._router, state.budget.replies)
        self._pull = listening.push and self._listen("push", zmq.PULL)
        self._publisher = None
        if listening.publish:
            socket = self._listen("publish", zmq.XPUB)
            self._publisher = Publisher(socket, state, state.budget.subscribers)
            self._publisher.gate = self.service.gate  # type: ignore[attr-defined,unused-ignore]
            self.service.observers.append(self._publisher)

    def run(self) -> None:
        """Serve. After `stop`, answer what has already arrived, and take a checkpoint."""
        while not self._stopping.is_set():
            self._turn(min(self.service.patience_seconds, 0.005 if self._outbox else 1.0))
        deadline = time.monotonic() + _DRAIN_SECONDS
        while (self._turn(0.05) or self._outbox) and time.monotonic() < deadline:
            pass
        self.service.state.checkpoint()

    def stop(self) -> None:
        """Make `run` return. Safe in a signal handler."""
        self._stopping.set()
        self._bell.ring()

    def call(self, message: Message, timeout: float = 5.0) -> Message:
        """Make a request from another thread of this process, and wait for its reply."""
        try:
            return self.submit(msgpack.packb(message)).result(timeout)
        except TimeoutError:
            raise ServiceError(f"the service did not answer within {timeout:g} s") from None

    def submit(self, payload: bytes) -> Future[Message]:
        """Like `call` for a packed request, without waiting."""
        reply = Future[Message]()
        reply.set_running_or_notify_cancel()
        self._calls.put((reply, payload))
        self._bell.ring()
        return reply

    def _turn(self, wait_seconds: float) -> bool:
        """Read, commit, answer and tidy up. Returns whether any event or request came."""
        ready = dict(self._poller.poll(round(wait_seconds * 1000)))
        if self._bell.fileno in ready:
            self._bell.silence()
            self._take_calls()
        self._overlapped = False
        if self._router in ready:
            self._read_requests()
        if self._pull in ready:
            for frames in self._read(self._pull, 4 * _COMMIT_EVENTS):
                self.service.receive(None, frames[0] if len(frames) == 1 else b"")
        self.service.flush()

        if self._outbox:
            self._outbox.retry()
            self.service.limit_replies(self._outbox.is_full)
        if not ready or self.service.state.copying or time.monotonic() >= self._tend_at:
            self._tend()
        return self._router in ready or self._pull in ready

    def _tend(self) -> None:
        self._tend_at = time.monotonic() + _TEND_SECONDS
        self.service.poll()
        if self._publisher:
            self._publisher.poll()
        for monitor in self._monitors:
            for event, _ in monitor.events():
                _log_disconnect(event, secured=bool(self._listening.key))

    def _take_calls(self) -> None:
        """After a long turn a caller may ask several things in a row, not one in each turn."""
        deadline = time.monotonic() + _OVERLAP_SECONDS / 4 * self._overlapped
        with suppress(queue.Empty):
            while True:
                self.service.receive(
                    *self._calls.get(time.monotonic() < deadline, _NEXT_CALL_SECONDS)
                )

    def _read_requests(self) -> None:
        """While large batches keep coming, read and journal the next as the last is scored."""
        service, deadline = self.service, time.monotonic() + _OVERLAP_SECONDS
        while True:
            for frames in self._read(self._router, _COMMIT_EVENTS):
                address, payload = _opened(frames)
                if self._outbox.admits(address):
                    service.receive(address, payload)
            more = service.waiting_events >= _OVERLAP_EVENTS and self._router.get(_EVENTS) & 1
            if not (more and service.state.may_overlap and time.monotonic() < deadline):
                return
            service.flush_ahead()
            self._overlapped = True

    def _read(self, socket: Any, events: int) -> Iterator[list[bytes]]:
        receive, get, service = socket.recv, socket.get, self.service
        addressed, patience = socket is self._router, _RUSH_SECONDS
        for count in range(_COMMIT_MESSAGES):
            try:
                frames = [receive(_NOW), receive(_NOW)] if addressed else [receive(_NOW)]
            except zmq.Again:
                # ZeroMQ queues only a few for us. After so many, more are likely on their way in.
                began = time.perf_counter()
                if count <= _RUSH_MESSAGES or patience <= 0 or not socket.poll(1):
                    return
                patience -= time.perf_counter() - began
                continue
            while get(_MORE):
                frames.append(receive(_NOW))
            yield frames
            # Asking is quicker than an exception for a lone request, and slower in a rush.
            if service.waiting_events >= events or not (count or get(_EVENTS) & 1):
                return

    def _reply(self, address: Any, reply: Message) -> None:
        if isinstance(address, Future):
            address.set_result(reply)
        else:  # a packer is quicker used again, but never gives its buffer back
            pack = self._packer.pack if "result" in reply else msgpack.packb
            self._outbox.send(address, pack(reply))

    def _listen(self, name: str, kind: int) -> Any:
        socket = self._stack.enter_context(self._context.socket(kind))
        endpoint, listening = getattr(self._listening, name), self._listening
        socket.linger, socket.tcp_maxrt, socket.tcp_keepalive = _LINGER_MS, _UNREAD_MS, 1
        # Past this size libzmq hangs up. Below it an oversized message still gets its error.
        socket.maxmsgsize = 1024 if kind == zmq.XPUB else 2 * MAX_MESSAGE_BYTES
        budget = self.service.state.budget
        socket.rcvhwm = min(max(budget.requests // MAX_MESSAGE_BYTES, 4), 4 * CREDITS)
        small = min(max(budget.replies // 8 // SMALL_BYTES, 4 * CREDITS), _COMMIT_MESSAGES)
        socket.sndhwm = QUEUE_MESSAGES if kind == zmq.XPUB else small  # replies that go uncounted
        if kind == zmq.ROUTER:
            socket.router_mandatory = socket.router_handover = 1
        if listening.key:
            security.secure_server(socket, listening.key)
        elif endpoint.startswith("ipc://@") and not listening.insecure:
            security.admit_only_owner(socket, endpoint)
        if kind != zmq.XPUB:
            self._poller.register(socket, zmq.POLLIN)
            monitor = Monitor(socket, zmq.EVENT_DISCONNECTED | _REFUSALS)
            self._monitors.append(self._stack.enter_context(closing(monitor)))
        self.service.endpoints[name] = security.bind(socket, endpoint)
        return socket


def _opened(frames: list[bytes]) -> tuple[Address, bytes]:
    """The address and the request, which is empty unless it is one frame.

    REQ sockets and proxies put frames before the request, and need them back before the reply.
    They end with an empty one, or else just before the last.
    """
    if len(frames) == 2:
        return (frames[0],), frames[1]
    head = frames[:-1]
    address = tuple(head[: head.index(b"") + 1] if b"" in head else head)
    if len(address) > _MAX_ENVELOPE_FRAMES or sum(map(len, address)) > _MAX_ENVELOPE_BYTES:
        return address[:1], b""
    return address, frames[-1] if len(address) == len(head) else b""


def _log_disconnect(event: int, secured: bool) -> None:
    if event == zmq.EVENT_DISCONNECTED:  # libzmq does not say who hung up, or why
        log.info("a connection closed")
    elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
        log.warning("a client failed the handshake: its key is not allowed")
    elif event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
        why = "it lacks the right keys" if secured else "it uses CURVE, or another protocol"
        log.warning("a client failed the handshake: %s", why)
