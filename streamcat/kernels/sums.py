"""Sums of floats that come out the same in any order, for statistics that workers add up.

Floating-point addition depends on its order, and integer addition does not. So a sum is kept as
`BINS` integers, each for one range of magnitudes. A value is rounded to 24 bits or more and added
to the integer of its range.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcat.kernels.jit import hot

BINS = 64  # each serves a factor of 16
_LEAST_EXPONENT = -128
_UNITS = 2.0 ** (4 * np.arange(BINS) + _LEAST_EXPONENT - 23)
_INVERSE_UNITS = 1.0 / _UNITS


@hot
def add_float(bins: NDArray[np.int64], value: float) -> None:
    """Add a value that is not negative to the sum in `bins`. Values are capped at 2^127."""
    value = min(value, 2.0**127)
    exponent = int(np.float64(value).view(np.int64) >> 52 & 0x7FF) - 1023
    k = min(max(exponent - _LEAST_EXPONENT, 0) >> 2, BINS - 1)
    bins[k] += np.int64(value * _INVERSE_UNITS[k] + 0.5)


def float_total(bins: NDArray[np.int64]) -> Any:
    """The value of each sum whose bins lie along the last axis.

    >>> bins = np.zeros(BINS, np.int64)
    >>> for value in (0.25, 3.0, 2.0**40):
    ...     add_float(bins, value)
    >>> float(float_total(bins)) - 2.0**40
    3.25
    """
    return (bins * _UNITS).sum(axis=-1)
