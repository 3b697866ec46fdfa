"""A client's socket, which can tell a slow connection from a dead one."""

import re
import socket
import struct
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import zmq

from streamcat.errors import SettingsError
from streamcat.wire.monitor import Monitor
from streamcat.wire.security import ClientKeys

_PATIENCE_SECONDS = 10.0  # with silence, before the connection is replaced
_MAX_PATIENCE_SECONDS = 320.0
_PING_BYTES = 2048  # no more than this is sent by a client that only waits
_TCP_INFO = struct.Struct("=120xQQ")  # Linux's count of bytes acknowledged, and of bytes received
_EVENTS = (
    zmq.EVENT_CONNECTED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
)


def endpoints_in(given: str | Sequence[str]) -> list[str]:
    """The endpoint of a service, or those of a pair, as a list or separated by commas.

    >>> endpoints_in("tcp://a:7470, tcp://b:7470"), endpoints_in("ipc://odd,name")
    (['tcp://a:7470', 'tcp://b:7470'], ['ipc://odd,name'])
    """
    endpoints = re.split(r",\s*(?=\w+://)", given) if isinstance(given, str) else list(given)
    if not endpoints or not all(isinstance(endpoint, str) for endpoint in endpoints):
        raise SettingsError("give an endpoint such as tcp://HOST:PORT, or a list of them")
    if any(e.startswith("tcp://") and "," in e for e in endpoints):
        raise SettingsError(f"write each endpoint in {given!r} in full, as tcp://HOST:PORT")
    return list(dict.fromkeys(endpoints))


class Link:
    """ZeroMQ shows only whole messages, and on a slow line one can take minutes.

    So bytes that move count as life where the system tells of them. Elsewhere, patience doubles
    each time that a connection is given up, until a message gets through.
    """

    _descriptor: int | None  # of the connection, while there is one
    _traffic: tuple[int, ...] | None  # its counts of bytes, when they were last read

    def __init__(
        self,
        context: Any,
        kind: int,
        endpoints: list[str],
        keys: ClientKeys,
        topics: Sequence[str] = (),
    ) -> None:
        """Only a subscriber connects one socket to several `endpoints`."""
        self._context, self._kind, self._topics = context, kind, topics
        self.endpoints, self._keys = endpoints, keys
        self.patience = _PATIENCE_SECONDS
        self._open()

    def events(self) -> list[int]:
        """What has become of the connection. Call it when `monitor.socket` is readable."""
        events = []
        for event, value in self.monitor.events():
            if event == zmq.EVENT_CONNECTED:
                self._descriptor, self._traffic = value, None
            elif event == zmq.EVENT_DISCONNECTED:
                self._descriptor = None
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._greeted = True
                self.expect()
            events.append(event)
        return events

    def expect(self) -> None:
        """Count silence from now."""
        self._alive_at, self._traffic = time.monotonic(), None

    def heard(self) -> None:
        """A message came. Patience goes back down only as far as the line allows."""
        needed = 4 * (time.monotonic() - self._alive_at)
        self.patience = max(_PATIENCE_SECONDS, min(needed, self.patience), 0.9 * self.patience)
        self.expect()

    def is_moving(self) -> bool:
        """Whether part of a message has come or gone since the last call."""
        before, now = self._traffic, self._read_traffic()
        moving = bool(before and now and (now[0] > before[0] + _PING_BYTES or now[1] > before[1]))
        if moving:
            self._alive_at = time.monotonic()
        if moving or before is None:
            self._traffic = now
        return moving

    @property
    def silence(self) -> float:
        """The share of its patience that is used up."""
        return (time.monotonic() - self._alive_at) / self.patience

    def give_up(self) -> None:
        """Replace a connection that has been silent for too long."""
        if self._greeted:
            self.patience = min(2 * self.patience, _MAX_PATIENCE_SECONDS)
        self.replace()

    def replace(self) -> None:
        """Connect afresh, dropping whatever is queued either way."""
        self.close()
        self._open()

    def close(self, linger_ms: int = 0) -> None:
        """Disconnect."""
        if not self.socket.closed:
            self.monitor.close()
            self.socket.close(linger_ms)

    def _open(self) -> None:
        self.socket: Any = self._context.socket(self._kind)
        self.monitor = Monitor(self.socket, _EVENTS)
        self._descriptor, self._greeted = None, False
        self.expect()
        try:
            for topic in self._topics:
                self.socket.subscribe(topic)
            for endpoint in self.endpoints:
                self._keys.connect(self.socket, endpoint)
        except BaseException:
            self.close()
            raise

    def _read_traffic(self) -> tuple[int, ...] | None:
        if self._descriptor is None or sys.platform != "linux":
            return None
        # The descriptor is ZeroMQ's, so it is only looked at: never changed, copied or closed.
        with suppress(OSError, struct.error):
            kind = socket.SOCK_STREAM | socket.SOCK_NONBLOCK
            borrowed = socket.socket(socket.AF_INET, kind, 0, self._descriptor)
            try:
                info = borrowed.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
                return _TCP_INFO.unpack(info)
            finally:
                borrowed.detach()
        return None
