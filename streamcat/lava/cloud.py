"""An entity's particles between events: weighted, already moved ahead, and in 16 bits.

A particle's x is a multiple of 1 / `RESOLUTION`. What is stored as its weight is that weight over
the sum of its odds, so that an outcome only has to multiply it by its own exp(x). Zeros are equal
weights. Resampling waits until the weights have grown uneven.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from streamcat.kernels.jit import hot
from streamcat.kernels.simd import (
    LANES,
    NEAR,
    aligned_zeros,
    copy_near,
    exp,
    load,
    splat,
    store,
    total,
)
from streamcat.lava.noise import NORMALS, normals_start, uniform
from streamcat.lava.particles import Array, propagate_one, resample

RESOLUTION = 1024.0

_EFFECTIVE_SHARE = 0.5  # of the particles, below which they are resampled
_LEAST_WEIGHT = 1e-20
_TINY = 1e-6

# A quadrature of the standard normal distribution.
_NODES = np.linspace(-4.0, 4.0, LANES, dtype=np.float32)
_MASSES = np.array([NormalDist().pdf(x) for x in _NODES.tolist()], np.float32)
_MASSES /= _MASSES.sum()


class Weighing(NamedTuple):
    """Working arrays for one cloud of P particles in D dimensions."""

    base: Array  # (D + 1,) the population's frequency of each dimension, then of the rest
    odds: Array  # (D, P)
    scales: Array  # (P,) the inverse of each particle's sum of odds
    weights: Array  # (P,) they sum to 1
    marks: Array  # (P + LANES,)
    ancestors: Array  # (P,)
    parents: Array  # (D, P)


def new_weighing(dims: int, count: int) -> Weighing:
    """Allocate for so many dimensions and particles."""
    floats = [aligned_zeros(shape, np.float32) for shape in ((dims, count), (count,), (count,))]
    indices = [aligned_zeros((size,), np.int32) for size in (count + LANES, count)]
    parents = aligned_zeros((dims, count), np.int16)
    return Weighing._make([np.zeros(dims + 1), *floats, *indices, parents])


@hot
def start(
    row: Array, mean: float, deviation: float, share: float, key: np.uint64
) -> tuple[float, float]:
    """Draw a new dimension from a normal distribution, given that its label has just come.

    At x = 0 the label has this `share`. Returns its chance beforehand, and κ; see `weigh`.
    """
    x = mean + deviation * load(_NODES, 0)
    odds = share * exp(x)
    shares = odds / (odds + max(1.0 - share, _TINY))
    masses = load(_MASSES, 0) * shares
    chance = total(masses)
    centre = total(masses * x) / chance
    spread = splat(np.sqrt(total(masses * (x - centre) * (x - centre)) / chance))
    draws = normals_start(key)
    for i in range(0, len(row), LANES):
        store(row, i, (centre + spread * load(NORMALS, draws + i)) * RESOLUTION)
    return chance, _attenuation(1.0 - total(masses * shares) / chance, 1.0 - chance)


@hot
def weigh(
    cloud: Array, stored: Array, dims: int, work: Weighing, chances: Array, means: Array
) -> tuple[float, float]:
    """Write each dimension's chance, E[softmax(x)], and mean; and the weights to be `stored`.

    Returns the chance of the rest over its base, and κ: how much less the forecast follows the
    mean than it would if x were known.
    """
    weights, scales, count, rest = work.weights, work.scales, len(stored), splat(work.base[dims])
    for i in range(0, count, LANES):
        store(scales, i, rest)
    for d in range(dims):
        row, odds, base, mean = cloud[d], work.odds[d], splat(work.base[d]), splat(0.0)
        for i in range(0, count, LANES):
            x = load(row, i)
            label_odds = base * exp(x * (1.0 / RESOLUTION))
            store(odds, i, label_odds)
            store(scales, i, load(scales, i) + label_odds)
            mean += load(weights, i) * x
        means[d] = total(mean) * (1.0 / RESOLUTION)

    scaled, squares = splat(0.0), splat(0.0)
    for i in range(0, count, LANES):
        scale = 1.0 / load(scales, i)
        weight = load(weights, i) * scale
        store(scales, i, scale)
        store(stored, i, weight)
        scaled, squares = scaled + weight, squares + (weight * rest) * (scale * rest)
    averaged = 1.0 - (total(scaled) * work.base[dims]) ** 2
    for d in range(dims):
        odds, chance, square = work.odds[d], splat(0.0), splat(0.0)
        for i in range(0, count, LANES):
            share = load(odds, i) * load(scales, i)
            weighted = load(weights, i) * share
            chance, square = chance + weighted, square + weighted * share
        squares += square
        chances[d] = total(chance)
        averaged -= chances[d] ** 2
    return total(scaled), _attenuation(1.0 - total(squares), averaged)


@hot
def _attenuation(known: float, averaged: float) -> float:
    """κ: the labels' variance if x were known, over their variance under the averaged forecast."""
    return min((max(known, 0.0) + _TINY) / (max(averaged, 0.0) + _TINY), 1.0)


@hot
def renew(
    cloud: Array, stored: Array, dims: int, shown: int, always: bool, key: np.uint64, work: Weighing
) -> bool:
    """Weight each particle by its chance of the dimension `shown`; `dims` stands for the rest.

    Returns whether they were then resampled, into `work.parents`.
    """
    weights, count, whole, squares = work.weights, len(stored), splat(0.0), splat(0.0)
    row, unit = cloud[min(shown, dims - 1)], splat((shown < dims) / RESOLUTION)
    for i in range(0, count, LANES):
        weight = (load(stored, i) + _LEAST_WEIGHT) * exp(load(row, i) * unit)
        store(weights, i, weight)
        whole += weight
    scale = splat(1.0 / total(whole))
    for i in range(0, count, LANES):
        weight = load(weights, i) * scale
        store(weights, i, weight)
        squares += weight * weight
    if not always and total(squares) * count * _EFFECTIVE_SHARE < 1.0:
        return False
    resample(weights, uniform(key), work.marks, work.ancestors)
    _select(cloud, dims, work.ancestors, work.parents)
    for i in range(0, count, LANES):
        store(weights, i, 1.0 / count)
    return True


@hot
def _select(cloud: Array, dims: int, ancestors: Array, parents: Array) -> None:
    """Copy the particles `cloud[:, ancestors]` to `parents`.

    The ancestors are in order, so those of neighbours are usually close enough for one vector copy.
    """
    for i in range(0, len(ancestors), LANES):
        start = min(ancestors[i], len(ancestors) - NEAR)
        if start >= 0 and ancestors[i + LANES - 1] - start < NEAR:
            places = load(ancestors, i) - start
            for d in range(dims):
                copy_near(parents[d], i, cloud[d], start, places)
            continue
        for d in range(dims):
            for j in range(i, i + LANES):
                parents[d, j] = cloud[d, np.uint32(ancestors[j])]


@hot
def move(
    model: Array, sigma: float, parents: Array, d: int, dims: int, key: np.uint64, cloud: Array
) -> None:
    """Step dimension d of the `parents` ahead, into `cloud`.

    `model` is laid out as in `particles`. Its constant for d is left scaled by `RESOLUTION`.
    """
    model[d, 0] *= RESOLUTION
    propagate_one(model, sigma * RESOLUTION, parents, d, dims, key, cloud)
