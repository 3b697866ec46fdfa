"""The per-event path of a categorical channel: score, learn, forecast."""

import math
from typing import NamedTuple

import numpy as np

from streamcat.channels.context import step as corrections
from streamcat.channels.labels import blend, members, scores, unlisted
from streamcat.channels.labels.members import (
    COUNTS,
    FREQUENCY,
    LAST,
    LATENT,
    MEASURED,
    MTD,
    SECOND,
    SERVED,
    STEPS,
)
from streamcat.channels.layout import Array
from streamcat.channels.signals import (
    Events,
    Outlet,
    report,
    report_feature,
    report_forecast,
    report_trigger,
)
from streamcat.granger.online import forecast_mtd, observe_mtd
from streamcat.kernels.jit import hot
from streamcat.kernels.simd import LINE_BYTES, load, prefetch, store
from streamcat.lava import stream
from streamcat.lava.noise import derive
from streamcat.lava.population import Prior

JUST_LISTED = 256  # added to the code at the event that introduces its label

_PREFETCH_BYTES = 2048


class Promise(NamedTuple):
    """Every entity's last forecast, kept so that its next value is scored by exactly that."""

    listed: Array  # (entities,) codes in it; 0 before the first
    ids: Array  # (entities, codes) the labels that those codes stood for
    next: Array  # (entities, codes)
    members: Array  # (entities, codes, LANES)
    sources: Array  # (entities, channels) the codes that the MTD member saw
    tilt: Array  # (entities, 2, LANES)


class State(NamedTuple):
    """The entities."""

    promise: Promise
    counts: members.Own
    latent: stream.Latent


class Population(NamedTuple):
    """The frozen population model. `ids` and `frequency` are as long as the codes in use."""

    ids: Array
    frequency: Array
    earlier_frequency: Array  # before the latest label was listed
    counts: members.Pooled
    prior: Prior
    weights: Array
    joint: Array
    unlisted: unlisted.Unlisted


class Statistics(NamedTuple):
    """The additions to the population model."""

    outcomes: Array  # (codes,)
    counts: members.Pooled
    prior: Array
    slopes: Array
    shares: Array
    unlisted: unlisted.UnlistedSums


class Scratch(NamedTuple):
    """Room for one event."""

    latent: stream.Workspace
    blend: blend.Scratch
    column: Array  # (codes,)
    issued: Array  # (codes,)
    places: Array  # (2 × LANES,)
    hints: Array  # (E, codes) a binned channel's forecast as a measurement; else it has no columns


class Watches(NamedTuple):
    """The labels whose forecast raises an alert."""

    ids: Array
    above: Array


class Input(NamedTuple):
    """A value per event."""

    code: Array  # negative where the event lacks the channel
    id: Array  # the hash of its label


class Output(NamedTuple):
    """A row per event. The last two have no rows unless details are wanted."""

    surprise: Array  # of the outcome as the forecast listed it; the signals have the label's own
    tail: Array
    next: Array
    models: Array  # (E, LANES)
    latent_mean: Array  # (E, codes)


@hot
def report_codes(count: int, codes: Array, outlet: Outlet) -> None:
    """Give each event's code ahead of its step, as context for every channel."""
    for e in range(count):
        if codes[e] >= 0:
            outlet.signals.code[outlet.channel, e] = codes[e] % JUST_LISTED


@hot
def step_labels(
    count: int,
    state: State,
    population: Population,
    statistics: Statistics,
    board: scores.Scores,
    scratch: Scratch,
    context: corrections.Context,
    watches: Watches,
    salt: int,
    events: Events,
    given: Input,
    out: Output,
    outlet: Outlet,
) -> None:
    """Step the events in order."""
    promise, codes = state.promise, given.code
    for e in range(count):
        if codes[e] < 0 and not events.asking:
            continue
        if e + 1 < count and events.row[e + 1] != events.row[e]:
            _prefetch(state, events.row[e + 1])
        row, code, key = events.row[e], codes[e] % JUST_LISTED, derive(events.key[e], salt)
        history = state.counts.history[row]

        # An entity's first value is scored by the forecast for an entity with no history.
        if promise.listed[row] == 0:
            is_new = codes[e] >= JUST_LISTED
            frequency = population.earlier_frequency if is_new else population.frequency
            _forecast(state, row, key, population, frequency, scratch, frequency[:0])
        forecasts = promise.members[row, : promise.listed[row]]
        served, listed_ids = promise.next[row, : len(forecasts)], promise.ids[row]
        if len(context.losses):
            for k in range(len(served)):
                scratch.issued[k], scratch.column[k] = served[k], forecasts[k, SERVED]
            corrections.arrive(context, events, e, history[LAST], history[SECOND], served)
        if events.asking:
            for k in range(len(served)):
                out.next[e, k * (listed_ids[k] == population.ids[k])] += served[k]
            report_forecast(outlet, e)
            continue

        outcome = _find(listed_ids[: len(forecasts)], code, given.id[e])
        if len(context.losses):
            blended, issued = scratch.column[: len(served)], scratch.issued[: len(served)]
            corrections.learn(context, events, e, blended, issued, outcome)
            for k in range(len(served)):
                forecasts[k, SERVED] = served[k]
        share = unlisted.take_in(population.unlisted, statistics.unlisted, given.id[e], code > 0)
        own, tail, evidence = _judge(served, listed_ids, outcome, codes[e], share, population)
        report(outlet, e, own, tail, evidence, code)
        p = outlet.signals.p[outlet.channel, e] = served[outcome]
        out.surprise[e], out.tail[e] = abs(math.log(p)), min(_mass_up_to(served, p), 1.0)
        scores.score(forecasts, outcome, board, scratch.places)
        if len(out.models):
            store(out.models[e], 0, load(forecasts[outcome], 0))

        _learn(state, row, key, code, outcome, population, statistics, scratch)
        for j in range(promise.sources.shape[1]):
            promise.sources[row, j] = events.context[e, j]
        _forecast(state, row, key, population, population.frequency, scratch, scratch.hints[e])
        if len(context.losses):
            issued = promise.next[row, : promise.listed[row]]
            corrections.issue(context, events, e, history[LAST], history[SECOND], issued)

        for k in range(promise.listed[row]):
            out.next[e, k] = promise.next[row, k]
        _watch(watches, population.ids, out.next[e], outlet, e)
        _report_features(history, outlet, e)
        if len(out.models):
            for d in range(state.latent.dims[row]):
                label = state.latent.tracks[row, stream.LABEL, d]
                out.latent_mean[e, label] = state.latent.expected[row, d]


@hot
def _find(listed_ids: Array, code: int, label_id: np.uint64) -> int:
    """Where the forecast listed this label, which need not be its code today; 0 if nowhere."""
    if code < len(listed_ids) and listed_ids[code] == label_id:
        return code
    for k in range(1, len(listed_ids)):
        if listed_ids[k] == label_id:
            return k
    return 0


@hot
def _judge(
    forecast: Array,
    listed_ids: Array,
    outcome: int,
    given: int,
    share: float,
    population: Population,
) -> tuple[float, float, float]:
    """The label's own p, tail and evidence, with the forecast's unlisted mass shared out.

    Labels listed since the forecast was made have their frequency's part of that mass. The others
    divide the remainder, and this label has `share` of it. Evidence is the likelihood ratio of a
    flatter forecast, ∝ √p, against this one.
    """
    code, frequency = given % JUST_LISTED, population.frequency
    remainder, newer = frequency[0], 0.0
    for k in range(1, len(frequency)):
        if _is_newer(k, forecast, listed_ids, population.ids):
            newer += frequency[k]
    if given != code:  # a label that no entity has shown is as likely as any such label
        remainder, newer = remainder + frequency[code], newer - frequency[code]
    scale = forecast[0] / (remainder + newer)
    remainder = remainder * scale if newer > 1e-12 else forecast[0]
    p = remainder * share if code == 0 or given != code else frequency[code] * scale
    p = forecast[outcome] if outcome else p

    rarer = unlisted.mass_up_to(population.unlisted, p / remainder)
    tail = _mass_up_to(forecast, p) + (remainder * rarer - forecast[0] * (forecast[0] <= p))
    roots = np.sqrt(remainder) * unlisted.roots(population.unlisted)
    for k in range(1, len(forecast)):
        roots += np.sqrt(forecast[k])
    for k in range(1, len(frequency) if newer > 1e-12 else 0):
        if k + JUST_LISTED != given and _is_newer(k, forecast, listed_ids, population.ids):
            tail += frequency[k] * scale * (frequency[k] * scale <= p * (1.0 + 1e-12))
            roots += np.sqrt(frequency[k] * scale)
    return p, min(max(tail, p), 1.0), 1.0 / (roots * np.sqrt(p))


@hot
def _is_newer(code: int, forecast: Array, listed_ids: Array, ids: Array) -> bool:
    return code >= len(forecast) or listed_ids[code] != ids[code]


@hot
def _mass_up_to(forecast: Array, p: float) -> float:
    mass = 0.0
    for k in range(len(forecast)):
        mass += forecast[k] if forecast[k] <= p else 0.0
    return mass


@hot
def _watch(watches: Watches, ids: Array, forecast: Array, outlet: Outlet, e: int) -> None:
    for w in range(len(watches.ids)):
        code = _find(ids, 0, watches.ids[w])
        report_trigger(outlet, e, w, forecast[code] / watches.above[w] if code else 0.0, 0.0)


@hot
def _report_features(history: Array, outlet: Outlet, e: int) -> None:
    """Those of `Labels.features`."""
    report_feature(outlet, e, 0, float(history[LAST]))
    if history[members.RUN] < history[STEPS]:
        report_feature(outlet, e, 1, float(history[members.BEFORE_RUN]))
    report_feature(outlet, e, 2, float(history[members.RUN]))


@hot
def _learn(
    state: State,
    row: int,
    key: np.uint64,
    code: int,
    outcome: int,
    population: Population,
    statistics: Statistics,
    scratch: Scratch,
) -> None:
    promise, history = state.promise, state.counts.history[row]
    forecasts, codes = promise.members[row, : promise.listed[row]], len(population.ids)
    gate = blend.gate_of(history)
    weights, slopes = population.weights[gate], statistics.slopes[gate]
    blend.learn_blend(forecasts, outcome, weights, promise.tilt[row], scratch.blend, slopes)

    for k in range(1, len(forecasts)):
        if promise.ids[row, k] != population.ids[k]:
            members.forget_code(state.counts, row, k)
            stream.drop_label(state.latent, row, k)
    statistics.outcomes[code] += 1
    members.pool_outcome(state.counts, row, code, forecasts, statistics.counts)
    if promise.sources.shape[1]:
        observe_mtd(population.joint, promise.sources[row], code, statistics.shares)
    stream.learn(
        state.latent,
        row,
        code,
        history[STEPS],
        key,
        state.counts.own[row, COUNTS, :codes],
        population.frequency,
        population.prior,
        statistics.prior,
        scratch.latent,
    )
    members.count_outcome(state.counts, row, code, codes)


@hot
def _forecast(
    state: State,
    row: int,
    key: np.uint64,
    population: Population,
    frequency: Array,
    scratch: Scratch,
    hint: Array,
) -> None:
    promise, history, codes = state.promise, state.counts.history[row], len(frequency)
    forecasts, column = promise.members[row, :codes], scratch.column[:codes]
    members.forecast_counts(state.counts, row, population.counts, frequency, forecasts)

    stream.forecast(
        state.latent, row, history[STEPS], key, frequency, population.prior, scratch.latent, column
    )
    for k in range(codes):
        forecasts[k, LATENT] = column[k]

    with_sources = promise.sources.shape[1] > 0 and history[STEPS] > 0
    if with_sources:
        forecast_mtd(population.joint, promise.sources[row], column)
    for k in range(codes):
        forecasts[k, MTD] = column[k] if with_sources else forecasts[k, FREQUENCY]
        forecasts[k, MEASURED] = hint[k] if len(hint) else forecasts[k, FREQUENCY]

    weights = population.weights[blend.gate_of(history)]
    blend.blend(forecasts, weights, promise.tilt[row], scratch.blend, promise.next[row])
    promise.listed[row] = codes
    for k in range(codes):
        promise.ids[row, k] = population.ids[k]


@hot
def _prefetch(state: State, row: int) -> None:
    """Entities interleave, so the next one's state is usually far from the core."""
    promise, counts, latent = state
    _prefetch_row(promise.listed, row)
    _prefetch_row(promise.ids, row)
    _prefetch_row(promise.next, row)
    _prefetch_row(promise.members, row)
    _prefetch_row(promise.tilt, row)
    _prefetch_row(counts.history, row)
    _prefetch_row(counts.own, row)
    _prefetch_row(counts.own_markov, row)
    _prefetch_row(counts.own_deep, row)
    _prefetch_row(counts.own_deep_tags, row)
    _prefetch_row(counts.recency_cells, row)
    _prefetch_row(latent.dims, row)
    _prefetch_row(latent.tracks, row)
    _prefetch_row(latent.expected, row)
    _prefetch_row(latent.tangents, row)
    _prefetch_row(latent.evidence, row)
    _prefetch_row(latent.cloud, row)


@hot
def _prefetch_row(array: Array, row: int) -> None:
    """The row's first cache lines. The hardware follows on from there."""
    start = np.intp(array.ctypes.data) + row * array.strides[0]
    for offset in range(0, min(array.strides[0], _PREFETCH_BYTES), LINE_BYTES):
        prefetch(start + offset)
