"""Random numbers as a pure function of a key, so that no generator has state."""

from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcat.kernels.jit import hot
from streamcat.kernels.simd import LANES

MAX_PARTICLES = 16_384
_OFFSETS = 4096


def _scramble(bits: Any) -> Any:
    """The SplitMix64 finaliser, on a uint64 or an array of them."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _normal_table() -> NDArray[np.float32]:
    """Standard normal draws in which each block of `LANES` covers every stratum once.

    Any slice then has nearly the right mean, which makes the filter less noisy than independent
    draws would. The table is built from hashes, so it does not change with NumPy's generators.
    """
    size = _OFFSETS + MAX_PARTICLES
    order, jitter = _scramble(np.arange(1, 2 * size + 1, dtype=np.uint64)).reshape(2, -1, LANES)
    levels = (order.argsort(axis=1) + jitter / 2.0**64) / LANES
    draws = np.array(list(map(NormalDist().inv_cdf, levels.ravel().tolist())))
    in_use = draws[:_OFFSETS]
    return ((draws - in_use.mean()) / in_use.std()).astype(np.float32)


NORMALS = _normal_table()
scramble = hot(_scramble)


@hot
def derive(key: np.uint64, index: int) -> np.uint64:
    """An independent key for each index, made from this key."""
    return scramble(key + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15))


@hot
def normals_start(key: np.uint64) -> int:
    """Where this key's draws start in `NORMALS`."""
    return int(np.int64(key % np.uint64(_OFFSETS)))


@hot
def uniform(key: np.uint64) -> float:
    """A draw from [0, 1)."""
    return float(key >> np.uint64(41)) / 2.0**23
