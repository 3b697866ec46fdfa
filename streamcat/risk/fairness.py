"""Keeping an entity that reports very often from outweighing the others.

Each entity has buckets of tokens, which refill as its own time passes. An event that finds the
first bucket empty does not count toward the budget of alerts or the stream's clock. One that finds
the second empty is not learned from. The event is scored, and may alert, all the same.

A third bucket holds the weight that its events have as examples. So the events before one outcome
weigh about the same in all, however many they are.
"""

import math

import numpy as np

from streamcat.channels.layout import Array
from streamcat.kernels.jit import hot

# An entity's `tokens`: how many of each kind it has used up, and when it was last heard from.
_COUNTING, _TEACHING, _WEIGHING, HEARD_AT = range(4)
TOKENS = 4

_BURST = 24.0  # the tokens in a full bucket
_MOST_RATE = 4.0  # times that of a typical entity
_EVENTS_PER_HORIZON = 24.0  # that are enough to learn from
_WEIGHT_BURST, _MOST_WEIGHT_RATE = 4.0, 1.5
_UNIT = 2.0**16  # sums are integers, in multiples of 1 / _UNIT


@hot
def take_tokens(tokens: Array, gap: float, usual_gap: float, horizon: float) -> tuple[bool, bool]:
    """Whether an event counts, and whether it teaches. It comes `gap` seconds after the last."""
    if math.isnan(gap):
        return True, True
    spacing = usual_gap / _MOST_RATE
    counts = _take(tokens, _COUNTING, gap, spacing)
    return counts, _take(tokens, _TEACHING, gap, max(spacing, horizon / _EVENTS_PER_HORIZON))


@hot
def take_weight(tokens: Array, gap: float, usual_gap: float, teaches: bool) -> float:
    """An event's weight as an example: 1, unless its entity reports more often than others."""
    if math.isnan(gap) or not usual_gap:
        return 1.0
    used = max(tokens[_WEIGHING] - _MOST_WEIGHT_RATE * gap / usual_gap, 0.0)
    weight = min(_WEIGHT_BURST - used, 1.0) if teaches else 0.0
    tokens[_WEIGHING] = used + weight
    return weight


@hot
def _take(tokens: Array, bucket: int, gap: float, spacing: float) -> bool:
    used = max(tokens[bucket] - gap / spacing, 0.0) if spacing else 0.0
    has_one = used <= _BURST - 1.0
    tokens[bucket] = used + has_one
    return has_one


@hot
def add_pace(sums: Array, elapsed: float, n: int) -> None:
    """Add an entity's mean gap to the (2,) statistics from which `usual_gap` follows.

    Its nth event weighs 1 / n, so that an entity's weight hardly depends on how often it reports.
    """
    if elapsed > 0.0 and n > 1:
        sums[0] += np.int64(_UNIT / n)
        sums[1] += np.int64(_UNIT / n) * np.int64(16.0 * math.log(elapsed / (n - 1)))


def usual_gap(sums: Array) -> float:
    """The geometric mean of the entities' gaps, from the sums of `add_pace`; 0 if there is none."""
    return math.exp(sums[1] / sums[0] / 16.0) if sums[0] else 0.0
