"""RENES's kernels against a plain NumPy twin and scikit-learn."""

import numpy as np
import pytest
from scipy.linalg import solve_toeplitz
from sklearn.cluster import KMeans

from streamcat.regimes import calibrate_weights, fit_regimes, simulate
from streamcat.regimes.cluster import cluster, renes_points


def smoothed(values):
    weights = np.array([0.14] * 3 + [0.16] + [0.14] * 3)
    return (np.convolve(values, weights) / np.convolve(np.ones(len(values)), weights))[3:-3]


def order_of(span, top):
    centred = span - span.mean()
    covariance = np.correlate(centred, centred, "full")[len(span) - 1 :]
    partial = [solve_toeplitz(covariance[:p], covariance[1 : p + 1])[-1] for p in range(1, top + 1)]
    return 1 + np.argmax(partial)


def plain_points(x, top):
    starts = np.clip(np.arange(len(x)) - 8, 0, len(x) - 17)
    orders = np.array([order_of(x[s : s + 17], top) for s in starts])
    excess = np.maximum(x - smoothed(x), 0).round(10)
    before = np.array([excess[max(t - p, 0) : t].mean() if t else 0 for t, p in enumerate(orders)])
    ratio = np.divide(excess, before, out=np.ones(len(x)), where=before > 0)
    ratio[(before == 0) & (excess > 0)] = ratio.max()
    points = np.array([smoothed(x), smoothed(ratio / ratio.max()), smoothed(orders)])
    return points / points.mean(axis=1, keepdims=True)


@pytest.mark.parametrize(("length", "top"), [(17, 1), (40, 2), (300, 4), (100, 8)])
def test_pre_estimates_match_their_twin(length, top):
    x = np.random.default_rng(length).geometric(0.1, length) - 1.0
    np.testing.assert_allclose(renes_points(x, top), plain_points(x, top), atol=1e-7)


@pytest.mark.parametrize("states", [2, 3])
def test_clusters_are_as_tight_as_scikit_learns(apart, states):
    points = renes_points(simulate(apart, 500, 4)[0].astype(float), 4)
    labels = cluster(points, states)
    squares = sum(points.T[labels == j].var(axis=0).sum() * sum(labels == j) for j in range(states))
    assert squares <= 1.01 * KMeans(states, n_init=5, random_state=0).fit(points.T).inertia_


def test_renes_beats_kmeans_on_regimes_apart(apart):
    def accuracy(method, **how):
        draws = [simulate(apart, 500, seed) for seed in range(30)]
        how |= {"family": "negative-binomial"}  # the quicker fit; the labels do not depend on it
        return np.mean([fit_regimes(x, method, 2, **how).states == z for x, z in draws])

    kmeans = accuracy("kmeans")
    assert accuracy("renes") > kmeans + 0.10
    assert accuracy("renes", weights="auto") > kmeans + 0.10
    calibrated = calibrate_weights(apart, series=2, seed=99)
    assert accuracy("renes", weights=calibrated) > kmeans + 0.10
