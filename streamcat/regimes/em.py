"""Maximum likelihood for the RrNGINAR model, by EM.

The hidden data are the regimes, the lags, the thinned parts and the innovations' branches.
With the regimes known, the same iteration is conditional maximum likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from streamcat.kernels.jit import hot
from streamcat.regimes.exact import (
    FRESH_TOTAL,
    FRESH_TRIALS,
    THIN_TOTAL,
    THIN_TRIALS,
    Expected,
    Floats,
    Ints,
    Packed,
    Posterior,
    posterior,
    small_share,
)
from streamcat.regimes.model import Variant, order_table
from streamcat.regimes.special import log_negative_binomial

_LEAST_MEAN = 1e-3
_LEAST_THINNING = 1e-12
_LEAST_SHAPE, _MOST_SHAPE = 0.1, 1e7  # with less, a regime of high mean could own runs of zeros
_PSEUDO_COUNT = 1e-6  # keeps every path possible
_TOLERANCE = 5e-6  # nats per count
_START_SHARES = (0.05, 0.3, 0.6, 0.9, 0.99)  # of the thinning's limit


class Estimate(NamedTuple):
    """The model at which EM stopped, with its log-likelihood."""

    model: Packed
    log_likelihood: float
    converged: bool


def from_labels(x: Floats, labels: Ints, orders: Ints, variant: Variant, thinned: bool) -> Packed:
    """A starting point from each regime's sample moments.

    If `thinned`, it is RrNGINAR at the best of a few thinnings; if not, negative binomials.
    """
    states, top = len(orders), int(orders.max())
    sizes = np.bincount(labels, minlength=states)
    means = np.where(sizes, np.bincount(labels, x, states) / np.maximum(sizes, 1), x.mean())
    means = np.maximum(means, _LEAST_MEAN)
    moves = np.bincount(labels[:-1] * states + labels[1:], minlength=states**2)
    transitions = _normalise(moves.reshape(states, states) + np.eye(states) + 0.1)
    phi = _normalise(np.tile(np.tri(top), (states, 1, 1)))
    even, ones = np.full(states, 1 / states), np.ones(states)
    model = Packed(means, 0 * ones, transitions, even, ones, phi, order_table(orders, variant))
    if not thinned:
        variances = np.bincount(labels, (x - means[labels]) ** 2, states) / np.maximum(sizes, 1)
        shapes = means**2 / np.maximum(variances - means, 0.1 * means)
        return model._replace(shapes=shapes.clip(_LEAST_SHAPE, _MOST_SHAPE))
    starts = [model._replace(thinning=s * means / (1 + means.max())) for s in _START_SHARES]
    return max(starts, key=lambda start: posterior(x, start, labels).log_likelihood)


def maximise(x: Floats, model: Packed, known: Ints | None = None, rounds: int = 300) -> Estimate:
    """Run EM from `model`, given the regimes `known` or over all paths.

    One series says next to nothing of the first regime's probabilities, so they stay as given.
    """
    current = posterior(x, model, known)
    for _ in range(rounds):
        model = _m_step(x, model, current)
        before, current = current, posterior(x, model, known)
        if current.log_likelihood - before.log_likelihood < _TOLERANCE * len(x):
            return Estimate(model, current.log_likelihood, True)
    return Estimate(model, current.log_likelihood, False)


def _m_step(x: Floats, model: Packed, current: Posterior) -> Packed:
    """The parameters that raise the expected log-likelihood under the `current` posterior."""
    means, thinning, shapes = model.means.copy(), model.thinning.copy(), model.shapes.copy()
    expected = current.expected
    if thinning.any():
        _pattern_search(means, thinning, expected, np.empty((2, len(means))))
    else:
        trials, total = expected.sums[FRESH_TRIALS], expected.sums[FRESH_TOTAL]
        means = np.maximum((total + 1e-12 * means) / (trials + 1e-12), _LEAST_MEAN)
        _improve_shapes(x, current.smoothed, means, shapes)
    transitions = _normalise(expected.small + expected.large + _PSEUDO_COUNT)
    phi = _normalise(expected.lags + _PSEUDO_COUNT * np.tri(model.phi.shape[1]))
    return Packed(means, thinning, transitions, model.start, shapes, phi, model.order_at)


@hot
def _improve_shapes(x: Floats, shares: Floats, means: Floats, shapes: Floats) -> None:
    """One Newton step on each ln shape, by differences, kept only if it helps."""
    for j in range(len(means)):
        shape = shapes[j]
        lower = _shape_fit(x, shares, j, means[j], shape * math.exp(-0.1))
        here = _shape_fit(x, shares, j, means[j], shape)
        higher = _shape_fit(x, shares, j, means[j], shape * math.exp(0.1))
        step = 0.05 * (higher - lower) / max(2.0 * here - lower - higher, 1e-9)
        shape = min(max(shape * math.exp(min(max(step, -1.0), 1.0)), _LEAST_SHAPE), _MOST_SHAPE)
        if _shape_fit(x, shares, j, means[j], shape) > here:
            shapes[j] = shape


@hot
def _shape_fit(x: Floats, shares: Floats, j: int, mean: float, shape: float) -> float:
    """The log-likelihood of regime j's counts, weighted by `shares`, as a negative binomial."""
    value = 0.0
    for t in range(len(x)):
        if shares[t, j] > 1e-9:
            value += shares[t, j] * log_negative_binomial(x[t], mean, shape)
    return value


def _normalise(counts: Floats) -> Floats:
    return counts / counts.sum(axis=-1, keepdims=True)


@hot
def _pattern_search(means: Floats, thinning: Floats, expected: Expected, trial: Floats) -> None:
    """Raise the expected log-likelihood by a pattern search, since w couples all μ and α.

    Each trial is pulled back within the limits on α, which lets the search slide along them.
    """
    best, step = _objective(means, thinning, expected), 0.25
    for _ in range(60):
        improved = False
        for move in range(4 * len(means)):
            for j in range(len(means)):
                trial[0, j], trial[1, j] = means[j], thinning[j]
            trial[move // 2 % 2, move // 4] *= 1.0 + step if move % 2 else 1.0 / (1.0 + step)
            _clip_to_limits(trial[0], trial[1])
            value = _objective(trial[0], trial[1], expected)
            if value > best + 1e-9:
                best, improved = value, True
                for j in range(len(means)):
                    means[j], thinning[j] = trial[0, j], trial[1, j]
        if not improved:
            step *= 0.25
            if step < 1e-5:
                break


@hot
def _clip_to_limits(means: Floats, thinning: Floats) -> None:
    """Bring the means and thinnings within the range in which the model exists."""
    largest = _LEAST_MEAN
    for j in range(len(means)):
        means[j] = max(means[j], _LEAST_MEAN)
        largest = max(largest, means[j])
    for j in range(len(means)):
        limit = means[j] / (1.0 + largest)
        thinning[j] = min(max(thinning[j], _LEAST_THINNING), limit * (1.0 - 1e-9))


@hot
def _objective(means: Floats, thinning: Floats, expected: Expected) -> float:
    """The expected complete-data log-likelihood, as far as it depends on μ and α."""
    value, sums = 0.0, expected.sums
    for j in range(len(means)):
        value += _geometric_sum(sums[THIN_TRIALS, j], sums[THIN_TOTAL, j], thinning[j])
        value += _geometric_sum(sums[FRESH_TRIALS, j], sums[FRESH_TOTAL, j], means[j])
        for i in range(len(means)):
            w = small_share(thinning[j], means[i], means[j])
            value += expected.small[i, j] * math.log(w)
            value += expected.large[i, j] * math.log(max(1.0 - w, 1e-300))
    return value


@hot
def _geometric_sum(trials: float, total: float, mean: float) -> float:
    """The log-likelihood of so many draws of Geo(mean) with this total."""
    return -total * math.log1p(1.0 / mean) - trials * math.log1p(mean)
