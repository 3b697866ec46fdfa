"""The sockets between the nodes of a pair.

A node listens on `--replicate`, connects to `--follow`, or both. Either connection carries messages
in both directions, so the roles can change without a change of flags. Nothing here waits: a message
that cannot be sent is dropped, and the protocol asks for it again.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any, Protocol

import zmq

from streamcat.wire import security
from streamcat.wire.monitor import Monitor
from streamcat.wire.pair.messages import PairMessage, Status, decode, encode

_OUTGOING = b""  # the route through `--follow`; any other is a routing id on `--replicate`
_SWITCH_SECONDS = 1.0  # of silence on a node's route, after which its other one is used
_SILENT_SECONDS = 10.0  # after which a connection is taken to have died without closing
_MESSAGES_PER_TURN = 1000
_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL

log = logging.getLogger(__name__)


class Transport(Protocol):
    """`PairLink`, as a node uses it."""

    def announce(self, status: Status) -> None:
        """Send a status to every node that can be reached."""

    def send(self, sender: str, node: str, message: PairMessage) -> None:
        """Send a message to a node that has been heard from."""

    def receive(self) -> list[tuple[str, PairMessage]]:
        """What has arrived, each with its sender."""


@contextmanager
def open_link(
    replicate: str | None, follow: str | None, key: str | None, insecure: bool
) -> Iterator["PairLink"]:
    """Bind and connect. With a `key`, only a node that holds the same secret key is admitted."""
    with ExitStack() as stack:
        context = stack.enter_context(zmq.Context())
        if key:
            stack.enter_context(security.authenticating(context, security.SameKey(key), ["pair"]))
        link = PairLink(context, stack)
        if replicate:
            link.listen(replicate, key, insecure)
        if follow:
            link.connect(follow, key)
        yield link


class PairLink:
    """Call `receive` when any of the `sockets` is readable, and at least once a second."""

    def __init__(self, context: Any, stack: ExitStack) -> None:
        self._context, self._stack = context, stack
        self._router: Any = None
        self._dealer: Any = None
        self._monitors: list[Monitor] = []
        self._heard_at: dict[bytes, float] = {}  # by route
        self._routes: dict[str, bytes] = {}  # each node's, so that its messages stay in order
        self._check_at = self._warn_at = 0.0
        self.sockets: list[Any] = []
        self.endpoint: str | None = None  # as bound

    def listen(self, endpoint: str, key: str | None, insecure: bool) -> None:
        """Let the other node connect here."""
        self._router = self._socket(zmq.ROUTER)
        security.protect(self._router, endpoint, key, "pair", insecure)
        self.endpoint = security.bind(self._router, endpoint)

    def connect(self, endpoint: str, key: str | None) -> None:
        """Connect to the other node, whenever it is there."""
        self._dealer, self._follow = self._socket(zmq.DEALER), endpoint
        self._dealer.immediate = 1  # so that no stale status waits for the connection
        security.ClientKeys(key, key).connect(self._dealer, endpoint)
        self._heard_at[_OUTGOING] = time.monotonic()

    def announce(self, status: Status) -> None:
        """Send a status to every node that can be reached."""
        payload = encode(status)
        for route in self._heard_at:
            self._send(route, status.node, payload)

    def send(self, sender: str, node: str, message: PairMessage) -> None:
        """Send a message to a node that has been heard from."""
        if node in self._routes:
            self._send(self._routes[node], sender, encode(message))

    def receive(self) -> list[tuple[str, PairMessage]]:
        """What has arrived, each with its sender."""
        now, found = time.monotonic(), []
        for socket in self.sockets:
            for _ in range(_MESSAGES_PER_TURN):
                if not socket.get(zmq.EVENTS) & zmq.POLLIN:
                    break
                frames = socket.recv_multipart()
                route = frames.pop(0) if socket is self._router else _OUTGOING
                message = decode(frames[1]) if len(frames) == 2 else None
                if message is None:
                    self._warn("something that is no node of a pair is connected to it", now)
                    continue
                node = frames[0].decode(errors="replace")
                if self._is_usual(node, route, now) or not isinstance(message, Status):
                    found.append((node, message))
        if now >= self._check_at:
            self._check_at = now + _SWITCH_SECONDS
            self._drop_silent(now)
            if [event for monitor in self._monitors for event in monitor.events()]:
                self._warn("a handshake failed: both nodes need the same --key, or none", now)
        return found

    def _is_usual(self, node: str, route: bytes, now: float) -> bool:
        """Note a sign of life. Returns whether it came by the route that is used for this node.

        A status comes by every route, and only that copy counts.
        """
        self._heard_at[route] = now
        usual = self._routes.setdefault(node, route)
        if now - self._heard_at.get(usual, -_SILENT_SECONDS) > _SWITCH_SECONDS:
            usual = self._routes[node] = route
        return usual == route

    def _drop_silent(self, now: float) -> None:
        for route in [r for r, at in self._heard_at.items() if now - at > _SILENT_SECONDS]:
            del self._heard_at[route]
            self._routes = {node: r for node, r in self._routes.items() if r != route}
            if route == _OUTGOING:
                with suppress(zmq.ZMQError):  # a failed handshake has already ended it
                    self._dealer.disconnect(self._follow)
                self._dealer.connect(self._follow)
                self._heard_at[route] = now

    def _send(self, route: bytes, sender: str, payload: bytes) -> None:
        socket, address = (self._router, [route]) if route else (self._dealer, [])
        with suppress(zmq.Again):
            socket.send_multipart([*address, sender.encode(), payload], zmq.DONTWAIT)

    def _socket(self, kind: int) -> Any:
        socket = self._stack.enter_context(self._context.socket(kind))
        socket.linger, socket.tcp_keepalive = 100, 1
        self._monitors.append(self._stack.enter_context(closing(Monitor(socket, _REFUSALS))))
        self.sockets.append(socket)
        return socket

    def _warn(self, what: str, now: float) -> None:
        if now >= self._warn_at:
            self._warn_at = now + 60.0
            log.warning("on the pair's link, %s", what)
