"""Patterns in which several sources share a column, so that a pass makes fewer look-ups.

Each combination of a few sources' labels gets a row of its own below the extended table: the sum of
an earlier row and one more source's. A pass first fills those rows, and at its end shares out what
they gathered.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcat.granger.patterns import Codes, Floats, Ints, add_up, number_rows
from streamcat.kernels.jit import kernel

_MAX_COMBINATIONS = 320  # of one column, so that its rows stay in the nearest cache
_PATTERNS_PER_CELL = 6  # or filling the combinations would cost more than they save
_MAX_ROWS = 2**16
_CACHED_PATTERNS = 256  # that are packed at a time, so that they stay in the nearest cache


class Patterns(NamedTuple):
    """One target's distinct patterns with their weights, as the solvers' kernels read them."""

    rows: Codes  # (patterns, blocks) rows of the extended table
    outcome: Codes  # (patterns,) columns of the table
    weight: Floats  # (patterns,)
    starts: Ints  # (blocks + 1,) block j is rows starts[j] to starts[j + 1]
    share: Floats  # (rows,) each label's share of its block's weight
    addends: Codes = np.zeros((0, 2), np.uint16)  # of further rows; each the sum of two others


def packed(data: Patterns, blocks: NDArray[np.bool_]) -> tuple[Patterns, Ints]:
    """The packed patterns of some blocks alone, and those blocks' rows in the full table."""
    sizes, chosen = np.diff(data.starts), np.flatnonzero(blocks)
    kept = np.concatenate([np.repeat(blocks, sizes), blocks])
    rows, starts = np.flatnonzero(kept[: len(data.share)]), np.append(0, np.cumsum(sizes[chosen]))
    room = len(data.rows) // (_PATTERNS_PER_CELL * (int(data.outcome.max()) + 1))
    room = min(room, _MAX_COMBINATIONS, (_MAX_ROWS - int(kept.sum())) // len(chosen))
    keys, addends = _pack(data.rows, data.starts, chosen, starts, room)
    outcome, weight = data.outcome, data.weight
    if len(chosen) < len(blocks) and np.log(sizes[chosen]).sum() < np.log(20.0 * len(keys)):
        number, first = number_rows(np.column_stack([keys, outcome]))  # many are now alike
        keys, outcome = keys.take(first, axis=0), outcome[first]
        weight = add_up(number, weight, len(first))
    return Patterns(keys, outcome, weight, starts, data.share[rows], addends), rows


@kernel
def _pack(rows: Codes, old: Ints, chosen: Ints, new: Ints, room: int) -> tuple[Codes, Codes]:
    """Combine the chosen blocks into fewer columns. Returns the patterns' rows, and `addends`.

    `old` and `new` are the blocks' starts before and after the choice. A column may have at most
    `room` combinations of labels.
    """
    blocks, size = len(chosen), new[-1]
    gaps = np.zeros(blocks, np.int64)
    for j in range(blocks):
        block, missing = chosen[j], old[-1]
        for n in range(len(rows) if block else 0):  # the intercept is never missing
            if rows[n, block] >= missing:
                gaps[j] = 1
                break

    # A column's number is its first row, plus each of its blocks' label times that block's stride.
    addends, used = np.empty((blocks * room + 1, 2), np.uint16), 0
    column, stride = np.empty(blocks, np.int64), np.empty(blocks, np.int64)
    first, columns, count = np.empty(blocks, np.int64), 0, room + 1
    for j in range(blocks):
        labels = new[j + 1] - new[j]
        radix = labels + gaps[j]
        if j == 0 or count * radix > room:
            first[columns], stride[j], count = new[j], 0, radix
            columns += 1
        else:
            for k in range(radix * count):
                label, earlier = k // count, first[columns - 1] + k % count
                if stride[j - 1] == 0 and earlier == new[j]:  # the column's first source is missing
                    earlier = size + j - 1
                addends[used + k, 0] = earlier
                addends[used + k, 1] = new[j] + label if label < labels else size + j
            first[columns - 1], stride[j] = size + blocks + used, count
            used, count = used + radix * count, radix * count
        column[j] = columns - 1

    part = np.zeros(old[-1] + len(old), np.uint16)  # what each old row adds to its column's number
    for j in range(blocks):
        labels, step = new[j + 1] - new[j], max(stride[j], 1)
        for label in range(labels):
            part[old[chosen[j]] + label] = label * step
        alone = first[column[j]] < size
        part[old[-1] + chosen[j]] = size + j - new[j] if alone else labels * step
    keys = np.empty((len(rows), columns), np.uint16)
    for start in range(0, len(rows), _CACHED_PATTERNS):
        some, some_keys = rows[start : start + _CACHED_PATTERNS], keys[start:]
        for c in range(columns):
            for n in range(len(some)):
                some_keys[n, c] = first[c]
        for j in range(blocks):
            block, place = np.uint32(chosen[j]), np.uint32(column[j])
            for n in range(len(some)):
                some_keys[n, place] += part[some[n, block]]
    return keys, addends[:used].copy()
