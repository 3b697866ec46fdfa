"""The gateway's connections to its shards."""

import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from typing import Any

from streamcat.errors import InputError, StreamcatError
from streamcat.wire.connection import Connection
from streamcat.wire.protocol import RELAYED, SHARD, Message
from streamcat.wire.refusal import Refusal
from streamcat.wire.requests import Job
from streamcat.wire.router import when_all
from streamcat.wire.security import ClientKeys

LEARNER = 0

Replies = dict[int, Message]  # by shard; a refusal is a reply with an `error`
Done = Callable[[Message], None]  # is given the outcome of something that has had to wait

_NOWHERE = ["inproc://a shard that has not started"]
_CUT_OFF_SECONDS, _SILENT_SECONDS = 0.5, 3.0  # after which a shard is away
_OWN_FIELDS = ("v", "ok", "id", "role")  # of a reply's envelope


class Links:
    """Its methods, and the functions that they are given, run in the gateway's thread.

    Each shard has two connections, so that alerts never wait behind events. Each delivers in
    order, and waits through the shard's restarts.
    """

    def __init__(self, count: int, keys: ClientKeys, defer: Callable[..., None]) -> None:
        self.count, self._keys, self._defer = count, keys, defer
        self._events, self._control = (
            [
                Connection(_NOWHERE, keys, None, envelope={SHARD: k, RELAYED: True})
                for k in range(count)
            ]
            for _ in range(2)
        )
        self.endpoints: list[list[str]] = [[] for _ in range(count)]
        self.silent_since: dict[int, float] = {}  # of those that owe a report
        self._timed: list[tuple[float, Callable[[], None]]] = []
        self._is_closed = False

    def move(self, shard: int, endpoints: list[str]) -> None:
        """Note where a shard listens, and its standby if it has one."""
        self.endpoints[shard] = endpoints
        for connections in (self._events, self._control):
            connections[shard].move_to(endpoints or _NOWHERE)

    def is_away(self, shard: int) -> bool:
        """Whether a shard has died, or has long been silent."""
        silence = time.monotonic() - self.silent_since.get(shard, float("inf"))
        is_cut_off = self._control[shard].cut_off_seconds > _CUT_OFF_SECONDS
        return is_cut_off or silence > _SILENT_SECONDS or not self.endpoints[shard]

    @property
    def present(self) -> list[int]:
        """The shards that are not away."""
        return [shard for shard in range(self.count) if not self.is_away(shard)]

    def require(self, shards: Iterable[int]) -> None:
        """Refuse a request that needs a shard which is away."""
        if away := [shard for shard in shards if self.is_away(shard)]:
            raise Refusal("unavailable", f"nothing was applied: {not_answering(away)}")

    def ask(
        self,
        jobs: Mapping[int, Job],
        done: Callable[[Replies], None],
        is_urgent: bool = False,
        seconds: float | None = None,
    ) -> None:
        """Send each shard its job, and call `done` once: with all replies, or those in time."""
        connections = self._control if is_urgent else self._events
        futures = {shard: connections[shard].run(job) for shard, job in jobs.items()}
        waiting = [done]

        def finish() -> None:
            if waiting and not self._is_closed:
                waiting.pop()({k: body_of(own) for k, own in futures.items() if own.done()})
                futures.clear()

        if seconds is not None:
            self._timed.append((time.monotonic() + seconds, finish))
        when_all(list(futures.values()), lambda: self._defer(finish))

    def ask_one(
        self,
        shard: int,
        operation: str,
        body: Message,
        done: Callable[[Message], None],
        is_urgent: bool = False,
    ) -> None:
        """`ask` for one shard."""
        self.ask({shard: Job.single(operation, body)}, lambda own: done(own[shard]), is_urgent)

    def ask_each(
        self,
        shards: Iterable[int],
        operation: str,
        body: Message,
        done: Callable[[Replies], None],
        seconds: float | None = None,
    ) -> None:
        """`ask` the same of several. With `seconds` it passes any events that are on their way."""
        jobs = {shard: Job.single(operation, body) for shard in shards}
        self.ask(jobs, done, seconds is not None, seconds)

    def ask_at(
        self,
        endpoints: Mapping[int, str],
        operation: str,
        body: Message,
        done: Callable[[Replies], None],
    ) -> None:
        """Ask particular nodes of the shards, whether or not they are the primaries."""
        own = {
            k: Connection(at, self._keys, 30.0, envelope={SHARD: k, RELAYED: True})
            for k, at in endpoints.items()
        }
        futures = {
            shard: connection.submit(operation, body, dict) for shard, connection in own.items()
        }

        def finish() -> None:
            for connection in own.values():
                connection.close()
            done({shard: body_of(future) for shard, future in futures.items()})

        when_all(list(futures.values()), lambda: self._defer(finish))

    def poll(self) -> None:
        """Give up on the replies that are late."""
        now, timed, self._timed = time.monotonic(), self._timed, []
        for deadline, finish in timed:
            if now >= deadline:
                finish()
            else:
                self._timed.append((deadline, finish))

    def close(self) -> None:
        """Disconnect. Nothing that was asked is answered."""
        self._is_closed = True
        for connection in (*self._events, *self._control):
            connection.close()


def not_answering(shards: list[int]) -> str:
    """The words for shards that are away."""
    if len(shards) == 1:
        return f"shard {shards[0]} does not answer"
    return f"the shards {', '.join(map(str, shards))} do not answer"


def first_error(replies: Replies) -> Message | None:
    """The first of these replies that is a refusal."""
    return next(({"error": own["error"]} for own in replies.values() if "error" in own), None)


def body_of(future: Future[Any]) -> Message:
    """A shard's reply or its refusal, without the envelope but for the `epoch`."""
    try:
        return {name: value for name, value in future.result().items() if name not in _OWN_FIELDS}
    except Refusal as refusal:
        return refusal.to_dict()
    except StreamcatError as error:
        is_of_event = isinstance(error, InputError)
        return Refusal("bad_event" if is_of_event else "failed", str(error)).to_dict()


def as_gateways(body: Message) -> Message:
    """A shard's reply as the gateway gives it, which is under its own epoch."""
    return {name: value for name, value in body.items() if name != "epoch"}
