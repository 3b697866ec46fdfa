"""The exact filter and smoother of the RrNGINAR model.

The hidden state is (regime, length of its run so far, capped at the top order K). With
w[i, j] = α_j μ_i / (μ_j − α_j), the step from regime i at run L to regime j weighs

    transitions[i, j] · Σ_l phi[j, order_at[j, L], l] (w[i, j] small_l + (1 − w[i, j]) large_l)

where `small` and `large` are the branches of `thinning` from the count l steps back.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcat.kernels.jit import hot, kernel
from streamcat.regimes.special import log_negative_binomial
from streamcat.regimes.thinning import log_branches

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

_SMALL, _LARGE, _THINNED = range(3)
_LEAST_LOG = -400.0  # below the event's best branch; keeps every step's total above zero

# The rows of `Expected.sums`: trials and successes of Geo(α), and of Geo(μ).
THIN_TRIALS, THIN_TOTAL, FRESH_TRIALS, FRESH_TOTAL = range(4)


class Packed(NamedTuple):
    """A `RegimeModel` as arrays. Orders and lags index from 0."""

    means: Floats  # (R,)
    thinning: Floats  # (R,)
    transitions: Floats  # (R, R)
    start: Floats  # (R,)
    shapes: Floats  # (R,)
    phi: Floats  # (R, K, K)
    order_at: Ints  # (R, K)


class Expected(NamedTuple):
    """The expected complete-data statistics, which EM maximises over."""

    small: Floats  # (R, R) steps from i to j whose innovation was Geo(α)
    large: Floats  # (R, R) the other steps
    lags: Floats  # (R, K, K)
    sums: Floats  # (4, R)


class Posterior(NamedTuple):
    """A series' log-likelihood under a model, its regimes' probabilities, and EM's statistics."""

    log_likelihood: float
    filtered: Floats  # (T, R)
    smoothed: Floats  # (T, R)
    expected: Expected


def posterior(x: Floats, model: Packed, known: Ints | None = None) -> Posterior:
    """Filter and smooth x, on the one path `known` if that is given."""
    states, top = model.order_at.shape
    shapes = (states, states), (states, states), (states, top, top), (4, states)
    expected = Expected(*map(np.zeros, shapes))
    filtered, smoothed = np.zeros((2, len(x), states))
    path = np.full(len(x), -1) if known is None else known
    log_likelihood = _forward_backward(x, model, path, filtered, smoothed, expected)
    return Posterior(log_likelihood, filtered, smoothed, expected)


@kernel
def _forward_backward(
    x: Floats, model: Packed, known: Ints, filtered: Floats, smoothed: Floats, expected: Expected
) -> float:
    """Fill `filtered`, `smoothed` and `expected`, and return the log-likelihood.

    `known` has each count's regime, or −1 where any regime is possible.
    """
    states, top = model.order_at.shape
    branches = np.zeros((len(x), states, top, 3))
    forward, backward = np.zeros((len(x), states, top)), np.zeros((2, states, top))
    totals = np.empty(len(x))
    log_likelihood = 0.0
    for t in range(len(x)):
        log_likelihood += _fill_branches(x, t, model, known[t], branches[t])
        totals[t] = _step_forward(t, model, branches[t], forward)
        if totals[t] == 0.0:
            return -math.inf
        log_likelihood += math.log(totals[t])
    backward.fill(1.0)
    for t in range(len(x) - 1, -1, -1):
        later, earlier = backward[t % 2], backward[1 - t % 2]
        for j in range(states):
            for run in range(top):
                filtered[t, j] += forward[t, j, run]
                smoothed[t, j] += forward[t, j, run] * later[j, run]
                later[j, run] /= totals[t]
        if t > 0:
            _step_back(x, t, model, branches[t], forward[t - 1], later, earlier, expected)
    for j in range(states):
        expected.sums[FRESH_TRIALS, j] += smoothed[0, j]
        expected.sums[FRESH_TOTAL, j] += smoothed[0, j] * x[0]
    return log_likelihood


@hot
def _fill_branches(x: Floats, t: int, model: Packed, known: int, branches: Floats) -> float:
    """Fill (R, K, 3) for event t, scaled by the largest branch. Returns the scale's logarithm."""
    states = len(model.means)
    first, stop = (0, states) if known < 0 else (known, known + 1)
    best = -math.inf
    for j in range(first, stop):
        for lag in range(min(model.order_at[j, -1], max(t, 1))):
            small, large, thinned = -math.inf, 0.0, 0.0
            if t == 0 or model.thinning[j] == 0.0:
                large = log_negative_binomial(x[t], model.means[j], model.shapes[j])
            else:
                y = x[t - 1 - lag]
                small, large, thinned = log_branches(y, x[t], model.thinning[j], model.means[j])
            branches[j, lag, _SMALL], branches[j, lag, _LARGE] = small, large
            branches[j, lag, _THINNED] = thinned
            best = max(best, small, large)
    for j in range(first, stop):
        for lag in range(min(model.order_at[j, -1], max(t, 1))):
            for branch in (_SMALL, _LARGE):
                branches[j, lag, branch] = math.exp(
                    max(branches[j, lag, branch] - best, _LEAST_LOG)
                )
    return best


@hot
def small_share(thinning: float, mean_before: float, mean: float) -> float:
    """w: the probability that the innovation is Geo(α)."""
    return min(thinning * mean_before / (mean - thinning), 1.0)


@hot
def _step_forward(t: int, model: Packed, branches: Floats, forward: Floats) -> float:
    """Fill `forward[t]` with the filter at event t. Returns its total before normalising."""
    states, top = model.order_at.shape
    for j in range(states):
        if t == 0:
            forward[0, j, 0] = model.start[j] * branches[j, 0, _LARGE]
            continue
        for run in range(top):
            order = model.order_at[j, run]
            small = large = 0.0
            for lag in range(order):
                small += model.phi[j, order - 1, lag] * branches[j, lag, _SMALL]
                large += model.phi[j, order - 1, lag] * branches[j, lag, _LARGE]
            for i in range(states):
                w = small_share(model.thinning[j], model.means[i], model.means[j])
                flow = forward[t - 1, i, run] * model.transitions[i, j]
                grown = min(run + 1, top - 1) if i == j else 0
                forward[t, j, grown] += flow * (w * small + (1.0 - w) * large)
    total = 0.0
    for j in range(states):
        for run in range(top):
            total += forward[t, j, run]
    for j in range(states):
        for run in range(top):
            forward[t, j, run] /= total
    return total


@hot
def _step_back(
    x: Floats,
    t: int,
    model: Packed,
    branches: Floats,
    forward: Floats,
    later: Floats,
    earlier: Floats,
    expected: Expected,
) -> None:
    """Carry β from event t to t − 1, and credit every way of making that step."""
    states, top = model.order_at.shape
    for i in range(states):
        for run in range(top):
            earlier[i, run] = 0.0
            if forward[i, run] < 1e-290:  # unreachable, and its β could overflow
                continue
            for j in range(states):
                w = small_share(model.thinning[j], model.means[i], model.means[j])
                onward = model.transitions[i, j] * later[j, min(run + 1, top - 1) if i == j else 0]
                order = model.order_at[j, run]
                for lag in range(order):
                    way = onward * model.phi[j, order - 1, lag]
                    small = way * w * branches[j, lag, _SMALL]
                    large = way * (1.0 - w) * branches[j, lag, _LARGE]
                    earlier[i, run] += small + large
                    small, large = small * forward[i, run], large * forward[i, run]
                    expected.small[i, j] += small
                    expected.large[i, j] += large
                    expected.lags[j, order - 1, lag] += small + large
                    y, thinned = x[t - 1 - lag], branches[j, lag, _THINNED]
                    expected.sums[THIN_TRIALS, j] += small * (y + 1.0) + large * y
                    expected.sums[THIN_TOTAL, j] += small * x[t] + large * thinned
                    expected.sums[FRESH_TRIALS, j] += large
                    expected.sums[FRESH_TOTAL, j] += large * (x[t] - thinned)
