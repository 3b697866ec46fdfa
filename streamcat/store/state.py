"""A service's state in memory, and the one function that applies a journal entry to it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, assert_never

from streamcat.engine.core import EngineCore
from streamcat.results.events import Results
from streamcat.store.cursors import Cursors
from streamcat.store.entries import Acknowledge, Close, Entry, Events, Forget, NewGraph, Tick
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
    residency: Residency  # keeps the resident entities within `--memory`
    latest: Results | None = None  # of the last entry that had events

    def apply(self, entry: Entry, answer: EarlyAnswer | None = None) -> list[Reply]:
        """Carry out an entry, live or in a recovery. Returns a reply for each batch in it."""
        match entry:
            case Event():
                self._apply_single(entry, answer)
            case Events(submissions):
                batch = events_of(submissions)
                return self.record(entry, self.score(batch) if batch else None)
            case Close(entity, stamp, progress):
                known = self.engine.close(entity)
                if stamp:
                    self.producers.record(stamp, Reply(None, [], [], known))
                if progress:
                    self.cursors.record(progress)
            case Forget(entity):
                self.engine.forget(entity)
                self.producers.forget(entity)
                self.outputs.forget(entity)
            case Tick(elapsed):
                for alert in self.engine.guards.tick(elapsed):
                    self.outputs.add_alert(alert, {})
            case Acknowledge(ids, note):
                self.outputs.acknowledge(ids, note)
            case NewGraph(graph):
                self.outputs.add_graph(graph)
            case _:
                assert_never(entry)
        return []

    def score(self, batch: Batch) -> Results:
        """The first half of applying `Events`.

        It touches only the engine and the stored entities, so it may run in another thread.
        """
        self.residency.make_room(self.engine, batch)
        return self.engine.step(batch)

    def record(self, entry: Events, results: Results | None) -> list[Reply]:
        """The second half of applying `Events`: keep the alerts, the replies and the cursors."""
        self.latest = results
        if results:
            self.outputs.add_alerts(results, entry.replayed)
            if entry.replayed:
                self.engine.guards.live = False
        replies, start = [], 0
        for batch, problems, dropped, stamp, progress in entry.submissions:
            its_results = results.part(start, start + len(batch)) if results and batch else None
            replies.append(Reply(its_results, problems, dropped))
            start += len(batch)
            if stamp:
                self.producers.record(stamp, replies[-1])
            if progress:
                self.cursors.record(progress)
        return replies

    def _apply_single(self, event: Event, answer: EarlyAnswer | None) -> None:
        """The engine must have said that it `can_recall` this event."""
        result = self.engine.score(event.entity, event.time, event.values, remember=True)
        if answer:
            answer.send(result)
        self.latest = None
        if (answer and answer.is_observed) or event.stamp or result["alerts"]:
            self.latest = self.engine.recall(result)
            self.outputs.add_alerts(self.latest)
        if event.stamp:
            self.producers.record(event.stamp, Reply(self.latest, event.problems, []))
