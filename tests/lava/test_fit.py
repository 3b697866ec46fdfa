import numpy as np
import pytest

from streamcat import Engine, InputError, SettingsError, fit_latent
from streamcat.lava.fit import METHODS
from streamcat.lava.simulation import random_parameters, simulate


def squared_error(series_count, continuous=False, **options):
    rng, errors = np.random.default_rng(0), []
    for _ in range(series_count):
        c, phi = random_parameters(3, rng)
        fit = fit_latent(
            simulate(c, phi, 500, rng, continuous=continuous), continuous=continuous, **options
        )
        errors += [*(fit.c - c), *(fit.phi - phi).diagonal()]
    return np.mean(np.square(errors))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_recovers_the_parameters(method):
    assert squared_error(24, method=method) < 0.02


def test_measurements_tell_more_than_labels():
    assert squared_error(8, continuous=True) < 0.006


def test_a_full_phi_is_recovered():
    c, phi = np.array([0.2, -0.1]), np.array([[0.6, 0.3], [-0.2, 0.6]])
    fit = fit_latent(simulate(c, phi, 6000, np.random.default_rng(0)), phi="full")
    np.testing.assert_allclose(fit.phi, phi, atol=0.1)


@pytest.mark.parametrize("phi", ["diagonal", "full"])
@pytest.mark.parametrize(
    "series", [["a"], ["a"] * 300, ["a", "b"] * 200, ["a"] * 300 + ["b"] * 300]
)
def test_degenerate_series_give_finite_stable_fits(series, phi):
    fit = fit_latent(series, categories=["a", "b", "c"], phi=phi)
    assert np.isfinite([*fit.c, fit.log_likelihood]).all()
    assert np.abs(np.linalg.eigvals(fit.phi)).max() < 1


def test_bad_input_is_named():
    with pytest.raises(InputError, match="'z' is not among"):
        fit_latent(["a", "z"], categories=["a", "b"])
    with pytest.raises(InputError, match="no values"):
        fit_latent([None])
    with pytest.raises(SettingsError, match="method"):
        fit_latent(["a", "b"], method="em")


@pytest.mark.parametrize("phi", ["diagonal", "full"])
def test_the_stream_learns_whether_the_noise_is_small_or_large(phi):
    learned = []
    for sigma in (0.3, 1.2):
        rng = np.random.default_rng(0)
        labels = simulate(np.zeros((40, 2)), [0.9 * np.eye(2)] * 40, 1000, rng, sigma=sigma)
        engine = Engine(categorical=["x"], phi=phi)
        engine.score_table({"e": np.tile(np.arange(40), 1000), "x": labels.T.ravel()}, entity="e")
        learned.append(engine.scores()["x"]["sigma"])
    # Two of the three labels have the noise.
    assert learned == pytest.approx(np.sqrt(2 / 3) * np.array([0.3, 1.2]), rel=0.3)
