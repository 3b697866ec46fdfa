"""One learned correction of a forecast:  p(k) ∝ base(k) exp(Σ_f w_f x_f(k)).

Most features are *contexts*, such as "after label a, on a Monday". A context has a row in a hashed
table, with x(k) = ln(outcomes of k / those that the base expected) there. The weights say how far
each family of contexts is to be believed, so one that is useless costs almost nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from streamcat.channels.layout import Array
from streamcat.kernels.jit import hot, kernel
from streamcat.kernels.linear import solve_symmetric
from streamcat.kernels.simd import (
    LANES,
    clip,
    exp,
    load,
    log,
    maximum,
    splat,
    sqrt,
    store,
    tally,
    total,
)

TEMPERATURE = 0  # the first feature is the base's own logarithm

_HEDGE = 0.01  # of the base, which bounds the harm of a correction that is wrong
_UNIT = 2.0**16  # sums are integers, in multiples of 1 / _UNIT
_OUTCOME = 1 << 32  # a count has its outcomes above this bit, and their expected number below
_MAX_ROW_EVENTS = 5000.0
_MAX_MEMORY_EVENTS = 200_000.0
_TILT_DAMPING = 4.0


class Stage(NamedTuple):
    """The arrays of one correction. A channel has two: one at issue, and one on arrival.

    F is the number of features. W is F, and K the number of codes, rounded up to whole vectors.
    """

    offsets: Array  # (rows, K) frozen
    weights: Array  # (W,) frozen
    counts: Array  # (rows, K) int64 additions
    slopes: Array  # (F + 1, W) int64: the curvature, then the slope
    features: Array  # (F, K) scratch: the dense ones, and then the contexts
    rows: Array  # (families,) scratch: each context's row
    base: Array  # (K,) scratch
    chances: Array  # (K,) scratch
    slope: Array  # (W,) scratch


@hot
def correct(stage: Stage, base: Array, tilt: Array, out: Array) -> None:
    """Write the corrected `base` forecast to `out`, which may be the same array.

    The caller has filled in the stage's dense features and its `rows`.

    `tilt` is the entity's own change to the first weights.
    """
    codes, features, chances = len(base), stage.features, stage.chances
    dense = len(features) - len(stage.rows)
    for k in range(0, codes, LANES):
        store(stage.base, k, 0.0)
    for k in range(codes):
        stage.base[k] = base[k]
    whole = 0.0
    for k in range(0, codes, LANES):
        store(features[TEMPERATURE], k, log(maximum(load(stage.base, k), 1e-4)))
        shift = splat(0.0)
        for f in range(dense):
            shift += load(features[f], k) * (stage.weights[f] + (tilt[f] if f < len(tilt) else 0.0))
        for c in range(len(stage.rows)):
            row = load(stage.offsets[stage.rows[c]], k)
            store(features[dense + c], k, row)
            shift += row * stage.weights[dense + c]
        odds = load(stage.base, k) * exp(clip(shift, -30.0, 30.0))
        store(chances, k, odds)
        whole += total(odds)
    for k in range(0, codes, LANES):
        store(chances, k, load(chances, k) * (1.0 / whole))
    whole = 0.0
    for k in range(codes):
        out[k] = (1.0 - _HEDGE) * chances[k] + _HEDGE * base[k]
        whole += out[k]
    for k in range(codes):
        out[k] /= whole


@hot
def learn(stage: Stage, codes: int, outcome: int) -> None:
    """Add the outcome of the forecast that `correct` last gave to the stage's sums.

    The log-likelihood's slope in each weight is left in `stage.slope`, for `learn_tilt`.
    """
    features, slope, size = stage.features, stage.slope, len(stage.features)
    for row in stage.rows:
        stage.counts[row, outcome] += _OUTCOME
        for k in range(0, codes, LANES):
            tally(stage.counts[row], k, load(stage.base, k) * _UNIT)
    # An outcome that only the hedge explains says little about the weights.
    responsibility = stage.chances[outcome] / (
        stage.chances[outcome] + _HEDGE * stage.base[outcome]
    )
    for f in range(size):
        mean = splat(0.0)
        for k in range(0, codes, LANES):
            mean += load(features[f], k) * load(stage.chances, k)
        slope[f] = responsibility * (features[f, outcome] - total(mean))
    for w in range(0, size, LANES):
        scaled = load(slope, w) * _UNIT
        tally(stage.slopes[size], w, scaled)
        for f in range(w, size):
            tally(stage.slopes[f], w, scaled * slope[f])


@hot
def learn_tilt(tilt: Array, slope: Array, rates: Array) -> None:
    """Take an AdaGrad step on an entity's tilt.

    `tilt` is (2, LANES): the entity's change to the weights, and its summed squared slopes.
    """
    gradient = load(slope, 0)
    squares = maximum(load(tilt[1], 0) * 0.999 + gradient * gradient, 1e-12)
    store(tilt[1], 0, squares)
    store(tilt[0], 0, load(tilt[0], 0) + load(rates, 0) * gradient / sqrt(squares + _TILT_DAMPING))


@kernel
def merge_contexts(
    offsets: Array, history: Array, counts: Array, codes: int, prior: float, fade: float
) -> None:
    """Add a period's counts to each context's history, and recompute its offsets.

    `history` is (rows, 2, K): the outcomes, and their expected number. Old counts fade, because the
    base forecast that they were compared with has since improved.
    """
    for row in range(len(counts)):
        fresh = 0
        for k in range(codes):
            fresh += counts[row, k] >> 32
        if not fresh:
            continue
        seen, earlier = history[row], 0.0
        for k in range(codes):
            earlier += seen[0, k]
        keep = math.exp(-fresh / min(fade * (earlier + 50.0), _MAX_ROW_EVENTS))
        for k in range(codes):
            seen[0, k] = keep * seen[0, k] + (counts[row, k] >> 32) + 1e-20
            seen[1, k] = keep * seen[1, k] + (counts[row, k] & (_OUTCOME - 1)) / _UNIT + 1e-20
        for k in range(0, codes, LANES):
            ratio = (load(seen[0], k) + prior) / (load(seen[1], k) + prior)
            store(offsets[row], k, clip(log(ratio), -6.0, 6.0))


@kernel
def merge_weights(
    weights: Array,
    model: Array,
    slopes: Array,
    start: Array,
    stiffness: Array,
    events: int,
    seen: int,
) -> None:
    """Refit a stage's weights by Newton's method on a fading quadratic model of the log-loss."""
    size = len(start)
    keep = math.exp(-events / min(0.5 * seen + 200.0, _MAX_MEMORY_EVENTS))
    system, target = np.empty((size, size)), np.empty(size)
    for f in range(size):
        pull = slopes[size, f] / _UNIT
        for g in range(size):
            curvature = slopes[max(f, g), min(f, g)] / _UNIT
            pull += curvature * weights[g]
            system[f, g] = model[f, g] = keep * model[f, g] + curvature
        model[size, f] = keep * model[size, f] + pull
        ridge = stiffness[f] + 1e-4 * model[f, f]
        system[f, f] += ridge
        target[f] = model[size, f] + ridge * start[f]
    solve_symmetric(system, target, size)
    for f in range(size):
        weights[f] += min(max(target[f] - weights[f], -0.3), 0.3)
