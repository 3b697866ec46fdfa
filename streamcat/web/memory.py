"""What the live page remembers of the stream."""

import threading
import time
from collections import deque
from typing import Any

from streamcat.engine.results import Results
from streamcat.web.ranking import Ranking
from streamcat.web.recent import Block, Recent, gathered
from streamcat.web.throughput import Throughput

__all__ = ["Memory"]

Document = dict[str, Any]

_RECENT_BYTES = 48 << 20
_SMALL_EVENTS = 64  # fewer cannot pile up between two digests, and are not worth measuring
_TIMELINE_EVENTS = 120
_FOLLOWED_ENTITIES = 32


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
        self._erasures = 0

    def add(self, results: Results, seconds: float) -> None:
        """Queue a commit's results."""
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
            for results in gathered(batches):
                self.recent.add(results)
                self._ranking.add(results, times[-1])
                self.throughput.alerts.update(alert.kind for alert in results.alerts)

    def erase(self, entity: str) -> None:
        """Keep nothing of an entity."""
        with self.lock:
            self.digest()
            self.recent.erase(entity)
            self._ranking.erase(entity)
            self._followed.pop(entity, None)
            self._erasures += 1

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
        return sorted(found.values(), key=lambda row: -row["concern"])

    def timeline(self, entity: str) -> list[Document]:
        """An entity's latest results, oldest first. While it is watched, they outlast `recent`."""
        with self.lock:
            self.digest()
            reached, events = self._followed.get(entity, (0, []))
            blocks, position = self.recent.since(reached), self.recent.position
            erasures = self._erasures
        fresh = _results_of(entity, blocks, after=events[-1]["n"] if events else 0)
        events = (events + fresh)[-_TIMELINE_EVENTS:]
        with self.lock:
            if events and erasures == self._erasures:
                self._followed.pop(entity, None)
                self._followed[entity] = (position, events)
                if len(self._followed) > _FOLLOWED_ENTITIES:
                    del self._followed[next(iter(self._followed))]
        return events


def _results_of(entity: str, newest_first: list[Block], after: int) -> list[Document]:
    events: list[Document] = []
    for block in newest_first:
        if len(events) == _TIMELINE_EVENTS:
            break
        rows = block.rows_of(entity)
        rows = rows[block.results.n[rows] > after][len(events) - _TIMELINE_EVENTS :]
        if len(rows):
            own = block.results.part(rows[0], rows[-1] + 1)
            if len(rows) < len(own):
                own = own.where(own.entity.codes == own.entity.codes[0])
            pairs = zip(own.to_dicts(), own.concern.tolist(), strict=True)
            events[:0] = [event | {"concern": concern} for event, concern in pairs]
    return events
