"""The discounted level and its dispersion.

Exponential smoothers run at several rates and are averaged by their recent errors. The average
then leans towards the count one season ago, if that has been helping. The resulting level m
carries two negative binomials of variance m + d m^1.5: an everyday one and a wide one.
"""

import math

import numpy as np

from streamcat.kernels.jit import hot
from streamcat.regimes.live.records import LEVEL, RATES, SEASONS, WIDE, Floats, Record
from streamcat.regimes.special import vector_exp

_RATE = np.array([0.004, 0.02, 0.06, 0.12, 0.22, 0.36, 0.6, 0.95])
_STEADY_RATE = np.minimum(_RATE, 0.3)
_JUMP = 0.5  # of the level. Faster rates chase drift, but not a missed report and its catch-up.
_MEMORY = 0.98  # of the smoothers' losses and the seasons' sums
_SHARPNESS = 0.25
_SEASON_EVIDENCE = 3.0  # the squared t-statistic at which a season starts to count
_NOISE_RATE = 0.04
_DISPERSION_RATE = 0.05
_LEAST_SHAPE, _MOST_SHAPE = 0.05, 1e7
_TINY = 1e-9  # keeps decaying sums from going subnormal, which is slow


@hot
def level_variance(entity: Record, member: int) -> float:
    """The variance of LEVEL or WIDE."""
    return entity.level * (1.0 + entity.dispersion[member] * math.sqrt(entity.level))


@hot
def shape_of(mean: float, variance: float) -> float:
    """The size of the negative binomial with these moments."""
    return min(max(mean * mean / max(variance - mean, 1e-100), _LEAST_SHAPE), _MOST_SHAPE)


@hot
def restart_level(entity: Record, x: float) -> None:
    """Start afresh at x, as the first count or after a change of scale."""
    for k in range(RATES):
        entity.levels[k], entity.losses[k] = x, 0.0
    for k in range(len(SEASONS)):
        entity.season_gain[k] = entity.season_spread[k] = entity.season_departure[k] = 0.0
    entity.age, entity.noise, entity.average, entity.peak = 1.0, 0.0, x, x
    entity.level, entity.doubts = max(x, 0.5), 0.0
    entity.dispersion[LEVEL], entity.dispersion[WIDE] = 0.5, 1.5 + math.sqrt(x)


@hot
def learn_dispersion(entity: Record, x: float, everyday: float) -> None:
    """One step of online EM, given the everyday negative binomial's share of the count."""
    m, d = entity.level, entity.dispersion
    rate = max(_DISPERSION_RATE, 1.0 / (entity.age + 1.0))
    seen = ((x - m) ** 2 - m) / (max(m, 1.0) * math.sqrt(max(m, 1.0)))
    floor = 0.02 / math.sqrt(m + 1.0)
    d[LEVEL] = max(d[LEVEL] + rate * everyday * (min(seen, 20.0 * d[WIDE]) - d[LEVEL]), floor)
    wide = d[WIDE] + rate * (1.0 - everyday) * (seen - d[WIDE])
    d[WIDE] = max(wide, 3.0 * d[LEVEL] + 50.0 * floor)


@hot
def learn_level(entity: Record, x: float, window: Floats, latest: int) -> None:
    """Learn from x, which is `window[latest]`, and set the level for the next count."""
    error = x - entity.average
    entity.noise += max(_NOISE_RATE, 1.0 / entity.age) * (error * error + _TINY - entity.noise)
    scale = 1.0 / (entity.noise + 0.1)
    entity.age += 1.0
    _move_smoothers(entity, x, scale)
    seasonal = _seasonal_term(entity, error, scale, window, latest)
    entity.level = max(entity.average + seasonal, 0.5 / entity.age, 0.002)


@hot
def _move_smoothers(entity: Record, x: float, scale: float) -> None:
    """Update each smoother with x, and average them by their recent losses."""
    levels, losses = entity.levels, entity.losses
    young, jump = 1.0 / entity.age, (_JUMP * (entity.average + 1.0)) ** 2
    for k in range(RATES):
        error = x - levels[k]
        losses[k] = _MEMORY * losses[k] + error * error * scale + _TINY
        rate = _STEADY_RATE[k] + (_RATE[k] - _STEADY_RATE[k]) * jump / (jump + error * error)
        levels[k] = max(levels[k] + max(rate, young) * error, _TINY)
    least = losses[0]
    for k in range(RATES):
        least = min(least, losses[k])
    total = average = 0.0
    for k in range(RATES):
        weight = vector_exp(_SHARPNESS * (least - losses[k]))
        total += weight
        average += weight * levels[k]
    entity.average = average / total


@hot
def _seasonal_term(
    entity: Record, error: float, scale: float, window: Floats, latest: int
) -> float:
    """What to add to the level for the season that has lately predicted the errors best.

    For each season, the error is regressed on how far the count a season ago lay from the average.
    """
    gain, spread, departure = entity.season_gain, entity.season_spread, entity.season_departure
    best, lean = _SEASON_EVIDENCE, 0.0
    for k, season in enumerate(SEASONS):
        gain[k] = _MEMORY * gain[k] + error * departure[k] * scale + _TINY
        spread[k] = _MEMORY * spread[k] + departure[k] ** 2 * scale + _TINY
        # A negative index wraps, as the ring does.
        departure[k] = window[latest + 1 - season] - entity.average if entity.age >= season else 0.0
        slope = max(gain[k], 0.0) / (spread[k] + 1.0)
        if slope * gain[k] > best:
            best = slope * gain[k]
            lean = min(slope, 1.0) * (1.0 - _SEASON_EVIDENCE / best) * departure[k]
    return lean
