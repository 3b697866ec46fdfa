"""The forecast as a user gets it: a mean and an interval in the channel's own units.

Student's t is right in shape but not in every detail, and gaps are not always the usual one. So the
population learns how far each end of the interval must reach to leave out 5% of the values, and
regresses the mean on a few simple forecasts, for the least squared error.
"""

from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array, Arrays, Layout
from streamcat.channels.measures import student
from streamcat.channels.measures.units import Units, unbend
from streamcat.kernels.jit import hot, kernel
from streamcat.kernels.linear import solve_symmetric

# What an entity keeps of its values as they came, for the mean, the rivals and the risk model.
COURSE = np.dtype(
    [
        (name, np.float64)
        for name in (
            *("mean", "q05", "q50", "q95"),  # its last forecast
            *("last", "smoothed", "last_miss", "smoothed_miss"),  # the rivals, and their errors
            *("average", "usual"),
        )
    ]
)
Course = Any  # one record of COURSE

_TERMS = 4
_LIMIT = 8.0  # spreads, so that one wild error cannot steer the regression
_RIDGE = 5.0
_REACH_RANGE = (0.7 * student.Q95, 3.0 * student.Q95)
_MEMORY_VALUES = 100_000.0
_UNIT = 2.0**20  # sums are integers, in multiples of 1 / _UNIT


class Tuning(NamedTuple):
    """The frozen population model."""

    reach: Array  # (2,) of the interval's ends, in scales
    slopes: Array  # (_TERMS,)


class Sums(NamedTuple):
    """The additions to it."""

    misses: Array  # (3,) values below the interval, above it, and in all
    products: Array  # (_TERMS, _TERMS + 1) of the terms with each other, and with the error


def new_population() -> Arrays:
    """Before any value."""
    regression = {"slopes": np.zeros(_TERMS), "products": np.zeros((_TERMS, _TERMS + 1))}
    return {"reach": np.full(2, student.Q95), **regression}


def statistics_layout() -> Layout:
    """The type and shape of each sum."""
    return {"misses": (np.int64, (3,)), "products": (np.int64, (_TERMS, _TERMS + 1))}


@hot
def issue(course: Course, units: Units, tuning: Tuning, centre: float, scale: float) -> None:
    """Write the forecast whose centre and scale are these, as modelled."""
    course.q05 = within(unbend(centre - tuning.reach[0] * scale, units.knee), units)
    course.q50 = within(unbend(centre, units.knee), units)
    course.q95 = within(unbend(centre + tuning.reach[1] * scale, units.knee), units)
    if units.unsigned and course.q50 >= 0.0:  # an entity that does go below 0 is still followed
        course.q05 = max(course.q05, 0.0)
    mean, terms = course.q50, _terms(course)
    for k in range(_TERMS):
        mean += tuning.slopes[k] * terms[k]
    course.mean = min(max(mean, course.q05), course.q95)


@hot
def review(course: Course, units: Units, x: float, sums: Sums) -> None:
    """Learn from the value that the entity's last forecast met."""
    sums.misses[0] += x < course.q05
    sums.misses[1] += x > course.q95
    sums.misses[2] += 1
    a, b, c, d = _terms(course)
    error = x - course.q50
    largest = max(abs(a), abs(b), abs(c), abs(d), abs(error))
    weight = _UNIT / max(units.plain_spread, largest * (1.0 / _LIMIT)) ** 2
    row = (a, b, c, d, error)
    for k in range(_TERMS):
        for j in range(k, _TERMS + 1):
            sums.products[k, j] += np.int64(row[k] * row[j] * weight)


@hot
def within(value: float, units: Units) -> float:
    """The value, kept from passing an end at which values pile up."""
    return min(max(value, units.floor), units.ceiling)


@kernel
def merge(tuning: Tuning, products: Array, sums: Sums) -> None:
    """Fold in a period's statistics."""
    values = sums.misses[2]
    for end in range(2):
        step = (sums.misses[end] - 0.05 * values) / (0.3 * values + 40.0)
        reach = tuning.reach[end] * np.exp(min(step, 0.1))
        tuning.reach[end] = min(max(reach, _REACH_RANGE[0]), _REACH_RANGE[1])
    keep, system = np.exp(-values / _MEMORY_VALUES), np.empty((_TERMS, _TERMS))
    for k in range(_TERMS):
        for j in range(k, _TERMS + 1):
            products[k, j] = keep * products[k, j] + sums.products[k, j] / _UNIT
        for j in range(k, _TERMS):
            system[k, j] = products[k, j] + (_RIDGE + 1e-4 * products[k, k]) * (j == k)
        tuning.slopes[k] = products[k, _TERMS]
    solve_symmetric(system, tuning.slopes, _TERMS)


@hot
def _terms(course: Course) -> tuple[float, float, float, float]:
    """Three simple forecasts less the median, and the interval's skew."""
    median = course.q50
    skew = course.q05 + course.q95 - 2.0 * median
    return course.last - median, course.smoothed - median, course.average - median, skew
