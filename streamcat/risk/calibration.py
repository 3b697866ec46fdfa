"""From a model's score to a chance.

Effects that each raise the risk overlap, so their sum overstates the highest risks. A
piecewise-linear calibration puts that right. It is fitted to the scores that were given before
their outcomes were known:

    log-odds = z + a + b (z − centre) + c max(z − knee, 0)
"""

import math

import numpy as np

from streamcat.channels.layout import Array
from streamcat.kernels.jit import hot

SHIFT, SLOPE, BEND, CENTRE, KNEE = range(5)  # the population's `link`

_SPAN, _BINS = 14.0, 280
_SCORES = (np.arange(_BINS) + 0.5) * (2 * _SPAN / _BINS) - _SPAN
_STIFFNESS = np.array([8.0, 40.0, 15.0])
_KNEE_SPREADS = 1.5
_LEAST_SLOPE = 0.25


@hot
def chance(link: Array, z: float) -> float:
    """The chance that a score stands for."""
    bent = link[SLOPE] * (z - link[CENTRE]) + link[BEND] * max(z - link[KNEE], 0.0)
    return 1.0 / (1.0 + math.exp(-min(max(z + link[SHIFT] + bent, -_SPAN), _SPAN)))


def new_counts() -> Array:
    """Events by outcome and score."""
    return np.zeros((2, _BINS))


def count(counts: Array, scores: Array, labels: Array, weights: Array, keep: float) -> None:
    """Add events, those without a score apart, after scaling the earlier ones by `keep`."""
    known = ~np.isnan(scores)
    bins = np.clip((scores[known] + _SPAN) * (_BINS / (2 * _SPAN)), 0, _BINS - 1).astype(np.int64)
    counts *= keep
    np.add.at(counts.reshape(-1), labels[known].astype(np.int64) * _BINS + bins, weights[known])
    np.maximum(counts, 0.0, out=counts)  # what is taken back may have faded already


def fit(link: Array, counts: Array, centre: float, spread: float) -> None:
    """Damped Newton steps from the line that changes nothing, to which it is held."""
    knee, own = centre + _KNEE_SPREADS * spread, np.zeros(3)
    design = np.array([np.ones(_BINS), _SCORES - centre, np.maximum(_SCORES - knee, 0.0)])
    events = counts.sum(axis=0)
    for _ in range(6):
        p = 1.0 / (1.0 + np.exp(-_SCORES - own @ design))
        curvature = (design * events * p * (1.0 - p)) @ design.T + np.diag(_STIFFNESS)
        step = np.linalg.solve(curvature, design @ (counts[1] - events * p) - _STIFFNESS * own)
        own += step / max(2.0 * np.abs(step).max(), 1.0)
    slope = max(own[SLOPE], _LEAST_SLOPE - 1.0)
    link[:] = own[SHIFT], slope, max(own[BEND], _LEAST_SLOPE - 1.0 - slope), centre, knee
