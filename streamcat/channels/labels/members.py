"""The members of the blend that forecast by counting, such as Markov chains.

A member counts the labels that followed some context, either over the whole population (*pooled*)
or within one entity (the members whose names start with `own` or `decay`).

Every member writes its forecast into its own lane of a (codes, LANES) table, and shrinks its
counts toward a coarser member. To add one, name it in `MEMBERS` and fill its lane.
"""

from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array, Layout
from streamcat.kernels.jit import hot, kernel
from streamcat.kernels.simd import LANES, load, picker, prefetch_row, store

MEMBERS = (
    "latent",
    "frequency",
    "markov_1",
    "markov_2",
    "markov_3",
    "run_length",
    "repertoire",
    "own_frequency",
    "own_markov_1",
    "own_markov_3",
    "decay_0.7",
    "decay_0.95",
    "recency",
    "mtd",
    "measured",
)
(
    LATENT,
    FREQUENCY,
    MARKOV_1,
    MARKOV_2,
    MARKOV_3,
    RUN_LENGTH,
    REPERTOIRE,
    OWN_FREQUENCY,
    OWN_MARKOV_1,
    OWN_MARKOV_3,
    DECAY_FAST,
    DECAY_SLOW,
    RECENCY,
    MTD,
    MEASURED,
) = range(len(MEMBERS))
SERVED = LANES - 1  # the blend's own forecast, kept beside its members
BASELINES = (FREQUENCY, MARKOV_1, MARKOV_2, OWN_FREQUENCY, OWN_MARKOV_1, DECAY_FAST, DECAY_SLOW)

# Member: the coarser one that it shrinks toward, and how many events that is worth.
_SHRINKAGE = {
    FREQUENCY: (FREQUENCY, 0.0),
    MARKOV_1: (FREQUENCY, 4.0),
    MARKOV_2: (MARKOV_1, 8.0),
    MARKOV_3: (MARKOV_2, 8.0),
    RUN_LENGTH: (MARKOV_1, 8.0),
    REPERTOIRE: (MARKOV_1, 2.0),
    OWN_FREQUENCY: (FREQUENCY, 2.0),
    OWN_MARKOV_1: (MARKOV_1, 4.0),
    OWN_MARKOV_3: (OWN_MARKOV_1, 3.0),
    DECAY_FAST: (OWN_FREQUENCY, 1.0),
    DECAY_SLOW: (FREQUENCY, 2.0),
}
_DEPTH = 3  # of the longest chain above
_BY_LANE = [_SHRINKAGE.get(lane, (FREQUENCY, 1.0)) for lane in range(LANES)]
_coarser = picker([toward for toward, _ in _BY_LANE])
_STRENGTH = np.array([strength for _, strength in _BY_LANE], np.float32)
_STRENGTH_PER_CODE = (np.arange(LANES) == MARKOV_1).astype(np.float32)

# An entity's history: events so far, its last three codes, how long the last has run, the code
# before that run, and a hash of the set of codes it has shown.
STEPS, LAST, SECOND, THIRD, RUN, BEFORE_RUN, SHOWN = range(7)
COUNTS, FAST, SLOW, SHOWN_AT = range(4)  # the rows of `EntityCounts.own`

_START = 255  # in place of a code, before the entity's first event
_DIRECT_ROWS = 256
_HASHED_ROWS = 2039
_RADIX = 45  # two codes below it never share a hashed row
POOLED_ROWS = _DIRECT_ROWS + 4 * _HASHED_ROWS
RECENCY_CELLS = 16 * 8
_OWN_CONTEXTS = 16
_MAX_COUNT = 2**16 - 1  # of an entity's own counts; a row of transitions is halved there
_DEEP_UNIT = 1024  # `own_deep` holds multiples of its inverse, and fades before it reaches 50
_AGE_MASK = 2**24 - 1  # float32 holds event numbers up to here exactly
_MAX_ROW_EVENTS = 20_000.0  # a pooled row forgets at this pace, and so follows drift


class EntityCounts(NamedTuple):
    """What each entity has counted of its own labels. `counts_layout` gives the shapes."""

    history: Array  # its latest codes; see `STEPS` and the names beside it
    own: Array  # for each label: its count, two fading counts, and the step that last showed it
    own_markov: Array  # transitions from each label to the next
    own_deep: Array  # the labels that followed its latest contexts of three labels
    own_deep_tags: Array  # the context that each row of `own_deep` is now about
    recency_cells: Array  # each label's row of `Pooled.recency`, as of its last forecast


def counts_layout(codes: int) -> Layout:
    """The type and shape of one entity's arrays."""
    return {
        "history": (np.int64, (SHOWN + 1,)),
        "own": (np.float32, (4, codes)),
        "own_markov": (np.uint16, (codes, codes)),
        "own_deep": (np.uint16, (_OWN_CONTEXTS, codes)),
        "own_deep_tags": (np.int32, (_OWN_CONTEXTS,)),
        "recency_cells": (np.uint8, (codes,)),
    }


def from_floats(name: str, counts: Array) -> Array:
    """Convert entities' `own_markov` or `own_deep` from the float32 that format 1 stored."""
    if name == "own_deep":
        return np.rint(counts * _DEEP_UNIT)
    return np.rint(counts / (counts.max(axis=-1, keepdims=True) / _MAX_COUNT).clip(1))


class Pooled(NamedTuple):
    """The population's counts, or the int64 additions to them."""

    pooled: Array  # (POOLED_ROWS, codes)
    recency: Array  # (RECENCY_CELLS, 2) outcomes, and their expected number


@hot
def forecast_counts(
    entity: EntityCounts, row: int, population: Pooled, frequency: Array, members: Array
) -> None:
    """Fill the lanes of the count-based members. `members` has a row for each code in use."""
    history, by_label, table = entity.history[row], entity.own[row], population.pooled
    first, second, third, run, repertoire = _pooled_rows(history)
    place, tag = _deep_context(history)
    known = np.float32((entity.own_deep_tags[row, place] == tag) / _DEEP_UNIT)
    moves, deep = entity.own_markov[row, history[LAST]], entity.own_deep[row, place]
    for k in range(len(members)):
        counts = members[k]
        store(counts, 0, 0.0)
        counts[FREQUENCY] = frequency[k]
        counts[MARKOV_1] = table[first, k]
        counts[MARKOV_2] = table[second, k]
        counts[MARKOV_3] = table[third, k]
        counts[RUN_LENGTH] = table[run, k]
        counts[REPERTOIRE] = table[repertoire, k]
        counts[OWN_FREQUENCY] = by_label[COUNTS, k]
        counts[OWN_MARKOV_1] = np.float32(moves[k])
        counts[OWN_MARKOV_3] = np.float32(deep[k]) * known
        counts[DECAY_FAST] = by_label[FAST, k]
        counts[DECAY_SLOW] = by_label[SLOW, k]
    _shrink(members)

    whole, cells = 0.0, entity.recency_cells[row]
    for k in range(len(members)):
        cells[k] = _recency_cell(history, by_label, k)
        outcomes = population.recency[cells[k]]
        members[k, RECENCY] = members[k, MARKOV_1] * (outcomes[0] + 1.0) / (outcomes[1] + 1.0)
        whole += members[k, RECENCY]
    for k in range(len(members)):
        members[k, RECENCY] *= 1.0 / whole


@hot
def pool_outcome(
    entity: EntityCounts, row: int, code: int, members: Array, additions: Pooled
) -> None:
    """Add the outcome to the population's counts. `members` is the forecast that it met."""
    history = entity.history[row]
    for context in _pooled_rows(history):
        additions.pooled[context, code] += 1
    for k in range(len(members)):
        cell = additions.recency[entity.recency_cells[row, k]]
        cell[0] += (k == code) << 20
        cell[1] += np.int64(members[k, MARKOV_1] * 2.0**20)


@hot
def count_outcome(entity: EntityCounts, row: int, code: int, codes: int) -> None:
    """Add the outcome to the entity's own counts and history."""
    history, by_label = entity.history[row], entity.own[row]
    if history[STEPS]:
        moves = entity.own_markov[row, history[LAST]]
        for k in range(codes if moves[code] == _MAX_COUNT else 0):
            moves[k] -= moves[k] // 2
        moves[code] += 1
        place, tag = _deep_context(history)
        deep = entity.own_deep[row, place]
        keep = np.float32(0.98 if entity.own_deep_tags[row, place] == tag else 0.0)
        for k in range(codes):
            deep[k] = np.float32(deep[k]) * keep
        deep[code] += _DEEP_UNIT
        entity.own_deep_tags[row, place] = tag

    if by_label[COUNTS, code] == 0.0:
        history[SHOWN] += (code * code * 40_503 + code * 7_919) % 1_000_003
    for k in range(codes):
        by_label[FAST, k], by_label[SLOW, k] = (
            _fade(by_label[FAST, k], 0.7),
            _fade(by_label[SLOW, k], 0.95),
        )
    for kind in range(SHOWN_AT):
        by_label[kind, code] += 1.0
    by_label[SHOWN_AT, code] = history[STEPS] & _AGE_MASK

    if history[STEPS] and code == history[LAST]:
        history[RUN] += 1
    else:
        history[RUN], history[BEFORE_RUN] = 1, history[LAST]
    history[THIRD], history[SECOND], history[LAST] = history[SECOND], history[LAST], code
    history[STEPS] += 1


@hot
def prefetch_outcome(entity: EntityCounts, row: int, code: int, additions: Pooled) -> None:
    """Begin to fetch the rows of the large tables that learning from this outcome will touch."""
    for context in _pooled_rows(entity.history[row]):
        prefetch_row(additions.pooled[context], code)
    _prefetch_entity(entity, row)


@hot
def prefetch_forecast(entity: EntityCounts, row: int, population: Pooled) -> None:
    """Begin to fetch the rows of the large tables that `forecast_counts` will read."""
    for context in _pooled_rows(entity.history[row]):
        prefetch_row(population.pooled, context)
    _prefetch_entity(entity, row)


@hot
def _prefetch_entity(entity: EntityCounts, row: int) -> None:
    prefetch_row(entity.own_markov[row], entity.history[row, LAST])
    prefetch_row(entity.own_deep[row], _deep_context(entity.history[row])[0])


@hot
def forget_code(entity: EntityCounts, row: int, code: int) -> None:
    """Move an entity's past of a code to code 0, since the code now stands for another label."""
    by_label, markov, history = entity.own[row], entity.own_markov[row], entity.history[row]
    for kind in range(SHOWN_AT):
        by_label[kind, 0], by_label[kind, code] = by_label[kind, 0] + by_label[kind, code], 0.0
    for k in range(len(markov)):
        markov[k, 0] = min(np.int64(markov[k, 0]) + markov[k, code], _MAX_COUNT)
        markov[k, code] = markov[code, k] = 0
    for place in range(_OWN_CONTEXTS):
        entity.own_deep[row, place, code] = 0
    for field in (LAST, SECOND, THIRD, BEFORE_RUN):
        if history[field] == code:
            history[field] = 0


@kernel
def merge_counts(population: Pooled, additions: Pooled, codes: int) -> None:
    """Add to the pooled rows, scaling down any that has grown past its memory."""
    for context in range(POOLED_ROWS):
        counts, added = population.pooled[context], additions.pooled[context]
        fresh = 0
        for k in range(codes):
            fresh += added[k]
        if fresh:
            whole = 0.0
            for k in range(codes):
                whole += counts[k] + added[k]
            scale = min(1.0, _MAX_ROW_EVENTS / whole)
            for k in range(codes):
                counts[k] = _fade(counts[k] + added[k], scale)
    for cell in range(RECENCY_CELLS):
        outcomes = population.recency[cell]
        scale = min(1.0, _MAX_ROW_EVENTS / (outcomes[1] + 1.0))
        for j in range(2):
            outcomes[j] = scale * outcomes[j] + additions.recency[cell, j] / 2.0**20


@hot
def _shrink(members: Array) -> None:
    """In every lane, counts become (counts + strength × the coarser member) / (Σ + strength)."""
    strength = load(_STRENGTH, 0) + load(_STRENGTH_PER_CODE, 0) * len(members)
    whole = strength
    for k in range(len(members)):
        whole += load(members, k)
    scale = 1.0 / whole
    for k in range(len(members)):
        forecast = from_counts = load(members, k) * scale
        for _ in range(_DEPTH):
            forecast = from_counts + strength * scale * _coarser(forecast)
        store(members, k, forecast)


@hot
def _fade(count: Any, keep: float) -> Any:
    """Scale a count by `keep`. A tiny one becomes 0, since subnormal numbers are slow."""
    return count * np.float32(keep) if count > np.float32(1e-12) else np.float32(0.0)


@hot
def _pooled_rows(history: Array) -> tuple[int, int, int, int, int]:
    """The entity's current row in each pooled table."""
    steps = history[STEPS]
    last = history[LAST] if steps > 0 else _START
    pair = last + _RADIX * (history[SECOND] if steps > 1 else _RADIX - 1)
    triple = pair + _RADIX**2 * 29 * (history[THIRD] if steps > 2 else _START)
    run = last + _RADIX * (history[BEFORE_RUN] + _RADIX * 29 * octave(history[RUN], 12))
    return (
        last,
        _hashed_row(0, pair),
        _hashed_row(1, triple),
        _hashed_row(2, run),
        _hashed_row(3, last + _RADIX * history[SHOWN]),
    )


@hot
def _hashed_row(table: int, context: int) -> Any:
    """The row of the pooled counts that a context hashes to, within one member's table."""
    place = np.uint32(context) % np.uint32(_HASHED_ROWS)  # unsigned is quicker
    return _DIRECT_ROWS + table * _HASHED_ROWS + np.int64(place)


@hot
def _deep_context(history: Array) -> tuple[int, int]:
    """The row of `own_deep` for the entity's last three labels, and a tag that names them."""
    last, second, third = history[LAST], history[SECOND], history[THIRD]
    place = (last + 3 * second + 9 * third) & (_OWN_CONTEXTS - 1)
    return place, last + (second << 8) + (third << 16)


@hot
def _recency_cell(history: Array, by_label: Array, code: int) -> Any:
    """The row of `Pooled.recency` for a code: how long ago the entity showed it, and how often.

    For a code that the entity has never shown, the row goes by the entity's number of events.
    """
    count = np.int64(by_label[COUNTS, code])
    age = (history[STEPS] - np.int64(by_label[SHOWN_AT, code])) & _AGE_MASK
    band = min(age, octave(age, 13) + 2) * (count > 0)  # 1, 2, 3, 4, then doubling
    return 8 * band + octave(count + history[STEPS] * (count == 0), 7)


@hot
def octave(value: int, limit: int) -> Any:
    """The number of binary digits of `value`, up to `limit`."""
    return min((np.float32(2 * value + 1).view(np.int32) >> 23) - 127, limit)
