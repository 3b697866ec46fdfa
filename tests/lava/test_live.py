"""The stream's estimates against known truth, and its steps against plain linear algebra."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from benchmarks.lava import POPULATIONS, live, simulated, true_loss
from benchmarks.workload import stream as taking_turns
from streamcat import Engine
from streamcat.channels.layout import zeros
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.kernels.jit import hot
from streamcat.kernels.simd import LANES, splat
from streamcat.lava import population, readout, scoring, stream, tangents
from streamcat.lava.population import NOISE, SIZE, START, THETA, Prior
from streamcat.lava.simulation import simulate
from streamcat.report.persistence import persistence_figures
from streamcat.report.recorder import Recorder
from streamcat.store.opening import open_state
from tests.support.streams import label_batch


def test_each_entitys_persistence_is_recovered_within_its_uncertainty():
    phi = POPULATIONS["0.2 to 0.97"]
    found, _ = live(simulated(phi, 0))
    errors = found["phi"] - phi[:, None]
    assert np.sqrt(np.nanmean(errors**2)) < 0.13
    assert 0.6 < np.nanstd(errors / found["phi_sd"]) < 1.3


def test_a_population_at_a_half_reads_so_and_forecasts_nearly_as_the_truth_does():
    phi = np.full(100, 0.5)
    labels = simulated(phi, 1)
    found, loss = live(labels)
    assert found["phi"].mean() == pytest.approx(0.5, abs=0.1)
    assert loss / true_loss(labels, phi) == pytest.approx(1.005, abs=0.005)
    sigma = found["sigma"][0]
    assert sigma[:2] == pytest.approx(1, abs=0.25)
    assert sigma[2] < 0.6  # the simulation's reference has no noise


def test_unlike_levels_are_recovered_and_not_taken_for_persistence():
    c = np.random.default_rng(0).uniform(-1, 1, (60, 2))
    found, _ = live(simulated(np.zeros(60), 2, c))
    assert abs(found["phi"].mean()) < 0.15
    against_last = found["c"][:, :2] - found["c"][:, 2:]
    assert np.corrcoef(against_last.ravel(), (c - c.mean(axis=0)).ravel())[0, 1] > 0.95


@pytest.mark.parametrize("settings", [{"particles": 16}, {}])
def test_the_population_stays_steady_when_thousands_of_entities_are_young_at_once(settings):
    engine = EngineCore(Settings(categorical=["x0"], **settings))
    engine.step(taking_turns(120_000))
    models = engine.queries.scores()["x0"]["models"]
    assert models["latent"]["log_loss"] < models["frequency"]["log_loss"] - 0.02


def test_more_dimensions_forecast_better_also_beyond_the_lanes():
    batch, losses = taking_turns(20_000, entities=40, labels=24), []
    for dims in (4, 16, 23):
        engine = EngineCore(Settings(categorical=["x0"], latent_labels=dims))
        engine.step(batch)
        losses.append(engine.queries.scores()["x0"]["models"]["latent"]["log_loss"])
    assert losses[0] > losses[1] > losses[2]


def test_a_full_phi_learns_how_one_label_leads_to_another():
    phi = np.tile([[0.5, 0.6], [-0.6, 0.5]], (10, 1, 1))
    labels = simulate(np.zeros((10, 2)), phi, 2000, np.random.default_rng(0), sigma=1.5)
    assert live(labels, phi="full")[1] < live(labels)[1] - 0.02


@hot
def step_tangents(table, phi, sigma, residual):
    tangents.predict(table, splat(phi), splat(sigma))
    tangents.correct(table, splat(residual), splat(0.5))


def test_the_tangents_are_a_gaussian_filters_derivatives():
    values = np.random.default_rng(0).normal(size=30)

    def run(theta, log_sigma, level):
        table = np.zeros((tangents.TANGENTS, LANES), np.float32)
        phi, sigma, mean, variance = np.tanh(theta), np.exp(log_sigma), 0.0, 0.0
        for value in values:
            mean, variance = phi * mean, phi**2 * variance + sigma**2
            residual = (value - level - mean) / (variance + 2.0)
            step_tangents(table, phi, sigma, residual)
            mean, variance = mean + variance * residual, 2 * variance / (variance + 2)
            table[tangents.GAP] = mean
        return mean, table[:, 0]

    at = np.array([0.8, -0.2, 0.3])
    slopes = [(run(*at + step)[0] - run(*at - step)[0]) / 2e-6 for step in 1e-6 * np.eye(3)]
    found = run(*at)[1][[tangents.GAP_THETA, tangents.GAP_NOISE, tangents.GAP_LEVEL]]
    np.testing.assert_allclose(found, slopes, atol=1e-5)


@hot
def estimate(latent, prior, work):
    stream._unpack(latent, 0, prior, work)
    scoring.estimate(work.evidence, work.estimates, 1, prior)


@pytest.mark.parametrize("seed", range(4))
def test_an_entitys_estimate_is_the_gaussian_posterior(seed):
    rng = np.random.default_rng(seed)
    latent = stream.Latent(**zeros(stream.latent_layout(4, 16, False), 1))
    latent.dims[0], latent.tracks[0, stream.LABEL] = 3, [2, 1, 3, 2]
    latent.evidence[:] = rng.uniform(3, 6, latent.evidence.shape)
    certain = np.tile(1e12 * np.eye(SIZE + 1, SIZE), (4, 1, 1))
    prior = Prior(rng.normal(0, 0.2, (4, SIZE)), certain)
    sums, usual = latent.evidence[0, :3].T, (START + prior.departures[[2, 1, 3]]).T
    spread = np.exp(2 * (START + prior.departures[0])[population.THETA_SPREAD])
    before = np.linalg.inv(spread * (1 + scoring.DIMENSION_PART * np.eye(3)))
    after = np.linalg.inv(before + np.diag(sums[scoring.THETA_WEIGHT]))
    pull = sums[scoring.THETA_SUM] - sums[scoring.THETA_NOISE] * usual[NOISE]
    theta = after @ (pull + before @ usual[THETA])

    work, shown = stream.new_workspace(latent), readout.read(latent, prior)
    estimate(latent, prior, work)
    out, close = work.estimates[0, :, :3], partial(np.testing.assert_allclose, atol=2e-5)
    close([out[scoring.PHI], shown.phi[0, :3]], [np.tanh(theta)] * 2)
    close(shown.c[0, :3], (1 - out[scoring.PHI]) * out[scoring.MU])
    close(out[scoring.ATANH_THETA], after @ before @ np.ones(3))
    high = np.tanh(theta + 1.645 * np.sqrt(after.diagonal()))
    close(shown.phi_high[0, :3], high)


@pytest.mark.parametrize(("spread", "figures"), [(True, 3), (False, 1)])
def test_the_report_names_the_loyal_and_the_switchers_only_if_there_are_any(spread, figures):
    phi = np.repeat([0.2, 0.95], 15) if spread else np.full(30, 0.6)
    batch = label_batch(simulated(phi, 3).T.ravel(), np.tile(np.arange(30), 500))
    settings = Settings(categorical=["x"])
    engine, recorder = EngineCore(settings), Recorder(settings, None)
    recorder.add(batch, engine.step(batch))
    shown = persistence_figures(engine.queries.persistence()["x"], recorder)
    assert len(shown) == figures
    assert ("No entity clearly differs" in shown[0]) != spread
    for figure, truth in zip(shown[1:], (0.95, 0.2), strict=False):
        named = {phi[i] for i, name in enumerate(batch.entity.values) if f"<b>{name}</b>" in figure}
        assert named == {truth}


def test_a_released_state_keeps_its_particles_and_goes_on_to_learn_phi(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "store" / "format-1", tmp_path / "copy")
    with open_state(folder / "state", {}) as state:
        assert state.settings.particles == 16 != Settings.particles
        name = state.settings.categorical[0]
    engine = Engine.load(folder / "saved.streamcat")
    entity = "e0"
    first, second = list(engine.state(entity)["channels"][name]["latent"])[:2]
    before = engine.state(entity)["channels"][name]["latent"][first]
    runs = ([first] * 40 + [second] * 40) * 5
    engine.score_many([{"entity": entity, name: label} for label in runs])
    after = engine.state(entity)["channels"][name]["latent"][first]
    assert after["phi"] > 0.85 > before["phi"]
    assert after["phi_sd"] < before["phi_sd"] / 2
