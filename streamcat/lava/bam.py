"""The Bayesian update with asymptotic-mean regularisation (BAM).

With z = (1, x_{t-1}), u = (1, μ̂), weights w and B = [c Φ], one step solves

    B_t (Σ w z zᵀ + λ' u uᵀ + Λ) = Σ w x_t zᵀ + λ' μ̂ uᵀ + B_{t-1} Λ

Each row of B is its own regression, with λ' = λ_AMOR / (1 − Φ_dd)². For a diagonal Φ, row d has
z = (1, x_{t-1,d}) and its own Gram matrix, `gram[d]`. For a full Φ all rows share `gram[0]`.
"""

from typing import NamedTuple

import numpy as np

from streamcat.kernels.jit import hot
from streamcat.kernels.linear import solve_symmetric
from streamcat.kernels.simd import LANES, load, splat, total
from streamcat.lava.particles import Array, is_diagonal

_MIN_GAP = 0.3  # bounds λ' as Φ_dd nears 1


class Sums(NamedTuple):
    """One step's weighted sums, and room to solve for them. R is 1, or D for a full Φ."""

    gram: Array  # (D or 1, 1 + R, 1 + R)  Σ w z zᵀ
    cross: Array  # (D, 1 + R)  Σ w x_t zᵀ
    system: Array  # (2 + R, 1 + R)


class Penalties(NamedTuple):
    """The strengths of the two pulls on an estimate: to the asymptotic mean, and to its past.

    `amor` is λ_AMOR. Λ is `bayes` I plus a memory, which gathers `keep` × each Gram matrix.
    """

    amor: float
    bayes: float
    keep: float
    decay: float  # of the memory, per step


def new_sums(dims: int, full: bool) -> Sums:
    """Allocate `Sums` for `dims` dimensions, with a full Φ or a diagonal one."""
    size = 1 + dims if full else 2
    gram = np.zeros((1 if full else dims, size, size))
    return Sums(gram, np.zeros((dims, size)), np.zeros((size + 1, size)))


@hot
def gather(weights: Array, before: Array, after: Array, dims: int, sums: Sums) -> None:
    """Fill `sums` from particles paired with their own ancestors. The weights sum to 1."""
    diagonal = is_diagonal(sums.cross)
    for d in range(dims):
        z, zz, x, xz = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        for i in range(0, len(weights), LANES):
            w, old, new = load(weights, i), load(before[d], i), load(after[d], i)
            z, zz, x, xz = z + w * old, zz + w * old * old, x + w * new, xz + w * old * new
        gram, place = (sums.gram[d], 1) if diagonal else (sums.gram[0], 1 + d)
        gram[0, 0], gram[place, place] = 1.0, total(zz)
        gram[0, place] = gram[place, 0] = total(z)
        sums.cross[d, 0], sums.cross[d, place] = total(x), total(xz)
        if not diagonal:
            for j in range(dims):
                if j != d:
                    sums.cross[d, 1 + j] = _weighted_dot(weights, after[d], before[j])
                if j < d:
                    gram[place, 1 + j] = _weighted_dot(weights, before[d], before[j])
                    gram[1 + j, place] = gram[place, 1 + j]


@hot
def _weighted_dot(weights: Array, a: Array, b: Array) -> float:
    running = splat(0.0)
    for i in range(0, len(weights), LANES):
        running += load(weights, i) * load(a, i) * load(b, i)
    return total(running)


@hot
def update(
    coefficients: Array, memory: Array, sums: Sums, mean: Array, dims: int, penalties: Penalties
) -> None:
    """One BAM step on `coefficients`, toward the asymptotic mean μ̂; then extend `memory`."""
    if is_diagonal(coefficients):
        for d in range(dims):
            update_pair(coefficients[d], memory[d], sums.gram[d], sums.cross[d], mean[d], penalties)
    else:
        _update_full(coefficients, memory[0], sums, mean, dims, penalties)


@hot
def update_pair(
    row: Array, memory: Array, gram: Array, cross: Array, mean: float, penalties: Penalties
) -> None:
    """The BAM step for one row [c, φ] of a diagonal model, in closed form."""
    c, phi = row[0], row[1]
    pull = _amor_weight(penalties.amor, phi)
    miss = pull * (mean - c - phi * mean)
    r0 = cross[0] - c * gram[0, 0] - phi * gram[0, 1] + miss
    r1 = cross[1] - c * gram[0, 1] - phi * gram[1, 1] + miss * mean
    a00 = gram[0, 0] + pull + memory[0, 0] + penalties.bayes
    a01 = gram[0, 1] + pull * mean + memory[0, 1]
    a11 = gram[1, 1] + pull * mean * mean + memory[1, 1] + penalties.bayes
    scale = 1.0 / (a00 * a11 - a01 * a01)
    row[0] = c + (a11 * r0 - a01 * r1) * scale
    row[1] = phi + (a00 * r1 - a01 * r0) * scale
    _extend_memory(memory, gram, 2, penalties)


@hot
def _update_full(
    coefficients: Array, memory: Array, sums: Sums, mean: Array, dims: int, penalties: Penalties
) -> None:
    """The BAM step for a full Φ, which solves a linear system for the change in each row."""
    size, gram, system = 1 + dims, sums.gram[0], sums.system
    change = system[len(system) - 1]
    for d in range(dims):
        row = coefficients[d]
        pull = _amor_weight(penalties.amor, row[1 + d])
        miss = mean[d] - row[0]
        for j in range(dims):
            miss -= row[1 + j] * mean[j]
        for a in range(size):
            u = pull * (mean[a - 1] if a else 1.0)
            change[a] = sums.cross[d, a] + u * miss
            for b in range(size):
                change[a] -= row[b] * gram[a, b]
                system[a, b] = gram[a, b] + u * (mean[b - 1] if b else 1.0) + memory[a, b]
            system[a, a] += penalties.bayes
        solve_symmetric(system, change, size)
        for a in range(size):
            row[a] += change[a]
    _extend_memory(memory, gram, size, penalties)


@hot
def _amor_weight(amor: float, phi: float) -> float:
    """λ' for a row whose entry on Φ's diagonal is `phi`."""
    return amor / max(1.0 - phi, _MIN_GAP) ** 2


@hot
def _extend_memory(memory: Array, gram: Array, size: int, penalties: Penalties) -> None:
    for a in range(size):
        for b in range(size):
            memory[a, b] = penalties.decay * memory[a, b] + penalties.keep * gram[a, b]
