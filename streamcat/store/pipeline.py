"""Scoring one commit in a second thread, while the first thread journals the next commit."""

import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple

from streamcat.results.events import Results
from streamcat.store.entries import Events
from streamcat.store.producers import Reply, events_of
from streamcat.store.state import State

_HEAD_START = 0.25  # of the time that the commit before took


class InFlight(NamedTuple):
    """The entry that the second thread is scoring."""

    entry: Events
    written_at: float  # on the wall clock
    results: Future[Results]
    position: int  # the engine's, before these events
    began: float


class Pipeline:
    """Applies entries of events in their two halves, `State.score` and `State.record`."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "streamcat-scoring")
        self.in_flight: InFlight | None = None

    def push(self, state: State, entry: Events, written_at: float) -> list[Reply]:
        """Finish the entry in flight and return its replies. Start this one, if it has events."""
        earlier, batch = self.in_flight, events_of(entry.submissions)
        results = earlier.results.result() if earlier else None
        self.in_flight, position, now = None, state.engine.position, time.monotonic()
        if batch:
            scoring = self._thread.submit(state.score, entry, batch)
            self.in_flight = InFlight(entry, written_at, scoring, position, now)
            # A step needs the GIL until it reaches the kernels, and must not have to share it.
            wait([scoring], _HEAD_START * (now - earlier.began) if earlier else 0.0)
        return state.record(earlier.entry, earlier.written_at, results) if earlier else []

    def close(self) -> None:
        """Wait for the second thread, and end it."""
        self._thread.shutdown()
