"""The per-event path of a channel's context: which contexts an event is in, and its offers."""

import math
from typing import NamedTuple

import numpy as np

from streamcat.channels.context import correction
from streamcat.channels.context.correction import Stage
from streamcat.channels.layout import Array
from streamcat.channels.sampling import bid
from streamcat.channels.signals import Events
from streamcat.kernels.jit import hot
from streamcat.kernels.simd import LANES, load, store
from streamcat.lava.noise import derive

# What a context can be made of. Each covariate adds two more: its value, and its rough size.
NOTHING, LAST, SECOND, GAP, FINE_GAP, EARLIER_GAP, AGE, HOUR, WEEKDAY = range(9)
FACTS = 9
# The dense features at arrival, after the temperature. Each offer adds `PER_OFFER` more.
RESIDUAL, FIRST_OFFER, PER_OFFER = 1, 2, 3
TIMED, FIRST_TIME, LAST_TIME, LAST_GAP = range(4)  # an entity's `clock`
BLEND, ISSUED, EVENTS = range(3)  # the sums of log-loss

_REFERENCE_RATES = (0.3, 0.05)
_RESIDUAL_RATE = 0.2
_MOST_DEVIATIONS = 6.0
_UNIT = 2.0**24


class EntityContext(NamedTuple):
    """What each entity keeps for the corrections."""

    clock: Array
    rows: Array  # (entities, families) the contexts in which its forecast was issued
    references: Array  # (entities, offers, 2, K) what it has lately been offered
    residuals: Array  # (entities, K) its recent outcomes less their forecasts
    tilt: Array  # (entities, 2, LANES)


class Offers(NamedTuple):
    """The offers that came with the events, and what the population knows of their usual values."""

    given: Array  # (E, offers, capacity) NaN where missing
    means: Array  # (offers, K) frozen
    sampled: Array  # (offers, K) the values behind each mean
    deviations: Array  # (offers,) frozen
    slots: Array  # (offers, K, slots) see `sampling`
    rates: Array  # (LANES,) of the tilt


class Context(NamedTuple):
    """All the arrays of a channel's corrections. A stage that is not in use has no features."""

    issue: Stage
    arrival: Stage
    issue_families: Array  # (families, 5) three facts, then its table's first row and size
    arrival_families: Array
    entities: EntityContext
    offers: Offers
    facts: Array  # scratch
    scratch: Array  # (capacity,)
    losses: Array


@hot
def issue(
    context: Context, events: Events, e: int, last: int, second: int, forecast: Array
) -> None:
    """Correct the blend's `forecast`, made after the labels `second` and then `last`."""
    stage, facts, row = context.issue, context.facts, events.row[e]
    clock = context.entities.clock[row]
    _time_facts(clock, events, e, last, second, facts)
    if facts[GAP]:
        clock[LAST_GAP] = facts[GAP]
    if not math.isnan(events.now[e]):
        clock[FIRST_TIME] = clock[FIRST_TIME] if clock[TIMED] else events.now[e]
        clock[TIMED], clock[LAST_TIME] = 1.0, events.now[e]
    if len(stage.features):
        for c in range(events.covariates.shape[1]):
            facts[FACTS + 2 * c] = events.covariates[e, c, 0]
            facts[FACTS + 2 * c + 1] = events.covariates[e, c, 1]
        _find_rows(context.issue_families, facts, stage.rows)
        for c in range(len(stage.rows)):
            context.entities.rows[row, c] = 1 + stage.rows[c]
        correction.correct(stage, forecast, stage.weights[:0], forecast)


@hot
def issue_again(context: Context, row: int, blend: Array, out: Array) -> bool:
    """Correct `blend` in the contexts of the entity's last `issue`, if there was one."""
    stage = context.issue
    if not (len(stage.features) and context.entities.rows[row, 0]):
        return False
    for c in range(len(stage.rows)):
        stage.rows[c] = context.entities.rows[row, c] - 1
    correction.correct(stage, blend, stage.weights[:0], out)
    return True


@hot
def arrive(
    context: Context, events: Events, e: int, last: int, second: int, forecast: Array
) -> None:
    """Correct the issued `forecast` by the event's own time and offers."""
    stage, entities, offers, row = context.arrival, context.entities, context.offers, events.row[e]
    if not len(stage.features):
        return
    _time_facts(entities.clock[row], events, e, last, second, context.facts)
    _find_rows(context.arrival_families, context.facts, stage.rows)
    for o in range(len(offers.means)):
        now, given = stage.features[FIRST_OFFER + PER_OFFER * o :], offers.given[e, o]
        for k in range(1, len(forecast)):
            x = (given[k] - offers.means[o, k]) / offers.deviations[o]
            known = offers.sampled[o, k] > 0.0 and offers.deviations[o] > 0.0 and not math.isnan(x)
            x = min(max(x, -_MOST_DEVIATIONS), _MOST_DEVIATIONS)
            now[0, k] = x if known else 0.0
            for r in range(PER_OFFER - 1):
                now[1 + r, k] = x - entities.references[row, o, r, k] if known else 0.0
        _keep_direction(stage.weights, entities.tilt[row, 0], FIRST_OFFER + PER_OFFER * o)
    for k in range(0, len(forecast) if len(offers.means) else 0, LANES):
        store(stage.features[RESIDUAL], k, load(entities.residuals[row], k))
    correction.correct(stage, forecast, entities.tilt[row, 0], forecast)


@hot
def learn(
    context: Context, events: Events, e: int, blend: Array, issued: Array, outcome: int
) -> None:
    """Take in the outcome of the forecast that `arrive` has just corrected."""
    entities, offers, row, codes = context.entities, context.offers, events.row[e], len(issued)
    context.losses[BLEND] += np.int64(-np.log(np.float32(blend[outcome])) * _UNIT)
    context.losses[ISSUED] += np.int64(-np.log(np.float32(issued[outcome])) * _UNIT)
    context.losses[EVENTS] += np.int64(_UNIT)
    if issue_again(context, row, blend, context.scratch):  # since the weights may have moved
        correction.learn(context.issue, codes, outcome)

    stage = context.arrival
    if len(stage.features):
        correction.learn(stage, codes, outcome)
    if len(offers.means):
        correction.learn_tilt(entities.tilt[row], stage.slope, offers.rates)
        for k in range(codes):
            miss = (k == outcome) - stage.chances[k]
            entities.residuals[row, k] += (
                _RESIDUAL_RATE * (miss - entities.residuals[row, k]) + 1e-20
            )
    key = derive(events.key[e], events.n[e])
    for o in range(len(offers.means)):
        for k in range(1, codes):
            if not math.isnan(offers.given[e, o, k]):
                bid(offers.slots[o, k], key, offers.given[e, o, k])
            for r in range(PER_OFFER - 1):
                gap = stage.features[FIRST_OFFER + PER_OFFER * o + 1 + r, k]
                rate = max(_REFERENCE_RATES[r], 1.0 / (events.n[e] + 1.0))
                entities.references[row, o, r, k] += rate * gap + 1e-20


@hot
def _keep_direction(weights: Array, tilt: Array, first: int) -> None:
    """Hold an entity's reaction to an offer between none and twice the population's.

    Its few events cannot show that it reacts the other way, and a bound on one side alone would
    bias the population's weights.
    """
    common = tilted = 0.0
    last = min(first + PER_OFFER, len(tilt))
    for f in range(first, last):
        common, tilted = common + weights[f], tilted + tilt[f]
    excess = tilted - min(max(tilted, -abs(common)), abs(common))
    for f in range(first, last):
        tilt[f] -= excess / (last - first)


@hot
def _time_facts(clock: Array, events: Events, e: int, last: int, second: int, facts: Array) -> None:
    """Fill in the facts about the last labels and the time. Without a time, those of time are 0."""
    facts[LAST], facts[SECOND], facts[EARLIER_GAP] = last, second, clock[LAST_GAP]
    facts[GAP] = facts[FINE_GAP] = facts[AGE] = facts[HOUR] = facts[WEEKDAY] = 0
    now = events.now[e]
    if math.isnan(now) or math.isnan(events.time[e]):
        return
    hours = math.floor(now / 3600.0)
    facts[HOUR], facts[WEEKDAY] = 1 + hours % 24, 1 + (hours // 24 + 3) % 7
    if clock[TIMED]:
        facts[FINE_GAP] = fine = 1 + _half_octaves(now - clock[LAST_TIME])
        facts[GAP] = 1 + (fine + 1) // 3
        facts[AGE] = 1 + _half_octaves(now - clock[FIRST_TIME]) // 2


@hot
def _half_octaves(seconds: float) -> int:
    """About twice the binary logarithm, counted from a quarter of a second."""
    return int(np.float32(1.0 + 4.0 * max(seconds, 0.0)).view(np.int32) >> 22) - 254


@hot
def _find_rows(families: Array, facts: Array, rows: Array) -> None:
    """For each family, hash the event's facts to the row of its context."""
    for c in range(len(rows)):
        a, b, d = facts[families[c, 0]], facts[families[c, 1]], facts[families[c, 2]]
        place = np.uint32(a + np.uint64(131) * b + np.uint64(131 * 67) * d)
        rows[c] = families[c, 3] + place % np.uint32(families[c, 4])
