"""`GET /decision?event_id=ID`: what was decided on an event, and its verdict so far."""

from collections.abc import Callable, Mapping
from http import HTTPStatus
from typing import Any

import orjson

from streamcat.web.exchange import JSON, Response
from streamcat.web.server import Route

__all__ = ["decision_route"]

Document = dict[str, Any]


def decision_route(call: Callable[[Document], Document]) -> Route:
    """`call` makes a request of the service. The body is that request's reply."""

    def decision(query: Mapping[str, str]) -> Response:
        reply = call({"op": "decision", "event_id": query.get("event_id")})
        if error := reply.get("error"):
            is_passing = error["code"] == "unavailable"
            status = HTTPStatus.SERVICE_UNAVAILABLE if is_passing else HTTPStatus.BAD_REQUEST
        else:
            status = HTTPStatus.OK if reply["decision"] else HTTPStatus.NOT_FOUND
        return Response(orjson.dumps(reply), JSON, status)

    return decision
