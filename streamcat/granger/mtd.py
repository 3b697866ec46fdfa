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
from streamcat.kernels.logarithm import plain_log

_CHUNK = 256  # patterns


@kernel
def evaluate(data: Patterns, table: Floats, gain: Floats, curvature: Floats) -> float:
    """The loss −Σ w log p, which is infinite if some p is 0.

    Fills `gain` with minus its gradient and `curvature` with the diagonal of its Hessian.
    """
    starts, share, addends = data.starts, data.share, data.addends
    size, outcomes = table.shape
    full = summed(data, table)
    sums, first = np.zeros((outcomes, full.shape[1], 2)), full.shape[1] - len(addends)
    loss = _accumulate(data, full, sums, np.empty((3, _CHUNK)))
    for y in range(outcomes):
        row_sums = sums[y]
        for k in range(len(addends) - 1, -1, -1):
            slope, bend = row_sums[first + k, 0], row_sums[first + k, 1]
            for row in (addends[k, 0], addends[k, 1]):
                row_sums[row, 0], row_sums[row, 1] = (
                    row_sums[row, 0] + slope,
                    row_sums[row, 1] + bend,
                )
        for j in range(len(starts) - 1):
            for k in range(starts[j], starts[j + 1]):
                gain[k, y] = row_sums[k, 0] + share[k] * row_sums[size + j, 0]
                curvature[k, y] = row_sums[k, 1] + share[k] ** 2 * row_sums[size + j, 1]
    return loss


@kernel
def summed(data: Patterns, table: Floats) -> Floats:
    """(outcomes, rows): the extended table, and then the rows that packed patterns add."""
    addends, first = data.addends, len(table) + len(data.starts) - 1
    plain = np.empty((first, table.shape[1]))
    extend(table, data.starts, data.share, plain)
    full = np.empty((table.shape[1], first + len(addends)))
    for y in range(len(full)):
        for k in range(first):
            full[y, k] = plain[k, y]
        for k in range(len(addends)):
            full[y, first + k] = full[y, addends[k, 0]] + full[y, addends[k, 1]]
    return full


@hot
def _accumulate(data: Patterns, full: Floats, sums: Floats, work: Floats) -> float:
    """Add each pattern's w / p and w / p² to the `sums` of its rows, and return the loss.

    It takes a run of patterns with one outcome at a time, in short loops that vectorise.
    """
    p, slope, bend, loss, stop = work[0], work[1], work[2], 0.0, 0
    while stop < len(data.rows):
        start, y, end = stop, data.outcome[stop], min(stop + _CHUNK, len(data.rows))
        while stop < end and data.outcome[stop] == y:
            stop += 1
        rows, weight = data.rows[start:stop], data.weight[start:stop]
        entries, row_sums, impossible = full[y], sums[y], False
        for n in range(len(rows)):
            p[n] = 0.0
        for j in range(rows.shape[1]):
            for n in range(len(rows)):
                p[n] += entries[rows[n, j]]
        for n in range(len(rows)):
            inverse, impossible = 1.0 / p[n], impossible | (not p[n] > 1e-100)
            slope[n], bend[n] = weight[n] * inverse, weight[n] * inverse * inverse
            loss -= weight[n] * plain_log(p[n])
        if impossible:
            return math.inf
        for n in range(len(rows)):
            first, second = slope[n], bend[n]
            for k in rows[n]:
                row_sums[k, 0], row_sums[k, 1] = row_sums[k, 0] + first, row_sums[k, 1] + second
    return loss


@hot
def penalty(table: Floats, starts: Ints, group: bool) -> float:
    """The table's penalty Ω: Σ ‖Z_j‖ over the sources if `group`, and otherwise Σ γ_j."""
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
    """The feasible direction in which an empty block lowers the objective fastest.

    Its length is that rate, net of the `price` of the mass.
    """
    step_size, direction = np.empty(gain.shape), np.empty(gain.shape)
    fill(step_size, 1.0)
    project(gain, step_size, price, np.zeros(len(gain)), direction)
    return direction
