"""The HTTP server: aiohttp in a thread of its own, read-only but for the `posts` it is given."""

import asyncio
import logging
import math
import socket
import threading
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from http import HTTPStatus
from operator import itemgetter
from typing import Any

from aiohttp import web

from streamcat.errors import ServiceError, SettingsError
from streamcat.values.roles import READ, SEND
from streamcat.web.access import Access
from streamcat.web.exchange import PATIENCE_SECONDS, Exchange, Response, refusal
from streamcat.web.threads import in_thread

__all__ = ["MAX_CONNECTIONS", "Post", "Route", "serve_http"]

Route = Callable[[Mapping[str, str]], Response]  # takes the query, and may block
Ready = Callable[[str, Mapping[str, str]], Response | None]  # a route's answer, if it is at hand
Post = Callable[[Exchange], Awaitable[Response | None]]  # None if it has sent the response itself

MAX_CONNECTIONS = 128
_KEPT_CONNECTIONS = 96  # between requests, which leaves room for the page and the health check
_GRACE_SECONDS = 0.5  # for replies that are under way when the server stops
_OPEN_PATHS = ("/healthz",)  # a load balancer has no token, and learns only ok or not
_SENDING_PATHS = ("/events", "/close")  # any other post is the page's, and needs both roles
_WRITES = ("POST", "PUT", "PATCH", "DELETE")

log = logging.getLogger(__name__)


@contextmanager
def serve_http(
    access: Access, routes: Mapping[str, Route], posts: Mapping[str, Post], ready: Ready
) -> Iterator[str]:
    """Serve in the background. Gives the address of the page."""
    is_v6 = ":" in access.host
    host, family = (f"[{access.host}]", socket.AF_INET6) if is_v6 else (access.host, socket.AF_INET)
    try:
        listener = socket.create_server(
            (access.host, access.port), family=family, dualstack_ipv6=access.host == "::"
        )
    except OSError as error:
        why = (error.strerror or "").partition(" (while")[0]
        raise SettingsError(f"cannot listen on {host}:{access.port} for --http: {why}") from None
    stop = Future[None]()

    async def run() -> None:
        await _Server(access, routes, posts, ready).serve(listener, asyncio.wrap_future(stop))

    with listener:
        url = f"{'https' if access.tls else 'http'}://{host}:{listener.getsockname()[1]}/"
        thread = threading.Thread(None, asyncio.run, "streamcat-http", [run()], daemon=True)
        thread.start()
        try:
            yield url
        finally:
            stop.set_result(None)
            thread.join()


class _Server(web.Server):
    """Limits the connections, and the time that each may take to ask for something."""

    def __init__(
        self, access: Access, routes: Mapping[str, Route], posts: Mapping[str, Post], ready: Ready
    ) -> None:
        quiet = logging.Logger("http", logging.CRITICAL + 1)  # requests name entities
        options: Any = {"auto_decompress": False, "read_bufsize": 2**16}
        super().__init__(self._handle, logger=quiet, access_log=None, **options)
        self._access, self._routes, self._posts, self._ready = access, routes, posts, ready
        self._idle_since: dict[Any, float] = {}  # by transport
        self._busy: dict[Any, Exchange] = {}  # the same, oldest first

    async def serve(self, listener: socket.socket, stop: asyncio.Future[None]) -> None:
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(lambda _, about: _log_failure(about.get("exception")))
        tls: Any = {"ssl": self._access.tls, "ssl_handshake_timeout": PATIENCE_SECONDS}
        accepting = await loop.create_server(
            self, sock=listener, backlog=MAX_CONNECTIONS, **(tls if self._access.tls else {})
        )
        while not (await asyncio.wait([stop], timeout=PATIENCE_SECONDS / 10))[0]:
            self._hang_up(time.monotonic() - PATIENCE_SECONDS)
        accepting.close()
        self.pre_shutdown()
        await self.shutdown(_GRACE_SECONDS)
        self._hang_up(time.monotonic())

    def connection_made(self, handler: Any, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        if len(self._idle_since) + len(self._busy) >= MAX_CONNECTIONS:
            self._hang_up(-math.inf)
        is_full = len(self._idle_since) + len(self._busy) >= MAX_CONNECTIONS
        dropped = (self._least_useful() or transport) if is_full else None
        self._idle_since[transport] = time.monotonic()
        if dropped:
            self._idle_since.pop(dropped, None)
            self._busy.pop(dropped, None)
            asyncio.get_running_loop().call_soon(dropped.abort)  # once its handler has started
        if not self._access.tls:  # asyncio's TLS would never resume writing
            transport.set_write_buffer_limits(0)  # so that a reply that was written has left us

    def _least_useful(self) -> Any:
        """The connection that makes way for a new one: the oldest that is idle or uploading."""
        waiting = [(since, transport) for transport, since in self._idle_since.items()][:1]
        waiting += [(own.began, t) for t, own in self._busy.items() if own.is_reading][:1]
        return min(waiting, key=itemgetter(0))[1] if waiting else None

    def _hang_up(self, idle_before: float) -> None:
        for transport, since in list(self._idle_since.items()):
            if since <= idle_before or transport.is_closing():
                del self._idle_since[transport]
                transport.abort()

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        transport = request.transport
        self._idle_since.pop(transport, None)
        may_stay = len(self.connections) <= _KEPT_CONNECTIONS
        exchange = self._busy[transport] = Exchange(request, may_stay)
        try:
            if response := await self._answer(exchange):
                await exchange.send(response)
        except Exception as error:
            _log_failure(error)
            if transport:
                transport.abort()
        finally:
            was_busy = self._busy.pop(transport, None)
        if transport and was_busy:
            self._idle_since[transport] = time.monotonic()
        return exchange.response

    async def _answer(self, exchange: Exchange) -> Response | None:
        request, access = exchange.request, self._access
        method, path = request.method, request.rel_url.raw_path
        post = self._posts.get(path) if method == "POST" else None
        if method in _WRITES and not post:
            hint = "; it takes events only with --http-events" * (path in _SENDING_PATHS)
            why = "use POST" if path in self._posts else f"this page is read-only{hint}"
            return refusal(HTTPStatus.METHOD_NOT_ALLOWED, why)
        if method not in ("GET", "HEAD", "POST"):  # such as another site's preflight
            return refusal(HTTPStatus.NOT_IMPLEMENTED, "there are GET and HEAD")
        if not access.knows(request.headers.get("Host")):
            return refusal(HTTPStatus.FORBIDDEN, "without a token, only localhost is served")
        if path not in _OPEN_PATHS:
            if not (caller := access.caller(request.headers.get("Authorization"))):
                why = "give the token, as a password or as Bearer"
                return refusal(HTTPStatus.UNAUTHORIZED, why)
            needed = (READ,) if not post else (SEND,) if path in _SENDING_PATHS else (SEND, READ)
            if not caller.may(*needed):
                return refusal(HTTPStatus.FORBIDDEN, f"this needs the role {' and '.join(needed)}")
            exchange.caller = caller
        if not post and path not in self._routes:
            return refusal(HTTPStatus.NOT_FOUND, "there are /, /healthz and /metrics")
        try:
            if post:
                return await post(exchange)
            query = {name: value for name, value in request.query.items() if value}
            return self._ready(path, query) or await in_thread(self._routes[path], query)
        except ServiceError as error:
            return refusal(HTTPStatus.SERVICE_UNAVAILABLE, str(error))


def _log_failure(error: BaseException | None) -> None:
    """Only the type: the message may quote an entity."""
    if error and not isinstance(error, OSError | web.RequestPayloadError):
        log.error("an HTTP request failed with %s", type(error).__name__)
