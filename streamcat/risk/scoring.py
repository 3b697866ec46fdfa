"""A fitted model as the workers read it, and how it scores a vector of features.

    score = intercept + Σ_f term_f(x_f) + Σ_trees Σ_splits gain

A number's term is a sum of ramps, and 0 when the number is missing. A label's is read from a table.
Each split that an event passes in a tree adds a gain, which is credited to the split's feature.
`calibration.chance` turns the score into a probability.
"""

from typing import NamedTuple

import numpy as np

from streamcat.channels.layout import Array, Layout
from streamcat.kernels.jit import hot
from streamcat.kernels.simd import LANES, at_least, clip, load, splat, store, total
from streamcat.risk.basis import RAMPS

MOST_TREES, DEPTH = 150, 4
SPLITS = 2**DEPTH - 1  # in a full tree, where split k leads to nodes 2k + 1 and 2k + 2
CODES = 256  # of a label

# The entries of `Scorer.numbers`. MODEL_ID is 0 until there is a model.
MODEL_ID, INTERCEPT, TYPICAL_SCORE, TREES, TREE_SHARE = range(5)

_MOST_LOG_ODDS = 14.0


class Scorer(NamedTuple):
    """The model, for F features. It changes only at merges."""

    numbers: Array
    link: Array  # see `calibration`
    ramps: Array  # (F / LANES, RAMPS, 3, LANES) where each starts and ends, and its slope
    offsets: Array  # (F,) taken from the ramps' sum, so that it is 0 at the middle
    effects: Array  # (labels, CODES)
    typical: Array  # (F,) each term's mean, against which it is a reason
    fills: Array  # (F,) what the trees read for a missing number
    ranks: Array  # (labels, CODES) what the trees read for a label
    split_features: Array  # (trees, SPLITS)
    split_points: Array  # (trees, SPLITS) above which an event goes to the second branch
    gains: Array  # (trees, 2 × SPLITS + 1) for reaching each node
    importance: Array  # (F,) how much each feature's contribution varies among events


class Scratch(NamedTuple):
    """Room in which one event is scored."""

    terms: Array  # (F,) what each feature adds to the score of a typical event
    filled: Array  # (F,) the features as the trees read them
    nodes: Array  # (MOST_TREES,) how far the event has come in each tree


def new_scratch(width: int) -> Scratch:
    """Room for so many features."""
    terms, filled = np.zeros((2, width), np.float32)
    return Scratch(terms, filled, np.zeros(MOST_TREES, np.uint32))


def scorer_layout(width: int, labels: int) -> Layout:
    """The type and shape of each array of a `Scorer`."""
    return {
        "numbers": (np.float64, (5,)),
        "link": (np.float64, (5,)),
        "ramps": (np.float32, (width // LANES, RAMPS, 3, LANES)),
        **dict.fromkeys(("offsets", "typical", "fills", "importance"), (np.float32, (width,))),
        **dict.fromkeys(("effects", "ranks"), (np.float32, (labels, CODES))),
        "split_features": (np.uint16, (MOST_TREES, SPLITS)),
        "split_points": (np.float32, (MOST_TREES, SPLITS)),
        "gains": (np.float32, (MOST_TREES, 2 * SPLITS + 1)),
    }


@hot
def score(x: Array, model: Scorer, labels: Array, scratch: Scratch) -> float:
    """The score of features `x`, among which `labels` are the places of the labels.

    It leaves the features' `terms` in `scratch`.
    """
    log_odds = model.numbers[INTERCEPT] + _add_terms(x, model, labels, scratch.terms)
    if model.numbers[TREES]:
        log_odds += _add_trees(x, model, labels, scratch)
    return min(max(log_odds, -_MOST_LOG_ODDS), _MOST_LOG_ODDS)


@hot
def score_rows(
    count: int,
    rows: Array,
    model: Scorer,
    labels: Array,
    scores: Array,
    terms: Array,
    scratch: Scratch,
) -> None:
    """`score` each row of features, into `scores` and rows of `terms`."""
    for i in range(count):
        scores[i] = score(rows[i], model, labels, Scratch(terms[i], scratch.filled, scratch.nodes))


@hot
def _add_terms(x: Array, model: Scorer, labels: Array, terms: Array) -> float:
    sums = splat(0.0)
    for f in range(0, len(terms), LANES):
        ramps, value, term = model.ramps[f // LANES], load(x, f), splat(0.0)
        for r in range(len(ramps)):
            start = load(ramps[r, 0], 0)
            term += (clip(value, start, load(ramps[r, 1], 0)) - start) * load(ramps[r, 2], 0)
        is_known = at_least(value, -np.inf)
        term = (term - load(model.offsets, f)) * is_known
        store(terms, f, term - load(model.typical, f) * is_known)
        sums += term
    log_odds = np.float64(total(sums))
    for i in range(len(labels)):
        f = labels[i]
        effect = model.effects[i, int(x[f])] if x[f] > 0.0 else 0.0
        log_odds, terms[f] = log_odds + effect, terms[f] + effect if x[f] > 0.0 else 0.0
    return log_odds


@hot
def _add_trees(x: Array, model: Scorer, labels: Array, scratch: Scratch) -> float:
    """Go down all the trees a level at a time, so that no step waits for the one before it."""
    terms, filled, nodes = scratch
    for f in range(len(terms)):
        filled[f] = model.fills[f] if np.isnan(x[f]) else x[f]
    for i in range(len(labels)):
        filled[labels[i]] = model.ranks[i, int(x[labels[i]]) if x[labels[i]] > 0.0 else 0]
    log_odds, trees = np.float32(0.0), np.uint64(model.numbers[TREES])
    for tree in range(trees):
        nodes[tree] = 0
    for _ in range(DEPTH):
        for tree in range(trees):
            node = nodes[tree]
            feature, point = model.split_features[tree, node], model.split_points[tree, node]
            node = nodes[tree] = np.uint32(2 * node + 1 + (filled[feature] > point))
            gain = model.gains[tree, node]
            terms[feature], log_odds = terms[feature] + gain, log_odds + gain
    return np.float64(log_odds)
