"""Noticing that outcomes have stopped arriving.

Where silence means no, a broken feed of outcomes would teach the model that nothing happens any
more. So the monitor compares the silence with the rate at which outcomes used to come. While it is
suspicious, no event is judged. Once it has also outlasted the time by which outcomes may be late,
they have stopped: events are then passed over, until an outcome comes again.
"""

import dataclasses
import math
from enum import Enum

_FEWEST_ANSWERS = 10  # before a rate is known
_MISSED_ANSWERS = 15.0  # that a silence must have been expected to bring
_MEMORY_ANSWERS = 300.0


class Feed(Enum):
    """How the outcomes are arriving."""

    FLOWING = 0
    SUSPICIOUS = 1
    STOPPED = 2


@dataclasses.dataclass
class Monitor:
    """An *answer* is an outcome or a verdict that shows the feed to be alive.

    The names of the fields are part of the stored format.
    """

    recent_answers: float = 0.0  # with a fading memory
    recent_events: float = 0.0
    answers: int = 0  # these three are as of the last merge that found a new answer
    events: int = 0
    time: float = math.nan
    longest_silence: float = 0.0  # in seconds, with a fading memory

    def update(self, answers: int, events: int, now: float) -> None:
        """Take the totals at a merge."""
        if math.isnan(self.time):
            self.time = now
        if (new := answers - self.answers) <= 0:
            return
        kept, quiet = math.exp(-new / _MEMORY_ANSWERS), events - self.events
        # The wait for the very first answer, or through an outage, says nothing of the usual rate.
        if self.recent_answers >= _FEWEST_ANSWERS:
            quiet = min(
                quiet, round((new + _MISSED_ANSWERS) * self.recent_events / self.recent_answers)
            )
        self.recent_answers = kept * self.recent_answers + new
        self.recent_events = kept * self.recent_events + max(quiet, 1)
        silence = now - self.time if self.answers and now > self.time else 0.0
        self.longest_silence = max(kept * self.longest_silence, silence)
        self.answers, self.events, self.time = answers, events, now

    def expected(self, events: int) -> float:
        """How many answers the events since the last one would usually have brought."""
        if self.recent_answers < _FEWEST_ANSWERS:
            return 0.0
        return (events - self.events) * self.recent_answers / self.recent_events

    def feed(self, answers: int, events: int, now: float, lateness: float) -> Feed:
        """The state at these totals, if outcomes may be so many seconds late."""
        if answers > self.answers or self.expected(events) < _MISSED_ANSWERS:
            return Feed.FLOWING
        may_yet_come = 0.0 <= now - self.time <= max(lateness, 1.5 * self.longest_silence)
        return Feed.SUSPICIOUS if may_yet_come else Feed.STOPPED

    def for_another_stream(self) -> dict[str, float]:
        """What a model file keeps: only the usual rate."""
        return {"recent_answers": self.recent_answers, "recent_events": self.recent_events}
