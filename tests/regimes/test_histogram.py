"""The live kernels against plain distributions and the exact filter."""

import numpy as np
import pytest
from scipy import stats

from streamcat.regimes import RegimeModel, simulate
from streamcat.regimes.live import histogram, tracker
from streamcat.regimes.live.records import CELLS, ENTITY, REGIME


def regimes_of(model):
    regimes = np.zeros(len(model.means), REGIME)
    for j, regime in enumerate(regimes):
        tracker.set_marginal(regime, model.means[j], model.shapes[j])
    regimes["thinning"], regimes["stay"] = model.thinning, model.transitions.diagonal()
    return regimes


@pytest.mark.parametrize("mean", [0.05, 3.0, 30.0, 70.0, 5000.0, 2e5])
@pytest.mark.parametrize("size", [0.5, 4.0, 1e6])
def test_histogram_follows_the_negative_binomial(mean, size):
    exact = stats.nbinom(size, size / (size + mean))
    entity, cells = np.zeros(1, ENTITY)[0], np.zeros((histogram.CELL_ROWS, CELLS + 1))
    histogram.clear(entity, cells, mean, exact.std(), exact.isf(1e-5) + 16 * mean)
    histogram.add_negative_binomial(entity, cells, 1.0, mean, exact.var())
    histogram.finish(entity, cells, 1e-9, mean)
    edges = entity["edges"]
    cdf = np.cumsum(entity["density"] * np.diff(edges))
    np.testing.assert_allclose(cdf, exact.cdf(edges[1:] - 1), atol=1e-3 if mean < 10 else 0.02)
    assert entity["mean"] == pytest.approx(mean, abs=0.02 * exact.std())
    expected = exact.ppf([0.05, 0.5, 0.95])
    np.testing.assert_allclose(entity["quantiles"], expected, atol=1 + 0.15 * exact.std())


def test_histogram_holds_the_thinned_transition():
    model = RegimeModel([3.0], [0.5], 1.0)
    regimes = regimes_of(model)
    regimes["p"] = 1
    entity, cells = np.zeros(1, ENTITY)[0], np.zeros((histogram.CELL_ROWS, CELLS + 1))
    entity["lag"] = 6
    mean = tracker.predict(regimes, 6.0)
    histogram.clear(entity, cells, 3.0, 3.0, 60.0)
    histogram.add_thinned(entity, cells, 1.0, regimes[0])
    histogram.finish(entity, cells, 1e-12, 3.0)
    exact = np.exp([model.log_likelihood([6, x]) - model.log_likelihood([6]) for x in range(150)])
    np.testing.assert_allclose(entity["density"][:24], exact[:24], rtol=1e-6)
    assert mean == pytest.approx(exact @ np.arange(150))
    assert entity["mean"] == pytest.approx(mean, rel=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        RegimeModel([1, 4, 9], [0.05, 0.3, 0.6], 0.9),
        RegimeModel([2, 300], [0, 0], 0.9, shapes=[5, 9]),
    ],
)
def test_live_filter_is_the_exact_first_order_filter(model):
    counts = simulate(model, 200, seed=1)[0].astype(float)
    exact, regimes = model.filter(counts), regimes_of(model)
    regimes["p"] = exact[0]
    for t in range(1, len(counts)):
        tracker.predict(regimes, counts[t - 1])
        tracker.update(regimes, counts[t - 1], counts[t], np.log1p(counts[t]))
        np.testing.assert_allclose(regimes["p"], exact[t], atol=1e-4)
