"""What a viewer may change from the page, and no other site can make a browser do."""

from collections.abc import Callable
from http import HTTPStatus
from typing import Any

import orjson

from streamcat.web.exchange import JSON, Exchange, Response, refusal
from streamcat.web.threads import in_thread
from streamcat.web.views import Call

__all__ = ["acknowledgement", "act"]

Document = dict[str, Any]

_MAX_BODY_BYTES = 2**16


async def act(
    call: Call, request_for: Callable[[Document], Document], exchange: Exchange
) -> Response:
    """Make the request of the service that a POST's JSON stands for, and pass its reply on."""
    is_marked = exchange.request.headers.get("X-Streamcat") == "acknowledge"
    if exchange.is_from_another_site or not (exchange.is_json and is_marked):
        return refusal(HTTPStatus.FORBIDDEN, "only the page itself may do this")
    if (body := await exchange.body(_MAX_BODY_BYTES)) is None:
        return refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "the body is too large")
    try:
        given = orjson.loads(body)
        request = request_for(given if isinstance(given, dict) else {"alerts": given})
    except ValueError as error:
        return refusal(HTTPStatus.BAD_REQUEST, str(error))
    reply = await in_thread(call, request)
    if error_reply := reply.get("error"):
        is_bad = error_reply["code"] in ("bad_message", "bad_event")
        status = HTTPStatus.BAD_REQUEST if is_bad else HTTPStatus.SERVICE_UNAVAILABLE
        return refusal(status, error_reply["message"])
    return Response(orjson.dumps(reply), JSON)


def acknowledgement(given: Document) -> Document:
    """The request for a body with the `alerts`, and either `by` whom they were seen, or `undo`."""
    if given.get("undo"):
        return {"op": "unacknowledge", "alerts": given.get("alerts")}
    by = given.get("by") or "the live page"
    return {"op": "acknowledge", "alerts": given.get("alerts"), "by": by}
