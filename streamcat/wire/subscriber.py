"""Following what a service publishes."""

from collections.abc import Iterator
from typing import Self

import msgpack
import zmq

from streamcat.values.checks import check_choice
from streamcat.wire.protocol import Message
from streamcat.wire.security import ClientKeys, StrPath

# Each topic, and the field of a heartbeat that says how far it has come.
_TOPICS = {"results": "position", "alerts": "last_alert", "graphs": "last_graph"}


class Subscriber:
    """Follows the "results", "alerts" or "graphs" on a service's `--publish` endpoint.

    Each message covers the numbers over `after` and up to `upto`. Its `missed` is how many
    were lost just before it; `Client.alerts` and `Client.graph` can fetch those.
    """

    def __init__(
        self,
        endpoint: str,
        topic: str,
        *,
        key: StrPath | None = None,
        server_key: StrPath | None = None,
    ) -> None:
        check_choice("topic", topic, tuple(_TOPICS))
        keys = ClientKeys(key, server_key)
        self._topic = topic
        self._reached: int | None = None
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
        for name in (topic, "heartbeat"):
            self._socket.subscribe(name)
        keys.connect(self._socket, endpoint)

    def receive(self, timeout: float | None = None) -> Message | None:
        """The next message, or None if nothing at all comes for `timeout` seconds.

        A heartbeat gives a message with an empty list, so that a loss shows within a second.
        """
        if not self._socket.poll(None if timeout is None else round(timeout * 1000)):
            return None
        topic, payload = self._socket.recv_multipart()
        message: Message = msgpack.unpackb(payload)
        if topic == b"heartbeat":
            reached = message[_TOPICS[self._topic]]
            message = {"after": reached, "upto": reached, self._topic: []}
        missed = 0 if self._reached is None else max(message["after"] - self._reached, 0)
        self._reached = message["upto"]
        return message | {"missed": missed}

    def close(self) -> None:
        """Disconnect."""
        self._socket.close()

    def __iter__(self) -> Iterator[Message]:
        return iter(self.receive, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
