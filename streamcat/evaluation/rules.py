"""Turning any score into alerts, so that it can be set beside a risk at the same rate of alerts.

A score alerts when it reaches a threshold. With a horizon, the entity is then quiet for that long.
Before an entity's verdict it alerts once. Single events each alert for themselves.
"""

import math

import numpy as np

from streamcat.channels.layout import Array
from streamcat.config.risk import Question
from streamcat.evaluation.scored import Scored
from streamcat.kernels.jit import hot

_SEARCH_STEPS = 12


class Rule:
    """A threshold on one model's score. Give it the scored events in order, once.

    Scores such as NEWS2 have few values. So that any rate can be met, `tie_share` of the episodes
    alert at the threshold itself, and the others only above it.
    """

    def __init__(
        self, scored: Scored, model: str, threshold: float, tie_share: float = 1.0
    ) -> None:
        self._column, self.threshold, self._tie_share = (
            scored.models.index(model),
            threshold,
            tie_share,
        )
        self._is_single = scored.risk.question is Question.EVENT
        self._quiet_seconds = scored.risk.horizon or math.inf
        self._last_alerts = np.full(0 if self._is_single else scored.episodes, -np.inf)

    def alerts(self, events: Array) -> Array:
        """Which of the next events alert."""
        scores = events["scores"][:, self._column]
        raised, ties = scores > self.threshold, np.flatnonzero(scores == self.threshold)
        raised[ties] = events["episode"][ties] * 0.6180339887498949 % 1.0 < self._tie_share
        if not self._is_single:
            rows = np.flatnonzero(raised)
            kept, times = np.ones(len(rows), np.bool_), np.nan_to_num(events["time"][rows])
            _keep_apart(
                events["episode"][rows], times, self._quiet_seconds, self._last_alerts, kept
            )
            raised[rows] = kept
        return raised


def rule_at_rate(scored: Scored, model: str, alerts: int) -> Rule | None:
    """The rule on a model's score that raises about so many alerts, found with hindsight."""
    sample = np.sort(scored.sample["scores"][:, scored.models.index(model)])
    sample = sample[~np.isnan(sample)][::-1]
    if not (alerts and len(sample)):
        return None

    def passed_by(share: float) -> Rule:
        threshold = sample[min(int(share * len(sample)), len(sample) - 1)]
        above, level = (sample > threshold).sum(), (sample == threshold).sum()
        return Rule(scored, model, float(threshold), (share * len(sample) - above) / level)

    low, high = math.log(0.5 * alerts / len(scored)), 0.0  # of the share of the events that pass
    for _ in range(_SEARCH_STEPS):
        rule = passed_by(math.exp(middle := (low + high) / 2))
        raised = sum(int(rule.alerts(events).sum()) for events in scored.chunks())
        if abs(raised - alerts) <= 0.002 * alerts:
            break
        low, high = (middle, high) if raised < alerts else (low, middle)
    return passed_by(math.exp(middle))


@hot
def _keep_apart(episodes: Array, times: Array, quiet: float, last: Array, kept: Array) -> None:
    for i in range(len(episodes)):
        kept[i] = times[i] - last[episodes[i]] >= quiet
        if kept[i]:
            last[episodes[i]] = times[i]
