"""A client's way to a service that may have shards.

Requests go to the address that the user gave, until a reply shows that it is a gateway. From then
on each shard has a connection of its own. That leads straight to the shard while this machine can
reach it, and otherwise through the gateway. Either way it is the same producer, so every event
counts once.
"""

import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import closing, suppress
from typing import Any

from streamcat.channels.layout import Array
from streamcat.errors import ServiceError
from streamcat.values.rules import Unusable, as_text
from streamcat.wire.connection import Connection
from streamcat.wire.protocol import SHARD
from streamcat.wire.requests import Job
from streamcat.wire.routes import reachable, rows_by_shard, shard_of
from streamcat.wire.security import ClientKeys

Part = tuple[Array | None, Any]  # the rows of a shard's job, or None for all, and its result

_PATIENCE_SECONDS = 1.0  # with a shard that does not connect, and with requests that hold up others
_LOOK_SECONDS, _LONGEST_LOOK_SECONDS = 0.25, 30.0


class Router:
    """Any thread or event loop may use it. Its arguments are those of `Connection`."""

    def __init__(
        self,
        endpoint: str | Sequence[str],
        keys: ClientKeys,
        timeout: float | None,
        stop_if_replaced: bool = False,
        prefix: str = "",
    ) -> None:
        self.main = Connection(endpoint, keys, timeout, stop_if_replaced, prefix)
        self._prefix = prefix
        self._keys, self._timeout, self._stop_if_replaced = keys, timeout, stop_if_replaced
        self._is_plain = False  # whether the service is known to have no shards
        self._closing = threading.Event()
        self._begin()

    @property
    def has_shard_away(self) -> bool:
        """Whether some shard is not reached directly, or cannot be reached at all."""
        return any(own.endpoints == self.main.endpoints for own in self._shards)

    def learn_routes(self) -> list[Connection]:
        """Wait for the shards' connections, if the last reply has shown that there are shards."""
        with self._lock:
            self._consider()
        if self._watcher:
            self._has_looked.wait()
        return self._shards

    def run(self, job: Job, entity: object) -> Future[Any]:
        """Send a job that is about one entity, after all earlier ones about it.

        So a `forget` goes to the entity's shard too, which hands it to the gateway in its turn.
        """
        if self._is_plain:
            return self.main.run(job)

        def send() -> None:
            self._send(job, shard_of_any(entity, len(self._shards)) if self._shards else None)

        self._in_turn(send)
        return job.reply

    def run_here(self, job: Job, entity: object) -> None:
        """`run` for a `score` or a `peek` whose caller is about to wait. See `Connection`."""
        connection = self.main if self._is_plain else None
        if self._shards and self._process == os.getpid():
            with self._lock:  # so that any jobs that were held have been sent
                connection = self._shards[shard_of_any(entity, len(self._shards))]
        if connection:
            connection.run_here(job)
        else:
            self.run(job, entity)

    def run_split(
        self,
        owners: Callable[[int], Array],
        job_for: Callable[[Array | None], Job],
        join: Callable[[list[Part]], Any],
    ) -> Future[Any]:
        """Send events of many entities. `owners` gives their shards, among so many."""
        whole = Future[Any]()
        whole.set_running_or_notify_cancel()

        def send() -> None:
            by_shard = rows_by_shard(owners(len(self._shards))) if self._shards else {}
            shares: list[tuple[int | None, Array | None]] = list(by_shard.items())
            if len(shares) < 2:  # one job takes all the events, to their shard or to `main`
                shares = [(next(iter(by_shard), None), None)]
            jobs = [(shard, rows, job_for(rows)) for shard, rows in shares]
            for shard, _, job in jobs:
                self._send(job, shard)

            def finish() -> None:
                try:
                    whole.set_result(join([(rows, job.reply.result()) for _, rows, job in jobs]))
                except BaseException as error:
                    whole.set_exception(error)

            when_all([job.reply for *_, job in jobs], finish)

        self._in_turn(send)
        return whole

    def close(self) -> None:
        """Stop. Requests that are still unanswered fail."""
        self._closing.set()
        self.main.close()
        if self._watcher and self._process == os.getpid():
            self._watcher.join()
        with self._lock:
            for connection in self._shards:
                connection.close()
            self._release()

    def _begin(self) -> None:
        self._process, self._lock = os.getpid(), threading.RLock()
        self._shards: list[Connection] = []
        self._unrouted: set[Future[Any]] = set()  # the unanswered jobs that went to `main`
        self._held: list[Callable[[], None]] | None = None  # while those are awaited
        self._watcher: threading.Thread | None = None
        self._has_looked = threading.Event()

    def _in_turn(self, send: Callable[[], None]) -> None:
        if self._closing.is_set():
            raise ServiceError("the client is closed")
        if self._process != os.getpid():  # threads do not survive a fork
            self._begin()
        with self._lock:
            self._consider()
            if self._held is None:
                send()
            else:
                self._held.append(send)

    def _consider(self) -> None:
        if self.main.epoch is None or self._watcher:
            return
        self._is_plain = not self.main.is_sharded
        if not self._is_plain:
            self._watcher = threading.Thread(None, self._watch, "streamcat-router", daemon=True)
            self._watcher.start()

    def _send(self, job: Job, shard: int | None) -> None:
        if shard is None and not self._is_plain:
            self._unrouted.add(job.reply)
            job.reply.add_done_callback(self._unrouted.discard)
        try:
            (self.main if shard is None else self._shards[shard]).run(job)
        except ServiceError as error:
            job.fail(error)

    def _release(self) -> None:
        held, self._held = self._held or [], None
        for send in held:
            send()

    def _watch(self) -> None:
        """Keep each shard's connection on the shortest way that works."""
        pause, look_at = _LOOK_SECONDS, 0.0
        while not self._closing.is_set():
            for connection in self._shards:
                if connection.cut_off_seconds > _PATIENCE_SECONDS:
                    connection.move_to(self.main.endpoints)
                    pause = _LOOK_SECONDS
            is_direct = [own.endpoints != self.main.endpoints for own in self._shards]
            if not (is_direct and all(is_direct)) and time.monotonic() >= look_at:
                with suppress(ServiceError):
                    self._look()
                look_at, pause = time.monotonic() + pause, min(2 * pause, _LONGEST_LOOK_SECONDS)
            self._has_looked.set()
            self._closing.wait(_LOOK_SECONDS)
        self._has_looked.set()

    def _look(self) -> None:
        with closing(Connection(self.main.endpoints, self._keys, 5 * _PATIENCE_SECONDS)) as gateway:
            hello = gateway.submit("hello", {}, dict).result()
        listed = hello.get("shard_endpoints", ())
        if self._shards and len(listed) != len(self._shards):
            return  # the service was replaced by another, which will take all at this address
        ways = {
            shard: [reachable(endpoint, self.main.endpoints[0]) for endpoint in endpoints]
            for shard, endpoints in enumerate(listed)
            if endpoints
            and not (self._shards and self._shards[shard].endpoints != self.main.endpoints)
        }
        working = self._working(ways, hello["epoch"])
        if self._shards:
            for shard in working:
                self._shards[shard].move_to(ways[shard])
        elif listed:
            self._switch(
                [ways[k] if k in working else self.main.endpoints for k in range(len(listed))]
            )

    def _working(self, ways: dict[int, list[str]], epoch: str) -> list[int]:
        """The shards that answer there. From another machine, an address may be another's."""
        probes = {
            k: self._connect(k, endpoints, _PATIENCE_SECONDS) for k, endpoints in ways.items()
        }
        replies = {k: probe.submit("hello", {}, dict) for k, probe in probes.items()}
        wait(replies.values())
        for probe in probes.values():
            probe.close()
        found = {k: reply.result() for k, reply in replies.items() if not reply.exception()}
        return [k for k, own in found.items() if (own.get("shard"), own.get("of")) == (k, epoch)]

    def _switch(self, ways: list[list[str]]) -> None:
        """Begin to route, unless a later job might then overtake one that is unanswered."""
        with self._lock:
            self._held, earlier = [], list(self._unrouted)
        is_clear = not wait(earlier, _PATIENCE_SECONDS).not_done
        with self._lock:
            if is_clear:
                self._shards = [self._connect(k, own, self._timeout) for k, own in enumerate(ways)]
            self._release()

    def _connect(self, shard: int, endpoints: list[str], timeout: float | None) -> Connection:
        return Connection(
            endpoints, self._keys, timeout, self._stop_if_replaced, self._prefix, {SHARD: shard}
        )


def shard_of_any(entity: object, shards: int, otherwise: int = 0) -> int:
    """The shard of an entity as its sender wrote it. Any shard refuses one that cannot be used."""
    with suppress(Unusable):
        if name := as_text(entity):
            return shard_of(name, shards)
    return otherwise


def when_all(futures: Sequence[Future[Any]], done: Callable[[], None]) -> None:
    """Call `done` once, in the thread that ends the last of these."""
    left, lock = [len(futures)], threading.Lock()

    def count(_: object) -> None:
        with lock:
            left[0] -= 1
            is_last = not left[0]
        if is_last:
            done()

    for future in futures:
        future.add_done_callback(count)
    if not futures:
        done()
