"""Choosing λ by cross-validation along a warm-started path."""

import math

import numpy as np

from streamcat.granger.estimators import Estimator
from streamcat.granger.patterns import Codes, Floats, Ints, Transitions, add_up, number_values
from streamcat.granger.problem import Problem

FOLDS = 5
_RATIO = 0.5  # of one λ on the path to the one before
_PATH_LENGTH = 25
_PATIENCE = 2  # the path ends after this many λ in a row that do not improve on the best
_RARE = 0.05  # above this λ per unit of weight, rare labels alone may be all that has entered
_TOLERANCE = 1e-3  # of the gap, per unit of weight. The objective's own error is far smaller
_NEGLIGIBLE = 1e-5  # nats per transition
_MAX_CELLS = 200_000  # patterns times sources, beyond which the transitions are thinned


def parts(data: Transitions, count: int) -> Ints:
    """Split the transitions into at most `count` parts of whole entities, or else of time.

    Entities are dealt out in order of first appearance. Where they are few, or one outweighs the
    rest, the parts are consecutive stretches of equal weight.
    """
    entity, first = number_values(data.entity)
    total = data.weight.sum()
    if len(first) >= FOLDS and np.bincount(entity, data.weight).max() <= total / 2:
        return entity % count
    position = (np.cumsum(data.weight) - data.weight / 2) / total
    return np.minimum((position * count).astype(np.int64), count - 1)


def choose_lambda(
    estimator: Estimator, data: Transitions, problem: Problem, budget: float
) -> float:
    """One step past the λ on a geometric path that predicts held-out transitions best.

    The best λ for prediction drops weak true sources together with the noise. Half of it keeps
    them, and leaves the noise to the test that each listed edge must pass.
    """
    largest = estimator.largest_lambda(problem)
    if largest <= 1e-9 * problem.total or data.effective_size < 2 * FOLDS:
        return largest
    sample, weights = _fold_weights(data)
    patterns, size = (data.sources.take(sample, axis=0), data.outcome[sample]), data.effective_size
    folds = [
        _Fold(estimator, *patterns, np.delete(weights, i, axis=0).sum(axis=0), held_out, size)
        for i, held_out in enumerate(weights)
        if held_out.any()
    ]
    # The noise that λ must hold back grows as the root of the sample, so a thinned sample needs
    # a larger λ per transition.
    rate = math.sqrt(problem.total / weights.sum()) / problem.total
    best, best_loss, misses = largest, sum(fold.loss() for fold in folds), 0
    for lam in largest * _RATIO ** np.arange(1, _PATH_LENGTH):
        allowance = budget / (2 * len(folds))
        budget -= sum(fold.advance(float(lam * rate), allowance) for fold in folds)
        loss = sum(fold.loss() for fold in folds)
        if loss < best_loss - _NEGLIGIBLE * weights.sum():
            best, best_loss, misses = float(lam), loss, 0
        else:
            misses += 1
        if (misses >= _PATIENCE and lam <= _RARE * problem.total) or budget <= 0:
            break
    return best * _RATIO


def _fold_weights(data: Transitions) -> tuple[Ints, Floats]:
    """The patterns that the folds use, and the weight of each in each fold: (folds, patterns)."""
    stride = max(min(math.ceil(data.sources.size / _MAX_CELLS), len(data.weight) // 2000), 1)
    weight = data.weight
    if stride > 1:  # at random, since a fixed stride could fall in step with a cycle in the data
        weight = weight * (np.random.default_rng(0).random(len(weight)) < 1 / stride)
        weight = weight if np.count_nonzero(weight) else data.weight
    kept = np.flatnonzero(weight > 0)
    pattern, is_used = data.pattern[kept], np.zeros(len(data.outcome), np.bool_)
    is_used[pattern] = True
    sample, place = np.flatnonzero(is_used), np.empty(len(is_used), np.int64)
    place[sample] = np.arange(len(sample))
    cell = parts(data, FOLDS)[kept] * len(sample) + place[pattern]
    return sample, add_up(cell, weight[kept], FOLDS * len(sample)).reshape(FOLDS, -1)


class _Fold:
    """One fold of the cross-validation: a fit to the other folds, which is refitted at each λ."""

    def __init__(
        self,
        estimator: Estimator,
        sources: Codes,
        outcome: Codes,
        training: Floats,
        held_out: Floats,
        size: float,
    ) -> None:
        """`training` and `held_out` weigh the patterns, and `size` is the effective sample size."""
        self.estimator = estimator
        self.problem = Problem.of(sources, outcome, training)
        self.held_out = self.problem.encode(sources, outcome, held_out)
        self.table = estimator.empty(self.problem)
        # An MTD fit can give an outcome probability 0. One such miss must not decide everything.
        self.smoothing = 1.0 / math.sqrt(1.0 + size) / 10
        self.fallback = self.smoothing * self.problem.marginal[self.held_out.outcome]

    def advance(self, rate: float, budget: float) -> float:
        """Refit with λ = `rate` per unit of weight, and return the work done."""
        total = self.problem.total
        self.table, _, work = self.estimator.solve(
            self.problem, self.table, rate * total, _TOLERANCE * total, budget
        )
        return work

    def loss(self) -> float:
        """Minus the held-out log-likelihood."""
        p = self.estimator.likelihoods(self.held_out, self.table)
        return -float(
            (self.held_out.weight * np.log((1 - self.smoothing) * p + self.fallback)).sum()
        )
