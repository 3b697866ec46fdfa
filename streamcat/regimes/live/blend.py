"""The forecast of a count: a mixture of four members, weighted by how well each has done.

The members are two negative binomials around the level (`LEVEL` and `WIDE`), a heavy tail (`HEAVY`)
and the regimes (`REGIMES`).
"""

import math

from streamcat.kernels.jit import hot
from streamcat.regimes.live.estimate import variance_of
from streamcat.regimes.live.histogram import (
    add_negative_binomial,
    add_thinned,
    clear,
    finish,
)
from streamcat.regimes.live.level import level_variance, shape_of
from streamcat.regimes.live.records import (
    HEAVY,
    LEVEL,
    MEMBERS,
    REGIMES,
    WIDE,
    Floats,
    Record,
    Records,
)
from streamcat.regimes.special import log1p, log_gamma, log_rising

_RATE = 0.04
_SHOCK_RATE = 0.004
_LEAST_WEIGHT = 1e-4  # lets a member come back
_WORTH_SERVING = 2e-3  # a lighter part is left out, which saves its time and sharpens the tail


@hot
def level_probability(entity: Record, member: int, x: float, log_x1: float) -> float:
    """The probability that the member LEVEL or WIDE gives to x. `log_x1` is ln(x + 1)."""
    mean = entity.level
    size = shape_of(mean, level_variance(entity, member))
    log_p = -size * log1p(mean / size)
    if x > 0.0:
        log_p += log_rising(x, log_x1, size) - log_gamma(size) - x * log1p(size / mean)
    return math.exp(min(max(log_p, -230.0), 0.0))


@hot
def heavy_scale(entity: Record) -> float:
    """The scale of the heavy member, which puts its mean near the level."""
    return entity.level + 0.5


@hot
def learn_weights(entity: Record, shares: Floats) -> None:
    """Turn the members' probabilities into their shares of the count, and move towards those."""
    weights, total = entity.weights, 0.0
    for k in range(MEMBERS):
        shares[k] *= weights[k]
        total += shares[k]
    rate = max(_RATE, 1.5 / (entity.events + 6.0))
    for k in range(MEMBERS):
        shares[k] /= total
        weights[k] = max(weights[k] + rate * (shares[k] - weights[k]), _LEAST_WEIGHT)
    # Shocks are rare, so a series that has had some keeps a heavy tail for much longer.
    entity.shocks += _SHOCK_RATE * (shares[HEAVY] ** 2 + 1e-9 - entity.shocks) * (entity.age > 8.0)
    weights[HEAVY] = max(weights[HEAVY], entity.shocks)


@hot
def forecast(entity: Record, regimes: Records, cells: Floats) -> None:
    """Write the histogram of the next count into the entity's row."""
    weights = entity.weights
    centre, variance, top = _extent(entity, regimes)
    clear(entity, cells, centre, math.sqrt(variance), top)
    for member in (LEVEL, WIDE):
        if weights[member] > _WORTH_SERVING:
            variance = level_variance(entity, member)
            add_negative_binomial(entity, cells, weights[member], entity.level, variance)
    for j in range(len(regimes)):
        regime = regimes[j]
        weight = weights[REGIMES] * regime.ahead
        if weight <= _WORTH_SERVING:
            continue
        if regime.shape == 1.0:
            add_thinned(entity, cells, weights[REGIMES], regime)
        else:
            add_negative_binomial(entity, cells, weight, regime.mean, variance_of(regime))
    finish(entity, cells, weights[HEAVY], heavy_scale(entity))


@hot
def _extent(entity: Record, regimes: Records) -> tuple[float, float, float]:
    """The moments of the part that most needs fine cells, and a count far above every part."""
    centre, variance = entity.level, level_variance(entity, LEVEL)
    neediest = _need(entity.weights[LEVEL] + entity.weights[WIDE], centre, variance)
    top = max(_reach(centre, level_variance(entity, WIDE)), 16.0 * heavy_scale(entity))
    for j in range(len(regimes)):
        regime = regimes[j]
        weight, regime_variance = entity.weights[REGIMES] * regime.ahead, variance_of(regime)
        if weight > _WORTH_SERVING:
            top = max(top, _reach(regime.mean, regime_variance))
            need = _need(weight, regime.mean, regime_variance)
            if need > neediest:
                centre, variance, neediest = regime.mean, regime_variance, need
    return centre, variance, top


@hot
def _need(weight: float, mean: float, variance: float) -> float:
    """How much a part gains from fine cells: it is heavy, and narrow for its size."""
    return weight * weight * math.sqrt((mean + 1.0) / math.sqrt(variance + 1.0))


@hot
def _reach(mean: float, variance: float) -> float:
    """A count far in the upper tail of a negative binomial with these moments."""
    variance = min(variance, mean + 20.0 * mean * mean)
    return mean + 5.0 * math.sqrt(variance) + 6.0 * variance / mean
