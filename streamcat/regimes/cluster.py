"""Clustering a whole series into regimes, by RENES or, as a baseline, by K-means on its values.

Each count becomes a point in three dimensions, and the points are clustered by K-means.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamcat.regimes.kmeans import lloyd, spread_centres
from streamcat.regimes.renes import pre_estimate, rescale, work_rows

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

_STARTS = 6
_ROUNDS = 100


def renes_points(x: Floats, order: int) -> Floats:
    """(3, T): the smoothed pre-estimates of mean, thinning and order, each over its own mean."""
    points = np.empty((3, len(x)))
    pre_estimate(x, order, points, np.empty((work_rows(order), len(x))))
    for coordinate in points:
        rescale(coordinate, 1.0)
    return points.round(12)  # or rounding errors would split a constant series


def value_points(x: Floats) -> Floats:
    """(3, T): points whose first coordinate is the value itself, and whose others are 0."""
    return np.stack([x, np.zeros_like(x), np.zeros_like(x)])


def cluster(
    points: Floats, states: int, weights: Sequence[float] = (1.0, 1.0, 1.0), seed: int = 0
) -> Ints:
    """The best of a few K-means runs, numbered by rising first coordinate; empty clusters last."""
    rng = np.random.default_rng(seed)
    weighted, length = points * np.array(weights)[:, None], points.shape[1]
    nearest, best = np.empty(length), (np.inf, np.zeros(length))
    for start in range(_STARTS if states > 1 else 0):
        centres, labels = weighted.T[rng.integers(length, size=states)].copy(), np.empty(length)
        if start == 0:
            spread_centres(weighted, length, centres)
        squares = lloyd(weighted, centres, labels, nearest, _ROUNDS)
        if squares < best[0]:
            best = squares, labels
    return by_rising_mean(best[1].astype(np.int64), points[0], states)


def by_rising_mean(labels: Ints, values: Floats, states: int) -> Ints:
    """Renumber the clusters by the mean of `values` in each."""
    sizes = np.bincount(labels, minlength=states)
    means = np.where(sizes, np.bincount(labels, values, states) / np.maximum(sizes, 1), np.inf)
    return means.argsort(kind="stable").argsort()[labels]
