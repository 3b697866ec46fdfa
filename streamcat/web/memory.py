"""What the live page remembers of the stream."""

import threading
import time
from collections import deque
from typing import Any

from streamcat.engine.results import Results
from streamcat.web.pulse import Pulse
from streamcat.web.ranking import Ranking
from streamcat.web.tape import Stretch, Tape, gathered

__all__ = ["Memory"]

Document = dict[str, Any]

_TAPE_BYTES = 48 << 20
_MAX_WAITING_EVENTS = 1 << 18
_TIMELINE_EVENTS = 120
_FOLLOWED_ENTITIES = 32


class Memory:
    """The scoring thread only queues its results. Another thread files them with `digest`."""

    def __init__(self, tape_bytes: int = _TAPE_BYTES) -> None:
        self.lock = threading.RLock()  # over everything but the queue
        self.pulse = Pulse(time.monotonic())
        self.tape = Tape(tape_bytes)
        self._ranking = Ranking()
        self._waiting: deque[tuple[Results, float, float]] = deque()
        self._received = 0
        # The timelines that were asked for lately, each with the position that it has reached.
        self._followed: dict[str, tuple[int, list[Document]]] = {}
        self._erasures = 0

    def add(self, results: Results, seconds: float) -> None:
        """Queue a commit's results."""
        self._waiting.append((results, time.monotonic(), seconds))
        self._received += len(results.n)
        if self._received - self.tape.position > _MAX_WAITING_EVENTS:  # `digest` is not keeping up
            self.digest()

    def digest(self) -> None:
        """File the queued results."""
        with self.lock:
            commits = [self._waiting.popleft() for _ in range(len(self._waiting))]
            if not commits:
                return
            batches, times, seconds = zip(*commits, strict=True)
            self.pulse.add(times, [len(results.n) for results in batches], seconds)
            for results in gathered(batches):
                self.tape.add(results)
                self._ranking.add(results, times[-1])
                self.pulse.alerts.update(alert.kind for alert in results.alerts)

    def erase(self, entity: str) -> None:
        """Keep nothing of an entity."""
        with self.lock:
            self.digest()
            self.tape.erase(entity)
            self._ranking.erase(entity)
            self._followed.pop(entity, None)
            self._erasures += 1

    def ranked(self, most: int, containing: str = "") -> list[Document]:
        """The entities of highest concern. A search goes on to the calmer ones on the tape."""
        with self.lock:
            self.digest()
            rows = self._ranking.top(most, time.monotonic(), containing)
            stretches = self.tape.since(0) if containing else []
        found, wanted = {row["entity"]: row for row in rows}, containing.casefold()
        for stretch in stretches:
            if len(found) >= most:
                break
            results, names = stretch.results, stretch.results.entity.values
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
        """An entity's latest results, oldest first. While it is watched, they outlast the tape."""
        with self.lock:
            self.digest()
            reached, events = self._followed.get(entity, (0, []))
            stretches, position = self.tape.since(reached), self.tape.position
            erasures = self._erasures
        fresh = _results_of(entity, stretches, after=events[-1]["n"] if events else 0)
        events = (events + fresh)[-_TIMELINE_EVENTS:]
        with self.lock:
            if events and erasures == self._erasures:
                self._followed.pop(entity, None)
                self._followed[entity] = (position, events)
                if len(self._followed) > _FOLLOWED_ENTITIES:
                    del self._followed[next(iter(self._followed))]
        return events


def _results_of(entity: str, newest_first: list[Stretch], after: int) -> list[Document]:
    events: list[Document] = []
    for stretch in newest_first:
        if len(events) == _TIMELINE_EVENTS:
            break
        rows = stretch.rows_of(entity)
        rows = rows[stretch.results.n[rows] > after][len(events) - _TIMELINE_EVENTS :]
        if len(rows):
            own = stretch.results.part(rows[0], rows[-1] + 1)
            if len(rows) < len(own):
                own = own.where(own.entity.codes == own.entity.codes[0])
            pairs = zip(own.to_dicts(), own.concern.tolist(), strict=True)
            events[:0] = [event | {"concern": concern} for event, concern in pairs]
    return events
