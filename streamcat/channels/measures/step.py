"""The per-event path of a measurement channel: score, learn, forecast, report."""

import math
from typing import NamedTuple

from streamcat.channels.layout import Array
from streamcat.channels.measures import issue, scores, tracker
from streamcat.channels.measures.issue import Course, within
from streamcat.channels.measures.learning import Sums
from streamcat.channels.measures.units import Units, unbend
from streamcat.channels.signals import (
    Events,
    SignalWriter,
    clear_feature,
    report,
    report_feature,
    report_forecast,
)
from streamcat.kernels.jit import hot
from streamcat.values.marks import CORRECTED, WITHDRAWN

_LARGEST = 1e30  # beyond it, a value counts as that
_AVERAGE_RATE, _USUAL_RATE = 0.01, 0.1


class Output(NamedTuple):
    """A row per event."""

    level: Array
    mean: Array
    quantiles: Array
    modelled: Array  # (E, 2) the forecast's centre and scale, before it is unbent
    losses: Array  # (E, 3) what each model's sum in `scores` gained; it is empty without details


@hot
def step(
    count: int,
    entities: tracker.Entities,
    population: tracker.Population,
    sums: Sums,
    courses: Array,
    tuning: issue.Tuning,
    reviews: issue.Sums,
    board: scores.Scores,
    events: Events,
    values: Array,
    marks: Array,
    out: Output,
    writer: SignalWriter,
) -> None:
    """Step the events in order."""
    units = population.units[0]
    for e in range(count):
        if events.asking:
            _ask(entities, population, courses[events.row[e]], tuning, events, e, out)
            report_forecast(writer, e)
        row, mark = events.row[e], marks[e]
        track, course = entities.tracks[row], courses[row]
        marks[e] = 0  # a single event without a mark leaves this buffer alone
        if mark & (CORRECTED | WITHDRAWN) and track.values and events.time[e] == track.time:
            _take_back(entities, population, course, tuning, row, e, out, writer)
        if events.asking or math.isnan(values[e]):
            continue
        value, is_first = min(max(values[e], -_LARGEST), _LARGEST), track.values == 0.0
        is_late = events.time[e] < track.time <= events.now[e] and track.timed and not is_first
        latest, latest_level = course.last, unbend(track.anchor, track.knee)
        p, tail, believed = tracker.observe(entities, population, sums, events, e, value)
        level = out.level[e] = within(unbend(track.anchor, units.knee), units)
        report(
            writer, e, p, tail, 0.5 / math.sqrt(tail), _third(value if believed else level, units)
        )
        surprise = writer.signals.surprise[writer.channel, e]
        if believed and not is_first and tracker.teaches(units, events, e):
            issue.review(course, units, value, reviews)
        for k in range(len(board.losses) if len(out.losses) else 0):
            out.losses[e, k] = -board.losses[k]
        scores.score(course, units, value, surprise, believed, is_first, board)
        for k in range(len(board.losses) if len(out.losses) else 0):
            out.losses[e, k] += board.losses[k]
        if believed and not is_late:
            track.earlier, track.earlier_level, track.has_earlier = (
                latest,
                latest_level,
                not is_first,
            )
            _follow(course, track.values, value, level, writer, e)
        elif not (is_late or tracker.looks_like_a_code(value, units)):
            report_feature(
                writer, e, 0, value
            )  # the level waits for another, and the risk does not

        _forecast(
            entities, population, course, tuning, row, tracker.usual_gap(track, units), e, out
        )


@hot
def _take_back(
    entities: tracker.Entities,
    population: tracker.Population,
    course: Course,
    tuning: issue.Tuning,
    row: int,
    e: int,
    out: Output,
    writer: SignalWriter,
) -> None:
    """Undo the entity's latest value, which this event corrects or withdraws."""
    track = entities.tracks[row]
    for which in range(3):
        clear_feature(writer, e, which)
    if tracker.take_back(entities, population, row):
        course.average += _AVERAGE_RATE * (track.earlier - course.last)
        course.usual += _USUAL_RATE * (track.earlier - course.last)
        course.last = course.smoothed = track.earlier
        report_feature(writer, e, 0, track.earlier)
    gap = tracker.usual_gap(track, population.units[0])
    _forecast(entities, population, course, tuning, row, gap, e, out)


@hot
def _ask(
    entities: tracker.Entities,
    population: tracker.Population,
    course: Course,
    tuning: issue.Tuning,
    events: Events,
    e: int,
    out: Output,
) -> None:
    row, units = events.row[e], population.units[0]
    gap = tracker.gap_until(entities.tracks[row], units, events.time[e], events.now[e])
    _forecast(entities, population, course, tuning, row, gap, e, out)


@hot
def _forecast(
    entities: tracker.Entities,
    population: tracker.Population,
    course: Course,
    tuning: issue.Tuning,
    row: int,
    gap: float,
    e: int,
    out: Output,
) -> None:
    track, units = entities.tracks[row], population.units[0]
    centre, scale = tracker.forecast(entities, population, row, gap)
    if not track.values:
        course.last = course.smoothed = course.average = unbend(track.anchor, units.knee)
    issue.issue(course, units, tuning, centre, scale)
    out.mean[e], out.modelled[e, 0], out.modelled[e, 1] = course.mean, centre, scale
    out.quantiles[e, 0], out.quantiles[e, 1] = course.q05, course.q50
    out.quantiles[e, 2] = course.q95


@hot
def _follow(
    course: Course, values: float, value: float, level: float, writer: SignalWriter, e: int
) -> None:
    """Report `Measure.features`, and move the entity's averages."""
    course.average += max(1.0 / values, _AVERAGE_RATE) * (value - course.average)
    report_feature(writer, e, 0, value)
    report_feature(writer, e, 1, course.average)
    if values > 1.0:
        report_feature(writer, e, 2, level - course.usual)
    course.usual += max(1.0 / values, _USUAL_RATE) * (value - course.usual)


@hot
def _third(value: float, units: Units) -> int:
    return int(value >= units.lower_third) + int(value > units.upper_third)
