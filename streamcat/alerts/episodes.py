"""An episode: a run of one entity's readings that break a limit, or that cannot be judged."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from streamcat.alerts.thresholds import Reading, Threshold


class Unresolved(NamedTuple):
    """An episode or a silence that has alerted and still goes on, as of its newest reading."""

    entity: str
    kind: str
    channel: str | None
    severity: str
    reason: str
    n: int
    time: float | None


@dataclass(slots=True)
class Episode:
    """What must be remembered of such a run. A time is NaN where the readings had none.

    Readings may come out of order, and some have wrong times. A reading in order that keeps the
    limit ends the episode. One from before the episode's newest reading cannot: the entity is still
    taken to break the limit. But that newest time may itself be the wrong one, so if the readings
    go on from the older time and break the limit again, they alert again.
    """

    # The fields are stored in this order, so any new one goes last.
    n: int = 0  # of the event with the newest reading
    value: Any = None  # the newest reading's
    mark: int = 0
    since: float = math.nan  # the time of the first reading
    newest: float = math.nan
    earlier: Any = None  # [n, value, mark, time] of the reading before the newest, if there is one
    has_alerted: bool = False
    alerted_value: Any = None  # the value at its last alert
    alerted_on_time: bool = False  # whether that alert came from a reading that was not late
    kept_at: float | None = None  # the time of an older reading that kept the limit
    ended_at: float | None = None  # the time of the reading that ended it, which may be withdrawn
    ticked: float = 0.0  # seconds of a service's ticks since the newest time, or else the start

    @classmethod
    def from_plain(cls, stored: Any) -> Self:
        """The inverse of `to_plain`. The second release stored only `alerted_on_time`."""
        if isinstance(stored, bool):
            return cls(has_alerted=True, alerted_on_time=stored)
        return cls(*stored)

    def to_plain(self) -> list[Any]:
        """For a checkpoint."""
        return [getattr(self, name) for name in self.__slots__]

    @property
    def is_open(self) -> bool:
        """Whether it still goes on."""
        return self.ended_at is None

    @property
    def reading(self) -> Reading:
        """Its newest reading."""
        return Reading(-1, self.n, self.newest, False, self.value, self.mark)

    def is_after(self, reading: Reading) -> bool:
        """Whether the episode has a credible reading that is newer than this one."""
        return reading.is_late and self.newest == self.newest and not reading.time >= self.newest

    def add(self, reading: Reading) -> None:
        """Take a reading that belongs to the episode."""
        is_older = self.is_after(reading) or reading.time < self.newest
        if self.kept_at is not None and is_older and not reading.time < self.kept_at:
            self.has_alerted, self.kept_at = False, None
        if self.is_after(reading):
            return
        if self.n and reading.time != self.newest:
            self.earlier = [self.n, self.value, self.mark, self.newest]
        self.n, self.value, self.mark, self.kept_at = reading.n, reading.value, reading.mark, None
        if reading.time == reading.time:
            self.newest, self.ticked = reading.time, 0.0
            if not self.since <= reading.time:
                self.since = reading.time

    def keep(self, reading: Reading) -> None:
        """Take a reading that keeps the limit. Unless it is an old one, it ends the episode.

        An older reading is not late if the entity's clock takes the newer time to have been wrong.
        That is a guess, so the episode ends only when a second reading bears it out.
        """
        if self.is_after(reading) or (reading.time < self.newest and self.kept_at is None):
            self.kept_at = reading.time
        else:
            self.ended_at = reading.time

    def withdraw(self, time: float) -> bool:
        """Take back the reading of this time. Returns whether any of the episode remains."""
        if self.ended_at is not None:
            if is_same_time(self.ended_at, time):
                self.ended_at, self.has_alerted = None, False
        elif is_same_time(self.newest, time):
            if self.earlier is None:
                is_longer = self.since < time
                self.value, self.mark = None, 0
                return is_longer
            (self.n, self.value, self.mark, self.newest), self.earlier = self.earlier, None
        elif self.earlier and is_same_time(self.earlier[-1], time):
            self.earlier, self.since = None, self.newest if self.since == time else self.since
        return True

    def is_news(self, reading: Reading | None) -> bool:
        """Whether the episode has yet to alert, given any new reading that belongs to it.

        Lateness never holds an alert back, since it may be the clock that is wrong. But an alert
        about a late reading says nothing of the present, so the first that is on time alerts too.
        """
        is_on_time = reading is not None and not reading.is_late
        return not self.has_alerted or (is_on_time and not self.alerted_on_time)

    def alert(self, threshold: Threshold, reading: Reading | None) -> str | None:
        """The reason of the limit's alert if one is due, given any new reading that breaks it."""
        _, _, _, is_late, value, mark = reading or self.reading
        if self.is_news(reading):
            self.has_alerted, self.alerted_on_time, self.alerted_value = True, not is_late, value
            return threshold.reason(value, mark)
        if self.alerted_value is None:  # the second release did not store it
            self.alerted_value = value
        elif reading and threshold.is_clearly_worse(value, self.alerted_value):
            before, self.alerted_value = self.alerted_value, value
            # After an old value that was worse, the present must not be measured against that.
            self.alerted_on_time &= not self.is_after(reading)
            return threshold.reason(value, mark, before)
        return None

    def has_lasted(self, seconds: float, time: float) -> bool:
        """Whether it has gone on for so long by this time, which may be NaN."""
        return time - self.since >= seconds or self.newest - self.since >= seconds


def is_same_time(one: float, other: float) -> bool:
    """Whether two times are equal, or both missing."""
    return one == other or (one != one and other != other)
