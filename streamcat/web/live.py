"""The live page, /healthz and /metrics of a running service."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

from streamcat.alerts.guards import Guards
from streamcat.engine.settings import Settings
from streamcat.errors import ServiceError
from streamcat.results.events import Results
from streamcat.web.access import Access
from streamcat.web.acknowledging import acknowledgement, act
from streamcat.web.exchange import JSON, Response
from streamcat.web.health import health_route
from streamcat.web.memory import Memory
from streamcat.web.page_store import PageStore
from streamcat.web.reviewing import verdict
from streamcat.web.server import Post, Route, serve_http
from streamcat.web.views import Call, Views

__all__ = ["Access", "Live", "open_live"]

_DIGEST_SECONDS = 0.4
_STATIC = Path(__file__).with_name("static")
_THEME = Path(__file__).parents[1] / "report" / "static" / "theme.css"
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_METRICS = "text/plain; version=0.0.4; charset=utf-8"


class Live:
    """Observes a service from its scoring thread."""

    def __init__(
        self,
        url: str,
        memory: Memory,
        views: Views,
        keeper: PageStore | None,
        guards: Callable[[], Guards],
    ) -> None:
        self.url, self._memory, self.views, self._keeper = url, memory, views, keeper
        self._guards = guards
        guards().raised_by_ticks.clear()  # those of the recovery

    def scored(self, results: Results, seconds: float) -> None:
        """Events were committed. The results are kept, so they must not change afterwards."""
        self._memory.add(results, seconds)

    def raised(self) -> None:
        """Alerts were raised without an event. No result holds them, so they are counted here."""
        counts = self._guards().raised_by_ticks
        with self._memory.lock:
            self._memory.throughput.alerts.update(counts)
        counts.clear()

    def forgot(self, entity: str) -> None:
        """An entity was forgotten."""
        self._memory.erase(entity)
        self.views.alerts.erase(entity)
        self.views.cache.clear()
        if self._keeper:
            self._keeper.erase()

    def closed(self, entity: str) -> None:
        """An entity's episode was ended."""
        self._memory.close(entity)
        self.views.alerts.close(entity)

    def acknowledged(self, ids: list[int], note: dict[str, Any] | None) -> None:
        """Alerts were acknowledged, or with no note, that was taken back."""
        self.views.alerts.acknowledge(ids, note)
        self.views.cache.clear()

    def refitted(self, outcome: dict[str, Any]) -> None:
        """Nothing to do: the stats carry the graph's version and any error."""


@contextmanager
def open_live(
    access: Access | None,
    settings: Settings,
    call: Call,
    memory_bytes: int = 2**26,
    *,
    file: Path | None = None,
    epoch: str = "",
    may_acknowledge: bool = False,
    engine: Callable[[], Any] | None = None,
    routes: Mapping[str, Route] | None = None,
    posts: Mapping[str, Post] | None = None,
    views_type: type[Views] = Views,
) -> Iterator[Live]:
    """Serve in background threads. `call` makes a request of the service, from any thread.

    What the page remembers is kept in `file`, for as long as the state's `epoch` is the same.
    `engine` gives the service's engine, whose guards say which limits and silences are unresolved.
    Without `access` nothing is served: a shard only makes documents for its gateway.

    >>> with open_live(Access.of("0", None), Settings(count=["alarms"]), dict) as live:
    ...     live.url.startswith("http://127.0.0.1:")
    True
    """
    memory, closing = Memory(memory_bytes * 3 // 4, settings.risks), threading.Event()
    idle_guards = Guards(settings.alerts, settings.inputs)

    def guards() -> Guards:
        return engine().guards if engine else idle_guards

    views = views_type(settings, memory, call, guards, may_acknowledge)
    keeper = PageStore(file, f"{epoch} {settings.inputs}", memory, guards) if file else None
    own_posts: dict[str, Post] = {}
    if may_acknowledge:
        own_posts["/data/acknowledge"] = partial(act, call, acknowledgement)
        own_posts["/data/verdict"] = partial(act, call, partial(verdict, settings.risks))

    def keep_up() -> None:
        while not closing.wait(_DIGEST_SECONDS):
            memory.digest()
            with suppress(ServiceError):  # it tries again
                views.roll_call.advance()
            if keeper:
                keeper.save()

    def ready(path: str, query: Mapping[str, str]) -> Response | None:
        body = views.ready(path.removeprefix("/data/"), query)
        return Response(body, JSON) if body else None

    all_routes = {**_files(), **_documents(views, call), **(routes or {})}
    all_posts = {**own_posts, **(posts or {})}
    with serve_http(access, all_routes, all_posts, ready) if access else nullcontext("") as url:
        threading.Thread(target=keep_up, name="streamcat-digest", daemon=True).start()
        try:
            yield Live(url, memory, views, keeper, guards)
        finally:
            closing.set()
            if keeper:
                keeper.save(now=True)


def _files() -> dict[str, Route]:
    def route(path: Path) -> Route:
        response = Response(path.read_bytes(), f"{_TYPES[path.suffix]}; charset=utf-8")
        return lambda query: response

    paths = [_THEME, *(path for path in _STATIC.iterdir() if path.suffix in _TYPES)]
    files = {f"/{path.name}": route(path) for path in paths}
    return files | {"/": files["/live.html"]}


def _documents(views: Views, call: Call) -> dict[str, Route]:
    return {
        "/healthz": health_route(call),
        "/metrics": lambda query: Response(views.metrics(), _METRICS),
        "/data/overview": lambda query: Response(views.overview(), JSON),
        "/data/alerts": lambda query: Response(views.feed(query), JSON),
        "/data/graph": lambda query: Response(views.graph(), JSON),
        "/data/search": lambda query: Response(views.search(query.get("text", "")), JSON),
        "/data/entity": lambda query: Response(views.entity(query.get("name", "")), JSON),
    }
