"""The stream's clock, by which silence is told. One device with a wrong clock cannot move it."""

from typing import Any, NamedTuple

_DATES_FROM = 1e8  # seconds. A clock below this has counted from 0, and tells no date
_YOUNG_EVENTS = 8  # before which the stream has no usual step
_YOUNG_STEP = 20  # times the shortest limit: the step that a young stream is trusted with
_PACE_MARGIN, _PACE_DECAY = 1.5, 0.9
_CERTAIN_EVENTS = 100  # that agree with the clock, after which it is never set back


class Leap(NamedTuple):
    """One entity's run of times, far ahead of the clock, that no other has yet agreed with."""

    entity: str
    first: float
    latest: float
    events: int = 1


class Correction(NamedTuple):
    """A move of the clock that is no ordinary step forward."""

    shift: float = 0.0  # it was wrong by so much: every stamp made by it must move too
    leap: Leap | None = None  # it followed this leap, which has been confirmed


class StreamClock:
    """The present, as far as the events' times and a service's ticks agree on it.

    A small step forward is trusted at once. A larger one is a `Leap`, which would make every
    entity look silent, so the clock follows it only when the next event of another entity agrees,
    or when its own entity has gone on alone for long enough that all the others had their turn.
    If the clock has started at, or leapt to, a time that more events then contradict than had
    agreed with, it is set back.
    """

    def __init__(self, shortest: float, longest: float, stored: dict[str, Any]) -> None:
        """`shortest` and `longest` are the extremes of the limits on silence, in seconds."""
        self._shortest, self._longest = shortest, longest
        self.now: float = stored.get("clock", 0.0)
        self._ticked_at: float = stored.get("ticked_at", 0.0)
        self._timed: bool = stored.get("timed", False)  # whether it follows events' times
        self._pace: float = stored.get("pace", 0.0)  # its largest recent step
        self._events: int = stored.get("events", _YOUNG_EVENTS * self._timed)
        self._agreed: int = stored.get("agreed", _CERTAIN_EVENTS * stored.get("sure", self._timed))
        self._disagreed: int = stored.get("disagreed", 0)  # events in a row that were far behind
        leap = stored.get("leap")
        self.leap = Leap(leap[0], leap[1], leap[2], stored.get("leap_events", 1)) if leap else None

    @property
    def tells_dates(self) -> bool:
        """Whether `now` is a date, and not a count of seconds from some start."""
        return self._timed and self.now > _DATES_FROM

    def step(self, time: float) -> bool:
        """Take a time if it is beyond doubt, as nearly all are. Returns whether it was."""
        ahead = time - self.now
        if self._agreed < _CERTAIN_EVENTS or self.leap or ahead + ahead > self._shortest:
            return False
        if ahead > 0.0:
            self._advance(time)
        return True

    def weigh(self, entity: str, time: float, others: int, may_go_back: bool) -> Correction | None:
        """Take a time that `step` did not. `others` is how many other entities are watched."""
        if not self._timed:
            self._timed = True
            return self._set(time)
        far = self._trusted_step()
        self._events = min(self._events + 1, _YOUNG_EVENTS)
        leap, self.leap, correction = self.leap, None, None
        if leap and time - self.now > min(far, (leap.first - self.now) / 2):
            if entity == leap.entity:
                leap = leap._replace(latest=max(time, leap.latest), events=leap.events + 1)
                turns = min(max(others + 1, 3), _CERTAIN_EVENTS)
                if leap.events < turns or leap.latest - leap.first <= self._shortest:
                    self.leap = leap
                    return None
            self._advance(leap.latest if entity == leap.entity else min(leap.latest, time))
            self._agreed, self._disagreed, correction = leap.events, 0, Correction(leap=leap)

        if time - self.now > far and others:
            self.leap = Leap(entity, time, time)
        elif self.now - time > far:
            self._disagreed += 1
            if may_go_back and _CERTAIN_EVENTS > self._agreed < self._disagreed:
                return self._set(time)
        else:
            self._agreed = 1 if time - self.now > far else min(self._agreed + 1, _CERTAIN_EVENTS)
            self._disagreed = 0
            if time > self.now:
                self._advance(time)
        return correction

    def tick(self, elapsed: float) -> None:
        """So many seconds have passed since the last tick, whatever events' times have said."""
        self.now = self._ticked_at = max(self.now, self._ticked_at + elapsed)

    def restart(self) -> None:
        """A service starts. The clock counts from 0 until an event tells it the time."""
        self._timed = False
        self._set(0.0)

    def snapshot(self) -> dict[str, Any]:
        """What the constructor takes."""
        return {
            "clock": self.now,
            "ticked_at": self._ticked_at,
            "timed": self._timed,
            "pace": self._pace,
            "events": self._events,
            "agreed": self._agreed,
            "disagreed": self._disagreed,
            "leap": self.leap and list(self.leap[:3]),
            "leap_events": self.leap.events if self.leap else 0,
        }

    def _trusted_step(self) -> float:
        if self._events < _YOUNG_EVENTS:
            return _YOUNG_STEP * self._shortest
        return max(self._shortest / 2, _PACE_MARGIN * self._pace)

    def _advance(self, time: float) -> None:
        self._pace = max(min(time - self.now, self._longest), _PACE_DECAY * self._pace)
        self.now = time

    def _set(self, time: float) -> Correction:
        shift = time - self.now
        self.now = self._ticked_at = time
        self._agreed, self._disagreed, self.leap = max(self._disagreed, 1), 0, None
        return Correction(shift)
