"""Acknowledging alerts from the page, which no other site can make a browser do."""

from http import HTTPStatus

import orjson

from streamcat.web.exchange import JSON, Exchange, Response, refusal
from streamcat.web.threads import in_thread
from streamcat.web.views import Call

__all__ = ["acknowledge"]

_MAX_BODY_BYTES = 2**16


async def acknowledge(call: Call, exchange: Exchange) -> Response:
    """The body is a JSON array of ids."""
    is_marked = exchange.request.headers.get("X-Streamcat") == "acknowledge"
    if exchange.is_from_another_site or not (exchange.is_json and is_marked):
        return refusal(HTTPStatus.FORBIDDEN, "only the page itself may acknowledge")
    if (body := await exchange.body(_MAX_BODY_BYTES)) is None:
        return refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "the body is too large")
    try:
        ids = orjson.loads(body)
    except orjson.JSONDecodeError:
        ids = None
    reply = await in_thread(call, {"op": "acknowledge", "alerts": ids, "by": "the live page"})
    if error := reply.get("error"):
        bad = error["code"] == "bad_message"
        status = HTTPStatus.BAD_REQUEST if bad else HTTPStatus.SERVICE_UNAVAILABLE
        return refusal(status, error["message"])
    return Response(orjson.dumps(reply["acknowledged"]), JSON)
