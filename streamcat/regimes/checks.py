"""Checks of the series and settings that users give to this package. Its kernels check nothing."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamcat.errors import InputError, SettingsError
from streamcat.values.series import as_floats, read_series

MAX_STATES = 8
MAX_ORDER = 8


def as_counts(counts: ArrayLike) -> NDArray[np.float64]:
    """Check that a series holds whole numbers from 0 to 2^53, and return it as floats."""
    x = numbers_of("counts", counts)
    for t in np.flatnonzero(~((x >= 0) & (x <= 2.0**53) & (x == np.floor(x)))):
        raise InputError(f"counts[{t}] is {x[t]:g}; a count is a whole number from 0 to 2^53")
    return x


def as_labels(labels: ArrayLike, length: int, states: int) -> NDArray[np.int64]:
    """Check that `labels` gives a regime from 0 to `states` − 1 for each of `length` counts."""
    z = numbers_of("states", labels)
    if len(z) != length:
        raise InputError(f"there are {len(z):,} states for {length:,} counts")
    for t in np.flatnonzero(~np.isin(z, np.arange(states))):
        raise InputError(f"states[{t}] is {z[t]:g}; a regime is numbered from 0 to {states - 1}")
    return z.astype(np.int64)


def whole(name: str, value: Any, low: int, high: int) -> int:
    """Check that the setting `name` is a whole number from `low` to `high`, and return it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise SettingsError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}")
    return int(value)


def numbers_of(name: str, values: ArrayLike) -> NDArray[np.float64]:
    """One series as floats, with NaN for a missing value."""
    return as_floats(name, read_series(name, values))
