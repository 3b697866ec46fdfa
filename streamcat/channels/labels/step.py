"""The per-event path of a categorical channel: score the label, learn from it, forecast the next.

`step_labels` is the main kernel. It runs the others as `Stages`, which are compiled apart. Where a
program's kernel usually takes a count of events, a stage takes the index e of one event.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.labels import blend, members, scores, unlisted
from streamcat.channels.labels.members import (
    COUNTS,
    FREQUENCY,
    LAST,
    LATENT,
    MEASURED,
    MTD,
    STEPS,
)
from streamcat.channels.layout import Array
from streamcat.channels.signals import (
    Events,
    SignalWriter,
    report,
    report_feature,
    report_forecast,
    report_trigger,
)
from streamcat.granger.online import forecast_mtd, observe_mtd
from streamcat.kernels.jit import hot
from streamcat.kernels.program import run
from streamcat.kernels.simd import load, prefetch_row, store
from streamcat.lava import stream
from streamcat.lava.noise import derive
from streamcat.lava.population import Prior

JUST_LISTED = 256  # added to the code at the event that introduces its label


class LastForecast(NamedTuple):
    """Every entity's last forecast, kept so that its next value is scored by exactly that."""

    listed: Array  # (entities,) codes in it; 0 before the first
    ids: Array  # (entities, codes) the labels that those codes stood for
    next: Array  # (entities, codes)
    members: Array  # (entities, codes, LANES)
    sources: Array  # (entities, channels) the codes that the MTD member saw
    tilt: Array  # (entities, 2, LANES)


class State(NamedTuple):
    """Every entity's arrays: its last forecast, its counts and its particle filter."""

    last_forecast: LastForecast
    counts: members.EntityCounts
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
    slopes: Array
    shares: Array
    unlisted: unlisted.UnlistedSums


class Scratch(NamedTuple):
    """Working arrays for one event."""

    blend: blend.Scratch
    column: Array  # (codes,) one member's forecast
    scores: scores.Scratch


class Stages(NamedTuple):
    """The programs that `step_labels` runs for an event. Those that are not needed are empty."""

    latent: Any
    forecast: Any
    catch_up: Any  # these four are in `corrections`
    on_arrival: Any
    learn_context: Any
    on_issue: Any


class Watches(NamedTuple):
    """The labels whose forecast raises an alert."""

    ids: Array
    above: Array


class Input(NamedTuple):
    """The kernel's inputs, with a value per event."""

    code: Array  # negative where the event lacks the channel
    id: Array  # the hash of its label


class Output(NamedTuple):
    """The kernel's outputs, with a row per event. The last two are empty without details."""

    surprise: Array  # of the outcome as the forecast listed it; the signals have the label's own
    tail: Array
    next: Array
    models: Array  # (E, LANES)
    latent_mean: Array  # (E, codes)


@hot
def report_codes(count: int, codes: Array, writer: SignalWriter) -> None:
    """Give each event's code ahead of its step, as context for every channel."""
    for e in range(count):
        if codes[e] >= 0:
            writer.signals.code[writer.channel, e] = codes[e] % JUST_LISTED


@hot
def step_labels(
    count: int,
    state: State,
    population: Population,
    statistics: Statistics,
    board: scores.Scores,
    scratch: Scratch,
    stages: Stages,
    watches: Watches,
    events: Events,
    given: Input,
    out: Output,
    writer: SignalWriter,
) -> None:
    """Score each event's label by the entity's last forecast, learn from it, and forecast again."""
    last_forecast, codes = state.last_forecast, given.code
    for e in range(count):
        if codes[e] < 0 and not events.asking:
            continue
        if e + 1 < count and events.row[e + 1] != events.row[e]:
            _prefetch(state, events.row[e + 1])
        row, code = events.row[e], codes[e] % JUST_LISTED
        if last_forecast.listed[row] == 0:
            run(stages.forecast, e)
        else:
            run(stages.catch_up, e)
        forecasts = last_forecast.members[row, : last_forecast.listed[row]]
        served, listed_ids = last_forecast.next[row, : len(forecasts)], last_forecast.ids[row]
        run(stages.on_arrival, e)
        if events.asking:
            for k in range(len(served)):
                out.next[e, k * (listed_ids[k] == population.ids[k])] += served[k]
            report_forecast(writer, e)
            continue

        # Score the label.
        members.prefetch_outcome(state.counts, row, code, statistics.counts)
        outcome = find_label(listed_ids[: len(forecasts)], code, given.id[e])
        run(stages.learn_context, e)
        share = unlisted.count_outcome(
            population.unlisted, statistics.unlisted, given.id[e], code > 0
        )
        label_p, tail, evidence = _score_label(
            served, listed_ids, outcome, codes[e], share, population
        )
        report(writer, e, label_p, tail, evidence, code)
        p = writer.signals.p[writer.channel, e] = served[outcome]
        out.surprise[e], out.tail[e] = abs(math.log(p)), min(_mass_up_to(served, p), 1.0)
        scores.score(forecasts, outcome, board, scratch.scores)
        if len(out.models):
            store(out.models, e, load(forecasts, outcome))

        # Learn from it, and forecast the next.
        _learn(state, row, code, outcome, population, statistics, scratch)
        for j in range(last_forecast.sources.shape[1]):
            last_forecast.sources[row, j] = events.context[e, j]
        members.prefetch_forecast(state.counts, row, population.counts)
        run(stages.latent, e)
        run(stages.forecast, e)
        run(stages.on_issue, e)

        # Write the forecast, and report to the alerts and the risk.
        for k in range(last_forecast.listed[row]):
            out.next[e, k] = last_forecast.next[row, k]
        _watch(watches, population.ids, out.next[e], writer, e)
        _report_features(state.counts.history[row], writer, e)
        if len(out.models):
            for d in range(state.latent.dims[row]):
                label = state.latent.tracks[row, stream.LABEL, d]
                out.latent_mean[e, label] = state.latent.expected[row, d]
    scores.count_ranks(board, scratch.scores)


@hot
def find_label(listed_ids: Array, code: int, label_id: np.uint64) -> int:
    """Where the forecast listed this label, which need not be its code today; 0 if nowhere."""
    if code < len(listed_ids) and listed_ids[code] == label_id:
        return code
    for k in range(1, len(listed_ids)):
        if listed_ids[k] == label_id:
            return k
    return 0


@hot
def _score_label(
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
        if is_newer(k, forecast, listed_ids, population.ids):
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
        if k + JUST_LISTED != given and is_newer(k, forecast, listed_ids, population.ids):
            tail += frequency[k] * scale * (frequency[k] * scale <= p * (1.0 + 1e-12))
            roots += np.sqrt(frequency[k] * scale)
    return p, min(max(tail, p), 1.0), 1.0 / (roots * np.sqrt(p))


@hot
def is_newer(code: int, forecast: Array, listed_ids: Array, ids: Array) -> bool:
    """Whether the code's present label was listed after the forecast was made."""
    return code >= len(forecast) or listed_ids[code] != ids[code]


@hot
def _mass_up_to(forecast: Array, p: float) -> float:
    """The total probability of the labels that are no likelier than p."""
    mass = 0.0
    for k in range(len(forecast)):
        mass += forecast[k] if forecast[k] <= p else 0.0
    return mass


@hot
def _watch(watches: Watches, ids: Array, forecast: Array, writer: SignalWriter, e: int) -> None:
    """Report each watched label's probability, as a multiple of its threshold."""
    for w in range(len(watches.ids)):
        code = find_label(ids, 0, watches.ids[w])
        report_trigger(writer, e, w, forecast[code] / watches.above[w] if code else 0.0, 0.0)


@hot
def _report_features(history: Array, writer: SignalWriter, e: int) -> None:
    """Report the features for the risk, in the order of `Labels.features`."""
    report_feature(writer, e, 0, float(history[LAST]))
    if history[members.RUN] < history[STEPS]:
        report_feature(writer, e, 1, float(history[members.BEFORE_RUN]))
    report_feature(writer, e, 2, float(history[members.RUN]))


@hot
def _learn(
    state: State,
    row: int,
    code: int,
    outcome: int,
    population: Population,
    statistics: Statistics,
    scratch: Scratch,
) -> None:
    """Update the blend and the counting members.

    `code` is the label's code today, and `outcome` is its place in the forecast that it met.
    """
    last_forecast, history = state.last_forecast, state.counts.history[row]
    forecasts, codes = last_forecast.members[row, : last_forecast.listed[row]], len(population.ids)
    gate = blend.gate_of(history)
    weights, slopes = population.weights[gate], statistics.slopes[gate]
    blend.learn_blend(forecasts, outcome, weights, last_forecast.tilt[row], scratch.blend, slopes)

    forget_replaced(state, row, population.ids)
    statistics.outcomes[code] += 1
    members.pool_outcome(state.counts, row, code, forecasts, statistics.counts)
    if last_forecast.sources.shape[1]:
        observe_mtd(population.joint, last_forecast.sources[row], code, statistics.shares)
    members.count_outcome(state.counts, row, code, codes)


@hot
def forget_replaced(state: State, row: int, ids: Array) -> None:
    """Drop what the entity knows of codes that have gone to other labels since its forecast."""
    for k in range(1, state.last_forecast.listed[row]):
        if state.last_forecast.ids[row, k] != ids[k]:
            members.forget_code(state.counts, row, k)
            stream.drop_label(state.latent, row, k)


@hot
def step_latent(
    e: int,
    state: State,
    population: Population,
    pooled: Array,
    work: stream.Workspace,
    column: Array,
    salt: int,
    events: Events,
    codes: Array,
    writer: SignalWriter,
) -> None:
    """Step the entity's filter, leave its forecast in `column`, and report it to the risk."""
    latent, row, key = state.latent, events.row[e], derive(events.key[e], salt)
    ahead = events.row[min(e + 1, len(events.row) - 1)]
    code, step = codes[e] % JUST_LISTED, state.counts.history[row, STEPS] - 1
    counts, frequency, prior = state.counts.own[row, COUNTS], population.frequency, population.prior
    stream.advance(
        latent, row, ahead, code, step, key, counts, frequency, prior, pooled, work, column
    )
    for d in range(latent.dims[row] if writer.feature >= 0 else 0):
        if latent.tracks[row, stream.LABEL, d] == code:
            report_feature(writer, e, 3, latent.expected[row, d])
            report_feature(writer, e, 4, work.model[d, 1 if work.model.shape[1] == 2 else 1 + d])


@hot
def forecast(
    e: int,
    state: State,
    population: Population,
    scratch: Scratch,
    hints: Array,
    events: Events,
    codes: Array,
) -> None:
    """Blend the entity's next forecast. Its first is that of an entity with no history.

    `hints` is a binned channel's forecast as a measurement, by event; else it has no columns.
    """
    last_forecast, row = state.last_forecast, events.row[e]
    history, first = state.counts.history[row], last_forecast.listed[row] == 0
    is_new = first and codes[e] >= JUST_LISTED
    frequency = population.earlier_frequency if is_new else population.frequency
    listed = last_forecast.listed[row] = len(frequency)
    forecasts, column = last_forecast.members[row, :listed], scratch.column[:listed]
    members.forecast_counts(state.counts, row, population.counts, frequency, forecasts)

    for k in range(listed):
        forecasts[k, LATENT] = column[k] if state.latent.dims[row] else frequency[k]
    with_sources = last_forecast.sources.shape[1] > 0 and history[STEPS] > 0
    if with_sources:
        forecast_mtd(population.joint, last_forecast.sources[row], column)
    with_hints = hints.shape[1] > 0 and not first
    for k in range(listed):
        forecasts[k, MTD] = column[k] if with_sources else forecasts[k, FREQUENCY]
        forecasts[k, MEASURED] = hints[e, k] if with_hints else forecasts[k, FREQUENCY]

    weights = population.weights[blend.gate_of(history)]
    blend.blend(forecasts, weights, last_forecast.tilt[row], scratch.blend, last_forecast.next[row])
    for k in range(listed):
        last_forecast.ids[row, k] = population.ids[k]


@hot
def _prefetch(state: State, row: int) -> None:
    """Begin to fetch an entity's state. Entities interleave, so it is seldom in the CPU's cache."""
    last_forecast, counts, _ = state
    prefetch_row(last_forecast.listed, row)
    prefetch_row(last_forecast.ids, row)
    prefetch_row(last_forecast.next, row)
    prefetch_row(last_forecast.members, row)
    prefetch_row(last_forecast.tilt, row)
    prefetch_row(counts.history, row)
    prefetch_row(counts.own, row)
    prefetch_row(counts.own_deep_tags, row)
    prefetch_row(counts.recency_cells, row)
