"""The served forecast: a softmax of a weighted sum of the members' log-probabilities.

A weight is the population's plus the entity's own tilt. The population keeps a set of weights for
each *gate*, a kind of situation, and refits them at every merge by Newton's method on a running
quadratic model of the log-loss. The tilt takes an AdaGrad step at every event.

A product of members can be far too sure of itself, so the softmax is mixed with the overall
frequency. That *hedge* is learned for each gate by EM, and kept in the weights' spare lane.
"""

from typing import NamedTuple

import numpy as np

from streamcat.channels.labels.members import (
    DECAY_SLOW,
    FREQUENCY,
    LATENT,
    MARKOV_2,
    MEASURED,
    MEMBERS,
    OWN_MARKOV_1,
    RUN,
    SERVED,
    STEPS,
    octave,
)
from streamcat.channels.layout import Array
from streamcat.kernels.jit import hot, kernel
from streamcat.kernels.linear import solve_symmetric
from streamcat.kernels.simd import (
    LANES,
    Lanes,
    aligned_zeros,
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

GATES = 8
_MEMBERS = len(MEMBERS)

START_WEIGHTS = np.zeros(LANES)
START_WEIGHTS[[LATENT, MARKOV_2, OWN_MARKOV_1, DECAY_SLOW]] = 0.25
START_WEIGHTS[MEASURED] = 0.2
START_WEIGHTS[SERVED] = 0.02

_HEDGE = SERVED
_MIN_HEDGE = 0.0005
_HEDGE_PRIOR_EVENTS = 300.0
_RARE = 2e-5  # a label keeps this much, or a quarter of its overall frequency if that is less
_UNIT = 2.0**16  # sums are integers, in multiples of 1 / _UNIT
_SHARED_STIFFNESS = 10.0
_GATE_STIFFNESS = 60.0
_MAX_MEMORY_EVENTS = 200_000.0
_TILT_RATE = 0.01
_TILT_DAMPING = 25.0

# A gate's quadratic model is a (LANES + 1, LANES) table: the curvature, then a vector. The
# curvature's spare row counts the events that the hedge explained, and all events.
VECTOR = LANES


class Scratch(NamedTuple):
    """Working arrays for blending one forecast."""

    logs: Array  # (codes, LANES)
    odds: Array  # (codes rounded up to LANES,)
    weighted: Array  # (codes + 1, LANES)
    in_use: Array  # (LANES,) 1 for each member that takes part


def new_scratch(codes: int, measured: bool) -> Scratch:
    """Allocate for `codes` codes, with or without the `MEASURED` member."""
    tables = aligned_zeros((3, codes + 1, LANES), np.float32)
    in_use = (np.arange(LANES) < MEASURED + measured).astype(np.float32)
    return Scratch(tables[0], tables[1].ravel(), tables[2], in_use)


@hot
def gate_of(history: Array) -> int:
    """The gate of an entity's situation: how many events it has had, and whether it is in a run."""
    return 2 * (octave(history[STEPS], 7) // 2) + (history[RUN] > 1)


@hot
def blend(members: Array, weights: Array, tilt: Array, scratch: Scratch, out: Array) -> None:
    """Write the served forecast to `out`, and to its own lane of `members`."""
    scale = (1.0 - weights[_HEDGE]) / _softmax(members, weights, tilt, scratch)
    whole = 0.0
    for k in range(len(members)):
        frequency = members[k, FREQUENCY]
        out[k] = scale * scratch.odds[k] + weights[_HEDGE] * frequency + min(frequency / 4, _RARE)
        whole += out[k]
    for k in range(len(members)):
        out[k] /= whole
        members[k, SERVED] = out[k]


@hot
def learn_blend(
    members: Array, outcome: int, weights: Array, tilt: Array, scratch: Scratch, sums: Array
) -> None:
    """Add the log-likelihood's slope and curvature in the weights to the gate's `sums`.

    The forecast is blended again here, because the weights may have moved since it was served.
    """
    codes, logs, weighted = len(members), scratch.logs, scratch.weighted
    scale = 1.0 / _softmax(members, weights, tilt, scratch)
    centre = splat(0.0)
    for k in range(codes):
        centre += load(logs, k) * (scale * scratch.odds[k])
    chance = (1.0 - weights[_HEDGE]) * scale * scratch.odds[outcome]
    # An outcome that only the hedge explains says little about the weights.
    responsibility = chance / (chance + weights[_HEDGE] * members[outcome, FREQUENCY])
    sums[_HEDGE, 0] += np.int64((1.0 - responsibility) * _UNIT)
    sums[_HEDGE, 1] += np.int64(_UNIT)
    slope = (load(logs, outcome) - centre) * responsibility
    tally(sums, VECTOR, slope * _UNIT)

    # Curvature is the mean of the Hessian and the squared slope. The second half keeps a surprise
    # after a long calm, when the Hessian is near zero, from causing a huge step.
    for k in range(codes):
        spread = load(logs, k) - centre
        store(logs, k, spread)
        store(weighted, k, spread * (0.5 * _UNIT * scale * scratch.odds[k]))
    store(weighted, codes, slope * (0.5 * _UNIT))
    for m in range(0, _MEMBERS, 2):  # two rows at a time halve the loop's overhead
        upper, lower = slope * weighted[codes, m], slope * weighted[codes, m + 1]
        for k in range(codes):
            upper += load(logs, k) * weighted[k, m]
            lower += load(logs, k) * weighted[k, m + 1]
        tally(sums, m, upper)
        tally(sums, m + 1, lower)

    _tilt(tilt, slope)


@hot
def _tilt(tilt: Array, slope: Lanes) -> None:
    """Take an AdaGrad step on an entity's tilt.

    `tilt` is (2, LANES): the entity's change to the weights, and its summed squared slopes.
    """
    squares = maximum(load(tilt, 1) * 0.999 + slope * slope, 1e-12)
    store(tilt, 1, squares)
    store(tilt, 0, load(tilt, 0) + _TILT_RATE * slope / sqrt(squares + _TILT_DAMPING))


@hot
def _softmax(members: Array, weights: Array, tilt: Array, scratch: Scratch) -> float:
    """Leave the members' logarithms and the blend's odds in `scratch`; return the odds' sum."""
    codes, odds = len(members), scratch.odds
    mix, top = load(weights, 0) + load(tilt, 0), np.float32(-np.inf)
    for k in range(codes):
        logs = log(maximum(load(members, k), 1e-20)) * load(scratch.in_use, 0)
        store(scratch.logs, k, logs)
        odds[k] = total(logs * mix)
        top = max(top, odds[k])
    for k in range(0, codes, LANES):
        store(odds, k, exp(clip(load(odds, k) - top, -40.0, 0.0)))
    whole = 0.0
    for k in range(codes):
        whole += odds[k]
    return whole


@kernel
def merge_blend(weights: Array, model: Array, sums: Array, events: int, seen: int) -> None:
    """Refit every gate's weights, each held toward the weights that fit all gates together.

    `model[g]` holds A and b of the gate's log-loss, wᵀAw / 2 − bᵀw. Old terms fade, because they
    were expanded around weights that have since moved.
    """
    keep = np.exp(-events / min(seen + 200.0, _MAX_MEMORY_EVENTS))
    pooled = np.zeros((LANES + 1, LANES))
    for g in range(GATES):
        for m in range(_MEMBERS):
            pull = sums[g, VECTOR, m] / _UNIT
            for j in range(_MEMBERS):
                curvature = (sums[g, m, j] + sums[g, j, m]) / (2.0 * _UNIT)
                pull += curvature * weights[g, j]
                model[g, m, j] = keep * model[g, m, j] + curvature
                pooled[m, j] += model[g, m, j]
            model[g, VECTOR, m] = keep * model[g, VECTOR, m] + pull
            pooled[VECTOR, m] += model[g, VECTOR, m]

    shared = _minimise(pooled, START_WEIGHTS.copy(), _SHARED_STIFFNESS)
    for g in range(GATES):
        best = _minimise(model[g].copy(), shared, _GATE_STIFFNESS)
        for m in range(_MEMBERS):
            weights[g, m] = best[m]
        for j in range(2):
            model[g, _HEDGE, j] = keep**4 * model[g, _HEDGE, j] + sums[g, _HEDGE, j] / _UNIT
        hedged = model[g, _HEDGE, 0] + _HEDGE_PRIOR_EVENTS * START_WEIGHTS[_HEDGE]
        weights[g, _HEDGE] = max(hedged / (model[g, _HEDGE, 1] + _HEDGE_PRIOR_EVENTS), _MIN_HEDGE)


@kernel
def _minimise(model: Array, anchor: Array, stiffness: float) -> Array:
    """The minimum of the quadratic model plus stiffness × ‖w − anchor‖² / 2."""
    for m in range(_MEMBERS):
        # The relative term outweighs the rounding in the sums, which could make A indefinite.
        ridge = stiffness + 1e-4 * model[m, m]
        model[m, m] += ridge
        model[VECTOR, m] += ridge * anchor[m]
    solve_symmetric(model, model[VECTOR], _MEMBERS)
    return model[VECTOR]
