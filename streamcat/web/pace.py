"""How long it is since the last event, and whether that is long for this feed."""

import time
from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

__all__ = ["Pace"]

_PAUSE_SECONDS = 1.0  # commits that are closer together are one burst
_PAUSES_KEPT = 50
_LEAST_PATIENCE_SECONDS = 60.0
_PATIENCE_PAUSES = 3.0


class Pace:
    """Follows the arrival of commits, by the service's clock and not by the events' times."""

    def __init__(self) -> None:
        self.last_event_at: float | None = None  # a date, so that it outlasts a restart
        self._arrived: list[float] = []  # the last commit's monotonic time, once there is one
        self._pauses: deque[float] = deque(maxlen=_PAUSES_KEPT)

    def add(self, arrivals: Sequence[float]) -> None:
        """Note the monotonic times of some commits."""
        if not arrivals:
            return
        gaps = (later - earlier for earlier, later in pairwise([*self._arrived, *arrivals]))
        self._pauses.extend(gap for gap in gaps if gap >= _PAUSE_SECONDS)
        self._arrived = [arrivals[-1]]
        self.last_event_at = time.time() - (time.monotonic() - arrivals[-1])

    def idle_seconds(self) -> float | None:
        """Since the last event, or None if none is known of."""
        if self._arrived:
            return time.monotonic() - self._arrived[0]
        return None if self.last_event_at is None else max(time.time() - self.last_event_at, 0.0)

    def describe(self) -> dict[str, Any]:
        """The `idle` seconds, and the `patience`: the seconds after which that is unusual.

        The longest tenth of the pauses is left out, so that an outage does not excuse the next.
        """
        pauses = sorted(self._pauses)
        usual = pauses[len(pauses) * 9 // 10 - 1] if len(pauses) > 1 else 0.0
        patience = max(_PATIENCE_PAUSES * usual, _LEAST_PATIENCE_SECONDS)
        return {"idle": self.idle_seconds(), "patience": patience}
