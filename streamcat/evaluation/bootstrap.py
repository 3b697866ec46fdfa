"""Intervals from resampling entities, since the events of one entity are not independent.

Entities are dealt into `BUCKETS` buckets, and everything is summed by bucket. A resample draws as
many buckets as there are, with replacement. So memory does not grow with the log, and a log with
few entities, each in a bucket of its own, gets the ordinary cluster bootstrap.

A figure is first an array of *estimates*: that of the log as it is, and then one for each resample.
All figures share the resamples, so the difference of two such arrays is a paired comparison.
"""

from typing import Any

import numpy as np

from streamcat.channels.layout import Array

BUCKETS = 400
RESAMPLES = 1000
FEWEST_ENTITIES = 5  # for an interval

Figure = dict[str, float | None] | None

_LEAST_USABLE = 0.8  # the share of the resamples in which a figure must exist


def bucket_of(index: Array, key: Array) -> Array:
    """For entities that are numbered in order of appearance, and have these hashes."""
    return np.where(index < BUCKETS, index, key % np.uint64(BUCKETS)).astype(np.int16)


def resampling_weights(entities: int) -> Array:
    """(1 + resamples, BUCKETS) how often each bucket is drawn. The first row is the log itself."""
    used, resamples = min(max(entities, 1), BUCKETS), RESAMPLES * (entities >= FEWEST_ENTITIES)
    weights = np.ones((1 + resamples, BUCKETS))
    draws = np.random.default_rng(0).multinomial(used, np.full(used, 1.0 / used), resamples)
    weights[1:, :used] = draws
    return weights


def by_bucket(places: Array, values: Any, shape: tuple[int, ...]) -> Array:
    """The sums of `values` at these flat places of an array with this shape."""
    return np.bincount(places, values, int(np.prod(shape))).reshape(shape)


def recentred(estimates: Array, exact: float) -> Array:
    """Estimates from coarse bins, moved so that the first is the exact figure."""
    return estimates + (exact - estimates[0])


def interval(estimates: Array, level: float = 0.95) -> tuple[float, float] | None:
    """The middle of the resampled estimates, if enough of them exist."""
    resampled = estimates[1:][np.isfinite(estimates[1:])]
    if not len(resampled) or len(resampled) < _LEAST_USABLE * (len(estimates) - 1):
        return None
    low, high = np.quantile(resampled, [0.5 - level / 2, 0.5 + level / 2]).tolist()
    return min(low, float(estimates[0])), max(high, float(estimates[0]))


def figure(estimates: Array | None, most: float = np.inf) -> Figure:
    """A value with its 95% interval, as JSON holds it. It is None if it cannot be had."""
    if estimates is None or not np.isfinite(estimates[0]):
        return None
    low, high = interval(np.minimum(estimates, most)) or (None, None)
    return {"value": float(estimates[0]), "low": low, "high": high}


def median(values: Array, buckets: Array, weights: Array) -> Array:
    """The estimates of a median."""
    if not len(values):
        return np.full(len(weights), np.nan)
    points = np.unique(np.quantile(values, np.linspace(0.0, 1.0, 257), method="nearest"))
    places = buckets.astype(np.int64) * len(points) + np.searchsorted(points, values)
    below = (weights @ by_bucket(places, None, (BUCKETS, len(points)))).cumsum(axis=1)
    middles = points[(below >= below[:, -1:] / 2).argmax(axis=1)]
    estimates = np.where(below[:, -1] > 0, middles, np.nan)
    estimates[0] = np.median(values)
    return estimates
