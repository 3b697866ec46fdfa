"""The search by BIC over the number of regimes, the family and the order."""

import math
from collections.abc import Callable

import numpy as np

from streamcat.regimes.checks import MAX_STATES
from streamcat.regimes.cluster import Floats, Ints, cluster, renes_points, value_points
from streamcat.regimes.em import Estimate, from_labels, maximise
from streamcat.regimes.exact import Packed, posterior
from streamcat.regimes.model import Variant
from streamcat.regimes.renes import DEFAULT_WEIGHTS, USUAL_ORDER
from streamcat.regimes.weights import Weights

_TRIAL_ROUNDS = 15  # of EM from each start, before the best goes on alone
_CLEAR_BIC = 10.0  # by which negative binomials must beat RrNGINAR


class Search:
    """Fits models to one series, and compares them by BIC.

    The fits are first-order, and are cached, until the number of regimes and the family are
    settled.
    """

    def __init__(self, x: Floats, family: str, order: int | None, variant: Variant, seed: int):
        self.x, self.variant = x, variant
        self.points = renes_points(x, order or USUAL_ORDER)
        self._family, self._order, self._seed = family, order, seed
        self._first_order: dict[tuple[int, Weights], Estimate] = {}

    def choose_states(self) -> tuple[int, dict[int, float]]:
        """Add regimes for as long as BIC falls. Returns the best number and each one's BIC."""
        bic: dict[int, float] = {}
        for states in range(1, min(MAX_STATES, len(np.unique(self.x))) + 1):
            bic[states] = self._bic(self._from_renes(states, DEFAULT_WEIGHTS))
            if states > 1 and bic[states] >= bic[states - 1]:
                break
        return min(bic, key=bic.__getitem__), bic

    def over_all_paths(self, states: int, weights: Weights) -> Estimate:
        """Fit by maximum likelihood with the regimes unknown, starting from RENES."""
        first = self._from_renes(states, weights)
        labels = posterior(self.x, first.model).smoothed.argmax(axis=1)
        return self._raise_order(first, labels, None)

    def given(self, labels: Ints) -> Estimate:
        """Fit by conditional maximum likelihood, given each count's regime."""

        def fit(thinned: bool) -> Estimate:
            return maximise(self.x, self._start(labels, labels.max() + 1, thinned), labels)

        return self._raise_order(self._best_family(fit), labels, labels)

    def _from_renes(self, states: int, weights: Weights) -> Estimate:
        """The best first-order fit with so many regimes, from two starting points.

        One is RENES. That spends its clusters on the largest counts, so the other clusters the log
        of the level.
        """
        if (states, weights) in self._first_order:
            return self._first_order[states, weights]
        starts = [cluster(self.points, states, weights, self._seed)]
        if states > 1:
            level = np.log1p(self.points[0] * self.x.mean())
            starts.append(cluster(value_points(level), states, seed=self._seed))

        def fit(thinned: bool) -> Estimate:
            models = [self._start(labels, states, thinned) for labels in starts]
            trials = [maximise(self.x, model, None, _TRIAL_ROUNDS) for model in models]
            return maximise(self.x, max(trials, key=lambda trial: trial.log_likelihood).model)

        return self._first_order.setdefault((states, weights), self._best_family(fit))

    def _start(self, labels: Ints, states: int, thinned: bool, order: int = 1) -> Packed:
        return from_labels(self.x, labels, np.full(states, order), self.variant, thinned)

    def _best_family(self, fit: Callable[[bool], Estimate]) -> Estimate:
        """The fit of the family that was asked for, or else of the one that BIC prefers."""
        if self._family != "auto":
            return fit(self._family == "geometric")
        thinned, dispersed = fit(True), fit(False)
        return dispersed if self._bic(dispersed) + _CLEAR_BIC < self._bic(thinned) else thinned

    def _raise_order(self, best: Estimate, labels: Ints, known: Ints | None) -> Estimate:
        """Refit at the given order, or at higher ones for as long as BIC falls."""
        if self._order == 1 or not best.model.thinning.any():
            return best
        for order in [self._order] if self._order else range(2, USUAL_ORDER + 1):
            found = maximise(self.x, self._start(labels, len(best.model.means), True, order), known)
            if not self._order and self._bic(found) >= self._bic(best):
                break
            best = found
        return best

    def _bic(self, found: Estimate) -> float:
        """A fit's BIC. A regime has a mean, a thinning or shape, R − 1 transitions and lags."""
        order_at = found.model.order_at
        lags = sum(int((np.unique(orders) - 1).sum()) for orders in order_at)
        parameters = len(order_at) * (len(order_at) + 1) + lags
        return parameters * math.log(len(self.x)) - 2 * found.log_likelihood
