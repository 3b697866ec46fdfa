"""What a sample tells of a channel's numbers: their centre, spread, skew and resolution."""

import math
from typing import Any

import numpy as np

from streamcat.channels.layout import Array
from streamcat.channels.sampling import value_of
from streamcat.kernels.jit import hot, kernel
from streamcat.lava.noise import derive
from streamcat.regimes.special import vector_exp, vector_log

SLOTS = 128
SAMPLE = 512

UNITS = np.dtype(
    [
        (name, np.float64)
        for name in (
            *("seen", "sampled", "surveyed"),  # values so far; in the sample; at the last survey
            "knee",  # values are modelled as asinh(value / knee), or as they are if it is 0
            *("centre", "spread"),  # of the modelled values
            *("plain_spread", "resolution"),  # of the values as they come
            *("floor", "ceiling"),  # where values pile up at an end, as saturation does at 100%
            "unsigned",  # 1 if a fair sample has no negative value
            *("lower_third", "upper_third"),
            *("shocks", "shock_weight"),  # the share of values that leap, and the values behind it
            *("gap", "gaps", "log_gaps"),  # the usual time between an entity's values, and its sums
        )
    ]
)
Units = Any  # one record of UNITS

PLAUSIBLE_SPREADS = 7.0
_MEMORY = 200_000.0  # values
_SURVEY_GROWTH = 0.1
_SENTINELS = (-32768.0, -9999.0, -999.0, -99.0, 999.0, 9999.0, 32767.0, 65535.0, 99999.0)
_PILE = 0.02  # of the sample
_SKEWED, _EVEN = 1.7, 1.3  # how far the upper tail outreaches the lower, to bend and to unbend


def new_units() -> Array:
    """Before any value, as plain floats."""
    units = np.zeros(1, UNITS)
    units["spread"] = units["plain_spread"] = units["gap"] = 1.0
    units["resolution"], units["floor"], units["ceiling"] = 0.01, -np.inf, np.inf
    units["shocks"], units["shock_weight"] = 0.02, 100.0
    return units.view(np.float64)


@hot
def bend(value: float, knee: float) -> float:
    """A value as it is modelled: like its logarithm well above the knee, but defined for all."""
    if knee == 0.0:
        return value
    x = abs(value) / knee
    return math.copysign(vector_log(x + math.sqrt(x * x + 1.0)), value)


@hot
def unbend(modelled: float, knee: float) -> float:
    """The inverse of `bend`."""
    if knee == 0.0:
        return modelled
    grown = vector_exp(modelled)
    return 0.5 * knee * (grown - 1.0 / grown)


@hot
def absorb(units: Units, sample: Array, slots: Array, fresh: int) -> None:
    """Give the period's `fresh` values their share of the sample."""
    units.seen += fresh
    share = SAMPLE * fresh / min(units.seen, _MEMORY)
    for slot in range(SLOTS):
        key = derive(np.uint64(units.seen), slot)
        if slots[slot] and share > np.float64(key >> np.uint64(40)) / 2.0**24:
            place = np.int64(units.sampled if units.sampled < SAMPLE else key % np.uint64(SAMPLE))
            sample[place] = value_of(slots[slot])
            units.sampled, share = min(units.sampled + 1.0, SAMPLE), share - 1.0


@hot
def is_due(units: Units) -> bool:
    """Whether the sample has changed enough for another survey."""
    return units.seen - units.surveyed >= _SURVEY_GROWTH * min(units.surveyed, _MEMORY)


@kernel
def survey(units: Units, sample: Array) -> None:
    """Read the units off the sample."""
    units.surveyed = units.seen
    values = _without_sentinels(_ordered(sample[: int(units.sampled)]))
    size, least, most = len(values), values[0], values[len(values) - 1]
    units.knee = _knee(values, units.knee) if size >= 30 else 0.0
    units.centre = bend(_at(values, 0.5), units.knee)
    units.spread = _spread(values, units.knee)
    units.plain_spread = _spread(values, 0.0)
    units.resolution = _resolution(values, units.plain_spread)
    units.lower_third, units.upper_third = _at(values, 1 / 3), _at(values, 2 / 3)
    piles = size >= 100 and least < most
    units.floor = least if piles and _at(values, _PILE) == least else -np.inf
    units.ceiling = most if piles and _at(values, 1.0 - _PILE) == most else np.inf
    units.unsigned = size >= 100 and least >= 0.0
    if least > 0.0 and units.knee:
        units.floor = max(units.floor, 0.0)


@kernel
def _ordered(sample: Array) -> Array:
    """Rounded to ten digits, which undoes the bits that a bid cut off. Shell's sort is small."""
    values = np.empty(len(sample))
    for i in range(len(sample)):
        unit = 10.0 ** (9 - math.floor(math.log10(max(abs(sample[i]), 1e-30))))
        values[i] = np.rint(sample[i] * unit) / unit
    for stride in (132, 57, 23, 10, 4, 1):
        for i in range(stride, len(values)):
            j, value = i, values[i]
            while j >= stride and values[j - stride] > value:
                values[j], j = values[j - stride], j - stride
            values[j] = value
    return values


@kernel
def _without_sentinels(values: Array) -> Array:
    """A device that often sends −999 for "no signal" must not make that look ordinary."""
    start, stop = 0, len(values)
    while start < stop and values[start] < 0.0 and values[start] in _SENTINELS:
        start += 1
    while start < stop and values[stop - 1] > 0.0 and values[stop - 1] in _SENTINELS:
        stop -= 1
    if start == stop:
        return values
    reach = values[stop - 1] - values[start]
    start *= values[0] < values[start] - reach
    return values[
        start : stop if values[len(values) - 1] > values[stop - 1] + reach else len(values)
    ]


@hot
def _at(values: Array, share: float) -> float:
    return values[int(share * (len(values) - 1) + 0.5)]


@hot
def _knee(values: Array, knee: float) -> float:
    """Bend values that are positive and skewed. A knee in use stays while it is about right."""
    low, middle, high = _at(values, 0.05), _at(values, 0.5), _at(values, 0.95)
    if _at(values, 0.01) < 0.0 or high <= (middle - low) * (_EVEN if knee else _SKEWED) + middle:
        return 0.0
    zeros = 0
    while values[zeros] <= 0.0:
        zeros += 1
    wanted = _at(values[zeros:], 0.05) * (1.0 if low == 0.0 else 0.25)
    return knee if 0.25 * wanted < knee < 4.0 * wanted else wanted


@hot
def _spread(values: Array, knee: float) -> float:
    """A normal's deviation, from the narrowest pair of quantiles that differ, or a guess."""
    for share, width in ((0.1, 2.56), (0.02, 4.1), (0.0, 6.0)):
        reach = bend(_at(values, 1.0 - share), knee) - bend(_at(values, share), knee)
        if reach > 0.0:
            return reach / (width if len(values) > 10 else 1.5)
    return 0.2 * abs(bend(values[0], knee)) or 1.0


@hot
def _resolution(values: Array, spread: float) -> float:
    """The coarsest power of ten that most values are multiples of, down to 0.001 spreads."""
    unit = 10.0 ** math.ceil(math.log10(spread))
    while unit > 0.001 * spread:
        on_grid = 0
        for value in values:
            on_grid += abs(value / unit - np.rint(value / unit)) < 1e-4
        if on_grid >= 0.7 * len(values):
            break
        unit *= 0.1
    return unit
