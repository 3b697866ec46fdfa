"""The fit of one target channel: the unit of work that `map` spreads."""

from dataclasses import dataclass

import numpy as np

from streamcat.granger.estimators import Estimator
from streamcat.granger.evidence import listed, loglik, stability
from streamcat.granger.graph import Edge, Parameters, Target
from streamcat.granger.patterns import Floats, History, Transitions
from streamcat.granger.problem import Problem, extended
from streamcat.granger.selection import choose_lambda
from streamcat.granger.within import within_tails

TOLERANCE = 1e-6  # of the gap, in nats per transition
_SENTENCES = 3

# What the targets of a graph share, counted in visits to one source of one pattern. Counting work
# rather than seconds bounds the time and still gives the same graph on every machine.
_PASS_WORK = 2e8
_SELECTION_WORK = 1e10
_FIT_WORK = 5e10
_WITHIN_WORK = 1e10  # in products of two columns


@dataclass(frozen=True)
class Job:
    """Everything that one target's fit needs. `labels[j][i]` is the text of label i + 1."""

    target: int
    history: History
    names: list[str]
    labels: list[list[str]]
    estimator: Estimator
    lam: float | None
    threshold: float | None
    resamples: int
    seed: int
    start: Parameters | None
    effort: float  # this target's part of the work


def fit_target(job: Job) -> tuple[Target, list[Edge], list[float]]:
    """Choose λ, fit, and describe the edges into one channel, with each one's p-value within."""
    estimator, budget = job.estimator, job.effort * _FIT_WORK
    most = max(int(job.effort * _PASS_WORK / job.history.past.shape[1]), 1000)
    data = job.history.transitions(job.target, most)
    if not len(data.weight):
        return Target(lam=job.lam or 0.0), [], []
    problem = Problem.of(data.sources, data.outcome, data.totals())
    lam = job.lam
    if lam is None:  # without `job.start`, since an earlier graph must not sway the choice
        lam = choose_lambda(estimator, data, problem, job.effort * _SELECTION_WORK)

    named = _named(job, problem)
    start = estimator.empty(problem)
    if job.start is not None and lam < estimator.largest_lambda(problem):
        start = estimator.adapt(problem, _carry_over(job.start, named))
    tolerance = TOLERANCE * problem.total
    table, gap, _ = estimator.solve(problem, start, lam, tolerance, budget)
    named = named._replace(table=table)

    blocks = listed(estimator, problem, table, data.effective_size, job.threshold)
    shares = None
    if job.resamples and blocks:
        rate = lam / problem.total
        shares = stability(estimator, data, rate, job.resamples, job.seed, budget)
    fitted = loglik(problem, estimator.likelihoods(problem.patterns, table))
    objective = lam * estimator.penalty(problem, table) - fitted
    converged = bool(gap <= tolerance)
    quality = (fitted, objective, lam, float(gap), converged)
    target = Target(len(data.weight), *quality, data.left_out, _weights(job, problem, table), named)
    within = _within(job, data, problem, table, blocks)
    tails = [within.get(problem.sources[j - 1], 1.0) for j in blocks]
    return target, _edges(job, problem, named, blocks, shares), tails


def _within(
    job: Job, data: Transitions, problem: Problem, table: Floats, blocks: list[int]
) -> dict[int, float]:
    """The p-values of the sources that predict within entities. One entity needs no more test."""
    if not blocks or data.entity.min() == data.entity.max():
        if job.threshold is not None:
            blocks = listed(job.estimator, problem, table, data.effective_size, None)
        return {int(problem.sources[j - 1]): 0.0 for j in blocks}
    strengths, lags = job.estimator.strengths(problem, table), job.history.lags
    sources = [int(problem.sources[j - 1]) for j in sorted(blocks, key=lambda j: -strengths[j])]
    own_lags = range(job.target * lags, (job.target + 1) * lags)
    return within_tails(data, sources, own_lags, job.effort * _WITHIN_WORK)


def _weights(job: Job, problem: Problem, table: Floats) -> dict[str, list[float]]:
    """Every source's weight, whether or not it is listed as an edge."""
    weights = np.zeros((len(job.names), job.history.lags))
    weights.flat[problem.sources] = job.estimator.strengths(problem, table)[1:]
    return dict(zip(job.names, weights.tolist(), strict=True))


def _named(job: Job, problem: Problem) -> Parameters:
    """An empty table for the problem, with the names of its rows and columns."""
    rows = [("", 0, "")]
    for j, source in enumerate(problem.sources.tolist(), 1):
        channel, lag = divmod(source, job.history.lags)
        name, labels = job.names[channel], job.labels[channel]
        rows += [(name, lag + 1, labels[i - 1]) for i in problem.labels[problem.block(j)].tolist()]
    outcomes = [job.labels[job.target][i - 1] for i in problem.outcomes.tolist()]
    return Parameters(rows, outcomes, problem.zeros())


def _carry_over(old: Parameters, new: Parameters) -> Floats:
    """The old entries at their new places, and 0 for labels that are new."""
    row_of = {row: i for i, row in enumerate(old.rows)}
    column_of = {outcome: i for i, outcome in enumerate(old.outcomes)}
    rows = [row_of.get(row, -1) for row in new.rows]
    columns = [column_of.get(outcome, -1) for outcome in new.outcomes]
    return np.pad(old.table, (0, 1))[np.ix_(rows, columns)].copy(order="C")


def _edges(
    job: Job, problem: Problem, named: Parameters, blocks: list[int], shares: Floats | None
) -> list[Edge]:
    """Describe each of these blocks as an edge. `shares` has each source's stability."""
    table, target = named.table, job.names[job.target]
    averages = extended(table, problem.patterns)[len(table) :]
    strengths = job.estimator.strengths(problem, table)
    outcomes, columns = _sorted(named.outcomes)
    edges = []
    for j in blocks:
        rows = problem.block(j)
        source, lag, _ = named.rows[rows.start]
        labels, order = _sorted([label for _, _, label in named.rows[rows]])
        chances = job.estimator.link(table[rows] + averages.sum(axis=0) - averages[j])
        chances = chances[np.ix_(order, columns)]
        when = f" ({lag} values back)" if lag > 1 else ""
        words = tuple(
            f"{source} = {labels[i]}{when} raises the chance of {target} = {outcomes[k]}"
            f" from {_percent(usual)} to {_percent(chances[i, k])}"
            for i, k, usual in _main_effects(chances, problem.patterns.share[rows][order])
        )
        stable = None if shares is None else float(shares[problem.sources[j - 1]])
        weight = float(strengths[j])
        edges.append(Edge(source, target, lag, weight, stable, words, labels, outcomes, chances))
    return edges


def _main_effects(chances: Floats, share: Floats) -> list[tuple[int, int, float]]:
    """The (label, outcome, usual chance) of the rises that carry the most information."""
    usual = share @ chances
    ratio = np.maximum(chances, 1e-300) / np.maximum(usual, 1e-300)
    information = share[:, None] * (chances * np.log(ratio) - chances + usual) * (ratio > 1)
    outcome = information.argmax(axis=1)
    best = information.max(axis=1)
    labels = np.argsort(-best, kind="stable")[:_SENTENCES]
    return [(i, outcome[i], usual[outcome[i]]) for i in labels if best[i] >= best.max() / 50]


def _sorted(labels: list[str]) -> tuple[tuple[str, ...], list[int]]:
    order = sorted(range(len(labels)), key=labels.__getitem__)
    return tuple(labels[i] for i in order), order


def _percent(chance: float) -> str:
    return f"{chance:.0%}" if 0.095 <= chance <= 0.99 else f"{chance:.1%}"
