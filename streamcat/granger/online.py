"""The MTD member of a categorical channel's blend, which forecasts it from the other channels.

It is the mixture transition distribution of one target, learned by online EM:

    p(y | x) = z0[y] + Σ_j Z_j[x_j, y]

Tables are (1 + sources, source codes, target codes), with the intercept as a source whose code is
always 0. `joint` holds γ_j P_j(y | x_j), and `expected` the counts that the E-steps assigned.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcat.kernels.jit import hot, kernel

Array = NDArray[Any]

_UNIT = 2.0**20  # sums are integers, in multiples of 1 / _UNIT
_SMOOTHING = 1.0
_MAX_MEMORY_EVENTS = 100_000.0


@hot
def forecast_mtd(joint: Array, sources: Array, out: Array) -> None:
    """The mixture's forecast, given each source's latest code."""
    for y in range(len(out)):
        out[y] = joint[0, 0, y]
    for j in range(len(sources)):
        column = joint[1 + j, sources[j]]
        for y in range(len(out)):
            out[y] += column[y]


@hot
def observe_mtd(joint: Array, sources: Array, y: int, sums: Array) -> None:
    """The E-step: divide the outcome y among the sources by the probability that each gave it."""
    whole = joint[0, 0, y] + 1e-12
    for j in range(len(sources)):
        whole += joint[1 + j, sources[j], y]
    scale = _UNIT / whole
    sums[0, 0, y] += np.int64((joint[0, 0, y] + 1e-12) * scale)
    for j in range(len(sources)):
        sums[1 + j, sources[j], y] += np.int64(joint[1 + j, sources[j], y] * scale)


@kernel
def merge_mtd(expected: Array, sums: Array, memory_events: float) -> None:
    """Add new expected counts, fading the old ones, which came from a worse model."""
    keep = np.exp(-sums.sum() / _UNIT / min(memory_events, _MAX_MEMORY_EVENTS))
    for j in range(len(sums)):
        for x in range(sums.shape[1]):
            for y in range(sums.shape[2]):
                expected[j, x, y] = keep * expected[j, x, y] + sums[j, x, y] / _UNIT


@kernel
def solve_mtd(expected: Array, frequency: Array, joint: Array) -> None:
    """The M-step, with each column smoothed toward the target's overall `frequency`."""
    whole = expected.sum() + len(expected)
    for j in range(len(expected)):
        weight = (expected[j].sum() + 1.0) / whole
        for x in range(expected.shape[1]):
            column = expected[j, x]
            scale = weight / (column.sum() + _SMOOTHING)
            for y in range(len(frequency)):
                joint[j, x, y] = scale * (column[y] + _SMOOTHING * frequency[y])
