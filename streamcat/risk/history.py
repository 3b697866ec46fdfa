"""The features that a risk keeps of each entity itself: time, ordering, changes, earlier outcomes.

Everything here runs in the workers, once for each event. `x` is the entity's vector of features,
in which NaN is a missing value.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array
from streamcat.channels.signals import Events, Signals
from streamcat.kernels.jit import hot

# The features of each channel.
SINCE, SHARE, CHANGE, SURPRISE = range(4)
PER_CHANNEL = 4
# The features of the entity as a whole.
ELAPSED, EVENTS, GAP, PACE, BREADTH, OUTCOMES, SINCE_OUTCOME, OUTCOME_PACE = range(8)
# The working values of each channel. A change is measured from the older of two kept readings.
WORKING_KEYS = ("span", "older", "older age", "newer", "newer age", "readings")
_SPAN, _OLDER, _OLDER_AGE, _NEWER, _NEWER_AGE, _READINGS = range(6)
_WORKING = len(WORKING_KEYS)
# An entity's `course`. WEIGHT is the number of recent events, counted with a fading memory.
STARTED, CLOCK, FIRST_TIME, WEIGHT = range(4)

_RECENT_RATE, _PACE_RATE, _SURPRISE_RATE = 0.1, 0.2, 0.4  # for each event
_MOST_SURPRISE = 12.0
_READINGS_APART = 3  # the two kept readings, where no horizon sets a time between them


class Places(NamedTuple):
    """Where things are in `x`."""

    channels: int  # the first channel's features, which follow those that the parts report
    entity: int
    working: int
    values: Array  # by channel, the place of its number, or -1 if it has none


@hot
def start(x: Array, course: Array, places: Places) -> None:
    """Begin the history of a new entity."""
    for f in range(len(x)):
        x[f] = np.nan
    for j in range(len(places.values)):
        x[places.channels + PER_CHANNEL * j + SHARE] = 0.0
    x[places.entity + BREADTH] = 0.0
    course[STARTED], course[CLOCK], course[FIRST_TIME] = 1.0, np.nan, np.nan


@hot
def take_reported(x: Array, places: Places, signals: Signals, e: int) -> None:
    """Copy what the parts have reported of event e. A feature holds until it is reported again."""
    for f in range(places.channels):
        given = signals.features[e, f]
        x[f] = x[f] if np.isnan(given) else np.float32(np.nan) if given == np.inf else given


@hot
def advance(x: Array, course: Array, places: Places, events: Events, e: int, present: int) -> float:
    """Move the entity's clock and pace to event e, which has so many values. Returns the gap."""
    now, entity = events.now[e], x[places.entity :]
    gap = 0.0 if now < course[CLOCK] else now - course[CLOCK]  # NaN without times
    course[CLOCK], course[WEIGHT] = now, (1.0 - _RECENT_RATE) * course[WEIGHT] + 1.0
    if not course[FIRST_TIME] <= now:
        course[FIRST_TIME] = now
    entity[ELAPSED], entity[EVENTS] = now - course[FIRST_TIME], events.n[e]
    entity[BREADTH] += (present - entity[BREADTH]) / course[WEIGHT]
    entity[SINCE_OUTCOME] += gap
    if gap > 0.0:
        pace = entity[PACE]
        entity[GAP], entity[PACE] = gap, gap if np.isnan(pace) else pace + _PACE_RATE * (gap - pace)
    return gap


@hot
def follow_channels(
    x: Array, course: Array, places: Places, signals: Signals, e: int, gap: float, horizon: float
) -> None:
    """Update each channel's features, after `advance` has returned this `gap`."""
    rate, elapsed = np.float32(1.0 / course[WEIGHT]), np.float32(gap)
    just_now = np.float32(np.nan if np.isnan(course[CLOCK]) else 0.0)
    for j in range(len(places.values)):
        channel = x[places.channels + PER_CHANNEL * j :]
        working = x[places.working + _WORKING * j :]
        is_here = signals.code[j, e] >= 0
        place = places.values[j]
        # A channel reports no number that is a device's code, or older than its latest.
        is_fresh = is_here and not (place >= 0 and np.isnan(signals.features[e, place]))
        channel[SINCE] = just_now if is_fresh else channel[SINCE] + elapsed
        share = channel[SHARE] + rate * (np.float32(is_here) - channel[SHARE])
        channel[SHARE] = share if share > 1e-6 else 0.0  # a subnormal number would be slow
        working[_OLDER_AGE] += elapsed
        working[_NEWER_AGE] += elapsed
        if not is_fresh:
            continue
        surprise, usual = min(signals.surprise[j, e], _MOST_SURPRISE), channel[SURPRISE]
        channel[SURPRISE] = (
            surprise if np.isnan(usual) else usual + _SURPRISE_RATE * (surprise - usual)
        )
        if place >= 0:
            channel[CHANGE] = _change(working, x[place], just_now, horizon)


@hot
def _change(working: Array, value: float, just_now: Any, horizon: float) -> float:
    """The value less a real earlier reading, which is about half a horizon to a horizon old."""
    working[_READINGS] += 1.0
    if horizon:
        is_due = working[_NEWER_AGE] >= 0.5 * horizon
    else:
        is_due = working[_READINGS] >= _READINGS_APART
    if is_due or np.isnan(working[_OLDER]):
        working[_OLDER], working[_OLDER_AGE] = working[_NEWER], working[_NEWER_AGE]
        working[_NEWER], working[_NEWER_AGE], working[_READINGS] = value, just_now, 0.0
    working[_SPAN] = working[_OLDER_AGE]
    return value - working[_OLDER]


@hot
def count_outcome(entity: Array, happened: bool, seconds_ago: float) -> None:
    """Note an outcome, since those that repeat foretell each other. Those of one time are one."""
    earlier = 0.0 if np.isnan(entity[OUTCOMES]) else entity[OUTCOMES]
    interval = entity[SINCE_OUTCOME] - seconds_ago
    entity[OUTCOMES] = earlier
    if happened and interval != 0.0:
        entity[OUTCOMES] = earlier + 1.0
        if not interval < 0.0:  # otherwise a later one is known already
            pace, rate = entity[OUTCOME_PACE], max(1.0 / earlier, _PACE_RATE)
            entity[OUTCOME_PACE] = interval if math.isnan(pace) else pace + rate * (interval - pace)
            entity[SINCE_OUTCOME] = seconds_ago
