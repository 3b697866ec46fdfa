"""What an entity keeps across its channels: its event count, its clock and its latest codes."""

import numpy as np

from streamcat.channels.layout import Array, Arrays, Layout
from streamcat.channels.part import Binding, Part
from streamcat.channels.signals import Events
from streamcat.kernels.jit import hot
from streamcat.kernels.program import Call

_LATE, _WILD = 1, 2  # the bits of `results.FLAGS`

_DAY_SECONDS = 86_400.0
_YEAR_SECONDS = 365.25 * _DAY_SECONDS
_PLAUSIBLE_SECONDS = (-170 * _YEAR_SECONDS, 330 * _YEAR_SECONDS)  # the years 1800 to 2300
_MAX_JUMP_SECONDS = 10 * _YEAR_SECONDS

_STAMPS, _LATEST, _PREVIOUS, _SUSPECT, _HAS_SUSPECT = range(5)  # an entity's clock


class Arrivals(Part):
    """It runs before the channels."""

    def __init__(self, channels: int) -> None:
        self._channels = channels

    def state_layout(self, population: Arrays) -> Layout:
        latest = (np.uint8, (self._channels,))
        return {"n": (np.int64, ()), "clock": (np.float64, (5,)), "latest": latest}

    def input_layout(self, population: Arrays) -> Layout:
        return {"is_verdict": (np.int8, ())}

    def output_layout(self, population: Arrays) -> Layout:
        return {"n": (np.int64, ()), "flags": (np.int64, ())}

    def calls(self, arrays: Binding) -> list[Call]:
        state, flags = arrays.state, arrays.outputs["flags"]
        arguments = (state["n"], state["clock"], arrays.events, arrays.inputs["is_verdict"], flags)
        return [Call(_arrive, arguments)]

    def calls_with_context(self, arrays: Binding) -> list[Call]:
        codes = arrays.writer.signals.code
        arguments = (arrays.state["latest"], codes, arrays.events)
        return [Call(_carry_forward, arguments)] if self._channels > 1 else []


def latest_time(entity: Arrays) -> float | None:
    """Where one entity's clock stands, if it has had a usable time."""
    return float(entity["clock"][_LATEST]) if entity["clock"][_STAMPS] else None


@hot
def _arrive(
    count: int, counts: Array, clocks: Array, events: Events, is_verdict: Array, flags: Array
) -> None:
    """Number each event, and flag its time. A verdict on an earlier event changes neither."""
    for e in range(count):
        row, time = events.row[e], events.time[e]
        counts[row] += not is_verdict[e]
        events.n[e] = counts[row]
        flags[e] = 0 if np.isnan(time) or is_verdict[e] else _check_time(clocks[row], time)
        events.now[e] = clocks[row, _LATEST] if clocks[row, _STAMPS] else np.nan


@hot
def _carry_forward(count: int, latest: Array, codes: Array, events: Events) -> None:
    for e in range(count):
        for j in range(len(codes)):
            if codes[j, e] >= 0:
                latest[events.row[e], j] = codes[j, e]
            events.context[e, j] = latest[events.row[e], j]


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
        if not agreed:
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
