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

from streamcat.kernels.jit import hot
from streamcat.kernels.simd import LANES, Lanes, clip, exp, load, splat, store, total
from streamcat.lava.particles import Array
from streamcat.lava.population import (
    COMMON,
    HIGHEST,
    LEVEL,
    LEVEL_SPREAD,
    LOWEST,
    NOISE,
    SIZE,
    THETA,
    THETA_SPREAD,
    Prior,
    value,
)
from streamcat.lava.tangents import GAP_LEVEL, GAP_NOISE, GAP_THETA

# The rows of a table of evidence, with a lane for each dimension: Σ F and Σ (g + F B) for each
# parameter, Σ F between θ and ln σ, and μ̂ as a distance from the population's level.
LEVEL_WEIGHT, LEVEL_SUM, THETA_WEIGHT, THETA_SUM, THETA_NOISE, TARGET = range(6)
EVIDENCE = 6

# The rows of a table of estimates. It starts with the population's `LEVEL`, `THETA` and `NOISE` for
# the label, and ends with how the entity's own would follow the population's five numbers.
USUAL = 3
MU, ATANH, PHI, SIGMA, MU_LEVEL, MU_SPREAD, ATANH_THETA, ATANH_NOISE, ATANH_SPREAD = range(3, 12)
ESTIMATES = 12

AMOR = 0.2
DIMENSION_PART = 0.2  # the variance of a dimension's own part of θ, over that of the shared part
_MEMORY = 0.9995
_COUPLING_PRECISION = 40.0


@hot
def estimate(evidence: Array, estimates: Array, tables: int, prior: Prior) -> None:
    """Solve for each dimension's μ, θ, Φ and σ from its evidence and the population's prior.

    The dimensions fill so many `tables`. A lane that is not in use has no evidence.
    """
    spread = exp(splat(2.0 * value(prior, COMMON, THETA_SPREAD)))
    dimension_variance, weight, pull, cross = (
        DIMENSION_PART * spread,
        1.0 / spread,
        splat(0.0),
        splat(0.0),
    )
    for t in range(tables):
        sums, out = evidence[t], estimates[t]
        share = 1.0 / (1.0 + dimension_variance * load(sums, THETA_WEIGHT))
        store(out, ATANH_THETA, share)
        weight += total(share * load(sums, THETA_WEIGHT))
        pull += total(share * _theta_slope(sums, out))
        cross += total(share * load(sums, THETA_NOISE))

    variance = 1.0 / weight
    level_precision = exp(splat(-2.0 * value(prior, COMMON, LEVEL_SPREAD)))
    for t in range(tables):
        sums, out = evidence[t], estimates[t]
        share = load(out, ATANH_THETA)
        apart = share * (pull * variance + dimension_variance * _theta_slope(sums, out))
        theta = clip(load(out, THETA) + apart, LOWEST[THETA], HIGHEST[THETA])
        follows = share * variance / spread
        store(out, ATANH, theta)
        store(out, PHI, 1.0 - 2.0 / (exp(2.0 * theta) + 1.0))
        store(out, SIGMA, exp(load(out, NOISE)))
        store(out, ATANH_THETA, follows)
        store(
            out,
            ATANH_NOISE,
            -1.0 * share * (cross * variance + dimension_variance * load(sums, THETA_NOISE)),
        )
        store(out, ATANH_SPREAD, 2.0 * follows * apart)

        level, known = load(out, LEVEL), load(sums, LEVEL_WEIGHT)
        scale = 1.0 / (known + level_precision + AMOR)
        apart = scale * (load(sums, LEVEL_SUM) - known * level + AMOR * load(sums, TARGET))
        store(out, MU, level + apart)
        store(out, MU_LEVEL, scale * (level_precision + AMOR))
        store(out, MU_SPREAD, 2.0 * scale * level_precision * apart)


@hot
def _theta_slope(sums: Array, estimates: Array) -> Lanes:
    """The slope of the entity's log-likelihood in θ, at the population's θ and σ."""
    expected = load(sums, THETA_WEIGHT) * load(estimates, THETA)
    return load(sums, THETA_SUM) - expected - load(sums, THETA_NOISE) * load(estimates, NOISE)


@hot
def add_level(sums: Array, slopes: Array, estimates: Array, residual: Lanes, weight: Lanes) -> None:
    """Add an outcome's evidence on μ. `slopes` is the table of tangents."""
    slope = 1.0 + load(slopes, GAP_LEVEL)
    pull = slope * (residual + weight * slope * load(estimates, MU))
    store(sums, LEVEL_WEIGHT, _MEMORY * load(sums, LEVEL_WEIGHT) + weight * slope * slope)
    store(sums, LEVEL_SUM, _MEMORY * load(sums, LEVEL_SUM) + pull)


@hot
def add_theta(
    sums: Array, slopes: Array, estimates: Array, residual: Lanes, weight: Lanes, step: int
) -> None:
    """Add an outcome's evidence on θ. Early evidence fades sooner, as it was taken far from θ."""
    keep = min(_MEMORY, 1.0 - 0.5 / (step + 10.0))
    slope, noise = load(slopes, GAP_THETA), load(slopes, GAP_NOISE)
    expected = slope * load(estimates, ATANH) + noise * load(estimates, NOISE)
    store(sums, THETA_WEIGHT, keep * load(sums, THETA_WEIGHT) + weight * slope * slope)
    store(sums, THETA_NOISE, keep * load(sums, THETA_NOISE) + weight * slope * noise)
    store(sums, THETA_SUM, keep * load(sums, THETA_SUM) + slope * (residual + weight * expected))


@hot
def add_couplings(
    pairs: Array, d: int, gaps: Array, slopes: Array, phi: float, residual: float, weight: float
) -> None:
    """Take a BAM step on row d of Φ off its diagonal. Each of `pairs` is an entry and its Σ F.

    `gaps` are the dimensions' distances from their levels. The row's absolute sum is kept under 1,
    which keeps the state stable.
    """
    reach, size = (1.0 + slopes[GAP_LEVEL, d % LANES]) / (1.0 - phi), 1e-9
    for j in range(len(gaps)):
        slope = reach * gaps[j] * (j != d)
        pairs[j, 1] = _MEMORY * pairs[j, 1] + weight * slope * slope
        pairs[j, 0] += slope * residual / (pairs[j, 1] + _COUPLING_PRECISION * reach * reach)
        size += abs(pairs[j, 0])
    for j in range(len(gaps)):
        pairs[j, 0] *= min(0.9 * (1.0 - abs(phi)) / size, 1.0)


@hot
def population_slopes(slopes: Array, estimates: Array, out: Array) -> None:
    """The log-odds' slopes in the population's numbers, allowing for how the entity follows."""
    level, theta = 1.0 + load(slopes, GAP_LEVEL), load(slopes, GAP_THETA)
    store(out, LEVEL, level * load(estimates, MU_LEVEL))
    store(out, LEVEL_SPREAD, level * load(estimates, MU_SPREAD))
    store(out, THETA, theta * load(estimates, ATANH_THETA))
    store(out, THETA_SPREAD, theta * load(estimates, ATANH_SPREAD))
    store(out, NOISE, load(slopes, GAP_NOISE) + theta * load(estimates, ATANH_NOISE))
    for a in range(SIZE):
        store(out, a, clip(load(out, a), -30.0, 30.0))
