"""The best sellers of a basket channel, and the kernels that correct their shares at a merge.

Most items sell too rarely for their latest counts to be trusted, but the best sellers (*leaders*)
do not. Their shares are *boosted* by exp(b · features). The features are a constant, the item's
log share above the last leader's, its loyalty, and how each half-life's count compares with the
mixture. They are held as (LEADER_FEATURES, leaders).
"""

import numpy as np

from streamcat.channels.baskets.counting import (
    COMPONENTS,
    PURCHASES,
    REPEATS,
    loyalty_of,
    repeat_rate_of,
)
from streamcat.channels.baskets.population import FIRST, SHARE, SHIELDED
from streamcat.channels.layout import Array
from streamcat.kernels.jit import hot, kernel
from streamcat.kernels.simd import LANES, at_least, clip, exp, load, log, splat, store

LEADER_FEATURES = COMPONENTS + 3

# A boost does not go far down, since no first purchase speaks for what everyone has bought.
_LOWEST_BOOST, _HIGHEST_BOOST = -1.5, 5.0


@kernel
def boost(shares: Array, codes: Array, counts: Array, totals: Array, boosts: Array) -> Array:
    """Correct the shares of the leaders with these `codes`, and return their features.

    The features of a leader whose boost is at a limit are zero, since they do nothing there.
    """
    features, rate = np.empty((LEADER_FEATURES, len(codes))), repeat_rate_of(totals)
    given = np.ones((len(counts) + 1, LANES), np.float32)  # `LANES` leaders' counts, then shares
    block, least = np.empty((LEADER_FEATURES, LANES), np.float32), shares[codes[-1]]
    for start in range(0, len(codes), LANES):
        some = codes[start : start + LANES]
        for lane in range(len(some)):
            for k in range(COMPONENTS + 1):
                given[k, lane] = counts[k, some[lane]]
            given[COMPONENTS + 1, lane] = shares[some[lane]]
        _boost_lanes(given, least, totals, rate, boosts, block)
        for lane in range(len(some)):
            shares[some[lane]] = given[COMPONENTS + 1, lane]
        for f in range(LEADER_FEATURES):
            row = features[f, start : start + LANES]
            for lane in range(len(row)):
                row[lane] = block[f, lane]
    return features


@hot
def _boost_lanes(
    given: Array, least: float, totals: Array, rate: float, boosts: Array, features: Array
) -> None:
    """Write the features of `LANES` leaders, and boost the shares in the last row of `given`."""
    share = load(given, COMPONENTS + 1)
    store(features, 0, 1.0)
    store(features, 1, log(share / least))
    store(features, 2, loyalty_of(load(given, REPEATS), load(given, PURCHASES), rate))
    for k in range(COMPONENTS):
        store(features, 3 + k, log((load(given, k) + 1.0) / (totals[k] * share + 1.0)))
    score = splat(0.0)
    for f in range(LEADER_FEATURES):
        score += boosts[f] * load(features, f)
    store(given, COMPONENTS + 1, share * exp(clip(score, _LOWEST_BOOST, _HIGHEST_BOOST)))
    is_free = at_least(score, _LOWEST_BOOST) * at_least(_HIGHEST_BOOST, score)
    for f in range(LEADER_FEATURES):
        store(features, f, load(features, f) * is_free)


@kernel
def boost_slopes(
    codes: Array, features: Array, items: Array, bought: Array, exposure: int, purchases: int
) -> tuple[Array, Array]:
    """The slope and the information of the log-likelihood of first purchases, in the boosts.

    Only an entity that does not remember an item can buy it for the first time, so each leader's
    chance is its share, less the part of the period's `exposure` that was shielded from it.
    `purchases` counts the first purchases of all known items.
    """
    chances, firsts, whole = np.empty(len(codes)), np.empty(len(codes)), 0.0
    for code in range(len(bought)):
        whole += items[code, SHARE]
    for i in range(len(codes)):
        share = items[codes[i], SHARE]
        shielded = share * bought[codes[i], SHIELDED] * (1.0 / exposure)
        chances[i], firsts[i] = share - shielded, bought[codes[i], FIRST]
        whole -= shielded
    scale = 1.0 / max(whole, 1e-6)
    mean, slope = np.empty(LEADER_FEATURES), np.empty(LEADER_FEATURES)
    information, weighted = np.empty((LEADER_FEATURES, LEADER_FEATURES)), np.empty(len(codes))
    for f in range(LEADER_FEATURES):
        mean[f] = _dot(features[f], chances) * scale
        slope[f] = _dot(features[f], firsts) - purchases * mean[f]
        for i in range(len(codes)):
            weighted[i] = features[f, i] * chances[i]
        for g in range(f + 1):
            covariance = _dot(weighted, features[g]) * scale - mean[f] * mean[g]
            information[f, g] = information[g, f] = purchases * covariance
    return slope, information


@hot
def _dot(first: Array, second: Array) -> float:
    product = 0.0
    for i in range(len(first)):
        product += first[i] * second[i]
    return product
