"""The documents that the live page reads."""

import time
from collections.abc import Callable
from typing import Any

import orjson

from streamcat.engine.settings import Settings
from streamcat.errors import ServiceError
from streamcat.report.network import describe_graph
from streamcat.values.limits import MAX_TEXT_BYTES
from streamcat.web.cache import Cache
from streamcat.web.memory import Memory

__all__ = ["Call", "Views"]

Document = dict[str, Any]
Call = Callable[[Document], Document]

_FRESH_SECONDS = 0.5
_ROWS = 50


class Views:
    """Each is made at most twice a second, however many ask, and less often if it is costly."""

    def __init__(self, settings: Settings, memory: Memory, call: Call) -> None:
        self.cache = Cache()
        self._memory, self._call, self._warm_up = memory, call, settings.alerts.warm_up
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
        """Everything on the page but the chosen entity, a search and the graph."""
        return self._json("overview", self._overview)

    def search(self, text: str) -> bytes:
        """Remembered entities whose names contain the text, and a stored one with that name."""

        def find() -> list[Document]:
            rows = self._memory.ranked(_ROWS, text)
            if all(row["entity"] != text for row in rows) and (state := self._state(text)):
                rows.append({"entity": text, "n": state["n"]})
            return sorted(rows, key=lambda row: row["entity"] != text)

        return self._json(("search", text), find, thrift=100)

    def entity(self, name: str) -> bytes:
        """An entity's remembered results and its present forecasts."""
        return self._json(
            ("entity", name),
            lambda: {"events": self._memory.timeline(name), "state": self._state(name)},
        )

    def graph(self) -> bytes:
        """The latest graph, drawn."""

        def draw() -> Document | None:
            graph = self._ask("graph")["graph"]
            return graph and {"version": graph["version"], "html": describe_graph(graph)}

        version = self.stats()["last_graph"]
        return self.cache.get(("graph", version), lambda: orjson.dumps(draw()), 3600.0)

    def _overview(self) -> Document:
        stats = self.stats()
        alerts = self._ask("alerts", after=max(stats["last_alert"] - _ROWS, 0), limit=_ROWS)
        ranking = self._memory.ranked(_ROWS)
        with self._memory.lock:
            throughput = self._memory.throughput.recent(time.monotonic())
        return {
            "channels": self._channels,
            "warm_up": self._warm_up,
            "stats": stats,
            "pulse": throughput,
            "ranking": ranking,
            "alerts": alerts["alerts"][::-1],
            "quality": self.quality(),
        }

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
        return self.cache.get(key, lambda: orjson.dumps(make()), _FRESH_SECONDS, thrift)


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
