"""Alerts and graphs: numbered, so that a subscriber can ask for the ones that it missed."""

import math
from bisect import bisect_right
from typing import Any

from streamcat.results.alerts import Alert
from streamcat.results.events import Results
from streamcat.store.checkpoints import MAX_ALERTS, Checkpoints

Document = dict[str, Any]


class Outputs:
    """Those since the last checkpoint are in memory, and the rest in its file."""

    def __init__(self, checkpoints: Checkpoints, meta: dict[str, Any]) -> None:
        self._checkpoints = checkpoints
        self.last_alert: int = meta.get("last_alert", 0)
        self.last_graph: int = meta.get("last_graph", 0)
        self.unsaved_alerts: list[Document] = []
        self.unsaved_graphs: list[Document] = []
        self.forgotten: list[str] = []  # whose stored alerts the next checkpoint deletes
        self.acknowledged: dict[int, Document] = dict(meta.get("acknowledged", ()))
        self._dated = self.last_alert

    def add_alerts(self, results: Results, replayed: bool = False) -> None:
        """Number and keep the alerts of a batch. `replayed` ones are history, and page nobody."""
        mark = {"replayed": True} if replayed else {}
        for alert in results.alerts:
            time = float(results.time[alert.row])
            event = {
                "entity": results.entity.values[results.entity.codes[alert.row]],
                "n": int(results.n[alert.row]),
                "time": None if math.isnan(time) else time,
            }
            self.add_alert(alert, event | mark)

    def add_alert(self, alert: Alert, event: Document) -> None:
        """Number and keep one. Unless it names an entity itself, it is about the `event`."""
        self.last_alert += 1
        self.unsaved_alerts.append({"id": self.last_alert, **event, **alert.to_dict()})
        if len(self.unsaved_alerts) > 2 * MAX_ALERTS:
            del self.unsaved_alerts[:-MAX_ALERTS]

    def date(self, now: float) -> None:
        """Give the time `raised` to new alerts whose event had no time."""
        for alert in reversed(self.unsaved_alerts if self._dated < self.last_alert else ()):
            if alert["id"] <= self._dated:
                break
            if alert["time"] is None and "replayed" not in alert:
                alert["raised"] = now
        self._dated = self.last_alert

    def unacknowledged(self, ids: list[int]) -> list[int]:
        """Those of these ids that have been given out, and that nobody has acknowledged."""
        given = range(max(self.last_alert - MAX_ALERTS, 0) + 1, self.last_alert + 1)
        return [i for i in dict.fromkeys(ids) if i in given and i not in self.acknowledged]

    def acknowledge(self, ids: list[int], note: Document) -> None:
        """Note when, and by whom."""
        self.acknowledged |= dict.fromkeys(ids, note)
        if len(self.acknowledged) > 1.1 * MAX_ALERTS:
            oldest = self.last_alert - MAX_ALERTS
            self.acknowledged = {i: n for i, n in self.acknowledged.items() if i > oldest}

    def alerts(self, after: int, limit: int) -> list[Document]:
        """The oldest alerts whose id is over `after`."""
        unsaved, found = self.unsaved_alerts, list[Document]()
        first_unsaved = unsaved[0]["id"] if unsaved else self.last_alert + 1
        while after + 1 < first_unsaved and len(found) < limit:
            stored = [a for a in self._checkpoints.alerts(after, limit) if a["id"] < first_unsaved]
            found += [alert for alert in stored if alert["entity"] not in self.forgotten]
            after = stored[-1]["id"] if stored else first_unsaved - 1
        start = bisect_right(unsaved, after, key=lambda alert: alert["id"])
        return list(map(self._shown, (found + unsaved[start : start + limit])[:limit]))

    def _shown(self, alert: Document) -> Document:
        note = self.acknowledged.get(alert["id"])
        return alert | {"acknowledged": note} if note else alert

    def add_graph(self, graph: Document) -> Document:
        """Keep a graph as the next version, with the edges that came and went."""
        before, now = _edges(self.graph() or {"edges": []}), _edges(graph)
        self.last_graph += 1
        added, removed = [e for e in now if e not in before], [e for e in before if e not in now]
        changes = {"version": self.last_graph, "added": added, "removed": removed}
        self.unsaved_graphs.append(graph | changes)
        return self.unsaved_graphs[-1]

    def graph(self, version: int | None = None) -> Document | None:
        """One version, by default the latest."""
        version = self.last_graph if version is None else version
        unsaved = [graph for graph in self.unsaved_graphs if graph["version"] == version]
        return unsaved[0] if unsaved else self._checkpoints.graph(version)

    def forget(self, entity: str) -> None:
        """Drop an entity's alerts."""
        self.unsaved_alerts = [alert for alert in self.unsaved_alerts if alert["entity"] != entity]
        self.forgotten.append(entity)

    def saved(self, last_alert: int, last_graph: int, forgotten: int) -> None:
        """A checkpoint now holds these."""
        self.unsaved_alerts = [alert for alert in self.unsaved_alerts if alert["id"] > last_alert]
        self.unsaved_graphs = [g for g in self.unsaved_graphs if g["version"] > last_graph]
        del self.forgotten[:forgotten]


def _edges(graph: Document) -> list[Document]:
    return [{key: edge[key] for key in ("source", "target", "lag")} for edge in graph["edges"]]
