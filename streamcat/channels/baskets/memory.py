"""What an entity remembers of the items that it has bought, and how much each of them weighs.

p(item) is its weight over the total. An item that the entity remembers weighs exp(w · features).
Any other weighs its share in the population, so that only the remembered ones need be visited.
"""

import math
from typing import NamedTuple

import numpy as np

from streamcat.channels.baskets.population import (
    CODE_BITS,
    CODE_MASK,
    FEATURES,
    GENERATION,
    LISTED,
    LOYALTY,
    MEAN_LOG,
    MEAN_SQUARED_LOG,
    TREND,
    BasketPopulation,
    log_share_of,
    share_of,
)
from streamcat.channels.layout import Array, Layout
from streamcat.kernels.jit import hot
from streamcat.kernels.simd import (
    LANES,
    aligned_zeros,
    at_least,
    clip,
    exp,
    load,
    splat,
    store,
    total,
)

REMEMBERED = 256
# The places in `Memory.totals`: items now remembered, baskets so far, items bought, those bought
# after the first basket, and those that were already remembered when they were bought.
HELD, BASKETS, ITEMS, LATER, REPEATED = range(5)

# Before any event: an item is the likelier the more often, and the more lately, it was bought.
FIRST_WEIGHTS = (-3.5, 0.3, 0.8, -0.2, 0.0, 0.3, 0.0, 0.0, 0.3, 0.0, -0.4, 0.3, 0.0, 0.0, 0.0, 0.0)

_DECAY = np.float32(0.8)  # of `recent`, at each basket
_INFINITY_BITS = 0x7F800000  # of a float32

# An item's features are one value of `LANES` numbers. Each is a product of factors that depend on
# its count, on how long ago it was bought, on the item, and on the entity. They are:
#
#    0  a constant         4  in the last basket    8  loyalty           12  count × baskets / 4
#    1  popularity         5  √recent               9  ln baskets        13  count × popularity / 4
#    2  count (its log)    6  bought only once     10  ln items - 2      14  count × loyalty
#    3  since (its log)    7  trend                11  habit of repeats  15  since × habit / 4
_POPULARITY, _RECENT, _TREND, _LOYALTY, _BASKETS, _ITEMS, _HABIT, _NOT_ITEM, _NOT_ENTITY = range(9)


def _factor_tables() -> tuple[Array, Array, Array]:
    """The factors for each count and for each `since`, and the lanes that other factors fill."""
    logs = np.log(np.arange(1, 257))[:, None]
    by_count, by_since = np.ones((2, 256, FEATURES), np.float32)
    by_count[:, [2, 12, 13, 14]], by_count[1:, 6] = logs * [1, 0.25, 0.25, 1], 0.0
    by_since[:, [3, 15]], by_since[1:, 4] = logs * [1, 0.25], 0.0
    lanes = np.zeros((9, FEATURES), np.float32)
    for row, features in enumerate([[1, 13], [5], [7], [8, 14], [9, 12], [10], [11, 15]]):
        lanes[row, features] = 1.0
    lanes[_NOT_ITEM] = 1.0 - lanes[:_BASKETS].sum(axis=0)
    lanes[_NOT_ENTITY] = 1.0 - lanes[_BASKETS:_NOT_ITEM].sum(axis=0)
    return by_count, by_since, lanes


_BY_COUNT, _BY_SINCE, _LANES_OF = _factor_tables()
_LANE_NUMBERS = np.arange(LANES, dtype=np.float32)


class Memory(NamedTuple):
    """The items that entities remember. Each has a row, whose first `HELD` places are in use."""

    tags: Array
    counts: Array  # baskets that had the item, up to 256, less one
    since: Array  # baskets after the last of those, up to 255
    recent: Array  # a count that fades
    totals: Array
    next_tags: Array  # its latest forecast
    next_chances: Array


class Workspace(NamedTuple):
    """Scratch arrays for the entity that is being stepped."""

    features: Array  # (REMEMBERED, FEATURES)
    scores: Array  # the log of each weight
    weights: Array
    shares: Array  # of each remembered item, in the population
    log_shares: Array
    coefficients: Array  # `BasketPopulation.weights` in single precision
    means: Array  # of each feature, under the forecast
    place: Array  # by code: 1 + the item's place in memory, or 0
    bought: Array  # by code: whether it is in the basket
    best: Array  # the tags of a baseline's ranking
    merits: Array


def memory_layout() -> Layout:
    """The type and shape of one entity's `Memory`."""
    return {
        "tags": (np.int32, (REMEMBERED,)),
        "counts": (np.uint8, (REMEMBERED,)),
        "since": (np.uint8, (REMEMBERED,)),
        "recent": (np.float32, (REMEMBERED,)),
        "totals": (np.int64, (5,)),
        "next_tags": (np.int32, (LISTED,)),
        "next_chances": (np.float64, (LISTED,)),
    }


def new_workspace(capacity: int) -> Workspace:
    """Allocate a `Workspace` for a population with room for `capacity` codes."""
    return Workspace(
        aligned_zeros((REMEMBERED, FEATURES), np.float32),
        aligned_zeros((REMEMBERED,), np.float32),
        aligned_zeros((REMEMBERED,), np.float32),
        aligned_zeros((REMEMBERED,), np.float32),
        aligned_zeros((REMEMBERED,), np.float32),
        aligned_zeros((FEATURES,), np.float32),
        aligned_zeros((FEATURES,), np.float32),
        np.zeros(capacity, np.int16),
        np.zeros(capacity, np.uint8),
        np.zeros(LISTED, np.int32),
        np.zeros(LISTED),
    )


@hot
def mark_items(memory: Memory, row: int, population: BasketPopulation, work: Workspace) -> None:
    """Mark the entity's items in `work.place`, and drop those whose code has gone to another."""
    tags, kept = memory.tags[row], 0
    for i in range(memory.totals[row, HELD]):
        code = tags[i] & CODE_MASK
        if population.items[code, GENERATION] == tags[i] >> CODE_BITS:
            if kept < i:
                tags[kept], memory.counts[row, kept] = tags[i], memory.counts[row, i]
                memory.since[row, kept] = memory.since[row, i]
                memory.recent[row, kept] = memory.recent[row, i]
            kept += 1
            work.place[code] = kept
    memory.totals[row, HELD] = kept


@hot
def clear_marks(memory: Memory, row: int, work: Workspace) -> None:
    """Undo `mark_items`, which leaves the workspace ready for another entity."""
    for i in range(memory.totals[row, HELD]):
        work.place[memory.tags[row, i] & CODE_MASK] = 0


@hot
def weigh(
    memory: Memory, row: int, population: BasketPopulation, work: Workspace
) -> tuple[float, float, float]:
    """Weigh the remembered items. Returns the total, and the mean and variance of a log weight."""
    held = memory.totals[row, HELD]
    _score_items(memory, row, population, work)
    remembered, covered, first, second = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    for i in range(0, held, LANES):
        in_use = at_least(held - i - 1, load(_LANE_NUMBERS, 0))
        score, log_share = clip(load(work.scores, i), -30.0, 12.0), load(work.log_shares, i)
        weight, share = exp(score) * in_use, load(work.shares, i) * in_use
        store(work.weights, i, weight)
        remembered, covered = remembered + weight, covered + share
        first += weight * score - share * log_share
        second += weight * score * score - share * log_share * log_share
    whole = max(1.0 - total(covered), 1e-7) + total(remembered)
    mean = (population.totals[MEAN_LOG] + total(first)) / whole
    mean_square = (population.totals[MEAN_SQUARED_LOG] + total(second)) / whole
    return whole, mean, max(mean_square - mean * mean, 0.0)


@hot
def _score_items(memory: Memory, row: int, population: BasketPopulation, work: Workspace) -> None:
    """Write each remembered item's features, its score w · features, and its share."""
    totals = memory.totals[row]
    baskets, items = math.log(max(totals[BASKETS], 1)), math.log(max(totals[ITEMS], 1)) - 2.0
    habit = math.log((totals[REPEATED] + 1.0) / (totals[LATER] - totals[REPEATED] + 4.0)) + 1.4
    of_entity = load(_LANES_OF, _NOT_ENTITY) + baskets * load(_LANES_OF, _BASKETS)
    of_entity += items * load(_LANES_OF, _ITEMS) + habit * load(_LANES_OF, _HABIT)
    for f in range(FEATURES):
        work.coefficients[f] = population.weights[f]
    coefficients = load(work.coefficients, 0)
    tags, counts, since = memory.tags[row], memory.counts[row], memory.since[row]
    for i in range(totals[HELD]):
        code = tags[i] & CODE_MASK
        log_share = np.float32(log_share_of(population, code))
        work.shares[i], work.log_shares[i] = share_of(population, code), log_share
        of_item = load(_LANES_OF, _NOT_ITEM)
        of_item += (log_share + np.float32(8.0)) * load(_LANES_OF, _POPULARITY)
        of_item += np.sqrt(memory.recent[row, i]) * load(_LANES_OF, _RECENT)
        of_item += population.items[code, TREND] * load(_LANES_OF, _TREND)
        of_item += population.items[code, LOYALTY] * load(_LANES_OF, _LOYALTY)
        features = load(_BY_COUNT, counts[i]) * load(_BY_SINCE, since[i]) * of_entity * of_item
        store(work.features, i, features)
        work.scores[i] = total(features * coefficients)


@hot
def remember(memory: Memory, row: int, basket: Array, work: Workspace) -> int:
    """Add a basket to the entity's memory, after `weigh`. Returns how many items were repeats."""
    totals, repeated = memory.totals[row], 0
    for i in range(totals[HELD]):
        memory.recent[row, i] = max(memory.recent[row, i] * _DECAY, np.float32(1e-12))
        memory.since[row, i] = min(memory.since[row, i] + 1, 255)
    for tag in basket:
        at = np.int64(work.place[tag & CODE_MASK]) - 1
        if at >= 0:
            memory.counts[row, at] = min(memory.counts[row, at] + 1, 255)
            memory.since[row, at], work.weights[at] = 0, np.inf
            memory.recent[row, at] += 1.0
            repeated += 1
    for new in basket:
        free = _free_place(memory, row, work) if new and not work.place[new & CODE_MASK] else -1
        if free >= 0:
            memory.tags[row, free], memory.recent[row, free], work.weights[free] = new, 1.0, np.inf
            memory.counts[row, free] = memory.since[row, free] = 0
            work.place[new & CODE_MASK] = free + 1
    totals[LATER] += len(basket) * (totals[BASKETS] > 0)
    totals[BASKETS] += 1
    totals[ITEMS] += len(basket)
    totals[REPEATED] += repeated
    return repeated


@hot
def _free_place(memory: Memory, row: int, work: Workspace) -> int:
    """A place for a new item: an unused one, or else that of the lightest item.

    Returns -1 if every remembered item is in the current basket.
    """
    totals = memory.totals[row]
    if totals[HELD] < REMEMBERED:
        totals[HELD] += 1
        return totals[HELD] - 1
    # Weights are positive, so their bits sort as they do, and a minimum of integers vectorises.
    bits, least = work.weights.view(np.int32), np.int64(_INFINITY_BITS) << 8
    for i in range(REMEMBERED):
        least = min(least, np.int64(bits[i]) << 8 | i)
    if least >> 8 == _INFINITY_BITS:
        return -1
    lightest = int(least & 255)
    work.place[memory.tags[row, lightest] & CODE_MASK] = 0
    return lightest
