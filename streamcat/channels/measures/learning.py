"""How the population learns a measurement's dynamics: Fisher scoring on its own forecasts."""

from typing import NamedTuple

import numpy as np

from streamcat.channels.layout import Array, Arrays, Layout
from streamcat.channels.measures import student, units
from streamcat.channels.measures.filter import NUDGE, PARAMETERS, spread_parameters
from streamcat.channels.part import LARGEST
from streamcat.channels.sampling import bid
from streamcat.kernels.jit import hot, kernel
from streamcat.kernels.linear import solve_symmetric
from streamcat.kernels.simd import LANES, Lanes, clip, first, store, tally

# In the order of `filter.MEAN` to `filter.CAUTION`.
_START = np.array([0.0, *np.log([0.35, 0.15, 0.1, 0.02, 0.4, 0.1, 0.5])])
_LOWEST = np.array([-3.0, *np.log([1e-3, 1e-6, 1e-6, 1e-7, 1e-3, 1e-3, 1e-3])])
_HIGHEST = np.array([3.0, *np.log([1e3, 10.0, 10.0, 1.0, 10.0, 10.0, 3.0])])
_STIFFNESS = 0.5  # the precision with which the parameters are held to their start
_DAMPING = 4.0
_MAX_STEP = 0.3
_MAX_MEMORY_VALUES = 100_000.0
_UNIT = 2.0**20  # sums are integers, in multiples of 1 / _UNIT


class Sums(NamedTuple):
    """The statistics, and room to make them in."""

    slots: Array  # (SLOTS,) see `sampling`
    counts: Array  # (4,) values; gaps; the sum of the gaps' binary logarithms; shocks
    evidence: Array  # (PARAMETERS + 1, LANES) the information, then the score; by nudged lane
    scratch: Array  # (2, LANES)


def new_population() -> Arrays:
    """Before any value."""
    lanes = np.zeros((PARAMETERS, LANES), np.float32)
    lanes[:] = np.r_[_START[0], np.exp(_START[1:])][:, None]
    return {
        "units": units.new_units(),
        "sample": np.zeros(units.SAMPLE),
        "learned": _START.copy(),
        "information": np.zeros((PARAMETERS, PARAMETERS)),
        "lanes": lanes,
    }


def statistics_layout() -> Layout:
    """The type and shape of each sum."""
    return {
        LARGEST + "slots": (np.int64, (units.SLOTS,)),
        "counts": (np.int64, (4,)),
        "evidence": (np.int64, (PARAMETERS + 1, LANES)),
    }


def bind(statistics: Arrays) -> Sums:
    """The statistics as the kernels see them."""
    sums = (statistics[name] for name in statistics_layout())
    return Sums._make([*sums, np.zeros((2, LANES), np.float32)])


@hot
def add_evidence(sums: Sums, centre: Lanes, variance: Lanes, z: float) -> None:
    """Add a value's score and information, from each lane's forecast in units of the scale."""
    moves = clip((centre - first(centre)) * (1.0 / NUDGE), -30.0, 30.0)
    widens = clip((variance / first(variance) - 1.0) * (1.0 / NUDGE), -30.0, 30.0)
    pull = student.weight(z) * z
    tally(sums.evidence[PARAMETERS], 0, (moves * pull + widens * (0.5 * (pull * z - 1.0))) * _UNIT)
    store(sums.scratch[0], 0, moves * (student.CENTRE_INFORMATION * _UNIT))
    store(sums.scratch[1], 0, widens * (student.SCALE_INFORMATION * _UNIT))
    for k in range(PARAMETERS):
        tally(sums.evidence[k], 0, moves * sums.scratch[0, 1 + k] + widens * sums.scratch[1, 1 + k])


@hot
def add_value(sums: Sums, key: np.uint64, value: float, shock: float) -> None:
    """Count a value, of which `shock` is the chance that it leapt, and offer it to the sample."""
    bid(sums.slots, key, value)
    sums.counts[0] += 1
    sums.counts[3] += np.int64(shock * _UNIT)


@hot
def add_gap(sums: Sums, seconds: float) -> None:
    """A float's bits are its binary logarithm, near enough."""
    sums.counts[1] += 1
    sums.counts[2] += np.float32(max(seconds, 1e-9)).view(np.int32) - (127 << 23)


@kernel
def merge(
    plain_units: Array,
    sample: Array,
    learned: Array,
    information: Array,
    lanes: Array,
    slots: Array,
    counts: Array,
    evidence: Array,
) -> None:
    """Fold in a period's statistics."""
    known = plain_units.view(units.UNITS)[0]
    units.absorb(known, sample, slots, counts[0])
    if units.is_due(known):
        units.survey(known, sample)
    # Old information fades quickly, because it was gathered around parameters that have moved.
    keep = np.exp(-counts[0] / min(0.3 * known.seen + 30.0, _MAX_MEMORY_VALUES))
    known.shock_weight = keep * known.shock_weight + counts[0] + 1.0
    known.shocks += (counts[3] / _UNIT - counts[0] * known.shocks) / known.shock_weight
    known.shocks = min(max(known.shocks, 1e-4), 0.3)
    if counts[1]:
        known.gaps = keep * known.gaps + counts[1]
        known.log_gaps = keep * known.log_gaps + counts[2] / 2.0**23
        known.gap = 2.0 ** (known.log_gaps / known.gaps)

    system, step = np.empty((PARAMETERS, PARAMETERS)), np.empty(PARAMETERS)
    for k in range(PARAMETERS):
        for j in range(PARAMETERS):
            added = (evidence[k, 1 + j] + evidence[j, 1 + k]) / (2.0 * _UNIT)
            system[k, j] = information[k, j] = keep * information[k, j] + added
        system[k, k] += _DAMPING + 1e-3 * information[k, k]
        step[k] = evidence[PARAMETERS, 1 + k] / _UNIT
        step[k] += (1.0 - keep) * _STIFFNESS * (_START[k] - learned[k])
    solve_symmetric(system, step, PARAMETERS)
    for k in range(PARAMETERS):
        moved = learned[k] + min(max(step[k], -_MAX_STEP), _MAX_STEP)
        learned[k] = min(max(moved, _LOWEST[k]), _HIGHEST[k])
    spread_parameters(learned, lanes)
