"""The BAM step of the stream, driven by the forecast's own score.

One label says little about one latent step, so the complete-data sums of `bam` barely move Φ. Here
the step keeps its form, with the slope g and Fisher information F of ln p(outcome) in their place:

    (Λ + F + λ_AMOR) B_t = (Λ + F) B_{t-1} + g + λ_AMOR μ̂

Λ is the earlier F plus the population's precision, and B is a dimension's level μ = c / (1 − Φ) and
θ = atanh Φ, in which F is nearly constant. An entity keeps the sums on both sides rather than B, so
that its estimate is always the one that today's population and σ imply.

A dimension's θ is the population's for its label, plus a part that the entity's dimensions share,
plus a smaller one of its own.
"""

import math

import numpy as np

from streamcat.kernels.jit import hot
from streamcat.lava import population
from streamcat.lava.particles import Array
from streamcat.lava.population import (
    COMMON,
    HIGHEST,
    LEVEL,
    LEVEL_SPREAD,
    LOWEST,
    NOISE,
    THETA,
    THETA_SPREAD,
    Prior,
    value,
)
from streamcat.lava.tangents import GAP_LEVEL, GAP_NOISE, GAP_THETA

# One dimension's row of evidence: Σ F and Σ (g + F B) for each parameter, Σ F between θ and ln σ,
# and μ̂ as a distance from the population's level.
LEVEL_WEIGHT, LEVEL_SUM, THETA_WEIGHT, THETA_SUM, THETA_NOISE, TARGET = range(6)
EVIDENCE = 6

# One dimension's row of estimates, and how they would follow the population's five numbers.
MU, ATANH, PHI, SIGMA, MU_LEVEL, MU_SPREAD, ATANH_THETA, ATANH_NOISE, ATANH_SPREAD = range(9)
ESTIMATES = 9

AMOR = 0.2
OWN_PART = 0.2  # the variance of a dimension's own part of θ, over that of the shared part
_MEMORY = 0.9995
_COUPLING_PRECISION = 40.0


@hot
def estimate(evidence: Array, labels: Array, prior: Prior, out: Array) -> None:
    """Solve for every dimension in `labels`."""
    spread = math.exp(2.0 * value(prior, COMMON, THETA_SPREAD))
    own, weight, pull, cross = OWN_PART * spread, 1.0 / spread, 0.0, 0.0
    for d in range(len(labels)):
        share = out[d, ATANH_THETA] = 1.0 / (1.0 + own * evidence[d, THETA_WEIGHT])
        weight += share * evidence[d, THETA_WEIGHT]
        pull += share * _pull(evidence[d], prior, labels[d])
        cross += share * evidence[d, THETA_NOISE]

    variance = 1.0 / weight
    firmness = math.exp(-2.0 * value(prior, COMMON, LEVEL_SPREAD))
    for d in range(len(labels)):
        sums, row, label, share = evidence[d], out[d], labels[d], out[d, ATANH_THETA]
        apart = share * (pull * variance + own * _pull(sums, prior, label))
        row[ATANH] = min(max(value(prior, label, THETA) + apart, LOWEST[THETA]), HIGHEST[THETA])
        row[PHI] = 1.0 - 2.0 / (math.exp(2.0 * row[ATANH]) + 1.0)
        row[SIGMA] = math.exp(value(prior, label, NOISE))
        row[ATANH_THETA] = share * variance / spread
        row[ATANH_NOISE] = -share * (cross * variance + own * sums[THETA_NOISE])
        row[ATANH_SPREAD] = 2.0 * row[ATANH_THETA] * apart

        level, scale = value(prior, label, LEVEL), 1.0 / (sums[LEVEL_WEIGHT] + firmness + AMOR)
        apart = scale * (sums[LEVEL_SUM] - sums[LEVEL_WEIGHT] * level + AMOR * sums[TARGET])
        row[MU], row[MU_LEVEL] = level + apart, scale * (firmness + AMOR)
        row[MU_SPREAD] = 2.0 * scale * firmness * apart


@hot
def _pull(sums: Array, prior: Prior, label: int) -> float:
    """The slope of the entity's log-likelihood in θ, at the population's θ and σ."""
    expected = sums[THETA_WEIGHT] * value(prior, label, THETA)
    return sums[THETA_SUM] - expected - sums[THETA_NOISE] * value(prior, label, NOISE)


@hot
def add_level(sums: Array, slopes: Array, row: Array, residual: float, weight: float) -> None:
    """Add an outcome's evidence on μ. `slopes` is the dimension's row of tangents."""
    slope = 1.0 + slopes[GAP_LEVEL]
    sums[LEVEL_WEIGHT] = _MEMORY * sums[LEVEL_WEIGHT] + weight * slope * slope
    sums[LEVEL_SUM] = _MEMORY * sums[LEVEL_SUM] + slope * (residual + weight * slope * row[MU])


@hot
def add_theta(
    sums: Array,
    slopes: Array,
    row: Array,
    log_sigma: float,
    residual: float,
    weight: float,
    step: int,
) -> None:
    """Add its evidence on θ. The earliest fades soonest, having been taken furthest from θ."""
    keep, slope = min(_MEMORY, 1.0 - 0.5 / (step + 10.0)), slopes[GAP_THETA]
    expected = slope * row[ATANH] + slopes[GAP_NOISE] * log_sigma
    sums[THETA_WEIGHT] = keep * sums[THETA_WEIGHT] + weight * slope * slope
    sums[THETA_NOISE] = keep * sums[THETA_NOISE] + weight * slope * slopes[GAP_NOISE]
    sums[THETA_SUM] = keep * sums[THETA_SUM] + slope * (residual + weight * expected)


@hot
def add_couplings(
    pairs: Array, d: int, gaps: Array, slopes: Array, phi: float, residual: float, weight: float
) -> None:
    """The same step for row d of Φ off its diagonal, where each pair is an entry and its Σ F.

    `gaps` are the dimensions' distances from their levels. The row's absolute sum is kept under 1,
    which keeps the state stable.
    """
    reach, size = (1.0 + slopes[GAP_LEVEL]) / (1.0 - phi), 1e-9
    for j in range(len(gaps)):
        slope = reach * gaps[j] * (j != d)
        pairs[j, 1] = _MEMORY * pairs[j, 1] + weight * slope * slope
        pairs[j, 0] += slope * residual / (pairs[j, 1] + _COUPLING_PRECISION * reach * reach)
        size += abs(pairs[j, 0])
    for j in range(len(gaps)):
        pairs[j, 0] *= min(0.9 * (1.0 - abs(phi)) / size, 1.0)


@hot
def population_slopes(slopes: Array, row: Array, out: Array) -> None:
    """The log-odds' slopes in the population's numbers, allowing for how the entity follows."""
    level, theta = 1.0 + slopes[GAP_LEVEL], slopes[GAP_THETA]
    out[LEVEL], out[LEVEL_SPREAD] = level * row[MU_LEVEL], level * row[MU_SPREAD]
    out[THETA], out[THETA_SPREAD] = theta * row[ATANH_THETA], theta * row[ATANH_SPREAD]
    out[NOISE] = slopes[GAP_NOISE] + theta * row[ATANH_NOISE]
    for a in range(population.SIZE):
        out[a] = np.minimum(np.maximum(out[a], -30.0), 30.0)
