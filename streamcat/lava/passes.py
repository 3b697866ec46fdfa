"""One pass of the particle filter over a whole series: the E-step of every batch method."""

from typing import NamedTuple

import numpy as np

from streamcat.kernels.jit import hot, kernel
from streamcat.lava import bam
from streamcat.lava.noise import derive, uniform
from streamcat.lava.particles import Array, normalise, propagate, resample, select, softmax
from streamcat.lava.resolution import coarsen, combine

_BURN_IN = 20  # steps that bring the first cloud near the stationary distribution


class Series(NamedTuple):
    """A series to fit: label codes (T,) or measurements (T, D). The other one is empty."""

    codes: Array
    measurements: Array
    mean: Array  # (D,) μ̂
    sigma: float


class Trace(NamedTuple):
    """The weighted particles of the last S steps. Brute-force EM has S = T, and the rest S = 1."""

    weights: Array  # (S, P)
    before: Array  # (S, D, P)
    after: Array  # (S, D, P)


@kernel
def sweep(
    series: Series,
    model: Array,
    penalties: bam.Penalties,
    sequential: bool,
    low_resolution: bool,
    key: np.uint64,
    trace: Trace,
    sums: bam.Sums,
) -> float:
    """Filter under `model`, and return the log-likelihood.

    If `sequential`, BAM runs along the pass and its estimate replaces `model` at the end.
    """
    kept, dims, count = trace.after.shape
    parents = np.zeros((dims, count), np.float32)
    grandparents = np.zeros((dims, count), np.float32)
    shares, ones = np.empty((dims + 1, count), np.float32), np.ones(dims + 1)
    marks, ancestors = np.empty(count + 1, np.int32), np.empty(count, np.int32)
    fine, coarse = model.copy(), model.copy()
    fine_memory, coarse_memory = np.zeros_like(sums.gram), np.zeros_like(sums.gram)
    coarsen(model, dims, coarse)
    for t in range(_BURN_IN):
        propagate(model, series.sigma, parents, dims, derive(key, -2 - t), grandparents)
        parents, grandparents = grandparents, parents

    log_likelihood = 0.0
    for t in range(max(len(series.codes), len(series.measurements))):
        slot = t % kept
        weights, before, after = trace.weights[slot], trace.before[slot], trace.after[slot]
        step_key = derive(key, t)
        propagate(model, series.sigma, parents, dims, step_key, after)
        if len(series.codes):
            softmax(after, dims, ones, shares)
            _copy(shares[series.codes[t]], weights)
        else:
            log_likelihood += _weigh_gaussian(after, series.measurements[t], weights)
        log_likelihood += np.log(normalise(weights))

        if sequential:
            bam.gather(weights, parents, after, dims, sums)
            bam.update(fine, fine_memory, sums, series.mean, dims, penalties)
        if low_resolution and t % 2:
            bam.gather(weights, grandparents, after, dims, sums)
            bam.update(coarse, coarse_memory, sums, series.mean, dims, penalties)

        resample(weights, uniform(step_key), marks, ancestors)
        for d in range(dims):
            _copy(parents[d], before[d])
            select(before[d], ancestors, grandparents[d])
            select(after[d], ancestors, parents[d])

    if low_resolution:
        combine(fine, coarse, dims, model)
    else:
        for d in range(dims):
            for j in range(model.shape[1]):
                model[d, j] = fine[d, j]
    return log_likelihood


@hot
def _weigh_gaussian(cloud: Array, measurement: Array, weights: Array) -> float:
    """Weights ∝ N(measurement; x, I). Returns the logarithm of the factor left out of them."""
    nearest = np.inf
    for i in range(len(weights)):
        weights[i] = 0.0
        for d in range(len(measurement)):
            weights[i] += 0.5 * (measurement[d] - cloud[d, i]) ** 2
        nearest = min(nearest, weights[i])
    for i in range(len(weights)):
        weights[i] = np.exp(max(nearest - weights[i], -60.0))
    return -nearest - 0.5 * len(measurement) * np.log(2.0 * np.pi)


@hot
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]
