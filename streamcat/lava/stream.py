"""Streaming LAVA-Cat: one filter step and one BAM step per event, for each of many entities.

An entity's log-odds are the population's plus its latent state, so label k has probability
∝ frequency[k] exp(x_k). A label gets a dimension when the entity first shows it. All other labels
stay at x = 0 and together form the *rest*. When there are more labels than dimensions, the one that
the entity has gone longest without gives up its place.
"""

from typing import Any, NamedTuple

import numpy as np

from streamcat.kernels.jit import hot
from streamcat.kernels.simd import LANES, aligned_zeros, clip, load, load_high, store, store_high
from streamcat.lava import population, scoring, tangents
from streamcat.lava.noise import NORMALS, derive, normals_start, uniform
from streamcat.lava.particles import (
    LOG_ODDS_LIMIT,
    Array,
    is_diagonal,
    mean,
    mean_square,
    normalise,
    propagate_one,
    resample,
    select,
    softmax,
)
from streamcat.lava.population import NOISE, Prior
from streamcat.lava.scoring import MU, PHI, SIGMA
from streamcat.lava.tangents import GAP, GAP_THETA

_RESOLUTION = 1024.0  # stored particles are 16-bit multiples of 1 / _RESOLUTION
_MAX_START_VARIANCE = 9.0
_TINY = 1e-6

LABEL, LAST_SHOWN = range(2)  # the rows of `tracks`


class Latent(NamedTuple):
    """Every entity's filter. Each array has a leading axis of entities; see `latent_layout`."""

    cloud: Array
    dims: Array
    tracks: Array
    expected: Array
    tangents: Array
    evidence: Array
    couplings: Array


def latent_layout(dims: int, particles: int, full: bool) -> dict[str, tuple[Any, tuple[int, ...]]]:
    """The type and shape of one entity's arrays. The last three work from zeros."""
    return {
        "cloud": (np.int32, (dims, -(-particles // LANES) * LANES)),  # in each word's high half
        "dims": (np.int64, ()),  # how many are in use
        "tracks": (np.int64, (2, dims)),
        "expected": (np.float64, (dims,)),  # the mean of the next x
        "tangents": (np.float64, (dims, tangents.TANGENTS)),
        "evidence": (np.float64, (dims, scoring.EVIDENCE)),
        "couplings": (np.float64, (dims, dims * full, 2)),  # Φ off its diagonal
    }


class Workspace(NamedTuple):
    """Scratch for one entity's step."""

    parents: Array  # (D, P) x_{t-1}
    children: Array  # (D, P) x_t
    shares: Array  # (D + 1, P)
    marks: Array  # (P + 1,) or longer
    ancestors: Array  # (P,)
    packed: Array  # (P,)
    base: Array  # (D + 1,) population frequency of each dimension, then of the rest
    chances: Array  # (D + 1,) the forecast of the same
    gaps: Array  # (D,) each dimension's distance from its level, a step ago
    slopes: Array  # (population.SIZE,)
    estimates: Array  # (D, scoring.ESTIMATES)
    model: Array  # [c Φ], as in `particles`


def new_workspace(latent: Latent) -> Workspace:
    """Allocate scratch to match."""
    _, dims, count = latent.cloud.shape
    clouds = aligned_zeros((6, dims + 2, count), np.float32)
    indices = clouds[3:].view(np.int32).reshape(3, -1)
    return Workspace(
        *(clouds[0], clouds[1], clouds[2], indices[0], indices[1, :count], indices[2, :count]),
        *(np.zeros(dims + 1), np.zeros(dims + 1), np.zeros(dims), np.zeros(population.SIZE)),
        np.zeros((dims, scoring.ESTIMATES)),
        np.zeros((dims, 1 + max(latent.couplings.shape[2], 1))),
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
    pooled: Array,
    work: Workspace,
) -> None:
    """Take in the entity's event number `step` (from 0).

    `counts` are its earlier labels and `frequency` the population's, both by code. Code 0 stands
    for every label that is not modelled. `pooled` gathers the population's evidence, by code.
    """
    shown, step_key = _find(latent, row, label, step), derive(key, step)
    if latent.dims[row]:
        _move(latent, row, step_key, frequency, prior, work)
        _adapt(latent, row, shown, step, prior, pooled, work)
    if label and shown == latent.dims[row] and latent.tracks.shape[2]:
        # The dimension starts because its label came, so this event can only tell of its level.
        shown = _place(latent, row, label, step)
        _start(latent, row, shown, label, prior, derive(key, -2 - step))
        _move(latent, row, step_key, frequency, prior, work)
        _correct(latent, row, shown, shown, _attenuation(latent.dims[row], work), work)
    if latent.dims[row]:
        _aim(latent, row, label, counts, frequency)
        _renew(latent.cloud[row], latent.dims[row], work.shares[shown], step_key, work)


@hot
def forecast(
    latent: Latent,
    row: int,
    step: int,
    key: np.uint64,
    frequency: Array,
    prior: Prior,
    work: Workspace,
    out: Array,
) -> None:
    """out[k] = E[softmax(x)_k] for the entity's event number `step`."""
    dims, rest = latent.dims[row], 1.0
    if dims:
        _move(latent, row, derive(key, step), frequency, prior, work)
        rest = work.chances[dims] / work.base[dims]
    for k in range(len(frequency)):
        out[k] = rest * frequency[k]
    for d in range(dims):
        out[latent.tracks[row, LABEL, d]] = work.chances[d]
        latent.expected[row, d] = mean(work.children[d])


@hot
def drop_label(latent: Latent, row: int, label: int) -> None:
    """Free the dimension of a code that now stands for another label, by starting afresh."""
    for d in range(latent.dims[row]):
        if latent.tracks[row, LABEL, d] == label:
            latent.dims[row] = 0


@hot
def _move(
    latent: Latent, row: int, key: np.uint64, frequency: Array, prior: Prior, work: Workspace
) -> None:
    """Step the particles ahead under the entity's estimates, and forecast from them."""
    dims, cloud = latent.dims[row], latent.cloud[row]
    scoring.estimate(latent.evidence[row], latent.tracks[row, LABEL, :dims], prior, work.estimates)
    rest = 1.0
    for d in range(dims):
        work.base[d] = frequency[latent.tracks[row, LABEL, d]]
        rest -= work.base[d]
        _write_row(work.model, d, dims, work.estimates, latent.couplings[row])
        for i in range(0, cloud.shape[1], LANES):
            store(work.parents[d], i, load_high(cloud[d], i) * (1.0 / _RESOLUTION))
    work.base[dims] = max(rest, frequency[0])
    for d in range(dims):
        sigma = work.estimates[d, SIGMA]
        propagate_one(work.model, sigma, work.parents, d, dims, key, work.children)
    softmax(work.children, dims, work.base, work.shares)
    for d in range(dims + 1):
        work.chances[d] = mean(work.shares[d])


@hot
def _write_row(model: Array, d: int, dims: int, estimates: Array, couplings: Array) -> None:
    """Row d of [c Φ], where c = (I − Φ) μ."""
    if is_diagonal(model):
        model[d, 0], model[d, 1] = (1.0 - estimates[d, PHI]) * estimates[d, MU], estimates[d, PHI]
        return
    model[d, 0] = estimates[d, MU]
    for j in range(dims):
        model[d, 1 + j] = estimates[d, PHI] if j == d else couplings[d, j, 0]
        model[d, 0] -= model[d, 1 + j] * estimates[j, MU]


@hot
def _renew(cloud: Array, dims: int, weights: Array, key: np.uint64, work: Workspace) -> None:
    """Resample by `weights`, each particle's chance of the outcome."""
    normalise(weights)
    resample(weights, uniform(key), work.marks, work.ancestors)
    for d in range(dims):
        for i in range(0, len(weights), LANES):
            child = clip(load(work.children[d], i), -LOG_ODDS_LIMIT, LOG_ODDS_LIMIT)
            store_high(work.packed, i, child * _RESOLUTION)
        select(work.packed, work.ancestors, cloud[d])


@hot
def _find(latent: Latent, row: int, label: int, step: int) -> int:
    """The label's dimension, marked as just shown, or `dims` if the label is among the rest."""
    for d in range(latent.dims[row]):
        if latent.tracks[row, LABEL, d] == label:
            latent.tracks[row, LAST_SHOWN, d] = step
            return d
    return latent.dims[row]


@hot
def _place(latent: Latent, row: int, label: int, step: int) -> int:
    """Give the label a free dimension, or else the stalest."""
    tracks, d = latent.tracks[row], latent.dims[row]
    if d < tracks.shape[1]:
        latent.dims[row] += 1
    else:
        d = 0
        for other in range(tracks.shape[1]):
            if tracks[LAST_SHOWN, other] < tracks[LAST_SHOWN, d]:
                d = other
    tracks[LABEL, d], tracks[LAST_SHOWN, d] = label, step
    return d


@hot
def _start(latent: Latent, row: int, d: int, label: int, prior: Prior, key: np.uint64) -> None:
    """Clear dimension d, and draw it from the population's stationary distribution."""
    for k in range(scoring.EVIDENCE):
        latent.evidence[row, d, k] = 0.0
    for j in range(latent.couplings.shape[2]):
        for k in range(2):
            latent.couplings[row, d, j, k] = latent.couplings[row, j, d, k] = 0.0
    phi = np.tanh(population.value(prior, label, population.THETA))
    variance = np.exp(2.0 * population.value(prior, label, NOISE)) / (1.0 - phi * phi)
    variance = min(variance, _MAX_START_VARIANCE)
    tangents.start(latent.tangents[row, d], phi, variance)
    level, draws = population.value(prior, label, population.LEVEL), normals_start(key)
    for i in range(0, latent.cloud.shape[2], LANES):
        x = level + np.sqrt(variance) * load(NORMALS, draws + i)
        store_high(latent.cloud[row, d], i, x * _RESOLUTION)


@hot
def _aim(latent: Latent, row: int, label: int, counts: Array, frequency: Array) -> None:
    """μ̂: how much commoner each label is in the entity, smoothed, than in the population."""
    events = 1.0
    for k in range(len(counts)):
        events += counts[k]
    for d in range(latent.dims[row]):
        k = latent.tracks[row, LABEL, d]
        ratio = ((counts[k] + (k == label)) / frequency[k] + 2.0) / (events + 2.0)
        latent.evidence[row, d, scoring.TARGET] = np.log(np.float32(ratio))


@hot
def _adapt(
    latent: Latent, row: int, shown: int, step: int, prior: Prior, pooled: Array, work: Workspace
) -> None:
    """Turn each dimension's residual into evidence, for the entity and for the population.

    The slope of ln p(outcome) in a dimension's mean is about κ (shown − chance).
    """
    dims, slopes = latent.dims[row], latent.tangents[row]
    for d in range(dims):
        work.gaps[d] = slopes[d, GAP]
        tangents.predict(slopes[d], work.estimates[d, PHI], work.estimates[d, SIGMA])
    kappa, overlap = _attenuation(dims, work), _overlap(slopes, dims, work.chances)
    for d in range(dims):
        label, chance = latent.tracks[row, LABEL, d], work.chances[d]
        sums, estimates = latent.evidence[row, d], work.estimates[d]
        residual = kappa * ((d == shown) - chance)
        weight = kappa * kappa * overlap * chance * abs(1.0 - chance)
        log_sigma = population.value(prior, label, NOISE)
        scoring.add_theta(sums, slopes[d], estimates, log_sigma, residual, weight, step)
        scoring.population_slopes(slopes[d], estimates, work.slopes)
        population.add_forecast(pooled[label], work.slopes, residual, weight)
        if latent.couplings.shape[2]:
            pairs, phi = latent.couplings[row, d], estimates[PHI]
            scoring.add_couplings(pairs, d, work.gaps[:dims], slopes[d], phi, residual, weight)
        _correct(latent, row, d, shown, kappa, work)


@hot
def _correct(latent: Latent, row: int, d: int, shown: int, kappa: float, work: Workspace) -> None:
    """Add the outcome to dimension d's level and tangents."""
    chance, rest = work.chances[d], work.chances[latent.dims[row]]
    residual, slopes = kappa * ((d == shown) - chance), latent.tangents[row, d]
    # When all dimensions move at once, each one's information is its chance p. Against the rest
    # alone, which stays put, it is p (1 − p).
    weight = kappa * chance * max(1.0 - chance * rest / (abs(1.0 - chance) + _TINY), 0.0)
    scoring.add_level(latent.evidence[row, d], slopes, work.estimates[d], residual, kappa * weight)
    tangents.correct(slopes, residual, weight)


@hot
def _attenuation(dims: int, work: Workspace) -> float:
    """κ: how much less the forecast follows the mean than it would if the state were known."""
    known = averaged = 1.0 + _TINY
    for d in range(dims + 1):
        known -= mean_square(work.shares[d])
        averaged -= work.chances[d] ** 2
    return min(max(known, _TINY) / max(averaged, _TINY), 1.0)


@hot
def _overlap(slopes: Array, dims: int, chances: Array) -> float:
    """The information on a θ that all dimensions share, over the sum of each one's own."""
    first, second, apart = 0.0, _TINY, _TINY
    for d in range(dims):
        moment = chances[d] * slopes[d, GAP_THETA] ** 2
        first += chances[d] * slopes[d, GAP_THETA]
        second, apart = second + moment, apart + moment * abs(1.0 - chances[d])
    return min(max(second - first * first, 0.0) / apart, 2.0)
