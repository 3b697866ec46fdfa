"""The per-event path of the risk: bring the features up to date, score them, explain, alert.

    score = intercept + Σ_f term_f(x_f)

A number's term is a sum of ramps, and 0 when it is missing. A label's is read from a table.
"""

from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array
from streamcat.channels.signals import Events, Signals
from streamcat.kernels.jit import hot
from streamcat.kernels.simd import LANES, at_least, clip, load, splat, store, total
from streamcat.results.risks import REASONS
from streamcat.risk import alarms, calibration
from streamcat.risk import features as places

# What the front must know of an event, beside its features.
NOW, OUTCOME, OUTCOME_TIME, OUTCOME_ONLY, SCORE, CHANCE, SURPRISE = range(7)
FACTS = 7
# The population's `status`. NOTE is -1 once it is ready, and LIMIT is the risk that raises alerts.
INTERCEPT, TYPICAL, NOTE, NOTED, LIMIT = range(5)
STARTED, CLOCK, FIRST_TIME, WEIGHT = range(4)  # an entity's `course`

_RECENT_RATE = 0.1  # per event
_LEAST_EFFECT = 0.02
_MOST_LOG_ODDS = 14.0


class Shape(NamedTuple):
    """What the settings decide."""

    reported: int  # features that the parts report
    labels: Array  # the places of those that are labels
    groups: Array  # the first feature of each group, and then the end
    horizon: float  # 0 for verdicts


class State(NamedTuple):
    """The entities."""

    features: Array  # (entities, F) NaN where missing
    course: Array
    latest: Array  # (entities, 1 + 3 × REASONS) the last event's output


class Population(NamedTuple):
    """The frozen model."""

    status: Array
    link: Array
    ramps: Array  # (F / LANES, RAMPS, 3, LANES) where each starts and ends, and its slope
    offsets: Array  # (F,) taken from the ramps' sum, so that it is 0 at the middle
    effects: Array  # (labels, codes)
    typical: Array  # (F,) each term's mean, against which it is a reason


class Output(NamedTuple):
    """A row per event."""

    p: Array
    reasons: Array  # (E, REASONS) 1 + the feature, or 0; without a `p`, the first is a note's
    effects: Array
    values: Array
    alert: Array  # the threshold that it passed; NaN if there is no alert
    concern: Array
    facts: Array
    features: Array


@hot
def step(
    count: int,
    shape: Shape,
    state: State,
    population: Population,
    watch: alarms.Watch,
    terms: Array,
    events: Events,
    signals: Signals,
    outcomes: Array,
    out: Output,
) -> None:
    """Step the events in order. `terms` is scratch for F numbers."""
    channels, ready = len(signals.code), population.status[NOTE] < 0.0
    limit = population.status[LIMIT]
    for e in range(count):
        row, now, outcome = events.row[e], events.now[e], outcomes[e]
        x, course, facts = state.features[row], state.course[row], out.facts[e]
        if not course[STARTED]:
            _start(x, course, shape.reported, channels)
            alarms.start(watch, row)
        for f in range(shape.reported):
            given = signals.features[e, f]
            x[f] = x[f] if np.isnan(given) else given
        present, surprise = 0, 0.0
        for j in range(channels):
            present += signals.code[j, e] >= 0
            surprise += signals.surprise[j, e] if signals.code[j, e] >= 0 else 0.0
        # A verdict that comes alone, days later, is no news of the entity's course.
        if present or shape.horizon or np.isnan(outcome):
            _advance(x[shape.reported :], course, signals.code, events, e, present)
        if shape.horizon:
            _count_outcome(x[shape.reported + 2 * channels :], outcome == 1.0)
        for f in range(0, len(x), LANES):
            store(out.features[e], f, load(x, f))

        facts[NOW], facts[OUTCOME], facts[OUTCOME_ONLY] = now, outcome, present == 0
        facts[SCORE] = facts[CHANCE] = np.nan
        facts[OUTCOME_TIME] = events.time[e] if events.time[e] < now else now
        facts[SURPRISE], out.concern[e] = surprise / max(present, 1), 0.0
        if shape.horizon and np.isnan(now):
            out.reasons[e, 0], out.values[e, 0] = 1 + places.NO_TIME, np.nan
        elif not ready:
            out.reasons[e, 0], out.values[e, 0] = (
                1 + population.status[NOTE],
                population.status[NOTED],
            )
        else:
            log_odds = facts[SCORE] = _score(x, population, shape.labels, terms)
            out.p[e] = facts[CHANCE] = calibration.chance(population.link, log_odds)
            _explain(
                x,
                terms,
                shape.groups,
                1.0 if log_odds >= population.status[TYPICAL] else -1.0,
                out,
                e,
            )
            out.concern[e] = min(out.p[e] / limit, 2.0)
            if alarms.step(watch, row, log_odds, outcome, now, events.n[e]):
                out.alert[e] = limit
        _remember(state.latest[row], out, e)


@hot
def _start(x: Array, course: Array, reported: int, channels: int) -> None:
    for f in range(len(x)):
        x[f] = np.nan
    for j in range(channels):
        x[reported + 2 * j + places.SHARE] = 0.0
    x[reported + 2 * channels + places.BREADTH] = 0.0
    course[STARTED], course[CLOCK], course[FIRST_TIME] = 1.0, np.nan, np.nan


@hot
def _advance(x: Array, course: Array, codes: Array, events: Events, e: int, present: int) -> None:
    """Move the features of time and of what is being measured. `x` starts at the channels'."""
    now = events.now[e]
    gap = 0.0 if now < course[CLOCK] else now - course[CLOCK]  # NaN without times
    course[CLOCK], course[WEIGHT] = now, (1.0 - _RECENT_RATE) * course[WEIGHT] + 1.0
    if not course[FIRST_TIME] <= now:
        course[FIRST_TIME] = now
    rate, fresh = np.float32(1.0 / course[WEIGHT]), np.float32(np.nan if np.isnan(now) else 0.0)
    for j in range(len(codes)):
        since, share, here = 2 * j + places.SINCE, 2 * j + places.SHARE, codes[j, e] >= 0
        x[since] = fresh if here else x[since] + np.float32(gap)
        moved = x[share] + rate * (np.float32(here) - x[share])
        x[share] = moved if moved > 1e-6 else 0.0
    own = x[2 * len(codes) :]
    own[places.ELAPSED], own[places.EVENTS] = now - course[FIRST_TIME], events.n[e]
    own[places.BREADTH] += rate * (present - own[places.BREADTH])
    own[places.SINCE_OUTCOME] += gap
    if gap > 0.0:
        pace = own[places.PACE]
        own[places.GAP], own[places.PACE] = (
            gap,
            gap if np.isnan(pace) else pace + 0.2 * (gap - pace),
        )


@hot
def _count_outcome(own: Array, happened: bool) -> None:
    """Outcomes that repeat, such as purchases, foretell each other. Those of one time are one."""
    since, earlier = own[places.SINCE_OUTCOME], own[places.OUTCOMES]
    own[places.OUTCOMES] = earlier = 0.0 if np.isnan(earlier) else earlier
    if happened and since != 0.0:
        own[places.OUTCOMES], own[places.SINCE_OUTCOME] = earlier + 1.0, 0.0
        pace = own[places.OUTCOME_PACE]
        own[places.OUTCOME_PACE] = (
            since if np.isnan(pace) else pace + max(1 / earlier, 0.2) * (since - pace)
        )


@hot
def _score(x: Array, population: Population, labels: Array, terms: Array) -> float:
    """The log-odds. Leaves each feature's term, less its typical one, in `terms`."""
    whole = splat(0.0)
    for f in range(0, len(x), LANES):
        ramps, value, term = population.ramps[f // LANES], load(x, f), splat(0.0)
        for r in range(len(ramps)):
            start = load(ramps[r, 0], 0)
            term += (clip(value, start, load(ramps[r, 1], 0)) - start) * load(ramps[r, 2], 0)
        known = at_least(value, -np.inf)
        term = (term - load(population.offsets, f)) * known
        store(terms, f, term - load(population.typical, f) * known)
        whole += term
    log_odds = population.status[INTERCEPT] + total(whole)
    for i in range(len(labels)):
        if x[labels[i]] > 0.0:
            effect = population.effects[i, int(x[labels[i]])]
            log_odds, terms[labels[i]] = log_odds + effect, terms[labels[i]] + effect
        else:
            terms[labels[i]] = 0.0
    return min(max(log_odds, -_MOST_LOG_ODDS), _MOST_LOG_ODDS)


@hot
def _explain(x: Array, terms: Array, groups: Array, sign: float, out: Output, e: int) -> None:
    """The groups that push the risk furthest the way it leans, each told by its largest term."""
    none: Any = 0
    first = second = third = none  # an effect's bits above its group's, so as to rank by max
    for g in range(len(groups) - 1):
        effect = np.float32(0.0)
        for f in range(groups[g], groups[g + 1]):
            effect += terms[f]
        ranked: Any = np.int64(np.float32(sign * effect).view(np.int32)) << 16 | g
        ranked, first = min(ranked, first), max(ranked, first)
        ranked, second = min(ranked, second), max(ranked, second)
        third = max(ranked, third)
    for k, ranked in enumerate((first, second, third)):
        size, g = np.int32(ranked >> 16).view(np.float32), ranked & 0xFFFF
        if size > _LEAST_EFFECT:
            best = groups[g]
            for f in range(best + 1, groups[g + 1]):
                best = f if sign * terms[f] > sign * terms[best] else best
            out.reasons[e, k], out.effects[e, k], out.values[e, k] = 1 + best, sign * size, x[best]


@hot
def _remember(latest: Array, out: Output, e: int) -> None:
    latest[0] = out.p[e]
    for k in range(REASONS):
        latest[1 + k], latest[1 + REASONS + k] = out.reasons[e, k], out.effects[e, k]
        latest[1 + 2 * REASONS + k] = out.values[e, k]
