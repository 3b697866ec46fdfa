"""Boosted trees: `boosting.py` fits them in a thread of their own, and `scoring.py` walks them.

Trees find what the additive model cannot, such as a high amount that matters only on a new card.
A fit is a pure function of its `Problem`, so it gives the same trees whenever it is run.
"""

import math
import threading
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from streamcat.channels.layout import Array, Arrays, zeros
from streamcat.risk.additive import Examples
from streamcat.risk.boosting import BINS, Grown, Task, boost
from streamcat.risk.scoring import CODES, SPLITS, scorer_layout
from streamcat.risk.waiting.judged import draws

TREE_ARRAYS = ("fills", "ranks", "split_features", "split_points", "gains")

_TREES, _RATE = 80, 0.1
_MOST_OFFERED = 48  # columns for one tree, which otherwise gets half of them
_LEAF_OUTCOMES, _PENALTY_OUTCOMES = 20.0, 10.0  # each is multiplied by the rows of one outcome
_NOISE_STRENGTH = 25.0  # a chi-squared statistic that no split on noise reaches
_QUANTILES = (np.arange(125) + 0.5) / 125
_LABEL_PRIOR = 20.0  # examples' worth of the overall rate, in each label's own


class Problem(NamedTuple):
    """Examples, which hold only the features in `columns`, and what else a fit needs."""

    examples: Examples
    columns: Array
    fills: Array  # (F,) what stands for a missing number
    labels: list[int]  # the places of the features that are labels
    directions: Array  # by column
    rows_per_outcome: float
    seed: int


def fit_in_background(problem: Problem) -> "Future[Arrays]":
    """Start `fit_trees`. The thread does not keep a program from ending."""
    future: Future[Arrays] = Future()

    def run() -> None:
        try:
            future.set_result(fit_trees(problem))
        except BaseException as error:  # whoever waits for the trees is told
            future.set_exception(error)

    threading.Thread(target=run, name="streamcat-trees", daemon=True).start()
    return future


def fit_trees(problem: Problem) -> Arrays:
    """The `TREE_ARRAYS` of a `Scorer`, and `numbers`: the intercept, and the trees' count.

    It is empty if the trees found no more than they would in noise.
    """
    examples, layout = problem.examples, scorer_layout(len(problem.fills), len(problem.labels))
    trees = zeros({name: layout[name] for name in TREE_ARRAYS})
    trees["fills"][:] = problem.fills
    # Noes were kept at different rates over time. These weights make it one rate for all.
    offset, is_yes = float(examples.offset.mean()), examples.label == 1.0
    weights = examples.weight * np.where(is_yes, 1.0, np.exp(examples.offset - offset))
    if is_yes.all() or not is_yes.any() or not len(problem.columns):
        return {}
    values = _as_trees_read(problem, weights, trees["ranks"])
    task = Task(
        *(values, _edges(values, is_yes), examples.label, weights),
        directions=problem.directions.astype(np.float64),
        offered=_offered_columns(len(values), problem.seed),
        intercept=math.log(weights[is_yes].sum() / weights[~is_yes].sum()),
        rate=_RATE,
        penalty=_PENALTY_OUTCOMES * problem.rows_per_outcome,
        fewest=_LEAF_OUTCOMES * problem.rows_per_outcome,
    )
    grown = boost(task)
    if grown.strengths.max() < _NOISE_STRENGTH * problem.rows_per_outcome:
        return {}

    means = _RATE * _node_means(grown)
    trees["split_features"][:_TREES] = problem.columns[grown.columns]
    trees["split_points"][:_TREES] = grown.points
    gains = means[:, 1:] - means[:, :SPLITS].repeat(2, axis=1)
    trees["gains"][:_TREES, 1:] = np.where(grown.sizes[:, 1:] > 0, gains, 0.0)
    return trees | {"numbers": np.array([task.intercept + means[:, 0].sum() - offset, _TREES])}


def _as_trees_read(problem: Problem, weights: Array, ranks: Array) -> Array:
    """The examples' features as (columns, examples), with none missing. Fills in the `ranks`.

    A label stands for its smoothed rate of yes, so that a split can part risky labels from others.
    """
    examples = problem.examples
    values, overall = examples.features.T.copy(), np.average(examples.label, weights=weights)
    for column, f in zip(values, problem.columns.tolist(), strict=True):
        if f in problem.labels:
            codes, row = np.nan_to_num(column).astype(np.int64), problem.labels.index(f)
            yes, every = (np.bincount(codes, w, CODES) for w in (weights * examples.label, weights))
            rates = (yes + _LABEL_PRIOR * overall) / (every + _LABEL_PRIOR)
            ranks[row] = np.where(every > 0.0, rates, rates[0])
            column[:] = ranks[row, codes]
    np.copyto(values, problem.fills[problem.columns, None], where=np.isnan(values))
    return values


def _edges(values: Array, is_yes: Array) -> Array:
    """Where each column may be split. Half follow the yeses, which may all lie in a narrow tail."""
    edges = np.full((len(values), BINS), np.inf, np.float32)
    for column, row in zip(values, edges, strict=True):
        groups = (np.sort(column), np.sort(column[is_yes]))
        found = np.unique([group[(_QUANTILES * len(group)).astype(int)] for group in groups])
        row[: len(found)] = found
    return edges


def _offered_columns(columns: int, seed: int) -> Array:
    """For each tree, a seeded choice of the columns on which it may split."""
    luck = draws(np.arange(_TREES * columns), seed % 2**32).reshape(_TREES, columns)
    chosen = np.argsort(luck, axis=1, kind="stable")[:, : min(-(-columns // 2), _MOST_OFFERED)]
    return np.sort(chosen, axis=1).astype(np.uint32)


def _node_means(grown: Grown) -> Array:
    """For each node of each tree, the mean value of the leaves that its examples reach."""
    means, sizes = grown.values.copy(), grown.sizes
    for node in reversed(range(SPLITS)):
        children, is_split = slice(2 * node + 1, 2 * node + 3), sizes[:, 2 * node + 1] > 0
        sums = (means[:, children] * sizes[:, children]).sum(axis=1)
        means[is_split, node] = sums[is_split] / sizes[is_split, node]
    return means
