"""Exact minimisers over one MTD block: entries at least 0, and every row with the same sum γ.

All arrays are the block's (labels, outcomes), except `cut`, which has one entry per label.
"""

import math

from streamcat.granger.patterns import Floats
from streamcat.kernels.jit import hot

_ROUNDS = 100  # a guard against rounding: the loops below end after a few rounds


@hot
def project(pull: Floats, give: Floats, price: float, cut: Floats, out: Floats) -> float:
    """Minimise Σ (z² / (2 give) − pull z) + price γ, and return γ.

    The solution is z = give (pull − cut)₊, where the cuts sum to `price`. Given the positive
    entries, the cuts and γ are linear. Any guess of those entries yields a lower bound on γ, and
    guessing again from its cuts raises the bound until it is exact. `cut` holds the first guess.
    """
    labels, outcomes = pull.shape
    if best_vertex(pull) <= price:
        fill(out, 0.0)
        return 0.0
    gamma = -1.0
    for _ in range(_ROUNDS):
        levels = stiffness = 0.0
        for k in range(labels):
            floor = min(cut[k], _largest(pull, k))
            mass = slope = 0.0
            for y in range(outcomes):
                positive = give[k, y] if pull[k, y] >= floor else 0.0
                mass += positive * pull[k, y]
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
            out[k, y] = give[k, y] * max(pull[k, y] - cut[k], 0.0)
            mass += out[k, y]
        if mass == 0.0:  # γ is lost in rounding
            fill(out, 0.0)
            return 0.0
        for y in range(outcomes):
            out[k, y] *= gamma / mass
    return gamma


@hot
def shrink(
    pull: Floats,
    stiff: Floats,
    price: float,
    lam: float,
    radius: float,
    cut: Floats,
    give: Floats,
    out: Floats,
) -> float:
    """Minimise Σ (stiff z² / 2 − pull z) + price γ + lam ‖z‖, and return γ.

    Write z = radius u. Then u is `project` with give = 1 / (stiff radius + lam), and Newton's
    method on 1 / ‖u‖ = 1 finds the radius from the caller's guess.
    """
    gamma = length = goal = low = 0.0
    high = math.inf
    for attempt in range(_ROUNDS):
        for k in range(len(pull)):
            for y in range(pull.shape[1]):
                give[k, y] = 1.0 / (stiff[k, y] * radius + lam)
        gamma = project(pull, give, price, cut, out)
        length = norm(out)
        if length == 0.0 or (radius == 0.0 and length <= 1.0):
            fill(out, 0.0)
            return 0.0
        low, high = (radius, high) if length > 1.0 else (low, radius)
        radius = max(radius + (length - 1.0) * length**2 / _decline(out, stiff, give), 0.0)
        if attempt == 0:
            goal = max(1e-3 * min(abs(length - 1.0), 1.0), 1e-11)
        if radius > 0.0 and abs(length - 1.0) <= goal:
            break
        if not low <= radius <= high:
            radius = (low + high) / 2 if high < math.inf else 2 * low
    scale(out, radius / length)
    return gamma * radius / length


@hot
def _decline(unit: Floats, stiff: Floats, give: Floats) -> float:
    """−d(‖u‖² / 2) / d radius, while the same entries are positive and rows keep equal sums."""
    within = unit_levels = force_levels = stiffness = 0.0
    for k in range(len(unit)):
        slope = mass = force = 0.0
        for y in range(unit.shape[1]):
            positive = give[k, y] if unit[k, y] > 0.0 else 0.0
            slope += positive
            mass += positive * unit[k, y]
            force += positive * unit[k, y] * stiff[k, y]
            within += positive * unit[k, y] ** 2 * stiff[k, y]
        within -= mass * force / slope
        unit_levels += mass / slope
        force_levels += force / slope
        stiffness += 1.0 / slope
    return within + unit_levels * force_levels / stiffness


@hot
def best_vertex(pull: Floats) -> float:
    """The largest Σ pull z over blocks with γ = 1, which puts each row's mass on one entry."""
    total = 0.0
    for k in range(len(pull)):
        total += _largest(pull, k)
    return total


@hot
def norm(block: Floats) -> float:
    """The Frobenius norm."""
    total = 0.0
    for k in range(len(block)):
        for y in range(block.shape[1]):
            total += block[k, y] ** 2
    return math.sqrt(total)


@hot
def fill(block: Floats, value: float) -> None:
    """Set every entry."""
    for k in range(len(block)):
        for y in range(block.shape[1]):
            block[k, y] = value


@hot
def scale(block: Floats, factor: float) -> None:
    """Multiply every entry."""
    for k in range(len(block)):
        for y in range(block.shape[1]):
            block[k, y] *= factor


@hot
def _largest(pull: Floats, k: int) -> float:
    largest = pull[k, 0]
    for y in range(1, pull.shape[1]):
        largest = max(largest, pull[k, y])
    return largest
