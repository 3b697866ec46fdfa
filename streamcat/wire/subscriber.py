"""Following what a service publishes."""

import os
import time
from collections.abc import Iterator, Sequence
from typing import Self

import msgpack
import zmq

from streamcat.values.checks import check_choice
from streamcat.wire.link import Link, endpoints_in
from streamcat.wire.protocol import Message
from streamcat.wire.security import ClientKeys, StrPath

# Each topic, and the field of a heartbeat that says how far it has come.
_TOPICS = {"results": "position", "alerts": "last_alert", "graphs": "last_graph"}
_WATCH_SECONDS = 0.25


class Subscriber:
    """Follows the "results", "alerts" or "graphs" on a service's `--publish` endpoint.

    Each message covers the numbers over `after` and up to `upto`. Its `missed` is how many
    were lost just before it; `Client.alerts` and `Client.graph` can fetch those. If `replaced`
    is true, the service now has another state, in which the earlier numbers mean nothing.
    Given the endpoints of a pair, it follows whichever node is the primary.
    """

    def __init__(
        self,
        endpoint: str | Sequence[str],
        topic: str,
        *,
        key: StrPath | None = None,
        server_key: StrPath | None = None,
    ) -> None:
        check_choice("topic", topic, tuple(_TOPICS))
        self._endpoints, self._topic = endpoints_in(endpoint), topic
        self._keys = ClientKeys(key, server_key)
        self._terms: dict[str | None, int] = {}  # the latest of each epoch
        self._last: tuple[str | None, int] | None = None  # the epoch, and the number reached
        self._connect()

    def receive(self, timeout: float | None = None) -> Message | None:
        """The next message, or None if nothing at all comes for `timeout` seconds.

        A heartbeat gives a message with an empty list, so that a loss shows within a second.
        """
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while True:
            if not self._wait(deadline - time.monotonic()):
                return None
            topic, payload = self._link.socket.recv_multipart()
            self._link.heard()
            message: Message = msgpack.unpackb(payload)
            if not self._is_from_deposed(message):
                break
        if topic == b"heartbeat":
            reached = message[_TOPICS[self._topic]]
            epoch = {name: message.get(name) for name in ("epoch", "epoch_after_alert")}
            message = {"after": reached, "upto": reached, self._topic: [], **epoch}
        now = (message.get("epoch"), message["after"])
        last, self._last = self._last or now, (now[0], message["upto"])
        replaced = last[0] not in (None, now[0]) or now[1] < last[1]
        return message | {"missed": 0 if replaced else now[1] - last[1], "replaced": replaced}

    def close(self) -> None:
        """Disconnect."""
        if self._process == os.getpid():
            self._link.close()

    def __iter__(self) -> Iterator[Message]:
        return iter(self.receive, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _is_from_deposed(self, message: Message) -> bool:
        epoch, term = message.get("epoch"), message.get("term", 0)
        self._terms[epoch] = max(self._terms.get(epoch, 0), term)
        return 0 < term < self._terms[epoch]

    def _connect(self) -> None:
        self._process, topics = os.getpid(), (self._topic, "heartbeat")
        self._link = Link(zmq.Context.instance(), zmq.SUB, self._endpoints, self._keys, topics)

    def _wait(self, seconds: float) -> bool:
        """Whether a message is there in time. Without heartbeats, the connection is replaced."""
        if self._process != os.getpid():  # a socket does not survive a fork
            self._connect()
        link, deadline = self._link, time.monotonic() + seconds
        while not link.socket.poll(1000 * min(max(seconds, 0), _WATCH_SECONDS)):
            link.events()
            if not link.is_moving() and link.silence > 1:
                link.give_up()
            if (seconds := deadline - time.monotonic()) <= 0:
                return False
        return True
