"""The convex MTD objective, and the certificate that both of its solvers stop on.

    p(y | x) = Z[0, y] + Σ_j Z[row of x_j, y]

Entries are at least 0, the rows of block j all sum to γ_j, and the γ_j sum to 1 with the
intercept's. The objective is −Σ w log p + λ Ω, where Ω is Σ γ_j or Σ ‖Z_j‖ over the sources.
"""

import math

import numpy as np

from streamcat.granger.cone import best_vertex, fill, norm, project
from streamcat.granger.packing import Patterns
from streamcat.granger.patterns import Floats, Ints
from streamcat.granger.problem import extend
from streamcat.kernels.jit import hot, kernel


@kernel
def evaluate(data: Patterns, table: Floats, gain: Floats, curvature: Floats) -> float:
    """The loss −Σ w log p, which is infinite if some p is 0.

    Fills `gain` with minus its gradient and `curvature` with the diagonal of its Hessian.
    """
    starts, share, addends = data.starts, data.share, data.addends
    size, outcomes = table.shape
    full = summed(data, table)
    sums, first = np.zeros((len(full), outcomes, 2)), len(full) - len(addends)
    loss = _accumulate(data, full, sums)
    flat = sums.reshape(len(full), -1)
    for k in range(len(addends) - 1, -1, -1):
        for c in range(2 * outcomes):
            flat[addends[k, 0], c] += flat[first + k, c]
            flat[addends[k, 1], c] += flat[first + k, c]
    for j in range(len(starts) - 1):
        for k in range(starts[j], starts[j + 1]):
            for y in range(outcomes):
                gain[k, y] = sums[k, y, 0] + share[k] * sums[size + j, y, 0]
                curvature[k, y] = sums[k, y, 1] + share[k] ** 2 * sums[size + j, y, 1]
    return loss


@kernel
def summed(data: Patterns, table: Floats) -> Floats:
    """The extended table, and below it the rows that packed patterns add."""
    addends, first = data.addends, len(table) + len(data.starts) - 1
    full = np.empty((first + len(addends), table.shape[1]))
    extend(table, data.starts, data.share, full)
    for k in range(len(addends)):
        for y in range(table.shape[1]):
            full[first + k, y] = full[addends[k, 0], y] + full[addends[k, 1], y]
    return full


@hot
def _accumulate(data: Patterns, full: Floats, sums: Floats) -> float:
    rows, outcome, weight = data.rows, data.outcome, data.weight
    loss = 0.0
    for n in range(len(rows)):
        y, p = outcome[n], 0.0
        for j in range(rows.shape[1]):
            p += full[rows[n, j], y]
        if not p > 1e-100:
            return math.inf
        loss -= weight[n] * math.log(p)
        first = weight[n] / p
        second = first / p
        for j in range(rows.shape[1]):
            k = rows[n, j]
            sums[k, y, 0] += first
            sums[k, y, 1] += second
    return loss


@hot
def penalty(table: Floats, starts: Ints, group: bool) -> float:
    """Ω."""
    total = 0.0
    for j in range(1, len(starts) - 1):
        if group:
            total += norm(table[starts[j] : starts[j + 1]])
        else:
            for y in range(table.shape[1]):
                total += table[starts[j], y]
    return total


@hot
def identify(table: Floats, starts: Ints) -> None:
    """Move to the intercept whatever all the labels of a source give an outcome.

    No probability changes, Ω can only fall, and the result is the paper's identifiable form.
    """
    for j in range(1, len(starts) - 1):
        for y in range(table.shape[1]):
            common = math.inf
            for k in range(starts[j], starts[j + 1]):
                common = min(common, table[k, y])
            if common > 0.0:
                table[0, y] += common
                for k in range(starts[j], starts[j + 1]):
                    table[k, y] -= common


@kernel
def certify(
    gain: Floats, starts: Ints, price: float, lam: float, group: bool, excess: Floats
) -> float:
    """The Frank-Wolfe gap, an upper bound on the distance of the objective from its optimum.

    The table's own mass earns `price` = Σ w − λ Ω in the linearised objective. `excess[j]` bounds
    how much more block j could earn with all of that mass, and the gap is the largest excess.
    """
    gap = 0.0
    for j in range(len(starts) - 1):
        block = gain[starts[j] : starts[j + 1]]
        excess[j] = best_vertex(block) - price
        if j > 0 and not group:
            excess[j] -= lam
        elif j > 0 and excess[j] > 0.0:
            # ‖Z‖ ≥ <U, Z> for any U in the unit ball; the steepest direction is the best U.
            direction = steepest(block, price)
            excess[j] = (1.0 - lam / max(norm(direction), 1e-300)) * best_vertex(direction)
        gap = max(gap, excess[j])
    return gap


@kernel
def steepest(gain: Floats, price: float) -> Floats:
    """The feasible direction in which an empty block earns most above `price`, times that rate."""
    give, direction = np.empty(gain.shape), np.empty(gain.shape)
    fill(give, 1.0)
    project(gain, give, price, np.zeros(len(gain)), direction)
    return direction
