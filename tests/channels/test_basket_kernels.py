"""The tuned kernels of a basket channel, against the same formulas in plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamcat.channels.baskets import counting, leaders, learning, memory, step
from streamcat.channels.baskets import population as shared
from streamcat.channels.layout import pick, zeros

CAPACITY, CODES = 256, 203
MIXTURE = np.array([0.1, 0.2, 0.3, 0.15, 0.2, 0.05])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def counts(rng):
    """Code 0 and every seventh code have never been bought."""
    counts = rng.gamma(0.5, 20.0, (6, CAPACITY)).astype(np.float32) + 0.01
    counts[:, ::7] = counts[:, CODES:] = 0.0
    return counts


@pytest.fixture
def bought(rng):
    bought = rng.integers(1, 5, (CODES, 4)) * (rng.random((CODES, 1)) < 0.4)
    return bought * [1, 1, 2**19, 2**10]


def loyalty(counts):
    rate = (counts[5].sum() + 1) / (counts[4].sum() + 2)
    return np.log((counts[5] + 10 * rate) / ((counts[4] + 10) * rate))


def test_counting_a_period(counts, bought):
    before, credit = counts[:, :CODES].astype(float), np.zeros(6)
    known = counting.count_period(counts, CODES, bought, 50, MIXTURE, credit)

    first, again, votes, _ = bought.T
    seen = before[4] > 0
    parts = (before[:5] * (MIXTURE[:5] / before[:5].sum(axis=1))[:, None])[:, seen]
    assert_allclose(credit, [*(parts / parts.sum(axis=0)) @ first[seen], first[~seen].sum()], 1e-5)
    assert known == first[seen].sum()
    faded = before * 0.5 ** (50 / 2.0 ** np.array([7, 9, 12, 15, 20, 20]))[:, None]
    faded[:, 1:] += np.array([*[4 * votes / shared.UNIT] * 4, first + again, again])[:, 1:]
    assert_allclose(counts[:, :CODES], faded, 1e-5)


def test_publishing(counts, rng):
    population = pick(shared.BasketPopulation, learning.new_population(CAPACITY))
    boosts = rng.normal(0.0, 0.8, leaders.LEADER_FEATURES)
    ledger = learning.new_ledger(CAPACITY) | {"counts": counts, "boosts": boosts}
    learning.publish(population, ledger, CODES)

    totals, seen = counts.sum(axis=1, dtype=float), 1 - 1 / (6 + 5 * 0.012)
    shares = (seen / 5 / totals[:5]) @ counts[:5]
    codes = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
    surges = np.log((counts[:5, codes] + 1) / (totals[:5, None] * shares[codes] + 1))
    above_last = np.log(shares[codes] / shares[codes[-1]])
    features = np.vstack([np.ones(len(codes)), above_last, loyalty(counts)[codes], surges])
    scores = boosts @ features
    shares[codes] *= np.exp(scores.clip(-1.5, 5.0))
    shares, usual = seen * shares / shares.sum(), seen * counts[4] / totals[4]
    columns = [shares, np.log(shares + 1e-30), usual, np.log((shares + 1e-30) / (usual + 1e-30))]
    expected = np.column_stack([*columns, loyalty(counts)])
    assert_allclose(population.items[codes, :5], expected[codes], 1e-4, 1e-5)
    is_free = scores == scores.clip(-1.5, 5.0)
    assert 0 < is_free.sum() < len(codes)
    assert_allclose(ledger["leader_features"], features * is_free, atol=1e-4)
    assert population.popular[:20].tolist() == np.argsort(-shares)[:20].tolist()
    assert population.usual.tolist() == np.argsort(-usual)[:20].tolist()
    assert population.totals[shared.UNSEEN] == pytest.approx((1 - seen) / 256)


def test_the_slopes_of_the_boosts_and_a_newton_step(bought, rng):
    items, codes = np.zeros((CAPACITY, 8), np.float32), rng.permutation(CODES)[:37]
    items[:CODES, shared.SHARE] = rng.dirichlet(np.ones(CODES))
    features = rng.normal(size=(leaders.LEADER_FEATURES, 37))
    slope, information = leaders.boost_slopes(codes, features, items, bought, 2**14, 300)

    shares = items[:, shared.SHARE].astype(float)
    shares[codes] *= 1 - bought[codes, shared.SHIELDED] / 2**14
    chances = shares[codes] / shares.sum()
    mean = features @ chances
    assert_allclose(slope, features @ bought[codes, shared.FIRST] - 300 * mean)
    assert_allclose(information, 300 * (features * chances @ features.T - np.outer(mean, mean)))

    weights, curvature = np.ones(8), np.eye(8)
    learning._newton(weights, curvature, slope, np.tril(information), 0.9, 50.0)
    assert_allclose(curvature, information + 5.9 * np.eye(8))
    move = np.linalg.solve(curvature + (2 + 1e-4 * curvature.trace() / 8) * np.eye(8), slope - 5)
    assert_allclose(weights, 1 + move / max(1, 2 * np.linalg.norm(move)))


def test_weighing_an_entity_and_learning_from_its_basket(rng):
    held, tags = 21, np.arange(1, 22)
    population = pick(shared.BasketPopulation, learning.new_population(CAPACITY))
    share, trend, loyal = rng.uniform(0.001, 0.01, held), *rng.normal(size=(2, held))
    population.items[tags, :5] = np.column_stack([share, np.log(share), share, trend, loyal])
    population.weights[:] += rng.normal(0.0, 0.1, shared.FEATURES)
    entity = pick(memory.Memory, zeros(memory.memory_layout(), 1))
    times, since, recent = rng.integers(3, size=held), rng.integers(3, size=held), rng.random(held)
    for array, values in zip(entity, (tags, times, since, recent), strict=False):
        array[0, :held] = values
    entity.totals[0] = held, 9, 60, 50, 20
    work, sums = memory.new_workspace(CAPACITY), zeros(shared.sums_layout(CAPACITY))
    work.place[tags] = tags
    total = memory.weigh(entity, 0, population, work)[0]
    basket = np.array([3, 20, 77, 8], np.int32)
    step._learn(entity.tags[0, :held], basket, total, work, pick(shared.Sums, sums))

    count, lapse, popularity = np.log1p(times), np.log1p(since), np.log(share) + 8
    baskets, habit = np.log(9), np.log(21 / 34) + 1.4
    columns = [1, popularity, count, lapse, since == 0, np.sqrt(recent), times == 0, trend, loyal]
    columns += [baskets, np.log(60) - 2, habit, count * baskets / 4, count * popularity / 4]
    features = np.column_stack(np.broadcast_arrays(*columns, count * loyal, lapse * habit / 4))
    weights = np.exp(features @ population.weights)
    assert_allclose(work.weights[:held], weights, 1e-4)
    assert total == pytest.approx(1 - share.sum() + weights.sum(), 1e-4)
    mean = weights / total @ features
    covariance = features.T * (weights / total) @ features - np.outer(mean, mean)
    slope = features[[2, 19, 7]].sum(axis=0) - 4 * mean
    assert_allclose(sums["gradient"] / shared.UNIT, slope / 2, atol=1e-3)
    assert_allclose(sums["curvature"] / shared.UNIT, np.tril(4 * covariance / 2), atol=1e-3)
