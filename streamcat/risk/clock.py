"""The stream's own time, which no single event or entity with a wrong clock can move."""

from collections.abc import Collection
from typing import Any

import numpy as np

from streamcat.channels.layout import Array

LATEST_EVENTS = 31  # and as many entities, whose median times are the clock

_KEPT_EVENTS = 1024
_DAY_SECONDS = 86_400.0
_LONGEST_STEP_BACK = 30 * _DAY_SECONDS  # beyond which the stream has begun again


class StreamClock:
    """The earlier of two medians: of the latest events' times, and of the latest entities'.

    The first follows a log that goes through its entities one after another. The second holds when
    one entity sends a flood of events with wrong times.
    """

    def __init__(self, stored: dict[str, Any]) -> None:
        self._keys: Array = stored.get("keys", np.zeros(0, np.uint64))
        self._times: Array = stored.get("times", np.zeros(0))
        self._furthest: float = stored.get("furthest", np.nan)

    def add(self, facts: Array) -> None:
        """Take the next events."""
        # An outcome that is reported late says nothing of the present.
        rows = (
            facts["counted"]
            & ~np.isnan(facts["time"])
            & ~(facts["alone"] & (facts["outcome"] >= 0))
        )
        rows = np.flatnonzero(rows)[-_KEPT_EVENTS:]
        self._keys = np.concatenate([self._keys, facts["key"][rows]])[-_KEPT_EVENTS:]
        self._times = np.concatenate([self._times, facts["time"][rows]])[-_KEPT_EVENTS:]

    def now(self) -> float:
        """The time, or NaN if no event has had one."""
        if not len(self._times):
            return np.nan
        by_entity: dict[Any, float] = {}
        for key, time in zip(self._keys[::-1].flat, self._times[::-1].flat, strict=True):
            by_entity.setdefault(key, time)
            if len(by_entity) == LATEST_EVENTS:
                break
        groups = (self._times[-LATEST_EVENTS:].tolist(), by_entity.values())
        return float(min(map(_median, groups)))

    def days_until(self, now: float) -> float:
        """How far this time lies beyond the last that was given to `move_to`."""
        return (now - self._furthest) / _DAY_SECONDS if now > self._furthest else 0.0

    def move_to(self, now: float) -> None:
        """Note that the days until this time have been counted."""
        if not self._furthest - _LONGEST_STEP_BACK < now <= self._furthest:
            self._furthest = now

    def forget(self, key: int) -> None:
        """Keep the times of an entity's events, but not whose they were."""
        self._keys = np.where(self._keys == np.uint64(key), np.uint64(0), self._keys)

    def snapshot(self) -> dict[str, Any]:
        """What the constructor needs. The keys are part of the stored format."""
        return {"keys": self._keys, "times": self._times, "furthest": self._furthest}


def _median(times: Collection[float]) -> float:
    return sorted(times)[len(times) // 2]
