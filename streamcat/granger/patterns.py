"""From a stream of events to the distinct (lagged values, outcome) patterns of one target.

Inside this package a label is a number from 1, in order of first appearance, and 0 is missing.
Entities are numbered by first appearance too, so nothing depends on the caller's numbering.
"""

import sys
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from streamcat.kernels.jit import kernel

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Codes = NDArray[np.uint16]


@dataclass(frozen=True)
class History:
    """Every event beside its entity's past. Source `j * lags + k` is channel j at lag k + 1."""

    present: Codes  # (channels, events)
    past: Codes  # (events, sources)
    context: Ints  # (events,) equal where the rows of `past` are equal
    entity: Ints  # (events,)
    weight: Floats  # (events,)
    codes: list[Ints]  # per channel, the caller's code of label 1, 2, ...
    lags: int

    @classmethod
    def of(cls, codes: Ints, entity: Ints, weight: Floats, lags: int) -> "History":
        """The history of these events. `codes` is (events, channels), with -1 for missing."""
        present = np.zeros(codes.shape[::-1], np.uint16)
        originals = []
        for row, column in zip(present, codes.T, strict=True):
            events = np.flatnonzero(column >= 0)
            observed = column[events]
            number, first = number_values(observed)
            row[events] = number + 1
            originals.append(observed[first])
        entity, first = number_values(entity)
        past = _look_back(present, entity, len(first), lags)
        return cls(present, past, number_rows(past)[0], entity, weight, originals, lags)

    def transitions(self, target: int, most: int = sys.maxsize) -> "Transitions":
        """The events that have a value of `target`, and `lags` earlier ones in their entity.

        If they make more than `most` patterns, the oldest are left out.
        """
        oldest = self.past[:, (target + 1) * self.lags - 1]
        events = np.flatnonzero((self.present[target] > 0) & (oldest > 0) & (self.weight > 0))
        outcome = self.present[target]
        pattern, first = number_values(self.context[events] << 16 | outcome[events])
        left_out = len(events) - most if len(first) > most else 0
        if left_out:
            events = events[left_out:]
            pattern, first = number_values(pattern[left_out:])
        # In order of outcome, a pass over the patterns keeps one column of the table in cache.
        order = np.argsort(outcome[events[first]], kind="stable")
        examples, place = events[first[order]], np.empty_like(order)
        place[order] = np.arange(len(order))
        return Transitions(
            self.past.take(examples, axis=0),
            outcome[examples],
            place[pattern],
            self.entity[events],
            self.weight[events],
            left_out,
        )


@dataclass(frozen=True)
class Transitions:
    """One target's transitions in stream order, each pointing at its pattern."""

    sources: Codes  # (patterns, sources)
    outcome: Codes  # (patterns,)
    pattern: Ints  # (transitions,)
    entity: Ints  # (transitions,)
    weight: Floats  # (transitions,)
    left_out: int

    def totals(self, chosen: NDArray[np.bool_] | slice = slice(None)) -> Floats:
        """The weight of each pattern among the chosen transitions."""
        return add_up(self.pattern[chosen], self.weight[chosen], len(self.outcome))

    @cached_property
    def effective_size(self) -> float:
        """How many equally weighted transitions would carry as much evidence (Kish)."""
        if not len(self.weight):
            return 0.0
        weight = self.weight / self.weight.max()
        return float(weight.sum() ** 2 / np.square(weight).sum())


def add_up(index: Ints, weight: Floats, size: int) -> Floats:
    """The total weight at each index."""
    return np.bincount(index, weight, size).astype(np.float64, copy=False)


def number_values(values: Ints) -> tuple[Ints, Ints]:
    """Number distinct integers by first appearance: each one's number, each number's place."""
    return number_rows(np.array(values, np.int64).view(np.uint16).reshape(-1, 4))


@kernel
def number_rows(rows: Codes) -> tuple[Ints, Ints]:
    """Number the distinct rows by first appearance: each row's number, each number's first row."""
    size = 2
    while size < 2 * len(rows):
        size *= 2
    slots = np.full(size, -1, np.int32)
    number = np.empty(len(rows), np.int64)
    first = np.empty(len(rows), np.int64)
    distinct = 0
    for n in range(len(rows)):
        digest = np.uint64(0)
        for j in range(rows.shape[1]):
            digest = (digest + np.uint64(rows[n, j]) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
            digest ^= digest >> np.uint64(29)
        slot = np.int64(digest >> np.uint64(16)) & (size - 1)
        while slots[slot] >= 0:
            other, differ = first[slots[slot]], 0
            for j in range(rows.shape[1]):
                differ |= rows[n, j] ^ rows[other, j]
            if not differ:
                break
            slot = (slot + 1) & (size - 1)
        if slots[slot] < 0:
            slots[slot], first[distinct] = distinct, n
            distinct += 1
        number[n] = slots[slot]
    return number, first[:distinct]


@kernel
def _look_back(present: Codes, entity: Ints, entities: int, lags: int) -> Codes:
    """For each event, the latest `lags` values of every channel among its entity's earlier ones."""
    channels, events = present.shape
    latest = np.zeros((entities, channels * lags), np.uint16)
    past = np.empty((events, channels * lags), np.uint16)
    for n in range(events):
        e = entity[n]
        for source in range(channels * lags):
            past[n, source] = latest[e, source]
        for j in range(channels):
            if present[j, n]:
                for source in range((j + 1) * lags - 1, j * lags, -1):
                    latest[e, source] = latest[e, source - 1]
                latest[e, j * lags] = present[j, n]
    return past
