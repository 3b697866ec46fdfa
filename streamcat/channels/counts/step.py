"""The per-event path of a count channel: `regimes.live`, and what it reports."""

import math
from typing import NamedTuple

from streamcat.channels.counts import scores
from streamcat.channels.layout import Array
from streamcat.channels.signals import (
    Events,
    SignalWriter,
    report,
    report_feature,
    report_forecast,
    report_trigger,
)
from streamcat.kernels.jit import hot
from streamcat.regimes.live.reaction import Reactions
from streamcat.regimes.live.shift import watch
from streamcat.regimes.live.stream import COLUMNS, Entities, Shared, Stages, step_counts

_P, _TAIL, _EVIDENCE, _MEAN = map(COLUMNS.index, ("p", "tail", "evidence", "mean"))
_AVERAGE = COLUMNS.index("forecast.mean")


class Shifts(NamedTuple):
    """The arrays and settings of the detector of lasting shifts, `shift.watch`."""

    entities: Array
    tuning: Array
    sums: Array
    rarity: float  # −ln of the rate of false alarms
    wait: int  # the fewest counts between two alarms


class Scratch(NamedTuple):
    """What `step_counts` writes."""

    table: Array  # (COLUMNS, E)
    labels: Array  # (2, E)


class Output(NamedTuple):
    """The kernel's outputs, with a row per event. The last two are empty without details."""

    mean: Array
    quantiles: Array
    regime: Array
    regime_p: Array
    shift: Array  # (E, 2) at an alert, the usual count before and the mean since
    models: Array
    renes: Array


@hot
def step(
    count: int,
    state: Entities,
    population: Shared,
    statistics: Shared,
    reactions: Reactions,
    stages: Stages,
    shifts: Shifts,
    board: scores.Scores,
    scratch: Scratch,
    events: Events,
    values: Array,
    out: Output,
    writer: SignalWriter,
) -> None:
    """Step the model through the events, then report each one's scores, shift and features."""
    (table, labels), rows = scratch, events.row
    model, asking = (state, population, statistics, reactions, stages), events.asking > 0
    step_counts(*model, asking, rows[:count], values, table, labels, out.quantiles, out.regime_p)
    for e in range(count):
        if events.asking:
            out.mean[e] = table[_MEAN, e]
            report_forecast(writer, e)
        if events.asking or math.isnan(values[e]):
            continue
        regime = out.regime[e] = labels[0, e]
        out.mean[e] = table[_MEAN, e]
        report(writer, e, table[_P, e], table[_TAIL, e], table[_EVIDENCE, e], regime)
        if len(writer.triggers):
            _, tuning, sums, rarity, wait = shifts
            detector = shifts.entities[rows[e]]
            level, run = watch(detector, values[e], tuning, rarity, wait, sums, out.shift[e])
            report_trigger(writer, e, 0, level, run)
            report_feature(writer, e, 4, level)
        for which, value in enumerate((values[e], table[_MEAN, e], table[_AVERAGE, e])):
            report_feature(writer, e, which, value)
        report_feature(writer, e, 3, float(regime))
        scores.score(table, e, values[e], regime, board)
        if len(out.renes):
            out.renes[e] = labels[1, e]
            for k in range(out.models.shape[1]):
                out.models[e, k] = table[scores.CHANCES[1 + k], e]
