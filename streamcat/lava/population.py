"""What entities share in streaming LAMORE: each label's starting (c, φ), and the noise scale σ.

The pairs take a BAM step on the sums of all entities. For σ the EM update hardly moves, because
one label says almost nothing about one step's noise. It follows the forecast error instead: σ
rises when the next outcome shows that an event moved the state too little, and falls when it
moved it too much.
"""

from typing import NamedTuple

import numpy as np

from streamcat.kernels.jit import hot, kernel
from streamcat.lava import bam
from streamcat.lava.particles import Array

START_PAIR = (0.0, 0.9)
START_SIGMA = 0.5

_UNIT = 2.0**20  # sums are integers, in multiples of 1 / _UNIT
_PENALTIES = bam.Penalties(amor=0.0, bayes=300.0, keep=0.0, decay=0.0)
_PERSISTENCE_RANGE = (-0.5, 0.99)
_SIGMA_RANGE = (0.05, 2.5)


class Prior(NamedTuple):
    """The frozen population parameters."""

    pairs: Array  # (codes, 2)
    sigma: Array  # (1,)


class PriorSums(NamedTuple):
    """Additive statistics since the last merge."""

    transitions: Array  # (codes, 5) Σ of 1, z, z², x, xz
    scale: Array  # (2,) Σ of slope, curvature


@hot
def add_transition(pooled: PriorSums, label: int, gram: Array, cross: Array, own: int) -> None:
    """Pool one dimension's BAM sums."""
    moments = (1.0, gram[0, own], gram[own, own], cross[0], cross[own])
    for j in range(5):
        pooled.transitions[label, j] += np.int64(moments[j] * _UNIT)


@hot
def add_scale_signal(pooled: PriorSums, slope: float, curvature: float) -> None:
    """Pool one forecast's evidence about σ."""
    pooled.scale[0] += np.int64(slope * _UNIT)
    pooled.scale[1] += np.int64(curvature * _UNIT)


@kernel
def merge_prior(prior: Prior, pooled: PriorSums) -> None:
    """Move the population parameters by what the entities saw."""
    gram, cross, memory = np.empty((2, 2)), np.empty(2), np.zeros((2, 2))
    for label in range(len(prior.pairs)):
        sums, pair = pooled.transitions[label], prior.pairs[label]
        if sums[0]:
            gram[0, 0], gram[1, 1] = sums[0] / _UNIT, sums[2] / _UNIT
            gram[0, 1] = gram[1, 0] = sums[1] / _UNIT
            cross[0], cross[1] = sums[3] / _UNIT, sums[4] / _UNIT
            bam.update_pair(pair, memory, gram, cross, 0.0, _PENALTIES)
            pair[1] = min(max(pair[1], _PERSISTENCE_RANGE[0]), _PERSISTENCE_RANGE[1])

    newton_step = pooled.scale[0] / (pooled.scale[1] + 30.0 * _UNIT)
    sigma = prior.sigma[0] * np.exp(min(max(0.6 * newton_step, -0.1), 0.1))
    prior.sigma[0] = min(max(sigma, _SIGMA_RANGE[0]), _SIGMA_RANGE[1])
