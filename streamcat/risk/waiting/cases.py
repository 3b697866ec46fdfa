"""The kernel that sees every event and verdict of a risk of single events, in order of arrival.

Each event opens a *case*, which is found by the event's id. The kernel reads and updates the
event's profiles, and applies each verdict to its case and to that case's profiles. A verdict that
came on its event's own row is held in a heap until its time.

Cases and profiles lie in ledgers. If a page is not in memory, the kernel stops before it has
changed anything of that event, and `events.py` brings the page in and runs the kernel again.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array
from streamcat.config.risk import MAX_PARTIES
from streamcat.kernels.jit import hot
from streamcat.ledger.keyed import NO_KEY, KeyedView, add, can_add, find
from streamcat.ledger.paged import END, FIRST, locate
from streamcat.results.risks import (
    ID_OF_ANOTHER,
    ID_UNKNOWN,
    ID_USED_TWICE,
    NO_ID,
    VERDICT_TOO_LATE,
)
from streamcat.risk import profile_features as places
from streamcat.risk import profiles
from streamcat.risk.facts import BASE_RATE

# A case's `state`. One that is WITHHELD has no verdict, and does not become a no without one.
ERASED, OPEN, WITHHELD, NO, YES, UNKNOWN = range(6)

# These layouts are part of the stored format.
CASE = np.dtype(
    [
        ("keys", np.uint64, (1 + MAX_PARTIES,)),  # of its profiles: the entity's, then the parties'
        ("time", np.float64),
        ("verdict_time", np.float64),
        ("state", np.int16),
        ("learned", np.int16),  # the state in which it was last judged, without a maturity
        ("silence_is_no", np.int32),  # its own row said no, which takes effect at its maturity
    ],
    align=True,
)
HELD = np.dtype([("time", np.float64), ("case", np.int64), ("state", np.int64)], align=True)
# A verdict at a party, as one shard tells it to the others. It is stored too.
TOLD = np.dtype([("party", "u8"), ("time", "f8"), ("known_at", "f8"), ("is_yes", "i8")])

# The entries of `Queues.counts`.
DONE, HELD_COUNT, DECIDED_COUNT, YESES, VERDICTS, AT_ONCE = range(6)
# The entries of `Queues.clock`.
_LATEST, _SUSPECT = range(2)

MOST_PROFILES, MOST_PAIRS = 2**23, 2**22  # beyond which those that have been idle longest expire

_MISSING, _FAULT = -1, -2
_MOST_JUMP_SECONDS = 366 * 86_400.0


class Shape(NamedTuple):
    """What the settings decide."""

    parties: int
    wait_seconds: float  # the maturity, or else how long an event is kept
    bucket_seconds: float  # see `profiles`; 0 without a maturity
    seed: int


class Ledgers(NamedTuple):
    """Where the records are."""

    cases: KeyedView
    profiles: KeyedView
    pairs: KeyedView


class Queues(NamedTuple):
    """The rest of the state."""

    counts: Array
    clock: Array
    held: Array  # a heap of verdicts, the earliest first
    decided: Array  # the cases whose verdict has changed lately; with a maturity, only the yeses


class Rows(NamedTuple):
    """A row for each event. The kernel writes the last three."""

    key: Array
    time: Array
    event_id: Array  # as a key
    parties: Array  # (E, parties) the keys of their profiles
    amount: Array
    value: Array  # the outcome that it carries, as `read_outcome` gives it
    verdict_time: Array
    is_verdict: Array
    profile: Array
    draw: Array
    problem: Array


class Scratch(NamedTuple):
    """Working space for one event."""

    keys: Array  # (1 + MAX_PARTIES,)
    places: Array  # (2, 1 + MAX_PARTIES) of its profiles, and of its pairs
    profile: Array  # (1,) a copy, where nothing may change
    pair: Array


@hot
def admit(
    count: int,
    remember: int,
    shape: Shape,
    status: Array,
    ledgers: Ledgers,
    queues: Queues,
    rows: Rows,
    scratch: Scratch,
) -> None:
    """Take the rows from `counts[DONE]` on. Unless they are to be remembered, nothing changes."""
    for e in range(queues.counts[DONE], count):
        now = _usable_time(queues.clock, rows.time[e])
        while remember and queues.counts[HELD_COUNT] and queues.held[0].time <= now:
            held = queues.held[0]
            if not decide(held.case, held.state, held.time, shape, ledgers, queues, scratch):
                return
            _pop(queues)
        rows.problem[e] = 0
        if rows.is_verdict[e]:
            is_done = _take_verdict(e, now, remember, shape, ledgers, queues, rows, scratch)
        else:
            is_done = _take_event(e, now, remember, shape, status, ledgers, queues, rows, scratch)
        if not is_done:
            return
        if remember:
            queues.clock[_LATEST], queues.clock[_SUSPECT] = now, rows.time[e]
        queues.counts[DONE] = e + 1


@hot
def decide(
    number: int,
    state: int,
    now: float,
    shape: Shape,
    ledgers: Ledgers,
    queues: Queues,
    scratch: Scratch,
) -> bool:
    """Give a case this state, in place of its last. False if a page must first be served."""
    if number < ledgers.cases.data.counters[FIRST]:
        return True  # it has been judged and dropped
    place = locate(ledgers.cases.data, number, True)
    if place < 0:
        return False
    case = ledgers.cases.data.records[place]
    if case.state == ERASED or case.state == state:
        return True
    for k in range(len(scratch.keys)):
        scratch.keys[k] = case.keys[k]
    if not _locate_profiles(ledgers, scratch, len(scratch.keys), False, True):
        return False
    bucket = np.int64(math.floor(case.time / shape.bucket_seconds)) if shape.bucket_seconds else 0
    for k in range(len(scratch.keys)):
        if scratch.places[0, k] >= 0:
            profile = ledgers.profiles.data.records[scratch.places[0, k]]
            if case.state == OPEN and shape.bucket_seconds:
                profiles.stop_waiting(profile, case.time, shape.bucket_seconds)
            if state != WITHHELD:
                profiles.advance(profile, now, shape.bucket_seconds)
            if NO <= case.state <= YES:
                profiles.remove_verdict(profile, case.state == YES, case.verdict_time, now)
            if NO <= state <= YES:
                profiles.add_verdict(profile, state == YES, now, bucket)
        if scratch.places[1, k] >= 0:
            pair = ledgers.pairs.data.records[scratch.places[1, k]]
            pair.yeses = max(pair.yeses + int(state == YES) - int(case.state == YES), 0.0)
    case.state, case.verdict_time = state, now
    queues.counts[YESES] += state == YES
    queues.counts[VERDICTS] += state != WITHHELD
    if state == YES or (not shape.bucket_seconds and state != WITHHELD):
        queues.decided[queues.counts[DECIDED_COUNT]] = number
        queues.counts[DECIDED_COUNT] += 1
    return True


@hot
def withhold(
    count: int, numbers: Array, shape: Shape, ledgers: Ledgers, queues: Queues, scratch: Scratch
) -> None:
    """Keep the blocked events with these numbers from becoming noes, from `counts[DONE]` on."""
    for i in range(queues.counts[DONE], count):
        place = locate(ledgers.cases.data, numbers[i], False)
        if place < 0:
            return
        case = ledgers.cases.data.records[place]
        is_due = case.state == OPEN and not case.silence_is_no
        if is_due and not decide(numbers[i], WITHHELD, case.time, shape, ledgers, queues, scratch):
            return
        queues.counts[DONE] = i + 1


@hot
def hear(count: int, told: Array, shape: Shape, ledgers: Ledgers, queues: Queues) -> None:
    """Count other shards' verdicts in their parties' profiles, from `counts[DONE]` on.

    Each counts from this shard's present time.
    """
    for i in range(queues.counts[DONE], count):
        verdict, seconds = told[i], shape.bucket_seconds
        key, now = verdict.party, max(queues.clock[_LATEST], verdict.known_at)
        place = _place(ledgers.profiles, mixed(key, 0), key, True, True, MOST_PROFILES)
        if place == _FAULT:
            return
        profile = ledgers.profiles.data.records[place]
        profiles.advance(profile, now, seconds)
        bucket = np.int64(math.floor(verdict.time / seconds)) if seconds else 0
        if verdict.is_yes or not seconds:
            profiles.add_verdict(profile, verdict.is_yes > 0, now, bucket)
        else:
            profiles.add_matured(profile, 1.0, now, bucket, 0.0)
        queues.counts[DONE] = i + 1


@hot
def mixed(key: Any, other: Any) -> Any:
    """A key that is made from two, whose bits are as good as random, and which is not `NO_KEY`."""
    bits = (np.uint64(key) ^ np.uint64(other) * np.uint64(0x9E3779B97F4A7C15)) + np.uint64(1)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return (bits ^ bits >> np.uint64(31)) | np.uint64(1)


@hot
def _usable_time(clock: Array, time: float) -> float:
    """An event without a time has the stream's. So has a lone one that is over a year off."""
    if math.isnan(time) or abs(time) > 1e11:
        return clock[_LATEST]
    is_near = abs(time - clock[_LATEST]) < _MOST_JUMP_SECONDS or not clock[_LATEST]
    return time if is_near or abs(time - clock[_SUSPECT]) < _MOST_JUMP_SECONDS else clock[_LATEST]


@hot
def _state_of(value: float) -> int:
    return YES if value == 1.0 else NO if value == 0.0 else UNKNOWN


@hot
def _take_verdict(
    e: int,
    now: float,
    remember: int,
    shape: Shape,
    ledgers: Ledgers,
    queues: Queues,
    rows: Rows,
    scratch: Scratch,
) -> bool:
    """A row that holds only an id and a verdict. Returns false if a page must first be served."""
    if rows.event_id[e] == NO_KEY or math.isnan(rows.value[e]):
        return True  # it is a verdict for another risk
    number = find(ledgers.cases, rows.event_id[e])
    if number < 0:
        rows.problem[e] = ID_UNKNOWN
        return True
    place = locate(ledgers.cases.data, number, False)
    if place < 0:
        return False
    case, known_at = ledgers.cases.data.records[place], rows.verdict_time[e]
    known_at = known_at if known_at > now else now
    if case.keys[0] != rows.key[e]:
        rows.problem[e] = ID_OF_ANOTHER
    elif known_at > case.time + shape.wait_seconds:
        rows.problem[e] = VERDICT_TOO_LATE
    elif remember and known_at > now:
        _push(queues, known_at, number, _state_of(rows.value[e]))
    elif remember:
        return decide(number, _state_of(rows.value[e]), now, shape, ledgers, queues, scratch)
    return True


@hot
def _take_event(
    e: int,
    now: float,
    remember: int,
    shape: Shape,
    status: Array,
    ledgers: Ledgers,
    queues: Queues,
    rows: Rows,
    scratch: Scratch,
) -> bool:
    """Read an event's profiles, update them, and open its case. False if a page is wanted."""
    for k in range(len(scratch.keys)):
        scratch.keys[k] = rows.parties[e, k - 1] if 0 < k <= shape.parties else np.uint64(NO_KEY)
    scratch.keys[0], owners = rows.key[e], 1 + shape.parties
    if not _locate_profiles(ledgers, scratch, owners, remember > 0, remember > 0):
        return False
    if remember and not can_add(ledgers.cases):
        return False

    event_id, number = rows.event_id[e], ledgers.cases.data.counters[END]
    has_verdict = not math.isnan(rows.value[e])
    if event_id != NO_KEY and find(ledgers.cases, event_id) >= 0:
        rows.problem[e], event_id = ID_USED_TWICE, np.uint64(NO_KEY)
    elif event_id == NO_KEY and remember and not has_verdict:
        rows.problem[e] = NO_ID
    luck = mixed(np.uint64(number) if event_id == NO_KEY else event_id, shape.seed)
    rows.draw[e] = (luck >> np.uint64(11)) / 2.0**53
    is_open = event_id != NO_KEY or has_verdict
    _read_profiles(e, now, remember, is_open, shape, status[BASE_RATE], ledgers, rows, scratch)
    if remember:
        add(ledgers.cases, event_id, rows.key[e])
        case = ledgers.cases.data.records[locate(ledgers.cases.data, number, True)]
        case.time, case.state = now, OPEN if is_open else WITHHELD
        for k in range(owners):
            case.keys[k] = scratch.keys[k]
        if has_verdict:
            _hold_own_verdict(e, number, case, shape, queues, rows)
    return True


@hot
def _read_profiles(
    e: int,
    now: float,
    remember: int,
    is_open: bool,
    shape: Shape,
    base_rate: float,
    ledgers: Ledgers,
    rows: Rows,
    scratch: Scratch,
) -> None:
    x, amount, owners = rows.profile[e], rows.amount[e], 1 + shape.parties
    for f in range(len(x)):
        x[f] = np.nan
    x[places.AMOUNT] = amount if math.isnan(amount) else min(max(amount, -1e30), 1e30)
    if not math.isnan(rows.time[e]):
        x[places.HOUR], x[places.WEEKDAY] = now // 3600.0 % 24.0, (now // 86_400.0 + 3.0) % 7.0
    first_pair = places.OF_THE_EVENT + places.PER_PROFILE * owners
    first_quoted = first_pair + places.PER_PAIR * shape.parties
    for k in range(owners):
        if scratch.keys[k] == NO_KEY:
            continue
        profile = _record(ledgers.profiles, scratch.places[0, k], scratch.profile, remember)
        profiles.advance(profile, now, shape.bucket_seconds)
        features = x[places.OF_THE_EVENT + places.PER_PROFILE * k :]
        x[first_quoted + k] = profiles.read(profile, now, amount, base_rate, features)
        profiles.add_event(profile, now, amount)
        if is_open and shape.bucket_seconds:
            profiles.start_waiting(profile, now, shape.bucket_seconds)
        if k > 0:
            pair = _record(ledgers.pairs, scratch.places[1, k], scratch.pair, remember)
            profiles.read_pair(pair, now, x[first_pair + places.PER_PAIR * (k - 1) :])
            pair.count, pair.last = pair.count + 1.0, now


@hot
def _record(ledger: KeyedView, place: int, copy: Array, remember: int) -> Any:
    """The record at this place, or a copy of it. `copy[1]` stays blank, for one that is missing."""
    if remember:
        return ledger.data.records[place]
    copy[0] = ledger.data.records[place] if place >= 0 else copy[1]
    return copy[0]


@hot
def _hold_own_verdict(
    e: int, number: int, case: Any, shape: Shape, queues: Queues, rows: Rows
) -> None:
    """A verdict on its event's own row waits for its time, or else for the event's maturity."""
    state, known_at = _state_of(rows.value[e]), rows.verdict_time[e]
    deadline = case.time + shape.wait_seconds
    if known_at > deadline:
        rows.problem[e] = VERDICT_TOO_LATE
    elif not math.isnan(known_at):
        _push(queues, max(known_at, case.time), number, state)
    elif not shape.bucket_seconds:
        _push(queues, case.time, number, state)
        queues.counts[AT_ONCE] += 1
    elif state == NO:
        case.silence_is_no = 1
    else:
        _push(queues, deadline, number, state)


@hot
def _locate_profiles(
    ledgers: Ledgers, scratch: Scratch, owners: int, create: bool, to_change: bool
) -> bool:
    """Fill `scratch.places` for the first of `scratch.keys`. False if a page must be served."""
    entity = scratch.keys[0]
    for k in range(owners):
        key, profile, pair = scratch.keys[k], _MISSING, _MISSING
        if key != NO_KEY:
            profile = _place(ledgers.profiles, mixed(key, 0), key, create, to_change, MOST_PROFILES)
        if key != NO_KEY and k > 0:
            pair = _place(ledgers.pairs, mixed(entity, key), entity, create, to_change, MOST_PAIRS)
        if profile == _FAULT or pair == _FAULT:
            return False
        scratch.places[0, k], scratch.places[1, k] = profile, pair
    return True


@hot
def _place(
    ledger: KeyedView, key: Any, owner: Any, create: bool, to_change: bool, most: int
) -> int:
    """Where a key's record is in memory. One that is old moves to the end, so as not to expire."""
    number = find(ledger, key)
    place = locate(ledger.data, number, to_change) if number >= 0 else _MISSING
    if number >= 0 and place < 0:
        return _FAULT
    if not create or (number >= 0 and number >= ledger.data.counters[END] - most // 2):
        return place
    if not can_add(ledger):
        return _FAULT
    new_place = locate(ledger.data, add(ledger, key, owner), True)
    if number >= 0:
        ledger.data.records[new_place] = ledger.data.records[place]
    return new_place


@hot
def _is_earlier(time: float, case: int, other: Any) -> bool:
    return time < other.time or (time == other.time and case < other.case)


@hot
def _push(queues: Queues, time: float, case: int, state: int) -> None:
    heap, place = queues.held, queues.counts[HELD_COUNT]
    queues.counts[HELD_COUNT] += 1
    while place and _is_earlier(time, case, heap[(place - 1) // 2]):
        heap[place] = heap[(place - 1) // 2]
        place = (place - 1) // 2
    heap[place].time, heap[place].case, heap[place].state = time, case, state


@hot
def _pop(queues: Queues) -> None:
    queues.counts[HELD_COUNT] -= 1
    heap, size, place = queues.held, queues.counts[HELD_COUNT], 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and _is_earlier(
            heap[child + 1].time, heap[child + 1].case, heap[child]
        ):
            child += 1
        if not _is_earlier(heap[child].time, heap[child].case, heap[size]):
            break
        heap[place] = heap[child]
        place = child
    heap[place] = heap[size]
