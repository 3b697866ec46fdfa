"""The discounted level, its dispersion, and the guard against absurd counts.

Exponential smoothers run at several rates and are averaged by their recent errors. The level m
carries two negative binomials of variance m + d m^1.5: an everyday one and a wide one.
"""

import math

import numpy as np

from streamcat.jit import inline
from streamcat.regimes.live.records import LEVEL, RATES, WIDE, Record
from streamcat.regimes.special import vector_exp

_RATE = np.array([0.004, 0.02, 0.06, 0.12, 0.22, 0.36, 0.6, 0.95])
_LOSS_MEMORY = 0.98
_SHARPNESS = 0.5
_DISPERSION_RATE = 0.05
_PEAK_MEMORY = 0.98
_ABSURD = 10.0  # times the recent peak
MIN_SHAPE, MAX_SHAPE = 0.05, 1e7


@inline
def believe(entity: Record, x: float) -> float:
    """The count to learn from. A lone absurd count is cut down; a second in a row is believed."""
    absurd = x > _ABSURD * (entity.peak + 3.0)
    if absurd and entity.doubted == 0.0:
        x = min(x, 1.5 * entity.peak + 3.0)
    entity.doubted = 1.0 if absurd else 0.0
    entity.peak = max(x, _PEAK_MEMORY * entity.peak, 1e-9)
    return x


@inline
def level_variance(entity: Record, member: int) -> float:
    """The variance of LEVEL or WIDE."""
    return entity.level * (1.0 + entity.dispersion[member] * math.sqrt(entity.level))


@inline
def shape_of(mean: float, variance: float) -> float:
    """The size of the negative binomial with these moments."""
    return min(max(mean * mean / max(variance - mean, 1e-300), MIN_SHAPE), MAX_SHAPE)


@inline
def learn_dispersion(entity: Record, x: float, everyday: float, wide: float) -> None:
    """One step of online EM, given each negative binomial's share of the count."""
    m = entity.level
    rate = max(_DISPERSION_RATE, 1.0 / (entity.events + 1.0))
    seen = ((x - m) ** 2 - m) / (max(m, 1.0) * math.sqrt(max(m, 1.0)))
    floor = 0.02 / math.sqrt(m + 1.0)
    d = entity.dispersion
    d[LEVEL] = max(d[LEVEL] + rate * everyday * (min(seen, 20.0 * d[WIDE]) - d[LEVEL]), floor)
    d[WIDE] = max(d[WIDE] + rate * wide * (seen - d[WIDE]), 3.0 * d[LEVEL] + 50.0 * floor)


@inline
def learn_level(entity: Record, x: float) -> None:
    """Charge each smoother its error, move it, and average them anew."""
    levels, losses = entity.levels, entity.losses
    scale = 1.0 / (level_variance(entity, LEVEL) + 0.1 * (x - entity.level) ** 2 + 0.1)
    young = 1.0 / (entity.events + 1.0)
    for k in range(RATES):
        error = x - levels[k]
        losses[k] = _LOSS_MEMORY * losses[k] + min(error * error * scale, 30.0) + 1e-9
        levels[k] = max(levels[k] + max(_RATE[k], young) * error, 1e-9)
    least = losses[0]
    for k in range(RATES):
        least = min(least, losses[k])
    total = level = 0.0
    for k in range(RATES):
        weight = vector_exp(_SHARPNESS * (least - losses[k]))
        total += weight
        level += weight * levels[k]
    entity.level = max(level / total, 0.5 * young, 0.002)
