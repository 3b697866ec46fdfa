"""One request and its response, with limits on how long the other side may take."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import urlsplit

from aiohttp import HttpVersion11, web

from streamcat.values.roles import Caller

__all__ = ["JSON", "PATIENCE_SECONDS", "Exchange", "Response", "refusal"]

JSON = "application/json"
PATIENCE_SECONDS = 10.0  # for a request's headers, or for any progress of a body

_BODY_SECONDS = 120.0
_SMALL_BODY_BYTES = 2**15  # less than aiohttp buffers for each connection anyway
_WRITE_BYTES = 2**18
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self';"
        " connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Server": "streamcat",
    "X-Content-Type-Options": "nosniff",
}
_STATUS_HEADERS = {
    HTTPStatus.UNAUTHORIZED: {
        "WWW-Authenticate": 'Basic realm="streamcat: the password is the token"'
    },
    HTTPStatus.METHOD_NOT_ALLOWED: {"Allow": "GET, HEAD"},
    HTTPStatus.SERVICE_UNAVAILABLE: {"Retry-After": "1"},
}


class Response(NamedTuple):
    """What a route returns. A body in parts is made only as fast as it is taken."""

    body: bytes | Iterable[bytes]
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


def refusal(status: HTTPStatus, reason: str) -> Response:
    """A line of text."""
    return Response(f"{reason}\n".encode(), status=status)


class Exchange:
    """A client that stalls raises `TimeoutError`. The connection is kept only if it `may_stay`."""

    def __init__(self, request: web.BaseRequest, may_stay: bool) -> None:
        self.request, self.response, self._may_stay = request, web.StreamResponse(), may_stay
        self.caller = Caller("nobody", frozenset())  # until the server has checked the token
        self.began = time.monotonic()
        self.is_reading = False  # whether it waits for more of its body, so nothing is applied yet

    @property
    def is_json(self) -> bool:
        """Another origin cannot say so without a preflight, which is refused."""
        kind = self.request.headers.get("Content-Type", "").partition(";")[0]
        return kind.strip().lower() == JSON

    @property
    def is_from_another_site(self) -> bool:
        """As far as a browser says where a request comes from."""
        headers = self.request.headers
        if (site := headers.get("Sec-Fetch-Site")) is not None:
            return site != "same-origin"  # it holds behind a proxy that rewrites Host
        try:
            return "Origin" in headers and urlsplit(headers["Origin"]).netloc != headers.get("Host")
        except ValueError:
            return True

    async def body(
        self, most_bytes: int, before_large: Callable[[], Awaitable[None]] | None = None
    ) -> bytes | None:
        """None if it is longer than this. `before_large` is awaited after the first few bytes."""
        request, parts, size = self.request, [], 0
        if (request.content_length or 0) > most_bytes:
            return None
        waits = request.headers.get("Expect", "").lower() == "100-continue"
        if waits and request.transport and request.version >= HttpVersion11:
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        loop, self.is_reading = asyncio.get_running_loop(), True
        deadline = loop.time() + _BODY_SECONDS
        while size <= most_bytes and not request.content.at_eof():
            if before_large and size > _SMALL_BODY_BYTES:
                await before_large()
                before_large, deadline = None, loop.time() + _BODY_SECONDS
            async with asyncio.timeout_at(min(loop.time() + PATIENCE_SECONDS, deadline)):
                parts.append(await request.content.readany())
            size += len(parts[-1])
        self.is_reading = False
        return b"".join(parts) if size <= most_bytes else None

    async def send(self, response: Response) -> None:
        """Returns once the system has all of it."""
        body, kind, status = response
        headers = {"Content-Type": kind, **_HEADERS, **_STATUS_HEADERS.get(status, {})}
        if isinstance(body, bytes) and (len(body) <= _WRITE_BYTES or self.request.method == "HEAD"):
            self.response, body = web.Response(body=body, status=status, headers=headers), ()
        else:
            self.response = web.StreamResponse(status=status, headers=headers)
        if isinstance(body, bytes):
            self.response.content_length, body = len(body), [body]
        if not self._may_stay:
            self.response.force_close()
        await self.response.prepare(self.request)
        for part in body:
            for start in range(0, len(part), _WRITE_BYTES):
                async with asyncio.timeout(PATIENCE_SECONDS):
                    await self.response.write(memoryview(part)[start : start + _WRITE_BYTES])
            await asyncio.sleep(0)  # other requests get their turn
        async with asyncio.timeout(PATIENCE_SECONDS):
            await self.response.write_eof()
