"""How a basket channel's population learns at a merge.

Three things are learned: each item's share of purchases, the weights by which entities favour the
items that they remember, and the distribution of baskets' surprise, which gives `tail`.

An item's share mixes its shares over several half-lives. These count baskets and not seconds, so
the model keeps up with a feed of any speed and any age. One more component stands for all unseen
items. The mixture is fitted by online EM to the items that their buyers did not remember.

Most items sell too rarely for their latest counts to be trusted, but the best sellers (*leaders*)
do not. Their shares are *boosted* by exp(b · features), where the features compare each half-life
with the mixture.

`learn` adds a period's sums to the *ledger*, which holds the counts behind the population.
`publish` then derives from the ledger what the kernel reads.
"""

import numpy as np

from streamcat.channels.baskets.memory import FIRST_WEIGHTS
from streamcat.channels.baskets.population import (
    AGAIN,
    CODE_BITS,
    CODE_MASK,
    DEVIATION_STEP,
    DEVIATIONS,
    FEATURES,
    FIRST,
    GENERATION,
    ITEM_COLUMNS,
    LISTED,
    LOG_SHARE,
    LOYALTY,
    POPULAR,
    SHARE,
    SHIELDED,
    TREND,
    UNIT,
    USUAL_SHARE,
    VOTES,
    BasketPopulation,
    Sums,
)
from streamcat.channels.layout import Array, Arrays

_HALF_LIVES = 2.0 ** np.array([7, 9, 12, 15, 20])  # in baskets
# The last rows of the ledger's `counts`. Those before them hold votes, at the shorter half-lives.
SLOWEST_VOTES, PURCHASES, REPEATS = -3, -2, -1
_FEWEST_UNSEEN = 256  # otherwise there are taken to be as many unseen items as known ones
_FAINTEST = np.float32(1e-9)  # no count fades further, lest it become slow to multiply
_MEMORY_BASKETS = 2048  # the half-life of what the mixture, the weights and the tails rest on
_VOTE_ITEMS = 4.0  # puts votes on the scale of counts
_BOOSTS = (-1.5, 5.0)  # not far down, since no first purchase speaks for what everyone has bought
_BOOST_PRIOR = 50.0  # the precision with which each is held to 0
_LEADER_FEATURES = len(_HALF_LIVES) + 3
_LOYALTY_ITEMS = np.float32(10.0)  # purchases that the overall rate of repeats is worth as a prior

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
        "counts": np.zeros((len(_HALF_LIVES) + 1, capacity), np.float32),
        "baskets": np.zeros(1),
        "credit": np.zeros(len(_HALF_LIVES) + 1),  # of each component, the unseen items last
        "curvature": np.zeros((FEATURES, FEATURES)),
        "deviations": np.zeros(DEVIATIONS),
        "leaders": np.zeros(0, np.int64),  # their codes, as they were last published
        "leader_features": np.zeros((_LEADER_FEATURES, 0)),
        "boosts": np.zeros(_LEADER_FEATURES),
        "boost_curvature": np.zeros((_LEADER_FEATURES, _LEADER_FEATURES)),
    }


def learn(population: BasketPopulation, ledger: Arrays, sums: Sums, codes: int) -> None:
    """Add a period's sums to the ledger, and refit the weights and the tails.

    Only the first `codes` codes are in use, or have been.
    """
    baskets = int(sums.baskets[0])
    ledger["baskets"] += baskets
    # At first the half-life is short, since the earliest forecasts say little of the later ones.
    keep = 0.5 ** (baskets / min(ledger["baskets"][0] / 8 + 8, _MEMORY_BASKETS))
    counts, bought = ledger["counts"][:, :codes], sums.bought[:codes]
    touched = np.flatnonzero(bought[:, VOTES] > 0)
    ledger["credit"] *= keep
    ledger["credit"] += _credit(counts[:-1], touched, bought[touched, FIRST], _mixture(ledger))
    _count(counts, touched[touched > 0], bought, baskets)
    _learn_boosts(population, ledger, sums._replace(bought=bought), keep)
    lower = sums.curvature / UNIT
    slope, information = sums.gradient / UNIT, lower + np.tril(lower, -1).T
    _newton(population.weights, ledger["curvature"], slope, information, keep)
    _learn_tails(population, ledger, sums, keep)


def _learn_tails(population: BasketPopulation, ledger: Arrays, sums: Sums, keep: float) -> None:
    """Update the share of baskets whose standardised surprise lies beyond each bin's edge."""
    ledger["deviations"] *= keep**0.25
    ledger["deviations"] += sums.deviations
    beyond = np.append(ledger["deviations"][::-1].cumsum()[::-1], 0.0)
    population.tails[:] = (beyond + 20.0 * _FIRST_TAILS) / (beyond[0] + 20.0)


def publish(population: BasketPopulation, ledger: Arrays, codes: int) -> None:
    """Derive each item's share, trend and loyalty from the ledger, and list the best sellers."""
    counts, items = ledger["counts"][:, :codes], population.items[:codes]
    known = counts[PURCHASES] > 0
    if not known.any():
        return
    weights = _mixture(ledger)
    mixture, unseen = weights[:-1], weights[-1]
    totals = counts.sum(axis=1)
    shares = np.einsum("k,ki->i", (mixture / totals[:-1]).astype(np.float32), counts[:-1])
    usual = counts[PURCHASES] * np.float32((1.0 - unseen) / totals[PURCHASES])
    repeat_rate = np.float32((totals[REPEATS] + 1.0) / (totals[PURCHASES] + 2.0))
    repeats = counts[REPEATS] + _LOYALTY_ITEMS * repeat_rate
    expected_repeats = (counts[PURCHASES] + _LOYALTY_ITEMS) * repeat_rate
    loyalty = np.log(repeats / expected_repeats)
    popular = _ranked(shares, _largest(shares, POPULAR))
    _boost(shares, popular, ledger, totals[:-1], loyalty)
    shares *= np.float32(1.0 - unseen) / shares.sum()
    logs = np.log(np.maximum(shares, np.float32(1e-30)))
    items[:, SHARE], items[:, LOG_SHARE], items[:, USUAL_SHARE] = shares, logs, usual
    items[:, TREND] = logs - np.log(np.maximum(usual, np.float32(1e-30)))
    items[:, LOYALTY] = loyalty

    unseen_share = unseen / max(int(known.sum()), _FEWEST_UNSEEN)
    weighted = shares * logs
    mean_log, mean_squared_log = weighted.sum(), (weighted * logs).sum()
    log_unseen = np.log(unseen_share)
    population.totals[:] = (
        unseen_share,
        log_unseen,
        mean_log + unseen * log_unseen,
        mean_squared_log + unseen * log_unseen**2,
    )
    _list(_ranked(shares, popular), items, population.popular)
    # The long-run shares fade alike, so the last of the list before is a bound for the new one.
    least = usual[population.usual & CODE_MASK].min()
    _list(_ranked(usual, np.flatnonzero(usual >= max(least, 1e-30))), items, population.usual)


def _mixture(ledger: Arrays) -> Array:
    """The weights of the half-lives and of the unseen items. Each keeps enough to recover."""
    credit = ledger["credit"] + 1.0
    credit[:-1] += 0.002 * credit.sum()
    return credit / credit.sum()


def _credit(counts: Array, touched: Array, times: Array, mixture: Array) -> Array:
    """The E-step: how many of these purchases each component of the mixture accounts for."""
    totals = np.maximum(counts.sum(axis=1), _FAINTEST)
    parts = counts[:, touched] * (mixture[:-1] / totals)[:, None]
    whole = parts.sum(axis=0)
    known = whole > 0
    return np.append(
        (parts[:, known] * (times[known] / whole[known])).sum(axis=1), times[~known].sum()
    )


def _count(counts: Array, touched: Array, bought: Array, baskets: int) -> None:
    """Fade every item's counts by so many baskets, and add the purchases of those `touched`."""
    floor = _FAINTEST * (counts[PURCHASES] > 0)
    counts *= (0.5 ** (baskets / np.append(_HALF_LIVES, _HALF_LIVES[-1])))[:, None].astype("f4")
    np.maximum(counts, floor, out=counts)
    counts[:PURCHASES, touched] += bought[touched, VOTES] * (_VOTE_ITEMS / UNIT)
    counts[PURCHASES, touched] += bought[touched, FIRST] + bought[touched, AGAIN]
    counts[REPEATS, touched] += bought[touched, AGAIN]


def _boost(shares: Array, codes: Array, ledger: Arrays, totals: Array, loyalty: Array) -> None:
    """Correct the best sellers' shares, and note their features."""
    ledger["leaders"] = codes
    unboosted = shares[codes].astype(float)
    surges = np.log((ledger["counts"][:-1, codes] + 1.0) / (totals[:, None] * unboosted + 1.0))
    features = np.vstack(
        [np.ones(len(codes)), np.log(unboosted / unboosted[-1]), loyalty[codes], surges]
    )
    boosts = np.einsum("f,fi->i", ledger["boosts"], features)
    shares[codes] = unboosted * np.exp(boosts.clip(*_BOOSTS))
    ledger["leader_features"] = features * (boosts == boosts.clip(*_BOOSTS))  # else they do nothing


def _learn_boosts(population: BasketPopulation, ledger: Arrays, sums: Sums, keep: float) -> None:
    """Take a Newton step on the boosts' coefficients.

    It learns from first purchases, which only the entities that do not remember an item can make.
    """
    codes, features = ledger["leaders"], ledger["leader_features"]
    shares, bought = population.items[codes, SHARE].astype(float), sums.bought[codes]
    exposure = max(int(sums.baskets[1]), 1)
    open_shares = shares * (1.0 - bought[:, SHIELDED] / exposure)
    known = population.items[: len(sums.bought), SHARE]
    chances = open_shares / max(open_shares.sum() + known.sum() - shares.sum(), 1e-6)
    mean, purchases = (features * chances).sum(axis=1), sums.bought[known > 0, FIRST].sum()
    slope = (features * bought[:, FIRST]).sum(axis=1) - purchases * mean
    information = purchases * (
        np.einsum("fi,gi->fg", features * chances, features) - np.outer(mean, mean)
    )
    slope -= (1.0 - keep) * _BOOST_PRIOR * ledger["boosts"]
    information += (1.0 - keep) * _BOOST_PRIOR * np.eye(len(slope))
    _newton(ledger["boosts"], ledger["boost_curvature"], slope, information, keep)


def _newton(
    weights: Array, curvature: Array, slope: Array, information: Array, keep: float
) -> None:
    """Take an online Newton step, of length ½ at most. `curvature` is the faded `information`."""
    curvature *= keep
    curvature += information
    ridge = 2.0 + 1e-4 * np.trace(curvature) / len(weights)
    step = np.linalg.solve(curvature + ridge * np.eye(len(weights)), slope)
    weights += step / max(1.0, 2.0 * float(np.sqrt((step**2).sum())))


def _largest(shares: Array, most: int) -> Array:
    """The codes of the largest shares. Of equals, the lower codes are taken."""
    least = np.partition(shares, -most)[-most] if len(shares) > most else 0.0
    above = np.flatnonzero(shares > least)
    room_for_ties = most - len(above) if least > 0 else 0
    return np.append(above, np.flatnonzero(shares == least)[:room_for_ties])


def _ranked(shares: Array, codes: Array) -> Array:
    """Sort codes by falling share. Packed in one integer, they sort faster than by two keys."""
    keys = codes - (shares[codes].view(np.int32).astype(np.int64) << CODE_BITS)
    return np.sort(keys) & CODE_MASK


def _list(codes: Array, items: Array, tags: Array) -> None:
    """Fill `tags` with the tags of the first of these codes, and then with zeros."""
    codes = codes[: len(tags)]
    tags[: len(codes)] = items[codes, GENERATION].astype(np.int32) << CODE_BITS | codes
    tags[len(codes) :] = 0
