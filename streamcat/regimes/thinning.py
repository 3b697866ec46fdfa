"""The two branches of an RrNGINAR transition from the count y to the count x.

With S = α ∗ y, which is negative binomial of size y and mean αy:

    small = P(S + Geo(α) = x)        large = P(S + Geo(μ) = x)

and the transition is w · small + (1 − w) · large.
"""

import math

import numpy as np

from streamcat.kernels.jit import hot
from streamcat.regimes.special import beta_fraction, log_geometric, log_negative_binomial

SMALL_COUNT = 128  # up to here a direct sum is the quickest route
_RECIPROCAL = 1.0 / np.arange(1.0, SMALL_COUNT + 2)


@hot
def small_branches(y: float, x: float, alpha: float, mean: float) -> tuple[float, float]:
    """Both branches by direct convolution, for x and y up to SMALL_COUNT."""
    a, b = alpha / (1.0 + alpha), mean / (1.0 + mean)
    thinned = math.exp(-y * math.log(1.0 + alpha))
    small = large = 0.0
    for k in range(int(x) + 1):
        small, large = a * small + thinned, b * large + thinned
        thinned *= a * (k + y) * _RECIPROCAL[k]
    return small / (1.0 + alpha), large / (1.0 + mean)


@hot
def log_branches(y: float, x: float, alpha: float, mean: float) -> tuple[float, float, float]:
    """ln small, ln large and E[S | S + Geo(μ) = x], for counts of any size and α > 0.

    Let r = α(1 + μ) / (μ(1 + α)), and let f and F be the pmf and cdf of the negative binomial of
    size y and ratio r. Then F(x) = I_{1−r}(y, x + 1), and

        large = g_μ(x) (μ / (μ − α))^y F(x)
        E[S | ...] = r / (1 − r) · (y − (x + y) f(x) / F(x))
    """
    if y == 0.0:
        return log_geometric(x, alpha), log_geometric(x, mean), 0.0
    small = large = 0.0
    if max(x, y) <= SMALL_COUNT:
        small, large = small_branches(y, x, alpha, mean)
    if small > 1e-250:
        log_small, log_large = math.log(small), math.log(large)
    else:
        log_small = log_negative_binomial(x, alpha * (y + 1.0), y + 1.0)
        log_large = _log_large(y, x, alpha, mean, log_small)
    odds = alpha * (1.0 + mean) / (mean - alpha)  # r / (1 − r)
    edge = math.exp(log_small - log_large) * (1.0 + alpha) / (1.0 + mean)
    return log_small, log_large, min(max(odds * y * (1.0 - edge), 0.0), x)


@hot
def _log_large(y: float, x: float, alpha: float, mean: float, log_small: float) -> float:
    """ln large for counts too large to convolve, by the incomplete beta function."""
    rest = (mean - alpha) / (mean * (1.0 + alpha))  # 1 − r
    ratio = alpha * (1.0 + mean) / (mean * (1.0 + alpha))
    if rest < (y + 1.0) / (y + x + 3.0):
        return log_small + math.log(alpha / mean * beta_fraction(y, x + 1.0, rest))
    whole = log_geometric(x, mean) - y * math.log1p(-alpha / mean)
    above = math.exp(log_small - whole) * alpha / mean * y / (x + 1.0)
    return whole + math.log1p(-min(above * beta_fraction(x + 1.0, y, ratio), 0.99))
