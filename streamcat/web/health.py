"""`/healthz`, which tells a load balancer whether this node takes events."""

from collections.abc import Callable
from typing import Any

from streamcat.errors import ServiceError
from streamcat.web.cache import Cache
from streamcat.web.exchange import Response
from streamcat.web.server import Route

__all__ = ["health_route", "why_unhealthy"]

_FRESH_SECONDS = 0.25

Document = dict[str, Any]


def why_unhealthy(stats: Document) -> str | None:
    """Why a service with these `stats` acknowledges no events, if that is so."""
    if stats.get("role") == "standby":
        return "this node is the standby"
    if stats["store_error"]:
        return "the store cannot be written, so events are being refused"
    if not any(stats.get("shards", [True])):
        return "no shard answers"
    if stats.get("stalled"):
        return "this node reaches neither its standby nor etcd, so replies are held back"
    return None


def health_route(call: Callable[[Document], Document]) -> Route:
    """`call` makes a request of the service, and raises if that does not answer in time."""
    cache = Cache()

    def health(query: object) -> Response:
        stats = cache.get("stats", lambda: call({"op": "stats"})["stats"], _FRESH_SECONDS)
        if why := why_unhealthy(stats):
            raise ServiceError(why)
        return Response(b"ok\n")

    return health
