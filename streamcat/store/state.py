"""A service's state in memory, and the one function that applies a journal entry to it."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, assert_never

from streamcat.engine.codec import pack, unpack
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.results.events import Results
from streamcat.store.cursors import Cursors
from streamcat.store.entries import (
    Acknowledge,
    Check,
    Close,
    Delivered,
    Entry,
    Events,
    Exchange,
    Expire,
    Forget,
    Learn,
    NewGraph,
    NewSettings,
    Padding,
    Parcel,
    Rearm,
    ShardAlerts,
    Tick,
    UseModel,
)
from streamcat.store.gateway_book import GatewayBook
from streamcat.store.lineage import Lineage, Run
from streamcat.store.member import Bulletin, Member, Place, Sealed
from streamcat.store.models import KeptModels
from streamcat.store.outputs import Outputs
from streamcat.store.producers import Event, Producers, Reply, events_of
from streamcat.store.residency import Residency
from streamcat.values.batch import Batch


class EarlyAnswer(NamedTuple):
    """Where a single event's result goes as soon as it is scored, before any bookkeeping."""

    send: Callable[[dict[str, Any]], None]
    is_observed: bool  # whether anything reads `State.latest` afterwards, which is slow to make


@dataclass
class State:
    """Everything that journal entries change. It writes no file: `Durable` does that around it."""

    engine: EngineCore
    producers: Producers  # each sender's sequence number, and the replies that it may ask for again
    cursors: Cursors  # how far each feed has been read
    outputs: Outputs  # the numbered alerts and graphs
    lineage: Lineage  # which primary wrote which entries
    residency: Residency  # keeps the resident entities within `--memory`
    models: KeptModels = field(default_factory=KeptModels)
    differs: bool = False  # whether a `Check` has found this state unlike the one that wrote it
    latest: Results | None = None  # of the last entry that had events
    latest_entity: str | None = None  # of the last event, unless it has been forgotten
    notes: list[str] = field(default_factory=list)  # what the last change made start afresh
    place: Place | None = None  # in a sharded state, where it has one of the next two
    member: Member | None = None
    book: GatewayBook | None = None

    def apply(self, entry: Entry, now: float, answer: EarlyAnswer | None = None) -> list[Reply]:
        """Carry out an entry that was written at the time `now`. Returns a reply for each batch.

        This is the same live, in a recovery and on a standby, so it must not read any clock.
        """
        match entry:
            case Event():
                self._apply_single(entry, answer)
            case Events(submissions):
                batch = events_of(submissions)
                return self.record(entry, now, self.score(entry, batch) if batch else None)
            case Close(entity, stamp, progress):
                known = self.engine.close(entity)
                if stamp:
                    self.producers.record(stamp, Reply(None, [], [], known))
                if progress:
                    self.cursors.record(progress)
            case Expire(entities):
                for entity in entities:
                    self.engine.close(entity)
            case Forget(entity):
                self.engine.forget(entity)
                self.producers.forget(entity)
                self.outputs.forget(entity)
                self.cursors.forget(entity)
                self.latest_entity = None
                if self.member:
                    self.member.forget(entity)
            case Tick(elapsed):
                for alert in self.engine.guards.tick(elapsed):
                    self.outputs.add_alert(alert, {})
                # A shard's alerts are acknowledged at the gateway, so that escalates them.
                waits = None if self.member else self.engine.settings.alerts.escalate
                self.outputs.tick(elapsed, waits)
            case Acknowledge(ids, note):
                self.outputs.acknowledge(ids, note)
            case Rearm():
                self.engine.guards.rearm()
            case NewGraph(graph):
                self.outputs.add_graph(graph)
            case NewSettings(_, after):
                self._adopt(after)
            case UseModel():
                self.notes = self.models.use(self.engine, entry, now, always_keep=bool(self.place))
                self.residency.make_room(self.engine)
                if self.member:
                    self.member.follow(self.engine, has_new_model=True)
            case Place():
                self.take_place(entry, None)
            case Exchange() | Learn():
                self._apply_to_member(entry)
            case Parcel() | Delivered() | ShardAlerts():
                self._apply_to_book(entry)
            case Run():
                self.lineage.add(entry)
            case Check(entity, digest):
                self.differs |= digest != self.digest(entity)
            case Padding():
                pass
            case _:
                assert_never(entry)
        self.outputs.date(now)
        return []

    def take_place(self, place: Place, stored: dict[str, Any] | None) -> None:
        """Become a part of a sharded state. `stored` is from `packed_place`."""
        self.place = place
        if place.shard is None:
            self.book = GatewayBook(place.shards, stored)
        else:
            self.member = Member(self.engine, place, stored)

    def packed_place(self) -> bytes | None:
        """The arguments of `take_place`, for a checkpoint."""
        part = self.member or self.book
        return pack([self.place, part.snapshot()]) if part else None

    def score(self, entry: Events, batch: Batch) -> Results:
        """The first half of applying `Events`, whose events are this batch.

        It touches only the engine and the stored entities, so it may run in another thread.
        """
        self.residency.make_room(self.engine, batch)
        self.engine.guards.expect(entry.replayed, entry.is_partitioned)
        return self.engine.step(batch)

    def record(self, entry: Events, now: float, results: Results | None) -> list[Reply]:
        """The second half of applying `Events`: keep the alerts, the replies and the cursors."""
        self.latest = results
        if results:
            self.latest_entity = results.entity.values[results.entity.codes[-1]]
        times = entry.written_at or [now] * len(entry.submissions)
        replies, start = [], 0
        for submission, written_at in zip(entry.submissions, times, strict=True):
            batch, problems, dropped, stamp, progress = submission
            its_results = results.part(start, start + len(batch)) if results and batch else None
            start += len(batch)
            if its_results and its_results.alerts:
                self.outputs.add_alerts(its_results, entry.replayed)
                self.outputs.date(written_at)
            replies.append(Reply(its_results, problems, dropped))
            if stamp:
                self.producers.record(stamp, replies[-1])
            if progress:
                self.cursors.record(progress)
        return replies

    def digest(self, entity: str | None) -> int:
        """A checksum that two states with the same entries share, whatever their memory or workers.

        An entity's forecasts depend on all that it and the population have learned, so they stand
        in for the whole, which would be slow to read.
        """
        engine, outputs = self.engine, self.outputs
        counts = [engine.position, engine.entities.total, outputs.last_alert, outputs.last_graph]
        forecasts = None if entity is None else engine.queries.describe(entity)
        return zlib.crc32(pack([counts, forecasts]))

    def _apply_single(self, event: Event, answer: EarlyAnswer | None) -> None:
        """Score one event, of which the engine has said that it `can_recall` it."""
        self.engine.guards.expect(False, False)
        result = self.engine.score(event.entity, event.time, event.values, remember=True)
        if answer:
            answer.send(result)
        self.latest, self.latest_entity = None, event.entity
        if (answer and answer.is_observed) or event.stamp or result["alerts"]:
            self.latest = self.engine.recall(result)
            self.outputs.add_alerts(self.latest)
        if event.stamp:
            self.producers.record(
                event.stamp, Reply(self.latest, event.problems, []), is_single=True
            )

    def _apply_to_member(self, entry: Exchange | Learn) -> None:
        assert self.member
        if isinstance(entry, Learn):
            self.member.take(entry.shard, entry.epoch, Sealed.from_plain(unpack(entry.sealed)))
        else:
            bulletin = Bulletin.from_plain(unpack(entry.bulletin)) if entry.bulletin else None
            self.member.exchange(bulletin, self.engine.position)

    def _apply_to_book(self, entry: Parcel | Delivered | ShardAlerts) -> None:
        assert self.book
        match entry:
            case Parcel(request, stamp, progress):
                self.book.add_parcel(request)
                if stamp:
                    self.producers.record(stamp, Reply(None, [], []))
                if progress:
                    self.cursors.record(progress)
            case Delivered(numbers):
                self.book.drop_parcels(numbers)
            case ShardAlerts(shard, epoch, upto, alerts):
                self.book.copied[shard] = [epoch, upto]
                self.outputs.copy_alerts(shard, alerts)

    def _adopt(self, settings: Settings) -> None:
        if self.engine.settings.inputs != settings.inputs:
            self.producers.drop_digests()
        self.notes = self.engine.retune(settings)
        self.residency.make_room(self.engine)
        if self.member:
            self.member.follow(self.engine, has_new_model=False)
