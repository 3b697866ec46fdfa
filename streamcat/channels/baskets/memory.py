"""What an entity remembers of its own items, and how much each of them weighs.

p(item) is its weight over the total. An item that the entity remembers weighs exp(w · features).
Any other weighs its share in the shop, so that only the remembered ones need be visited.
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
# The places in `Memory.totals`. An item counts as `LATER` unless it was in the first basket.
HELD, BASKETS, ITEMS, LATER, REPEATED = range(5)

# Before any event: an item is the likelier the more often, and the more lately, it was bought.
FIRST_WEIGHTS = (-3.5, 0.3, 0.8, -0.2, 0.0, 0.3, 0.0, 0.0, 0.3, 0.0, -0.4, 0.3, 0.0, 0.0, 0.0, 0.0)

_DECAY = np.float32(0.8)  # of `recent`, at each basket
_LOGS = np.log(np.arange(1, 257)).astype(np.float32)


class Memory(NamedTuple):
    """A row for each entity, whose first `HELD` places are in use."""

    tags: Array
    counts: Array  # baskets that had the item, up to 256, less one
    since: Array  # baskets after the last of those, up to 255
    recent: Array  # a count that fades
    totals: Array
    next_tags: Array  # its latest forecast
    next_chances: Array


class Workspace(NamedTuple):
    """For the entity at hand."""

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
    """One entity's `Memory`."""
    kinds = (np.int32, np.uint8, np.uint8, np.float32, np.int64, np.int32, np.float64)
    sizes = (*[REMEMBERED] * 4, 5, LISTED, LISTED)
    return {n: (kind, (size,)) for n, kind, size in zip(Memory._fields, kinds, sizes, strict=True)}


def new_workspace(capacity: int) -> Workspace:
    """For a shop with so many codes."""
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
def recall(memory: Memory, row: int, shop: BasketPopulation, work: Workspace) -> None:
    """Mark the entity's items in `work.place`, and drop those whose code has gone to another."""
    tags, kept = memory.tags[row], 0
    for i in range(memory.totals[row, HELD]):
        code = tags[i] & CODE_MASK
        if shop.items[code, GENERATION] == tags[i] >> CODE_BITS:
            if kept < i:
                tags[kept], memory.counts[row, kept] = tags[i], memory.counts[row, i]
                memory.since[row, kept] = memory.since[row, i]
                memory.recent[row, kept] = memory.recent[row, i]
            kept += 1
            work.place[code] = kept
    memory.totals[row, HELD] = kept


@hot
def put_away(memory: Memory, row: int, work: Workspace) -> None:
    """Undo the marks of `recall`."""
    for i in range(memory.totals[row, HELD]):
        work.place[memory.tags[row, i] & CODE_MASK] = 0


@hot
def weigh(
    memory: Memory, row: int, shop: BasketPopulation, work: Workspace
) -> tuple[float, float, float]:
    """Weigh the remembered items. Returns the total, and the mean and variance of a log weight."""
    held = memory.totals[row, HELD]
    _describe(memory, row, shop, work.features)
    scores = work.scores
    scores[:held] = 0.0
    for f in range(FEATURES):
        factor, feature = np.float32(shop.weights[f]), work.features[f]
        for i in range(held):
            scores[i] += factor * feature[i]
    rest, own = 1.0, 0.0
    first, second = shop.totals[MEAN_LOG], shop.totals[MEAN_SQUARED_LOG]
    for i in range(held):
        code = memory.tags[row, i] & CODE_MASK
        share, log_share = share_of(shop, code), log_share_of(shop, code)
        score = scores[i] = min(max(scores[i], np.float32(-30.0)), np.float32(12.0))
        weight = work.weights[i] = math.exp(score)
        rest, own = rest - share, own + weight
        first += weight * score - share * log_share
        second += weight * score * score - share * log_share * log_share
    total = max(rest, 1e-7) + own
    return total, first / total, max(second / total - (first / total) ** 2, 0.0)


@hot
def _describe(memory: Memory, row: int, shop: BasketPopulation, features: Array) -> None:
    totals = memory.totals[row]
    baskets, items = math.log(max(totals[BASKETS], 1)), math.log(max(totals[ITEMS], 1)) - 2.0
    habit = math.log((totals[REPEATED] + 1.0) / (totals[LATER] - totals[REPEATED] + 4.0)) + 1.4
    for i in range(totals[HELD]):
        code = memory.tags[row, i] & CODE_MASK
        count, since = _LOGS[memory.counts[row, i]], _LOGS[memory.since[row, i]]
        fame, loyalty = log_share_of(shop, code) + 8.0, shop.items[code, LOYALTY]
        features[0, i], features[1, i], features[2, i], features[3, i] = 1.0, fame, count, since
        features[4, i] = memory.since[row, i] == 0
        features[5, i] = math.sqrt(memory.recent[row, i])
        features[6, i] = memory.counts[row, i] == 0
        features[7, i], features[8, i] = shop.items[code, TREND], loyalty
        features[9, i], features[10, i], features[11, i] = baskets, items, habit
        features[12, i], features[13, i] = count * baskets / 4, count * fame / 4
        features[14, i], features[15, i] = count * loyalty, since * habit / 4


@hot
def remember(memory: Memory, row: int, basket: Array, work: Workspace) -> int:
    """Take in a basket, after `weigh`. Returns how many of its items were remembered."""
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
        free = _room(memory, row, work) if new and not work.place[new & CODE_MASK] else -1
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
def _room(memory: Memory, row: int, work: Workspace) -> int:
    """A free place, or that of the lightest item. -1 if all are of the basket at hand."""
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
