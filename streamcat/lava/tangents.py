"""How the filter's mean depends on the parameters.

Particles have no useful derivative, so each dimension carries those of a Gaussian filter that sees
the same residuals. They only weight the residuals: an error in them costs precision, not bias.
With u the mean's distance from the level μ, P the variance, r the residual and h its information:

    predict:  u ← Φ u,      P ← Φ² P + σ²
    correct:  u ← u + P r,  P ← P / (1 + P h)
"""

from streamcat.kernels.jit import hot
from streamcat.lava.particles import Array

# One dimension's row: u and P, their derivatives in θ = atanh Φ and in ln σ, and that of u in μ.
GAP, VARIANCE, GAP_THETA, VARIANCE_THETA, GAP_NOISE, VARIANCE_NOISE, GAP_LEVEL = range(7)
TANGENTS = 7

_LIMIT = 20.0


@hot
def start(row: Array, phi: float, variance: float) -> None:
    """At the stationary distribution."""
    row[GAP] = row[GAP_THETA] = row[GAP_NOISE] = row[GAP_LEVEL] = 0.0
    row[VARIANCE], row[VARIANCE_NOISE] = variance, 2.0 * variance
    row[VARIANCE_THETA] = 2.0 * phi * variance


@hot
def predict(row: Array, phi: float, sigma: float) -> None:
    """One step ahead."""
    square, noise = phi * phi, sigma * sigma
    slope = 1.0 - square  # of Φ in θ
    row[GAP_THETA] = phi * row[GAP_THETA] + slope * row[GAP]
    row[VARIANCE_THETA] = square * row[VARIANCE_THETA] + 2.0 * phi * slope * row[VARIANCE]
    row[GAP_NOISE] *= phi
    row[VARIANCE_NOISE] = square * row[VARIANCE_NOISE] + 2.0 * noise
    row[GAP_LEVEL] *= phi
    row[GAP] *= phi
    row[VARIANCE] = square * row[VARIANCE] + noise


@hot
def correct(row: Array, residual: float, information: float) -> None:
    """Take in an outcome."""
    kept = 1.0 / (1.0 + row[VARIANCE] * information)
    row[GAP] = _bounded(row[GAP] + row[VARIANCE] * residual)
    row[GAP_THETA] = _bounded(kept * (row[GAP_THETA] + row[VARIANCE_THETA] * residual))
    row[GAP_NOISE] = _bounded(kept * (row[GAP_NOISE] + row[VARIANCE_NOISE] * residual))
    row[GAP_LEVEL] = kept * (1.0 + row[GAP_LEVEL]) - 1.0
    row[VARIANCE] *= kept
    row[VARIANCE_THETA] *= kept * kept
    row[VARIANCE_NOISE] *= kept * kept


@hot
def _bounded(x: float) -> float:
    return min(max(x, -_LIMIT), _LIMIT)
