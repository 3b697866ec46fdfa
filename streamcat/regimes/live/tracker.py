"""The forward filter over an entity's regimes, one count at a time.

A regime whose counts look geometric follows first-order RrNGINAR. Any other is a negative
binomial with its own shape. A regime is left for each of the others with equal probability.
"""

import math

from streamcat.kernels.jit import hot
from streamcat.regimes.live.records import Record, Records
from streamcat.regimes.special import log_gamma, log_rising
from streamcat.regimes.thinning import SMALL_COUNT, small_branches

_LEAST = 1e-100
_SURE = 0.9


@hot
def set_marginal(regime: Record, mean: float, shape: float) -> None:
    """Set a regime's mean and shape, with the constants that follow from them."""
    regime.mean, regime.shape = mean, shape
    regime.log_zero = -shape * math.log1p(mean / shape)
    regime.log_ratio = -math.log1p(shape / mean)
    regime.log_gamma = log_gamma(shape)


@hot
def log_marginal(regime: Record, x: float, log_x1: float) -> float:
    """ln P(x | regime) when the count before is unknown, given ln(x + 1)."""
    rest = log_rising(x, log_x1, regime.shape) - regime.log_gamma + x * regime.log_ratio
    return regime.log_zero + (rest if x > 0.0 else 0.0)


@hot
def predict(regimes: Records, lag: float) -> float:
    """Move the filter one step ahead. Returns the mean of the next count."""
    others = max(len(regimes) - 1, 1)
    mean = 0.0
    for j in range(len(regimes)):
        new = regimes[j]
        gain = new.thinning / (new.mean - new.thinning)
        ahead = small = 0.0
        for i in range(len(regimes)):
            old = regimes[i]
            flow = old.p * (old.stay if i == j else (1.0 - old.stay) / others)
            ahead += flow
            small += flow * min(gain * old.mean, 1.0)
        new.ahead, new.ahead_small = ahead, small
        mean += (ahead * lag + small) * new.thinning + (ahead - small) * new.mean
    return mean


@hot
def update(regimes: Records, lag: float, x: float, log_x1: float) -> float:
    """Condition the filter on x. Returns the probability that it gave x."""
    total = 0.0
    for j in range(len(regimes)):
        regime = regimes[j]
        if regime.thinning > 0.0 and x <= SMALL_COUNT:
            small, large = small_branches(lag, x, regime.thinning, regime.mean)
            joint = regime.ahead_small * small + (regime.ahead - regime.ahead_small) * large
        else:
            joint = regime.ahead * math.exp(max(log_marginal(regime, x, log_x1), -300.0))
        regime.p = joint + _LEAST * regime.ahead
        total += regime.p
    for j in range(len(regimes)):
        regimes[j].p /= total
    return total


@hot
def likeliest(regimes: Records) -> int:
    """The regime with the largest filtered probability."""
    best = 0
    for j in range(len(regimes)):
        if regimes[j].p > regimes[best].p:
            best = j
    return best


@hot
def settle(entity: Record, regimes: Records) -> None:
    """Remember the regime whenever the filter is sure of it."""
    for j in range(len(regimes)):
        if regimes[j].p > _SURE:
            entity.settled = j
