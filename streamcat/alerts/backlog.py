"""Telling when a partitioned feed is catching up, so that silence can wait for all of it."""

from typing import Any

from streamcat.alerts.watch_list import WatchList

_SETTLE_SECONDS = 10.0  # without a sign of catching up, after which the backlog is taken as read
_GAIN_SHARE = 0.25  # of the shortest limit


class Backlog:
    """Whether a feed such as Kafka is being read faster than its events happened.

    Such a feed keeps each entity's events in order, but after an outage it may give one
    partition's half hour before any of the next partition's. By the events' times alone, the
    entities of the other partitions would then seem to have fallen silent.

    The sign of catching up is that an entity's own time gains on the service's running time.
    """

    def __init__(self, shortest: float, stored: dict[str, Any]) -> None:
        """`shortest` is the shortest limit on silence, in seconds."""
        self._least_gain = _GAIN_SHARE * shortest
        self.uptime: float = stored.get("uptime", 0.0)  # the sum of all ticks
        self._settles_at: float = stored.get("settles_at", 0.0)
        self.is_being_read = self.uptime < self._settles_at

    def note(self, watched: WatchList, slot: int, time: float) -> None:
        """Take the time of an event that came through a partitioned feed."""
        offset = time - self.uptime
        gain = offset - watched.offset[slot]  # NaN at the entity's first event
        if gain > self._least_gain:
            self._settles_at, self.is_being_read = self.uptime + _SETTLE_SECONDS, True
        if not 0.0 <= gain <= self._least_gain:
            watched.offset[slot] = offset

    def stamp(self, watched: WatchList, slot: int | None, time: float, clock: float) -> float:
        """Where such an event stands on the stream's clock.

        While the backlog is being read, that is its own time, plus however far its entity's times
        lagged behind the clock before.
        """
        if not self.is_being_read:
            if slot is not None:
                watched.lag[slot] = clock - time
            return clock
        lag = 0.0 if slot is None else watched.lag[slot]
        return min(time + (lag if lag > 0.0 else 0.0), clock)

    def tick(self, elapsed: float) -> None:
        """So many seconds have passed since the last tick."""
        self.uptime += elapsed
        self.is_being_read = self.uptime < self._settles_at

    def snapshot(self) -> dict[str, Any]:
        """What the constructor takes."""
        return {"uptime": self.uptime, "settles_at": self._settles_at}
