"""A client's connection to the service."""

import os
import threading
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any

import msgpack

from streamcat.errors import ServiceError
from streamcat.wire.courier import Courier
from streamcat.wire.link import endpoints_in
from streamcat.wire.protocol import Message
from streamcat.wire.requests import Job
from streamcat.wire.security import ClientKeys
from streamcat.wire.window import Window

_connections: "weakref.WeakSet[Connection]" = weakref.WeakSet()


class Connection:
    """Any thread or event loop may `submit`, also in a forked child.

    With `stop_if_replaced`, requests fail once the service has lost any that it had answered.
    Its names as a producer begin with `prefix`. Given several endpoints, it uses the primary's.
    The fields in `envelope` go into every request.
    """

    def __init__(
        self,
        endpoint: str | Sequence[str],
        keys: ClientKeys,
        timeout: float | None,
        stop_if_replaced: bool = False,
        prefix: str = "",
        envelope: Message | None = None,
    ) -> None:
        self.endpoints = endpoints_in(endpoint)
        ping = msgpack.packb({"op": "hello", **(envelope or {})})
        self._new_courier = lambda: Courier(
            self.endpoints, keys, timeout, Window(stop_if_replaced, prefix, envelope), ping
        )
        self._lock, self._closed = threading.Lock(), False
        self._courier: Courier | None = self._new_courier()
        _connections.add(self)

    @property
    def epoch(self) -> str | None:
        """That of the latest reply."""
        return self._courier.epoch if self._courier else None

    @property
    def is_sharded(self) -> bool:
        """Whether the latest reply has come from the gateway of several shards."""
        return bool(self._courier and self._courier.is_sharded)

    @property
    def cut_off_seconds(self) -> float:
        """For how long requests have been waiting without a connection to a primary."""
        return self._courier.cut_off_seconds if self._courier else 0.0

    def move_to(self, endpoints: list[str]) -> None:
        """Reach the same state by other endpoints. What is unanswered is sent again."""
        with self._lock:
            if endpoints != self.endpoints and not self._closed:
                self.endpoints = endpoints
                if self._courier:
                    self._courier.move_to(endpoints)

    def submit(self, operation: str, body: Message, pick: Callable[[Message], Any]) -> Future[Any]:
        """Send a request, after all those before it. The future gets `pick(reply)`."""
        return self.run(Job.single(operation, body, pick))

    def run(self, job: Job) -> Future[Any]:
        """Like `submit`, for events that may have to be split among several requests."""
        with self._lock:
            if self._closed:
                raise ServiceError("the client is closed")
            self._courier = self._courier or self._new_courier()
            self._courier.take(job)
        return job.reply

    def run_here(self, job: Job) -> None:
        """`run` for a caller who is about to wait. Its own thread does the work if it can."""
        if not (self._courier and not self._closed and self._courier.carry(job)):
            self.run(job)

    def close(self) -> None:
        """Stop. Requests that are still unanswered fail."""
        with self._lock:
            self._closed = True
        if self._courier:
            self._courier.stop()

    def _leave_parent(self) -> None:
        """After a fork the thread is gone, and the socket and the producer are the parent's."""
        self._lock, self._inherited, self._courier = threading.Lock(), self._courier, None


def _after_fork() -> None:
    for connection in _connections:
        connection._leave_parent()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
