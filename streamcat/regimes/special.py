"""Special functions for the kernels.

numba calls the C library's `log` and `exp` one value at a time. The two here are plain
arithmetic, so a loop that uses them vectorises.
"""

import math

import numpy as np

from streamcat.kernels.jit import hot

_LN2 = math.log(2.0)
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@hot
def vector_log(x: float) -> float:
    """ln x for a positive x, to 1e-13: x = 2^k m, and ln m = 2 atanh((m − 1)/(m + 1))."""
    bits = np.float64(x).view(np.int64)
    k = (bits - _SQRT_HALF_BITS) >> 52
    m = np.int64(bits - (k << 52)).view(np.float64)
    s = (m - 1.0) / (m + 1.0)
    z = s * s
    zz = z * z
    high = (1 / 9 + z * (1 / 11)) + zz * (1 / 13 + z * (1 / 15))
    series = (1.0 + z * (1 / 3)) + zz * ((1 / 5 + z * (1 / 7)) + zz * high)
    return float(np.int32(k) * _LN2 + 2.0 * s * series)


@hot
def vector_exp(x: float) -> float:
    """e^x to a relative 1e-8, with x held within ±200 so that no product goes subnormal."""
    x = min(max(x, -200.0), 200.0)
    k = np.floor(x * (1 / _LN2) + 0.5)
    r = x - k * _LN2
    rr = r * r
    high = (1 / 24 + r * (1 / 120)) + rr * (1 / 720 + r * (1 / 5040))
    series = (1.0 + r) + rr * ((1 / 2 + r * (1 / 6)) + rr * high)
    return float(series * np.int64((np.int64(np.int32(k)) + 1023) << 52).view(np.float64))


@hot
def log1p(z: float) -> float:
    """ln(1 + z), accurate for a tiny z too."""
    return z * (1.0 - z * (0.5 - z * (1 / 3))) if abs(z) < 1e-4 else vector_log(1.0 + z)


@hot
def log_geometric(x: float, mean: float) -> float:
    """ln g_m(x), where g_m(x) = m^x / (1 + m)^(x + 1)."""
    return -x * math.log1p(1.0 / mean) - math.log1p(mean)


@hot
def log_rising(x: float, log_x1: float, size: float) -> float:
    """ln Γ(x + size) − ln Γ(x + 1) by Stirling's series, given ln(x + 1), for x ≥ 1.

    The error is below 3e-4 at x = 1 and falls as x^−7. No large terms cancel when x is huge.
    """
    a, b = x + size, x + 1.0
    both = 1.0 / (a * b)
    over_a, over_b = b * both, a * both
    main = (a - 0.5) * log1p((size - 1.0) * over_b) + (size - 1.0) * (log_x1 - 1.0)
    return main + _stirling_rest(over_a) - _stirling_rest(over_b)


@hot
def _stirling_rest(over: float) -> float:
    square = over * over
    return over * (1 / 12 - square * (1 / 360 - square * (1 / 1260)))


@hot
def log_gamma(z: float) -> float:
    """ln Γ(z) to 1e-8, from Γ(z + 5). It takes a third of the C library's time."""
    a = z + 5.0
    product = z * (z + 1.0) * (z + 2.0) * (z + 3.0) * (z + 4.0)
    stirling = (a - 0.5) * math.log(a) - a + 0.5 * math.log(2.0 * math.pi)
    return stirling + _stirling_rest(1.0 / a) - math.log(product)


@hot
def log_negative_binomial(x: float, mean: float, size: float) -> float:
    """ln P(X = x) where X has this mean and the variance mean + mean²/size."""
    if x == 0.0:
        return -size * math.log1p(mean / size)
    ways = math.lgamma(x + size) - math.lgamma(x + 1.0)
    if x > 1e4:  # the difference above has lost its digits
        ways = log_rising(x, math.log(x + 1.0), size)
    powers = size * math.log1p(mean / size) + x * math.log1p(size / mean)
    return ways - math.lgamma(size) - powers


@hot
def beta_fraction(a: float, b: float, z: float) -> float:
    """I_z(a, b) divided by z^a (1 − z)^b / (a B(a, b)), for z < (a + 1)/(a + b + 2).

    Lentz's method on the continued fraction. It takes a few steps unless z is within a standard
    deviation of that bound, and there about the cube root of the smaller argument.
    """
    c, d = 1.0, 1.0 / max(1.0 - (a + b) * z / (a + 1.0), 1e-300)
    value = d
    for m in range(1, 20_000):
        even = m * (b - m) * z / ((a + 2 * m - 1.0) * (a + 2 * m))
        d, c = 1.0 / (1.0 + even * d), 1.0 + even / c
        value *= d * c
        odd = -(a + m) * (a + b + m) * z / ((a + 2 * m) * (a + 2 * m + 1.0))
        d, c = 1.0 / (1.0 + odd * d), 1.0 + odd / c
        value *= d * c
        if not abs(d * c - 1.0) > 1e-14:
            break
    return value
