"""Throughput, latency and alerts: totals for the metrics, and the last minutes for the page."""

from collections import Counter, deque
from collections.abc import Sequence
from typing import Any

import numpy as np

__all__ = ["LATENCY_EDGES", "Throughput"]

LATENCY_EDGES = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)

_KINDS = (
    *("unlikely", "sustained", "regime_change", "watch", "drift", "risk"),
    *("limit", "silence", "unreadable", "correction"),
)
_SECONDS_KEPT = 120
_SECONDS_AVERAGED = 5
_LATENCIES_KEPT = 1000


class Throughput:
    """Latency is per commit: from reading its first event until all of it is durable."""

    def __init__(self, now: float) -> None:
        self.alerts = Counter(dict.fromkeys(_KINDS, 0))
        self.latency_counts = np.zeros(len(LATENCY_EDGES) + 1, np.int64)
        self.latency_sum = 0.0
        self._started = int(now)
        self._events = Counter[int]()  # by second
        self._spent: Any = Counter()  # the same for the time that they took
        self._latencies: deque[float] = deque(maxlen=_LATENCIES_KEPT)

    def add(self, times: Sequence[float], events: Sequence[int], seconds: Sequence[float]) -> None:
        """Note some commits."""
        for time, count, took in zip(times, events, seconds, strict=True):
            self._events[int(time)] += count
            self._spent[int(time)] += took
        for second in [s for s in self._events if s < times[-1] - _SECONDS_KEPT - 1]:
            del self._events[second], self._spent[second]
        self._latencies.extend(seconds)
        self.latency_sum += sum(seconds)
        np.add.at(self.latency_counts, np.searchsorted(LATENCY_EDGES, seconds), 1)

    def load(self, now: float) -> float:
        """The share of the last seconds that commits took, from 0 to 1."""
        spent = sum(self._spent[int(now) - back] for back in range(_SECONDS_AVERAGED))
        return min(spent / (_SECONDS_AVERAGED - 1 + now % 1), 1.0)

    def recent(self, now: float) -> dict[str, Any]:
        """Events in each whole second, their present rate, and the latest commits' latency."""
        first = max(int(now) - _SECONDS_KEPT, self._started)
        history = [self._events[second] for second in range(first, int(now))]
        latest, ordered = history[-_SECONDS_AVERAGED:], sorted(self._latencies)
        p50, p99 = (ordered[int(q * len(ordered))] if ordered else None for q in (0.5, 0.99))
        rate = sum(latest) / max(len(latest), 1)
        return {"history": history, "rate": rate, "latency_p50": p50, "latency_p99": p99}
