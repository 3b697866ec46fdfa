"""The two models behind one interface, for cross-validation and for describing edges."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from streamcat.granger import mltd, mtd, spectral
from streamcat.granger.cone import best_vertex
from streamcat.granger.packing import Patterns
from streamcat.granger.patterns import Floats
from streamcat.granger.problem import Problem, Solution, block_norms, extended
from streamcat.kernels.jit import kernel


class Estimator(Protocol):
    """A penalised model of one target, whose parameters are a table laid out as in `problem`."""

    def empty(self, problem: Problem) -> Floats:
        """The best table with no edge."""

    def adapt(self, problem: Problem, table: Floats) -> Floats:
        """A valid start near `table`, which may have holes where labels came or went."""

    def largest_lambda(self, problem: Problem) -> float:
        """The λ from which the empty table is optimal."""

    def solve(
        self, problem: Problem, start: Floats, lam: float, tolerance: float, budget: float
    ) -> Solution:
        """Minimise the objective to within `tolerance`, or until `budget` work is spent."""

    def penalty(self, problem: Problem, table: Floats) -> float:
        """The table's penalty Ω, which the objective multiplies by λ."""

    def strengths(self, problem: Problem, table: Floats) -> Floats:
        """The edge weight of each block."""

    def link(self, sums: Floats) -> Floats:
        """Turn sums of the table's rows into probabilities of the outcomes."""

    def likelihoods(self, data: Patterns, table: Floats) -> Floats:
        """The probability of each pattern's outcome."""

    def blinded(self, data: Patterns, table: Floats, blocks: list[int]) -> Iterator[Floats]:
        """For each block in turn, the likelihoods if its source were missing throughout."""


@dataclass(frozen=True)
class MTD:
    """The convex mixture transition distribution."""

    group: bool = False
    solver: str = "spectral"

    def empty(self, problem: Problem) -> Floats:
        table = problem.zeros()
        table[0] = problem.marginal
        return table

    def adapt(self, problem: Problem, table: Floats) -> Floats:
        starts = problem.patterns.starts
        sums = table.sum(axis=1)
        gamma = np.maximum.reduceat(sums, starts[:-1])
        table = table + np.outer(np.repeat(gamma, np.diff(starts)) - sums, problem.marginal)
        table *= 0.999 / max(gamma.sum(), 1.0)  # the rest keeps every new pattern possible
        table[0] += (1.0 - table[starts[:-1]].sum()) * problem.marginal
        mtd.identify(table, starts)
        return table

    def largest_lambda(self, problem: Problem) -> float:
        gain, unused = problem.zeros(), problem.zeros()
        mtd.evaluate(problem.packed, self.empty(problem), gain, unused)
        blocks = [gain[problem.block(j + 1)] for j in range(len(problem.sources))]
        if self.group:
            rates = [np.linalg.norm(mtd.steepest(block, problem.total)) for block in blocks]
            return float(max(rates, default=0.0))
        return max([0.0, *(best_vertex(block) - problem.total for block in blocks)])

    def solve(
        self, problem: Problem, start: Floats, lam: float, tolerance: float, budget: float
    ) -> Solution:
        goal = (start, lam, self.group and lam > 0, tolerance, budget)
        if self.solver == "dykstra":
            from streamcat.granger import dykstra

            return dykstra.solve(problem.patterns, *goal)
        return spectral.solve(problem.patterns, problem.packed, *goal)

    def penalty(self, problem: Problem, table: Floats) -> float:
        return mtd.penalty(table, problem.patterns.starts, self.group)

    def strengths(self, problem: Problem, table: Floats) -> Floats:
        return table[problem.patterns.starts[:-1]].sum(axis=1)

    def link(self, sums: Floats) -> Floats:
        return np.clip(sums, 0.0, 1.0)

    def likelihoods(self, data: Patterns, table: Floats) -> Floats:
        return _add_entries(data, extended(table, data))

    def blinded(self, data: Patterns, table: Floats, blocks: list[int]) -> Iterator[Floats]:
        full = extended(table, data)
        p = _add_entries(data, full)
        for j in blocks:
            alone = data._replace(rows=data.rows[:, j : j + 1].copy())
            yield p + _add_entries(alone, full[len(table) + j] - full)


@dataclass(frozen=True)
class MLTD:
    """The multinomial logistic transition distribution, with a group penalty."""

    def empty(self, problem: Problem) -> Floats:
        table = problem.zeros()
        table[0] = np.log(problem.marginal)
        return table

    def adapt(self, problem: Problem, table: Floats) -> Floats:
        return table

    def largest_lambda(self, problem: Problem) -> float:
        data = problem.patterns
        gain = mltd.gain_at(data, np.tile(problem.marginal, (len(data.rows), 1)))
        return float(block_norms(gain, data.starts)[1:].max(initial=0.0))

    def solve(
        self, problem: Problem, start: Floats, lam: float, tolerance: float, budget: float
    ) -> Solution:
        return mltd.solve(problem.patterns, start, lam, tolerance, budget)

    def penalty(self, problem: Problem, table: Floats) -> float:
        return mltd.penalty(table, problem.patterns.starts)

    def strengths(self, problem: Problem, table: Floats) -> Floats:
        starts = problem.patterns.starts
        return block_norms(table, starts) / np.sqrt(np.diff(starts) * table.shape[1])

    def link(self, sums: Floats) -> Floats:
        return mltd.softmax(sums)

    def likelihoods(self, data: Patterns, table: Floats) -> Floats:
        p = self.link(mltd.add_rows(data, extended(table, data)))
        return p[np.arange(len(p)), data.outcome]

    def blinded(self, data: Patterns, table: Floats, blocks: list[int]) -> Iterator[Floats]:
        full = extended(table, data)
        scores = mltd.add_rows(data, full)
        for j in blocks:
            p = self.link(scores - full[data.rows[:, j]] + full[len(table) + j])
            yield p[np.arange(len(p)), data.outcome]


@kernel
def _add_entries(data: Patterns, full: Floats) -> Floats:
    """Each pattern's MTD probability: the sum of its entries in the extended table `full`."""
    rows, outcome = data.rows, data.outcome
    p = np.empty(len(rows))
    for n in range(len(rows)):
        total = 0.0
        for j in range(rows.shape[1]):
            total += full[rows[n, j], outcome[n]]
        p[n] = total
    return p
