"""The per-event path of a basket channel: weigh, score, remember, and forecast."""

import math
from typing import NamedTuple

import numpy as np

from streamcat.channels.baskets import ranking
from streamcat.channels.baskets.memory import (
    BASKETS,
    HELD,
    ITEMS,
    LATER,
    REPEATED,
    Memory,
    Workspace,
    clear_marks,
    mark_items,
    remember,
    weigh,
)
from streamcat.channels.baskets.population import (
    AGAIN,
    CODE_MASK,
    DEVIATION_STEP,
    DEVIATIONS,
    FEATURES,
    FIRST,
    SHIELDED,
    UNIT,
    VOTES,
    BasketPopulation,
    Sums,
    share_of,
)
from streamcat.channels.layout import Array
from streamcat.channels.signals import Events, SignalWriter, report, report_feature, report_forecast
from streamcat.kernels.jit import hot
from streamcat.kernels.simd import load, splat, store, tally

_ITEM_CORRELATION = 0.1  # the correlation of the surprises of one basket's items
_LOWER_TRIANGLE = np.tri(FEATURES, dtype=np.float32)


class Output(NamedTuple):
    """The kernel's outputs. `chances` and `tags` have a row per item, and the others per event."""

    next_tags: Array
    next_chances: Array
    next_other: Array
    size: Array
    chances: Array  # of the basket's items; or of those that a forecast lists
    tags: Array  # of the items that a forecast lists
    losses: Array  # (E, 3) what each model's sum on the board gained; it is empty without details


@hot
def step(
    count: int,
    memory: Memory,
    population: BasketPopulation,
    sums: Sums,
    board: Array,
    counts: Array,
    work: Workspace,
    events: Events,
    sizes: Array,
    tags: Array,
    out: Output,
    writer: SignalWriter,
) -> None:
    """Score each event's basket, learn from it, and forecast the entity's next one.

    Event e has the next `sizes[e]` items of `tags`. `board` and `counts` are the summary's sums.
    """
    stop = 0
    for e in range(count):
        row, start, stop = events.row[e], stop, stop + sizes[e]
        out.size[e] = sizes[e]
        if not sizes[e] and not events.asking:
            continue
        mark_items(memory, row, population, work)
        total, mean, variance = weigh(memory, row, population, work)
        if events.asking:  # there is one event
            wanted = out.tags[: events.asking], out.chances[: events.asking]
            out.size[e], out.next_other[e] = _forecast(
                memory, row, population, work, total, *wanted
            )
            report_forecast(writer, e)
        else:
            basket, chances = tags[start:stop], out.chances[start:stop]
            surprise = _score(basket, population, work, total, chances)
            deviation = (surprise - math.log(total) + mean) / math.sqrt(
                variance * (1.0 / len(basket) + _ITEM_CORRELATION) + 0.01
            )
            tail = _tail(deviation, population, sums)
            for k in range(len(board) if len(out.losses) else 0):
                out.losses[e, k] = -board[k, ranking.LOSS]
            _add_to_board(memory, row, population, work, basket, surprise, board, counts)
            for k in range(len(board) if len(out.losses) else 0):
                out.losses[e, k] += board[k, ranking.LOSS]
            _learn(memory.tags[row, : memory.totals[row, HELD]], basket, total, work, sums)
            repeated = remember(memory, row, basket, work)
            code = (repeated > 0) + (2 * repeated > len(basket))
            report(writer, e, math.exp(-surprise), tail, 0.5 / math.sqrt(tail), code)
            _report_features(memory.totals[row], len(basket), surprise, writer, e)

            total = weigh(memory, row, population, work)[0]
            listed = out.next_tags[e], out.next_chances[e]
            out.next_other[e] = _forecast(memory, row, population, work, total, *listed)[1]
            for k in range(len(listed[0])):
                memory.next_tags[row, k], memory.next_chances[row, k] = listed[0][k], listed[1][k]
        clear_marks(memory, row, work)


@hot
def _forecast(
    memory: Memory,
    row: int,
    population: BasketPopulation,
    work: Workspace,
    total: float,
    tags: Array,
    chances: Array,
) -> tuple[int, float]:
    """List the likeliest items. Returns how many, and the chance of all others."""
    count, other = ranking.likeliest(memory, row, population, work, tags, chances), 1.0
    for k in range(count):
        chances[k] = _chance(chances[k], total)
        other -= chances[k]
    return count, max(other, 1e-12)


@hot
def _chance(weight: float, total: float) -> float:
    """A weight as a probability, rounded alike for a listed item and for a bought one."""
    return np.float64(weight) * (1.0 / total)


@hot
def _score(
    basket: Array, population: BasketPopulation, work: Workspace, total: float, chances: Array
) -> float:
    """Give each item its probability. Returns their mean surprise."""
    surprise = 0.0
    for k in range(len(basket)):
        code = basket[k] & CODE_MASK
        weight = (
            work.weights[work.place[code] - 1] if work.place[code] else share_of(population, code)
        )
        chances[k] = _chance(weight, total)
        surprise -= math.log(chances[k])
    return max(surprise / len(basket), 0.0)


@hot
def _tail(deviation: float, population: BasketPopulation, sums: Sums) -> float:
    """The share of recent baskets that were at least as far above their expected surprise."""
    place = max(deviation / DEVIATION_STEP + DEVIATIONS / 2, 0.0)
    k = int(min(place, DEVIATIONS - 1))
    sums.deviations[k] += 1
    low, high = population.tails[k], population.tails[k + 1]
    return max(low * (high / low) ** (place - k), 1e-12)


@hot
def _add_to_board(
    memory: Memory,
    row: int,
    population: BasketPopulation,
    work: Workspace,
    basket: Array,
    surprise: float,
    board: Array,
    counts: Array,
) -> None:
    """Add a basket to the summary's scores of the served model and the baselines."""
    counts[ranking.BASKETS] += 1
    counts[ranking.ALL_ITEMS] += len(basket)
    board[ranking.SERVED, ranking.LOSS] += np.int64(surprise * len(basket) * UNIT + 0.5)
    ranking.baseline_losses(memory, row, population, work, basket, board)
    if memory.totals[row, BASKETS]:
        counts[ranking.RANKED] += 1
        for tag in basket:
            work.bought[tag & CODE_MASK] = 1
        ranking.score_rankings(memory, row, population, work, len(basket), board)
        for tag in basket:
            work.bought[tag & CODE_MASK] = 0


@hot
def _learn(remembered: Array, basket: Array, total: float, work: Workspace, sums: Sums) -> None:
    """Count the items, and add the slope and curvature of their log-likelihood in the weights.

    For m items, these are Σ features(item) − m E[features], and m Cov[features], each over √m.
    """
    held, exposure = len(remembered), np.int64(min(len(basket) / total, 1e6) * UNIT)
    sums.baskets[0] += 1
    sums.baskets[1] += exposure
    for known in remembered:
        sums.bought[known & CODE_MASK, SHIELDED] += exposure
    size = len(basket)
    unit = UNIT / math.sqrt(size)  # one basket's items are far from independent
    seen = splat(0.0)
    for tag in basket:
        place = work.place[tag & CODE_MASK]
        sums.bought[tag & CODE_MASK, AGAIN if place else FIRST] += 1
        sums.bought[tag & CODE_MASK, VOTES] += np.int64(unit)
        if place:
            seen += load(work.features, place - 1)
    if held:
        mean = splat(0.0)
        for i in range(held):
            mean += work.weights[i] * load(work.features, i)
        tally(sums.gradient, 0, (seen - mean * (size / total)) * unit)
        store(work.means, 0, mean * (1.0 / total))
        _add_covariance(held, total, size * unit, work, sums.curvature)


@hot
def _add_covariance(held: int, total: float, scale: float, work: Workspace, sums: Array) -> None:
    """Add `scale` times the lower triangle of the features' covariance under the forecast."""
    features, means = work.features, load(work.means, 0)
    for f in range(0, FEATURES, 4):  # four rows at a time, so that no sum waits for another
        a, b, c, d = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        for i in range(held):
            item, weighted = features[i], work.weights[i] * load(features, i)
            a, b = a + weighted * item[f], b + weighted * item[f + 1]
            c, d = c + weighted * item[f + 2], d + weighted * item[f + 3]
        for k, moments in enumerate((a, b, c, d)):
            covariance = moments * (1.0 / total) - work.means[f + k] * means
            tally(sums, f + k, covariance * scale * load(_LOWER_TRIANGLE, f + k))


@hot
def _report_features(
    totals: Array, size: int, surprise: float, writer: SignalWriter, e: int
) -> None:
    """Report the features for the risk, in the order of `Baskets.features`."""
    report_feature(writer, e, 0, float(size))
    report_feature(writer, e, 1, totals[ITEMS] / totals[BASKETS])
    report_feature(writer, e, 2, float(totals[HELD]))
    report_feature(writer, e, 3, surprise)
    if totals[LATER]:
        report_feature(writer, e, 4, totals[REPEATED] / totals[LATER])
