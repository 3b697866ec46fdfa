"""Boosted trees: scikit-learn fits them in a thread of their own, and `scoring.py` walks them.

Trees find what the additive model cannot, such as a high amount that matters only on a new card.
A fit is a pure function of its `Problem`, so it gives the same trees whenever it is run.
"""

import threading
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array, Arrays, zeros
from streamcat.risk.additive import Examples
from streamcat.risk.scoring import CODES, DEPTH, SPLITS, scorer_layout

TREE_ARRAYS = ("fills", "ranks", "split_features", "split_points", "gains")

_TREES, _RATE, _FEATURE_SHARE = 130, 0.06, 0.3
_LEAF_OUTCOMES, _PENALTY_OUTCOMES = 20.0, 10.0  # each is multiplied by the rows of one outcome
_NOISE_STRENGTH = 25.0  # a chi-squared statistic that no split on noise reaches
_BINS = 250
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
    from sklearn.ensemble import HistGradientBoostingClassifier
    from threadpoolctl import threadpool_limits

    examples, layout = problem.examples, scorer_layout(len(problem.fills), len(problem.labels))
    trees = zeros({name: layout[name] for name in TREE_ARRAYS})
    trees["fills"][:] = problem.fills
    # Noes were kept at different rates over time. These weights make it one rate for all.
    offset = float(examples.offset.mean())
    weights = examples.weight * np.where(
        examples.label == 1.0, 1.0, np.exp(examples.offset - offset)
    )
    bins, edges = _binned(problem, weights, trees)
    model = HistGradientBoostingClassifier(
        learning_rate=_RATE,
        max_iter=_TREES,
        max_depth=DEPTH,
        max_leaf_nodes=None,
        min_samples_leaf=round(_LEAF_OUTCOMES * problem.rows_per_outcome),
        l2_regularization=_PENALTY_OUTCOMES * problem.rows_per_outcome,
        max_features=_FEATURE_SHARE,
        monotonic_cst=problem.directions if problem.directions.any() else None,
        early_stopping=False,
        random_state=problem.seed % 2**32,
    )
    with threadpool_limits(1, "openmp"):  # which holds for this thread alone
        model.fit(bins, examples.label, sample_weight=weights)
        expected = model.decision_function(bins[:64])

    # scikit-learn has no public way to read its trees, so the copy is checked against it.
    trees["split_points"][:] = np.inf
    intercept = float(np.ravel(model._baseline_prediction)[0])
    for k, (tree,) in enumerate(model._predictors):
        intercept += _copy_node(tree.nodes, 0, 0, k, trees, problem.columns, edges)
    count = len(model._predictors)
    copied = intercept + _walk(trees, count, problem, slice(64))
    if not np.allclose(copied, expected, atol=1e-3):
        raise RuntimeError("this version of scikit-learn stores its trees in an unknown way")
    strongest = max(tree.nodes["gain"].max() for (tree,) in model._predictors)
    if strongest < _NOISE_STRENGTH * problem.rows_per_outcome:
        return {}
    return trees | {"numbers": np.array([intercept - offset, count])}


def _binned(problem: Problem, weights: Array, trees: Arrays) -> tuple[Array, list[Array]]:
    """The examples as small whole numbers, and each column's edges. Fills in the trees' `ranks`.

    A label stands for its smoothed rate of yes, so that a split can part risky labels from others.
    """
    examples = problem.examples
    bins, edges = np.empty(examples.features.shape, np.float64, order="F"), []
    overall = np.average(examples.label, weights=weights)
    for column, f in enumerate(problem.columns.tolist()):
        if f in problem.labels:
            codes = np.nan_to_num(examples.features[:, column]).astype(np.int64)
            yes, every = (np.bincount(codes, w, CODES) for w in (weights * examples.label, weights))
            ranks = (yes + _LABEL_PRIOR * overall) / (every + _LABEL_PRIOR)
            trees["ranks"][problem.labels.index(f)] = np.where(every > 0.0, ranks, ranks[0])
        values = _filled(problem, trees, column, slice(None))
        # Half of the edges follow the yeses, since those may all lie in a narrow tail.
        shares = (np.arange(_BINS // 2) + 0.5) / (_BINS // 2)
        groups = (np.sort(values), np.sort(values[examples.label == 1.0]))
        edges.append(np.unique([group[(shares * len(group)).astype(int)] for group in groups]))
        bins[:, column] = np.searchsorted(edges[-1], values)
    return bins, edges


def _filled(problem: Problem, trees: Arrays, column: int, rows: slice) -> Array:
    """One feature of some examples, as the trees read it."""
    f, values = int(problem.columns[column]), problem.examples.features[rows, column]
    if f in problem.labels:
        return trees["ranks"][problem.labels.index(f), np.nan_to_num(values).astype(np.int64)]
    return np.where(np.isnan(values), trees["fills"][f], values)


def _copy_node(
    nodes: Array,
    source: int,
    target: int,
    tree: int,
    trees: Arrays,
    columns: Array,
    edges: list[Array],
) -> float:
    """Copy a subtree into the layout of a full tree. Returns its mean value over the examples."""
    node: Any = nodes[source]
    if node["is_leaf"]:
        return float(node["value"])
    assert target < SPLITS, "no tree is deeper than DEPTH"
    column, children = node["feature_idx"], (node["left"], node["right"])
    trees["split_features"][tree, target] = columns[column]
    trees["split_points"][tree, target] = edges[column][int(node["num_threshold"])]
    values = [
        _copy_node(nodes, child, 2 * target + 1 + side, tree, trees, columns, edges)
        for side, child in enumerate(children)
    ]
    sizes = [float(nodes[child]["count"]) for child in children]
    mean = (values[0] * sizes[0] + values[1] * sizes[1]) / sum(sizes)
    trees["gains"][tree, 2 * target + 1 : 2 * target + 3] = values[0] - mean, values[1] - mean
    return mean


def _walk(trees: Arrays, count: int, problem: Problem, rows: slice) -> Array:
    """The sum of the gains that some of the examples pass."""
    filled = np.zeros((len(problem.examples.label[rows]), len(problem.fills)), np.float32)
    for column, f in enumerate(problem.columns.tolist()):
        filled[:, f] = _filled(problem, trees, column, rows)
    tree, nodes = np.arange(count), np.zeros((len(filled), count), np.int64)
    total = np.zeros(len(filled))
    for _ in range(DEPTH):
        values = np.take_along_axis(filled, trees["split_features"][tree, nodes].astype(int), 1)
        nodes = 2 * nodes + 1 + (values > trees["split_points"][tree, nodes])
        total += trees["gains"][tree, nodes].sum(axis=1)
    return total
