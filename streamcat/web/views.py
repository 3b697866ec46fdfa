"""The documents that the live page reads."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import orjson

from streamcat.config.alerts import SEVERITIES
from streamcat.engine.settings import Settings
from streamcat.errors import ServiceError
from streamcat.formats.results.graph import describe_graph
from streamcat.values.limits import MAX_TEXT_BYTES
from streamcat.web.alerts import Alerts, is_open
from streamcat.web.attention import explained
from streamcat.web.cache import Cache
from streamcat.web.memory import Memory

__all__ = ["Broken", "Call", "Views"]

Document = dict[str, Any]
Call = Callable[[Document], Document]
Broken = Callable[[str, str, str], bool]  # see `Guards.is_broken`

_FRESH_SECONDS = 0.5
_SHARE = 0.005  # of the time of a service at full load: for the overview, and for all timelines
_ROWS = 50
_LIMIT_GAPS = 24  # without an event, after which a limit's entity is taken to have left


class Views:
    """Each is made at most twice a second, however many ask, and less often under load."""

    def __init__(
        self, settings: Settings, memory: Memory, call: Call, broken: Broken, may_acknowledge: bool
    ) -> None:
        self.cache, self.alerts = Cache(), Alerts()
        self._memory, self._call, self._broken = memory, call, broken
        risk = settings.risk and {
            "outcome": settings.risk.outcome,
            "horizon": settings.risk.horizon,
        }
        self._about = {"risk": risk, "may_acknowledge": may_acknowledge}
        self._channels = [
            {"name": channel.name, "kind": channel.kind, "bins": channel.bin_labels}
            for channel in settings.channels
        ]

    def stats(self) -> Document:
        """The service's counters."""
        return self.cache.get("stats", lambda: self._ask("stats")["stats"], 0.25)

    def quality(self) -> list[Document]:
        """Each channel's log-loss beside its best baseline's. Scoring stops while they are read."""

        def read() -> list[Document]:
            channels = self._ask("stats", scores=True)["stats"]["channels"]
            return [_quality(name, entry) for name, entry in channels.items() if entry["events"]]

        return self.cache.get("quality", read, 2.0, thrift=200)

    def overview(self) -> bytes:
        """Everything on the page but the alerts, the chosen entity, a search and the graph."""
        return self._json(_key("overview", {}), self._overview, 15 + self._memory.load / _SHARE)

    def feed(self, query: Mapping[str, str]) -> bytes:
        """Alerts of at least a `severity`, of a `kind`, whose entity has some `text`."""
        least, kind, text, shown = (
            query.get(key, "") for key in ("severity", "kind", "text", "shown")
        )
        severities = SEVERITIES[SEVERITIES.index(least) if least in SEVERITIES else 0 :]

        def wanted(alert: Document) -> bool:
            matches = alert["severity"] in severities and kind in ("", alert["kind"])
            named = text.casefold() in alert["entity"].casefold()
            return matches and named and (shown == "all" or is_open(alert))

        def make() -> Document:
            self._follow_alerts()
            # The store's error is here, since the overview can be older.
            own = {"store_error": self.stats()["store_error"], **self.alerts.counts()}
            return {"alerts": self.alerts.listed(_ROWS, wanted), **own}

        return self._json(_key("alerts", query), make)

    def search(self, text: str) -> bytes:
        """Remembered entities whose names contain the text, and a stored one with that name."""

        def find() -> list[Document]:
            rows = self._explained(self._memory.ranked(_ROWS, text), self._standing())
            if all(row["entity"] != text for row in rows) and (state := self._state(text)):
                rows.append({"entity": text, "n": state["n"]})
            return sorted(rows, key=lambda row: row["entity"] != text)

        return self._json(("search", text), find, thrift=100)

    def entity(self, name: str) -> bytes:
        """An entity's remembered results and its present forecasts."""

        def make() -> Document:
            return {"events": self._memory.timeline(name), "state": self._state(name)}

        watched = 1 + sum(key[0] == "entity" for key in self.cache.holding())
        return self._json(
            _key("entity", {"name": name}), make, watched * self._memory.load / _SHARE
        )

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

    def _overview(self) -> Document:
        stats = self.stats()
        standing, rows = self._standing(), self._memory.ranked(_ROWS)
        unranked = [name for name in standing if all(row["entity"] != name for row in rows)]
        rows += [{"entity": name, "n": standing[name]["last"]} for name in unranked]
        ranking = sorted(self._explained(rows, standing), key=lambda row: -row["urgency"])[:_ROWS]
        with self._memory.lock:
            throughput = self._memory.throughput.recent(time.monotonic())
        return {
            "channels": self._channels,
            **self._about,
            "stats": stats,
            "pulse": throughput,
            "pause": 1.0 + self._memory.load,  # the seconds until a viewer asks again
            "ranking": ranking,
            "quality": self.quality(),
        }

    def _follow_alerts(self) -> None:
        def fetch(after: int, limit: int) -> Any:
            return self._ask("alerts", after=after, limit=limit)["alerts"]

        self.cache.get(
            "alerts", lambda: self.alerts.follow(fetch, self.stats()["last_alert"]), 0.25
        )

    def _standing(self) -> dict[str, Document]:
        """Each entity's gravest limit or silence that still holds, with its `last` number."""

        def is_broken(alert: Document) -> bool:
            about = (alert["entity"], alert["channel"], alert["severity"])
            return alert["kind"] == "limit" and "replayed" not in alert and self._broken(*about)

        self._follow_alerts()
        limits = self.alerts.by_entity(2 * _ROWS, is_broken)
        silences = self.alerts.by_entity(2 * _ROWS, lambda a: a["kind"] == "silence" and is_open(a))
        last = {name: self._last(name) for name in limits | silences}
        ages = self._memory.gaps_since([last[name]["time"] for name in limits])
        held = [a for a, gaps in zip(limits.values(), ages, strict=True) if not gaps > _LIMIT_GAPS]
        held += [alert for name, alert in silences.items() if alert["n"] == last[name]["n"]]
        held.sort(key=lambda alert: SEVERITIES.index(alert["severity"]), reverse=True)
        standing: dict[str, Document] = {}
        for alert in held:
            standing.setdefault(alert["entity"], alert | {"last": last[alert["entity"]]["n"]})
        return standing

    def _last(self, name: str) -> Document:
        """The `n` and `time` of an entity's last event."""
        return self._memory.last_of(name) or self._state(name) or {"n": -1, "time": None}

    def _explained(self, rows: list[Document], standing: dict[str, Document]) -> list[Document]:
        events = self._memory.latest({row["entity"]: row["n"] for row in rows})
        return [explained(r, events.get(r["entity"]), standing.get(r["entity"])) for r in rows]

    def _state(self, name: str) -> Document | None:
        if not name.strip() or len(name.encode()) > MAX_TEXT_BYTES:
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


def _key(document: str, query: Mapping[str, str]) -> tuple[str, frozenset[tuple[str, str]]]:
    return document, frozenset(query.items())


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
