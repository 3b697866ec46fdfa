"""Whether an event raises a risk alert. `budget.py` decides where the threshold lies.

| Question | After an alert, the entity's next one comes |
|---|---|
| Within a horizon | A horizon later at the earliest; the higher the risk, the sooner after that |
| The entity's verdict | After the cool-down, once the risk has fallen and risen again |
| A single event | With the next event that passes the threshold |

The same rule runs for a few other thresholds, which raise nothing. They show in a summary what a
larger or a smaller budget would have caught.
"""

import math

import numpy as np

from streamcat.channels.layout import Array
from streamcat.kernels.jit import hot

# How far each threshold lies above the live one, in log-odds. Bit k of a mask stands for the kth.
SHIFTS = np.array([0.0, -2.4, -1.7, -1.1, -0.5, 0.5, 1.1, 1.7, 2.4])
LIVE = 1  # the bit of the threshold that raises alerts

# An entity's `alerts`, (3, thresholds): the time and the event number of its standing alert, and
# whether its risk has yet to fall again.
_TIME, _EVENT, _DISARMED = range(3)

_LOWEST_SHIFT = float(SHIFTS.min())
_REPEAT_MARGIN = 1.0  # log-odds that a repeat needs in addition; it fades by e each horizon
_REARM = 0.5  # log-odds below the threshold


@hot
def clear(alerts: Array) -> None:
    """Let no alert stand against this entity."""
    for k in range(len(SHIFTS)):
        alerts[_TIME, k], alerts[_EVENT, k], alerts[_DISARMED, k] = np.nan, 0.0, 0.0


@hot
def within_horizon(alerts: Array, excess: float, now: float, horizon: float) -> int:
    """The mask of the alerts that an event raises. `excess` is its priority less the threshold."""
    mask = 0
    for k in range(len(SHIFTS) if excess >= _LOWEST_SHIFT else 0):
        horizons = (now - alerts[_TIME, k]) / horizon  # NaN if no alert stands
        is_too_soon = horizons < 1.0 or excess < SHIFTS[k] + _REPEAT_MARGIN * math.exp(-horizons)
        if excess >= SHIFTS[k] and not is_too_soon:
            alerts[_TIME, k] = now
            mask |= 1 << k
    return mask


@hot
def before_verdict(alerts: Array, excess: float, now: float, n: int, cool_down: int) -> int:
    """The mask of the alerts that an entity's nth event raises while its verdict is open."""
    mask = 0
    for k in range(len(SHIFTS)):
        if excess < SHIFTS[k] - _REARM:
            alerts[_DISARMED, k] = 0.0
        is_cooling = alerts[_EVENT, k] > 0 and n - alerts[_EVENT, k] <= cool_down
        if excess >= SHIFTS[k] and not (is_cooling or alerts[_DISARMED, k]):
            if not alerts[_EVENT, k]:
                alerts[_TIME, k] = now  # the warning dates from the first alert
            alerts[_EVENT, k], alerts[_DISARMED, k] = n, 1.0
            mask |= 1 << k
    return mask


@hot
def of_single_event(excess: float) -> int:
    """The mask of the thresholds that an event passes."""
    mask = 0
    for k in range(len(SHIFTS)):
        mask |= int(excess >= SHIFTS[k]) << k
    return mask


@hot
def standing(alerts: Array) -> tuple[int, float]:
    """The mask of the alerts that `before_verdict` has raised, and the time of the first."""
    mask = 0
    for k in range(len(SHIFTS)):
        mask |= int(alerts[_EVENT, k] > 0) << k
    return mask, alerts[_TIME, 0]
