"""Silence: an entity has sent no usable value for too long.

There is one clock for the stream. Events' times move it forward, and so do a service's ticks, which
are journalled like events. An entity is stamped with the clock at which its value arrived.
"""

import math
from collections import OrderedDict
from typing import Any

from streamcat.engine.results import Alert
from streamcat.values.durations import span

_DATES_FROM = 1e8  # seconds. A clock below this has counted from 0, and tells no date


class Silence:
    """It remembers only entities that were heard within the limit, longest ago first."""

    def __init__(self, seconds: float, stored: dict[str, Any] | None) -> None:
        self.seconds, stored = seconds, stored or {}
        self.heard: OrderedDict[str, tuple[float, int]] = OrderedDict(
            (name, (stamp, n)) for name, stamp, n in stored.get("heard", ())
        )
        self.live: bool = stored.get("live", False)  # whether a service has heard them
        self._clock: float = stored.get("clock", 0.0)
        self._ticked_at: float = stored.get("ticked_at", 0.0)
        self._timed: bool = stored.get("timed", False)  # whether the clock follows events' times
        self._due = -math.inf  # nobody falls silent until the clock is past it

    def take(self, row: int, entity: str, n: int, time: float, usable: bool) -> list[Alert]:
        """Note an event, with NaN for no trusted time. Returns the silences that it reveals."""
        if not self._timed and time == time:
            self._timed = True
            self._restart(time)
        alerts = []
        if time > self._clock:
            self._clock = time
            if time > self._due:
                alerts = self._expire(row, time, time)
        if usable:
            self.heard[entity] = (self._clock, n)
            self.heard.move_to_end(entity)
        return alerts

    def tick(self, elapsed: float) -> list[Alert]:
        """So many seconds have passed since the last tick, whatever events' times have said."""
        self._clock = self._ticked_at = max(self._clock, self._ticked_at + elapsed)
        # A stamp can be a tick old when it is made, and no alert should come early.
        dated = self._timed and self._clock > _DATES_FROM
        return self._expire(-1, self._clock - elapsed, self._clock if dated else None)

    def resume(self) -> None:
        """A service starts. The time for which none ran is nobody's silence.

        Entities known only from a replay are not watched until they send again.
        """
        if not self.live:
            self.heard.clear()
        self.live, self._timed = True, False
        self._restart(0.0)

    def snapshot(self) -> dict[str, Any]:
        """What the constructor takes."""
        heard = [[name, *last] for name, last in self.heard.items()]
        clocks = {"clock": self._clock, "ticked_at": self._ticked_at}
        return {"heard": heard, "live": self.live, "timed": self._timed, **clocks}

    def _restart(self, clock: float) -> None:
        self._clock, self._ticked_at, self._due = clock, clock, -math.inf
        self.heard = OrderedDict((name, (clock, n)) for name, (_, n) in self.heard.items())

    def _expire(self, row: int, clock: float, now: float | None) -> list[Alert]:
        alerts, self._due = [], clock + self.seconds
        while self.heard:
            entity, (stamp, n) = next(iter(self.heard.items()))
            if stamp + self.seconds >= clock:
                self._due = stamp + self.seconds
                break
            del self.heard[entity]
            reason = f"{entity} has sent no usable value for over {span(self.seconds)}."
            time = None if now is None else stamp + self.seconds
            alerts.append(Alert(row, "silence", None, reason, None, entity, n, time))
        return alerts
