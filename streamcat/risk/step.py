"""The kernel that takes one event through a risk: update the features, score, explain, decide."""

import math
from typing import NamedTuple

import numpy as np

from streamcat.channels.layout import Array
from streamcat.channels.signals import Events, Signals
from streamcat.config.risk import Question
from streamcat.kernels.jit import hot
from streamcat.kernels.simd import LANES, load, store
from streamcat.results.reasons import REASONS
from streamcat.results.risks import ALLOW, BLOCK, OUTCOME_TOO_LATE, REVIEW
from streamcat.risk import alarms, calibration, facts, fairness, history
from streamcat.risk.budget import count_priority
from streamcat.risk.explaining import Reasons, Telling, explain
from streamcat.risk.facts import Fact
from streamcat.risk.scoring import MODEL_ID, TYPICAL_SCORE, Scorer, Scratch, score

# An entity's `latest` holds its last risk, then the reasons, effects, values and details of that,
# and then the model's id and the status's LAYOUT.
LATEST_SIZE = 3 + 5 * REASONS

_HORIZON, _ENTITY, _EVENT = map(int, Question)
_LEAST_AMOUNT = 0.01


class Shape(NamedTuple):
    """What the settings decide."""

    question: int
    horizon: float  # or 0
    patience: float  # how late an outcome may come, and still find all of its events waiting
    places: history.Places
    labels: Array  # the places of the features that are labels
    profile_places: Array  # the place of each number in an event's `profile`
    telling: Telling
    has_shadow: int
    raises_alerts: int
    cool_down: int
    ranks_by_amount: int
    block_above: float  # 2 if nothing is blocked
    let_through: float


class State(NamedTuple):
    """A row for each entity."""

    features: Array
    course: Array  # see `history`
    tokens: Array  # see `fairness`
    alerts: Array  # see `alarms`
    latest: Array


class Sums(NamedTuple):
    """The statistics."""

    tally: Array  # (2,) the live alerts, and the events
    priorities: Array  # see `budget`
    pace: Array  # see `fairness`


class Inputs(NamedTuple):
    """A row for each event. All but the first are only for a risk of single events."""

    value: Array  # the outcome that it carries, as `read_outcome` gives it
    profile: Array
    amount: Array
    draw: Array  # a seeded number from 0 to 1, which decides whether it is let through
    problem: Array  # with its id
    is_verdict: Array


class Output(NamedTuple):
    """A row for each event, besides its `Reasons`."""

    p: Array
    model: Array
    shadow: Array
    outcome: Array
    action: Array
    problem: Array
    alert: Array  # 1 if it raises one
    concern: Array
    facts: Array
    features: Array


@hot
def step(
    count: int,
    shape: Shape,
    state: State,
    status: Array,
    served: Scorer,
    shadow: Scorer,
    sums: Sums,
    scratch: Scratch,
    events: Events,
    signals: Signals,
    given: Inputs,
    out: Output,
    why: Reasons,
) -> None:
    """Step the events in order."""
    for e in range(count):
        row, fact = events.row[e], out.facts[e]
        out.outcome[e], out.problem[e], out.concern[e] = given.value[e], given.problem[e], 0.0
        if given.is_verdict[e]:
            _note(why, e, facts.IS_VERDICT, np.nan)
            continue
        x = state.features[row]
        _update_features(shape, state, status, sums, events, signals, given, e, fact)
        for f in range(0, out.features.shape[1], LANES):
            store(out.features[e], f, load(x, f))
        if fact.lateness:
            out.problem[e] = OUTCOME_TOO_LATE

        if shape.has_shadow and shadow.numbers[MODEL_ID]:
            fact.score = score(x, shadow, shape.labels, scratch)
            out.shadow[e] = fact.shadow = calibration.chance(shadow.link, fact.score)
        if shape.horizon and math.isnan(fact.time):
            _note(why, e, facts.NO_TIME, np.nan)
        elif not served.numbers[MODEL_ID]:
            _note(why, e, int(status[facts.NOTE]), status[facts.NOTED])
        else:
            is_lifted = _score_and_explain(x, shape, status, served, scratch, fact, why, e)
            out.p[e], out.model[e] = fact.p, served.numbers[MODEL_ID]
            _decide(shape, state.alerts[row], status, sums, given, fact, is_lifted, out, e)
        if shape.question == _EVENT:
            out.action[e] = BLOCK if fact.blocked else REVIEW if out.alert[e] == 1 else ALLOW
        _remember(state.latest[row], status, out, why, e)


@hot
def _update_features(
    shape: Shape,
    state: State,
    status: Array,
    sums: Sums,
    events: Events,
    signals: Signals,
    given: Inputs,
    e: int,
    fact: Fact,
) -> None:
    """Bring the entity's features up to event e, and note what the front must know of it."""
    row, places = events.row[e], shape.places
    x, course, tokens = state.features[row], state.course[row], state.tokens[row]
    if not course[history.STARTED]:
        history.start(x, course, places)
        alarms.clear(state.alerts[row])
        tokens[fairness.HEARD_AT] = -np.inf
    present, surprise = 0, 0.0
    for j in range(len(signals.code)):
        present += signals.code[j, e] >= 0
        surprise += signals.surprise[j, e] if signals.code[j, e] >= 0 else 0.0

    now = events.now[e]
    fact.key, fact.n, fact.time = events.key[e], events.n[e], now
    is_known = shape.question != _EVENT and given.value[e] >= 0.0
    fact.outcome = given.value[e] if is_known else np.nan
    fact.outcome_time = events.time[e] if events.time[e] < now else now
    fact.surprise, fact.alone = surprise / max(present, 1), present == 0
    fact.p = fact.shadow = fact.score = fact.first_alert = np.nan
    fact.weight, fact.counted, fact.teaches = 1.0, True, True

    history.take_reported(x, places, signals, e)
    for k in range(len(shape.profile_places)):
        x[shape.profile_places[k]] = given.profile[e, k]
    if shape.question == _ENTITY and fact.alone and not math.isnan(fact.outcome):
        return  # a verdict that comes alone, days later, is no news of the entity's course
    gap = history.advance(x, course, places, events, e, present)
    history.follow_channels(x, course, places, signals, e, gap, shape.horizon)
    entity = x[places.entity :]
    if shape.question != _EVENT:  # there a burst of events is just what must be learned
        fairness.add_pace(sums.pace, entity[history.ELAPSED], events.n[e])
        usual_gap = status[facts.USUAL_GAP]
        fact.counted, fact.teaches = fairness.take_tokens(tokens, gap, usual_gap, shape.horizon)
    if shape.horizon:
        fact.weight = fairness.take_weight(tokens, gap, status[facts.USUAL_GAP], fact.teaches)
        is_yes = fact.outcome == 1.0
        fact.repeats = is_yes and entity[history.SINCE_OUTCOME] <= shape.horizon
        history.count_outcome(entity, is_yes, now - fact.outcome_time)
        fact.lateness = _lateness(shape, status, tokens, fact) if is_yes else 0.0
        tokens[fairness.HEARD_AT] = status[facts.JUDGED_CLOCK]


@hot
def _lateness(shape: Shape, status: Array, tokens: Array, fact: Fact) -> float:
    """How late an outcome is, if events that it should have labelled have been judged; else 0.

    An entity whose old history is being sent now lags the stream too, but its events still wait.
    """
    clock = status[facts.JUDGED_CLOCK]
    is_behind_entity = fact.time - fact.outcome_time > shape.patience
    has_been_quiet = clock - tokens[fairness.HEARD_AT] > shape.patience
    lateness = clock - fact.outcome_time
    return lateness if lateness > shape.patience and (is_behind_entity or has_been_quiet) else 0.0


@hot
def _score_and_explain(
    x: Array,
    shape: Shape,
    status: Array,
    model: Scorer,
    scratch: Scratch,
    fact: Fact,
    why: Reasons,
    e: int,
) -> bool:
    """Write the risk into `fact.p`. Returns whether it was lifted because of a recent outcome.

    A rare outcome seldom comes twice in a row, so the model learns that an entity is safe just
    after one. For one horizon, its risk is therefore no lower than if it had never had one.
    """
    terms, entity = scratch.terms, x[shape.places.entity :]
    log_odds = score(x, model, shape.labels, scratch)
    fact.score = fact.score if shape.has_shadow else log_odds
    count, since = entity[history.OUTCOMES], entity[history.SINCE_OUTCOME]
    pace, is_lifted = entity[history.OUTCOME_PACE], False
    if status[facts.OUTCOMES_ARE_RARE] and since <= shape.horizon:
        _set_outcomes(entity, 0.0, np.nan, np.nan)
        is_lifted = score(x, model, shape.labels, scratch) > log_odds
        if not is_lifted:
            _set_outcomes(entity, count, since, pace)
        log_odds = score(x, model, shape.labels, scratch)
        _set_outcomes(entity, count, since, pace)
        for f in range(history.OUTCOMES, history.OUTCOME_PACE + 1 if is_lifted else 0):
            terms[shape.places.entity + f] = 0.0
    fact.p = calibration.chance(model.link, log_odds)
    explain(
        x, terms, shape.telling, 1.0 if log_odds >= model.numbers[TYPICAL_SCORE] else -1.0, why, e
    )
    return is_lifted


@hot
def _set_outcomes(entity: Array, count: float, since: float, pace: float) -> None:
    entity[history.OUTCOMES], entity[history.SINCE_OUTCOME] = count, since
    entity[history.OUTCOME_PACE] = pace


@hot
def _decide(
    shape: Shape,
    alerts: Array,
    status: Array,
    sums: Sums,
    given: Inputs,
    fact: Fact,
    is_lifted: bool,
    out: Output,
    e: int,
) -> None:
    """Whether an event that has a risk is blocked, and whether it raises an alert."""
    priority = math.log(fact.p / (1.0 - fact.p))
    if shape.ranks_by_amount:
        amount = abs(given.amount[e])
        priority = math.log(fact.p * (amount if amount > _LEAST_AMOUNT else _LEAST_AMOUNT))
    excess = priority - status[facts.THRESHOLD]
    out.concern[e] = concern(fact.p, excess, shape.ranks_by_amount)
    is_yes, is_verdict = fact.outcome == 1.0, not math.isnan(fact.outcome)
    fact.scored = not (shape.horizon and is_yes and status[facts.OUTCOMES_ARE_RARE])

    if fact.p > shape.block_above:
        fact.blocked = given.draw[e] >= shape.let_through
        fact.weight = 1.0 if fact.blocked else 1.0 / shape.let_through
        priority = -np.inf  # it needs no review, and so leaves the budget to the others
    elif shape.question == _EVENT:
        fact.alerts = alarms.of_single_event(excess)
    elif shape.question == _ENTITY:
        if not is_verdict:
            fact.alerts = alarms.before_verdict(alerts, excess, fact.time, fact.n, shape.cool_down)
        fact.standing, fact.first_alert = alarms.standing(alerts)
        if is_verdict:
            alarms.clear(alerts)
            return
    elif is_yes and fact.outcome_time == fact.time:
        alarms.clear(alerts)
    elif not (is_yes or is_lifted):
        fact.alerts = alarms.within_horizon(alerts, excess, fact.time, shape.horizon)

    is_raised = fact.alerts & alarms.LIVE
    out.alert[e] = is_raised * shape.raises_alerts
    sums.tally[0] += is_raised
    if fact.counted:
        sums.tally[1] += 1
        count_priority(sums.priorities, -np.inf if is_lifted else priority)


@hot
def concern(p: float, excess: float, by_amount: int) -> float:
    """A risk against the one that would just raise an alert, up to 2."""
    ratio = math.exp(min(excess, 20.0))
    return min(ratio if by_amount else p + (1.0 - p) * ratio, 2.0)


@hot
def _note(why: Reasons, e: int, note: int, number: float) -> None:
    """An event without a risk has a note in the place of its first reason."""
    why.reasons[e, 0], why.values[e, 0] = 1 + note, number


@hot
def _remember(latest: Array, status: Array, out: Output, why: Reasons, e: int) -> None:
    latest[0], latest[LATEST_SIZE - 2] = out.p[e], out.model[e]
    latest[LATEST_SIZE - 1] = status[facts.LAYOUT]
    for k in range(REASONS):
        latest[1 + k], latest[1 + REASONS + k] = why.reasons[e, k], why.effects[e, k]
        latest[1 + 2 * REASONS + k] = why.values[e, k]
    for k in range(2 * REASONS):
        latest[1 + 3 * REASONS + k] = why.details[e, k]
