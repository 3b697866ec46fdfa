"""Graph refits beside the stream: on a schedule, and on demand."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from streamcat.engine.graph import refit
from streamcat.errors import SettingsError
from streamcat.store.durable import Durable
from streamcat.store.failures import WriteError
from streamcat.wire.protocol import Message
from streamcat.wire.refusal import Refusal

Callback = Callable[[Message], None]

_MAX_WAITING = 32
_MAX_SHARE_OF_TIME = 0.05  # that scheduled refits may take, however fast the events come

log = logging.getLogger(__name__)


class Refits:
    """Runs one fit at a time in a background thread. The rest happens in calls to `poll`."""

    def __init__(self, state: Durable, announce: Callback) -> None:
        self._state, self._announce = state, announce
        self._waiting: deque[tuple[str | None, Callback]] = deque()
        self._running: tuple[str | None, Callback, Future[Any]] | None = None
        self._warm_start: Any = None
        latest = state.outputs.graph()
        self._position: int = latest["position"] if latest else 0
        self._started = self._rest_until = time.monotonic()
        self.failure: str | None = None  # of the latest population refit

    @property
    def busy(self) -> bool:
        """Whether a fit is running or waiting."""
        return self._running is not None or bool(self._waiting)

    def request(self, entity: str | None, done: Callback) -> None:
        """Fit one entity's graph, or the population's next version."""
        if not self._state.settings.channels:
            raise Refusal("refit_failed", "there are no channels to fit a graph to")
        if len(self._waiting) >= _MAX_WAITING:
            raise Refusal("unavailable", "too many graphs are waiting to be fitted")
        self._waiting.append((entity, done))

    def poll(self) -> None:
        """Finish the running fit if it is done, and start one if one is due."""
        if self._running is not None:
            if not self._running[2].done():
                return
            running, self._running = self._running, None
            self._finish(*running)
        if self._waiting:
            self._start(*self._waiting.popleft())
        elif self._due():
            self._start(None, lambda reply: None)

    def _due(self) -> bool:
        engine, now = self._state.engine, time.monotonic()
        fresh, schedule = engine.position - self._position, engine.settings.graph
        by_events = 0 < schedule.every_events <= fresh
        by_time = fresh > 0 and 0 < schedule.every_seconds <= now - self._started
        # The first graph comes early, so that a new service soon has one to show.
        first = self._position == 0 and 0 < min(schedule.every_events, 1000) <= fresh
        place = self._state.place  # of several shards, only the first one's graph is shown
        is_shown = not (self._state.is_standby or (place and place.shard))
        may_fit = bool(engine.settings.channels) and is_shown
        return (by_events or by_time or first) and now >= self._rest_until and may_fit

    def _start(self, entity: str | None, done: Callback) -> None:
        engine, future = self._state.engine, Future[Any]()
        if entity is None:
            self._position, self._started = engine.position, time.monotonic()
        start = self._warm_start if entity is None else None
        self._running = (entity, done, future)
        try:
            retained = self._state.retained(entity)
        except SettingsError as error:
            future.set_exception(error)
            return

        def fit() -> None:
            try:
                future.set_result(refit(retained, engine.settings.graph, start, engine.pool.map))
            except Exception as error:
                future.set_exception(error)

        threading.Thread(target=fit, name="streamcat-refit", daemon=True).start()

    def _finish(self, entity: str | None, done: Callback, future: Future[Any]) -> None:
        error = future.exception()
        if entity is not None:
            done(_failed(error) if error else {"graph": future.result().to_dict()})
            return
        now = time.monotonic()
        self._rest_until = now + (now - self._started) * (1 / _MAX_SHARE_OF_TIME - 1)
        if error is None:
            self._warm_start = future.result()
            try:
                graph = self._state.add_graph(
                    future.result().to_dict() | {"position": self._position}
                )
            except WriteError as failure:
                error = failure
        if error is None:
            self.failure, reply = None, {"graph": graph}
            log.info("graph version %d has %d edges", graph["version"], len(graph["edges"]))
        else:
            reply = _failed(error)
            self.failure = reply["error"]["message"]
            log.error("the refit failed with %s; the last graph stands", type(error).__name__)
        self._announce(reply)
        done(reply)


def _failed(error: BaseException) -> Message:
    return Refusal(
        "refit_failed", f"the refit failed, and the last graph stands: {error}"
    ).to_dict()
