"""The history of an entity, of a party such as a terminal, or of the two together.

A risk of single events reads each of an event's profiles, and then updates them, so a burst shows
at its second event. `profile_features.py` names what is read. Everything in a profile follows from
its own events and verdicts, and from their times.

With a maturity, an event without a verdict becomes a no. The profile keeps such events as counts in
`BUCKETS` spans of time, and turns a span into noes when it is next read after the span has matured.
"""

import math
from typing import Any

import numpy as np

from streamcat.channels.layout import Array
from streamcat.kernels.jit import hot
from streamcat.results.reasons import REMEMBERED_VERDICTS
from streamcat.risk import profile_features as places

BUCKETS = 16

# These two layouts are part of the stored format. A new record is zeros.
PROFILE = np.dtype(
    [
        ("minute", np.float64),  # as of which the fading sums have faded
        ("last", np.float64),  # the time of its latest event
        ("bucket", np.int64),  # the number of the latest span of time
        ("yes_bucket", np.int64),  # that of the latest event which has had a yes
        ("run_began", np.float64),  # NaN unless its latest verdict is a yes
        ("yes_times", np.float64, (REMEMBERED_VERDICTS,)),  # when they became known, latest first
        ("count", np.float32),
        ("counts", np.float32, (4,)),  # fading by `_HALF_LIVES`
        ("amounts", np.float32),  # how many it has had
        ("mean", np.float32),  # of the logarithm of the amount
        ("variance", np.float32),
        ("spending", np.float32, (2,)),
        ("week_sum", np.float32),  # of the logarithm of the amount
        ("week_count", np.float32),
        ("yeses", np.float32),
        ("yes", np.float32, (4,)),  # fading by a day, a week and a month, and then not at all
        ("known", np.float32, (4,)),
        ("latest", np.float32, (2,)),  # means of about the last 2 and the last 8 verdicts
        ("waiting", np.uint32, (BUCKETS,)),
        ("spare", np.float32),
    ],
    align=True,
)
PAIR = np.dtype([("last", np.float64), ("count", np.float32), ("yeses", np.float32)], align=True)
Record = Any

_DAY_SECONDS = 86_400.0
_HALF_LIVES = np.array([1.0, 24.0, 7 * 24.0, 30 * 24.0]) * 60.0  # in minutes
_LATEST_RATES = np.array([1 / 2, 1 / 8])
_MOST_COUNT, _AMOUNT_MEMORY = 256.0, 64.0
_LEAST_AMOUNT, _MOST_AMOUNT = 0.01, 1e15
_NEGLIGIBLE = 1e-12  # a sum that fades below this is 0, since a subnormal number would be slow


@hot
def advance(profile: Record, now: float, bucket_seconds: float) -> None:
    """Bring a profile to this time: fade its sums, and count the events that have matured.

    Sums fade by whole minutes, since a shorter step would be lost in their rounding.
    """
    minute = math.floor(now / 60.0)
    bucket = np.int64(math.floor(now / bucket_seconds)) if bucket_seconds else 0
    is_new = not (profile.count or profile.known[3])  # a shard may know only others' verdicts
    if is_new:
        profile.run_began, profile.yes_bucket = np.nan, -(2**62)
    if is_new or minute < profile.minute - 24 * 60:  # a wrong clock had moved it on
        profile.minute, profile.bucket, profile.last = minute, bucket, now
    if minute > profile.minute:
        _fade(profile, minute - profile.minute)
        profile.minute = minute
    for matured in range(profile.bucket - BUCKETS + 1, min(bucket - BUCKETS, profile.bucket) + 1):
        noes = profile.waiting[matured % BUCKETS]
        if noes:
            profile.waiting[matured % BUCKETS] = 0
            seconds_ago = now - (matured + BUCKETS) * bucket_seconds
            add_matured(profile, float(noes), now, matured, seconds_ago)
    profile.bucket = max(profile.bucket, bucket)


@hot
def add_matured(profile: Record, noes: float, now: float, bucket: Any, seconds_ago: float) -> None:
    """Count events in this bucket that have become noes for want of a verdict."""
    _add_to_rates(profile, 0.0, noes, seconds_ago)
    if bucket > profile.yes_bucket:  # older events say nothing of the latest verdicts
        _follow_latest(profile, 0.0, noes, now)


@hot
def read(profile: Record, now: float, amount: float, base_rate: float, x: Array) -> float:
    """Write a profile's features for an event, into missing ones. Returns last week's yeses."""
    x[places.COUNT], x[places.YESES] = min(profile.count, _MOST_COUNT), profile.yeses
    for k in range(4):
        x[places.COUNTS + k] = profile.counts[k]
        expected = profile.known[k] * base_rate
        x[places.RATES + k] = math.log(np.float32((profile.yes[k] + 1.0) / (expected + 1.0)))
    if profile.count:
        x[places.GAP] = max(now - profile.last, 0.0)
        x[places.SURGE] = (profile.counts[1] + 1.0) / (profile.counts[3] / 30.0 + 1.0)
    if profile.known[3] > 0.0:
        x[places.LATEST], x[places.LATEST + 1] = profile.latest[0], profile.latest[1]
    if profile.yeses:
        x[places.SINCE_YES] = max(now - profile.yes_times[0], 0.0)
        x[places.RUN] = 0.0 if now < profile.run_began else now - profile.run_began
    if profile.amounts and not math.isnan(amount):
        _read_amounts(profile, _size(amount), x)
    last_week = 0.0
    for k in range(min(int(profile.yeses), REMEMBERED_VERDICTS)):
        last_week += now - profile.yes_times[k] <= 7 * _DAY_SECONDS
    return last_week


@hot
def add_event(profile: Record, now: float, amount: float) -> None:
    """Count an event, after `advance` and `read`."""
    profile.count, profile.last = profile.count + 1.0, max(profile.last, now)
    for k in range(4):
        profile.counts[k] += 1.0
    if math.isnan(amount):
        return
    size = _size(amount)
    profile.amounts = min(profile.amounts + 1.0, _AMOUNT_MEMORY)
    rate, difference = 1.0 / profile.amounts, math.log(size) - profile.mean
    profile.mean += rate * difference
    profile.variance = (1.0 - rate) * (profile.variance + rate * difference * difference)
    profile.week_sum += math.log(size)
    profile.week_count += 1.0
    for k in range(2):
        profile.spending[k] += size


@hot
def start_waiting(profile: Record, time: float, bucket_seconds: float) -> None:
    """Let an event of this time become a no when it matures."""
    bucket = np.int64(math.floor(time / bucket_seconds))
    if bucket > profile.bucket - BUCKETS:
        profile.waiting[bucket % BUCKETS] += 1
    else:
        _add_to_rates(profile, 0.0, 1.0, 0.0)


@hot
def stop_waiting(profile: Record, time: float, bucket_seconds: float) -> None:
    """Undo `start_waiting`, even if the event has been counted as a no by now."""
    bucket = np.int64(math.floor(time / bucket_seconds))
    if bucket > profile.bucket - BUCKETS and profile.waiting[bucket % BUCKETS]:
        profile.waiting[bucket % BUCKETS] -= 1
    else:
        _add_to_rates(profile, 0.0, -1.0, 0.0)


@hot
def add_verdict(profile: Record, is_yes: bool, now: float, bucket: Any) -> None:
    """Count a verdict that has become known now, on an event in this bucket."""
    _add_to_rates(profile, 1.0 * is_yes, 1.0, 0.0)
    _follow_latest(profile, 1.0 * is_yes, 1.0, now)
    if is_yes:
        for k in range(REMEMBERED_VERDICTS - 1, 0, -1):
            profile.yes_times[k] = profile.yes_times[k - 1]
        profile.yes_times[0], profile.yes_bucket = now, max(profile.yes_bucket, bucket)
        profile.yeses += 1.0


@hot
def remove_verdict(profile: Record, was_yes: bool, given_at: float, now: float) -> None:
    """Undo `add_verdict`, for a verdict that a later one replaces."""
    _add_to_rates(profile, -1.0 * was_yes, -1.0, now - given_at)
    if not (was_yes and profile.yeses):
        return
    profile.yeses -= 1.0
    is_removed = False
    for k in range(REMEMBERED_VERDICTS - 1):
        is_removed |= profile.yes_times[k] == given_at
        profile.yes_times[k] = profile.yes_times[k + is_removed]
    for k in range(2):
        rest = (profile.latest[k] - _LATEST_RATES[k]) / (1.0 - _LATEST_RATES[k])
        profile.latest[k] = max(rest, 0.0) if profile.yeses else 0.0
    if profile.run_began == given_at or not profile.yeses:
        profile.run_began = np.nan


@hot
def read_pair(pair: Record, now: float, x: Array) -> None:
    """Write the features of an entity and a party together."""
    x[places.PAIR_COUNT], x[places.PAIR_YESES] = min(pair.count, _MOST_COUNT), pair.yeses
    x[places.PAIR_GAP] = max(now - pair.last, 0.0) if pair.count else np.nan


@hot
def _size(amount: float) -> float:
    """A refund is as large as the payment that it undoes."""
    return min(max(abs(amount), _LEAST_AMOUNT), _MOST_AMOUNT)


@hot
def _read_amounts(profile: Record, size: float, x: Array) -> None:
    usual, difference = math.exp(profile.mean), math.log(size) - profile.mean
    x[places.RATIO] = size / usual
    x[places.DEVIATION] = difference / math.sqrt(profile.variance + 0.5 / profile.amounts)
    for k in range(2):
        x[places.SPENDING + k] = (profile.spending[k] + size) / usual
    lately = (profile.week_sum + profile.mean) / (profile.week_count + 1.0)
    x[places.DRIFT] = math.exp(lately - profile.mean)


@hot
def _fade(profile: Record, minutes: float) -> None:
    for k in range(4):
        kept = np.float32(np.exp2(np.float32(max(-minutes / _HALF_LIVES[k], -80.0))))
        profile.counts[k] = _faded(profile.counts[k], kept)
        if k < 2:
            profile.spending[k] = _faded(profile.spending[k], kept)
        if k > 0:
            profile.yes[k - 1] = _faded(profile.yes[k - 1], kept)
            profile.known[k - 1] = _faded(profile.known[k - 1], kept)
        if k == 2:
            profile.week_sum = _faded(profile.week_sum, kept)
            profile.week_count = _faded(profile.week_count, kept)


@hot
def _faded(total: Any, kept: Any) -> Any:
    return total * kept if abs(total * kept) > _NEGLIGIBLE else np.float32(0.0)


@hot
def _add_to_rates(profile: Record, yes: float, known: float, seconds_ago: float) -> None:
    for k in range(4):
        is_fading = k < 3 and seconds_ago > 0.0
        halvings = min(seconds_ago / 60.0 / _HALF_LIVES[k + 1], 80.0) if is_fading else 0.0
        kept = np.exp2(np.float32(-halvings)) if is_fading else np.float32(1.0)
        profile.yes[k] = max(profile.yes[k] + kept * yes, 0.0)
        profile.known[k] = max(profile.known[k] + kept * known, 0.0)


@hot
def _follow_latest(profile: Record, label: float, count: float, now: float) -> None:
    """Move the means of the latest verdicts, by so many equal ones."""
    for k in range(2):
        if profile.latest[k] != label:
            kept = math.exp(math.log(1.0 - _LATEST_RATES[k]) * min(count, 64.0))
            profile.latest[k] = label + _faded(profile.latest[k] - label, kept)
    if not label or math.isnan(profile.run_began):
        profile.run_began = now if label else np.nan
