"""Sums of floats of any size that come out the same in any order.

A value is rounded to 24 bits or more and added to the integer that serves its magnitude.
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
    """Add a value that is not negative. One over 2^127 counts as that."""
    value = min(value, 2.0**127)
    exponent = int(np.float64(value).view(np.int64) >> 52 & 0x7FF) - 1023
    k = min(max(exponent - _LEAST_EXPONENT, 0) >> 2, BINS - 1)
    bins[k] += np.int64(value * _INVERSE_UNITS[k] + 0.5)


def float_total(bins: NDArray[np.int64]) -> Any:
    """The sum that the last axis holds.

    >>> bins = np.zeros(BINS, np.int64)
    >>> for value in (0.25, 3.0, 2.0**40):
    ...     add_float(bins, value)
    >>> float(float_total(bins)) - 2.0**40
    3.25
    """
    return (bins * _UNITS).sum(axis=-1)
