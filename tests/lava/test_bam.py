import numpy as np
import pytest
from scipy.linalg import sqrtm

from streamcat.lava import bam
from streamcat.lava.resolution import coarsen, combine


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_a_step_solves_the_stacked_least_squares_problem(full, seed):
    rng, dims = np.random.default_rng(seed), 3
    before, after = rng.normal(size=(2, dims, 64)).astype(np.float32)
    weights = rng.dirichlet(np.ones(64)).astype(np.float32)
    sums, mean = bam.new_sums(dims, full), rng.normal(size=dims)
    start = rng.uniform(-0.5, 0.5, sums.cross.shape)
    roots = rng.normal(size=sums.gram.shape)
    memory = roots.transpose(0, 2, 1) @ roots
    penalties = bam.Penalties(amor=0.7, bayes=2.0, keep=0.5, decay=0.9)
    found, remembered = start.copy(), memory.copy()
    bam.gather(weights, before, after, dims, sums)
    bam.update(found, remembered, sums, mean, dims, penalties)

    for d in range(dims):
        sources, group = (list(range(dims)), 0) if full else ([d], d)
        z = np.column_stack([np.ones(64), before[sources].T]) * np.sqrt(weights)[:, None]
        pull = np.sqrt(0.7) / (1 - start[d, 1 + sources.index(d)])
        prior = np.vstack([np.sqrt(2.0) * np.eye(z.shape[1]), roots[group]])
        design = np.vstack([z, pull * np.r_[1, mean[sources]], prior])
        target = np.r_[np.sqrt(weights) * after[d], pull * mean[d], prior @ start[d]]
        np.testing.assert_allclose(found[d], np.linalg.lstsq(design, target)[0], atol=1e-5)
        np.testing.assert_allclose(
            remembered[group], 0.9 * memory[group] + 0.5 * z.T @ z, atol=1e-5
        )


def combined(fine, coarse):
    out = np.empty_like(fine)
    combine(fine, coarse, len(fine), out)
    return out


def test_the_low_resolution_estimate_is_transformed_back_before_averaging():
    fine = np.array([[0.2, 0.6, 0.1], [-0.1, 0.2, 0.5]])
    coarse = np.array([[0.5, 0.5, 0.15], [0.1, 0.1, 0.3]])
    phi = (2 * fine[:, 1:] + sqrtm(coarse[:, 1:])) / 3
    c = (2 * fine[:, 0] + np.linalg.solve(np.eye(2) + phi, coarse[:, 0])) / 3
    np.testing.assert_allclose(combined(fine, coarse), np.column_stack([c, phi]), atol=1e-6)


@pytest.mark.parametrize("fine", [[[0.2, 0.6], [-1.0, 0.9]], [[0.2, 0.6, 0.1], [-0.1, 0.2, 0.5]]])
def test_estimates_that_agree_are_left_as_they_are(fine):
    fine = np.array(fine)
    coarse = np.empty_like(fine)
    coarsen(fine, 2, coarse)
    np.testing.assert_allclose(combined(fine, coarse), fine, atol=1e-6)


@pytest.mark.parametrize(
    ("fine", "coarse"),
    [
        ([[0.2, -0.6]], [[0.1, 0.3]]),
        ([[0.2, 0.6]], [[0.1, -0.3]]),
        ([[0.0, 0.5, 0.0], [0.0, 0.0, 0.5]], [[0.0, -0.3, 0.0], [0.0, 0.0, 0.2]]),
    ],
)
def test_without_a_suitable_root_the_full_resolution_estimate_stands(fine, coarse):
    np.testing.assert_array_equal(combined(np.array(fine), np.array(coarse)), fine)
