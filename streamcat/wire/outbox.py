"""Replies that a slow client is not ready for. No send ever blocks the service."""

import logging
import time
from collections import Counter, deque

import msgpack
import zmq

from streamcat.wire.protocol import VERSION
from streamcat.wire.refusal import Refusal
from streamcat.wire.unsent import Unsent

Address = tuple[bytes, ...]  # the routing id, then whatever else came before the request

_MAX_STALL_SECONDS = 300.0
_MAX_NOTICES = 1024  # for one connection, behind which a proxy may have many clients

log = logging.getLogger(__name__)


class _Backlog:
    """What one connection has not taken yet."""

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self.unsent = Unsent(socket)
        self.replies: deque[tuple[Address, bytes]] = deque()
        self.queued_bytes = 0
        self.moved_at = time.monotonic()
        self.ignored = Counter[Address]()  # requests that came while it was full

    def size(self) -> int:
        return self.queued_bytes + self.unsent.size()

    def ignore(self, address: Address, requests: int) -> None:
        if address in self.ignored or len(self.ignored) < _MAX_NOTICES:
            self.ignored[address] += requests

    def deliver(self, address: Address, payload: bytes) -> bool:
        """False if the client's queue is full. One that is gone will ask again if it cares."""
        try:
            self.unsent.send(address, payload)
        except zmq.Again:
            return False
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
        return True


class Outbox:
    """Sends on a ROUTER socket that has ROUTER_MANDATORY set. One client may use half the bytes."""

    def __init__(self, socket: zmq.Socket[bytes], most_bytes: int) -> None:
        self._socket, self._most_bytes = socket, most_bytes
        self._backlogs: dict[bytes, _Backlog] = {}
        self._spare = _Backlog(socket)  # for the usual reply, which leaves nothing behind
        self.is_full = False

    def __bool__(self) -> bool:
        return bool(self._backlogs)

    def send(self, address: Address, payload: bytes) -> None:
        """Deliver now, or after the replies that this client already has waiting."""
        backlog = self._backlogs.get(address[0], self._spare)
        if backlog.replies or not backlog.deliver(address, payload):
            if not backlog.replies:
                backlog.moved_at = time.monotonic()
            backlog.replies.append((address, payload))
            backlog.queued_bytes += len(payload)
        if backlog.size():
            if backlog is self._spare:
                self._backlogs[address[0]], self._spare = backlog, _Backlog(self._socket)
            self.is_full = sum(b.size() for b in self._backlogs.values()) > self._most_bytes

    def admits(self, address: Address) -> bool:
        """False, and counted, if this client has left too much unread to be given more."""
        backlog = self._backlogs.get(address[0])
        if backlog is None:
            return True
        if not backlog.ignored and backlog.size() < self._most_bytes // (64 if self.is_full else 2):
            return True
        if not backlog.ignored:
            log.warning("a client is not reading its replies; its requests are being refused")
        backlog.ignore(address, 1)
        return False

    def retry(self) -> None:
        """Deliver what can be delivered, and give up on clients that have long read nothing."""
        now, held = time.monotonic(), 0
        for peer, backlog in list(self._backlogs.items()):
            while backlog.replies and backlog.deliver(*backlog.replies[0]):
                backlog.queued_bytes -= len(backlog.replies.popleft()[1])
                backlog.moved_at = now
            if backlog.replies and now - backlog.moved_at > _MAX_STALL_SECONDS:
                log.warning("dropped %d replies that a client did not read", len(backlog.replies))
                for address, _ in backlog.replies:
                    backlog.ignore(address, 0)
                backlog.replies, backlog.queued_bytes = deque(), 0
            held += (size := backlog.size())
            if not size:
                for address, count in list(backlog.ignored.items()):
                    if backlog.deliver(address, _overrun(count)):
                        del backlog.ignored[address]
                if not backlog.ignored:
                    del self._backlogs[peer]
        self.is_full = held > self._most_bytes


def _overrun(ignored: int) -> bytes:
    message = f"the next {ignored:,} requests were not applied, because replies went unread"
    if not ignored:
        message = "replies were dropped, because they went unread; their requests were applied"
    return bytes(msgpack.packb({"v": VERSION, "ok": False} | Refusal("overrun", message).to_dict()))
