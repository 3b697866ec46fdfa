"""One target's weighted patterns, laid out for the solvers.

Both models add up one row of a parameter table per source. The table has a column per outcome
and a block of rows per source, one row per label; block 0 is the intercept, with a single row.
(The paper's Z_j is block j transposed.) A source with no value takes its block's average row,
which the *extended* table holds below all the blocks.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamcat.granger.packing import Patterns, packed
from streamcat.granger.patterns import Codes, Floats, Ints
from streamcat.kernels.jit import hot, kernel


@dataclass(frozen=True)
class Problem:
    """The fit that one target poses: its patterns, and the labels of the table's rows and columns.

    Labels that have no weight, and sources that never vary, are left out.
    """

    patterns: Patterns
    outcomes: Ints  # (columns,) the target's label in each column
    sources: Ints  # (blocks - 1,) the source of each block after the intercept
    labels: Ints  # (rows,) the source's label in each row

    @classmethod
    def of(cls, sources: Codes, outcome: Codes, weight: Floats) -> "Problem":
        """The problem of these weighted patterns, of which at least one must have weight.

        `sources` is (patterns, sources).
        """
        used = np.flatnonzero(weight != 0)
        if len(used) < len(weight):
            sources, outcome, weight = sources.take(used, axis=0), outcome[used], weight[used]
        totals = _label_totals(sources, weight, int(sources.max()) + 1)
        totals[:, 0] = 0.0
        varying = np.flatnonzero(np.count_nonzero(totals, axis=1) > 1)
        totals = totals[varying]
        block, label = np.nonzero(totals)
        share = np.concatenate([[1.0], totals[block, label] / totals.sum(axis=1)[block]])
        starts = np.concatenate([[0], 1 + np.searchsorted(block, np.arange(len(varying) + 1))])
        labels = np.concatenate([[0], label])
        seen = np.bincount(outcome) > 0
        column = (np.cumsum(seen) - 1).astype(np.uint16)[outcome]
        rows = _find_rows(sources, varying, starts, labels)
        patterns = Patterns(rows, column, weight, starts, share)
        return cls(patterns, np.flatnonzero(seen), varying, labels)

    def encode(self, sources: Codes, outcome: Codes, weight: Floats) -> Patterns:
        """Other patterns in this layout. An unknown source label counts as missing.

        Patterns with an unknown outcome are left out: every fit gives them probability 0.
        """
        used = np.flatnonzero((weight > 0) & np.isin(outcome, self.outcomes))
        rows = _find_rows(
            sources.take(used, axis=0), self.sources, self.patterns.starts, self.labels
        )
        column = np.searchsorted(self.outcomes, outcome[used]).astype(np.uint16)
        return self.patterns._replace(rows=rows, outcome=column, weight=weight[used])

    def block(self, j: int) -> slice:
        """The rows of block j."""
        return slice(self.patterns.starts[j], self.patterns.starts[j + 1])

    @cached_property
    def packed(self) -> Patterns:
        """The patterns in the form of `packing`, over which a pass is quicker."""
        return packed(self.patterns, np.ones(len(self.sources) + 1, bool))[0]

    @cached_property
    def total(self) -> float:
        """The weight of all patterns."""
        return float(self.patterns.weight.sum())

    @cached_property
    def marginal(self) -> Floats:
        """Each outcome's share of the weight."""
        return np.bincount(self.patterns.outcome, self.patterns.weight) / self.total

    def zeros(self) -> Floats:
        """An empty table."""
        return np.zeros((len(self.labels), len(self.outcomes)))


class Solution(NamedTuple):
    """A table whose objective is at most `gap` above the optimum."""

    table: Floats
    gap: float
    work: float  # in visits to one source of one pattern


def extended(table: Floats, patterns: Patterns) -> Floats:
    """The table with each block's average row below it."""
    full = np.empty((len(table) + len(patterns.starts) - 1, table.shape[1]))
    extend(table, patterns.starts, patterns.share, full)
    return full


def block_norms(table: Floats, starts: Ints) -> Floats:
    """The Frobenius norm of each block."""
    return np.sqrt(np.add.reduceat(np.square(table).sum(axis=1), starts[:-1]))


@hot
def extend(table: Floats, starts: Ints, share: Floats, full: Floats) -> None:
    """Write the extended table into `full`."""
    for j in range(len(starts) - 1):
        average = len(table) + j
        for y in range(table.shape[1]):
            full[average, y] = 0.0
        for k in range(starts[j], starts[j + 1]):
            for y in range(table.shape[1]):
                full[k, y] = table[k, y]
                full[average, y] += share[k] * table[k, y]


@kernel
def _label_totals(sources: Codes, weight: Floats, labels: int) -> Floats:
    """(sources, labels): the weight of the patterns in which each source has each label."""
    totals = np.zeros((sources.shape[1], labels))
    for n in range(len(sources)):
        for j in range(sources.shape[1]):
            totals[j, sources[n, j]] += weight[n]
    return totals


@kernel
def _find_rows(sources: Codes, varying: Ints, starts: Ints, labels: Ints) -> Codes:
    """(patterns, blocks): the row of the extended table that each source's label selects."""
    unknown = 0
    for label in labels:
        unknown = max(unknown, label + 1)
    row_of = np.empty((len(varying), unknown + 1), np.uint16)
    for j in range(len(varying)):
        for label in range(unknown + 1):
            row_of[j, label] = len(labels) + j + 1
        for k in range(starts[j + 1], starts[j + 2]):
            row_of[j, labels[k]] = k
    rows = np.zeros((len(sources), len(varying) + 1), np.uint16)
    for n in range(len(sources)):
        for j in range(len(varying)):
            rows[n, j + 1] = row_of[j, min(sources[n, varying[j]], unknown)]
    return rows
