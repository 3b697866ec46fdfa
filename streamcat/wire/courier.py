"""The thread that keeps a client's connection going: it sends, receives, and connects again."""

import queue
import threading
import time

import msgpack
import zmq

from streamcat.errors import ServiceError
from streamcat.wire.bell import Bell
from streamcat.wire.link import Link
from streamcat.wire.requests import Job
from streamcat.wire.security import ClientKeys
from streamcat.wire.seeker import Seeker
from streamcat.wire.window import Window

_WATCH_MS = 100
_CARRY_MS = 20  # for which a caller waits at the socket, before the thread takes over
_REST_SECONDS = 1.0  # between looks at an idle connection
_SEEK_SECONDS = 0.3  # without a reply, after which the other nodes are asked who is primary
_NOW, _EVENTS = int(zmq.DONTWAIT), int(zmq.EVENTS)  # enums are slow
_NO_HANDSHAKE = "the handshake failed; do both sides have the right keys?"


class Courier:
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
        self._sockets = threading.Lock()  # held by the thread that uses them and the window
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
        """See `Connection`."""
        is_waiting = self._window and not self._is_connected
        return time.monotonic() - self._cut_off_at if is_waiting else 0.0

    @property
    def _is_connected(self) -> bool:
        return self._greeted and not (self._seeker and self._seeker.primary is None)

    def move_to(self, endpoints: list[str]) -> None:
        """See `Connection`."""
        self._wanted_endpoints = endpoints
        self._bell.ring()

    def take(self, job: Job) -> None:
        """Have the thread send a job."""
        with self._lock:
            if self._stopped:
                raise ServiceError("the client is closed")
            self._jobs.put(job)
        self._bell.ring()

    def carry(self, job: Job) -> bool:
        """Send a job from this thread, and wait a little for its reply, if all is quiet.

        That saves waking the courier's thread and being woken by it. Returns whether it was sent.
        """
        if not self._sockets.acquire(blocking=False):
            return False
        try:
            is_busy = self._window or self._stopped or not self._jobs.empty()
            if is_busy or not self._is_connected or self._poller.poll(0):
                return False
            try:
                self._add(job)
                for message in self._window.due():
                    self._send(message)
                self._poller.poll(_CARRY_MS)
                self._receive()
            except BaseException:  # such as Ctrl-C, which may have left the window half changed
                self._window.fail(ServiceError("the call was interrupted"))
                raise
            if self._window:
                self._bell.ring()
            return True
        finally:
            self._sockets.release()

    def stop(self) -> None:
        """End the thread, and close the sockets."""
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
        self._sockets.acquire()
        try:
            while self._take_jobs():
                self._turn()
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
            self._sockets.release()

    def _turn(self) -> None:
        is_moved = self._wanted_endpoints is not self._endpoints
        if is_moved and not (self._greeted and self._window.is_forgetting):
            self._move()
        if not self._window:
            self._rest()
        if self._seeker and not self._find_primary(self._seeker):
            return
        for message in self._window.due():
            self._send(message)
        ready = dict(self._poller.poll(_WATCH_MS if self._window else 0))
        if self._bell.fileno in ready:
            self._bell.silence()
        self._receive()
        if self._link.monitor.socket in ready:
            self._notice(self._link.events())
        if self._window and time.monotonic() - self._watched_at >= _WATCH_MS / 2000:
            self._watch()

    def _rest(self) -> None:
        """With nothing to send, leave the sockets to callers until there is."""
        self._sockets.release()
        try:
            zmq.select([self._bell.fileno], [], [], _REST_SECONDS)
        finally:
            self._sockets.acquire()

    def _take_jobs(self) -> bool:
        while not self._jobs.empty():
            job = self._jobs.get()
            if job is None:
                return False
            self._add(job)
        return True

    def _add(self, job: Job) -> None:
        if not self._window:
            self._progress_at = self._answered_at = self._cut_off_at = time.monotonic()
            self._link.expect()
        self._window.add(job)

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
            if self._window:
                zmq.select([*seeker.sockets, self._bell.fileno], [], [], _WATCH_MS / 1000)
            self._bell.silence()
        return seeker.primary is not None

    def _send(self, message: bytes) -> None:
        try:
            self._link.socket.send(message, _NOW)
        except zmq.Again:  # ZeroMQ has given the connection up for good
            self._stuck = True

    def _receive(self) -> None:
        socket = self._link.socket
        while socket.get(_EVENTS) & 1:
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
