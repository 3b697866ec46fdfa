"""How a basket channel's population learns at a merge.

Three things are learned: each item's share of purchases, the weights by which entities favour the
items that they remember, and the distribution of baskets' surprise, which gives `tail`.

An item's share mixes its shares over several half-lives. These count baskets and not seconds, so
the model keeps up with a feed of any speed and any age. One more component stands for all unseen
items. The mixture is fitted by online EM to the items that their buyers did not remember.

The shares of the best sellers are then corrected, as `leaders` describes.

`learn` adds a period's sums to the *ledger*, which holds the counts behind the population.
`publish` then derives from the ledger what the kernel reads. The loops over items are kernels, in
`counting` and `leaders`.
"""

import math

import numpy as np

from streamcat.channels.baskets import counting, leaders
from streamcat.channels.baskets.counting import COMPONENTS, PURCHASES, SMALLEST_SHARE
from streamcat.channels.baskets.leaders import LEADER_FEATURES
from streamcat.channels.baskets.memory import FIRST_WEIGHTS
from streamcat.channels.baskets.population import (
    CODE_BITS,
    CODE_MASK,
    DEVIATION_STEP,
    DEVIATIONS,
    FEATURES,
    GENERATION,
    ITEM_COLUMNS,
    LISTED,
    POPULAR,
    UNIT,
    BasketPopulation,
    Sums,
)
from streamcat.channels.layout import Array, Arrays
from streamcat.kernels.jit import hot, kernel
from streamcat.kernels.linear import solve_symmetric
from streamcat.kernels.simd import LANES

_FEWEST_UNSEEN = 256  # otherwise there are taken to be as many unseen items as known ones
_MEMORY_BASKETS = 2048  # the half-life of what the mixture, the weights and the tails rest on
_BOOST_PRIOR = 50.0  # the precision with which each boost is held to 0
_TAIL_PRIOR = 20.0  # baskets that `_FIRST_TAILS` are worth

_EDGES = (np.arange(DEVIATIONS + 1) - DEVIATIONS / 2) * DEVIATION_STEP
_FIRST_TAILS = 1.0 / (1.0 + np.exp(1.5 * _EDGES))


def new_population(capacity: int) -> Arrays:
    """The `BasketPopulation` before any basket."""
    log_unseen = -np.log(_FEWEST_UNSEEN)
    return BasketPopulation(
        np.zeros((capacity, ITEM_COLUMNS), np.float32),
        np.array([1 / _FEWEST_UNSEEN, log_unseen, log_unseen, log_unseen**2]),
        np.zeros(POPULAR, np.int32),
        np.zeros(2 * LISTED, np.int32),
        np.array(FIRST_WEIGHTS),
        _FIRST_TAILS.copy(),
    )._asdict()


def new_ledger(capacity: int) -> Arrays:
    """The counts and curvatures behind the population, before any basket. No worker needs them."""
    return {
        "counts": np.zeros((COMPONENTS + 1, capacity), np.float32),
        "baskets": np.zeros(1),
        "credit": np.zeros(COMPONENTS + 1),  # of each component, the unseen items last
        "curvature": np.zeros((FEATURES, FEATURES)),
        "deviations": np.zeros(DEVIATIONS),
        "leaders": np.zeros(0, np.int64),  # their codes, as they were last published
        "leader_features": np.zeros((LEADER_FEATURES, 0)),
        "boosts": np.zeros(LEADER_FEATURES),
        "boost_curvature": np.zeros((LEADER_FEATURES, LEADER_FEATURES)),
    }


def learn(population: BasketPopulation, ledger: Arrays, sums: Sums, codes: int) -> None:
    """Add a period's sums to the ledger, and refit the weights and the tails.

    Only the first `codes` codes are in use, or have been.
    """
    baskets = int(sums.baskets[0])
    ledger["baskets"] += baskets
    # At first the half-life is short, since the earliest forecasts say little of the later ones.
    keep = 0.5 ** (baskets / min(ledger["baskets"][0] / 8 + 8, _MEMORY_BASKETS))
    bought, mixture, exposure = sums.bought[:codes], _mixture(ledger), max(int(sums.baskets[1]), 1)
    ledger["credit"] *= keep
    purchases = counting.count_period(
        ledger["counts"], codes, bought, baskets, mixture, ledger["credit"]
    )
    features = np.ascontiguousarray(ledger["leader_features"])
    slope, information = leaders.boost_slopes(
        ledger["leaders"], features, population.items, bought, exposure, purchases
    )
    _newton(ledger["boosts"], ledger["boost_curvature"], slope, information, keep, _BOOST_PRIOR)
    slope, information = sums.gradient / UNIT, sums.curvature / UNIT
    _newton(population.weights, ledger["curvature"], slope, information, keep, 0.0)
    _learn_tails(population.tails, ledger["deviations"], sums.deviations, keep)


def publish(population: BasketPopulation, ledger: Arrays, codes: int) -> None:
    """Derive each item's share, trend and loyalty from the ledger, and list the best sellers."""
    counts, items = ledger["counts"], population.items
    totals = counting.row_totals(counts, codes)
    if not totals[PURCHASES]:
        return
    mixture = _mixture(ledger)
    unseen = float(mixture[-1])
    shares, usual = np.empty((2, -(-codes // LANES) * LANES), np.float32)
    counting.mix_shares(counts, totals, mixture, shares)
    popular = ledger["leaders"] = _largest(shares, POPULAR)
    ledger["leader_features"] = leaders.boost(shares, popular, counts, totals, ledger["boosts"])
    known, mean_log, mean_squared_log = counting.write_items(
        counts, totals, 1.0 - unseen, shares, usual, items
    )
    unseen_share = unseen / max(known, _FEWEST_UNSEEN)
    log_unseen = math.log(unseen_share)
    population.totals[:] = (
        unseen_share,
        log_unseen,
        mean_log + unseen * log_unseen,
        mean_squared_log + unseen * log_unseen**2,
    )
    _list(_ranked(shares, popular), items, population.popular)
    # The long-run shares fade alike, so the last of the list before is a bound for the new one.
    least = max(usual.take(population.usual & CODE_MASK).min(), SMALLEST_SHARE)
    _list(_ranked(usual, np.flatnonzero(usual >= least)), items, population.usual)


def _mixture(ledger: Arrays) -> Array:
    """The weights of the half-lives and of the unseen items. Each keeps enough to recover."""
    credit = ledger["credit"] + 1.0
    credit[:-1] += 0.002 * credit.sum()
    return credit / credit.sum()


@kernel
def _newton(
    weights: Array, curvature: Array, slope: Array, information: Array, keep: float, prior: float
) -> None:
    """Take an online Newton step, of length ½ at most.

    `curvature` is the faded sum of the `information`, of which only the lower triangle is read.
    `prior` is the precision with which each weight is held to 0.
    """
    size, pull, trace = len(weights), (1.0 - keep) * prior, 0.0
    for f in range(size):
        for g in range(size):
            curvature[f, g] = keep * curvature[f, g] + information[max(f, g), min(f, g)]
        curvature[f, f] += pull
        trace += curvature[f, f]
    matrix, step, length = curvature.copy(), np.empty(size), 0.0
    for f in range(size):
        matrix[f, f] += 2.0 + 1e-4 * trace / size
        step[f] = slope[f] - pull * weights[f]
    solve_symmetric(matrix, step, size)
    for f in range(size):
        length += step[f] * step[f]
    for f in range(size):
        weights[f] += step[f] / max(1.0, 2.0 * math.sqrt(length))


@hot
def _learn_tails(tails: Array, deviations: Array, new: Array, keep: float) -> None:
    """Update the share of baskets whose standardised surprise lies beyond each bin's edge."""
    beyond, fading = 0.0, keep**0.25
    tails[DEVIATIONS] = _TAIL_PRIOR * _FIRST_TAILS[DEVIATIONS]
    for k in range(DEVIATIONS - 1, -1, -1):
        deviations[k] = fading * deviations[k] + new[k]
        beyond += deviations[k]
        tails[k] = beyond + _TAIL_PRIOR * _FIRST_TAILS[k]
    for k in range(DEVIATIONS + 1):
        tails[k] /= beyond + _TAIL_PRIOR


def _largest(shares: Array, most: int) -> Array:
    """The codes of the `most` largest shares above 0, by falling share and then by rising code."""
    least = np.partition(shares, -most)[-most] if len(shares) > most else 0.0
    return _ranked(shares, np.flatnonzero(shares >= max(least, SMALLEST_SHARE)))[:most]


def _ranked(shares: Array, codes: Array) -> Array:
    """Sort codes by falling share. Packed in one integer, they sort faster than by two keys."""
    keys = codes - (shares.view(np.int32).take(codes).astype(np.int64) << CODE_BITS)
    keys.sort()
    return keys & CODE_MASK


@hot
def _list(codes: Array, items: Array, tags: Array) -> None:
    """Fill `tags` with the tags of the first of these codes, and then with zeros."""
    for k in range(len(tags)):
        tags[k] = (
            np.int64(items[codes[k], GENERATION]) << CODE_BITS | codes[k] if k < len(codes) else 0
        )
