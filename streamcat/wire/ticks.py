"""The wall clock, as the journalled input from which silence is told."""

import time
from contextlib import suppress

from streamcat.store.durable import Durable
from streamcat.store.failures import WriteError

_TICKS_PER_LIMIT = 50
_PERIOD_SECONDS = (0.1, 5.0)


class Ticks:
    """Only time for which the service could take events counts."""

    def __init__(self, state: Durable, resume: bool = True) -> None:
        limit = state.settings.alerts.silence
        self._state, self._at = state, time.monotonic()
        shortest, longest = _PERIOD_SECONDS
        self._period = limit and min(max(limit / _TICKS_PER_LIMIT, shortest), longest)
        if resume and state.engine.guards.any:
            with suppress(WriteError):
                state.tick(None)

    def poll(self) -> bool:
        """Tick if it is time. Returns whether that raised an alert."""
        now, state = time.monotonic(), self._state
        if not self._period or now - self._at < self._period:
            return False
        # After a stall, the events that queued up meanwhile must be read first.
        elapsed, self._at = min(now - self._at, 3 * self._period), now
        last, silence = state.outputs.last_alert, state.engine.guards.silence
        if silence and silence.heard:
            with suppress(WriteError):  # then events are being refused too
                state.tick(elapsed)
        return state.outputs.last_alert > last
