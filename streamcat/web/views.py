"""The documents that the live page reads."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import orjson
from prometheus_client import generate_latest

from streamcat.alerts.guards import Guards
from streamcat.config.alerts import SEVERITIES
from streamcat.engine.settings import Settings
from streamcat.errors import ServiceError
from streamcat.formats.results.graph import describe_graph
from streamcat.values.limits import MAX_TEXT_BYTES
from streamcat.web.about import about
from streamcat.web.alerts import Alerts, is_open
from streamcat.web.attention import Attention
from streamcat.web.cache import Cache
from streamcat.web.memory import Memory
from streamcat.web.metrics import new_registry
from streamcat.web.ranking import risks_of
from streamcat.web.roll_call import RollCall
from streamcat.web.search import Search

__all__ = ["NO_ENTITY", "Call", "Views", "best_first", "can_be_entity"]

Document = dict[str, Any]
Call = Callable[[Document], Document]

NO_ENTITY: Document = {"events": [], "state": None, "banner": []}

_FRESH_SECONDS = 0.5
_SHARE = 0.005  # of the time of a service at full load: for the overview, and for all timelines
_ROWS = 50


class Views:
    """Each is made at most twice a second, however many ask, and less often under load."""

    def __init__(
        self,
        settings: Settings,
        memory: Memory,
        call: Call,
        guards: Callable[[], Guards],
        may_acknowledge: bool,
    ) -> None:
        self.cache, self.alerts, self.roll_call = Cache(), Alerts(), RollCall(memory, self._ask)
        self._memory, self._call, self._words = memory, call, settings.words
        self._attention = Attention(settings, memory, self.alerts, guards)
        self._about = about(settings) | {"may_acknowledge": may_acknowledge}
        self._registry = new_registry(memory, self)

    def metrics(self) -> bytes:
        """The text of `/metrics`."""
        return generate_latest(self._registry)

    def stats(self) -> Document:
        """The service's counters."""
        return self.cache.get("stats", lambda: self._ask("stats")["stats"], 0.25)

    def quality(self) -> list[Document]:
        """Each channel's log-loss beside its best baseline's. Scoring stops while they are read."""

        def read() -> list[Document]:
            channels = self._ask("stats", scores=True)["stats"]["channels"]
            return [
                _quality(name, entry)
                for name, entry in channels.items()
                if entry.get("scored", entry["events"])
            ]

        return self.cache.get("quality", read, 2.0, thrift=200)

    def overview(self) -> bytes:
        """Everything on the page but the alerts, the chosen entity, a search and the graph."""
        return self._json(_key("overview", {}), self._overview, 15 + self._memory.load / _SHARE)

    def feed(self, query: Mapping[str, str]) -> bytes:
        """Alerts of at least a `severity`, of a `kind`, whose entity has some `text`.

        The ids in `keep` are listed even if they are no longer open.
        """
        least, kind, shown = (query.get(key, "") for key in ("severity", "kind", "shown"))
        severities = SEVERITIES[SEVERITIES.index(least) if least in SEVERITIES else 0 :]
        search, kept = Search(query.get("text", "")), query.get("keep", "").split(",")

        def wanted(alert: Document) -> bool:
            matches = alert["severity"] in severities and kind in ("", alert["kind"])
            is_shown = shown == "all" or is_open(alert) or str(alert["id"]) in kept
            return matches and is_shown and search.finds(alert["entity"])

        def make() -> Document:
            self._follow_alerts()
            # The store's error and the pace are here, since the overview can be older.
            own = {"store_error": self.stats()["store_error"], **self.alerts.counts()}
            return self._shown(self.alerts.listed(_ROWS, wanted)) | own

        return self._json(_key("alerts", query), make)

    def search(self, text: str) -> bytes:
        """Remembered entities whose names contain the text, and a stored one with that name."""
        return self._json(("search", text), lambda: self._found(text), thrift=100)

    def entity(self, name: str) -> bytes:
        """An entity's remembered results, its present forecasts, its row and its banner."""
        watched = 1 + sum(key[0] == "entity" for key in self.cache.holding())
        thrift = watched * self._memory.load / _SHARE
        return self._json(_key("entity", {"name": name}), lambda: self._entity(name), thrift)

    def ready(self, document: str, query: Mapping[str, str]) -> bytes | None:
        """The overview, the alerts or an entity, if another viewer has just had the same."""
        body: bytes | None = self.cache.peek(_key(document, query))
        return body

    def graph(self) -> bytes:
        """The latest graph, drawn."""

        def draw() -> Document | None:
            graph = self._ask("graph")["graph"]
            return graph and {"version": graph["version"], "html": describe_graph(graph)}

        version = self.stats()["last_graph"]
        return self.cache.get(("graph", version), lambda: orjson.dumps(draw()), 3600.0)

    def _shown(self, alerts: list[Document]) -> Document:
        """Alerts with their verdicts, and the pace of the feed."""
        with self._memory.lock:
            self._memory.digest()
            pace = self._memory.pace.describe()
        return {"alerts": list(map(self._attention.with_verdict, alerts)), **pace}

    def _found(self, text: str) -> list[Document]:
        self._follow_alerts()
        rows = self._memory.ranked(_ROWS, text)
        if all(row["entity"] != text for row in rows) and (state := self._state(text)):
            rows.append(_row_of(state))
        return self._attention.explained(best_first(rows, text))

    def _entity(self, name: str) -> Document:
        self._follow_alerts()
        state, events = self._state(name), self._memory.timeline(name)
        if state is None:
            return NO_ENTITY
        (row,) = self._attention.explained([_row_of(state)])
        banner, now = self._attention.banner(row, events), self._memory.present()
        events = self._attention.with_outcomes(events)
        return {"events": events, "state": state, "row": row, "banner": banner, "now": now}

    def _overview(self) -> Document:
        stats, entities = self.stats(), self._words.entities
        self.roll_call.begin()
        self._follow_alerts()
        rows, is_cut = self._attention.listed()
        notices = [*stats["notices"], self.roll_call.notice(entities)]
        notices += [f"More {entities} have something unresolved than the list can hold."] * is_cut
        with self._memory.lock:
            throughput = self._memory.throughput.recent(time.monotonic())
        return {
            **self._about,
            "stats": stats,
            "notices": list(filter(None, notices)),
            "rejected": self._memory.rejected(),
            "pulse": throughput,
            "pause": 1.0 + self._memory.load,  # the seconds until a viewer asks again
            "now": self._memory.present(),
            "ranking": rows,
            "quality": self.quality(),
        }

    def _follow_alerts(self) -> None:
        def fetch(after: int, limit: int) -> Any:
            return self._ask("alerts", after=after, limit=limit)["alerts"]

        self.cache.get(
            "alerts", lambda: self.alerts.follow(fetch, self.stats()["last_alert"]), 0.25
        )

    def _state(self, name: str) -> Document | None:
        if not can_be_entity(name):
            return None
        state: Document | None = self._call({"op": "state", "entity": name}).get("state")
        return state

    def _ask(self, operation: str, **body: Any) -> Document:
        reply = self._call({"op": operation, **body})
        if "error" in reply:
            raise ServiceError(reply["error"]["message"])
        return reply

    def _json(self, key: Any, make: Callable[[], Any], thrift: float = 0.0) -> bytes:
        """The `thrift` is by CPU time, since waiting for a busy service costs it nothing."""
        seconds = _FRESH_SECONDS + self._memory.load
        return self.cache.get(key, lambda: orjson.dumps(make()), seconds, thrift, time.thread_time)


def best_first(rows: list[Document], text: str) -> list[Document]:
    """The rows of a search: the very name, then whole words, and otherwise as they were."""
    search = Search(text)
    return sorted(rows, key=lambda row: (row["entity"] != text, not search.is_whole(row["entity"])))


def can_be_entity(name: str) -> bool:
    """Whether the service would take this as a name."""
    return bool(name.strip()) and len(name.encode()) <= MAX_TEXT_BYTES


def _key(document: str, query: Mapping[str, str]) -> tuple[str, frozenset[tuple[str, str]]]:
    return document, frozenset(query.items())


def _row_of(state: Document) -> Document:
    """What a row of the list needs from an entity's stored state."""
    row = {key: state[key] for key in ("entity", "n", "time", "concern")}
    return row | {"stored": risks_of(state)}


def _quality(name: str, entry: Document) -> Document:
    models = entry["models"]
    loss, baseline = min((m["log_loss"], key) for key, m in models.items() if m["baseline"])
    return {
        "channel": name,
        "events": entry["events"],
        "log_loss": models["served"]["log_loss"],
        "baseline": baseline,
        "baseline_log_loss": loss,
    }
