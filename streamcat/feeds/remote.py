"""The service, as a bridge asks things of it."""

import time
from concurrent.futures import Future, wait
from typing import Any

from streamcat.feeds.source import Positions
from streamcat.feeds.warner import Warner
from streamcat.store.cursors import Position
from streamcat.wire.connection import Connection
from streamcat.wire.protocol import Message
from streamcat.wire.refusal import Refusal
from streamcat.wire.router import Router
from streamcat.wire.security import ClientKeys

_NOTICE_SECONDS = 2.0


class Remote:
    """Waits through the service's start and restarts, however long. Any thread may use it."""

    def __init__(self, endpoint: str, keys: ClientKeys) -> None:
        self.endpoint, self._keys, self._warn = endpoint, keys, Warner()
        self._connection = self.connect()
        self.overdue: set[Future[Any]] = set()  # the requests that have been waiting for long

    def connect(self, prefix: str = "", envelope: Message | None = None) -> Connection:
        """One more connection, so that questions do not hold events up."""
        return Connection(self.endpoint, self._keys, None, prefix=prefix, envelope=envelope)

    @property
    def is_sharded(self) -> bool:
        """Whether the service that answered last has shards."""
        return self._connection.is_sharded

    def route(self, prefix: str) -> tuple[Router, list[Connection]]:
        """Like `connect`, with a connection to each shard too, if the service has any."""
        router = Router(self.endpoint, self._keys, None, prefix=prefix)
        while True:
            self.wait(router.main.submit("hello", {}, dict))
            if (shards := router.learn_routes()) or not router.main.is_sharded:
                return router, shards
            time.sleep(_NOTICE_SECONDS)

    def submit(self, operation: str, **body: Any) -> Future[Message]:
        """A request, without waiting for it."""
        return self._connection.submit(operation, body, dict)

    def ask(self, operation: str, **body: Any) -> Message:
        """A request's reply."""
        reply = self.submit(operation, **body)
        self.wait(reply)
        return reply.result()

    def wait(self, reply: Future[Any]) -> None:
        """Return when a request has ended, and say so if that takes long."""
        while not wait([reply], _NOTICE_SECONDS).done:
            self.overdue.add(reply)
            self._warn(None, f"waiting for the service at {self.endpoint}")
        self.overdue.discard(reply)

    def cursors(self, prefix: str) -> Positions:
        """The stored cursors whose names begin so."""
        return dict(self.ask("cursors", prefix=prefix)["cursors"])

    def move(self, name: str, start: Position, stop: Position) -> bool:
        """Returns whether the cursor was at `start`."""
        return self.move_all({name: [start, stop]})

    def move_all(self, moves: dict[str, list[Position]]) -> bool:
        """Move several cursors in one commit, or none if one of them is not at its start."""
        try:
            self.ask("score", events=[], cursors=moves)
        except Refusal as refusal:
            if refusal.code != "moved":
                raise
            return False
        return True

    def setdefault(self, name: str, default: Position) -> Any:
        """A cursor's position, which is stored first if it has none."""
        while (position := self.cursors(name).get(name)) is None:
            self.move(name, None, default)
        return position

    def close(self) -> None:
        """Disconnect."""
        self._connection.close()
