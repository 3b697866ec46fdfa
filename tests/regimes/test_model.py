"""The model's mathematics against enumeration, direct convolution and SciPy."""

import itertools
import math

import numpy as np
import pytest
from scipy import special, stats

from streamcat.errors import InputError, SettingsError
from streamcat.regimes import RegimeModel, simulate
from streamcat.regimes.special import log_gamma, log_negative_binomial, vector_exp, vector_log
from streamcat.regimes.thinning import log_branches

COUNTS = [2, 0, 3, 1, 4, 0, 2, 5]


def variant_of(model, variant):
    return RegimeModel(**model.to_dict() | {"variant": variant})


def geometric(x, mean):
    return mean**x / (1 + mean) ** (x + 1)


def transition(y, x, alpha, mean_before, mean):
    """The table of G(y, x) = (G(y − 1, x) + α G(y, x − 1)) / (1 + α)."""
    w = alpha * mean_before / (mean - alpha)
    row = [w * geometric(k, alpha) + (1 - w) * geometric(k, mean) for k in range(x + 1)]
    for _ in range(y):
        for k in range(x + 1):
            row[k] = (row[k] + (alpha * row[k - 1] if k else 0)) / (1 + alpha)
    return row[x]


def path_probability(model, x, z):
    p, run = model.start[z[0]] * geometric(x[0], model.means[z[0]]), 1
    for t in range(1, len(x)):
        i, j, top = z[t - 1], z[t], model.orders[z[t]]
        order = min(run, top) if model.variant == "max" else top if run >= top else 1
        p *= model.transitions[i, j] * sum(
            phi * transition(x[t - 1 - lag], x[t], model.thinning[j], *model.means[[i, j]])
            for lag, phi in enumerate(model.lags[j][order - 1])
        )
        run = run + 1 if i == j else 1
    return p


@pytest.mark.parametrize(
    ("variant", "expected"), [("max", -16.724898842902), ("1", -17.429005628395)]
)
def test_reference_log_likelihood(close, variant, expected):
    assert variant_of(close, variant).log_likelihood(COUNTS) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("seed", range(6))
def test_filter_and_smoother_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    states = 2 + seed % 2
    means = rng.uniform(0.5, 6, states)
    model = RegimeModel(
        means,
        rng.uniform(0, 1, states) * means / (1 + means.max()),
        rng.dirichlet(np.ones(states), states),
        lags=[[rng.dirichlet(np.ones(p + 1)) for p in range(rng.integers(1, 4))] for _ in means],
        start=rng.dirichlet(np.ones(states)),
        variant=("max", "1")[seed // 3],
    )
    x = rng.integers(0, 8, 6).tolist()
    paths = np.array([*itertools.product(range(states), repeat=len(x))])
    joint = np.array([path_probability(model, x, z) for z in paths])
    smoothed = np.stack([joint @ (paths == j) for j in range(states)], axis=1) / joint.sum()
    assert model.log_likelihood(x) == pytest.approx(math.log(joint.sum()), abs=1e-11)
    assert model.log_likelihood(x, paths[11]) == pytest.approx(math.log(joint[11]), abs=1e-11)
    np.testing.assert_allclose(model.smooth(x), smoothed, atol=1e-12)
    each_last = [model.smooth(x[: t + 1])[-1] for t in range(len(x))]
    np.testing.assert_allclose(model.filter(x), each_last, atol=1e-12)


@pytest.mark.parametrize("variant", ["max", "1"])
def test_simulated_marginals_are_geometric(close, variant):
    counts, states = simulate(variant_of(close, variant), 60_000, seed=2)
    assert states.mean() == pytest.approx(1 / 3, abs=0.02)
    for j, mean in enumerate(close.means):
        seen = np.bincount(counts[states == j])[:8] / (states == j).sum()
        np.testing.assert_allclose(seen, geometric(np.arange(8), mean), atol=0.012)


def test_simulation_is_likeliest_under_its_own_variant(close):
    for variant, other in itertools.permutations(("max", "1")):
        model, rival = variant_of(close, variant), variant_of(close, other)
        counts, states = simulate(model, 5000, seed=1)
        assert model.log_likelihood(counts, states) > rival.log_likelihood(counts, states) + 20


@pytest.mark.parametrize(
    ("y", "x", "alpha", "mean"),
    [
        (3, 5, 0.4, 10),
        (128, 128, 1e-9, 0.002),
        (129, 0, 0.5, 40),
        (1, 500, 0.9, 20),
        (1000, 390, 0.4, 300),
        (1000, 410, 0.4, 300),
        (120_000, 100_000, 0.9, 1e5),
        (120_000, 108_100, 0.9, 1e5),
        (120_000, 300_000, 0.9, 1e5),
    ],
)
def test_branches_match_direct_convolution(y, x, alpha, mean):
    k = np.arange(x + 1)
    thinned = stats.nbinom.logpmf(k, y, 1 / (1 + alpha))
    small, large = (thinned + stats.nbinom.logpmf(x - k, 1, 1 / (1 + m)) for m in (alpha, mean))
    expected = special.logsumexp(small), special.logsumexp(large), special.softmax(large) @ k
    np.testing.assert_allclose(
        log_branches(y * 1.0, x * 1.0, alpha, mean * 1.0), expected, 1e-6, 1e-7
    )


def test_special_functions():
    for x in np.geomspace(1e-12, 1e18, 300):
        assert vector_log(x) == pytest.approx(math.log(x), abs=1e-12)
        assert vector_exp(math.log(x)) == pytest.approx(x, rel=2e-8)
        assert log_gamma(x) == pytest.approx(math.lgamma(x), rel=1e-8, abs=1e-8)
    for x, mean, size in itertools.product((0.0, 3.0, 2e5), (0.1, 1e5), (0.05, 1.0, 300.0)):
        expected = stats.nbinom.logpmf(x, size, size / (size + mean))
        assert log_negative_binomial(x, mean, size) == pytest.approx(expected, rel=1e-7)


def test_impossible_path_has_no_likelihood():
    model = RegimeModel([1, 5], [0.1, 0.1], 1.0)
    assert model.log_likelihood([1, 2], [0, 1]) == -math.inf


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"means": [1, -1]}, "means must"),
        ({"means": [1, math.nan]}, "finite"),
        ({"thinning": [0.5, 0.1]}, r"thinning\[0\] must be from 0 to 0.4"),
        ({"transitions": [[0.5, 0.6], [0.5, 0.5]]}, "sum to 1"),
        ({"transitions": 1.5}, "probabilities"),
        ({"orders": [2, 3]}, "one row for each order"),
        ({"start": [1]}, "shape"),
        ({"variant": "2"}, "variant"),
        ({"shapes": [2, 2]}, "1 where there is thinning"),
    ],
)
def test_bad_parameters_are_named(close, change, words):
    with pytest.raises(SettingsError, match=words):
        RegimeModel(**close.to_dict() | change)


@pytest.mark.parametrize("bad", [-1, 2.5, math.nan, math.inf])
def test_bad_count_is_named_with_its_place(close, bad):
    with pytest.raises(InputError, match=r"counts\[2\]"):
        close.filter([1, 2, bad])
