"""Alerts and graphs: numbered, so that a subscriber can ask for the ones that it missed."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from operator import itemgetter
from typing import Any

from streamcat.results.alerts import Alert
from streamcat.results.events import Results
from streamcat.store.checkpoints import MAX_ALERTS, Checkpoints
from streamcat.store.escalation import Escalation

Document = dict[str, Any]

_PAGE = 5000  # alerts that are read from the file at a time
_MAX_CORRECTIONS = 10_000


class Outputs:
    """A state's alerts and graphs, and what has since become of each alert.

    Those since the last checkpoint are in memory, and the rest are in its file. The latest
    `MAX_ALERTS` alerts are kept, and besides them as many critical ones that nobody has
    acknowledged, so that a flood of lesser alerts cannot push one of those out.

    A stored alert never changes. Its acknowledgement, and any correction of the value that raised
    it, are kept beside it and are added when it is read.
    """

    def __init__(self, checkpoints: Checkpoints, meta: dict[str, Any]) -> None:
        """`meta` is the last checkpoint's, which holds a `snapshot`."""
        self._checkpoints = checkpoints
        self.last_alert: int = meta.get("last_alert", 0)
        self.last_graph: int = meta.get("last_graph", 0)
        self.unsaved_alerts: list[Document] = []
        self.unsaved_graphs: list[Document] = []
        self.forgotten: list[str] = []  # whose stored alerts the next checkpoint deletes
        self.acknowledged: dict[int, Document] = dict(meta.get("acknowledged", ()))
        self.escalation = Escalation(meta.get("escalation"))
        self._corrections = {tuple(key): note for key, note in meta.get("corrections", ())}
        self._dated = self.last_alert
        stored = meta.get("open_critical")
        if stored is None:  # an earlier release wrote this checkpoint
            stored = [alert["id"] for alert in self._after(0) if _is_open_critical(alert)]
        self._open_critical = dict.fromkeys(stored)  # ids, oldest first

    def snapshot(self) -> Document:
        """The items of a checkpoint's `meta` that the constructor reads."""
        return {
            "last_alert": self.last_alert,
            "last_graph": self.last_graph,
            "acknowledged": list(self.acknowledged.items()),
            "escalation": self.escalation.snapshot(),
            "corrections": list(self._corrections.items()),
            "open_critical": list(self._open_critical),
        }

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
            if alert.kind == "risk" and (event_id := _event_id(results, alert)):
                event["event_id"] = event_id
            self.add_alert(alert, event | mark)

    def add_alert(self, alert: Alert, event: Document) -> None:
        """Number and keep one alert. Unless it names an entity itself, it is about the `event`."""
        self._note_correction(self._keep(event | alert.to_dict()))

    def copy_alerts(self, shard: int, alerts: list[Document | None]) -> None:
        """Number and keep a shard's alerts. None only uses up a number."""
        for alert in alerts:
            if alert is None:
                self.last_alert += 1
                continue
            copy = {key: value for key, value in alert.items() if key not in ("id", "corrected")}
            self._note_correction(self._keep(copy | {"shard": shard, "shard_id": alert["id"]}))

    def date(self, now: float) -> None:
        """Give the time `raised` to new alerts that are escalated, or whose event had no time."""
        for alert in reversed(self.unsaved_alerts if self._dated < self.last_alert else ()):
            if alert["id"] <= self._dated:
                break
            if (alert["time"] is None or "escalated" in alert) and "replayed" not in alert:
                alert.setdefault("raised", now)
        self._dated = self.last_alert

    def tick(self, elapsed: float | None, waits: Mapping[str, float] | None) -> None:
        """Let seconds pass, and send out again the alerts that have waited too long.

        `elapsed` is None at a service's start, and `waits` is the setting `alerts.escalate`.
        """
        escalation = self.escalation
        if not waits or escalation.seen is None:
            escalation.restart(self.last_alert if waits else None)
            return
        overdue = escalation.advance(elapsed or 0.0, waits)
        escalation.watch(self._after(escalation.seen), waits)
        for number, repeats in overdue:
            alert = self._alert(number)
            if alert and not alert.keys() & {"acknowledged", "corrected"}:
                copy = {key: value for key, value in alert.items() if key not in ("id", "raised")}
                self._keep(copy | {"escalated": repeats, "original": number})
                escalation.sent_again(number, self.last_alert, alert["severity"], repeats)
        escalation.seen = self.last_alert

    def unacknowledged(self, ids: list[int]) -> list[int]:
        """Those of these ids that have been given out, and that nobody has acknowledged."""
        kept = range(max(self.last_alert - MAX_ALERTS, 0) + 1, self.last_alert + 1)
        known = (i for i in dict.fromkeys(ids) if i in kept or i in self._open_critical)
        return [i for i in known if self.escalation.original_of(i) not in self.acknowledged]

    def changed_by(self, ids: list[int], note: Document | None) -> list[int]:
        """Those of these ids that `acknowledge` would change."""
        if note is not None:
            return self.unacknowledged(ids)
        original_of = self.escalation.original_of
        return [i for i in dict.fromkeys(ids) if original_of(i) in self.acknowledged]

    def acknowledge(self, ids: list[int], note: Document | None) -> None:
        """Note when these alerts were seen and by whom, or with None, take that back.

        An alert and its escalated copies share one note.
        """
        for number in map(self.escalation.original_of, ids):
            if note is not None:
                self.acknowledged[number] = note
                self._open_critical.pop(number, None)
            elif self.acknowledged.pop(number, None) and (alert := self._alert(number)):
                self.escalation.watch_again(alert)
                self._protect(alert)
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
        start = bisect_right(unsaved, after, key=itemgetter("id"))
        return list(map(self._with_notes, (found + unsaved[start : start + limit])[:limit]))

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
        self._corrections = {k: note for k, note in self._corrections.items() if k[0] != entity}
        self.forgotten.append(entity)

    def saved(self, last_alert: int, last_graph: int, forgotten: int) -> None:
        """Let go of what a checkpoint now holds: up to these numbers, and so many erasures."""
        self.unsaved_alerts = [alert for alert in self.unsaved_alerts if alert["id"] > last_alert]
        self.unsaved_graphs = [g for g in self.unsaved_graphs if g["version"] > last_graph]
        del self.forgotten[:forgotten]

    def _keep(self, alert: Document) -> Document:
        """Give an alert the next id, and keep it for the next checkpoint."""
        self.last_alert += 1
        alert = {"id": self.last_alert, **alert}
        self.unsaved_alerts.append(alert)
        self._protect(alert)
        if len(self.unsaved_alerts) > 2 * MAX_ALERTS + len(self._open_critical):
            older = self.unsaved_alerts[:-MAX_ALERTS]
            self.unsaved_alerts[:-MAX_ALERTS] = [a for a in older if a["id"] in self._open_critical]
        return alert

    def _note_correction(self, alert: Document) -> None:
        if alert["kind"] == "correction":
            self._corrections[_reading_of(alert)] = {"id": alert["id"], "reason": alert["reason"]}
            if len(self._corrections) > _MAX_CORRECTIONS:
                del self._corrections[next(iter(self._corrections))]

    def _protect(self, alert: Document) -> None:
        if _is_open_critical(alert):
            self._open_critical[alert["id"]] = None
            if len(self._open_critical) > 1.1 * MAX_ALERTS:
                self._open_critical = dict.fromkeys(list(self._open_critical)[-MAX_ALERTS:])

    def _alert(self, number: int) -> Document | None:
        return next((a for a in self.alerts(number - 1, 1) if a["id"] == number), None)

    def _after(self, after: int) -> Iterator[Document]:
        while after < self.last_alert and (page := self.alerts(after, _PAGE)):
            yield from page
            after = page[-1]["id"]

    def _with_notes(self, alert: Document) -> Document:
        original = alert.get("original") or alert["id"]
        if note := self.acknowledged.get(original):
            alert = alert | {"acknowledged": note}
        correction = self._corrections and self._corrections.get(_reading_of(alert))
        if correction and original < correction["id"] and alert["kind"] != "correction":
            alert = alert | {"corrected": correction}
        return alert


def _event_id(results: Results, alert: Alert) -> str | None:
    """The id by which a verdict can name the event of a risk's alert, if that risk takes any."""
    risk = results.every_risk()[alert.channel or ""]
    if "action" not in risk.columns:
        return None
    event_id: str | None = results.inputs[risk.subject][alert.row : alert.row + 1].tolist()[0]
    return event_id


def _reading_of(alert: Document) -> tuple[Any, ...]:
    """What an alert has in common with the `correction` of the value that raised it."""
    return alert["entity"], alert["channel"], alert["n"], alert["time"]


def _is_open_critical(alert: Document) -> bool:
    is_critical = alert.get("severity") == "critical"  # format 1 stored no severity
    return is_critical and not alert.keys() & {"acknowledged", "replayed", "original"}


def _edges(graph: Document) -> list[Document]:
    return [{key: edge[key] for key in ("source", "target", "lag")} for edge in graph["edges"]]
