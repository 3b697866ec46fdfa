"""The sockets of the service, and the one loop that owns them."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import msgpack
import zmq

from streamcat.errors import ServiceError, SettingsError
from streamcat.store.durable import Durable
from streamcat.store.schema import CREDITS
from streamcat.store.stored_settings import what_differs
from streamcat.values.checks import check_choice, check_range
from streamcat.values.roles import Caller
from streamcat.wire import security
from streamcat.wire.bell import Bell
from streamcat.wire.monitor import Monitor
from streamcat.wire.outbox import Address, Outbox
from streamcat.wire.pair.node import Node
from streamcat.wire.protocol import DEFAULT_ENDPOINT, MAX_MESSAGE_BYTES, Message
from streamcat.wire.publisher import QUEUE_MESSAGES, Publisher
from streamcat.wire.rights import ANYONE, OWN_PAGE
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
        for endpoint in filter(None, self.endpoints):
            if not (security.is_local(str(endpoint)) or self.key or self.insecure):
                raise SettingsError(
                    f"{endpoint} can be reached from other machines: protect it with --key and"
                    " --allow (see `streamcat keys`), or pass --insecure"
                )

    @property
    def endpoints(self) -> tuple[str | None, ...]:
        """Every ZeroMQ endpoint that must be protected."""
        return self.bind, self.push, self.publish


@contextmanager
def open_server(
    state: Durable, listening: Listening, kind: type[Service] = Service
) -> Iterator["Server"]:
    """Bind the sockets, for a service of this kind."""
    with ExitStack() as stack:
        context = stack.enter_context(zmq.Context())
        yield Server(state, listening, context, stack, kind)


class Server:
    """`run` serves until `stop`. Other threads may use only `call`, `submit`, `defer`, `stop`."""

    def __init__(
        self,
        state: Durable,
        listening: Listening,
        context: Any,
        stack: ExitStack,
        kind: type[Service],
    ) -> None:
        self.service = kind(state, self._reply, listening.checkpoint_seconds)
        self._listening, self._context, self._stack = listening, context, stack
        self._poller, self._monitors = zmq.Poller(), list[Monitor]()
        self._tend_at, self._packer = 0.0, msgpack.Packer()
        self._stopping, self._overlapped = threading.Event(), False  # the latter in the last turn
        self._calls: queue.SimpleQueue[tuple[Future[Message], bytes, Caller]] = queue.SimpleQueue()
        self._deferred: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self.node: Node | None = None
        self._pair_sockets: list[Any] = []
        self._watched: dict[Any, Callable[[], None]] = {}
        own_key = listening.key if state.place else None  # the other parts of the service hold it
        self._keys = security.AllowList(listening.allow, own_key) if listening.allow else None
        if self._keys:
            sockets = ("bind", "push", "publish")
            stack.enter_context(security.authenticating(context, self._keys, sockets))
        self._is_pull_paused, self._settings = False, state.settings
        self.reload: Callable[[], None] = self.reload_keys  # what SIGHUP asks for
        self.must_reopen = False  # whether `run` has returned only for the state to be opened anew
        self._bell = stack.enter_context(closing(Bell()))
        self._poller.register(self._bell.fileno, zmq.POLLIN)

        self._router = self._listen("bind", zmq.ROUTER)
        self._outbox = Outbox(self._router, state.budget.replies)
        self._pull = listening.push and self._listen("push", zmq.PULL)
        self.publisher: Publisher | None = None
        if listening.publish:
            socket = self._listen("publish", zmq.XPUB)
            self.publisher = Publisher(socket, state, state.budget.subscribers)
            self.publisher.gate = self.service.gate
            self.service.observers.append(self.publisher)

    def join_pair(self, node: Node, sockets: list[Any]) -> None:
        """Serve as this node of a pair. Returns once it knows its role, or has waited enough."""
        self.node, self._pair_sockets = node, sockets
        for socket in sockets:
            self._poller.register(socket, zmq.POLLIN)
        node.poll()
        while not node.is_settled:
            zmq.select(sockets, [], [], _TEND_SECONDS)
            node.poll()
        self.reopen_if_changed()

    def connect(self, kind: int, on_message: Callable[[], None]) -> Any:
        """A socket to another part of this service, which `on_message` reads when it is ready."""
        socket = self._stack.enter_context(self._context.socket(kind))
        socket.linger, self._watched[socket] = 0, on_message
        self._poller.register(socket, zmq.POLLIN)
        return socket

    def run(self) -> None:
        """Serve. After `stop`, answer what has already arrived, and take a checkpoint."""
        service = self.service
        while not (self._stopping.is_set() or self.must_reopen):
            self._turn(min(service.patience_seconds, 0.005 if self._outbox else 1.0))
        deadline = time.monotonic() + _DRAIN_SECONDS
        while not self.must_reopen and time.monotonic() < deadline:
            if not (self._turn(0.05) or self._outbox or service.has_replies_due):
                break
        confirmed = service.confirmed
        if self.node:
            self.node.leave()
            service.stand_by()
        if not (self.node and self.node.is_seeded):
            if service.upkeep.archive:
                service.upkeep.archive.finish(confirmed)
            service.state.stop()

    @property
    def is_stopping(self) -> bool:
        """Whether `stop` has been called."""
        return self._stopping.is_set()

    def stop(self) -> None:
        """Make `run` return. Safe in a signal handler."""
        self._stopping.set()
        self._bell.ring()

    def call(self, message: Message, timeout: float = 5.0) -> Message:
        """Make a request from another thread of this process, and wait for its reply."""
        try:
            return self.submit(msgpack.packb(message), OWN_PAGE).result(timeout)
        except TimeoutError:
            raise ServiceError(f"the service did not answer within {timeout:g} s") from None

    def defer(self, work: Callable[[], None]) -> None:
        """Have the service's thread do something between two commits. Safe in a signal handler."""
        self._deferred.put(work)
        self._bell.ring()

    def reload_keys(self) -> None:
        """Read the `--allow` folder again. A key that has gone is refused from its next request."""
        if self._keys and self._keys.reload() and self.publisher:
            self.publisher.hang_up()

    def submit(self, payload: bytes, caller: Caller = ANYONE) -> Future[Message]:
        """Like `call` for a packed request, without waiting."""
        reply = Future[Message]()
        reply.set_running_or_notify_cancel()
        self._calls.put((reply, payload, caller))
        self._bell.ring()
        return reply

    def _turn(self, wait_seconds: float) -> bool:
        """Read, commit, answer and tidy up. Returns whether any event or request came."""
        ready = dict(self._poller.poll(round(wait_seconds * 1000)))
        if self._bell.fileno in ready:
            self._bell.silence()
            self._take_calls()
        if self.node and not ready.keys().isdisjoint(self._pair_sockets):
            self.node.receive()
            self.reopen_if_changed()
            if self.must_reopen:
                return False
        self._overlapped = False
        if self._router in ready:
            self._read_requests()
        if self._pull in ready:
            for frames, caller in self._read(self._pull, 4 * _COMMIT_EVENTS):
                self.service.receive(None, frames[0] if len(frames) == 1 else b"", caller)
                if self.service.is_backed_up:
                    self._pace_pull()
                    break
        self.service.flush()
        for socket in self._watched.keys() & ready if self._watched else ():
            self._watched[socket]()
        while not self._deferred.empty():
            self._deferred.get()()

        if self._outbox:
            self._outbox.retry()
            self.service.limit_replies(self._outbox.is_full)
        if not ready or self.service.state.copying or time.monotonic() >= self._tend_at:
            self._tend()
        return self._router in ready or self._pull in ready

    def _tend(self) -> None:
        self._tend_at = time.monotonic() + _TEND_SECONDS
        if self.node:
            self.node.poll()
            self.reopen_if_changed()
            if self.node.is_seeded:
                return
        self._pace_pull()
        self.service.poll()
        if self.publisher:
            self.publisher.poll()
        for monitor in self._monitors:
            for event, _ in monitor.events():
                _log_disconnect(event, secured=bool(self._listening.key))

    def reopen_if_changed(self) -> None:
        """Much is built for one state and its channels, so with others all is built anew."""
        settings = self.service.state.settings
        if settings is not self._settings:
            changed, self._settings = what_differs(self._settings, settings), settings
            self.must_reopen |= not set(changed) <= {"alerts", "graph"}
        self.must_reopen |= bool(self.node and self.node.is_seeded)

    def _pace_pull(self) -> None:
        """A PUSH sender waits for no reply, so only not reading holds it back."""
        if self._pull and (is_ahead := self.service.is_backed_up) != self._is_pull_paused:
            self._is_pull_paused = is_ahead
            self._poller.register(self._pull, 0 if is_ahead else zmq.POLLIN)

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
            for frames, caller in self._read(self._router, _COMMIT_EVENTS):
                address, payload = _opened(frames)
                if self._outbox.admits(address):
                    service.receive(address, payload, caller)
            more = service.waiting_events >= _OVERLAP_EVENTS and self._router.get(_EVENTS) & 1
            if not (more and service.state.may_overlap and time.monotonic() < deadline):
                return
            service.flush_ahead()
            self._overlapped = True
            if self.node:
                self.node.receive()  # its confirmations let replies out, and so more requests in

    def _read(self, socket: Any, events: int) -> Iterator[tuple[list[bytes], Caller]]:
        receive, get, service, keys = socket.recv, socket.get, self.service, self._keys
        addressed, patience = socket is self._router, _RUSH_SECONDS
        for count in range(_COMMIT_MESSAGES):
            try:
                frames, caller = [receive(_NOW)] if addressed else [], ANYONE
                if keys:
                    frame = receive(_NOW, copy=False)
                    caller = keys.caller(frame.get("User-Id"))
                frames.append(frame.bytes if keys else receive(_NOW))
            except zmq.Again:
                # ZeroMQ queues only a few for us. After so many, more are likely on their way in.
                began = time.perf_counter()
                if count <= _RUSH_MESSAGES or patience <= 0 or not socket.poll(1):
                    return
                patience -= time.perf_counter() - began
                continue
            while get(_MORE):
                frames.append(receive(_NOW))
            yield frames, caller
            # Asking is quicker than an exception for a lone request, and slower in a rush.
            if service.waiting_events >= events or not (count or get(_EVENTS) & 1):
                return

    def _reply(self, address: Any, reply: Message | bytes) -> None:
        if isinstance(address, Future):
            address.set_result(msgpack.unpackb(reply) if isinstance(reply, bytes) else reply)
        elif isinstance(reply, bytes):
            self._outbox.send(address, reply)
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
        security.protect(socket, endpoint, listening.key, name, listening.insecure)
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
