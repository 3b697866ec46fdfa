"""The default MTD solver: scaled proximal gradient with spectral steps, on a working set.

The loss is homogeneous, so the multiplier of the constraint Σ γ = 1 is known: Σ w − λ Ω. Charging
that price for mass frees the blocks from one another, and each takes an exact proximal step in
the metric of the Hessian's diagonal. One Barzilai-Borwein factor scales all the steps.

Where patterns far outnumber parameters, a slow descent goes on as a proximal Newton method: the
same steps, on a quadratic model that is corrected by an exact gradient now and then.
"""

import math

import numpy as np

from streamcat.granger.cone import norm, project, scale, shrink
from streamcat.granger.mtd import certify, evaluate, identify, penalty
from streamcat.granger.packing import Patterns, packed
from streamcat.granger.patterns import Floats, Ints
from streamcat.granger.problem import Solution
from streamcat.granger.quadratic import EXACT, Quadratic, approximate, hessian
from streamcat.kernels.jit import hot, kernel

_MEMORY = 10  # a step may raise the objective, up to the worst of this many recent ones
_FEW_BLOCKS = 4  # up to here a working set costs more than it saves
_CROWDED = 0.7  # and so it does if a pass over it costs this share of a full one
_NEWTON_STEPS = 15
_PATTERN_WORK = 8  # what a pattern costs in a pass, besides the visits to its sources


def solve(
    data: Patterns,
    packed_data: Patterns,
    table: Floats,
    lam: float,
    group: bool,
    tolerance: float,
    budget: float,
) -> Solution:
    """Descend from `table` until the gap is within `tolerance` or `budget` work is spent.

    `packed_data` is `data` after `packing.packed`. The *working set* is the blocks that are not
    zero, and those that would gain most by entering.
    """
    table = table.copy()
    if data.rows.shape[1] <= _FEW_BLOCKS:
        return _descend_within(packed_data, table, lam, group, tolerance, budget)
    gain, curvature = np.empty_like(table), np.empty_like(table)
    excess = np.empty(data.rows.shape[1])
    total, work = data.weight.sum(), 0.0
    while True:
        evaluate(packed_data, table, gain, curvature)
        price = total - lam * penalty(table, data.starts, group)
        gap = certify(gain, data.starts, price, lam, group, excess)
        if gap <= tolerance or work >= budget:
            return Solution(table, gap, work + pass_work(packed_data, table))
        working = table[data.starts[:-1]].sum(axis=1) > 0.0
        working[0] = True
        goal = tolerance / 2
        if (newcomer := excess[~working].max(initial=0.0)) > 0.0:
            working |= excess >= newcomer / 4
            if (excess[~working] > 0.0).any():  # more may enter, so precision would be wasted
                goal = max(goal, newcomer / 20)
        if _share_of_work(packed_data, table, working.mean()) > _CROWDED:
            rest = _descend_within(packed_data, table, lam, group, tolerance, budget - work)
            return rest._replace(work=work + rest.work)
        fewer, rows = packed(data, working)
        part = _descend_within(fewer, table[rows], lam, group, goal, budget - work)
        table[rows] = part.table
        work += part.work + 2 * pass_work(data, table)


def pass_work(data: Patterns, table: Floats) -> float:
    """The cost of one iteration: the patterns, the table and a fixed overhead."""
    cells = 16 * table.size + 2 * len(data.addends) * table.shape[1]
    return float(data.rows.size + _PATTERN_WORK * len(data.rows) + cells + 1000)


def _share_of_work(data: Patterns, table: Floats, share: float) -> float:
    """About what a pass over this `share` of the blocks costs, as a part of a pass over all."""
    fixed = _PATTERN_WORK * len(data.rows) / pass_work(data, table)
    return fixed + share * (1.0 - fixed)


def _descend_within(
    data: Patterns, table: Floats, lam: float, group: bool, tolerance: float, budget: float
) -> Solution:
    """Solve over all of these blocks: by plain steps, and then by Newton's if that pays.

    It turns to Newton's method once the plain steps have cost about as much as a Hessian would.
    """
    cost, work = pass_work(data, table), 0.0
    if 10 * _model_work(table) < cost:
        passes = int(min(4 + _hessian_work(data) / cost, max(budget / cost, 5)))
        table, gap, passes = _descend(data, EXACT, table, lam, group, tolerance, passes)
        work = passes * cost
        if gap > tolerance and work < budget:
            table, gap, more = _newton(data, table, lam, group, tolerance, budget - work)
            work += more
        if gap <= tolerance:
            return Solution(table, gap, work)
    limit = int(min(max((budget - work) / cost, 5), 20_000))
    table, gap, passes = _descend(data, EXACT, table, lam, group, tolerance, limit)
    work += passes * cost
    return Solution(table, gap, work if passes < limit else max(work, budget))


def _model_work(table: Floats) -> float:
    """The cost of one step on the quadratic model, in the units of `pass_work`."""
    return table.size * (16 + len(table) / 3) + 1000


def _hessian_work(data: Patterns) -> float:
    """The cost of working out the Hessian, in the units of `pass_work`."""
    return len(data.rows) * len(data.starts) ** 2 / 2


def _newton(
    data: Patterns, table: Floats, lam: float, group: bool, tolerance: float, budget: float
) -> Solution:
    """The proximal Newton method. It gives up where its model misleads, which is near p = 0."""
    total, excess, unused = data.weight.sum(), np.empty(len(data.starts) - 1), np.empty_like(table)

    def assess(point: Floats) -> tuple[float, float, Floats]:
        gain, charge = np.empty_like(point), lam * penalty(point, data.starts, group)
        objective = evaluate(data, point, gain, unused) + charge
        return objective, certify(gain, data.starts, total - charge, lam, group, excess), gain

    objective, gap, gain = assess(table)
    work, model, stale = pass_work(data, table), EXACT, True
    for _ in range(_NEWTON_STEPS):
        if gap <= tolerance or work >= budget:
            break
        model = Quadratic(table, gain, hessian(data, table) if stale else model.hessian)
        goal = max(tolerance / 2, gap / 100)
        trial, _, steps = _descend(data, model, table.copy(), lam, group, goal, 1000)
        work += stale * _hessian_work(data) + steps * _model_work(table) + pass_work(data, table)
        trial_objective, trial_gap, trial_gain = assess(trial)
        if trial_objective <= objective + 1e-13 * total:
            stale = trial_gap > gap / 2  # slow progress calls for a new Hessian
            table, objective, gap, gain = trial, trial_objective, trial_gap, trial_gain
        elif stale:
            break
        else:
            stale = True
    return Solution(table, gap, work)


@kernel
def _descend(
    data: Patterns,
    model: Quadratic,
    table: Floats,
    lam: float,
    group: bool,
    tolerance: float,
    limit: int,
) -> tuple[Floats, float, int]:
    """Take proximal gradient steps on the loss, or on its `model` unless that is `EXACT`.

    Returns the table, its gap, and the number of passes, which is at most `limit`.
    """
    starts, shape = data.starts, table.shape
    gain, curvature = np.empty(shape), np.empty(shape)
    trial, trial_gain, trial_curvature = np.empty(shape), np.empty(shape), np.empty(shape)
    linear, step_size, cut = np.empty(shape), np.empty(shape), np.zeros(len(table))
    metric, excess = np.empty(shape), np.empty(len(starts) - 1)
    total = 0.0
    for weight in data.weight:
        total += weight

    charge = lam * penalty(table, starts, group)
    loss, earned = _loss(data, model, table, gain, curvature)
    recent, price = np.full(_MEMORY, loss + charge), earned - charge
    gap = certify(gain, starts, price, lam, group, excess)
    step, passes, accepted = 1.0, 1, 0
    rule = np.full(4, math.inf)
    rule[0] = 0.5
    while gap > tolerance and passes < limit:
        _separable_model(table, gain, curvature, data.share, total, step, linear, metric)
        mass = _minimise(table, linear, metric, starts, price, lam, group, cut, step_size, trial)
        scale(trial, 1.0 / mass)
        loss, earned = _loss(data, model, trial, trial_gain, trial_curvature)
        passes += 1
        length, bend = _secant(table, trial, metric, gain, trial_gain)
        gradient_change = _gradient_change(table, trial, metric, gain, trial_gain, starts)
        identify(trial, starts)
        charge = lam * penalty(trial, starts, group)
        worst = -math.inf
        for objective in recent:
            worst = max(worst, objective)
        if not loss + charge <= worst - 1e-4 * length + 1e-13 * total:
            step /= 3.0
            continue
        table, gain, curvature, trial, trial_gain, trial_curvature = (
            trial, trial_gain, trial_curvature, table, gain, curvature
        )  # fmt: skip
        recent[accepted % _MEMORY], price = loss + charge, earned - charge
        accepted += 1
        if bend > 0.0 and gradient_change > 0.0:
            step = _next_step(step * length / bend, step * bend / gradient_change, rule)
        gap = certify(gain, starts, price, lam, group, excess)
    return table, gap, passes


@kernel
def _loss(
    data: Patterns, model: Quadratic, table: Floats, gain: Floats, curvature: Floats
) -> tuple[float, float]:
    """The loss or its model, and Σ gain × table, which for the loss itself is Σ w."""
    if model.hessian.size:
        loss = approximate(model, table, gain, curvature)
    else:
        loss = evaluate(data, table, gain, curvature)
    earned = 0.0
    for k in range(len(table)):
        for y in range(table.shape[1]):
            earned += gain[k, y] * table[k, y]
    return loss, earned


@hot
def _separable_model(
    table: Floats,
    gain: Floats,
    curvature: Floats,
    share: Floats,
    total: float,
    step: float,
    linear: Floats,
    metric: Floats,
) -> None:
    """Approximate the loss around `table` by Σ (metric z² / 2 − linear z)."""
    for k in range(len(table)):
        for y in range(table.shape[1]):
            # An entry that no pattern touches has no curvature; its label's weight stands in.
            metric[k, y] = max(curvature[k, y], total * share[k]) / step
            linear[k, y] = gain[k, y] + metric[k, y] * table[k, y]


@hot
def _minimise(
    table: Floats,
    linear: Floats,
    metric: Floats,
    starts: Ints,
    price: float,
    lam: float,
    group: bool,
    cut: Floats,
    step_size: Floats,
    out: Floats,
) -> float:
    """Minimise the approximation plus λ Ω plus the price of mass, and return the mass."""
    mass = 0.0
    for j in range(len(starts) - 1):
        a, b = starts[j], starts[j + 1]
        if group and j > 0:
            radius = norm(table[a:b])
            mass += shrink(
                linear[a:b], metric[a:b], price, lam, radius, cut[a:b], step_size[a:b], out[a:b]
            )
        else:
            for k in range(a, b):
                for y in range(table.shape[1]):
                    step_size[k, y] = 1.0 / metric[k, y]
            mass += project(linear[a:b], step_size[a:b], price + lam * (j > 0), cut[a:b], out[a:b])
    return mass


@hot
def _next_step(long: float, short: float, rule: Floats) -> float:
    """Choose between the two Barzilai-Borwein steps.

    Where they disagree the last move mixed stiff and soft directions, and the shortest recent step
    damps the stiff ones. `rule` holds the ratio at which to switch, then the last 3 short steps.
    """
    rule[1], rule[2], rule[3] = rule[2], rule[3], short
    if short < rule[0] * long:
        rule[0] *= 0.9
        return max(min(rule[1], rule[2], rule[3]), 1e-4)
    rule[0] *= 1.1
    return min(long, 1e6)


@hot
def _secant(
    table: Floats, trial: Floats, metric: Floats, gain: Floats, trial_gain: Floats
) -> tuple[float, float]:
    """The curvature along the step: as the approximation has it, and as the loss has it."""
    length = bend = 0.0
    for k in range(len(table)):
        for y in range(table.shape[1]):
            move = trial[k, y] - table[k, y]
            length += metric[k, y] * move * move
            bend += move * (gain[k, y] - trial_gain[k, y])
    return length, bend


@hot
def _gradient_change(
    table: Floats, trial: Floats, metric: Floats, gain: Floats, trial_gain: Floats, starts: Ints
) -> float:
    """The squared change of the gradient, in the directions that the constraints leave free."""
    gradient_change = 0.0
    for j in range(len(starts) - 1):
        levels = stiffness = 0.0
        for k in range(starts[j], starts[j + 1]):
            step_size = first = second = 0.0
            for y in range(table.shape[1]):
                if trial[k, y] > 0.0:
                    change = gain[k, y] - trial_gain[k, y]
                    step_size += 1.0 / metric[k, y]
                    first += change / metric[k, y]
                    second += change * change / metric[k, y]
            if step_size > 0.0:
                gradient_change += second - first * first / step_size  # mass moves within the row
                levels += first / step_size
                stiffness += 1.0 / step_size
        if stiffness > 0.0:
            gradient_change += levels * levels / stiffness  # γ moves
    return gradient_change
