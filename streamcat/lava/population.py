"""What entities share in the stream: where each label's parameters start, and how far they stray.

Every label has five numbers, each the channel's common value plus the label's own offset. They take
one joint Gauss-Newton step on the log-likelihood of all forecasts, because they trade against each
other: more noise looks much like more persistence, and so do unlike levels.
"""

from typing import NamedTuple

import numpy as np

from streamcat.kernels.jit import hot, kernel
from streamcat.kernels.linear import solve_symmetric
from streamcat.kernels.simd import Lanes, load, store
from streamcat.lava.particles import Array

# The mean level μ, the mean of θ = atanh Φ, ln σ, and ln of the entities' spread in μ and in θ.
LEVEL, THETA, NOISE, LEVEL_SPREAD, THETA_SPREAD = range(5)
SIZE = 5
COMMON = 0  # code 0 never has a dimension, so its row holds the common values

# Noise of 0.8 on every label is about Σ = I against a reference. Its prior is narrow, so that
# labels without memory read as a low Φ, and not as any Φ with no noise.
START = np.array([0.0, 0.7, np.log(0.8), np.log(0.8), np.log(0.4)])
LOWEST = np.array([-6.0, -1.0, -3.0, -3.0, -2.5])
HIGHEST = np.array([6.0, 2.7, 1.0, 1.2, 0.0])
COMMON_PRECISION = 1.0 / np.array([1.0, 1.0, 0.15, 1.0, 0.6]) ** 2
_OFFSET_PRECISION = 1.0 / np.array([0.5, 0.12, 0.4, 0.01, 0.001]) ** 2

_UNIT = 2.0**28  # sums are integers, in multiples of 1 / _UNIT
_MAX_STEP = 0.15
_MAX_MEMORY_EVENTS = 200_000.0


class Prior(NamedTuple):
    """The population's parameters, frozen between merges. It starts as all zeros."""

    departures: Array  # (codes, SIZE) from START
    quadratic: Array  # (codes, SIZE + 1, SIZE) the rows of A, then b, in the loss wᵀAw / 2 − bᵀw


@hot
def value(prior: Prior, label: int, which: int) -> float:
    """One of a label's five parameters: `which` is `LEVEL`, `THETA` and so on."""
    return START[which] + prior.departures[label, which]


@hot
def add_forecasts(
    sums: Array, labels: Array, slopes: Array, residual: Lanes, weight: Lanes, terms: Array
) -> None:
    """Pool the forecasts of up to `LANES` labels.

    The table `slopes` has the derivatives of their log-odds in the five parameters. A row of `sums`
    is a label's `quadratic`, flattened, and `terms` is an int64 table with room for that.
    """
    for a in range(SIZE):
        slope = load(slopes, a) * _UNIT
        store(terms, SIZE * SIZE + a, slope * residual)
        for b in range(a + 1):
            store(terms, a * SIZE + b, slope * weight * load(slopes, b))
    for lane in range(len(labels)):
        label_sums = sums[labels[lane]]
        for a in range(SIZE + 1):
            for b in range(SIZE):
                if b <= a:
                    label_sums[np.uint32(a * SIZE + b)] += terms[a * SIZE + b, lane]


@kernel
def merge_prior(prior: Prior, lagged: Array, sums: Array, events: int, seen: int) -> None:
    """Add the new evidence, and move to the most probable common values and offsets.

    With Ω the offsets' precision, a label's offset is (A + Ω)⁻¹ (b − A common). Old evidence fades,
    because it was linearised at values that have since moved.

    An entity's particles were drawn under the values of its earlier events, so new evidence is
    taken to be about the `lagged` ones. Were it laid at today's, each merge would correct the same
    error again until the entities came round, and with thousands of them overshoot wildly.
    """
    keep = np.exp(-events / min(0.7 * seen + 200.0, _MAX_MEMORY_EVENTS))
    catch_up = 1.0 - np.exp(-events / min(0.4 * seen, _MAX_MEMORY_EVENTS))
    system, common = np.zeros((SIZE, SIZE)), np.zeros(SIZE)
    shrunk, scratch = np.zeros(sums.shape), np.empty((SIZE, SIZE))
    for label in range(len(sums)):
        _extend(prior.quadratic[label], sums[label], lagged[label], keep)
        _shrink(prior.quadratic[label], shrunk[label], scratch)
        for a in range(SIZE):
            common[a] += _OFFSET_PRECISION[a] * shrunk[label, SIZE, a]
            for b in range(SIZE):
                system[a, b] += _OFFSET_PRECISION[a] * shrunk[label, b, a]
    for a in range(SIZE):
        system[a, a] += COMMON_PRECISION[a]
    solve_symmetric(system, common, SIZE)

    for label in range(len(sums)):
        for a in range(SIZE):
            best, now = common[a] + shrunk[label, SIZE, a], prior.departures[label, a]
            for b in range(SIZE):
                best -= shrunk[label, b, a] * common[b]
            best = min(max(best, LOWEST[a] - START[a]), HIGHEST[a] - START[a])
            prior.departures[label, a] = min(max(best, now - _MAX_STEP), now + _MAX_STEP)
            lagged[label, a] += catch_up * (prior.departures[label, a] - lagged[label, a])


@hot
def _extend(quadratic: Array, sums: Array, at: Array, keep: float) -> None:
    """Fade a label's quadratic model, and add new sums that were linearised `at` these values."""
    for a in range(SIZE):
        quadratic[SIZE, a] = keep * quadratic[SIZE, a] + sums[SIZE, a] / _UNIT
        for b in range(SIZE):
            information = sums[max(a, b), min(a, b)] / _UNIT
            quadratic[a, b] = keep * quadratic[a, b] + information
            quadratic[SIZE, a] += information * at[b]


@hot
def _shrink(quadratic: Array, shrunk: Array, scratch: Array) -> None:
    """Each row of `shrunk` is (A + Ω)⁻¹ times that row of `quadratic`."""
    for row in range(SIZE + 1):
        for a in range(SIZE):
            shrunk[row, a] = quadratic[row, a]
            for b in range(SIZE):
                scratch[a, b] = quadratic[a, b]
            scratch[a, a] += _OFFSET_PRECISION[a]
        solve_symmetric(scratch, shrunk[row], SIZE)
