"""The wall clock, as the journalled input for silence, limits that wait, and escalation."""

import time
from contextlib import suppress

from streamcat.config.alerts import AlertSettings
from streamcat.store.durable import Durable
from streamcat.store.failures import WriteError

_TICKS_PER_LIMIT = 50
_SHORTEST_SECONDS, _LONGEST_SECONDS = 0.1, 2.0  # between two ticks


class Ticks:
    """Tells a served state how much time has passed, for as long as any rule depends on that.

    Only the time for which the service could take events counts.
    """

    def __init__(self, state: Durable, resume: bool = True) -> None:
        """`resume` says that a service is starting, and not taking over or changing rules.

        The episodes that a restored copy has inherited then alert again.
        """
        self._state, self._at = state, time.monotonic()
        self._period = _period_for(state.settings.alerts)
        outputs, is_guarded = state.outputs, state.engine.guards.any
        escalates = state.settings.alerts.escalate or outputs.escalation.seen is not None
        with suppress(WriteError):  # then events are being refused too
            if (resume and escalates) or (is_guarded and (resume or not state.engine.guards.live)):
                state.tick(None)
            elif escalates:
                state.tick(0.0)
            is_inherited = outputs.last_alert == state.epoch.after_alert > 0
            if resume and is_guarded and is_inherited:
                state.rearm()

    def poll(self) -> bool:
        """Tick if it is time. Returns whether that raised an alert."""
        now, state = time.monotonic(), self._state
        if not self._period or now - self._at < self._period:
            return False
        # After a stall, the events that queued up meanwhile must be read first.
        elapsed, self._at = min(now - self._at, 3 * self._period), now
        last = state.outputs.last_alert
        if state.engine.guards.needs_ticks or state.outputs.escalation.has_work(last):
            with suppress(WriteError):
                state.tick(elapsed)
        return state.outputs.last_alert > last


def _period_for(alerts: AlertSettings) -> float | None:
    """The seconds between two ticks, or None if no rule needs any."""
    waits = [alerts.silence, *(limit.for_ for limit in alerts.limit)]
    waits += [*(alerts.channel_silence or {}).values(), *(alerts.escalate or {}).values()]
    if not any(waits):
        return None
    period: float = min(filter(None, waits)) / _TICKS_PER_LIMIT
    return min(max(period, _SHORTEST_SECONDS), _LONGEST_SECONDS)
