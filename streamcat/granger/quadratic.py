"""A second-order model of the MTD loss, for the Newton phase of `spectral`.

Evaluating the model needs no pass over the patterns, so steps on it are cheap.
"""

from typing import NamedTuple

import numpy as np

from streamcat.granger.mtd import summed
from streamcat.granger.packing import Patterns
from streamcat.granger.patterns import Floats
from streamcat.granger.problem import extended
from streamcat.kernels.jit import hot, kernel


class Quadratic(NamedTuple):
    """The loss, less that at `centre`, is about Σ_y (dᵀ H_y d / 2 − gainᵀ d) at `centre` + d."""

    centre: Floats
    gain: Floats
    hessian: Floats  # (outcomes, rows, rows); outcomes do not interact


EXACT = Quadratic(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 0, 0)))  # no approximation


def hessian(data: Patterns, table: Floats) -> Floats:
    """Σ w x xᵀ / p² for each outcome, where x marks a pattern's rows."""
    spread = extended(np.eye(len(table)), data)  # a missing source is spread over its block
    half = spread.T @ _pairs(data, summed(data, table)) @ spread
    return np.ascontiguousarray(half + half.transpose(0, 2, 1))


@kernel
def _pairs(data: Patterns, full: Floats) -> Floats:
    """Half of the Hessian in the extended table's rows: added to its transpose, it is all."""
    first = full.shape[1] - len(data.addends)
    half, members = np.zeros((len(full), first, first)), np.empty(len(data.starts), np.uint16)
    for n in range(len(data.rows)):
        y, p, count = data.outcome[n], 0.0, 0
        for c in range(data.rows.shape[1]):
            k = data.rows[n, c]
            p += full[y, k]
            while k >= first:
                k, members[count] = data.addends[k - first, 0], data.addends[k - first, 1]
                count += 1
            members[count] = k
            count += 1
        weight = data.weight[n] / (p * p)
        for a in range(count):
            half[y, members[a], members[a]] += 0.5 * weight
            for b in range(a):
                half[y, members[a], members[b]] += weight
    return half


@hot
def approximate(model: Quadratic, table: Floats, gain: Floats, curvature: Floats) -> float:
    """The model's value at `table`. It fills `gain` and `curvature` as `mtd.evaluate` does."""
    loss = 0.0
    for y in range(table.shape[1]):
        for k in range(len(table)):
            row, bend = model.hessian[y, k], 0.0
            for i in range(len(table)):
                bend += row[i] * (table[i, y] - model.centre[i, y])
            gain[k, y], curvature[k, y] = model.gain[k, y] - bend, row[k]
            loss += (table[k, y] - model.centre[k, y]) * (0.5 * bend - model.gain[k, y])
    return loss
