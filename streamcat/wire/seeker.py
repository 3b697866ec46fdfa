"""Finding out which node of a pair is the primary, for a client that knows several endpoints."""

import time
from typing import Any

import msgpack
import zmq

from streamcat.wire.link import Link

_ASK_SECONDS = 0.1
# A node that is silent for so long is asked again on a new connection, and given twice as long.
_PATIENCE_SECONDS, _MAX_PATIENCE_SECONDS = 2.0, 16.0


class Seeker:
    """Asks every node but the present `primary` for its role and its term.

    A primary that is merely slow is never left. It is left for a node with a later term, or when
    it says that it is the standby, or when its connection ends.
    """

    def __init__(self, links: list[Link], ping: bytes) -> None:
        """`ping` is a packed `hello`."""
        self._links, self._ping = links, ping
        self._asked_at: dict[Link, float] = {}  # of those that have yet to answer
        self._patience = dict.fromkeys(links, _PATIENCE_SECONDS)
        self._ask_at = 0.0
        self._terms: dict[str, int] = {}  # the latest of each epoch
        self._epoch = ""  # the primary's
        self._refusing: set[Link] = set()
        self.primary: Link | None = None
        self.trouble: str | None = None  # what to blame if no primary is found

    @property
    def sockets(self) -> list[Any]:
        """Those on which an answer may come."""
        return [link.socket for link in self._links]

    @property
    def is_refused(self) -> bool:
        """Whether every node has turned this client's key down."""
        return len(self._refusing) == len(self._links)

    def lose_primary(self) -> None:
        """The primary's connection has been replaced, so it is asked like any other node."""
        self.primary, self._ask_at = None, 0.0

    def seek(self) -> Link | None:
        """Read the answers, and ask again when that is due. Returns a newly found primary."""
        now, others = time.monotonic(), [link for link in self._links if link is not self.primary]
        for link in others:
            if self._has_become_primary(link):
                self.primary, self.trouble = link, None
                return link
        if now >= self._ask_at:
            self._ask_at = now + _ASK_SECONDS
            for link in others:
                self._ask(link, now)
        return None

    def _ask(self, link: Link, now: float) -> None:
        events = link.events()
        if zmq.EVENT_HANDSHAKE_FAILED_AUTH in events:
            self._refusing.add(link)
        elif zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL in events:
            self.trouble = "the handshake failed; do both sides have the right keys?"
        is_silent = now - self._asked_at.get(link, now) > self._patience[link]
        if is_silent:
            self._patience[link] = min(2 * self._patience[link], _MAX_PATIENCE_SECONDS)
        if is_silent or zmq.EVENT_DISCONNECTED in events:
            link.replace()
            self._asked_at.pop(link, None)
        if link not in self._asked_at:
            self._asked_at[link] = now
            try:
                link.socket.send(self._ping, zmq.DONTWAIT)
            except zmq.Again:  # ZeroMQ has given the connection up, so it is replaced next time
                self._asked_at[link] = now - self._patience[link]

    def _has_become_primary(self, link: Link) -> bool:
        while link.socket.get(zmq.EVENTS) & zmq.POLLIN:
            hello = msgpack.unpackb(link.socket.recv())
            link.heard()
            self._asked_at.pop(link, None)
            self._patience[link] = _PATIENCE_SECONDS
            self._refusing.discard(link)
            epoch, term = hello.get("epoch", ""), hello.get("term", 0)
            latest = self._terms.get(epoch, 0)
            if hello.get("role", "primary") != "primary" or 0 < term < latest:
                self.trouble = "no node that answers is the primary"
            elif self.primary is None or (term > latest and epoch == self._epoch):
                self._terms[epoch], self._epoch = term, epoch
                return True
        return False
