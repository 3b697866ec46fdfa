"""The one estimator that users call."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from streamcat.errors import SettingsError
from streamcat.regimes.checks import MAX_ORDER, MAX_STATES, as_counts, as_labels, whole
from streamcat.regimes.cluster import (
    Floats,
    Ints,
    by_rising_mean,
    cluster,
    renes_points,
    value_points,
)
from streamcat.regimes.em import Estimate, from_labels, maximise
from streamcat.regimes.exact import posterior
from streamcat.regimes.model import RegimeModel, Variant, unpack
from streamcat.regimes.renes import DEFAULT_WEIGHTS
from streamcat.regimes.weights import Weights, choose_weights

METHODS = ("model", "renes", "kmeans")

_USUAL_ORDER = 4  # the largest that is tried, and the longest lag of RENES, unless one is given
_TRIAL_ROUNDS = 15  # of EM from each start, before the best goes on alone


@dataclass(frozen=True, eq=False)
class RegimeFit:
    """The regimes of one series of T counts, numbered from 0 by rising mean.

    >>> fit = fit_regimes([0, 1, 0, 2, 0, 1] * 5 + [14, 9, 31, 6, 22, 3] * 5, states=2)
    >>> fit.probabilities.shape, fit.converged
    ((60, 2), True)
    """

    method: str
    states: Ints  # (T,) the regime of each count
    probabilities: Floats  # (T, R) the model's smoother
    model: RegimeModel  # fitted by EM for "model", and otherwise given `states`
    log_likelihood: float  # of the counts under `model`, over all paths
    bic: dict[int, float]  # of each number of regimes tried; empty if the number was given
    weights: Weights | None  # RENES's, where it ran
    converged: bool

    def to_dict(self) -> dict[str, Any]:
        """Plain data that JSON can hold, without the probabilities."""
        return {
            "method": self.method,
            "states": self.states.tolist(),
            **self.model.to_dict(),
            "log_likelihood": self.log_likelihood,
            "bic": {str(states): value for states, value in self.bic.items()},
            "weights": None if self.weights is None else list(self.weights),
            "converged": self.converged,
        }


def fit_regimes(
    counts: ArrayLike,
    method: str = "model",
    states: int | ArrayLike | None = None,
    *,
    order: int | None = None,
    variant: Variant = "max",
    weights: Sequence[float] | Literal["auto"] = DEFAULT_WEIGHTS,
    seed: int = 0,
) -> RegimeFit:
    """Find the regimes of one series of counts, and fit the RrNGINAR model to it.

    Args:
        counts: whole numbers from 0, in time order.
        method: "renes" clusters smoothed pre-estimates, and "kmeans" the values themselves.
            "model" runs EM from RENES and labels each count by the smoother.
        states: the number of regimes; by default the model's BIC chooses it. Or each count's
            regime, if known: then only the parameters are fitted.
        order: every regime's top order. By default BIC chooses from 1 to 4.
        variant: how the order grows after a change of regime; see `RegimeModel`.
        weights: RENES's weights of the mean, the thinning and the order, or "auto" to choose
            them by likelihood.
        seed: of the K-means starts.

    >>> from streamcat.regimes import simulate
    >>> model = RegimeModel(means=[1, 10], thinning=[0.05, 0.4], transitions=0.98)
    >>> counts, truth = simulate(model, 500, seed=3)
    >>> fit = fit_regimes(counts)
    >>> len(fit.model.means), bool((fit.states == truth).mean() > 0.95)
    (2, True)
    """
    x = as_counts(counts)
    _check_options(method, order, variant, seed)
    given = _check_weights(weights)
    if np.ndim(states) > 0:  # type: ignore[arg-type]
        return _given_labels(x, as_labels(states, len(x), MAX_STATES), "given", order, variant)  # type: ignore[arg-type]
    points = renes_points(x, order or _USUAL_ORDER)
    bic: dict[int, float] = {}
    if states is None:
        number, bic = _choose_states(x, points, variant, seed)
    else:
        number = whole("states", states, 1, MAX_STATES)
    if method == "kmeans":
        labels = cluster(value_points(x), number, seed=seed)
        return _given_labels(x, labels, method, order, variant, bic)
    chosen = given or choose_weights(x, points, number, seed)
    labels = cluster(points, number, chosen, seed)
    if method == "renes":
        return _given_labels(x, labels, method, order, variant, bic, chosen)
    found = _best_start(x, points, labels, number, variant, seed)
    found = _raise_order(x, found, None, order, variant)
    model = unpack(found.model, variant)
    smoothed = model.smooth(x)
    labels = smoothed.argmax(axis=1)
    return RegimeFit(
        method, labels, smoothed, model, found.log_likelihood, bic, chosen, found.converged
    )


def _given_labels(
    x: Floats,
    labels: Ints,
    method: str,
    order: int | None,
    variant: Variant,
    bic: dict[int, float] | None = None,
    weights: Weights | None = None,
) -> RegimeFit:
    """Conditional maximum likelihood. Regimes without a count are dropped."""
    labels = by_rising_mean(labels, x, int(labels.max()) + 1)
    first_order = np.ones(labels.max() + 1, np.int64)
    found = maximise(x, from_labels(x, labels, first_order, variant), labels)
    found = _raise_order(x, found, labels, order, variant)
    model = unpack(found.model, variant)
    labels = found.model.means.argsort(kind="stable").argsort()[labels]
    log_likelihood = model.log_likelihood(x)
    return RegimeFit(
        method, labels, model.smooth(x), model, log_likelihood, bic or {}, weights, found.converged
    )


def _best_start(
    x: Floats, points: Floats, labels: Ints, states: int, variant: Variant, seed: int
) -> Estimate:
    """First-order EM from RENES's labels, or from clusters of the log level if those do better.

    On its own scale RENES spends its clusters on the largest counts.
    """
    starts = [labels]
    if states > 1:
        starts.append(cluster(value_points(np.log1p(points[0] * x.mean())), states, seed=seed))
    orders = np.ones(states, np.int64)
    trials = [maximise(x, from_labels(x, z, orders, variant), None, _TRIAL_ROUNDS) for z in starts]
    return maximise(x, max(trials, key=lambda trial: trial.log_likelihood).model)


def _choose_states(
    x: Floats, points: Floats, variant: Variant, seed: int
) -> tuple[int, dict[int, float]]:
    """Add regimes to the first-order model for as long as BIC falls."""
    bic: dict[int, float] = {}
    for states in range(1, min(MAX_STATES, len(x)) + 1):
        labels = cluster(points, states, DEFAULT_WEIGHTS, seed)
        bic[states] = _bic(_best_start(x, points, labels, states, variant, seed), len(x))
        if states > 1 and bic[states] >= bic[states - 1]:
            break
    return min(bic, key=bic.__getitem__), bic


def _raise_order(
    x: Floats, first: Estimate, known: Ints | None, order: int | None, variant: Variant
) -> Estimate:
    """Refit a first-order model at `order`, or raise its order for as long as BIC falls."""
    states = len(first.model.means)
    labels = known if known is not None else posterior(x, first.model).smoothed.argmax(axis=1)

    def at(top: int) -> Estimate:
        if top == 1:
            return first
        start = from_labels(x, labels, np.full(states, top), variant)
        return maximise(x, start, known)

    if order is not None:
        return at(order)
    best = first
    for found in map(at, range(2, _USUAL_ORDER + 1)):
        if _bic(found, len(x)) >= _bic(best, len(x)):
            break
        best = found
    return best


def _bic(found: Estimate, length: int) -> float:
    order_at = found.model.order_at
    lags = sum(int((np.unique(orders) - 1).sum()) for orders in order_at)
    parameters = len(order_at) * (len(order_at) + 1) + lags
    return parameters * math.log(length) - 2 * found.log_likelihood


def _check_options(method: str, order: int | None, variant: str, seed: int) -> None:
    if method not in METHODS:
        raise SettingsError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    if variant not in ("max", "1"):
        raise SettingsError(f"variant must be 'max' or '1', not {variant!r}")
    if order is not None:
        whole("order", order, 1, MAX_ORDER)
    whole("seed", seed, 0, 2**63 - 1)


def _check_weights(weights: Any) -> Weights | None:
    """The three weights, or None for "auto"."""
    if isinstance(weights, str) and weights == "auto":
        return None
    try:
        mean, thinning, order = map(float, () if isinstance(weights, str) else weights)
    except (TypeError, ValueError):
        mean = thinning = order = math.nan
    if not (min(mean, thinning, order) >= 0 and 0 < mean + thinning + order <= 1e6):
        raise SettingsError(
            f"weights must be 'auto' or three numbers from 0 to 1,000,000, not {weights!r}"
        )
    return mean, thinning, order
