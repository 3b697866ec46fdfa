"""Silence: an entity has sent no usable value for too long.

There is one clock for the stream. Events' times move it forward, and so do a service's ticks, which
are journalled like events. An entity is stamped with the clock at which its value arrived.

A time that leaps far ahead would silence everyone, so it moves the clock only once it is borne out.
"""

import math
from collections import OrderedDict
from typing import Any, NamedTuple

from streamcat.results.alerts import Alert
from streamcat.values.durations import span

_DATES_FROM = 1e8  # seconds. A clock below this has counted from 0, and tells no date
_LEAP_STEPS = 20  # usual steps of the clock
_PACE_WEIGHT = 0.1


class _Leap(NamedTuple):
    """One entity's times, far ahead of the clock, that no other has yet agreed with."""

    entity: str
    first: float
    latest: float
    before: Any  # its stamp and `n` until then, if it was being watched


class Silence:
    """It remembers only entities that were heard within the limit, longest ago first."""

    def __init__(self, seconds: float, stored: dict[str, Any] | None) -> None:
        self.seconds, stored = seconds, stored or {}
        self.heard: OrderedDict[str, tuple[float, int]] = OrderedDict(
            (name, (stamp, n)) for name, stamp, n in stored.get("heard", ())
        )
        self._clock: float = stored.get("clock", 0.0)
        self._ticked_at: float = stored.get("ticked_at", 0.0)
        self._timed: bool = stored.get("timed", False)  # whether the clock follows events' times
        self._pace: float = stored.get("pace", seconds)  # the usual step of the clock
        self._sure: bool = stored.get("sure", self._timed)  # whether more than one time has set it
        self._leap = _Leap(*stored["leap"]) if stored.get("leap") else None
        self._due = -math.inf  # nobody falls silent until the clock is past it

    def take(self, row: int, entity: str, n: int, time: float, usable: bool) -> list[Alert]:
        """Note an event, with NaN for no trusted time. Returns the silences that it reveals."""
        step, alerts = time - self._clock, []
        if step <= self.seconds and self._sure and not self._leap:  # nearly always
            if step > 0.0:
                alerts = self._advance(row, time)
        elif time == time:
            alerts = self._weigh(row, entity, time)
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

    def drop(self, entity: str) -> None:
        """Keep nothing of an entity."""
        self.heard.pop(entity, None)
        if self._leap and self._leap.entity == entity:
            self._leap = None

    def resume(self, afresh: bool) -> None:
        """A service starts. The time for which none ran is nobody's silence.

        `afresh`, no entity is watched until it sends again.
        """
        if afresh:
            self.heard.clear()
        self._timed = False
        self._restart(0.0)

    def snapshot(self) -> dict[str, Any]:
        """What the constructor takes."""
        heard = [[name, *last] for name, last in self.heard.items()]
        clocks: dict[str, Any] = {
            "clock": self._clock,
            "ticked_at": self._ticked_at,
            "pace": self._pace,
        }
        clocks |= {"sure": self._sure, "leap": self._leap and list(self._leap)}
        return {"heard": heard, "timed": self._timed, **clocks}

    def _weigh(self, row: int, entity: str, time: float) -> list[Alert]:
        """A time that may be wrong, or that may show an earlier one to have been."""
        far = max(self.seconds, _LEAP_STEPS * self._pace)
        if not self._timed or (not self._sure and time < self._clock - far):
            self._timed = True
            self._restart(time)
            return []
        leap, self._leap, alerts = self._leap, None, []
        if leap and time >= leap.first - self.seconds:
            if entity == leap.entity and time - leap.first <= self.seconds:
                self._leap = leap._replace(latest=max(time, leap.latest))
                return []
            alerts = self._follow(row, leap)
        is_far = time - self._clock > far
        if is_far and len(self.heard) > (entity in self.heard) and not alerts:
            self._leap = _Leap(entity, time, time, self.heard.get(entity))
            return []
        self._sure = not is_far
        return alerts + (self._advance(row, time) if time > self._clock else [])

    def _follow(self, row: int, leap: _Leap) -> list[Alert]:
        """The silences that the leap would have revealed when it came."""
        latest = self.heard.pop(leap.entity, None)
        if latest and leap.before:
            self.heard[leap.entity] = tuple(leap.before)
        alerts = self._expire(row, leap.first, leap.first)
        self._clock = max(self._clock, leap.latest)
        if latest and latest != tuple(leap.before or ()):  # it sent a value during the leap
            self.heard[leap.entity] = (self._clock, latest[1])
        return alerts

    def _advance(self, row: int, time: float) -> list[Alert]:
        self._pace += _PACE_WEIGHT * (min(time - self._clock, self.seconds) - self._pace)
        self._clock = time
        return self._expire(row, time, time) if time > self._due else []

    def _restart(self, clock: float) -> None:
        self._sure, self._leap = False, None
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
