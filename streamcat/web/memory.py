"""What the live page remembers of the stream."""

import threading
import time
from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from streamcat.config.channel import VERDICT_TIME
from streamcat.config.risk import RiskSettings
from streamcat.results.events import Results
from streamcat.values.batch import Text
from streamcat.web.names import packed
from streamcat.web.notable import Notable
from streamcat.web.pace import Pace
from streamcat.web.ranking import SLOTS, Ranking
from streamcat.web.recent import Recent, Timeline, gathered, latest_events
from streamcat.web.search import Search
from streamcat.web.signs import brought_up_to_date
from streamcat.web.throughput import Throughput

__all__ = ["Memory"]

Document = dict[str, Any]

_RECENT_BYTES = 48 << 20
_SMALL_EVENTS = 64  # fewer cannot pile up between two digests, and are not worth measuring
_MANY_NAMES = 512
_TIMELINE_EVENTS = 120
_FOLLOWED_ENTITIES = 32
_SAVED_ENTITIES = 64  # whose timelines outlast a restart
_SIGNED_ENTITIES = SLOTS + 512  # whose signs are kept: the ranked, and others lately shown


class Memory:
    """The scoring thread only queues its results. Another thread files them with `digest`.

    The `recent` results are kept as they came. An entity's timeline and signs are read from them
    when somebody asks and at each `snapshot`, and are then kept, so they outlast those results.
    """

    def __init__(
        self, recent_bytes: int = _RECENT_BYTES, risks: Sequence[RiskSettings] = ()
    ) -> None:
        self.lock = threading.RLock()  # over everything but the queue
        self.throughput, self.pace = Throughput(time.monotonic()), Pace()
        self.recent = Recent(recent_bytes)
        self._ranking, self._notable = Ranking(), Notable(risks)
        self._outcome_names = {VERDICT_TIME, *(risk.outcome for risk in risks)}
        self._waiting: deque[tuple[Results, float, float]] = deque()
        self._waiting_bytes, self._most_waiting_bytes = 0, recent_bytes // 3
        self._followed: dict[str, Timeline] = {}  # those that were asked for lately
        self._saved: dict[str, Timeline] = {}  # those of the last `snapshot`
        self._signs: dict[str, Document] = {}  # see `signs.py`
        self.erasures = self.closes = self._offers = 0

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
            # Verdicts may well go on coming after the feed of events has stopped.
            self.pace.add(
                [t for r, t, _ in commits if r.is_verdict is None or not r.is_verdict.all()]
            )
            joined = gathered(batches)
            self._ranking.add(joined, times[-1])
            for results in joined:
                self.recent.add(results)
                self._notable.add(results)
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
            self._notable.erase(entity)
            for table in (self._followed, self._saved, self._signs):
                table.pop(entity, None)
            self.closes += 1

    def offer(self, entities: Sequence[Document], closes: int) -> bool:
        """Rank stored entities, unless any was closed since `closes`. Returns whether it did."""
        with self.lock:
            self.digest()
            if closes == self.closes and entities:
                self._ranking.offer(entities, time.monotonic())
                self._offers += 1
            return closes == self.closes

    @property
    def version(self) -> int:
        """It rises with every change."""
        return self.recent.position + len(self._waiting) + self.closes + self._offers

    @property
    def load(self) -> float:
        """See `Throughput.load`."""
        with self.lock:
            return self.throughput.load(time.monotonic())

    def present(self) -> float | None:
        """The time now by the events' own clock, which goes on while no event comes."""
        with self.lock:
            self.digest()
            latest, idle = self._ranking.latest_time(), self.pace.idle_seconds()
        if latest is None:
            return None
        return max(latest, time.time()) if idle is None else latest + idle

    def outcomes(self) -> dict[str, Document]:
        """Each entity's last outcome, oldest first."""
        with self.lock:
            return dict(self._notable.outcomes)

    def alerted_risks(self) -> dict[str, dict[str, float]]:
        """For each entity, oldest first, each of its risks when that last raised an alert."""
        with self.lock:
            return dict(self._notable.alerted_risks)

    def verdict(self, entity: str, risk: str, event_id: str) -> bool | None:
        """See `Notable.verdict`."""
        return self._notable.verdict(entity, risk, event_id)

    def rejected(self) -> list[Document]:
        """The latest values that could not be used, newest first."""
        return self._notable.rejected[::-1]

    def rows_of(self, entities: Collection[str]) -> list[Document]:
        """A row for each of these, in the ranking's order. One without a slot has only its name."""
        with self.lock:
            self.digest()
            rows = self._ranking.top(len(entities), time.monotonic(), entities.__contains__)
        unranked = set(entities).difference(row["entity"] for row in rows)
        return rows + [{"entity": name} for name in sorted(unranked)]

    def ranked(self, most: int, text: str = "") -> list[Document]:
        """The entities of highest concern. A search goes on to calmer ones that are recent."""
        search = Search(text)
        with self.lock:
            self.digest()
            rows = self._ranking.top(SLOTS if search else most, time.monotonic(), search.finds)
            blocks = self.recent.since(0) if search else []
        if search:
            rows = sorted(rows, key=lambda row: not search.is_whole(row["entity"]))[:most]
        found = {row["entity"]: row for row in rows}
        for block in blocks:
            if len(found) >= most:
                break
            results, names = block.results, block.results.entity.values
            if not search.finds("\n".join(names)):  # far quicker than a test of each
                continue
            for code in (code for code, name in enumerate(names) if search.finds(name)):
                own = (results.entity.codes == code).nonzero()[0]
                if len(own) and results.n[own[-1]] and names[code] not in found:
                    concern = float(results.concern[own[-1]])
                    found[names[code]] = {"entity": names[code], "concern": concern}
                if len(found) >= most:
                    break
        return rows + sorted(list(found.values())[len(rows) :], key=lambda row: -row["concern"])

    def latest(self, entities: Collection[str]) -> dict[str, Document]:
        """The last event of each of these entities, if it is remembered."""
        with self.lock:
            known = {name: self._known(name) for name in entities}
            blocks = self.recent.since(0)
        return {name: own[0] for name, own in latest_events(known, blocks, 1).items() if own}

    def signs(self, entities: Collection[str]) -> dict[str, Document]:
        """For each of these entities, the latest value of each sign, by its name."""
        with self.lock:
            known = {e: self._signs.get(e) or {"position": 0, "signs": {}} for e in entities}
            blocks, position, closes = self.recent.since(0), self.recent.position, self.closes
        records = brought_up_to_date(known, blocks, position, self._outcome_names)
        with self.lock:
            for name, record in records.items() if closes == self.closes else ():
                self._signs.pop(name, None)
                if record["signs"]:
                    self._signs[name] = record
            for name in list(self._signs)[:-_SIGNED_ENTITIES]:
                del self._signs[name]
        return {name: record["signs"] for name, record in records.items()}

    def timeline(self, entity: str) -> list[Document]:
        """An entity's latest results, oldest first. While it is watched, they outlast `recent`."""
        with self.lock:
            self.digest()
            known, position, closes = self._known(entity), self.recent.position, self.closes
            blocks = self.recent.since(known[0])
        events = latest_events({entity: known}, blocks, _TIMELINE_EVENTS)[entity]
        with self.lock:
            if events and closes == self.closes:
                self._followed.pop(entity, None)
                self._followed[entity] = (position, events)
                if len(self._followed) > _FOLLOWED_ENTITIES:
                    del self._followed[next(iter(self._followed))]
        return events

    def snapshot(self, urgent: Collection[str] = ()) -> Document:
        """Plain data. It has the timelines of the `urgent` entities, and of those ranked first."""
        with self.lock:
            self.digest()
            now, position, closes = time.monotonic(), self.recent.position, self.closes
            ranked = [row["entity"] for row in self._ranking.top(SLOTS, now)]
            names = list(dict.fromkeys([*urgent, *ranked]))
            known = {name: self._known(name) for name in names[:_SAVED_ENTITIES]}
            blocks = self.recent.since(0)
            plain = {
                "ranking": self._ranking.snapshot(now),
                "notable": self._notable.snapshot(),
                "last_event_at": self.pace.last_event_at,
            }
        timelines = {e: x for e, x in latest_events(known, blocks, _TIMELINE_EVENTS).items() if x}
        with self.lock:
            if closes == self.closes:
                self._saved = {name: (position, events) for name, events in timelines.items()}
        return plain | {"timelines": timelines, "signs": self.signs(names)}

    def restore(self, stored: Document) -> None:
        """Start from a `snapshot`. One from the second release has only the first two parts."""
        with self.lock:
            self._ranking.restore(stored["ranking"], time.monotonic())
            self._saved = {name: (0, events) for name, events in stored["timelines"].items()}
            if "signs" in stored:
                self._signs = {e: {"position": 0, "signs": x} for e, x in stored["signs"].items()}
                self._notable.restore(stored["notable"])
                self.pace.last_event_at = stored["last_event_at"]

    def _known(self, entity: str) -> Timeline:
        """The further advanced of an entity's kept timelines."""
        kept = filter(None, (self._followed.get(entity), self._saved.get(entity)))
        return max(kept, key=lambda timeline: timeline[0], default=(0, []))
