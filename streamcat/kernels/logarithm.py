"""A logarithm in double precision that calls no library, so that a loop around it vectorises."""

import math
from typing import Any

from numba import types

from streamcat.kernels.jit import hot
from streamcat.kernels.simd import intrinsic

_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_LN_2 = math.log(2.0)
_SERIES = tuple(2.0 / power for power in range(19, 0, -2))  # of 2 atanh


@hot
def plain_log(x: float) -> float:
    """The natural logarithm of a positive, finite number that is not subnormal.

    >>> points = (1e-90, 0.3, 0.71, 1.001, 1.41, 7e9)
    >>> all(math.isclose(plain_log(x), math.log(x), rel_tol=1e-15) for x in points)
    True
    """
    bits = _reinterpret(x)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = _reinterpret(bits - (exponent << 52))  # from √½ to √2
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square, series = ratio * ratio, 0.0
    for coefficient in _SERIES:
        series = series * square + coefficient
    return float(exponent * _LN_2 + ratio * series)


@intrinsic
def _reinterpret(_: Any, value: Any) -> Any:
    """A float's bits as an integer, or the reverse."""
    other = types.int64 if value == types.float64 else types.float64

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(other))

    return other(value), lower
