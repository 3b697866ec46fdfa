"""`POST /events` and `POST /close`: who may post, and how many requests are taken up at once."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from http import HTTPStatus
from typing import Protocol

from streamcat.web.exchange import JSON, Exchange, Response
from streamcat.web.server import MAX_CONNECTIONS, Post

__all__ = ["Posting", "Scorer", "posts_for"]

_WAIT_SECONDS = 30.0  # for room, after which the client is told to come back
_TINY_BODY_BYTES = 2048  # a request of this size never waits for room
_STATUS = {
    None: HTTPStatus.OK,
    "too_large": HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
    "conflict": HTTPStatus.CONFLICT,
    "expired": HTTPStatus.GONE,
    "unavailable": HTTPStatus.SERVICE_UNAVAILABLE,
    "in_doubt": HTTPStatus.INTERNAL_SERVER_ERROR,
}

Answer = tuple[str | None, bytes | Iterable[bytes]]  # the code of an error, and the JSON


class Scorer(Protocol):
    """The service's side: see `wire.posted.Posted`."""

    max_bytes: int
    room: int

    def memory_for(self, body_bytes: int) -> int: ...

    async def answer(self, body: bytes | None, key: str | None, operation: str) -> Answer: ...

    def refuse(self, code: str, reason: str) -> Answer: ...


def posts_for(scorer: Scorer) -> dict[str, Post]:
    """The paths that `--http-events` opens."""
    posting = Posting(scorer)
    return {"/events": posting, "/close": partial(posting, operation="close")}


class _Crowded(Exception):
    """A request has waited too long for memory."""


class _Room:
    """Bytes of memory that requests take in the order of their arrival."""

    def __init__(self) -> None:
        self._used, self._turn, self._freed = 0, asyncio.Lock(), asyncio.Event()

    @asynccontextmanager
    async def taken(self, needed: int, total: int) -> AsyncIterator[None]:
        """A request that is alone always fits."""
        try:
            async with asyncio.timeout(_WAIT_SECONDS), self._turn:
                while self._used and self._used + needed > total:
                    self._freed.clear()
                    await self._freed.wait()
        except TimeoutError:
            raise _Crowded from None
        self._used += needed
        try:
            yield
        finally:
            self._used -= needed
            self._freed.set()


class Posting:
    """A large body waits for room before it is read, so that TCP holds its sender back.

    Room for the results is taken only once the body is whole, and there is always room for two
    bodies. So a slow upload holds up nobody else, and a small request passes any queue.
    """

    def __init__(self, scorer: Scorer) -> None:
        self._scorer, self._bodies, self._results = scorer, _Room(), _Room()

    async def __call__(self, exchange: Exchange, operation: str = "score") -> Response | None:
        scorer, headers = self._scorer, exchange.request.headers
        if exchange.is_from_another_site:
            answer = scorer.refuse("bad_message", "a web site may not post events")
            return _response(answer, HTTPStatus.FORBIDDEN)
        if not exchange.is_json or headers.get("Content-Encoding", "identity") != "identity":
            why = f"the body must be uncompressed, with the Content-Type {JSON}"
            return _response(scorer.refuse("bad_message", why), HTTPStatus.UNSUPPORTED_MEDIA_TYPE)
        try:
            await self._answer(exchange, operation)
        except _Crowded:
            why = "nothing was applied: too many requests are waiting"
            return _response(scorer.refuse("unavailable", why))
        return None

    async def _answer(self, exchange: Exchange, operation: str) -> None:
        scorer, request = self._scorer, exchange.request
        async with AsyncExitStack() as stack:

            async def make_room_for_body() -> None:
                size, total = request.content_length or scorer.max_bytes, 2 * scorer.max_bytes
                await stack.enter_async_context(self._bodies.taken(size, max(total, scorer.room)))

            body = await exchange.body(scorer.max_bytes, make_room_for_body)
            size = len(body or b"")
            needed = scorer.memory_for(size)
            if size > _TINY_BODY_BYTES and needed > scorer.room // MAX_CONNECTIONS:
                await stack.enter_async_context(self._results.taken(needed, scorer.room))
            answer = await scorer.answer(body, request.headers.get("Idempotency-Key"), operation)
            await exchange.send(_response(answer))


def _response(answer: Answer, status: HTTPStatus | None = None) -> Response:
    code, body = answer
    return Response(body, JSON, status or _STATUS.get(code, HTTPStatus.BAD_REQUEST))
