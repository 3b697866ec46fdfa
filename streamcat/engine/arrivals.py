"""What an entity keeps across its channels: its event count, its clock and its latest codes."""

import numpy as np

from streamcat.channels.layout import Array, Layout
from streamcat.kernels.jit import hot

_LATE, _WILD = 1, 2  # the bits of `results.FLAGS`

_DAY_SECONDS = 86_400.0
_YEAR_SECONDS = 365.25 * _DAY_SECONDS
_PLAUSIBLE_SECONDS = (-170 * _YEAR_SECONDS, 330 * _YEAR_SECONDS)  # the years 1800 to 2300
_MAX_JUMP_SECONDS = 10 * _YEAR_SECONDS

_STAMPS, _LATEST, _PREVIOUS, _SUSPECT, _HAS_SUSPECT = range(5)  # an entity's clock


def arrivals_layout(channels: int) -> Layout:
    """The type and shape of one entity's arrays."""
    return {"n": (np.int64, ()), "clock": (np.float64, (5,)), "latest": (np.uint8, (channels,))}


@hot
def arrive(counts: Array, clocks: Array, rows: Array, time: Array, n: Array, flags: Array) -> None:
    """Number each event, and flag its time."""
    for e in range(len(rows)):
        counts[rows[e]] += 1
        n[e] = counts[rows[e]]
        flags[e] = 0 if np.isnan(time[e]) else _check_time(clocks[rows[e]], time[e])


@hot
def carry_forward(latest: Array, rows: Array, codes: Array, context: Array) -> None:
    """context[e, j] is channel j's latest code at event e. `codes` is (channels, E)."""
    for e in range(len(rows)):
        for j in range(len(codes)):
            if codes[j, e] >= 0:
                latest[rows[e], j] = codes[j, e] & 0xFF
            context[e, j] = latest[rows[e], j]


@hot
def _check_time(clock: Array, time: float) -> int:
    """A flagged time leaves the clock alone, so it cannot get later events flagged."""
    if not _PLAUSIBLE_SECONDS[0] <= time <= _PLAUSIBLE_SECONDS[1]:
        return _WILD
    behind = clock[_LATEST] - time
    previous = clock[_LATEST]
    if clock[_STAMPS] == 0:
        previous = time
    elif abs(behind) > _MAX_JUMP_SECONDS:
        # Two such times in a row that agree mean that the clock itself was wrong, or a long gap.
        agreed = clock[_HAS_SUSPECT] and 0 <= time - clock[_SUSPECT] <= _DAY_SECONDS * 400
        if not agreed and not (clock[_STAMPS] == 1 and behind > 0):
            clock[_SUSPECT], clock[_HAS_SUSPECT] = time, 1.0
            return _WILD
        previous = time
    elif behind > 0:
        # If this time follows closely on the one before the latest, the latest was a spike.
        ahead = time - clock[_PREVIOUS]
        if not (ahead >= 0 and behind > max(_DAY_SECONDS, 100 * ahead)):
            return _LATE
        previous = clock[_PREVIOUS]
    clock[_STAMPS] += 1
    clock[_PREVIOUS], clock[_LATEST], clock[_HAS_SUSPECT] = previous, time, 0.0
    return 0
