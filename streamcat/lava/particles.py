"""The steps of a bootstrap particle filter for x_t = c + Φ x_{t-1} + σ ε.

A cloud is (D, P): D latent dimensions, of which the first `dims` are in use, by P
particles, with P a multiple of `LANES`. Coefficients are (D, 2) rows of [c_d, Φ_dd] for a
diagonal Φ, and (D, 1 + D) rows of [c Φ] for a full one.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcat.kernels.jit import hot
from streamcat.kernels.simd import (
    LANES,
    clip,
    exp,
    last,
    load,
    maximum,
    running_maximum,
    running_total,
    splat,
    store,
    total,
)
from streamcat.lava.noise import NORMALS, derive, normals_start

Array = NDArray[Any]

LOG_ODDS_LIMIT = 30.0  # keeps every exponential, and their sum, finite


@hot
def is_diagonal(coefficients: Array) -> bool:
    """Whether coefficients have the layout of a diagonal Φ. With one dimension they always do."""
    return coefficients.shape[-1] == 2


@hot
def propagate(
    coefficients: Array, sigma: float, before: Array, dims: int, key: np.uint64, after: Array
) -> None:
    """Move every particle one step ahead: after = c + Φ before + σ ε."""
    for d in range(dims):
        propagate_one(coefficients, sigma, before, d, dims, key, after)


@hot
def propagate_one(
    coefficients: Array,
    sigma: float,
    before: Array,
    d: int,
    dims: int,
    key: np.uint64,
    after: Array,
) -> None:
    """Move dimension d of every particle one step ahead."""
    diagonal = is_diagonal(coefficients)
    row, noise = coefficients[d], NORMALS[normals_start(derive(key, d)) :]
    old, new = before[d], after[d]
    c, phi, scale = splat(row[0]), splat(row[1] if diagonal else 0.0), splat(sigma)
    for i in range(0, len(new), LANES):
        store(new, i, c + phi * load(old, i) + scale * load(noise, i))
    for j in range(0 if diagonal else dims):
        for i in range(0, len(new), LANES):
            store(new, i, load(new, i) + row[1 + j] * load(before[j], i))


@hot
def softmax(cloud: Array, dims: int, base: Array, shares: Array) -> None:
    """Each particle's probabilities: shares[d] ∝ base[d] exp(x_d), with x = 0 in row `dims`."""
    count, reference = cloud.shape[1], shares[dims]
    for i in range(0, count, LANES):
        store(reference, i, 1.0)
    for d in range(dims):
        x, odds, ratio = cloud[d], shares[d], splat(base[d] / base[dims])
        for i in range(0, count, LANES):
            against = ratio * exp(clip(load(x, i), -LOG_ODDS_LIMIT, LOG_ODDS_LIMIT))
            store(odds, i, against)
            store(reference, i, load(reference, i) + against)
    for i in range(0, count, LANES):
        store(reference, i, 1.0 / load(reference, i))
    for d in range(dims):
        odds = shares[d]
        for i in range(0, count, LANES):
            store(odds, i, load(odds, i) * load(reference, i))


@hot
def mean(values: Array) -> float:
    """The average over particles."""
    running = splat(0.0)
    for i in range(0, len(values), LANES):
        running += load(values, i)
    return float(total(running)) * (1.0 / len(values))


@hot
def normalise(weights: Array) -> float:
    """Scale weights to sum to 1, and return their former mean: the event's likelihood."""
    likelihood = mean(weights)
    scale = splat(1.0 / (likelihood * len(weights)))
    for i in range(0, len(weights), LANES):
        store(weights, i, load(weights, i) * scale)
    return likelihood


@hot
def resample(weights: Array, offset: float, marks: Array, ancestors: Array) -> None:
    """Systematic resampling without a branch. `marks` is int32 scratch longer than P.

    The copies of particle i + 1 begin at floor(P × (w_0 + ... + w_i) + offset). Marking each
    beginning, and filling the gaps with a running maximum, names every ancestor.
    """
    count = len(weights)
    reached = splat(offset)
    for i in range(0, count, LANES):
        copies = running_total(load(weights, i) * count)
        store(ancestors, i, clip(reached + copies, 0, count))
        store(marks, i, 0.0)
        reached += last(copies)

    for i in range(count - 1):
        marks[np.uint32(ancestors[i])] = i + 1

    latest = splat(0.0)
    for i in range(0, count, LANES):
        filled = running_maximum(load(marks, i))
        store(ancestors, i, maximum(filled, latest))
        latest = maximum(last(filled), latest)


@hot
def select(source: Array, ancestors: Array, target: Array) -> None:
    """target = source[ancestors]."""
    for i in range(len(ancestors)):
        target[i] = source[np.uint32(ancestors[i])]
