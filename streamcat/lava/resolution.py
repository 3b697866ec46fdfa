"""Low-resolution augmentation: a second estimate from every other step, folded into the first."""

import numpy as np

from streamcat.kernels.jit import hot, kernel
from streamcat.lava.particles import Array, is_diagonal

MAX_PERSISTENCE = 0.995


@hot
def coarsen(fine: Array, dims: int, coarse: Array) -> None:
    """The two-step model: Φ_L = Φ² and c_L = (I + Φ) c."""
    for d in range(dims):
        if is_diagonal(fine):
            coarse[d, 0], coarse[d, 1] = (1.0 + fine[d, 1]) * fine[d, 0], fine[d, 1] ** 2
            continue
        for b in range(1 + dims):
            coarse[d, b] = 0.0 if b else fine[d, 0]
            for j in range(dims):
                coarse[d, b] += fine[d, 1 + j] * fine[j, b]


@hot
def combine(fine: Array, coarse: Array, dims: int, combined: Array) -> None:
    """Φ = (2 Φ̂ + √Φ̂_L) / 3 and c = (2 ĉ + (I + Φ)⁻¹ ĉ_L) / 3.

    The root is the one that continues Φ̂; where there is none, the fine estimate stands alone.
    """
    if not is_diagonal(fine):
        _combine_full(fine, coarse, dims, combined)
        return
    for d in range(dims):
        c, phi = fine[d, 0], fine[d, 1]
        if phi > 0.0 and coarse[d, 1] > 0.0:
            phi = (2.0 * phi + np.sqrt(coarse[d, 1])) / 3.0
            c = (2.0 * c + coarse[d, 0] / (1.0 + phi)) / 3.0
        combined[d, 0], combined[d, 1] = c, min(max(phi, -MAX_PERSISTENCE), MAX_PERSISTENCE)


@kernel
def _combine_full(fine: Array, coarse: Array, dims: int, combined: Array) -> None:
    """`combine` for a full Φ, whose square root is that of a matrix."""
    root, work = np.empty((dims, dims)), np.empty((dims, 2 * dims))
    found = _is_positive(fine, dims, work) and _square_root(coarse, dims, root, work)
    for d in range(dims):
        combined[d, 0] = fine[d, 0]
        for j in range(dims):
            phi = fine[d, 1 + j]
            combined[d, 1 + j] = (2.0 * phi + root[d, j]) / 3.0 if found else phi
            work[d, j], work[d, dims + j] = combined[d, 1 + j] + (d == j), coarse[d, 0]
    if found and _eliminate(work):
        for d in range(dims):
            combined[d, 0] = (2.0 * fine[d, 0] + work[d, dims]) / 3.0


@hot
def _is_positive(coefficients: Array, dims: int, work: Array) -> bool:
    """Whether Φ + Φᵀ is positive definite, so that Φ is the principal root of Φ²."""
    for d in range(dims):
        for j in range(dims):
            work[d, j], work[d, dims + j] = coefficients[d, 1 + j] + coefficients[j, 1 + d], 0.0
    return _eliminate(work)


@hot
def _square_root(coefficients: Array, dims: int, root: Array, work: Array) -> bool:
    """The principal root of A by Newton's iteration, X ← (X + X⁻¹ A) / 2 from X = I."""
    for d in range(dims):
        for j in range(dims):
            root[d, j] = d == j
    for _ in range(12):
        for d in range(dims):
            for j in range(dims):
                work[d, j], work[d, dims + j] = root[d, j], coefficients[d, 1 + j]
        if not _eliminate(work):
            return False
        moved = 0.0
        for d in range(dims):
            for j in range(dims):
                step = 0.5 * (work[d, dims + j] - root[d, j])
                root[d, j] += step
                moved += abs(step)
        if moved < 1e-5:
            return True
    return False


@hot
def _eliminate(work: Array) -> bool:
    """Turn [X | A] into [· | X⁻¹ A]. Gives up at a pivot that is not clearly positive."""
    dims = len(work)
    for d in range(dims):
        if not work[d, d] > 1e-3:
            return False
        for b in range(d + 1, 2 * dims):
            work[d, b] /= work[d, d]
        for a in range(dims):
            if a != d:
                for b in range(d + 1, 2 * dims):
                    work[a, b] -= work[a, d] * work[d, b]
    return True
