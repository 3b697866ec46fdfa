"""The per-event path of a count channel: score, learn, forecast."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcat.kernels.jit import hot
from streamcat.kernels.program import Call, Program, run
from streamcat.regimes.live import records
from streamcat.regimes.live.blend import forecast, heavy_scale, learn_weights, level_probability
from streamcat.regimes.live.estimate import prior_mean, prior_stay
from streamcat.regimes.live.histogram import CELL_ROWS, heavy_probability, score
from streamcat.regimes.live.level import (
    learn_dispersion,
    learn_level,
    level_variance,
    restart_level,
)
from streamcat.regimes.live.numbering import anchor_regimes, jump_to, sort_regimes
from streamcat.regimes.live.reaction import Reactions, learn_reaction, react, restart_reaction
from streamcat.regimes.live.records import (
    CELLS,
    FIXED_ONE,
    HEAVY,
    LEVEL,
    MEMBERS,
    REGIMES,
    WIDE,
    Floats,
    Record,
    Records,
)
from streamcat.regimes.live.refresh import Scratch, is_due, new_scratch, refresh
from streamcat.regimes.live.shocks import FORGET, ORDINARY, judge
from streamcat.regimes.live.tracker import likeliest, predict, set_marginal, settle, update
from streamcat.regimes.renes import CENTRE_WEIGHT, SIDE, SIDE_WEIGHT
from streamcat.regimes.special import log_gamma, vector_exp
from streamcat.regimes.thinning import SMALL_COUNT

Ints = NDArray[np.int64]

MEMBER_NAMES = ("level", "regimes")
BASELINE_NAMES = ("mean", "last", "smoothing")
_MODELS = MEMBER_NAMES + BASELINE_NAMES

# The rows of the float output. `forecast.*` is what was expected of this event, before it came.
COLUMNS = (
    *("p", "tail", "evidence", "mean", "forecast.served", "forecast.q05", "forecast.q95"),
    *(f"models.{name}" for name in _MODELS),
    *(f"forecast.{name}" for name in _MODELS),
)
_P, _TAIL, _EVIDENCE, _MEAN, _SERVED, _Q05, _Q95, _MODEL_P = range(8)
_MODEL_MEAN = _MODEL_P + len(_MODELS)
_BASELINE_P, _BASELINE_MEAN = _MODEL_P + len(MEMBER_NAMES), _MODEL_MEAN + len(MEMBER_NAMES)
_COLUMNS = len(COLUMNS)

SMOOTHING_RATE = 0.3
BASELINE_LEAST_RATE = 0.1  # a Poisson of rate 0 would rule out every count but 0
_YOUNG = 16  # events that teach the population its starting weights


class Entities(NamedTuple):
    """Every entity's arrays."""

    entity: Records  # (rows,) of ENTITY
    regimes: Records  # (rows, R) of REGIME
    window: NDArray[np.float32]  # (rows, W)


class Shared(NamedTuple):
    """The population model, or the int64 additions to it."""

    regimes: NDArray[Any]  # (R, PRIOR_SUMS)
    weights: NDArray[Any]  # (MEMBERS,)


class Stages(NamedTuple):
    """The two long steps, compiled apart as programs, and scratch for the members' shares.

    Each program is run with an entity's row in place of a count.
    """

    forecast: Any
    refresh: Any
    shares: Floats


def new_stages(state: Entities, population: Shared, sums: Shared) -> Stages:
    """Bind the `Stages` to these arrays."""
    scratch = new_scratch(state.regimes.shape[1], state.window.shape[1])
    return Stages(
        Program([Call(forecast_count, (state, np.zeros((CELL_ROWS, CELLS + 1))))]),
        Program([Call(refresh_regimes, (state, population.regimes, sums.regimes, scratch))]),
        np.zeros(MEMBERS),
    )


@hot
def forecast_count(row: int, state: Entities, cells: Floats) -> None:
    """Write the histogram of the next count for the entity in this row."""
    forecast(state.entity[row], state.regimes[row], cells)


@hot
def refresh_regimes(row: int, state: Entities, prior: Floats, sums: Ints, scratch: Scratch) -> None:
    """Refit the regimes of the entity in this row, and report them to the population."""
    refresh(state.entity[row], state.regimes[row], state.window[row], prior, scratch)
    _pool_regimes(state.entity[row], state.regimes[row], sums)


@hot
def step_counts(
    state: Entities,
    population: Shared,
    sums: Shared,
    reactions: Reactions,
    stages: Stages,
    asking: bool,  # only write each entity's present forecast
    rows: Ints,  # (E,)
    counts: Floats,  # (E,), NaN where absent
    out: Floats,  # (len(COLUMNS), E)
    labels: Ints,  # (2, E): the likeliest regime and the RENES label
    quantiles: Ints,  # (E, 3)
    regime_p: Floats,  # (E, R)
) -> None:
    """Score each event's count by its entity's forecast, learn from it, and forecast again."""
    prior, shares = population.regimes, stages.shares
    for e in range(len(rows)):
        if math.isnan(counts[e]) and not asking:
            _write_absent(e, out, labels, quantiles, regime_p)
            continue
        row, x = rows[e], counts[e]
        entity, regimes, window = state.entity[row], state.regimes[row], state.window[row]
        if entity.seen == 0.0:
            _start(entity, regimes, prior)
            run(stages.forecast, row)
        if asking:
            _write_forecast(entity, e, out, quantiles)
            continue
        _score(entity, x, out, e)
        everyday = _weigh(entity, regimes, x, shares, out, e)
        believed, verdict = judge(entity, x, regimes[len(regimes) - 1].mean)
        if verdict == FORGET:
            _start(entity, regimes, prior)
        _learn(entity, window, believed, verdict, everyday, reactions, row)
        if verdict != ORDINARY:
            _reorient(entity, regimes, believed, prior, population.weights, shares[REGIMES])
        elif entity.events <= _YOUNG:
            _pool_weights(shares, sums.weights)
        settle(entity, regimes)
        if is_due(entity, len(window)):
            run(stages.refresh, row)
        entity.regime_mean = predict(regimes, entity.lag)
        run(stages.forecast, row)
        _write(entity, regimes, window, e, out, labels, quantiles, regime_p)


@hot
def _start(entity: Record, regimes: Records, prior: Floats) -> None:
    """Give a new entity the population's regimes, from which its first count is forecast."""
    entity.events = entity.refreshed = entity.retired = entity.lag = entity.settled = 0.0
    for j in range(len(regimes)):
        regime = regimes[j]
        set_marginal(regime, prior_mean(prior[j]), 1.0)
        regime.stay, regime.p = prior_stay(prior[j], len(regimes)), 1.0 / len(regimes)
        regime.thinning = 0.0
        for k in range(records.SUMS):
            regime.past[k] = 0.0
    sort_regimes(regimes)
    entity.regime_mean = predict(regimes, 0.0)
    restart_level(entity, entity.regime_mean)
    entity.weights[REGIMES], entity.weights[HEAVY] = 0.7, 0.3


@hot
def _reorient(
    entity: Record, regimes: Records, x: float, prior: Floats, start_weights: Floats, share: float
) -> None:
    """Follow a first count or a change of scale, of which the regimes explained `share`.

    The blend starts from the population's, with less weight on regimes that missed the count.
    """
    if entity.events == 1.0:
        anchor_regimes(regimes, prior, x)
    elif share < 0.1:
        jump_to(regimes, x)
    else:
        return
    total = 0.0
    for k in range(MEMBERS):
        total += start_weights[k]
    for k in range(MEMBERS):
        entity.weights[k] = 0.9 * start_weights[k] / total + 0.1 / MEMBERS
    entity.weights[REGIMES] *= min(max(10.0 * share, 0.005), 1.0)


@hot
def _score(entity: Record, x: float, out: Floats, e: int) -> None:
    """Read x's scores from the saved forecast, and score and advance the Poisson baselines."""
    out[_P, e], out[_TAIL, e] = score(entity, x)
    out[_EVIDENCE, e] = 0.5 / math.sqrt(out[_TAIL, e])
    out[_SERVED, e] = entity.mean
    out[_Q05, e], out[_Q95, e] = entity.quantiles[0], entity.quantiles[2]
    means = (entity.total / max(entity.seen, 1.0), entity.last, entity.smoothed)
    log_factorial = log_gamma(x + 1.0)
    for k in range(len(means)):
        mean = means[k] if entity.seen else entity.mean
        rate = max(mean, BASELINE_LEAST_RATE)
        log_p = x * math.log(rate) - rate - log_factorial
        out[_BASELINE_P + k, e] = vector_exp(min(log_p, 0.0))
        out[_BASELINE_MEAN + k, e] = mean
    entity.smoothed += (SMOOTHING_RATE if entity.seen else 1.0) * (x - entity.smoothed)
    entity.smoothed = max(entity.smoothed, 1e-100)  # subnormal numbers are slow
    entity.seen, entity.total, entity.last = entity.seen + 1.0, entity.total + x, x


@hot
def _weigh(
    entity: Record, regimes: Records, x: float, shares: Floats, out: Floats, e: int
) -> float:
    """Score the members on x, filter the regimes, and move the blend's weights.

    Returns the everyday negative binomial's share of the level's probability.
    """
    log_x1, weights = math.log(x + 1.0), entity.weights
    shares[LEVEL] = level_probability(entity, LEVEL, x, log_x1)
    shares[WIDE] = level_probability(entity, WIDE, x, log_x1)
    shares[HEAVY] = heavy_probability(x, heavy_scale(entity))
    shares[REGIMES] = update(regimes, entity.lag, x, log_x1)
    part = (weights[LEVEL] + 1e-9) / (weights[LEVEL] + weights[WIDE] + 2e-9)
    everyday = part * shares[LEVEL]
    level_p = everyday + (1.0 - part) * shares[WIDE]
    out[_MODEL_P, e], out[_MODEL_P + 1, e] = level_p, shares[REGIMES]
    out[_MODEL_MEAN, e], out[_MODEL_MEAN + 1, e] = entity.level, entity.regime_mean
    behind = math.log(max(level_p, shares[HEAVY]) / shares[REGIMES])
    entity.strain = max(entity.strain + min(behind, 5.0) - 1.0, 0.0)
    learn_weights(entity, shares)
    return everyday / level_p


@hot
def _learn(
    entity: Record,
    window: Floats,
    x: float,
    verdict: int,
    everyday: float,
    reactions: Reactions,
    row: int,
) -> None:
    """Add the believed count to the window and the level."""
    latest = int(entity.events) % len(window)
    window[latest] = x
    entity.lag = min(x, SMALL_COUNT)
    entity.events += 1.0
    table, slopes = reactions.tables[row], reactions.slopes
    if verdict == ORDINARY:
        if entity.doubts >= -1.0:  # a run on another scale would outweigh all the rest
            learn_reaction(table, slopes, reactions.sums, x, entity.level, _usual_variance(entity))
        learn_dispersion(entity, x, everyday)
        learn_level(entity, x, window, latest)
        react(entity, table, slopes, window, latest)
    else:
        restart_level(entity, x)
        restart_reaction(table)


@hot
def _usual_variance(entity: Record) -> float:
    """The level's variance, averaged over LEVEL and WIDE by their weights."""
    part = (entity.weights[LEVEL] + 1e-9) / (entity.weights[LEVEL] + entity.weights[WIDE] + 2e-9)
    return part * level_variance(entity, LEVEL) + (1.0 - part) * level_variance(entity, WIDE)


@hot
def _pool_weights(shares: Floats, sums: Ints) -> None:
    """Add a young entity's member shares to the sums that give new entities their weights."""
    for k in range(MEMBERS):
        sums[k] += int(shares[k] * FIXED_ONE)


@hot
def _pool_regimes(entity: Record, regimes: Records, sums: Ints) -> None:
    """Report the refreshed regimes to the population. Means go as logarithms, so none overflows."""
    # An entity that has not visited all its regimes says little about what they are.
    fewest = entity.events
    for j in range(len(regimes)):
        fewest = min(fewest, regimes[j].weight)
    weight = min(entity.events / 64.0, 1.0) ** 2 * (0.02 + min(fewest / 30.0, 1.0) ** 2) * FIXED_ONE
    for j in range(len(regimes)):
        log_mean = math.log1p(regimes[j].mean)
        sums[j, records.PRIOR_WEIGHT] += int(weight)
        sums[j, records.PRIOR_LOG] += int(weight * log_mean)
        sums[j, records.PRIOR_LOG_SQUARED] += int(weight * log_mean * log_mean)
        sums[j, records.PRIOR_STAY] += int(weight * regimes[j].stay)


@hot
def _write(
    entity: Record,
    regimes: Records,
    window: Floats,
    e: int,
    out: Floats,
    labels: Ints,
    quantiles: Ints,
    regime_p: Floats,
) -> None:
    """Write event e's forecast, regime and regime probabilities to the outputs."""
    _write_forecast(entity, e, out, quantiles)
    labels[0, e], labels[1, e] = likeliest(regimes), _renes_label(entity, regimes, window)
    for j in range(len(regimes)):
        regime_p[e, j] = regimes[j].p


@hot
def _write_forecast(entity: Record, e: int, out: Floats, quantiles: Ints) -> None:
    out[_MEAN, e] = entity.mean
    for q in range(3):
        quantiles[e, q] = int(entity.quantiles[q])


@hot
def _renes_label(entity: Record, regimes: Records, window: Floats) -> int:
    """The cluster whose mean is nearest to the trailing half of RENES's smoother."""
    latest = int(entity.events - 1.0) % len(window)
    earlier = min(SIDE, int(entity.events) - 1)
    total = CENTRE_WEIGHT * window[latest]
    for lag in range(1, earlier + 1):
        total += SIDE_WEIGHT * window[latest - lag]  # a negative index wraps, as the ring does
    smoothed = total / (CENTRE_WEIGHT + earlier * SIDE_WEIGHT)
    label = 0
    for j in range(1, len(regimes)):
        label += 2.0 * smoothed > regimes[j - 1].centre + regimes[j].centre
    return label


@hot
def _write_absent(e: int, out: Floats, labels: Ints, quantiles: Ints, regime_p: Floats) -> None:
    """Fill the outputs of an event that has no count."""
    for column in range(_COLUMNS):
        out[column, e] = math.nan
    labels[0, e] = labels[1, e] = -1
    quantiles[e, 0] = quantiles[e, 1] = quantiles[e, 2] = 0
    for j in range(regime_p.shape[1]):
        regime_p[e, j] = math.nan
