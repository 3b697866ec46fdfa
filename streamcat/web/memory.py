"""What the live page remembers of the stream."""

import threading
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streamcat.channels.layout import stable_hash
from streamcat.results.events import Results
from streamcat.values.batch import Text
from streamcat.web.names import packed
from streamcat.web.ranking import Ranking
from streamcat.web.recent import Block, Recent, Wanted, gathered
from streamcat.web.throughput import Throughput

__all__ = ["Memory"]

Document = dict[str, Any]

_RECENT_BYTES = 48 << 20
_SMALL_EVENTS = 64  # fewer cannot pile up between two digests, and are not worth measuring
_MANY_NAMES = 512
_TIMELINE_EVENTS = 120
_FOLLOWED_ENTITIES = 32
_SAVED_ENTITIES = 64  # whose timelines outlast a restart


class Memory:
    """The scoring thread only queues its results. Another thread files them with `digest`."""

    def __init__(self, recent_bytes: int = _RECENT_BYTES) -> None:
        self.lock = threading.RLock()  # over everything but the queue
        self.throughput = Throughput(time.monotonic())
        self.recent = Recent(recent_bytes)
        self._ranking = Ranking()
        self._waiting: deque[tuple[Results, float, float]] = deque()
        self._waiting_bytes, self._most_waiting_bytes = 0, recent_bytes // 3
        # The timelines that were asked for lately, each with the position that it has reached.
        self._followed: dict[str, tuple[int, list[Document]]] = {}
        self._saved: dict[str, tuple[int, list[Document]]] = {}  # the same, for `snapshot`
        self.erasures = self._closes = 0

    def add(self, results: Results, seconds: float) -> None:
        """Queue a commit's results."""
        if len(results.entity.values) >= _MANY_NAMES:
            entity = Text(packed(results.entity.values), results.entity.codes)
            results = replace(results, entity=entity)
        self._waiting.append((results, time.monotonic(), seconds))
        if len(results.n) >= _SMALL_EVENTS:
            columns = (column for table in results.tables() for column in table.values())
            self._waiting_bytes += sum(getattr(column, "nbytes", 0) for column in columns)
            if self._waiting_bytes > self._most_waiting_bytes:  # `digest` is behind
                self.digest()

    def digest(self) -> None:
        """File the queued results."""
        with self.lock:
            self._waiting_bytes = 0
            commits = [self._waiting.popleft() for _ in range(len(self._waiting))]
            if not commits:
                return
            batches, times, seconds = zip(*commits, strict=True)
            self.throughput.add(times, [len(results.n) for results in batches], seconds)
            joined = gathered(batches)
            self._ranking.add(joined, times[-1])
            for results in joined:
                self.recent.add(results)
                self.throughput.alerts.update(alert.kind for alert in results.alerts)

    def erase(self, entity: str) -> None:
        """Keep nothing of an entity."""
        with self.lock:
            self.digest()
            self.recent.erase(entity)
            self.close(entity)
            self.erasures += 1

    def close(self, entity: str) -> None:
        """Take an entity off the list. Its next event starts a new timeline."""
        with self.lock:
            self.digest()
            self._ranking.erase(entity)
            self._followed.pop(entity, None)
            self._saved.pop(entity, None)
            self._closes += 1

    @property
    def version(self) -> int:
        """It rises with every change."""
        return self.recent.position + len(self._waiting) + self._closes

    @property
    def load(self) -> float:
        """See `Throughput.load`."""
        with self.lock:
            return self.throughput.load(time.monotonic())

    def gaps_since(self, times: list[float | None]) -> list[float]:
        """See `Ranking.gaps_since`."""
        with self.lock:
            return list(self._ranking.gaps_since(np.array(times, float)))

    def last_of(self, entity: str) -> Document | None:
        """See `Ranking.last_of`."""
        with self.lock:
            return self._ranking.last_of(entity)

    def ranked(self, most: int, containing: str = "") -> list[Document]:
        """The entities of highest concern. A search goes on to calmer ones that are recent."""
        with self.lock:
            self.digest()
            rows = self._ranking.top(most, time.monotonic(), containing)
            blocks = self.recent.since(0) if containing else []
        found, wanted = {row["entity"]: row for row in rows}, containing.casefold()
        for block in blocks:
            if len(found) >= most:
                break
            results, names = block.results, block.results.entity.values
            if wanted not in "\n".join(names).casefold():  # far quicker than a test of each
                continue
            matches = (code for code, name in enumerate(names) if wanted in name.casefold())
            for code in matches:
                if names[code] not in found and len(found) < most:
                    row = (results.entity.codes == code).nonzero()[0][-1]
                    latest = {"n": int(results.n[row]), "concern": float(results.concern[row])}
                    found[names[code]] = {"entity": names[code], **latest}
        return rows + sorted(list(found.values())[len(rows) :], key=lambda row: -row["concern"])

    def latest(self, last: Mapping[str, int]) -> dict[str, Document]:
        """Those that are remembered of these entities' events with these numbers."""
        with self.lock:
            known = [self._saved.get(name) or self._followed.get(name) for name in last]
            blocks = self.recent.since(0)
        ends = (timeline[1][-1] for timeline in known if timeline)
        found = {event["entity"]: event for event in ends if event["n"] == last[event["entity"]]}
        missing = Wanted({name: n - 1 for name, n in last.items() if name not in found})
        for block in blocks:
            if not missing:
                break
            for event in block.events_of(missing):
                found[event["entity"]] = _own(event)
                missing.drop(event["entity"])
        return found

    def timeline(self, entity: str) -> list[Document]:
        """An entity's latest results, oldest first. While it is watched, they outlast `recent`."""
        with self.lock:
            self.digest()
            known = max((self._followed.get(entity), self._saved.get(entity)), key=_reach)
            blocks, position, closes = (
                self.recent.since(_reach(known)),
                self.recent.position,
                self._closes,
            )
        key = stable_hash(entity)
        last = next(filter(None, (block.last_of(key) for block in blocks)), 0)
        events = _extended({entity: known[1] if known else []}, {entity: last}, blocks)[entity]
        with self.lock:
            if events and closes == self._closes:
                self._followed.pop(entity, None)
                self._followed[entity] = (position, events)
                if len(self._followed) > _FOLLOWED_ENTITIES:
                    del self._followed[next(iter(self._followed))]
        return events

    def snapshot(self) -> Document:
        """The ranking and the timelines of those who lead it, as plain data."""
        with self.lock:
            self.digest()
            now = time.monotonic()
            last = {row["entity"]: row["n"] for row in self._ranking.top(_SAVED_ENTITIES, now)}
            known = {name: self._saved.get(name, (0, []))[1] for name in last}
            reached = min((_reach(self._saved.get(name)) for name in last), default=0)
            blocks, position, closes = (
                self.recent.since(reached),
                self.recent.position,
                self._closes,
            )
            ranking = self._ranking.snapshot(now)
        timelines = {name: own for name, own in _extended(known, last, blocks).items() if own}
        with self.lock:
            if closes == self._closes:
                self._saved = {name: (position, events) for name, events in timelines.items()}
        return {"ranking": ranking, "timelines": timelines}

    def restore(self, stored: Document) -> None:
        """Start from a `snapshot`."""
        with self.lock:
            self._ranking.restore(stored["ranking"], time.monotonic())
            self._saved = {name: (0, events) for name, events in stored["timelines"].items()}


def _reach(timeline: tuple[int, list[Document]] | None) -> int:
    return timeline[0] if timeline else -1


def _extended(
    known: Mapping[str, list[Document]], last: Mapping[str, int], newest_first: list[Block]
) -> dict[str, list[Document]]:
    """Timelines brought up to their `last` events. None reaches back past a close."""
    after = {name: max(n - _TIMELINE_EVENTS, 0) for name, n in last.items()}
    for name, events in known.items():
        if events and events[-1]["n"] <= last[name]:
            after[name] = max(after[name], events[-1]["n"])
    fresh: dict[str, list[Document]] = {name: [] for name in known}
    wanted = dict(last)  # the number of the next event to find, going back
    missing = Wanted({name: n for name, n in after.items() if wanted[name] > n})
    for block in newest_first:
        if not missing:
            break
        for event in reversed(block.events_of(missing)):
            if event["n"] == wanted[name := event["entity"]]:
                fresh[name].append(_own(event))
                wanted[name] -= 1
                if wanted[name] == after[name]:
                    missing.drop(name)
    timelines = {}
    for name, events in known.items():
        earlier = [event for event in events if event["n"] <= wanted[name] or not last[name]]
        timelines[name] = (earlier + fresh[name][::-1])[-_TIMELINE_EVENTS:]
    return timelines


def _own(event: Document) -> Document:
    """Without the silences of others that its time revealed."""
    event["alerts"] = [alert for alert in event["alerts"] if "entity" not in alert]
    return event
