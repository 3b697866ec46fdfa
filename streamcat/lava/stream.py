"""Streaming LAMORE: one filter step and one BAM step per event, for each of many entities.

An entity's log-odds are the population's plus its latent state, so label k has probability
∝ frequency[k] exp(x_k). A label gets a latent dimension when the entity first shows it. All other
labels stay at x = 0 and together form the reference, which is never left empty. When there are
more labels than dimensions, the one that the entity has gone longest without gives up its place.
"""

from typing import Any, NamedTuple

import numpy as np

from streamcat.kernels.jit import hot
from streamcat.kernels.simd import (
    LANES,
    aligned_zeros,
    clip,
    load,
    load_high,
    load_low,
    store,
    store_pair,
)
from streamcat.lava import bam
from streamcat.lava.noise import NORMALS, derive, normals_start, uniform
from streamcat.lava.particles import (
    LOG_ODDS_LIMIT,
    Array,
    is_diagonal,
    mean,
    normalise,
    propagate,
    resample,
    select,
    softmax,
)
from streamcat.lava.population import Prior, PriorSums, add_scale_signal, add_transition
from streamcat.lava.resolution import coarsen, combine

_PENALTIES = bam.Penalties(amor=0.005, bayes=50.0, keep=0.04, decay=0.9995)
_RESOLUTION = 1024.0  # stored particles are 16-bit multiples of 1 / _RESOLUTION
_MAX_START_SPREAD = 3.0

IN_USE, FINE, COARSE = range(3)  # the sets of coefficients
LABEL, LAST_SHOWN = range(2)  # the rows of `tracks`
# The rows of `outlook`: the next x, its label's chance, and the last event's part in that x.
MEAN, SHARE, KICK = range(3)


class Latent(NamedTuple):
    """Every entity's filter. Each array has a leading axis of entities; see `latent_layout`."""

    cloud: Array
    dims: Array
    tracks: Array
    outlook: Array
    coefficients: Array
    memory: Array


def latent_layout(dims: int, particles: int, full: bool) -> dict[str, tuple[Any, tuple[int, ...]]]:
    """The type and shape of one entity's arrays."""
    sums = bam.new_sums(dims, full)
    return {
        "cloud": (np.int32, (dims, -(-particles // LANES) * LANES)),  # x_t and its ancestor
        "dims": (np.int64, ()),  # how many are in use
        "tracks": (np.int64, (2, dims)),
        "outlook": (
            np.float64,
            (3, dims),
        ),  # see MEAN, SHARE and KICK
        "coefficients": (np.float64, (3, *sums.cross.shape)),
        "memory": (np.float64, (2, *sums.gram.shape)),  # of the fine and the coarse estimate
    }


class Workspace(NamedTuple):
    """Scratch for one entity's step."""

    parents: Array  # (D, P) x_{t-1}
    grandparents: Array  # (D, P) x_{t-2}
    children: Array  # (D, P) x_t
    shares: Array  # (D + 1, P)
    marks: Array  # (P + 1,) or longer
    ancestors: Array  # (P,)
    packed: Array  # (P,)
    base: Array  # (D + 1,) population frequency of each dimension, then of the reference
    target: Array  # (D,) μ̂
    sums: bam.Sums


def new_workspace(latent: Latent) -> Workspace:
    """Allocate scratch to match."""
    _, dims, count = latent.cloud.shape
    clouds = aligned_zeros((7, dims + 1, count), np.float32)
    indices = clouds[4:].view(np.int32).reshape(3, -1)
    return Workspace(
        *(clouds[0], clouds[1], clouds[2], clouds[3], indices[0]),
        *(indices[1, :count], indices[2, :count], np.zeros(dims + 1), np.zeros(dims)),
        bam.new_sums(dims, full=latent.coefficients.shape[-1] > 2),
    )


@hot
def learn(
    latent: Latent,
    row: int,
    label: int,
    step: int,
    key: np.uint64,
    counts: Array,
    frequency: Array,
    prior: Prior,
    pooled: PriorSums,
    work: Workspace,
) -> None:
    """Take in the entity's event number `step` (from 0).

    `counts` are its earlier labels and `frequency` the population's, both by code. Code 0 stands
    for every label that is not modelled.
    """
    _signal_scale(latent, row, label, pooled)
    shown, started = _track(latent, row, label, step, key, len(frequency) - 1, prior)
    dims = latent.dims[row]
    if dims:
        weigh(latent, row, shown, derive(key, step), frequency, prior.sigma[0], work)
        if not started:  # a dimension starts because its label came, which is no fair sample
            _aim(latent.tracks[row, LABEL], dims, counts, work)
            _adapt(latent, row, step, work.shares[shown], prior, pooled, work)
        renew(latent.cloud[row], dims, work.shares[shown], derive(key, step), work)


@hot
def forecast(
    latent: Latent,
    row: int,
    step: int,
    key: np.uint64,
    frequency: Array,
    sigma: float,
    work: Workspace,
    out: Array,
) -> None:
    """out[k] = E[softmax(x)_k] for the entity's event number `step`."""
    dims, outlook, model = latent.dims[row], latent.outlook[row], latent.coefficients[row, IN_USE]
    reference = 1.0
    if dims:
        _move(latent, row, derive(key, step), frequency, sigma, work)
        reference = mean(work.shares[dims]) / work.base[dims]
    for k in range(len(frequency)):
        out[k] = reference * frequency[k]
    for d in range(dims):
        outlook[KICK, d] = -_coast(model, d, dims, outlook[MEAN])
    for d in range(dims):
        outlook[SHARE, d] = out[latent.tracks[row, LABEL, d]] = mean(work.shares[d])
        outlook[MEAN, d] = mean(work.children[d])
        outlook[KICK, d] += outlook[MEAN, d]


@hot
def weigh(
    latent: Latent,
    row: int,
    shown: int,
    key: np.uint64,
    frequency: Array,
    sigma: float,
    work: Workspace,
) -> float:
    """Move the particles, leave their weights in `work.shares[shown]`, and give the likelihood."""
    _move(latent, row, key, frequency, sigma, work)
    return normalise(work.shares[shown])


@hot
def renew(cloud: Array, dims: int, weights: Array, key: np.uint64, work: Workspace) -> None:
    """Resample. A particle and its ancestor share one word, so they travel together."""
    resample(weights, uniform(key), work.marks, work.ancestors)
    for d in range(dims):
        for i in range(0, len(weights), LANES):
            child = clip(load(work.children[d], i), -LOG_ODDS_LIMIT, LOG_ODDS_LIMIT)
            store_pair(work.packed, i, child * _RESOLUTION, load(work.parents[d], i) * _RESOLUTION)
        select(work.packed, work.ancestors, cloud[d])


@hot
def drop_label(latent: Latent, row: int, label: int) -> None:
    """Free the dimension of a code that now stands for another label, by starting afresh."""
    for d in range(latent.dims[row]):
        if latent.tracks[row, LABEL, d] == label:
            latent.dims[row] = 0


@hot
def _move(
    latent: Latent, row: int, key: np.uint64, frequency: Array, sigma: float, work: Workspace
) -> None:
    dims, cloud = latent.dims[row], latent.cloud[row]
    rest = 1.0
    for d in range(dims):
        work.base[d] = frequency[latent.tracks[row, LABEL, d]]
        rest -= work.base[d]
        for i in range(0, cloud.shape[1], LANES):
            store(work.parents[d], i, load_high(cloud[d], i) * (1.0 / _RESOLUTION))
    work.base[dims] = max(rest, frequency[0])
    propagate(latent.coefficients[row, IN_USE], sigma, work.parents, dims, key, work.children)
    softmax(work.children, dims, work.base, work.shares)


@hot
def _coast(model: Array, d: int, dims: int, state: Array) -> float:
    """(c + Φ state)[d]: where the state would have gone had no event corrected it."""
    if is_diagonal(model):
        return model[d, 0] + model[d, 1] * state[d]
    moved = model[d, 0]
    for j in range(dims):
        moved += model[d, 1 + j] * state[j]
    return moved


@hot
def _track(
    latent: Latent, row: int, label: int, step: int, key: np.uint64, labels: int, prior: Prior
) -> tuple[int, bool]:
    """The label's dimension, or `dims` if it is in the reference; and whether it starts now."""
    tracks, dims = latent.tracks[row], latent.dims[row]
    room, stalest = tracks.shape[1], 0
    for d in range(dims):
        if tracks[LABEL, d] == label:
            tracks[LAST_SHOWN, d] = step
            return d, False
        if tracks[LAST_SHOWN, d] < tracks[LAST_SHOWN, stalest]:
            stalest = d
    if label == 0 or room == 0 or dims >= labels - 1:
        return dims, False
    d = dims if dims < room else stalest
    latent.dims[row] = max(dims, d + 1)
    tracks[LABEL, d], tracks[LAST_SHOWN, d] = label, step
    _start(latent, row, d, prior.pairs[label], prior.sigma[0], derive(key, -2 - step))
    return d, True


@hot
def _start(latent: Latent, row: int, d: int, pair: Array, sigma: float, key: np.uint64) -> None:
    """Give dimension d the population's (c, φ), and particles from its stationary distribution."""
    coefficients, memory, cloud = latent.coefficients[row], latent.memory[row], latent.cloud[row, d]
    c, phi, dims = pair[0], pair[1], latent.dims[row]
    diagonal = is_diagonal(coefficients)
    if not diagonal:
        for j in range(dims):
            coefficients[FINE, d, 1 + j] = coefficients[FINE, j, 1 + d] = 0.0
    coefficients[FINE, d, 0], coefficients[FINE, d, 1 if diagonal else 1 + d] = c, phi
    for estimate in range(2):
        gram = memory[estimate, d if diagonal else 0]
        for a in range(len(gram)):
            for b in range(len(gram)):
                gram[a, b] = 0.0
    first, stop = (d, d + 1) if diagonal else (0, dims)
    fine, coarse = coefficients[FINE, first:stop], coefficients[COARSE, first:stop]
    coarsen(fine, stop - first, coarse)
    combine(fine, coarse, stop - first, coefficients[IN_USE, first:stop])

    spread = min(sigma / np.sqrt(1.0 - phi * phi), _MAX_START_SPREAD)
    centre = min(max(c / (1.0 - phi), -spread), spread)
    latent.outlook[row, MEAN, d] = centre
    older, newer = normals_start(derive(key, 0)), normals_start(derive(key, 1))
    for i in range(0, len(cloud), LANES):
        parent = centre + spread * load(NORMALS, older + i)
        child = clip(c + phi * parent + sigma * load(NORMALS, newer + i), -20.0, 20.0)
        store_pair(cloud, i, child * _RESOLUTION, parent * _RESOLUTION)


@hot
def _aim(labels: Array, dims: int, counts: Array, work: Workspace) -> None:
    """μ̂: the entity's smoothed log-odds against the reference, less the population's."""
    rest = 0.0
    for k in range(len(counts)):
        rest += counts[k]
    for d in range(dims):
        rest -= counts[labels[d]]
    reference = 1.0 / (max(rest, 0.0) / work.base[dims] + 2.0)
    for d in range(dims):
        work.target[d] = np.log(np.float32((counts[labels[d]] / work.base[d] + 2.0) * reference))


@hot
def _adapt(
    latent: Latent,
    row: int,
    step: int,
    weights: Array,
    prior: Prior,
    pooled: PriorSums,
    work: Workspace,
) -> None:
    """BAM at every event, and at low resolution at every second one."""
    coefficients, memory, dims = latent.coefficients[row], latent.memory[row], latent.dims[row]
    sums, diagonal = work.sums, is_diagonal(coefficients)
    bam.gather(weights, work.parents, work.children, dims, sums)
    bam.update(coefficients[FINE], memory[0], sums, work.target, dims, _PENALTIES)

    # A young entity follows the population, which may still be learning fast.
    follow = 1.0 / (step + 10.0)
    for d in range(dims):
        label, fine = latent.tracks[row, LABEL, d], coefficients[FINE, d]
        gram, own = (sums.gram[d], 1) if diagonal else (sums.gram[0], 1 + d)
        add_transition(pooled, label, gram, sums.cross[d], own)
        fine[0] += follow * (prior.pairs[label, 0] - fine[0])
        fine[own] += follow * (prior.pairs[label, 1] - fine[own])

    if step % 2:
        for d in range(dims):
            for i in range(0, len(weights), LANES):
                store(work.grandparents[d], i, load_low(latent.cloud[row, d], i) / _RESOLUTION)
        bam.gather(weights, work.grandparents, work.children, dims, sums)
        bam.update(coefficients[COARSE], memory[1], sums, work.target, dims, _PENALTIES)
    combine(coefficients[FINE], coefficients[COARSE], dims, coefficients[IN_USE])


@hot
def _signal_scale(latent: Latent, row: int, label: int, pooled: PriorSums) -> None:
    """Slope and curvature of the last forecast's log-likelihood, were its kick stretched."""
    slope = first = second = 0.0
    for d in range(latent.dims[row]):
        kick = min(max(latent.outlook[row, KICK, d], -4.0), 4.0)
        share = latent.outlook[row, SHARE, d]
        first, second = first + share * kick, second + share * kick * kick
        if latent.tracks[row, LABEL, d] == label:
            slope = kick
    add_scale_signal(pooled, slope - first, second - first * first)
