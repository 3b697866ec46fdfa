"""`POST /events`: who may post, and how many requests are taken up at once."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from http import HTTPStatus
from typing import Protocol

from streamcat.web.exchange import JSON, Exchange, Response

__all__ = ["Posting", "Scorer"]

_WAIT_SECONDS = 30.0  # for room, after which the client is told to come back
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

    async def answer(self, body: bytes | None, key: str | None) -> Answer: ...

    def refuse(self, code: str, reason: str) -> Answer: ...


class Posting:
    """Requests wait their turn unread, so that TCP holds their senders back."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer, self._used = scorer, 0
        self._turn, self._freed = asyncio.Lock(), asyncio.Event()

    async def __call__(self, exchange: Exchange) -> Response | None:
        scorer, headers = self._scorer, exchange.request.headers
        if exchange.is_from_another_site:
            answer = scorer.refuse("bad_message", "a web site may not post events")
            return _response(answer, HTTPStatus.FORBIDDEN)
        if not exchange.is_json or headers.get("Content-Encoding", "identity") != "identity":
            why = f"the body must be uncompressed, with the Content-Type {JSON}"
            return _response(scorer.refuse("bad_message", why), HTTPStatus.UNSUPPORTED_MEDIA_TYPE)
        length = exchange.request.content_length
        size = scorer.max_bytes if length is None else min(length, scorer.max_bytes)
        async with self._room(scorer.memory_for(size)) as admitted:
            if not admitted:
                why = "nothing was applied: too many requests are waiting"
                return _response(scorer.refuse("unavailable", why))
            body = await exchange.body(scorer.max_bytes)
            await exchange.send(
                _response(await scorer.answer(body, headers.get("Idempotency-Key")))
            )
        return None

    @asynccontextmanager
    async def _room(self, needed: int) -> AsyncIterator[bool]:
        """A request that is alone always fits."""
        try:
            async with asyncio.timeout(_WAIT_SECONDS), self._turn:
                while self._used and self._used + needed > self._scorer.room:
                    self._freed.clear()
                    await self._freed.wait()
        except TimeoutError:
            yield False
            return
        self._used += needed
        try:
            yield True
        finally:
            self._used -= needed
            self._freed.set()


def _response(answer: Answer, status: HTTPStatus | None = None) -> Response:
    code, body = answer
    return Response(body, JSON, status or _STATUS.get(code, HTTPStatus.BAD_REQUEST))
