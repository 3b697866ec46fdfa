"""Choosing an event's reasons, from what each feature added to its score.

The features of one channel make one reason. The reasons are those that push the risk furthest the
way it leans. Values come first. The elapsed time and the ordering of measurements are summed into
one more reason, which always comes last. A reason quotes only what the entity's chart shows.
"""

from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array
from streamcat.kernels.jit import hot
from streamcat.results.reasons import REASONS

# How a feature may be quoted.
PLAIN, AS_LABEL, AS_CHANGE = range(3)

_LEAST_EFFECT = 0.02  # in log-odds
_LEAD_FAVOUR = 2.0  # another feature must add this many times what its channel's value does


class Telling(NamedTuple):
    """How features become reasons."""

    members: Array  # the features of each group in turn, each group led by its value
    starts: Array  # where each group starts among the members, and then the end
    told_as: Array  # (F,) the feature that a reason quotes in place of this one
    forms: Array  # (F,) PLAIN, AS_LABEL or AS_CHANGE
    quotes: Array  # (F, 2) the places of two more numbers that its reason quotes, or -1
    timing: int  # the feature that stands for the last group; without times, the next one does


class Reasons(NamedTuple):
    """A row for each event."""

    reasons: Array  # (E, REASONS) 1 + the feature, or 0 for none
    effects: Array  # (E, REASONS)
    values: Array  # (E, REASONS)
    details: Array  # (E, 2 × REASONS) the two more numbers of each


@hot
def explain(x: Array, terms: Array, telling: Telling, sign: float, out: Reasons, e: int) -> None:
    """Write event e's reasons. `sign` is 1 if its risk is above the typical one, and else -1."""
    # A candidate is one integer, with its effect's bits above its group's, so that max ranks it.
    none: Any = 0
    first = second = third = none
    timing_group = len(telling.starts) - 2
    for group in range(timing_group):
        effect = np.float32(sign * _effect(x, terms, telling, group))
        candidate: Any = np.int64(effect.view(np.int32)) << 16 | group
        candidate, first = min(candidate, first), max(candidate, first)
        candidate, second = min(candidate, second), max(candidate, second)
        third = max(candidate, third)

    timing = np.float32(0.0)
    for m in range(telling.starts[timing_group], telling.starts[timing_group + 1]):
        timing += np.float32(sign) * terms[telling.members[m]]
    count = 0
    for candidate in (first, second, third):
        size, group = np.int32(candidate >> 16).view(np.float32), candidate & 0xFFFF
        yields_to_timing = count == REASONS - 1 and timing > size
        if size > _LEAST_EFFECT and not yields_to_timing:
            feature = _feature_to_quote(x, terms, telling, group, sign)
            if feature >= 0:
                _write(x, telling, feature, sign * size, out, e, count)
                count += 1
    if count < REASONS and timing > _LEAST_EFFECT:
        feature = telling.timing + np.isnan(x[telling.timing])
        _write(x, telling, feature, sign * timing, out, e, count)


@hot
def _effect(x: Array, terms: Array, telling: Telling, group: int) -> Any:
    """What a group adds. A missing value is no reason, whichever way a tree sent it."""
    effect = np.float32(0.0)
    for m in range(telling.starts[group], telling.starts[group + 1]):
        f = telling.members[m]
        effect += np.float32(0.0) if np.isnan(x[f]) else terms[f]
    return effect


@hot
def _feature_to_quote(x: Array, terms: Array, telling: Telling, group: int, sign: float) -> int:
    """The group's value, unless another of its features matters far more. -1 if none can be."""
    lead = telling.members[telling.starts[group]]
    best, most = lead, -np.inf if np.isnan(x[lead]) else _LEAD_FAVOUR * sign * terms[lead]
    for m in range(telling.starts[group] + 1, telling.starts[group + 1]):
        f = telling.members[m]
        if sign * terms[f] > most and not np.isnan(x[f]):
            best, most = f, sign * terms[f]
    quoted = telling.told_as[best]
    # A smoothed trend is told by two real readings, and so only if those went the same way.
    if np.isnan(x[quoted]) or (telling.forms[quoted] == AS_CHANGE and x[quoted] * x[best] <= 0.0):
        quoted = lead
    is_nameless = telling.forms[quoted] == AS_LABEL and x[quoted] == 0.0
    return -1 if is_nameless or np.isnan(x[quoted]) else quoted


@hot
def _write(
    x: Array, telling: Telling, feature: int, effect: Any, out: Reasons, e: int, k: int
) -> None:
    out.reasons[e, k], out.effects[e, k], out.values[e, k] = 1 + feature, effect, x[feature]
    for i in range(2):
        place = telling.quotes[feature, i]
        out.details[e, 2 * k + i] = x[place] if place >= 0 else np.nan
