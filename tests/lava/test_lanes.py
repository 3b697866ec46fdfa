import numpy as np
import pytest

from streamcat.kernels import simd as lanes
from streamcat.kernels.jit import hot
from streamcat.kernels.linear import solve_symmetric


@hot
def apply_all(x, out, packed, sums):
    for i in range(0, len(x), lanes.LANES):
        value = lanes.load(x, i)
        lanes.store(out[0], i, lanes.exp(value))
        lanes.store(out[1], i, lanes.log(lanes.exp(value)))
        lanes.store(out[2], i, lanes.running_total(value))
        lanes.store(out[3], i, lanes.running_maximum(lanes.maximum(value, 0.0)))
        lanes.store(packed, i, value * 600)
        lanes.store(out[4], i, lanes.load(packed, i))
        lanes.tally(sums, 0, value)


def test_lanes_agree_with_numpy():
    x = np.random.default_rng(0).uniform(-60, 60, 1600).astype(np.float32)
    out, sums = np.zeros((5, len(x)), np.float32), np.zeros(16, np.int64)
    apply_all(x, out, np.zeros(len(x), np.int16), sums)
    rows = x.reshape(-1, 16)
    np.testing.assert_allclose(out[0], np.exp(x.astype(float)), rtol=1e-5)
    np.testing.assert_allclose(out[1], x, atol=2e-5)
    np.testing.assert_allclose(out[2], rows.cumsum(axis=1).ravel(), atol=1e-3)
    np.testing.assert_array_equal(out[3], np.maximum.accumulate(rows.clip(0), axis=1).ravel())
    np.testing.assert_allclose(out[4], (x * 600).clip(-32767, 32767), atol=0.501)
    np.testing.assert_array_equal(sums, rows.round().sum(axis=0))


@pytest.mark.parametrize("size", [1, 3, 14])
def test_symmetric_solve_agrees_with_lapack(size):
    rng = np.random.default_rng(size)
    root, vector = rng.normal(size=(20, size)), rng.normal(size=size)
    expected = np.linalg.solve(root.T @ root, vector)
    solve_symmetric(root.T @ root, vector, size)
    np.testing.assert_allclose(vector, expected)
