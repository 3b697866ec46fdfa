"""The kernels of a basket channel's merge that visit every item of the catalogue.

`counts` is (half-lives + 1, capacity). Its first rows hold each item's *votes* at the shorter
half-lives, and the last two its purchases and its repeat purchases at the longest. Codes that are
not in use have counts of zero, so the kernels may run on to the next multiple of `LANES`.
"""

import numpy as np

from streamcat.channels.baskets.population import (
    AGAIN,
    FIRST,
    LOG_SHARE,
    LOYALTY,
    SHARE,
    TREND,
    UNIT,
    USUAL_SHARE,
    VOTES,
)
from streamcat.channels.layout import Array
from streamcat.kernels.jit import hot, kernel
from streamcat.kernels.simd import LANES, at_least, load, log, maximum, splat, store, total

HALF_LIVES = 2.0 ** np.array([7, 9, 12, 15, 20])  # in baskets
COMPONENTS = len(HALF_LIVES)
SLOWEST_VOTES, PURCHASES, REPEATS = range(COMPONENTS - 2, COMPONENTS + 1)
SMALLEST_SHARE = 1e-30  # anything less counts as none

_FAINTEST = 1e-9  # no count fades further, lest it become slow to multiply
_VOTE_ITEMS = 4.0  # puts votes on the scale of counts
_LOYALTY_ITEMS = 10.0  # purchases that the overall rate of repeats is worth as a prior


@kernel
def count_period(
    counts: Array, codes: int, bought: Array, baskets: int, mixture: Array, credit: Array
) -> int:
    """Fade the counts by so many `baskets`, and add what was `bought` in them.

    It also takes the E-step of the `mixture`, by adding to each component's `credit` the first
    purchases that it accounts for. The last component is that of the unseen items. Returns the
    number of first purchases of the items that were known.
    """
    touched, size = np.empty(codes, np.int32), 0
    for code in range(codes):
        touched[size] = code
        size += bought[code, VOTES] > 0
    known = _add_credit(counts, row_totals(counts, codes), touched[:size], bought, mixture, credit)
    _fade(counts, codes, baskets)
    for code in touched[:size]:
        if code:
            for k in range(PURCHASES):
                counts[k, code] += bought[code, VOTES] * (_VOTE_ITEMS / UNIT)
            counts[PURCHASES, code] += bought[code, FIRST] + bought[code, AGAIN]
            counts[REPEATS, code] += bought[code, AGAIN]
    return known


@kernel
def row_totals(counts: Array, codes: int) -> Array:
    """The sum of each row of the counts."""
    totals = np.empty(len(counts))
    for k in range(len(counts)):
        row, lanes = counts[k], splat(0.0)
        for i in range(0, codes, LANES):
            lanes += load(row, i)
        totals[k] = total(lanes)
    return totals


@hot
def _add_credit(
    counts: Array, totals: Array, touched: Array, bought: Array, mixture: Array, credit: Array
) -> int:
    """Divide each item's first purchases among the components, by the chance that each gave it."""
    for k in range(COMPONENTS):
        totals[k] = mixture[k] / max(totals[k], _FAINTEST)
    known = 0
    for code in touched:
        whole = 0.0
        for k in range(COMPONENTS):
            whole += counts[k, code] * totals[k]
        if whole > 0.0:
            known += bought[code, FIRST]
            scale = bought[code, FIRST] / whole
            for k in range(COMPONENTS):
                credit[k] += counts[k, code] * totals[k] * scale
        else:
            credit[COMPONENTS] += bought[code, FIRST]
    return known


@hot
def _fade(counts: Array, codes: int, baskets: int) -> None:
    """Fade each row by its half-life. An item that has been bought keeps a trace in every row."""
    purchases = counts[PURCHASES]
    for k in range(len(counts)):
        row, keep = counts[k], splat(0.5 ** (baskets / HALF_LIVES[min(k, PURCHASES)]))
        for i in range(0, codes, LANES):
            floor = at_least(load(purchases, i), SMALLEST_SHARE) * _FAINTEST
            store(row, i, maximum(load(row, i) * keep, floor))


@hot
def mix_shares(counts: Array, totals: Array, mixture: Array, shares: Array) -> None:
    """Write each item's share under the mixture of the half-lives."""
    for k in range(COMPONENTS):
        row, scale = counts[k], splat(mixture[k] / totals[k])
        for i in range(0, len(shares), LANES):
            before = load(shares, i) if k else splat(0.0)
            store(shares, i, before + load(row, i) * scale)


@hot
def repeat_rate_of(totals: Array) -> float:
    """The share of all purchases that were repeats."""
    return float((totals[REPEATS] + 1.0) / (totals[PURCHASES] + 2.0))


@hot
def loyalty_of(repeats: Array, purchases: Array, repeat_rate: float) -> Array:
    """The log of how much more often than usual an item is bought again, for `LANES` items."""
    expected = (purchases + _LOYALTY_ITEMS) * repeat_rate
    loyalty: Array = log((repeats + _LOYALTY_ITEMS * repeat_rate) / expected)
    return loyalty


@kernel
def write_items(
    counts: Array, totals: Array, seen: float, shares: Array, usual: Array, items: Array
) -> tuple[int, float, float]:
    """Scale the `shares` to sum to `seen`, work out the `usual` ones, and fill in the `items`.

    Returns the number of known items, Σ share × ln share, and Σ share × (ln share)².
    """
    whole = splat(0.0)
    for i in range(0, len(shares), LANES):
        whole += load(shares, i)
    scale, usual_scale = splat(seen / total(whole)), splat(seen / totals[PURCHASES])
    purchases, repeats, rate = counts[PURCHASES], counts[REPEATS], repeat_rate_of(totals)
    known, first, second = splat(0.0), splat(0.0), splat(0.0)
    block = np.empty((items.shape[1], LANES), np.float32)
    for i in range(0, len(shares), LANES):
        share, usual_share = load(shares, i) * scale, load(purchases, i) * usual_scale
        logs = log(maximum(share, SMALLEST_SHARE))
        store(shares, i, share)
        store(usual, i, usual_share)
        store(block, SHARE, share)
        store(block, LOG_SHARE, logs)
        store(block, USUAL_SHARE, usual_share)
        store(block, TREND, logs - log(maximum(usual_share, SMALLEST_SHARE)))
        store(block, LOYALTY, loyalty_of(load(repeats, i), load(purchases, i), rate))
        for lane in range(LANES):
            item = items[i + lane]
            for column in range(LOYALTY + 1):
                item[column] = block[column, lane]
        known += at_least(load(purchases, i), SMALLEST_SHARE)
        first, second = first + share * logs, second + share * logs * logs
    return int(total(known)), total(first), total(second)
