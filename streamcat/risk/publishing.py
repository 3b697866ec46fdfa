"""Writing what has been learned into the arrays of a `Scorer`, which the workers read."""

import math

import numpy as np
import xxhash

from streamcat.channels.layout import Arrays, pick
from streamcat.kernels.program import Call, Program
from streamcat.kernels.simd import LANES
from streamcat.risk.additive import Additive, Examples
from streamcat.risk.scoring import (
    INTERCEPT,
    MODEL_ID,
    TREE_SHARE,
    TREES,
    TYPICAL_SCORE,
    Scorer,
    new_scratch,
    score_rows,
)
from streamcat.risk.trees import TREE_ARRAYS

_LEAST_SPREAD = 0.05


def write_model(
    scorer: Arrays, additive: Additive, trees: Arrays | None, share: float, labels: list[int]
) -> None:
    """The mean of the additive model and the trees in log-odds, of which the trees have `share`."""
    feature, start, end, base = additive.basis
    weights = (1.0 - share) * additive.weights[1:]
    ramps, codes = np.flatnonzero(end > start), np.flatnonzero(end == start)
    earlier_ramps = np.tril(feature[ramps, None] == feature[ramps], -1).sum(axis=1)
    places = (feature[ramps] // LANES, earlier_ramps, slice(None), feature[ramps] % LANES)
    scorer["ramps"][:] = scorer["effects"][:] = 0.0
    scorer["ramps"][places] = np.c_[start[ramps], end[ramps], weights[ramps] / (end - start)[ramps]]
    scorer["offsets"][:] = np.bincount(feature, weights * base, len(scorer["offsets"]))
    rows = np.searchsorted(labels, feature[codes])
    scorer["effects"][rows, start[codes].astype(np.int64)] = weights[codes]

    for name in TREE_ARRAYS:
        scorer[name][:] = trees[name] if trees else 0
    scorer["gains"] *= np.float32(share)
    intercept, count = trees["numbers"] if trees else (0.0, 0)
    scorer["numbers"][INTERCEPT] = (1.0 - share) * additive.weights[0] + share * intercept
    scorer["numbers"][[TREES, TREE_SHARE]] = count, share


def write_typical(scorer: Arrays, examples: Examples, labels: list[int]) -> float:
    """Note each term's mean and importance, and the mean score. Returns the scores' spread.

    The examples are weighted back to all events, most of which were noes that were not kept.
    """
    shares = examples.weight * np.where(examples.label == 1.0, 1.0, np.exp(examples.offset))
    shares /= shares.sum()
    scorer["typical"][:] = 0.0
    scores, terms = score_examples(scorer, examples.features, labels)
    known = shares[:, None] * ~np.isnan(examples.features)
    typical = (known * terms).sum(axis=0) / np.maximum(known.sum(axis=0), 1e-12)
    scorer["typical"][:] = typical
    # Importance is among the examples as they are, in which the yeses have a voice.
    scorer["importance"][:] = terms.std(axis=0)
    scorer["numbers"][TYPICAL_SCORE] = mean = float(shares @ scores)
    return max(math.sqrt(shares @ (scores - mean) ** 2), _LEAST_SPREAD)


def score_examples(
    scorer: Arrays, features: np.ndarray, labels: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The score of each row of features, and what each feature adds to it."""
    scores, terms = np.zeros(len(features)), np.zeros(features.shape, np.float32)
    model, scratch = pick(Scorer, scorer), new_scratch(features.shape[1])
    arguments = (
        np.ascontiguousarray(features),
        model,
        np.array(labels, np.int64),
        scores,
        terms,
        scratch,
    )
    Program([Call(score_rows, arguments)]).run(len(features))
    return scores, terms


def write_id(scorer: Arrays) -> None:
    """Give the model a 48-bit digest of its arrays, by which every risk names it."""
    scorer["numbers"][MODEL_ID], digest = 0.0, xxhash.xxh3_64()
    for name in Scorer._fields:
        digest.update(scorer[name].tobytes())
    scorer["numbers"][MODEL_ID] = digest.intdigest() >> 16 | 1
