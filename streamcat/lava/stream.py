"""Streaming LAVA-Cat: one filter step and one BAM step per event, for each of many entities.

An entity's log-odds are the population's plus its latent state, so label k has probability
∝ frequency[k] exp(x_k). A label gets a dimension when the entity first shows it. All other labels
stay at x = 0 and together form the *rest*. When there are more labels than dimensions, the one that
the entity has gone longest without gives up its place.

During a step, dimension d is lane d % `LANES` of table d // `LANES`, and all are worked at once.
"""

from typing import Any, NamedTuple

import numpy as np

from streamcat.kernels.jit import hot
from streamcat.kernels.simd import (
    LANES,
    aligned_zeros,
    load,
    log,
    maximum,
    prefetch_row,
    store,
    total,
)
from streamcat.lava import cloud, population, scoring, tangents
from streamcat.lava.noise import derive
from streamcat.lava.particles import Array, is_diagonal
from streamcat.lava.population import LEVEL, NOISE, SIZE, THETA, Prior
from streamcat.lava.scoring import ESTIMATES, EVIDENCE, MU, PHI, SIGMA, TARGET, USUAL
from streamcat.lava.tangents import GAP, GAP_THETA, TANGENTS

_MAX_START_VARIANCE = 9.0
_TINY = 1e-6

LABEL, LAST_SHOWN = range(2)  # the rows of `tracks`
# An entity's `prospect` holds three numbers of its last forecast: the chance of the rest, that
# chance over the rest's frequency, and κ (see `cloud.weigh`).
_REST, _REST_SCALE, _KAPPA = range(3)
# The rows of a table of outcomes: each dimension's chance, the slope of ln p(outcome) in its mean,
# and the information on its x and on its level.
_CHANCE, _RESIDUAL, _INFORMATION, _LEVEL_INFORMATION = range(4)
_OUTCOMES = 4


class Latent(NamedTuple):
    """Every entity's filter. Each array has a leading axis of entities; see `latent_layout`."""

    cloud: Array
    cloud_weights: Array
    dims: Array
    tracks: Array
    expected: Array
    chances: Array
    prospect: Array
    tangents: Array
    evidence: Array
    couplings: Array


def latent_layout(dims: int, particles: int, full: bool) -> dict[str, tuple[Any, tuple[int, ...]]]:
    """The type and shape of one entity's arrays. Those that format 1 lacks work from zeros."""
    count = -(-particles // LANES) * LANES
    return {
        "cloud": (np.int16, (dims, count)),
        "cloud_weights": (np.uint16, (count * (dims > 0),)),
        "dims": (np.int64, ()),  # how many are in use
        "tracks": (np.int64, (2, dims)),
        "expected": (np.float64, (dims,)),  # the mean of the next x
        "chances": (np.float32, (dims,)),  # of each label, in the last forecast
        "prospect": (np.float32, (3,)),
        "tangents": (np.float32, (dims, TANGENTS)),
        "evidence": (np.float32, (dims, EVIDENCE)),
        "couplings": (np.float64, (dims, dims * full, 2)),  # Φ off its diagonal
    }


class Workspace(NamedTuple):
    """Working arrays for one entity's step. The first four are stacks of tables."""

    tangents: Array
    evidence: Array
    estimates: Array
    outcomes: Array
    slopes: Array  # (SIZE, LANES)
    terms: Array  # see `population.add_forecasts`
    gaps: Array  # each dimension's distance from its level, a step ago
    model: Array  # [c Φ], as in `particles`
    weighing: cloud.Weighing


def new_workspace(latent: Latent) -> Workspace:
    """Allocate a `Workspace` for entities with these arrays."""
    _, dims, count = latent.cloud.shape
    tables, heights = -(-dims // LANES), (TANGENTS, EVIDENCE, ESTIMATES, _OUTCOMES)
    return Workspace._make(
        [
            *(aligned_zeros((tables, rows, LANES), np.float32) for rows in heights),
            aligned_zeros((SIZE, LANES), np.float32),
            aligned_zeros(((SIZE + 1) * SIZE, LANES), np.int64),
            aligned_zeros((tables * LANES,), np.float32),
            np.zeros((dims, 1 + max(latent.couplings.shape[2], 1))),
            cloud.new_weighing(dims, count),
        ]
    )


@hot
def advance(
    latent: Latent,
    row: int,
    next_row: int,
    label: int,
    step: int,
    key: np.uint64,
    counts: Array,
    frequency: Array,
    prior: Prior,
    pooled: Array,
    work: Workspace,
    out: Array,
) -> None:
    """Take in the entity's event number `step` (from 0), and write the next forecast to `out`.

    `counts` are its labels, this one included, and `frequency` the population's, both by code.
    Code 0 stands for every label that is not modelled. `pooled` gathers the population's evidence,
    by code. An entity without a dimension forecasts nothing. `next_row` is fetched meanwhile.
    """
    _prefetch(latent, next_row)
    dims, shown = latent.dims[row], _find_dimension(latent, row, label, step)
    if not dims and not label:
        return
    _unpack(latent, row, prior, work)
    prospect = latent.prospect[row]
    for d in range(dims):
        _note_outcome(
            d, d == shown, latent.chances[row, d], prospect[_REST], prospect[_KAPPA], work
        )
    _adapt(latent, row, step, prospect[_KAPPA], prior, pooled, work)
    if label and shown == dims:
        # The dimension starts because its label came, so this event can only tell of its level.
        scale, rest = (
            (prospect[_REST_SCALE], prospect[_REST]) if dims and prospect[_KAPPA] else (1, 1)
        )
        d, share = _assign_dimension(latent, row, label, step), min(frequency[label] * scale, 1.0)
        _start_dimension(
            latent.cloud[row, d], d, label, share, rest, prior, derive(key, -2 - step), work
        )
        dims = shown = latent.dims[row]
    _correct(latent.tracks[row, LABEL, :dims], step, counts, frequency, work)
    scoring.estimate(work.evidence, work.estimates, _tables(dims), prior)
    _pack(latent, row, work)
    forecast(latent, row, next_row, shown, derive(key, step), frequency, work, out)


@hot
def forecast(
    latent: Latent,
    row: int,
    next_row: int,
    shown: int,
    key: np.uint64,
    frequency: Array,
    work: Workspace,
    out: Array,
) -> None:
    """Filter on the dimension `shown`, and step ahead: out[k] = E[softmax(x)_k]."""
    dims, weighing = latent.dims[row], work.weighing
    particles, weights = latent.cloud[row], latent.cloud_weights[row]
    coupled = not is_diagonal(work.model)  # then no dimension can move in place
    resampled = cloud.renew(particles, weights, dims, shown, coupled, key, weighing)
    parents = weighing.parents if resampled else particles
    for d in range(dims):
        prefetch_row(latent.cloud[next_row], d)  # a little at a time, so as not to wait for it
        _write_row(work.model, d, dims, work.estimates, latent.couplings[row])
        sigma = work.estimates[d // LANES, SIGMA, d % LANES]
        cloud.move(work.model, sigma, parents, d, dims, key, particles)

    rest, chances, prospect = 1.0, latent.chances[row], latent.prospect[row]
    for d in range(dims):
        weighing.base[d] = frequency[latent.tracks[row, LABEL, d]]
        rest -= weighing.base[d]
    rest = weighing.base[dims] = max(rest, frequency[0])
    scale, kappa = cloud.weigh(particles, weights, dims, weighing, chances, latent.expected[row])
    prospect[_REST], prospect[_REST_SCALE], prospect[_KAPPA] = scale * rest, scale, kappa
    for k in range(len(frequency)):
        out[k] = scale * frequency[k]
    for d in range(dims):
        out[latent.tracks[row, LABEL, d]] = chances[d]


@hot
def drop_label(latent: Latent, row: int, label: int) -> None:
    """Free the dimension of a code that now stands for another label, by starting afresh."""
    for d in range(latent.dims[row]):
        if latent.tracks[row, LABEL, d] == label:
            latent.dims[row] = 0


@hot
def _prefetch(latent: Latent, row: int) -> None:
    prefetch_row(latent.dims, row)
    prefetch_row(latent.tracks, row)
    prefetch_row(latent.expected, row)
    prefetch_row(latent.chances, row)
    prefetch_row(latent.prospect, row)
    prefetch_row(latent.tangents, row)
    prefetch_row(latent.evidence, row)
    prefetch_row(latent.cloud_weights, row)


@hot
def _tables(dims: int) -> int:
    """The number of tables that so many dimensions fill."""
    return (dims + LANES - 1) // LANES


@hot
def _unpack(latent: Latent, row: int, prior: Prior, work: Workspace) -> None:
    """Lay the entity out in tables. Spare lanes hold zeros, which add nothing to any sum."""
    for t in range(len(work.tangents)):
        _clear(work.tangents[t], TANGENTS)
        _clear(work.evidence[t], EVIDENCE)
        _clear(work.estimates[t], USUAL)
        _clear(work.outcomes[t], _OUTCOMES)
    for d in range(latent.dims[row]):
        t, lane = d // LANES, d % LANES
        for k in range(TANGENTS):
            work.tangents[t, k, lane] = latent.tangents[row, d, k]
        for k in range(EVIDENCE):
            work.evidence[t, k, lane] = latent.evidence[row, d, k]
        for k in range(USUAL):
            work.estimates[t, k, lane] = population.value(prior, latent.tracks[row, LABEL, d], k)


@hot
def _clear(table: Array, rows: int) -> None:
    for k in range(rows):
        store(table, k, 0.0)


@hot
def _pack(latent: Latent, row: int, work: Workspace) -> None:
    """Copy the tangents and the evidence from the tables back to the entity's arrays."""
    for d in range(latent.dims[row]):
        for k in range(TANGENTS):
            latent.tangents[row, d, k] = work.tangents[d // LANES, k, d % LANES]
        for k in range(EVIDENCE):
            latent.evidence[row, d, k] = work.evidence[d // LANES, k, d % LANES]


@hot
def _write_row(model: Array, d: int, dims: int, estimates: Array, couplings: Array) -> None:
    """Row d of [c Φ], where c = (I − Φ) μ."""
    phi, level = estimates[d // LANES, PHI, d % LANES], estimates[d // LANES, MU, d % LANES]
    if is_diagonal(model):
        model[d, 0], model[d, 1] = (1.0 - phi) * level, phi
        return
    model[d, 0] = level
    for j in range(dims):
        model[d, 1 + j] = phi if j == d else couplings[d, j, 0]
        model[d, 0] -= model[d, 1 + j] * estimates[j // LANES, MU, j % LANES]


@hot
def _find_dimension(latent: Latent, row: int, label: int, step: int) -> int:
    """The label's dimension, marked as just shown, or `dims` if the label is among the rest."""
    found = latent.dims[row]
    for d in range(found):
        found = d if latent.tracks[row, LABEL, d] == label else found
    if found < latent.dims[row]:
        latent.tracks[row, LAST_SHOWN, found] = step
    return found


@hot
def _assign_dimension(latent: Latent, row: int, label: int, step: int) -> int:
    """Give the label a free dimension, or else the one whose label came longest ago."""
    tracks, d = latent.tracks[row], latent.dims[row]
    if d < tracks.shape[1]:
        latent.dims[row] += 1
    else:
        d = 0
        for other in range(tracks.shape[1]):
            if tracks[LAST_SHOWN, other] < tracks[LAST_SHOWN, d]:
                d = other
    tracks[LABEL, d], tracks[LAST_SHOWN, d] = label, step
    for j in range(latent.couplings.shape[2]):
        for k in range(2):
            latent.couplings[row, d, j, k] = latent.couplings[row, j, d, k] = 0.0
    return d


@hot
def _start_dimension(
    particles: Array,
    d: int,
    label: int,
    share: float,
    rest: float,
    prior: Prior,
    key: np.uint64,
    work: Workspace,
) -> None:
    """Clear dimension d, and start it from the population's stationary distribution.

    Its label had `share` of the forecast, as a part of the `rest`.
    """
    t, lane = d // LANES, d % LANES
    for k in range(EVIDENCE):
        work.evidence[t, k, lane] = 0.0
    for k in range(USUAL):
        work.estimates[t, k, lane] = population.value(prior, label, k)
    level = work.estimates[t, MU, lane] = population.value(prior, label, LEVEL)
    phi = np.tanh(population.value(prior, label, THETA))
    variance = np.exp(2.0 * population.value(prior, label, NOISE)) / (1.0 - phi * phi)
    variance = min(variance, _MAX_START_VARIANCE)
    tangents.start(work.tangents[t], lane, phi, variance)
    chance, kappa = cloud.start(particles, level, np.sqrt(variance), share, key)
    left = max(rest - share, 0.0) * (1.0 - chance) / (1.0 - share + _TINY)
    _note_outcome(d, True, chance, left, kappa, work)


@hot
def _note_outcome(
    d: int, shown: bool, chance: float, rest: float, kappa: float, work: Workspace
) -> None:
    """The slope of ln p(outcome) in a dimension's mean is about κ (shown − chance)."""
    # When all dimensions move at once, each one's information is its chance p. Against the rest
    # alone, which stays put, it is p (1 − p).
    information = kappa * chance * max(1.0 - chance * rest / (abs(1.0 - chance) + _TINY), 0.0)
    table, lane = work.outcomes[d // LANES], d % LANES
    table[_CHANCE, lane], table[_RESIDUAL, lane] = chance, kappa * (shown - chance)
    table[_INFORMATION, lane], table[_LEVEL_INFORMATION, lane] = information, kappa * information


@hot
def _adapt(
    latent: Latent, row: int, step: int, kappa: float, prior: Prior, pooled: Array, work: Workspace
) -> None:
    """Turn each dimension's residual into evidence on Φ, and into the population's."""
    dims = latent.dims[row]
    scoring.estimate(work.evidence, work.estimates, _tables(dims), prior)
    for t in range(_tables(dims)):
        store(work.gaps, t * LANES, load(work.tangents[t], GAP))
        estimates = work.estimates[t]
        tangents.predict(work.tangents[t], load(estimates, PHI), load(estimates, SIGMA))
    scale = kappa * kappa * _overlap(_tables(dims), work)
    for t in range(_tables(dims)):
        slopes, estimates, outcomes = work.tangents[t], work.estimates[t], work.outcomes[t]
        chance, residual = load(outcomes, _CHANCE), load(outcomes, _RESIDUAL)
        weight = scale * chance * maximum(1.0 - chance, 0.0)
        scoring.add_theta(work.evidence[t], slopes, estimates, residual, weight, step)
        scoring.population_slopes(slopes, estimates, work.slopes)
        labels = latent.tracks[row, LABEL, t * LANES : min(dims, (t + 1) * LANES)]
        population.add_forecasts(pooled, labels, work.slopes, residual, weight, work.terms)
    for d in range(dims if latent.couplings.shape[2] else 0):
        t, lane, p = d // LANES, d % LANES, latent.chances[row, d]
        phi, miss = work.estimates[t, PHI, lane], work.outcomes[t, _RESIDUAL, lane]
        pairs, gaps = latent.couplings[row, d], work.gaps[:dims]
        scoring.add_couplings(pairs, d, gaps, work.tangents[t], phi, miss, scale * p * abs(1.0 - p))


@hot
def _overlap(tables: int, work: Workspace) -> float:
    """The information on a θ that all dimensions share, over the sum of each one's own."""
    first, second, apart = 0.0, _TINY, _TINY
    for t in range(tables):
        chance, slope = load(work.outcomes[t], _CHANCE), load(work.tangents[t], GAP_THETA)
        moment = chance * slope * slope
        first, second = first + total(chance * slope), second + total(moment)
        apart += total(moment * maximum(1.0 - chance, 0.0))
    return min(max(second - first * first, 0.0) / apart, 2.0)


@hot
def _correct(labels: Array, step: int, counts: Array, frequency: Array, work: Workspace) -> None:
    """Add the outcome to each dimension's level and tangents, and set μ̂.

    That is how much commoner each label is in the entity, smoothed, than in the population.
    """
    for d in range(len(labels)):
        work.evidence[d // LANES, TARGET, d % LANES] = counts[labels[d]] / frequency[labels[d]]
    for t in range(_tables(len(labels))):
        sums, slopes, outcomes = work.evidence[t], work.tangents[t], work.outcomes[t]
        residual, information = load(outcomes, _RESIDUAL), load(outcomes, _LEVEL_INFORMATION)
        scoring.add_level(sums, slopes, work.estimates[t], residual, information)
        tangents.correct(slopes, residual, load(outcomes, _INFORMATION))
        store(sums, TARGET, log((load(sums, TARGET) + 2.0) * (1.0 / (step + 3.0))))
