"""A regime's parameters from weighted sums of counts and from the population."""

import math

from streamcat.kernels.jit import hot
from streamcat.regimes.live.level import shape_of
from streamcat.regimes.live.records import (
    FIRST,
    PRIOR_LOG,
    PRIOR_LOG_SQUARED,
    PRIOR_STAY,
    PRIOR_WEIGHT,
    SECOND,
    SQUARED_STEP,
    STAYS,
    STEPS,
    WEIGHT,
    Floats,
    Record,
)
from streamcat.regimes.live.tracker import set_marginal

_LEAST_MEAN = 0.01
UNINFORMED = 1.0  # variance of ln(1 + mean) between entities, above which they share nothing
_STAY_EVENTS = 100.0  # the population's stay probability counts as so many events
_GEOMETRIC_BAND = 1.6  # a variance within this factor of μ(1 + μ) is taken as geometric
_LARGEST_THINNED_MEAN = 30.0


@hot
def add_sums(x: Floats, share: Floats, stayed: Floats, first: int, stop: int, sums: Floats) -> None:
    """Add the events from `first` to `stop` to one regime's sums."""
    weight = total = squares = steps = stays = squared_step = 0.0
    counts, shares = x[first:stop], share[first:stop]
    for t in range(len(counts)):
        weight += shares[t]
        total += shares[t] * counts[t]
        squares += shares[t] * counts[t] * counts[t]
    first = max(first, 1)
    counts, shares, both = x[first - 1 :], share[first - 1 :], stayed[first:stop]
    for t in range(len(both)):
        steps += shares[t]
        stays += both[t]
        squared_step += both[t] * (counts[t + 1] - counts[t]) ** 2
    sums[WEIGHT] += weight
    sums[FIRST] += total
    sums[SECOND] += squares
    sums[STEPS] += steps
    sums[STAYS] += stays
    sums[SQUARED_STEP] += squared_step


@hot
def prior_mean(prior: Floats) -> float:
    """The population's typical mean for a regime."""
    return max(math.expm1(prior[PRIOR_LOG] / prior[PRIOR_WEIGHT]), _LEAST_MEAN)


@hot
def prior_stay(prior: Floats, states: int) -> float:
    """The population's typical probability of staying in a regime."""
    return prior[PRIOR_STAY] / prior[PRIOR_WEIGHT] if states > 1 else 1.0


@hot
def spread_between(prior: Floats) -> float:
    """The variance between entities of a regime's ln(1 + mean)."""
    typical = prior[PRIOR_LOG] / prior[PRIOR_WEIGHT]
    return max(prior[PRIOR_LOG_SQUARED] / prior[PRIOR_WEIGHT] - typical * typical, 0.0)


@hot
def estimate(regime: Record, sums: Floats, prior: Floats, states: int) -> None:
    """Moment estimates, drawn towards the population while the regime has few events."""
    weight = sums[WEIGHT] + 1e-9
    sample_mean = sums[FIRST] / weight
    variance = max(sums[SECOND] / weight - sample_mean * sample_mean, 0.0)
    mean = _borrowed_mean(regime.mean, sample_mean, weight, prior)
    # Start from the geometric, and give it up as fast as the evidence allows.
    doubt = 1.0 / (1.0 + (weight / 4.0) ** 2)
    relative = (variance + (mean - sample_mean) ** 2 + 1e-3) / (mean * (1.0 + mean))
    relative = math.exp((1.0 - doubt) * math.log(max(relative, 0.5 / (1.0 + mean))))
    geometric = 1.0 / _GEOMETRIC_BAND < relative < _GEOMETRIC_BAND
    set_marginal(regime, mean, 1.0 if geometric else shape_of(mean, relative * mean * (1.0 + mean)))
    regime.weight, regime.thinning = weight, 0.0
    if geometric and mean <= _LARGEST_THINNED_MEAN:
        regime.thinning = _thinning(sums, mean, variance)
    stays = sums[STAYS] + _STAY_EVENTS * prior_stay(prior, states)
    stay = stays / (sums[STEPS] + _STAY_EVENTS)
    regime.stay = min(max(stay, 0.8), 0.998) if states > 1 else 1.0


@hot
def _borrowed_mean(current: float, sample_mean: float, weight: float, prior: Floats) -> float:
    """A regime's mean, shrunk toward the population's: the more so, the more alike entities are."""
    typical = prior[PRIOR_LOG] / prior[PRIOR_WEIGHT]
    between = spread_between(prior)
    worth = 0.5 / (between + 0.05) if between <= UNINFORMED else 0.0
    distance = (typical - math.log1p(sample_mean if weight > 0.5 else current)) ** 2 / (
        between + 0.25
    )
    worth *= 1.0 / (1.0 + distance) if distance < 9.0 else 0.0  # an outsider borrows nothing
    worth *= max(1.0 - weight / 40.0, 0.0)
    inertia = max(1.0 - weight, 0.0)  # an unvisited regime stays where it is
    total = weight * math.log1p(sample_mean) + worth * typical + inertia * math.log1p(current)
    return max(math.expm1(total / (weight + worth + inertia)), _LEAST_MEAN)


@hot
def _thinning(sums: Floats, mean: float, variance: float) -> float:
    """Estimate α as the lag-one correlation, less a standard error so that noise gives 0."""
    stays = sums[STAYS] + 1e-9
    correlation = 1.0 - sums[SQUARED_STEP] / (2.0 * stays * variance + 1e-9)
    alpha = min(correlation - 1.0 / math.sqrt(stays), 0.9 * mean / (1.0 + mean))
    return alpha if alpha > 0.05 and variance > 0.0 else 0.0


@hot
def variance_of(regime: Record) -> float:
    """The variance of a regime's marginal."""
    return regime.mean * (1.0 + regime.mean / regime.shape)
