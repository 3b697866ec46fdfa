"""The particle filter against an exact filter on a grid, and its steps against NumPy."""

import numpy as np
import pytest
from scipy.stats import norm

from streamcat.channels.layout import zeros
from streamcat.kernels.jit import hot
from streamcat.lava import cloud, particles, population, scoring, stream
from streamcat.lava.fit import log_likelihood
from streamcat.lava.noise import NORMALS, derive, normals_start
from streamcat.lava.passes import Series
from streamcat.lava.simulation import simulate

MODELS = {
    "two labels": ([0.3], [[0.8]]),
    "three labels": ([0.3, -0.2], [[0.7, 0.0], [0.0, 0.4]]),
    "three labels, full": ([0.1, -0.2], [[0.6, 0.3], [-0.2, 0.5]]),
}


def grid_forecasts(labels, c, phi):
    """Each event's exact forecast, starting from the stationary distribution."""
    axis = np.linspace(-8, 8, 41)
    grid = np.stack(np.meshgrid(*[axis] * len(c)), axis=-1).reshape(-1, len(c))
    moves = norm.pdf(grid[None] - (c + grid @ np.transpose(phi))[:, None]).prod(axis=2)
    moves /= moves.sum(axis=1, keepdims=True)
    odds = np.exp(np.column_stack([grid, np.zeros(len(grid))]))
    chances = odds / odds.sum(axis=1, keepdims=True)
    belief, forecasts = np.full(len(grid), 1 / len(grid)), []
    for _ in range(60):
        belief = belief @ moves
    for label in labels:
        belief = belief @ moves
        forecasts.append(belief @ chances)
        belief = belief * chances[:, label] / forecasts[-1][label]
    return np.array(forecasts)


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    c, phi = map(np.array, MODELS[request.param])
    labels = simulate(c, phi, 300, np.random.default_rng(1))
    model = np.column_stack([c, phi if "full" in request.param else phi.diagonal()])
    return labels, model, grid_forecasts(labels, c, phi)


def test_the_likelihood_is_that_of_the_exact_filter(case):
    labels, model, exact = case
    data = Series(labels, np.empty((0, 0)), np.zeros(len(model)), 1.0)
    expected = np.log(exact[np.arange(len(labels)), labels]).sum()
    usual = [log_likelihood(data, model, 256, seed) for seed in range(40)]
    assert np.mean(usual) == pytest.approx(expected, abs=0.3)
    assert np.std(usual) < 1.0
    assert log_likelihood(data, model, 8192, 0) == pytest.approx(expected, abs=0.3)


@hot
def filter_in_stream(latent, work, labels, frequency, prior, out):
    stream._unpack(latent, 0, prior, work)
    scoring.estimate(work.evidence, work.estimates, 1, prior)
    for t in range(1, len(labels)):
        stream.forecast(
            latent, 0, 0, labels[t - 1], derive(np.uint64(5), t), frequency, work, out[t]
        )


def test_the_streaming_filter_with_its_packed_particles_forecasts_like_the_exact_one(case):
    labels, model, exact = case
    dims, full = len(model), model.shape[1] > 2
    latent = stream.Latent(**zeros(stream.latent_layout(dims, 4096, full), 1))
    latent.dims[0], latent.tracks[0, stream.LABEL] = dims, np.arange(1, dims + 1)
    phi = model[:, 1:] if full else np.diag(model[:, 1])
    latent.couplings[0, :, :, 0] = phi[:, : dims * full]
    wanted = np.zeros((dims + 2, population.SIZE))
    wanted[1:-1, population.LEVEL] = np.linalg.solve(np.eye(dims) - phi, model[:, 0])
    wanted[1:-1, population.THETA] = np.arctanh(phi.diagonal())
    prior = population.Prior(wanted - population.START, np.zeros((0, 0, 0)))
    frequency, out = np.r_[0.0, np.full(dims + 1, 1 / (dims + 1))], np.zeros((300, dims + 2))
    filter_in_stream(latent, stream.new_workspace(latent), labels, frequency, prior, out)
    errors = np.abs(out[20:, 1:] - exact[20:])
    assert np.quantile(errors, 0.99) < 0.015
    assert errors.max() < 0.05  # now and then, two draws are the same slice of the noise table
    assert np.abs((out[20:, 1:] - exact[20:]).mean(axis=0)).max() < 0.002


def test_the_likelihood_of_measurements_is_that_of_the_kalman_filter():
    c, phi = 0.2, 0.7
    values = simulate([c], [[phi]], 200, np.random.default_rng(2), continuous=True)
    mean, variance, expected = c / (1 - phi), 1 / (1 - phi**2), 0.0
    for (value,) in values:
        expected += norm.logpdf(value, mean, np.sqrt(variance + 1))
        gain = variance / (variance + 1)
        mean, variance = c + phi * (mean + gain * (value - mean)), phi**2 * gain + 1
    data = Series(np.empty(0, np.int64), np.ascontiguousarray(values), np.zeros(1), 1.0)
    assert log_likelihood(data, np.array([[c, phi]]), 8192, 0) == pytest.approx(expected, abs=0.6)


@pytest.mark.parametrize("seed", range(10))
def test_resampling_gives_each_particle_its_due_within_one_copy(seed):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.full(64, 10.0 ** rng.uniform(-2, 1))).astype(np.float32)
    ancestors, offset = np.empty(64, np.int32), rng.random()
    particles.resample(weights, offset, np.empty(65, np.int32), ancestors)
    expected = np.searchsorted(np.floor(64 * weights.cumsum() + offset), np.arange(64), "right")
    np.testing.assert_array_equal(ancestors, expected)
    assert np.abs(np.bincount(ancestors, minlength=64) - 64 * weights).max() < 1


@hot
def resample_cloud(own, stored, work):
    cloud.renew(own, stored, len(own), len(own), True, np.uint64(3), work)


@pytest.mark.parametrize("count", [16, 48, 64, 256])
@pytest.mark.parametrize("evenness", [0.01, 1.0])
def test_a_stored_cloud_is_resampled_whole_by_its_weights(count, evenness):
    rng, work = np.random.default_rng(count), cloud.new_weighing(3, count)
    own = rng.integers(-30_000, 30_000, (3, count), np.int16)
    weights = rng.dirichlet(np.full(count, evenness)).astype(np.float32)
    resample_cloud(own, (weights.view(np.uint32) >> 16).astype(np.uint16), work)
    np.testing.assert_array_equal(work.parents, own[:, work.ancestors])
    assert np.abs(np.bincount(work.ancestors, minlength=count) - count * weights).max() < 1.5


@pytest.mark.parametrize(("mean", "deviation", "share"), [(0, 1, 0.3), (-1, 2, 0.001), (1, 3, 0.9)])
def test_a_new_dimension_starts_from_its_posterior(mean, deviation, share):
    x, row = np.linspace(-20, 20, 4001), np.zeros(4096, np.int16)
    joint = norm.pdf(x, mean, deviation) * share / (share + (1 - share) * np.exp(-x)) * 0.01
    chance, _ = cloud.start(row, float(mean), float(deviation), share, np.uint64(1))
    centre = np.average(x, weights=joint)
    spread = np.average((x - centre) ** 2, weights=joint) ** 0.5
    assert chance == pytest.approx(joint.sum(), rel=0.01)
    drawn = row / cloud.RESOLUTION
    assert (drawn.mean(), drawn.std()) == pytest.approx((centre, spread), abs=0.05)


def test_moving_and_weighing_match_numpy():
    rng, key = np.random.default_rng(0), np.uint64(9)
    model, base = rng.normal(size=(3, 4)), rng.dirichlet(np.ones(4))
    before = rng.normal(size=(3, 32)).astype(np.float32)
    after, shares = np.empty_like(before), np.empty((4, 32), np.float32)
    particles.propagate(model, 0.5, before, 3, key, after)
    particles.softmax(after, 3, base, shares)
    noise = [NORMALS[normals_start(np.uint64(derive(key, d))) :][:32] for d in range(3)]
    expected = model[:, :1] + model[:, 1:] @ before + 0.5 * np.array(noise)
    odds = base[:, None] * np.exp(np.vstack([expected, np.zeros(32)]))
    np.testing.assert_allclose(after, expected, atol=1e-5)
    np.testing.assert_allclose(shares, odds / odds.sum(axis=0), rtol=1e-4)
