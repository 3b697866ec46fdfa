"""Which of a fit's non-zero blocks deserve to be called edges, and how stable they are."""

import math

import numpy as np

from streamcat.granger.estimators import Estimator
from streamcat.granger.patterns import Floats, Transitions
from streamcat.granger.problem import Problem
from streamcat.granger.selection import parts

MIN_WEIGHT = 0.01  # the paper's threshold
LEVEL = 0.02
_NEGLIGIBLE = 1e-9
_PARTS = 40  # sets of entities, or stretches of time, to resample from
_TOLERANCE = 1e-4


def listed(
    estimator: Estimator, problem: Problem, table: Floats, size: float, threshold: float | None
) -> list[int]:
    """The blocks to report: those over `threshold`, or by default those that stand out of noise.

    `size` is the effective number of transitions.
    """
    strengths = estimator.strengths(problem, table)
    floor = MIN_WEIGHT if threshold is None else max(threshold, _NEGLIGIBLE)
    blocks = [j for j in range(1, len(strengths)) if strengths[j] >= floor]
    if threshold is not None or not blocks:
        return blocks
    data, clear = problem.patterns, []
    fitted = loglik(problem, estimator.likelihoods(data, table))
    for j, blind in zip(blocks, estimator.blinded(data, table, blocks), strict=True):
        deviance = 2 * (fitted - loglik(problem, blind)) * size / problem.total
        freedom = _freedom(data.share[problem.block(j)], problem.marginal, size)
        if chi_square_tail(deviance, freedom) < LEVEL:
            clear.append(j)
    return clear


def loglik(problem: Problem, likelihoods: Floats) -> float:
    """The weighted log-likelihood."""
    return float((problem.patterns.weight * np.log(np.maximum(likelihoods, 1e-300))).sum())


def stability(
    estimator: Estimator,
    data: Transitions,
    rate: float,
    resamples: int,
    seed: int,
    budget: float,
) -> Floats:
    """For each source, the share of fits to a random half of the data that list it by default.

    A half is made of whole entities, or of stretches of time. `rate` is λ per unit of weight.
    """
    part, first = np.unique(parts(data, _PARTS), return_inverse=True)
    random = np.random.default_rng(seed)
    found = np.zeros(data.sources.shape[1])
    for _ in range(resamples):
        chosen = (random.permutation(len(part)) < len(part) / 2)[first]
        half = Problem.of(data.sources, data.outcome, data.totals(chosen))
        table = estimator.solve(
            half, estimator.empty(half), rate * half.total, _TOLERANCE * half.total, budget
        ).table
        size = data.effective_size * half.total / data.weight.sum()
        for j in listed(estimator, half, table, size, None):
            found[half.sources[j - 1]] += 1
    return found / resamples


def _freedom(source: Floats, target: Floats, size: float) -> float:
    """About the mean deviance of an unrelated source, given both channels' label shares.

    It is (labels − 1)(outcomes − 1) in a full table, and less where cells expect few events.
    """
    expected = np.maximum(size * np.outer(source, target), 1e-300)
    per_cell = np.minimum(2 * expected * np.log1p(1 / expected), 1.0)
    return max(float((per_cell * np.outer(1 - source, 1 - target)).sum()), 1.0)


def chi_square_tail(value: float, freedom: float) -> float:
    """The upper tail of a chi-square distribution, by Wilson and Hilferty's approximation.

    It is close enough here, and spares the import of scipy.special.
    """
    variance = 2 / (9 * freedom)
    z = (math.cbrt(value / freedom) - 1 + variance) / math.sqrt(variance)
    return math.erfc(z / math.sqrt(2)) / 2
