"""A client's connection to the service, and the thread that keeps it going."""

import os
import queue
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any

import msgpack
import zmq

from streamcat.errors import ServiceError
from streamcat.wire.bell import Bell
from streamcat.wire.link import Link, endpoints_in
from streamcat.wire.protocol import Message
from streamcat.wire.requests import Job
from streamcat.wire.security import ClientKeys
from streamcat.wire.seeker import Seeker
from streamcat.wire.window import Window

_WATCH_MS = 100
_SEEK_SECONDS = 0.3  # without a reply, after which the other nodes are asked who is primary
_NO_HANDSHAKE = "the handshake failed; do both sides have the right keys?"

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
        self._new_courier = lambda: _Courier(
            self.endpoints, keys, timeout, Window(stop_if_replaced, prefix, envelope), ping
        )
        self._lock, self._closed = threading.Lock(), False
        self._courier: _Courier | None = self._new_courier()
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


class _Courier:
    """The thread that owns the sockets. Requests go to one node, through `_link`."""

    def __init__(
        self,
        endpoints: list[str],
        keys: ClientKeys,
        timeout: float | None,
        window: Window,
        ping: bytes,
    ) -> None:
        self._keys, self._timeout, self._window, self._ping = keys, timeout, window, ping
        self._context = zmq.Context()
        try:
            self._open(endpoints)
        except Exception:
            self._context.destroy(0)
            raise
        self._wanted_endpoints = endpoints
        self._bell, self._jobs = Bell(), queue.SimpleQueue[Job | None]()
        self._lock, self._stopped = threading.Lock(), False
        self._progress_at = self._watched_at = self._answered_at = 0.0
        self._trouble: str | None = None  # what to blame if the wait runs out
        self.epoch: str | None = None
        self.is_sharded = self._greeted = False
        self._cut_off_at = time.monotonic()
        self._begin_connection()
        self._thread = threading.Thread(target=self._run, name="streamcat-client", daemon=True)
        self._thread.start()

    @property
    def cut_off_seconds(self) -> float:
        has_primary = self._greeted and not (self._seeker and self._seeker.primary is None)
        return 0.0 if has_primary or not self._window else time.monotonic() - self._cut_off_at

    def move_to(self, endpoints: list[str]) -> None:
        self._wanted_endpoints = endpoints
        self._bell.ring()

    def take(self, job: Job) -> None:
        with self._lock:
            if self._stopped:
                raise ServiceError("the client is closed")
            self._jobs.put(job)
        self._bell.ring()

    def stop(self) -> None:
        self._jobs.put(None)
        self._bell.ring()
        self._thread.join()

    def _open(self, endpoints: list[str]) -> None:
        self._endpoints, self._endpoint = endpoints, ",".join(endpoints)
        self._links = [Link(self._context, zmq.DEALER, [own], self._keys) for own in endpoints]
        self._link = self._links[0]
        self._seeker = Seeker(self._links, self._ping) if len(endpoints) > 1 else None

    def _move(self) -> None:
        for link in self._links:
            link.close()
        self._open(self._wanted_endpoints)
        self._begin_connection()
        self._cut_off_at = time.monotonic()

    def _run(self) -> None:
        try:
            while self._take_jobs():
                if self._wanted_endpoints is not self._endpoints and not (
                    self._greeted and self._window.is_forgetting
                ):
                    self._move()
                if self._seeker and not self._find_primary(self._seeker):
                    continue
                for message in self._window.due():
                    self._send(message)
                ready = dict(self._poller.poll(_WATCH_MS if self._window else None))
                if self._bell.fileno in ready:
                    self._bell.silence()
                self._receive()
                if self._link.monitor.socket in ready:
                    self._notice(self._link.events())
                if self._window and time.monotonic() - self._watched_at >= _WATCH_MS / 2000:
                    self._watch()
            if farewell := self._window.farewell():
                self._send(msgpack.packb(farewell))
        finally:
            with self._lock:
                self._stopped = True
            while not self._take_jobs():
                pass
            self._window.fail(ServiceError("the client closed before the reply came"))
            for link in self._links:
                link.close(linger_ms=100 if link is self._link else 0)
            self._context.term()
            self._bell.close()

    def _take_jobs(self) -> bool:
        while not self._jobs.empty():
            job = self._jobs.get()
            if job is None:
                return False
            if not self._window:
                self._progress_at = self._answered_at = self._cut_off_at = time.monotonic()
                self._link.expect()
            self._window.add(job)
        return True

    def _find_primary(self, seeker: Seeker) -> bool:
        """Change to another node if that has taken over. Returns whether any is the primary."""
        is_quiet = time.monotonic() - self._answered_at > _SEEK_SECONDS
        if self._window and (seeker.primary is None or is_quiet) and (found := seeker.seek()):
            if found is not self._link:
                self._link.replace()  # so that nothing that is queued can reach the old node
            self._link, self._trouble, self._answered_at = found, None, time.monotonic()
            self._begin_connection()
            self._greeted = True
        if seeker.primary is None:
            self._trouble = seeker.trouble
            if self._window and seeker.is_refused:
                refusal = ServiceError(f"{self._endpoint} does not allow this client's key")
                self._window.fail(refusal)
            self._give_up_if_late()
            sockets = seeker.sockets if self._window else []
            zmq.select([*sockets, self._bell.fileno], [], [], _WATCH_MS / 1000 if sockets else None)
            self._bell.silence()
        return seeker.primary is not None

    def _send(self, message: bytes) -> None:
        try:
            self._link.socket.send(message, zmq.DONTWAIT)
        except zmq.Again:  # ZeroMQ has given the connection up for good
            self._stuck = True

    def _receive(self) -> None:
        socket = self._link.socket
        while socket.get(zmq.EVENTS) & 1:
            reply = msgpack.unpackb(socket.recv())
            self._link.heard()
            if self._seeker and reply.get("role") == "standby":
                return self._reconnect()
            self.is_sharded = "shards" in reply
            self._pinged, self.epoch = False, reply.get("epoch", self.epoch)
            if self._window.receive(reply):
                self._progress_at = self._answered_at = time.monotonic()
                self._trouble = None
            elif "id" not in reply:
                self._trouble = "the service is there, but has not finished the request"
        return None

    def _notice(self, events: list[int]) -> None:
        for event in events:
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._greeted, self._trouble = True, None
            elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                self._window.fail(
                    ServiceError(f"{self._endpoint} does not allow this client's key")
                )
                return self._reconnect()
            elif event == zmq.EVENT_DISCONNECTED and self._greeted:
                self._receive()
                self._trouble = self._window.trouble = None
                return self._reconnect()
            elif event != zmq.EVENT_CONNECTED:
                self._trouble = _NO_HANDSHAKE
        return None

    def _watch(self) -> None:
        link, self._watched_at = self._link, time.monotonic()
        if link.is_moving() and not self._window.trouble:
            self._progress_at = self._watched_at
        if self._give_up_if_late() or self._stuck:
            self._reconnect()
        elif link.silence > 1:
            self._trouble = self._trouble if self._trouble == _NO_HANDSHAKE else None
            link.give_up()
            if self._seeker:
                self._seeker.lose_primary()
            self._begin_connection()
        elif link.silence > 0.5 and not self._pinged:
            self._pinged = True
            self._send(self._ping)

    def _give_up_if_late(self) -> bool:
        now = time.monotonic()
        if not self._window or self._timeout is None or now - self._progress_at <= self._timeout:
            return False
        why = self._window.trouble or self._trouble or "is `streamcat serve` running there?"
        error = ServiceError(f"no result from {self._endpoint} in {self._timeout:g} s: {why}")
        self._window.give_up(error)
        self._trouble, self._progress_at = None, now
        return True

    def _reconnect(self) -> None:
        self._link.replace()
        if self._seeker:
            self._seeker.lose_primary()
        self._begin_connection()

    def _begin_connection(self) -> None:
        self._window.lose_all()
        if self._greeted:
            self._cut_off_at = time.monotonic()
        self._greeted = self._pinged = self._stuck = False
        self._poller = zmq.Poller()
        for source in (self._link.socket, self._link.monitor.socket, self._bell.fileno):
            self._poller.register(source, zmq.POLLIN)
