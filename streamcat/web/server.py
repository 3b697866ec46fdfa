"""A small HTTP server, read-only but for the `posts` that it is given."""

import logging
import socket
import socketserver
import sys
import threading
from collections.abc import Callable, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple, cast
from urllib.parse import parse_qsl

from streamcat.errors import ServiceError, SettingsError
from streamcat.web.access import Access

__all__ = ["HttpServer", "Post", "Response", "Route"]

_MAX_CONNECTIONS = 128
_MAX_BODY_BYTES = 2**16
_OPEN_PATHS = ("/healthz",)  # a load balancer has no token, and learns only ok or not
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self';"
        " connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_STATUS_HEADERS = {
    HTTPStatus.UNAUTHORIZED: {
        "WWW-Authenticate": 'Basic realm="streamcat: the password is the token"'
    },
    HTTPStatus.METHOD_NOT_ALLOWED: {"Allow": "GET, HEAD"},
}

log = logging.getLogger(__name__)


class Response(NamedTuple):
    """What a route returns."""

    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


Route = Callable[[Mapping[str, str]], Response]  # takes the query
Post = Callable[[Mapping[str, str], bytes], Response]  # takes the headers and the body


class HttpServer(socketserver.ThreadingTCPServer):
    """A thread for each request, up to a limit. `http.server`'s own would look up its host name."""

    allow_reuse_address = sys.platform != "win32"  # where it would share a port that is in use
    daemon_threads = True
    request_queue_size = _MAX_CONNECTIONS

    def __init__(
        self, access: Access, routes: Mapping[str, Route], posts: Mapping[str, Post] | None = None
    ) -> None:
        self.access, self.routes, self.posts = access, routes, posts or {}
        self._places = threading.Semaphore(_MAX_CONNECTIONS)
        self.address_family = socket.AF_INET6 if ":" in access.host else socket.AF_INET
        host = f"[{access.host}]" if ":" in access.host else access.host
        try:
            super().__init__((access.host, access.port), _Handler)
        except OSError as error:
            raise SettingsError(
                f"cannot listen on {host}:{access.port} for --http: {error.strerror}"
            ) from None
        self.url = f"http://{host}:{self.server_address[1]}/"

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._places.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        # Only the type: the message may quote an entity.
        if not isinstance(error := sys.exception(), OSError):
            log.error("an HTTP request failed with %s", type(error).__name__)


class _Handler(BaseHTTPRequestHandler):
    server: HttpServer
    timeout = 10

    def do_GET(self) -> None:
        self._send(self._answer())

    def do_POST(self) -> None:
        if self.path.partition("?")[0] in self.server.posts:
            self._send(self._answer())
        else:
            self.do_PUT()

    def do_PUT(self) -> None:
        self._send(_refusal(HTTPStatus.METHOD_NOT_ALLOWED, "this page is read-only"))

    do_HEAD = do_GET
    do_PATCH = do_DELETE = do_PUT

    def version_string(self) -> str:
        return "streamcat"

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are not logged, since their queries name entities."""

    def _answer(self) -> Response:
        access, (path, _, query) = self.server.access, self.path.partition("?")
        if not access.knows(self.headers["Host"]):
            return _refusal(HTTPStatus.FORBIDDEN, "without a token, only localhost is served")
        if path not in _OPEN_PATHS and not access.admits(self.headers["Authorization"]):
            return _refusal(HTTPStatus.UNAUTHORIZED, "give the token, as a password or as Bearer")
        if self.command != "POST" and path not in self.server.routes:
            return _refusal(HTTPStatus.NOT_FOUND, "there are /, /healthz and /metrics")
        try:
            if self.command == "POST":
                return self._post(self.server.posts[path])
            return self.server.routes[path](dict(parse_qsl(query)))
        except ServiceError as error:
            return _refusal(HTTPStatus.SERVICE_UNAVAILABLE, str(error))

    def _post(self, post: Post) -> Response:
        length = self.headers.get("Content-Length", "")
        if not (length.isdecimal() and len(length) < 20):
            return _refusal(HTTPStatus.LENGTH_REQUIRED, "the body needs a Content-Length")
        if int(length) > _MAX_BODY_BYTES:
            return _refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "the body is too large")
        return post(cast(Any, self.headers), self.rfile.read(int(length)))

    def _send(self, response: Response) -> None:
        self.send_response(response.status)
        headers = {"Content-Type": response.content_type, "Content-Length": str(len(response.body))}
        for name, value in (headers | _HEADERS | _STATUS_HEADERS.get(response.status, {})).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(response.body)


def _refusal(status: HTTPStatus, reason: str) -> Response:
    return Response(f"{reason}\n".encode(), status=status)
