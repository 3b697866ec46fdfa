"""How the filter's mean depends on the parameters.

Particles have no useful derivative, so each dimension carries those of a Gaussian filter that sees
the same residuals. They only weight the residuals: an error in them costs precision, not bias.
With u the mean's distance from the level μ, P the variance, r the residual and h its information:

    predict:  u ← Φ u,      P ← Φ² P + σ²
    correct:  u ← u + P r,  P ← P / (1 + P h)
"""

from streamcat.kernels.jit import hot
from streamcat.kernels.simd import Lanes, clip, load, store
from streamcat.lava.particles import Array

# The rows of a table with a lane for each dimension: u and P, their derivatives in θ = atanh Φ and
# in ln σ, and that of u in μ.
GAP, VARIANCE, GAP_THETA, VARIANCE_THETA, GAP_NOISE, VARIANCE_NOISE, GAP_LEVEL = range(7)
TANGENTS = 7

_LIMIT = 20.0


@hot
def start(table: Array, lane: int, phi: float, variance: float) -> None:
    """Put one dimension at the stationary distribution."""
    for row in range(TANGENTS):
        table[row, lane] = 0.0
    table[VARIANCE, lane], table[VARIANCE_NOISE, lane] = variance, 2.0 * variance
    table[VARIANCE_THETA, lane] = 2.0 * phi * variance


@hot
def predict(table: Array, phi: Lanes, sigma: Lanes) -> None:
    """Move the Gaussian filter and its derivatives one step ahead."""
    square, noise = phi * phi, sigma * sigma
    slope = 1.0 - square  # of Φ in θ
    gap, variance = load(table, GAP), load(table, VARIANCE)
    store(table, GAP_THETA, phi * load(table, GAP_THETA) + slope * gap)
    turn = 2.0 * phi * slope * variance
    store(table, VARIANCE_THETA, square * load(table, VARIANCE_THETA) + turn)
    store(table, GAP_NOISE, phi * load(table, GAP_NOISE))
    store(table, VARIANCE_NOISE, square * load(table, VARIANCE_NOISE) + 2.0 * noise)
    store(table, GAP_LEVEL, phi * load(table, GAP_LEVEL))
    store(table, GAP, phi * gap)
    store(table, VARIANCE, square * variance + noise)


@hot
def correct(table: Array, residual: Lanes, information: Lanes) -> None:
    """Update the Gaussian filter and its derivatives with an outcome's residual."""
    variance = load(table, VARIANCE)
    kept = 1.0 / (1.0 + variance * information)
    store(table, GAP, clip(load(table, GAP) + variance * residual, -_LIMIT, _LIMIT))
    store(table, VARIANCE, kept * variance)
    for gap_row, variance_row in ((GAP_THETA, VARIANCE_THETA), (GAP_NOISE, VARIANCE_NOISE)):
        slope = load(table, variance_row)
        gap = kept * (load(table, gap_row) + slope * residual)
        store(table, gap_row, clip(gap, -_LIMIT, _LIMIT))
        store(table, variance_row, kept * kept * slope)
    store(table, GAP_LEVEL, kept * (1.0 + load(table, GAP_LEVEL)) - 1.0)
