"""Replies that a slow client is not ready for. No send ever blocks the service."""

import logging
import time
from collections import deque
from dataclasses import dataclass, field

import msgpack
import zmq

from streamcat.wire.protocol import Recipient
from streamcat.wire.refusal import Refusal

Address = tuple[bytes, ...]  # the routing id, then the empty frame of a REQ client

_MAX_PEER_BYTES = 32 * 2**20
_MAX_BYTES = 256 * 2**20
_MAX_STALL_SECONDS = 300.0

log = logging.getLogger(__name__)


@dataclass
class _Backlog:
    moved_at: float
    replies: deque[bytes] = field(default_factory=deque)
    size: int = 0
    ignored: int = 0  # requests that came while it was full


class Outbox:
    """Sends on a ROUTER socket that has ROUTER_MANDATORY set."""

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self._socket = socket
        self._backlogs: dict[Address, _Backlog] = {}

    def __bool__(self) -> bool:
        return bool(self._backlogs)

    def send(self, address: Address, payload: bytes) -> None:
        """Deliver now, or after the replies that this client already has waiting."""
        if address not in self._backlogs and self._deliver(address, payload):
            return
        backlog = self._backlogs.setdefault(address, _Backlog(time.monotonic()))
        backlog.replies.append(payload)
        backlog.size += len(payload)

    def admits(self, address: Address) -> bool:
        """False, and counted, if this client has left too much unread to be given more."""
        backlog = self._backlogs.get(address)
        if backlog is None or (backlog.size < _MAX_PEER_BYTES and not backlog.ignored):
            return True
        if not backlog.ignored:
            log.warning("a client is not reading its replies; its requests are being refused")
        backlog.ignored += 1
        return False

    def retry(self) -> None:
        """Deliver what can be delivered, and give up on clients that have long read nothing."""
        now, held = time.monotonic(), 0
        for address, backlog in sorted(self._backlogs.items(), key=lambda item: item[1].size):
            while backlog.replies and self._deliver(address, backlog.replies[0]):
                backlog.size -= len(backlog.replies.popleft())
                backlog.moved_at = now
            held += backlog.size
            if not backlog.replies:
                del self._backlogs[address]
                if backlog.ignored:
                    self.send(address, _overrun(backlog.ignored))
            elif held > _MAX_BYTES or now - backlog.moved_at > _MAX_STALL_SECONDS:
                log.warning("dropped %d replies that a client did not read", len(backlog.replies))
                del self._backlogs[address]

    def _deliver(self, address: Address, payload: bytes) -> bool:
        """False if the client's queue is full. One that is gone will ask again if it cares."""
        try:
            for frame in address:
                self._socket.send(frame, zmq.DONTWAIT | zmq.SNDMORE)
            self._socket.send(payload, zmq.DONTWAIT)
        except zmq.Again:
            return False
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
        return True


def _overrun(ignored: int) -> bytes:
    message = f"the next {ignored:,} requests were not applied, because replies went unread"
    return bytes(msgpack.packb(Recipient(None).answer(Refusal("overrun", message).to_dict())))
