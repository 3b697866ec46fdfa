"""Group-lasso mLTD: a multinomial logistic model of the lagged labels.

    p(y | x) ∝ exp(Z[0, y] + Σ_j Z[row of x_j, y])

The objective is −Σ w log p + λ Σ ‖Z_j‖. The paper pins one row and one column of each block to 0,
which makes the penalty depend on which labels are chosen. Here the penalty itself identifies a
block, by centring its rows and columns, so all labels are treated alike.
"""

import math
from collections import deque

import numpy as np

from streamcat.granger.packing import Patterns
from streamcat.granger.patterns import Floats, Ints
from streamcat.granger.problem import Solution, block_norms, extended
from streamcat.kernels.jit import kernel

_MAX_STEPS = 5_000
_CERTIFY_EVERY = 5


def solve(data: Patterns, table: Floats, lam: float, tolerance: float, budget: float) -> Solution:
    """Proximal gradient with Barzilai-Borwein steps, in the metric of the Hessian's diagonal."""
    total = data.weight.sum()
    cost = float((data.rows.size + 8 * len(data.rows)) * table.shape[1] + 50_000)
    p, loss, gain, curvature = _evaluate(data, table)
    recent = deque([loss + lam * penalty(table, data.starts)], maxlen=10)
    step, passes = 1.0, 0
    for passes in range(int(min(max(budget / cost, 20), _MAX_STEPS))):
        if passes % _CERTIFY_EVERY == 0:
            gap = _gap(data, p, recent[-1], gain, curvature, lam)
            if gap <= tolerance:
                return Solution(table, gap, (passes + 1) * cost)
        metric = (curvature + 1e-6 * total * data.share[:, None]) / step
        trial = _shrink(gain + metric * table, metric, data.starts, lam)
        move = trial - table
        length = (metric * move * move).sum()
        _centre(trial, data.starts)
        trial_p, loss, trial_gain, trial_curvature = _evaluate(data, trial)
        objective = loss + lam * penalty(trial, data.starts)
        if not objective <= max(recent) - 1e-4 * length + 1e-13 * total:
            step /= 3
            continue
        bend = (move * (gain - trial_gain)).sum()
        step = min(max(step * length / bend, 1e-4), 1e4) if bend > 0 else 1.0
        table, p, gain, curvature = trial, trial_p, trial_gain, trial_curvature
        recent.append(objective)
    return Solution(table, _gap(data, p, recent[-1], gain, curvature, lam), (passes + 1) * cost)


def penalty(table: Floats, starts: Ints) -> float:
    """Σ ‖Z_j‖ over the sources."""
    return float(block_norms(table, starts)[1:].sum())


def gain_at(data: Patterns, p: Floats) -> Floats:
    """Observed minus expected counts per table entry, which is minus the loss's gradient."""
    return _moments(data, p)[0]


def _evaluate(data: Patterns, table: Floats) -> tuple[Floats, float, Floats, Floats]:
    """The forecasts p, the loss, minus its gradient, and the diagonal of its Hessian."""
    p = softmax(add_rows(data, extended(table, data)))
    with np.errstate(divide="ignore"):
        loss = -float((data.weight * np.log(p[np.arange(len(p)), data.outcome])).sum())
    return p, loss, *_moments(data, p)


def _gap(
    data: Patterns, p: Floats, objective: float, gain: Floats, curvature: Floats, lam: float
) -> float:
    """The objective minus the entropy of forecasts q that are feasible for the dual problem.

    Feasible means that q reproduces the outcomes' totals and leaves each block a gradient no
    longer than λ. So p is mixed with a constant forecast, and then with the outcomes themselves.
    """
    if lam == 0.0:  # no such q can be built, so this is an estimate from the gradient
        return float(np.sqrt(data.weight.sum() * (gain**2 / (curvature + 1e-12)).sum()))
    observed = np.bincount(data.outcome, data.weight)
    expected = np.maximum(observed - gain[0], 1e-300)
    keep = min((observed / expected).min(), 1.0)
    q = keep * p + np.maximum(observed - keep * expected, 0.0) / observed.sum()
    shrinkage = lam / max(block_norms(gain_at(data, q), data.starts).max(), lam)
    q *= shrinkage
    q[np.arange(len(q)), data.outcome] += 1.0 - shrinkage
    entropy = -(data.weight[:, None] * q * np.log(np.maximum(q, 1e-300))).sum()
    return max(objective - float(entropy), 0.0)


def _centre(table: Floats, starts: Ints) -> None:
    """Take the shortest blocks that give the same probabilities."""
    sizes = np.diff(starts)
    means = np.add.reduceat(table, starts[:-1]) / sizes[:, None]
    table -= np.repeat(means, sizes, axis=0)
    table[0] = means.sum(axis=0)
    table -= table.mean(axis=1, keepdims=True)


def softmax(scores: Floats) -> Floats:
    """Probabilities along the last axis."""
    p = np.exp(scores - scores.max(axis=-1, keepdims=True))
    return p / p.sum(axis=-1, keepdims=True)


@kernel
def add_rows(data: Patterns, full: Floats) -> Floats:
    """(patterns, outcomes): the sum of each pattern's rows of the extended table."""
    rows = data.rows
    scores = np.zeros((len(rows), full.shape[1]))
    for n in range(len(rows)):
        for y in range(full.shape[1]):
            score = 0.0
            for j in range(rows.shape[1]):
                score += full[rows[n, j], y]
            scores[n, y] = score
    return scores


@kernel
def _moments(data: Patterns, p: Floats) -> tuple[Floats, Floats]:
    """Minus the gradient of the loss, and the diagonal of its Hessian."""
    rows, outcome, weight, starts, share, _ = data
    size, outcomes = len(share), p.shape[1]
    gain = np.zeros((size + rows.shape[1], outcomes))
    curvature = np.zeros(gain.shape)
    for n in range(len(rows)):
        for y in range(outcomes):
            first = weight[n] * ((y == outcome[n]) - p[n, y])
            second = weight[n] * p[n, y] * (1.0 - p[n, y])
            for j in range(rows.shape[1]):
                gain[rows[n, j], y] += first
                curvature[rows[n, j], y] += second
    for j in range(rows.shape[1]):
        for k in range(starts[j], starts[j + 1]):
            for y in range(outcomes):
                gain[k, y] += share[k] * gain[size + j, y]
                curvature[k, y] += share[k] ** 2 * curvature[size + j, y]
    return gain[:size], curvature[:size]


@kernel
def _shrink(linear: Floats, curvature: Floats, starts: Ints, lam: float) -> Floats:
    """The proximal step: minimise Σ (curvature z² / 2 − linear z) + λ Ω.

    A block is z = r u with u = linear / (curvature r + λ). Newton's method on 1 / ‖u‖ = 1 finds r.
    """
    out = np.zeros(linear.shape)
    for j in range(len(starts) - 1):
        charge = lam if j > 0 else 0.0
        radius = 0.0 if charge > 0.0 else 1.0
        for _ in range(50):
            square = slope = 0.0
            for k in range(starts[j], starts[j + 1]):
                for y in range(linear.shape[1]):
                    step_size = 1.0 / (curvature[k, y] * radius + charge)
                    out[k, y] = radius * step_size * linear[k, y]
                    square += (step_size * linear[k, y]) ** 2
                    slope += (step_size * linear[k, y]) ** 2 * curvature[k, y] * step_size
            if charge == 0.0 or square <= 1.0 + 1e-12:
                break
            radius += (math.sqrt(square) - 1.0) * square / slope
    return out
