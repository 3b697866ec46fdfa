"""Exact minimisers over one MTD block: entries at least 0, and every row with the same sum γ.

These are the proximal steps of `spectral`, which approximates the loss around the present table by
the separable quadratic Σ (curvature z² / 2 − linear z). `step_size` is 1 / curvature, `price` is
the cost of a unit of γ, and `cut` holds the Lagrange multiplier of each row's sum.

All arrays are the block's (labels, outcomes), except `cut`, which has one entry per label.
"""

import math

from streamcat.granger.patterns import Floats
from streamcat.kernels.jit import hot

_ROUNDS = 100  # a guard against rounding: the loops below end after a few rounds


@hot
def project(linear: Floats, step_size: Floats, price: float, cut: Floats, out: Floats) -> float:
    """Minimise Σ (z² / (2 step_size) − linear z) + price γ into `out`, and return γ.

    The solution is z = step_size (linear − cut)₊, where the cuts sum to `price`. Given the positive
    entries, the cuts and γ are linear. Any guess of those entries yields a lower bound on γ, and
    guessing again from its cuts raises the bound until it is exact. `cut` holds the first guess.
    """
    labels, outcomes = linear.shape
    if best_vertex(linear) <= price:
        fill(out, 0.0)
        return 0.0
    gamma = -1.0
    for _ in range(_ROUNDS):
        levels = stiffness = 0.0
        for k in range(labels):
            floor = min(cut[k], _largest(linear, k))
            mass = slope = 0.0
            for y in range(outcomes):
                positive = step_size[k, y] if linear[k, y] >= floor else 0.0
                mass += positive * linear[k, y]
                slope += positive
            cut[k], out[k, 0] = mass / slope, 1.0 / slope
            levels += cut[k]
            stiffness += out[k, 0]
        bound = max((levels - price) / stiffness, 0.0)
        for k in range(labels):
            cut[k] = cut[k] - bound * out[k, 0] if bound > 0.0 else math.inf
        if bound <= gamma * (1.0 + 1e-13):
            break
        gamma = bound
    for k in range(labels):
        mass = 0.0
        for y in range(outcomes):
            out[k, y] = step_size[k, y] * max(linear[k, y] - cut[k], 0.0)
            mass += out[k, y]
        if mass == 0.0:  # γ is lost in rounding
            fill(out, 0.0)
            return 0.0
        for y in range(outcomes):
            out[k, y] *= gamma / mass
    return gamma


@hot
def shrink(
    linear: Floats,
    curvature: Floats,
    price: float,
    lam: float,
    radius: float,
    cut: Floats,
    step_size: Floats,
    out: Floats,
) -> float:
    """Minimise Σ (curvature z² / 2 − linear z) + price γ + lam ‖z‖ into `out`, and return γ.

    Write z = radius u. Then u is `project` with step_size = 1 / (curvature radius + lam), and
    Newton's method on 1 / ‖u‖ = 1 finds the radius from the caller's guess.
    """
    gamma = length = goal = low = 0.0
    high = math.inf
    for attempt in range(_ROUNDS):
        for k in range(len(linear)):
            for y in range(linear.shape[1]):
                step_size[k, y] = 1.0 / (curvature[k, y] * radius + lam)
        gamma = project(linear, step_size, price, cut, out)
        length = norm(out)
        if length == 0.0 or (radius == 0.0 and length <= 1.0):
            fill(out, 0.0)
            return 0.0
        low, high = (radius, high) if length > 1.0 else (low, radius)
        radius = max(radius + (length - 1.0) * length**2 / _decline(out, curvature, step_size), 0.0)
        if attempt == 0:
            goal = max(1e-3 * min(abs(length - 1.0), 1.0), 1e-11)
        if radius > 0.0 and abs(length - 1.0) <= goal:
            break
        if not low <= radius <= high:
            radius = (low + high) / 2 if high < math.inf else 2 * low
    scale(out, radius / length)
    return gamma * radius / length


@hot
def _decline(unit: Floats, curvature: Floats, step_size: Floats) -> float:
    """−d(‖u‖² / 2) / d radius, while the same entries are positive and rows keep equal sums."""
    within = unit_levels = force_levels = stiffness = 0.0
    for k in range(len(unit)):
        slope = mass = force = 0.0
        for y in range(unit.shape[1]):
            positive = step_size[k, y] if unit[k, y] > 0.0 else 0.0
            slope += positive
            mass += positive * unit[k, y]
            force += positive * unit[k, y] * curvature[k, y]
            within += positive * unit[k, y] ** 2 * curvature[k, y]
        within -= mass * force / slope
        unit_levels += mass / slope
        force_levels += force / slope
        stiffness += 1.0 / slope
    return within + unit_levels * force_levels / stiffness


@hot
def best_vertex(linear: Floats) -> float:
    """The largest Σ linear z over blocks with γ = 1, which puts each row's mass on one entry."""
    total = 0.0
    for k in range(len(linear)):
        total += _largest(linear, k)
    return total


@hot
def norm(block: Floats) -> float:
    """The Frobenius norm of a block."""
    total = 0.0
    for k in range(len(block)):
        for y in range(block.shape[1]):
            total += block[k, y] ** 2
    return math.sqrt(total)


@hot
def fill(block: Floats, value: float) -> None:
    """Set every entry of a block to this value."""
    for k in range(len(block)):
        for y in range(block.shape[1]):
            block[k, y] = value


@hot
def scale(block: Floats, factor: float) -> None:
    """Multiply every entry of a block by this factor."""
    for k in range(len(block)):
        for y in range(block.shape[1]):
            block[k, y] *= factor


@hot
def _largest(linear: Floats, k: int) -> float:
    largest = linear[k, 0]
    for y in range(1, linear.shape[1]):
        largest = max(largest, linear[k, y])
    return largest
