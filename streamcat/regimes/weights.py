"""Two ways to choose RENES's weights: without labels, and on a simulation."""

import itertools
import math

import numpy as np

from streamcat.regimes.checks import MAX_ORDER, whole
from streamcat.regimes.cluster import Floats, cluster, renes_points
from streamcat.regimes.em import from_labels
from streamcat.regimes.exact import posterior
from streamcat.regimes.model import RegimeModel
from streamcat.regimes.renes import DEFAULT_WEIGHTS, USUAL_ORDER
from streamcat.regimes.simulation import simulate

Weights = tuple[float, float, float]

_CANDIDATES: tuple[Weights, ...] = (
    DEFAULT_WEIGHTS,
    *((m, a, p) for m, a, p in itertools.product((1.0, 4.0), repeat=3)),
    (2.0, 1.0, 1.0),
    (1.0, 0.0, 0.0),
)
_TIE = 0.005  # of the simulated counts


def choose_weights(x: Floats, points: Floats, states: int, seed: int) -> Weights:
    """The candidate whose labels make the series likeliest, the cost of their switches included."""

    def log_likelihood(weights: Weights) -> float:
        labels = cluster(points, states, weights, seed)
        model = from_labels(x, labels, np.ones(states, np.int64), "max", thinned=False)
        return posterior(x, model, labels).log_likelihood

    return max(_CANDIDATES, key=log_likelihood)


def calibrate_weights(
    model: RegimeModel, length: int = 500, series: int = 3, order: int | None = None, seed: int = 0
) -> Weights:
    """The RENES weights, each from 1 to 10, that best recover the regimes of simulated series.

    This is the paper's procedure. Pass the result to `fit_regimes` as `weights`, with the same
    `order`.

    >>> model = RegimeModel(means=[1, 10], thinning=[0.05, 0.4], transitions=0.98)
    >>> weights = calibrate_weights(model, length=300, series=1)
    >>> from streamcat.regimes import fit_regimes
    >>> counts, truth = simulate(model, 500, seed=7)
    >>> bool((fit_regimes(counts, "renes", 2, weights=weights).states == truth).mean() > 0.7)
    True
    """
    lags = USUAL_ORDER if order is None else whole("order", order, 1, MAX_ORDER)
    rng = np.random.default_rng(seed)
    rank = model.means.argsort(kind="stable").argsort()
    draws = [simulate(model, length, rng) for _ in range(whole("series", series, 1, 1000))]
    cases = [(renes_points(x.astype(float), lags), rank[z]) for x, z in draws]

    def correct(weights: tuple[int, ...]) -> int:
        return sum(int((cluster(p, len(rank), weights, seed) == z).sum()) for p, z in cases)

    # Only the ratios matter, so multiples need no trial.
    grid = [w for w in itertools.product(range(1, 11), repeat=3) if math.gcd(*w) == 1]
    scores = np.array([*map(correct, grid)])
    # Many weights tie. The one that leans most on the mean is furthest from those that fail.
    tied = itertools.compress(grid, scores >= scores.max() - _TIE * length * series)
    best = max(tied, key=lambda weights: weights[0] / sum(weights))
    return float(best[0]), float(best[1]), float(best[2])
