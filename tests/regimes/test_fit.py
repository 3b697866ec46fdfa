"""`fit_regimes` on simulated, real and degenerate series."""

import itertools
import json

import numpy as np
import pytest
from scipy.optimize import minimize

from streamcat.errors import InputError, SettingsError
from streamcat.regimes import RegimeModel, fit_regimes, simulate
from streamcat.regimes.em import from_labels, maximise


def test_fitted_smoother_finds_regimes_apart(apart):
    draws = [simulate(apart, 500, seed) for seed in range(30)]
    assert np.mean([fit_regimes(x, states=2).states == z for x, z in draws]) >= 0.95


@pytest.mark.parametrize("variant", ["max", "1"])
def test_known_states_give_back_the_parameters(variant):
    lags = [[[1], [0.7, 0.3]], [[1], [0.2, 0.8]]]
    model = RegimeModel([4, 6], [0.3, 0.7], 0.95, lags=lags, variant=variant)
    counts, states = simulate(model, 6000, seed=5)
    fit = fit_regimes(counts, states=states, variant=variant)
    np.testing.assert_array_equal(fit.states, states)
    assert fit.model.orders.tolist() == [2, 2]
    np.testing.assert_allclose(fit.model.means, model.means, rtol=0.12)
    np.testing.assert_allclose(fit.model.thinning, model.thinning, atol=0.04)
    np.testing.assert_allclose(fit.model.lags[1][1], [0.2, 0.8], atol=0.05)
    np.testing.assert_allclose(fit.model.transitions, model.transitions, atol=0.015)


@pytest.mark.parametrize("family", ["geometric", "negative-binomial"])
@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("scale", [1, 40])
def test_a_general_optimiser_cannot_improve_the_fit(family, known, scale):
    truth = RegimeModel([2 * scale, 12 * scale], [0.1, 0.5], 0.97)
    counts, states = simulate(truth, 400, seed=1)
    fitted = fit_regimes(counts, states=states if known else 2, family=family, order=1).model
    second = "thinning" if family == "geometric" else "shapes"

    def loss(logs):
        change = {"means": np.exp(logs[:2]), second: np.exp(logs[2:])}
        try:
            model = RegimeModel(**fitted.to_dict() | change)
        except SettingsError:
            return 1e9
        return -model.log_likelihood(counts, states if known else None)

    start = np.log([*fitted.means, *getattr(fitted, second)])
    assert loss(start) - minimize(loss, start, method="Nelder-Mead").fun < 0.15


@pytest.mark.parametrize("thinned", [True, False])
def test_em_never_lowers_the_likelihood(close, thinned):
    x = simulate(close, 300, 3)[0].astype(float)
    model = from_labels(x, (x > 1).astype(np.int64), np.array([2, 4]), "max", thinned)
    trace = [maximise(x, model, rounds=rounds).log_likelihood for rounds in range(12)]
    assert trace[-1] > trace[0]
    assert np.diff(trace).min() > -1e-6


@pytest.mark.parametrize("means", [[6], [1, 12], [0.3, 8, 200]])
def test_bic_finds_the_number_of_regimes(means):
    counts, _ = simulate(RegimeModel(means, np.zeros(len(means)), 0.97), 800, seed=2)
    fit = fit_regimes(counts)
    assert len(fit.model.means) == min(fit.bic, key=fit.bic.get) == len(means)


@pytest.mark.parametrize("means", [(3, 12), (100, 150), (1e5, 1.1e5)])
def test_poisson_regimes_are_found_by_the_other_family(means):
    rng = np.random.default_rng(0)
    states = np.cumsum(rng.random(500) < 0.02) % 2
    fit = fit_regimes(rng.poisson(np.array(means)[states]))
    assert (fit.states == states).mean() > 0.98
    assert not fit.model.thinning.any()


@pytest.mark.parametrize(
    "counts",
    [[3], [0, 5], [0] * 60, [7] * 60, [10**9] * 60, [0, 2**53] * 20, [4, 5] * 20 + [10**9, 4, 6]],
)
def test_degenerate_series_give_finite_fits(counts):
    for method, states in itertools.product(("model", "renes", "kmeans"), (None, 3)):
        fit = fit_regimes(counts, method, states)
        json.dumps(fit.to_dict(), allow_nan=False)
        assert len(fit.states) == len(counts)
        assert (np.diff(fit.model.means) >= 0).all()
        np.testing.assert_allclose(fit.probabilities.sum(axis=1), 1)
        if len(set(counts)) == 1:
            assert not fit.states.any()


def test_mauritius_has_two_outbreaks(data):
    cases = np.loadtxt(data / "covid_mauritius.csv", delimiter=",", skiprows=1, usecols=1)
    fit = fit_regimes(cases)
    highest = fit.states == fit.states.max()
    assert highest[5:24].all()
    assert highest[360:386].mean() > 0.8
    assert highest[40:160].mean() < 0.05


@pytest.mark.parametrize(
    ("how", "error", "words"),
    [
        ({"counts": []}, InputError, "one series"),
        ({"counts": [[1, 2]]}, InputError, "one series"),
        ({"counts": ["many"]}, InputError, "numbers"),
        ({"method": "hmm"}, SettingsError, "method"),
        ({"family": "normal"}, SettingsError, "family"),
        ({"states": 0}, SettingsError, "states"),
        ({"states": 2.5}, SettingsError, "states"),
        ({"states": [0, 1]}, InputError, "2 states for 3 counts"),
        ({"states": [0, 1, -1]}, InputError, r"states\[2\]"),
        ({"order": 9}, SettingsError, "order"),
        ({"weights": (0, 0, 0)}, SettingsError, "weights"),
        ({"weights": "123"}, SettingsError, "weights"),
    ],
)
def test_bad_arguments_are_named(how, error, words):
    with pytest.raises(error, match=words):
        fit_regimes(**{"counts": [1, 2, 3]} | how)
