"""Acknowledging alerts from the page, which no other site can make a browser do."""

from collections.abc import Mapping
from http import HTTPStatus
from urllib.parse import urlsplit

import orjson

from streamcat.web.server import Response
from streamcat.web.views import Call

__all__ = ["acknowledge"]


def acknowledge(call: Call, headers: Mapping[str, str], body: bytes) -> Response:
    """The body is a JSON array of ids."""
    if not _is_from_the_page(headers):
        return Response(b"only the page itself may acknowledge\n", status=HTTPStatus.FORBIDDEN)
    try:
        ids = orjson.loads(body)
    except orjson.JSONDecodeError:
        ids = None
    reply = call({"op": "acknowledge", "alerts": ids, "by": "the live page"})
    if error := reply.get("error"):
        bad = error["code"] == "bad_message"
        status = HTTPStatus.BAD_REQUEST if bad else HTTPStatus.SERVICE_UNAVAILABLE
        return Response(f"{error['message']}\n".encode(), status=status)
    return Response(orjson.dumps(reply["acknowledged"]), "application/json")


def _is_from_the_page(headers: Mapping[str, str]) -> bool:
    """Another origin cannot send JSON or a header of ours without a preflight, which is refused.

    Where the browser says where a request comes from, that must agree too.
    """
    is_json = headers.get("Content-Type", "").partition(";")[0].strip() == "application/json"
    if not is_json or headers.get("X-Streamcat") != "acknowledge":
        return False
    if (site := headers.get("Sec-Fetch-Site")) is not None:
        return site == "same-origin"  # it holds behind a proxy that rewrites Host
    origin = headers.get("Origin")
    return origin is None or urlsplit(origin).netloc == headers.get("Host")
