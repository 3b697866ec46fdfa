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

REMEMBERED = 256
# The places in `Memory.totals`: items now remembered, baskets so far, items bought, those bought
# after the first basket, and those that were already remembered when they were bought.
HELD, BASKETS, ITEMS, LATER, REPEATED = range(5)

# Before any event: an item is the likelier the more often, and the more lately, it was bought.
FIRST_WEIGHTS = (-3.5, 0.3, 0.8, -0.2, 0.0, 0.3, 0.0, 0.0, 0.3, 0.0, -0.4, 0.3, 0.0, 0.0, 0.0, 0.0)

_DECAY = np.float32(0.8)  # of `recent`, at each basket
_LOGS = np.log(np.arange(1, 257)).astype(np.float32)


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

    features: Array  # (FEATURES, REMEMBERED)
    scores: Array  # the log of each weight
    weights: Array
    products: Array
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
        np.zeros((FEATURES, REMEMBERED), np.float32),
        np.zeros(REMEMBERED, np.float32),
        np.zeros(REMEMBERED, np.float32),
        np.zeros(REMEMBERED, np.float32),
        np.zeros(FEATURES),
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
    _fill_features(memory, row, population, work.features)
    scores = work.scores
    scores[:held] = 0.0
    for f in range(FEATURES):
        factor, feature = np.float32(population.weights[f]), work.features[f]
        for i in range(held):
            scores[i] += factor * feature[i]
    rest, remembered = 1.0, 0.0
    first, second = population.totals[MEAN_LOG], population.totals[MEAN_SQUARED_LOG]
    for i in range(held):
        code = memory.tags[row, i] & CODE_MASK
        share, log_share = share_of(population, code), log_share_of(population, code)
        score = scores[i] = min(max(scores[i], np.float32(-30.0)), np.float32(12.0))
        weight = work.weights[i] = math.exp(score)
        rest, remembered = rest - share, remembered + weight
        first += weight * score - share * log_share
        second += weight * score * score - share * log_share * log_share
    total = max(rest, 1e-7) + remembered
    return total, first / total, max(second / total - (first / total) ** 2, 0.0)


@hot
def _fill_features(memory: Memory, row: int, population: BasketPopulation, features: Array) -> None:
    """Write the features of each remembered item, in the order of `FIRST_WEIGHTS`.

    They tell how often and how lately the entity bought the item, how popular the item is and how
    loyal its buyers are, and how much the entity buys and repeats. The last four are interactions.
    """
    totals = memory.totals[row]
    baskets, items = math.log(max(totals[BASKETS], 1)), math.log(max(totals[ITEMS], 1)) - 2.0
    habit = math.log((totals[REPEATED] + 1.0) / (totals[LATER] - totals[REPEATED] + 4.0)) + 1.4
    for i in range(totals[HELD]):
        code = memory.tags[row, i] & CODE_MASK
        count, since = _LOGS[memory.counts[row, i]], _LOGS[memory.since[row, i]]
        popularity, loyalty = log_share_of(population, code) + 8.0, population.items[code, LOYALTY]
        features[0, i], features[1, i], features[2, i], features[3, i] = (
            1.0,
            popularity,
            count,
            since,
        )
        features[4, i] = memory.since[row, i] == 0
        features[5, i] = math.sqrt(memory.recent[row, i])
        features[6, i] = memory.counts[row, i] == 0
        features[7, i], features[8, i] = population.items[code, TREND], loyalty
        features[9, i], features[10, i], features[11, i] = baskets, items, habit
        features[12, i], features[13, i] = count * baskets / 4, count * popularity / 4
        features[14, i], features[15, i] = count * loyalty, since * habit / 4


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
    lightest, least = -1, np.float32(np.inf)
    for i in range(REMEMBERED):
        if work.weights[i] < least:
            lightest, least = i, work.weights[i]
    if lightest >= 0:
        work.place[memory.tags[row, lightest] & CODE_MASK] = 0
    return lightest
