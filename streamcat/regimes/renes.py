"""RENES: three pre-estimates per point, smoothed, scaled and clustered.

The kernels allocate nothing, so the same code serves a whole series and a stream's window.
`points` is (3, ≥ n): mean, thinning and order. `work` is (work_rows(order), ≥ n).
"""

import numpy as np
from numpy.typing import NDArray

from streamcat.kernels.jit import hot

Floats = NDArray[np.float64]

DEFAULT_WEIGHTS = (8.0, 1.0, 1.0)  # of the mean, the thinning and the order
CENTRE_WEIGHT, SIDE_WEIGHT, SIDE = 0.16, 0.14, 3
PACF_SIDE = 8
USUAL_ORDER = 4  # the longest lag, and the largest order that BIC tries, unless one is given


def work_rows(order: int) -> int:
    """How many rows `work` needs for orders up to this one."""
    return 2 * order + 6


@hot
def pre_estimate(x: Floats, order: int, points: Floats, work: Floats) -> None:
    """Fill `points` with the smoothed pre-estimates of x."""
    n = len(x)
    orders, ratios = work[0, :n], work[1, :n]
    smooth(x, points[0])
    local_orders(x, order, orders, work)
    _thinning_ratios(x, points[0], orders, ratios, work[2])
    smooth(ratios, points[1])
    smooth(orders, points[2])


@hot
def smooth(x: Floats, out: Floats) -> None:
    """The centred weighted mean T. At the ends it uses the points that exist."""
    n = len(x)
    for t in range(n - 2 * SIDE):
        sides = x[t] + x[t + 1] + x[t + 2] + x[t + 4] + x[t + 5] + x[t + 6]
        out[t + SIDE] = CENTRE_WEIGHT * x[t + SIDE] + SIDE_WEIGHT * sides
    for t in range(min(SIDE, n)):
        out[t] = _smooth_end(x, t)
        out[n - 1 - t] = _smooth_end(x, n - 1 - t)


@hot
def _smooth_end(x: Floats, t: int) -> float:
    first, stop = max(t - SIDE, 0), min(t + SIDE + 1, len(x))
    extra = CENTRE_WEIGHT - SIDE_WEIGHT
    total = extra * x[t]
    for s in range(first, stop):
        total += SIDE_WEIGHT * x[s]
    return total / (extra + SIDE_WEIGHT * (stop - first))


@hot
def local_orders(x: Floats, order: int, out: Floats, work: Floats) -> None:
    """The lag with the largest partial autocorrelation on x[t − d : t + d + 1].

    The ends take the nearest whole span. Schur's recursion turns the autocovariances into
    partial autocorrelations, for all spans at once.
    """
    n = len(x)
    span = min(2 * PACF_SIDE + 1, n)
    spans = n - span + 1
    partial, largest, best = work[1], work[2], work[3]
    forward, backward = 4, 5 + order  # the first of the rows that hold lags 0 to `order`
    _span_means(x, span, partial[:spans])
    for lag in range(order + 1):
        row, copy = work[forward + lag], work[backward + lag]
        _span_covariances(x, span, lag, partial, row[:spans])
        for s in range(spans):
            copy[s] = row[s]
    for lag in range(1, order + 1):
        covariance, variance = work[forward + lag], work[backward + lag - 1]
        for s in range(spans):
            partial[s] = covariance[s] / (variance[s] + 1e-9)
            better = (lag == 1) | (partial[s] > largest[s] + 1e-9)
            largest[s] = partial[s] if better else largest[s]
            best[s] = lag if better else best[s]
        for k in range(order, lag - 1, -1):
            ahead, behind, shifted = work[forward + k], work[backward + k - 1], work[backward + k]
            for s in range(spans):
                shifted[s] = behind[s] - partial[s] * ahead[s]
                ahead[s] -= partial[s] * behind[s]
    for t in range(n):
        out[t] = best[min(max(t - PACF_SIDE, 0), spans - 1)]


@hot
def _span_means(x: Floats, span: int, out: Floats) -> None:
    for s in range(len(out)):
        out[s] = 0.0
    for t in range(span):
        shifted = x[t:]
        for s in range(len(out)):
            out[s] += shifted[s] * (1.0 / span)


@hot
def _span_covariances(x: Floats, span: int, lag: int, mean: Floats, out: Floats) -> None:
    for s in range(len(out)):
        out[s] = 0.0
    for t in range(span - lag):
        early, late = x[t:], x[t + lag :]
        for s in range(len(out)):
            out[s] += (early[s] - mean[s]) * (late[s] - mean[s])


@hot
def _thinning_ratios(x: Floats, mean: Floats, orders: Floats, out: Floats, excess: Floats) -> None:
    """A_t / B_t over its maximum: A = (x − T(x))⁺, and B is the mean of the last `order` A."""
    largest = 1.0
    for t in range(len(x)):
        above = x[t] - mean[t]
        excess[t] = above if above > 1e-12 * x[t] else 0.0  # rounding is no excess
    for t in range(len(x)):
        lags = min(int(orders[t]), t)
        before = 0.0
        for lag in range(lags):
            before += excess[t - 1 - lag]
        only_before_is_zero = -1.0 if excess[t] > 0.0 else 1.0
        out[t] = excess[t] * lags / before if before > 0.0 else only_before_is_zero
        largest = max(largest, out[t])
    for t in range(len(x)):
        out[t] = 1.0 if out[t] < 0.0 else out[t] / largest


@hot
def rescale(coordinate: Floats, weight: float) -> float:
    """Divide by the mean and multiply by the weight, in place. Returns the factor."""
    total = 0.0
    for t in range(len(coordinate)):
        total += coordinate[t]
    factor = weight * len(coordinate) / total if total > 0.0 else 1.0
    for t in range(len(coordinate)):
        coordinate[t] *= factor
    return factor
