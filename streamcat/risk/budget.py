"""Placing the threshold of a risk's alerts, so that they keep to their budget.

An event's *priority* is the log-odds of its risk, or the logarithm of risk times amount. The
threshold is a quantile of the recent priorities. Since an entity does not alert at every event, the
share of events above it must be some multiple of the budget, and feedback learns that multiple.
Alerts beyond the budget are a debt, which holds the threshold up until it is paid back.
"""

import math
from typing import Any

import numpy as np

from streamcat.channels.layout import Array
from streamcat.config.alerts import AlertSettings
from streamcat.kernels.jit import hot

BINS = 1200
NEVER = 1e6  # a threshold that nothing reaches

_LOWEST, _BIN_WIDTH = -16.0, 0.035
_DEFAULT_SHARE = 0.005  # which places the threshold, for `concern`, when alerts are off
_AIM = 0.98  # of the budget
_MEMORY_ALERTS = 100.0  # the histogram remembers as many events as would raise so many
_MEMORY_DAYS = 14.0  # for the number of events a day
_LEAST_LIFT = 0.4  # log-odds above the base rate, so that a model which knows nothing stays quiet
_MULTIPLE_RANGE = (-2.0, 4.0)  # of its logarithm
_STORED = ("priorities", "log_multiple", "debt", "allowed", "events", "days", "quantile")


@hot
def count_priority(histogram: Array, priority: float) -> None:
    """Add an event to a worker's histogram."""
    histogram[int(min(max((priority - _LOWEST) / _BIN_WIDTH, 0.0), BINS - 1.0))] += 1


def log_odds(p: float) -> float:
    """Of a probability, which may be 0 or 1."""
    return math.log(p / (1.0 - p)) if 0.0 < p < 1.0 else math.copysign(NEVER, p - 0.5)


class Budget:
    """The state of one risk's threshold."""

    def __init__(self, alerts: AlertSettings, by_amount: bool) -> None:
        self._alerts, self._by_amount = alerts, by_amount
        self.priorities = np.zeros(BINS)
        self.log_multiple = 0.0
        self.debt = 0.0  # in alerts; below 0 it is a small credit
        self.allowed = 0.0  # alerts so far
        self.events = self.days = 0.0  # with a fading memory
        self.quantile = NEVER  # as of the last time that there were enough priorities

    def spend(self, raised: int, priorities: Array, days: float, base_rate: float) -> None:
        """Take a period's alerts, its histogram of priorities, and its length."""
        events, fading = int(priorities.sum()), math.exp(-days / _MEMORY_DAYS)
        self.events, self.days = fading * self.events + events, fading * self.days + days
        per_day = self._alerts.risk_per_day
        allowed = _AIM * (per_day * days if per_day else self._share * events)
        is_at_floor = self.quantile < self._floor(base_rate)
        if self._alerts.risk_above is None and self.quantile < NEVER:
            self.allowed += allowed
            self.debt = max(self.debt + raised - allowed, -self._slack)
            step = 0.5 * (allowed - raised) / (allowed + 6.0)
            step = max(min(step, 0.0) if is_at_floor else step, -1.0)
            self.log_multiple = float(np.clip(self.log_multiple + step, *_MULTIPLE_RANGE))
        self.priorities *= math.exp(-events * self._share / _MEMORY_ALERTS)
        self.priorities += priorities

    def place(self, base_rate: float) -> float:
        """The threshold, under the present settings."""
        if self._alerts.risk_above is not None:
            return log_odds(self._alerts.risk_above)
        events = self.priorities.sum()
        if events * self._share >= 0.5:
            brake = max(self.debt, 0.0) / self._slack
            wanted = min(self._share * math.exp(self.log_multiple - min(brake, 20.0)), 1.0) * events
            # Fewer than one of the recent events can pass only if it outdoes them all by a margin.
            self.quantile = self._passed_by(max(wanted, 0.5)) + 0.3 * math.log(max(0.5 / wanted, 1))
        return max(self.quantile, self._floor(base_rate))

    def snapshot(self) -> dict[str, Any]:
        """Everything that `restore` needs. The keys are part of the stored format."""
        return {key: getattr(self, key) for key in _STORED} | {"by_amount": self._by_amount}

    def restore(self, stored: dict[str, Any]) -> None:
        """Go on from a `snapshot`, unless its priorities were of another kind."""
        for key in stored.keys() & _STORED if stored["by_amount"] == self._by_amount else ():
            setattr(self, key, stored[key])

    @property
    def _share(self) -> float:
        """The budget as a share of the events."""
        if self._alerts.risk_per_day:
            share = self._alerts.risk_per_day * self.days / max(self.events, 1.0)
            return min(max(share, 1e-9), 1.0)
        return self._alerts.risk_per_1000 / 1000 or _DEFAULT_SHARE

    @property
    def _slack(self) -> float:
        """The debt that cuts the share of events above the threshold by a factor of e."""
        return 1.0 + 0.04 * min(self.allowed, 2000.0)

    def _floor(self, base_rate: float) -> float:
        return -NEVER if self._by_amount else log_odds(base_rate) + _LEAST_LIFT

    def _passed_by(self, events: float) -> float:
        """The priority that so many of the recent events have passed."""
        from_top = self.priorities[::-1].cumsum()
        whole_bins = min(int(np.searchsorted(from_top, events)), BINS - 1)
        in_bin = self.priorities[BINS - 1 - whole_bins]
        part_below = (from_top[whole_bins] - events) / in_bin if in_bin else 0.0
        return float(_LOWEST + _BIN_WIDTH * (BINS - 1 - whole_bins + part_below))
