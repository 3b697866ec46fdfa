"""One entity's measurement: forecast it, judge a value, and follow the level robustly."""

import math
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array, Arrays, Layout
from streamcat.channels.measures import filter as kalman
from streamcat.channels.measures import student
from streamcat.channels.measures.filter import CAUTION, MEAN, MOMENTS, NOISE, Moments
from streamcat.channels.measures.learning import Sums, add_evidence, add_gap, add_value
from streamcat.channels.measures.units import PLAUSIBLE_SPREADS, UNITS, Units, bend, unbend
from streamcat.channels.signals import Events
from streamcat.kernels.jit import hot
from streamcat.kernels.simd import LANES, Lanes, first, load, splat
from streamcat.lava.noise import derive

TRACK = np.dtype(
    [
        (name, np.float64)
        for name in (
            "values",  # believed so far
            "anchor",  # the level, as it is modelled
            "knee",  # under which the anchor was set
            *("time", "timed"),  # of the latest value, if it had one
            "gap",  # its usual time between values; 0 until it has had two times
            "scale",  # of its forecasts' variance, against the population's
            *("doubted", "doubt"),  # the last value, if it was far off; and on which side
            *("earlier", "earlier_level", "has_earlier"),  # the value before the latest
        )
    ]
)
Track = Any  # one record of TRACK

_ORDINARY, _JUMP, _FAULT = range(3)
_FAR = 5.0  # forecast scales, beyond which a value is an outlier
_CALM = 2.0  # forecast scales, within which a value is not damped
_MOST_DAMPING = 8.0
_SCALE_PRIOR_VALUES, _LEAST_SCALE_RATE = 5.0, 0.05
_GAP_RATE = 0.25
_MAX_LATENESS_SECONDS = 3.2e8
_PLENTY_VALUES = 20_000
_FEWEST_TO_DOUBT = 8  # values that the population has seen


class Entities(NamedTuple):
    """Every entity's filter."""

    tracks: Array  # (entities,) of TRACK
    moments: Array  # (entities, MOMENTS, LANES)


class Population(NamedTuple):
    """The frozen population model."""

    units: Array  # (1,) of UNITS
    lanes: Array  # (PARAMETERS, LANES)
    robust: int  # 0 makes it Kalman's filter exactly


class Verdict(NamedTuple):
    """What became of a value."""

    p: float
    tail: float
    believed: bool


def state_layout() -> Layout:
    """The type and shape of one entity's arrays."""
    return {
        "track": (np.float64, (TRACK.itemsize // 8,)),
        "moments": (np.float32, (MOMENTS, LANES)),
    }


def bind(state: Arrays, population: Arrays) -> tuple[Entities, Population]:
    """The arrays as the kernels see them."""
    entities = Entities(state["track"].reshape(-1).view(TRACK), state["moments"])
    return entities, Population(population["units"].view(UNITS), population["lanes"], 1)


@hot
def observe(
    entities: Entities, population: Population, sums: Sums, events: Events, e: int, value: float
) -> Verdict:
    """Score event e's value by the forecast for its real gap, and learn from it."""
    track, stored = entities.tracks[events.row[e]], entities.moments[events.row[e]]
    units, lanes = population.units[0], population.lanes
    gap = gap_until(track, units, events.time[e], events.now[e])
    now = present(track, stored, population)
    then = kalman.advance(now, lanes, _mean(track, population), abs(gap) / units.gap)
    variance = kalman.state_variance(then) + load(lanes[NOISE], 0)
    centre, scale = first(then.slow + then.fast), _scale(track, units, first(variance))

    low, high = value - 0.5 * units.resolution, value + 0.5 * units.resolution
    low, high = bend(low, units.knee) - track.anchor, bend(high, units.knee) - track.anchor
    y, floor = 0.5 * (low + high), 0.2 * (high - low)  # no forecast is sharper than the readings
    scale = math.sqrt(scale * scale + floor * floor)
    p, tail, shock = _judge(low - centre, high - centre, scale, units)
    add_value(sums, derive(events.key[e], events.n[e]), value, shock)

    z = (y - centre) / scale
    status = _status(track, units, value, track.anchor + y, z) if population.robust else _ORDINARY
    if status == _FAULT:
        return Verdict(p, tail, False)
    if status == _JUMP:
        then = kalman.stationary(lanes, splat(y))
        variance = kalman.state_variance(then) + load(lanes[NOISE], 0)
    else:
        if teaches(units, events, e):
            add_evidence(sums, (then.slow + then.fast) / scale, variance, z)
        if gap < 0.0:  # a late value speaks of the present less surely
            then, variance = now, variance + kalman.state_variance(now)
        if population.robust and track.values:
            _rescale(track, z)
            excess = min(max(z * z / _CALM**2 - 1.0, 0.0), _MOST_DAMPING)
            variance = variance * (1.0 + load(lanes[CAUTION], 0) * excess)
    after = kalman.correct(then, y, 1.0 / variance)
    shift = first(after.slow + after.fast)
    kalman.store_moments(stored, after, shift)
    track.anchor, track.values = track.anchor + shift, track.values + 1.0
    _keep_time(track, sums, events.time[e], events.now[e])
    return Verdict(p, tail, True)


@hot
def forecast(
    entities: Entities, population: Population, row: int, gap: float
) -> tuple[float, float]:
    """The centre and scale, as modelled, of a value `gap` seconds after the entity's latest."""
    track, units, lanes = entities.tracks[row], population.units[0], population.lanes
    now = present(track, entities.moments[row], population)
    then = kalman.advance(now, lanes, _mean(track, population), abs(gap) / units.gap)
    centre = track.anchor + first(then.slow + then.fast)
    scale = _scale(track, units, first(kalman.state_variance(then) + load(lanes[NOISE], 0)))
    floor = 0.2 * units.resolution
    if units.knee:
        floor /= units.knee + abs(unbend(centre, units.knee))
    return centre, math.sqrt(scale * scale + floor * floor)


@hot
def teaches(units: Units, events: Events, e: int) -> bool:
    """A population that has seen plenty learns from one event in four, which is much quicker."""
    return units.seen < _PLENTY_VALUES or derive(events.key[e], -events.n[e]) & np.uint64(3) == 0


@hot
def usual_gap(track: Track, units: Units) -> float:
    """The time that the entity usually leaves between values, or else that everyone does."""
    return track.gap if track.gap > 0.0 else units.gap


@hot
def gap_until(track: Track, units: Units, time: float, now: float) -> float:
    """From the entity's latest value to this time; negative for a late one."""
    known = track.timed and track.time <= now and now - _MAX_LATENESS_SECONDS <= time <= now
    return time - track.time if known else usual_gap(track, units)


@hot
def present(track: Track, stored: Array, population: Population) -> Moments:
    """The entity's moments, in the population's present units."""
    units = population.units[0]
    if track.values == 0.0:
        track.anchor, track.knee, track.scale = units.centre, units.knee, 1.0
    elif track.knee != units.knee:
        track.anchor, track.knee = bend(unbend(track.anchor, track.knee), units.knee), units.knee
        for lane in range(LANES):
            stored[0, lane] = stored[1, lane] = 0.0
    if track.values == 0.0:
        return kalman.stationary(population.lanes, _mean(track, population))
    return kalman.load_moments(stored)


@hot
def _mean(track: Track, population: Population) -> Lanes:
    """Where every level tends, from the entity's anchor."""
    units = population.units[0]
    centre = units.centre - track.anchor if units.seen else 0.0
    return centre + load(population.lanes[MEAN], 0) * units.spread


@hot
def _scale(track: Track, units: Units, variance: float) -> float:
    return units.spread * math.sqrt(track.scale * variance)


@hot
def below(offset: float, scale: float, units: Units) -> float:
    """The forecast's mass under a point so far from its centre."""
    leap = student.below(offset / (units.spread + scale))
    return (1.0 - units.shocks) * student.below(offset / scale) + units.shocks * leap


@hot
def _judge(low: float, high: float, scale: float, units: Units) -> tuple[float, float, float]:
    """p, tail, and the part of p that is a leap's.

    A few values leap as far as entities differ, however calm the entity was: a changed setting.
    """
    near, far = 1.0 / scale, 1.0 / (units.spread + scale)
    p, tail = student.judge(low * near, high * near)
    leap, leap_tail = student.judge(low * far, high * far)
    p += units.shocks * (leap - p)
    return p, tail + units.shocks * (leap_tail - tail), units.shocks * leap / p


@hot
def _status(track: Track, units: Units, value: float, y: float, z: float) -> int:
    """Whether a value is ordinary, a jump of the level, or a fault to be ignored.

    A value far from both the entity and the population is a fault, unless the next one bears it
    out by being near it. Only a device's code for "no signal" does not bear itself out.
    """
    side, earlier, earlier_side = math.copysign(1.0, z), track.doubted, track.doubt
    track.doubted, track.doubt = value, side * (abs(z) > _FAR)
    if abs(z) <= _FAR:
        return _ORDINARY
    reach = PLAUSIBLE_SPREADS * units.spread
    near = abs(y - bend(earlier, units.knee)) < 0.5 * abs(y - track.anchor)
    borne_out = earlier_side == side and near
    if units.seen < _FEWEST_TO_DOUBT:
        return _JUMP
    if abs(y - units.centre) <= reach:
        return _JUMP if borne_out or abs(track.anchor - units.centre) > reach else _ORDINARY
    is_repeated_code = value == earlier and looks_like_a_code(value, units)
    return _JUMP if borne_out and not is_repeated_code else _FAULT


@hot
def looks_like_a_code(value: float, units: Units) -> bool:
    """Whether an outlier is of the kind that devices send in place of a reading.

    Those are 0, negative numbers where readings are positive, runs of nines, the ends of binary
    integers such as 255 and 65,535, and numbers of quite another size than the readings.
    """
    usual, size = unbend(units.centre, units.knee), abs(value)
    if value == 0.0 or (value < 0.0 < usual) or size > 1000.0 * abs(usual):
        return True
    if size >= 99.0 and size + 1.0 >= 10.0 ** round(math.log10(size)) > size:
        return True
    return size >= 127.0 and size + 1.0 >= 2.0 ** round(math.log2(size)) >= size


@hot
def take_back(entities: Entities, population: Population, row: int) -> bool:
    """Return the level to where it was before the latest value. False if that was the first."""
    track, stored = entities.tracks[row], entities.moments[row]
    if not track.has_earlier:
        track.values = 0.0
        return False
    track.anchor, track.values = bend(track.earlier_level, track.knee), track.values - 1.0
    for lane in range(LANES):
        stored[0, lane] = stored[1, lane] = 0.0
    return True


@hot
def _rescale(track: Track, z: float) -> None:
    """A step along the score of the entity's own scale."""
    rate = max(1.0 / (track.values + _SCALE_PRIOR_VALUES), _LEAST_SCALE_RATE)
    step = rate * (student.weight(z) * z * z - 1.0) / (2.0 * student.SCALE_INFORMATION)
    track.scale = min(max(track.scale * (1.0 + step + 0.5 * step * step), 1e-8), 1e4)


@hot
def _keep_time(track: Track, sums: Sums, time: float, now: float) -> None:
    if time != now:  # there is none, or it is late or wild
        return
    gap = time - track.time
    if track.timed and gap > 0.0:
        add_gap(sums, gap)
        usual = track.gap or gap
        track.gap = usual + _GAP_RATE * (min(max(gap, 0.25 * usual), 3.0 * usual) - usual)
    track.time, track.timed = time, 1.0
