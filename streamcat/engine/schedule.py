"""When the statistics merge into the population: at places that the events alone decide."""

import math
from collections.abc import Iterable

import numpy as np

from streamcat.channels.layout import Array
from streamcat.channels.part import Part

_MAX_PERIOD_EVENTS = 32_768
_FEWEST_EVENTS = 256  # in a period that time ends, or a log out of order would do little but merge


class Schedule:
    """Merges follow every event at first, and thin out as the population model settles.

    A part that must keep up with the day can limit a period's events, and its seconds.
    """

    def __init__(self, parts: Iterable[Part]) -> None:
        self._most_seconds = min(part.longest_period() for part in parts)
        self.merge_at = 1  # the position at which the next falls due, unless time brings it sooner
        self.born = 0  # the position from which merges thin out; a new channel moves it up
        self.began_at = 0
        self.began_time = math.nan

    def cut(self, position: int, times: Array) -> int:
        """How many of these events, from this position on, come before the next merge."""
        count = min(len(times), self.merge_at - position)
        if self._most_seconds < math.inf:
            skipped = max(self.began_at + _FEWEST_EVENTS - 1 - position, 0)
            due = np.abs(times[skipped:count] - self.began_time) >= self._most_seconds
            if due.any():
                count = skipped + int(due.argmax()) + 1
        return count

    def skip(self, rows: int) -> None:
        """Let so many rows pass uncounted: verdicts, which must not move the merges.

        A log that has each verdict on its event's own row then merges where a service does.
        """
        self.merge_at, self.began_at, self.born = (
            place + rows for place in (self.merge_at, self.began_at, self.born)
        )

    def is_due(self, position: int, time: float) -> bool:
        """Whether a merge follows the event that brings the stream to this position."""
        if position == self.merge_at:
            return True
        old = abs(time - self.began_time) >= self._most_seconds
        return old and position - self.began_at >= _FEWEST_EVENTS

    def begin(self, position: int, time: float, most: float = math.inf) -> None:
        """Start a period, of so many events at `most`, after an event of this time."""
        age = position - self.born
        self.merge_at = position + int(min(max(age // 64, 1), _MAX_PERIOD_EVENTS, most))
        self.began_at, self.began_time = position, time if time == time else self.began_time
