"""The Python clients of a running service, blocking and asyncio."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from datetime import datetime
from operator import itemgetter
from types import EllipsisType
from typing import Any, Self

import msgpack
import numpy as np

from streamcat.values.events import attach_problems
from streamcat.wire.deadlines import Deadlines
from streamcat.wire.parts import in_order
from streamcat.wire.protocol import DEFAULT_ENDPOINT, Message
from streamcat.wire.requests import Fields, Job, pack
from streamcat.wire.router import Router, shard_of_any
from streamcat.wire.security import ClientKeys, StrPath

Time = float | str | datetime | None
Deadline = float | None  # in milliseconds
Values = Mapping[str, Any] | None


class _Requests:
    """What the two clients share: each request, as a future."""

    _blocks = False  # whether a caller's thread waits for each reply

    def __init__(
        self,
        endpoint: str | Sequence[str] = DEFAULT_ENDPOINT,
        *,
        key: StrPath | None = None,
        server_key: StrPath | None = None,
        timeout: float | None = 60.0,
    ) -> None:
        self._router = Router(endpoint, ClientKeys(key, server_key), timeout)
        self._connection = self._router.main
        self._deadlines = Deadlines(timeout)

    @property
    def epoch(self) -> str | None:
        """Names the state that gave the latest reply. It changes when that state is replaced."""
        return self._connection.epoch

    def _event(
        self, op: str, entity: str, channels: Mapping[str, Any], time: Time, deadline_ms: Deadline
    ) -> Job:
        fields = Fields.of({"entity": entity, "time": time, "channels": dict(channels)})

        def pick(replies: list[Message]) -> Message:
            return attach_problems([replies[0]["result"]], replies[0]["problems"])[0]

        job = Job(op, 1, lambda *_: fields, pick)
        if deadline_ms is not None:
            self._deadlines.admit(job, deadline_ms)
        if self._blocks and deadline_ms is None:
            self._router.run_here(job, entity)
        else:
            self._router.run(job, entity)
        return job

    def _disconnect(self) -> None:
        self._deadlines.drain()
        self._router.close()

    def _events(self, events: Iterable[Mapping[str, Any]]) -> Future[Any]:
        given = [dict(event) for event in events]
        packed, entities = list(map(pack, given)), [event.get("entity") for event in given]
        return self._router.run_split(
            lambda shards: np.array([shard_of_any(entity, shards) for entity in entities]),
            lambda rows: _job_of(packed if rows is None else [packed[row] for row in rows]),
            in_order,
        )

    def _forecast(self, entity: str, time: Time, channels: Values, items: int) -> Future[Any]:
        given = {} if channels is None else dict(channels)
        body = {"entity": entity, "time": time, "channels": given, "items": items}
        return self._submit(
            "forecast", body, lambda r: attach_problems([r["forecast"]], r["problems"])[0]
        )

    def _page(self, after: str) -> Future[Any]:
        return self._connection.submit("entities", {"after": after}, dict)

    def _ask(self, op: str, answer: str, **body: Any) -> Future[Any]:
        given = {name: value for name, value in body.items() if value is not None}
        return self._submit(op, given, itemgetter(answer))

    def _submit(self, op: str, body: Message, pick: Callable[[Message], Any]) -> Future[Any]:
        if "entity" not in body:
            return self._connection.submit(op, body, pick)
        return self._router.run(Job.single(op, body, pick), body["entity"])


def _job_of(packed: list[bytes]) -> Job:
    """The job that scores these packed events."""

    def fields(start: int, stop: int) -> Fields:
        head = pack("events") + msgpack.Packer().pack_array_header(stop - start)
        return Fields(1, b"".join([head, *packed[start:stop]]))

    def join(replies: list[Message]) -> list[Message]:
        return [one for r in replies for one in attach_problems(r["results"], r["problems"])]

    return Job("score", len(packed), fields, join)


class Client(_Requests):
    """A blocking client, safe to share between threads.

    It reconnects and resends by itself, and each event counts exactly once. After `timeout`
    seconds without progress it raises `ServiceError`; only then is an event's fate unknown.
    `key` and `server_key` are the files from `streamcat keys`, for a service that uses CURVE.
    Given the endpoints of a pair, it uses whichever node is the primary. If the service has
    shards, it sends each event straight to its entity's.
    """

    _blocks = True

    def score(
        self,
        entity: str,
        channels: Mapping[str, Any],
        time: Time = None,
        *,
        deadline_ms: Deadline = None,
    ) -> Message:
        """Score an event and learn from it. When this returns, the event is durable.

        After `deadline_ms` it raises `DeadlineError`. The client goes on delivering the event, so
        do not send it again.
        """
        job = self._event("score", entity, channels, time, deadline_ms)
        return self._deadlines.result(job, deadline_ms)

    def score_many(self, events: Iterable[Mapping[str, Any]]) -> list[Message]:
        """Score events shaped `{"entity": ..., "time": ..., "channels": {...}}`, in order."""
        return self._events(events).result()

    def peek(
        self,
        entity: str,
        channels: Mapping[str, Any],
        time: Time = None,
        *,
        deadline_ms: Deadline = None,
    ) -> Message:
        """What this event would score. Nothing is learned."""
        job = self._event("peek", entity, channels, time, deadline_ms)
        return self._deadlines.result(job, deadline_ms)

    def forecast(
        self, entity: str, time: Time = None, channels: Values = None, *, items: int = 10
    ) -> Message:
        """What the entity's next event would bring, at this time and with these offers."""
        return self._forecast(entity, time, channels, items).result()

    def state(self, entity: str) -> Message | None:
        """An entity's forecasts and parameters, or None if it is unknown."""
        return self._ask("state", "state", entity=entity).result()

    def entities(self) -> Iterator[Message]:
        """Each open entity's last time, concern, risk and forecasts, in order of name."""
        reply: Message = {"after": ""}
        while reply["after"] is not None:
            reply = self._page(reply["after"]).result()
            yield from reply["entities"]

    def decision(self, event_id: str) -> Message | None:
        """An event's risk, reasons, action, model and verdict, or None if it is no longer kept."""
        return self._ask("decision", "decision", event_id=event_id).result()

    def forget(self, entity: str) -> bool:
        """Erase an entity and its stored events. Returns whether it was known."""
        return self._ask("forget", "known", entity=entity).result()

    def stats(self, scores: bool = False) -> Message:
        """The service's counters, and with `scores` each channel's forecast quality."""
        return self._ask("stats", "stats", scores=scores).result()

    def alerts(self, after: int = 0, limit: int = 1000) -> list[Message]:
        """The oldest stored alerts whose id is over `after`."""
        return self._ask("alerts", "alerts", after=after, limit=limit).result()

    def acknowledge(self, *ids: int, by: str | None = None) -> list[int]:
        """Mark alerts as seen. Returns the ids of those that nobody had marked before."""
        return self._ask("acknowledge", "acknowledged", alerts=ids, by=by).result()

    def graph(self, version: int | None = None, *, entity: str | None = None) -> Message | None:
        """A stored graph, by default the latest; or one entity's, fitted now."""
        return self._ask("graph", "graph", version=version, entity=entity).result()

    def refit(self) -> Message:
        """Fit the population's graph now, and wait for it."""
        return self._ask("refit", "graph").result()

    def close(self, entity: str | EllipsisType = ...) -> bool | None:
        """End an entity's episode, and return whether it had one. Without an entity, disconnect."""
        if entity is not ...:
            return self._ask("close", "known", entity=entity).result()
        self._disconnect()
        return None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class AsyncClient(_Requests):
    """`Client` for asyncio. Concurrent calls are pipelined, and apply in the order they start."""

    async def score(
        self,
        entity: str,
        channels: Mapping[str, Any],
        time: Time = None,
        *,
        deadline_ms: Deadline = None,
    ) -> Message:
        """See `Client.score`."""
        job = self._event("score", entity, channels, time, deadline_ms)
        return await self._deadlines.awaited(job, deadline_ms)

    async def score_many(self, events: Iterable[Mapping[str, Any]]) -> list[Message]:
        """See `Client.score_many`."""
        return await asyncio.wrap_future(self._events(events))

    async def peek(
        self,
        entity: str,
        channels: Mapping[str, Any],
        time: Time = None,
        *,
        deadline_ms: Deadline = None,
    ) -> Message:
        """See `Client.peek`."""
        job = self._event("peek", entity, channels, time, deadline_ms)
        return await self._deadlines.awaited(job, deadline_ms)

    async def forecast(
        self, entity: str, time: Time = None, channels: Values = None, *, items: int = 10
    ) -> Message:
        """See `Client.forecast`."""
        return await asyncio.wrap_future(self._forecast(entity, time, channels, items))

    async def state(self, entity: str) -> Message | None:
        """See `Client.state`."""
        return await asyncio.wrap_future(self._ask("state", "state", entity=entity))

    async def entities(self) -> AsyncIterator[Message]:
        """See `Client.entities`."""
        reply: Message = {"after": ""}
        while reply["after"] is not None:
            reply = await asyncio.wrap_future(self._page(reply["after"]))
            for row in reply["entities"]:
                yield row

    async def decision(self, event_id: str) -> Message | None:
        """See `Client.decision`."""
        return await asyncio.wrap_future(self._ask("decision", "decision", event_id=event_id))

    async def forget(self, entity: str) -> bool:
        """See `Client.forget`."""
        return await asyncio.wrap_future(self._ask("forget", "known", entity=entity))

    async def stats(self, scores: bool = False) -> Message:
        """See `Client.stats`."""
        return await asyncio.wrap_future(self._ask("stats", "stats", scores=scores))

    async def alerts(self, after: int = 0, limit: int = 1000) -> list[Message]:
        """See `Client.alerts`."""
        return await asyncio.wrap_future(self._ask("alerts", "alerts", after=after, limit=limit))

    async def acknowledge(self, *ids: int, by: str | None = None) -> list[int]:
        """See `Client.acknowledge`."""
        asked = self._ask("acknowledge", "acknowledged", alerts=ids, by=by)
        return await asyncio.wrap_future(asked)

    async def graph(
        self, version: int | None = None, *, entity: str | None = None
    ) -> Message | None:
        """See `Client.graph`."""
        return await asyncio.wrap_future(
            self._ask("graph", "graph", version=version, entity=entity)
        )

    async def refit(self) -> Message:
        """See `Client.refit`."""
        return await asyncio.wrap_future(self._ask("refit", "graph"))

    async def close(self, entity: str | EllipsisType = ...) -> bool | None:
        """See `Client.close`."""
        if entity is not ...:
            return await asyncio.wrap_future(self._ask("close", "known", entity=entity))
        await asyncio.to_thread(self._disconnect)
        return None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()
