"""Figures of merit from histograms, which a replay's summary and `evaluate` both use.

`no` and `yes` count events by bin of their score, from the lowest score to the highest, along the
last axis. Any leading axes are resamples. A figure that cannot be had is NaN.
"""

from typing import Any

import numpy as np

from streamcat.channels.layout import Array


def ratio(top: Any, bottom: Any) -> Any:
    """A quotient, which is NaN where nothing was counted."""
    return top / np.where(bottom > 0, bottom, np.nan)


def auroc(no: Array, yes: Array) -> Any:
    """The chance that a yes outranks a no, with ties counted as half.

    >>> float(auroc(np.array([3.0, 1.0]), np.array([0.0, 2.0])))
    0.875
    """
    outranked = no.cumsum(axis=-1) - no / 2
    return ratio((yes * outranked).sum(axis=-1), no.sum(axis=-1) * yes.sum(axis=-1))


def average_precision(no: Array, yes: Array) -> Any:
    """The mean, over the yeses, of the share of yeses among the events that score as high."""
    true, false = (counts[..., ::-1].cumsum(axis=-1) for counts in (yes, no))
    precision = true / np.maximum(true + false, 1e-300)
    mean = ratio((yes[..., ::-1] * precision).sum(axis=-1), true[..., -1])
    return np.where(false[..., -1] > 0, mean, np.nan)


def calibration_slope(no: Array, yes: Array, log_odds: Array) -> Any:
    """The slope of a logistic regression of the outcome on each bin's forecast `log_odds`.

    It is 1 for honest forecasts, and less for ones that are too extreme.
    """
    events, is_usable = no + yes, (no.sum(axis=-1) > 0) & (yes.sum(axis=-1) > 0)
    total = np.maximum(events.sum(axis=-1, keepdims=True), 1e-300)
    x = log_odds - (events * log_odds).sum(axis=-1, keepdims=True) / total
    rate = np.clip(yes.sum(axis=-1, keepdims=True) / total, 1e-9, 1.0 - 1e-9)
    intercept, slope = np.log(rate / (1.0 - rate)), np.zeros_like(total)
    for _ in range(30):
        p = 1.0 / (1.0 + np.exp(-np.clip(intercept + slope * x, -30.0, 30.0)))
        weight, residual = events * p * (1.0 - p), yes - events * p
        a, b, c, first, second = (
            term.sum(axis=-1, keepdims=True)
            for term in (weight, weight * x, weight * x * x, residual, residual * x)
        )
        determinant = np.maximum(a * c - b * b, 1e-12)
        steps = (c * first - b * second) / determinant, (a * second - b * first) / determinant
        damping = np.maximum(np.maximum(np.abs(steps[0]) / 2.0, np.abs(steps[1]) * 2.0), 1.0)
        intercept, slope = intercept + steps[0] / damping, slope + steps[1] / damping
        if np.abs(steps[1]).max() < 1e-7:
            break
    return np.where(is_usable & (c[..., 0] > 1e-9), slope[..., 0], np.nan)


def number(figure: Any) -> float | None:
    """A figure as JSON holds it."""
    return float(figure) if np.isfinite(figure) else None
