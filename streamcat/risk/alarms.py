"""Risk alerts under a budget, and what they would have caught at other thresholds.

An alert stands for one horizon. After that it comes again if the risk is still high, and sooner the
higher that is. For a verdict it comes again after the cool-down, once the risk fell and rose.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array, Arrays, Layout
from streamcat.channels.part import SCORE
from streamcat.kernels.jit import hot

# Log-odds above the live threshold. Only the first raises alerts; the others are just counted.
SHIFTS = np.array([0.0, -2.4, -1.7, -1.1, -0.5, 0.5, 1.1, 1.7, 2.4])
LOG_ODDS, DEBT = range(2)  # the population's `threshold`
DEFAULT_BUDGET = 0.005  # which places the thresholds when alerts are off

_LOWEST_SHIFT = float(SHIFTS.min())
_REPEAT_MARGIN = 4.0  # log-odds that a repeat needs in addition; it fades by e each horizon
_REARM = 0.5  # log-odds below the threshold
_LEAST_LIFT = 0.4  # log-odds above the overall rate: a model that knows nothing stays quiet
_AIM = 0.97  # of the budget
_TIME, _EVENT, _DISARMED = range(3)
_RAISED, _CAUGHT, _TIMED, _LEAD = range(4)


class Watch(NamedTuple):
    """All that the alerts need."""

    threshold: Array
    alerts: Array  # (entities, 3, thresholds) the time and event of each one's standing alert
    tally: Array  # (2,) live alerts and events
    board: Array  # (4, thresholds)
    totals: Array  # (2,) events and outcomes
    horizon: float
    cool_down: int
    live: int


def state_layout() -> Layout:
    """The type and shape of one entity's arrays."""
    return {"alerts": (np.float64, (3, len(SHIFTS)))}


def statistics_layout() -> Layout:
    """The type and shape of each sum."""
    scores = {SCORE + "board": (4, len(SHIFTS)), SCORE + "totals": (2,)}
    return {name: (np.int64, shape) for name, shape in {"tally": (2,), **scores}.items()}


@hot
def start(watch: Watch, row: int) -> None:
    """Nothing stands against this entity."""
    for k in range(len(SHIFTS)):
        watch.alerts[row, _TIME, k] = np.nan
        watch.alerts[row, _EVENT, k] = watch.alerts[row, _DISARMED, k] = 0.0


@hot
def step(watch: Watch, row: int, log_odds: float, outcome: float, now: float, n: int) -> bool:
    """Whether this event raises an alert. One that brings the outcome does not."""
    if outcome == 1.0 or (outcome == 0.0 and not watch.horizon):
        if outcome:
            _credit(watch, row, now)
        start(watch, row)
        if not watch.horizon:
            return False
    watch.tally[1] += 1
    watch.totals[0] += 1
    own, excess, raised = watch.alerts[row], log_odds - watch.threshold[LOG_ODDS], False
    if watch.horizon and (outcome == 1.0 or excess < _LOWEST_SHIFT):
        return False
    for k in range(len(SHIFTS)):
        if watch.horizon and excess < SHIFTS[k]:
            continue
        if watch.horizon:
            horizons = (now - own[_TIME, k]) / watch.horizon
            quiet = horizons < 1.0 or excess < SHIFTS[k] + _REPEAT_MARGIN * math.exp(-horizons)
        else:
            own[_DISARMED, k] *= excess >= SHIFTS[k] - _REARM
            cooling = own[_EVENT, k] > 0 and n - own[_EVENT, k] <= watch.cool_down
            quiet = cooling or own[_DISARMED, k] > 0
        if excess >= SHIFTS[k] and not quiet:
            if watch.horizon or not own[_EVENT, k]:
                own[_TIME, k] = now
            own[_EVENT, k], own[_DISARMED, k] = n, 1.0
            watch.board[_RAISED, k] += 1
            raised |= k == 0
    watch.tally[0] += raised
    return raised and watch.live > 0


@hot
def _credit(watch: Watch, row: int, now: float) -> None:
    watch.totals[1] += 1
    for k in range(len(SHIFTS)):
        lead = now - watch.alerts[row, _TIME, k]
        if 0.0 < lead <= watch.horizon if watch.horizon else watch.alerts[row, _EVENT, k] > 0:
            watch.board[_CAUGHT, k] += 1
            if lead >= 0.0:
                watch.board[_TIMED, k] += 1
                watch.board[_LEAD, k] += np.int64(lead * 1000.0)


def place(threshold: Array, log_odds: float, overall: float) -> None:
    """Set the threshold, but not below what would mean little against the overall log-odds."""
    threshold[LOG_ODDS] = min(max(log_odds, overall + _LEAST_LIFT), 14.0)


def steer(threshold: Array, tally: Array, budget: float, spread: float, overall: float) -> None:
    """Move the threshold toward the budget, and pay back what was overspent.

    `spread` is that of the log-odds: the closer they lie, the more a step changes.
    """
    raised, allowed = int(tally[0]), _AIM * budget * int(tally[1])
    threshold[DEBT] = debt = max(threshold[DEBT] + raised - allowed, 0.0)
    owed = min(0.1 * debt, 0.5 * allowed)
    step = 0.4 * min(spread, 1.5) * (raised + owed - allowed) / (allowed + 6.0)
    place(threshold, threshold[LOG_ODDS] + min(step, 1.0), overall)


def summarise(sums: Arrays) -> dict[str, Any]:
    """The live alerts' rate, recall and mean lead, and the same for rising rates of alerts."""
    events, outcomes = sums["totals"].tolist()
    points = [
        {
            "per_1000": 1000 * raised / events if events else None,
            "recall": caught / outcomes if outcomes else None,
            "lead_seconds": lead / 1000 / timed if timed else None,
        }
        for raised, caught, timed, lead in sums["board"].T.tolist()
    ]
    curve = [points[k] for k in np.argsort(-SHIFTS)] if events else []
    return points[0] | {"outcomes": outcomes, "curve": curve}
