"""The paper's MTD solver: projected gradient, with Dykstra's algorithm for the projection."""

import numpy as np

from streamcat.granger.cone import norm
from streamcat.granger.mtd import certify, evaluate, identify, penalty, steepest
from streamcat.granger.packing import Patterns
from streamcat.granger.patterns import Floats, Ints
from streamcat.granger.problem import Solution
from streamcat.granger.spectral import pass_work
from streamcat.kernels.jit import hot, kernel

_PRECISION = 1e-12
_NEGLIGIBLE = 1e-9  # a block this light is what an inexact projection leaves of an empty one
_MAX_STEPS = 20_000
_MAX_SWEEPS = 20_000


def solve(
    data: Patterns, table: Floats, lam: float, group: bool, tolerance: float, budget: float
) -> Solution:
    """Descend from `table` until the gap is within `tolerance` or `budget` work is spent."""
    starts, total = data.starts, data.weight.sum()
    gain, trial_gain, unused = (np.empty_like(table) for _ in range(3))
    excess = np.empty(len(starts) - 1)
    charge = lam * penalty(table, starts, group)
    objective = evaluate(data, table, gain, unused) + charge
    gap = certify(gain, starts, total - charge, lam, group, excess)
    step, work = 1.0 / total, 0.0
    for _ in range(_MAX_STEPS):
        if gap <= tolerance or work >= budget or step * total < 1e-14:
            break
        if group:
            descent = gain - _group_gradient(table, gain, starts, total - charge, lam, step)
        else:
            descent = gain - _l1_gradient(starts, lam)
        trial, sweeps = project(table + step * descent, starts)
        _make_feasible(trial, starts)
        work += pass_work(data, table) + 4 * sweeps * table.size
        promised = np.square(trial - table).sum() / step
        identify(trial, starts)
        trial_charge = lam * penalty(trial, starts, group)
        trial_objective = evaluate(data, trial, trial_gain, unused) + trial_charge
        if trial_objective <= objective - 0.1 * promised + 1e-15 * total:
            table, charge, objective = trial, trial_charge, trial_objective
            gain, trial_gain = trial_gain, gain
            gap = certify(gain, starts, total - charge, lam, group, excess)
            step *= 1.25
        else:
            step /= 2
    return Solution(table, gap, work)


def _l1_gradient(starts: Ints, lam: float) -> Floats:
    """The gradient of λ Σ γ_j, as a column with an entry for each row of the table."""
    sizes = np.diff(starts[1:])
    return np.concatenate([[0.0], lam / np.repeat(sizes, sizes)])[:, None]


def _group_gradient(
    table: Floats, gain: Floats, starts: Ints, price: float, lam: float, step: float
) -> Floats:
    """The gradient of λ Σ ‖Z_j‖, or a subgradient for a block that is at or near 0."""
    gradient = np.zeros_like(table)
    for rows in map(slice, starts[1:-1], starts[2:]):
        length = norm(table[rows])
        if length > 2 * step * lam:
            gradient[rows] = lam * table[rows] / length
        else:
            # The norm's corner is within a step. The paper avoids it by keeping entries above ε;
            # here a block that the penalty empties rests at 0, which the certificate needs.
            pull = gain[rows] + table[rows] / step
            direction = steepest(pull, price)
            gradient[rows] = lam * direction / norm(direction) if norm(direction) > lam else pull
    return gradient


@kernel
def project(point: Floats, starts: Ints) -> tuple[Floats, int]:
    """The nearest feasible table, and the number of sweeps that it took.

    Alternates between two sets, carrying a correction for each: S, where entries are at least 0
    and the blocks' first rows sum to 1, and B, where the rows of a block have equal sums.
    """
    size, outcomes = point.shape
    in_b, in_s = point.copy(), np.empty(point.shape)
    correction = np.zeros(point.shape)  # of S; B is a subspace, so its own has no effect
    sweeps, change = 0, 1.0
    while change > _PRECISION and sweeps < _MAX_SWEEPS:
        for k in range(size):
            for y in range(outcomes):
                correction[k, y] += in_b[k, y]
        _onto_simplex(correction, starts, in_s)
        change = 0.0
        for k in range(size):
            for y in range(outcomes):
                correction[k, y] -= in_s[k, y]
                change = max(change, abs(in_s[k, y] - in_b[k, y]))
        _onto_equal_sums(in_s, starts, in_b)
        sweeps += 1
    return in_s, sweeps


@hot
def _onto_simplex(point: Floats, starts: Ints, out: Floats) -> None:
    """Project onto the set S of `project`."""
    cut, previous = -np.inf, -1
    while True:  # Michelot's method: drop what falls below the cut until nothing more does
        mass, count = 0.0, 0
        for k in starts[:-1]:
            for y in range(point.shape[1]):
                if point[k, y] > cut:
                    mass += point[k, y]
                    count += 1
        if count == previous:
            break
        cut, previous = max(cut, (mass - 1.0) / count), count
    for j in range(len(starts) - 1):
        for k in range(starts[j], starts[j + 1]):
            for y in range(point.shape[1]):
                out[k, y] = max(point[k, y] - (cut if k == starts[j] else 0.0), 0.0)


@hot
def _onto_equal_sums(point: Floats, starts: Ints, out: Floats) -> None:
    """Project onto the set B of `project`."""
    for j in range(len(starts) - 1):
        gamma = _mean_row_sum(point[starts[j] : starts[j + 1]])
        for k in range(starts[j], starts[j + 1]):
            shift = (gamma - _mean_row_sum(point[k : k + 1])) / point.shape[1]
            for y in range(point.shape[1]):
                out[k, y] = point[k, y] + shift


@hot
def _mean_row_sum(block: Floats) -> float:
    total = 0.0
    for k in range(len(block)):
        for y in range(block.shape[1]):
            total += block[k, y]
    return total / len(block)


def _make_feasible(table: Floats, starts: Ints) -> None:
    """Make a nearly feasible table exactly feasible, since the certificate assumes it."""
    sums = table.sum(axis=1)
    gamma = np.minimum.reduceat(sums, starts[:-1])
    gamma[gamma < _NEGLIGIBLE] = 0.0
    table *= (np.repeat(gamma / gamma.sum(), np.diff(starts)) / np.maximum(sums, _NEGLIGIBLE))[
        :, None
    ]
