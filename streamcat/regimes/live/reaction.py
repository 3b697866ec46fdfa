"""How fast the level reacts, learned by each entity and by the population.

The smoothers distrust a large jump, which suits a series with late reports and lags an outbreak.
Two steps make up for that wherever they have been helping:

    b = smoothed + β₀ (last count − smoothed)
    m = b exp(β₁ growth + β₂ last years' growth + β₃ last years' distance)

Two counts in a row far above their forecasts are no late report, and take β₀ most of the way to 1.
Growth counts only after two moves the same way. A year is 52 counts. The β are weighted least
squares, with large errors down-weighted as by a t distribution and the population's as a prior.
"""

import math
from typing import NamedTuple

import numpy as np

from streamcat.kernels.jit import hot, kernel
from streamcat.kernels.linear import solve_symmetric
from streamcat.regimes.live.records import FIXED_ONE, Floats, Record
from streamcat.regimes.special import vector_exp, vector_log

CATCH_UP, GROWTH, YEAR_GROWTH, YEAR_DISTANCE = range(4)
TERMS = 4

# The rows of an entity's table, which starts as zeros. With f the features and y the error:
# - The first TERMS rows are Σ w f fᵀ, and _MOMENT is Σ w f y.
# - _OFFSETS is the entity's β less the population's.
# - _FEATURES is the f of its latest forecast.
# - _APPLIED has what each of the two steps added to that forecast, then the last error in
#   standard deviations (_LAST_Z), and the lesser of the last two such errors (_SURGE).
_MOMENT, _OFFSETS, _FEATURES, _APPLIED = range(TERMS, TERMS + 4)
ROWS = TERMS + 4
_LAST_Z, _SURGE = 2, 3

_YEAR, _SPAN = 52, 4  # counts on either side of this time last year
_RATIO_PADDING = 6.0  # added to both sides of a ratio, which small counts would otherwise swamp
_MEMORY = 0.997
_ENTITY_PRECISION, _POPULATION_PRECISION = 60.0, 10.0
_POPULATION_MEMORY = 50_000.0  # of the summed weights
_MAX_LEVERAGE = 100.0
_DEGREES = 4.0
_BEYOND_PEAK = 0.2  # of the growth that would set a record. No rise goes on for ever


class Reactions(NamedTuple):
    """Every entity's table, the population's β, and the additions to the population's sums."""

    tables: Floats  # (entities, ROWS, TERMS)
    slopes: Floats  # (TERMS,)
    sums: Floats  # (TERMS + 1, TERMS)


@hot
def restart_reaction(table: Floats) -> None:
    """Go back to the population's β, at a first count or a change of scale."""
    for row in range(ROWS):
        for k in range(TERMS):
            table[row, k] = 0.0


@hot
def learn_reaction(
    table: Floats, slopes: Floats, sums: Floats, x: float, mean: float, variance: float
) -> None:
    """Learn from x, which was forecast with this mean and variance."""
    features, error = table[_FEATURES], x - mean
    z = error / math.sqrt(variance + 1.0)
    table[_APPLIED, _SURGE], table[_APPLIED, _LAST_Z] = min(z, table[_APPLIED, _LAST_Z]), z
    size = np.float64(features[CATCH_UP]) ** 2
    for k in range(GROWTH, TERMS):
        size += (mean * features[k]) ** 2
    weight = 1.0 / max(variance + error * error / _DEGREES + 1e-3, size / _MAX_LEVERAGE)
    for a in range(TERMS):
        # The two steps are fitted apart, the second to what the first has left.
        first, stop, scale = (GROWTH, TERMS, mean) if a else (CATCH_UP, GROWTH, 1.0)
        slope = weight * scale * features[a]
        _add(table, sums, _MOMENT, a, slope * (error + scale * table[_APPLIED, first]))
        for b in range(first, stop):
            _add(table, sums, a, b, slope * scale * features[b])

    for a in range(TERMS):  # one Gauss-Seidel sweep an event keeps up with the solution
        pull = table[_MOMENT, a] - _ENTITY_PRECISION * table[_OFFSETS, a]
        for b in range(TERMS):
            pull -= table[a, b] * (slopes[b] + table[_OFFSETS, b])
        offset = table[_OFFSETS, a] + pull / (table[a, a] + _ENTITY_PRECISION)
        table[_OFFSETS, a] = offset if abs(offset) > 1e-12 else 0.0


@hot
def _add(table: Floats, sums: Floats, a: int, b: int, term: float) -> None:
    """Add a clipped term to one cell of the entity's fading sums, and of the population's."""
    term = min(max(term, -10.0 * _MAX_LEVERAGE), 10.0 * _MAX_LEVERAGE)
    table[a, b] = _MEMORY * table[a, b] + term + 1e-12  # never subnormal, which is slow
    sums[a, b] += int(term * FIXED_ONE)


@hot
def react(entity: Record, table: Floats, slopes: Floats, window: Floats, latest: int) -> None:
    """Apply both steps to `entity.level`. The last count is `window[latest]`."""
    features, smoothed, x = table[_FEATURES], entity.level, window[latest]
    features[CATCH_UP] = x - entity.average if x != np.float32(entity.average) else 0.0
    share = min(max(slopes[CATCH_UP] + table[_OFFSETS, CATCH_UP], -0.3), 1.0)
    share += (1.0 - share) * 0.7 * min(max(table[_APPLIED, _SURGE] - 1.5, 0.0), 1.0)
    base = max(smoothed + share * features[CATCH_UP], 0.3 * smoothed)

    before, earlier = window[latest - 1], window[latest - 2]  # a negative index wraps
    steady = entity.age >= 3.0 and (x > before > earlier or x < before < earlier)
    features[GROWTH] = _log_ratio(x, before, _RATIO_PADDING) if steady else 0.0
    _yearly_features(features, window, latest, min(int(entity.age), len(window)), base)
    season = 0.0
    for k in range(YEAR_GROWTH, TERMS):
        season += (slopes[k] + table[_OFFSETS, k]) * features[k]
    growth = (slopes[GROWTH] + table[_OFFSETS, GROWTH]) * features[GROWTH]

    room = vector_log(max(entity.peak / base, 1.0))
    rise = min(max(season + growth, -1.0), 1.0)
    if rise > room:
        rise = room + _BEYOND_PEAK * min(rise - room, max(growth, 0.0))
    entity.level = max(base * vector_exp(rise), 0.002)
    table[_APPLIED, CATCH_UP], table[_APPLIED, GROWTH] = entity.level - smoothed, rise


@hot
def _yearly_features(
    features: Floats, window: Floats, latest: int, known: int, base: float
) -> None:
    """Fill in the two features that come from this time of year in the last two years."""
    years = min(max(known - _SPAN, 0) // _YEAR, 2)
    before = after = 0.0
    for year in range(1, years + 1):
        for k in range(_SPAN):
            before += window[latest - year * _YEAR - k]
            after += window[latest - year * _YEAR + 1 + k]
    features[YEAR_GROWTH] = features[YEAR_DISTANCE] = 0.0
    if years:
        before, after = before / (years * _SPAN), after / (years * _SPAN)
        features[YEAR_GROWTH] = _log_ratio(after, before, _RATIO_PADDING / 3.0)
        features[YEAR_DISTANCE] = _log_ratio(0.5 * (before + after), base, _RATIO_PADDING / 3.0)


@hot
def _log_ratio(above: float, below: float, offset: float) -> float:
    return min(max(math.log((above + offset) / (below + offset)), -1.5), 1.5)


@kernel
def merge_reactions(moments: Floats, sums: Floats, slopes: Floats) -> None:
    """Add the entities' new sums to the population's `moments`, and solve for its β."""
    weight, system = 1e-9, np.empty((TERMS, TERMS))
    for a in range(TERMS):
        weight += moments[a, a]
    keep = min(_POPULATION_MEMORY / weight, 1.0)
    for a in range(TERMS + 1):
        for b in range(TERMS):
            moments[a, b] = keep * moments[a, b] + sums[a, b] / FIXED_ONE
    for a in range(TERMS):
        slopes[a] = moments[_MOMENT, a]
        for b in range(TERMS):
            system[a, b] = moments[a, b] + _POPULATION_PRECISION * (a == b)
    solve_symmetric(system, slopes, TERMS)
