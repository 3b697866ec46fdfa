"""`fit_regimes`, which finds the regimes of a whole count series and fits a model to them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from streamcat.errors import InputError, SettingsError
from streamcat.regimes.checks import MAX_ORDER, MAX_STATES, as_counts, as_labels, numbers_of, whole
from streamcat.regimes.cluster import (
    Floats,
    Ints,
    cluster,
    value_points,
)
from streamcat.regimes.model import RegimeModel, Variant, unpack
from streamcat.regimes.renes import DEFAULT_WEIGHTS
from streamcat.regimes.search import Search
from streamcat.regimes.weights import Weights, choose_weights

METHODS = ("model", "renes", "kmeans")
FAMILIES = ("auto", "geometric", "negative-binomial")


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
    family: str = "auto",
    order: int | None = None,
    variant: Variant = "max",
    weights: Sequence[float] | Literal["auto"] = DEFAULT_WEIGHTS,
    seed: int = 0,
) -> RegimeFit:
    """Find the regimes of one series of counts, and fit a model to it.

    Args:
        counts: whole numbers from 0, in time order. The fit passes over a missing one, which
            is given the regime of the count before it.
        method: "renes" clusters smoothed pre-estimates, and "kmeans" the values themselves.
            "model" runs EM from RENES and labels each count by the smoother.
        states: the number of regimes; by default the model's BIC chooses it. Or each count's
            regime, if known: then only the parameters are fitted.
        family: "geometric" is RrNGINAR. "negative-binomial" gives each regime its own
            dispersion in place of thinning. "auto" takes that only if BIC clearly prefers it.
        order: every RrNGINAR regime's top order. By default BIC chooses from 1 to 4.
        variant: how the order grows after a change of regime; see `RegimeModel`.
        weights: RENES's weights of the mean, the thinning and the order, or "auto" to choose
            them by likelihood.
        seed: of the K-means starts.

    >>> from streamcat.regimes import simulate
    >>> model = RegimeModel(means=[1, 10], thinning=[0.05, 0.4], transitions=0.98)
    >>> counts, truth = simulate(model, 500, seed=3)
    >>> fit = fit_regimes(counts)
    >>> len(fit.model.means), bool((fit.states == truth).mean() > 0.9)
    (2, True)
    """
    numbers = numbers_of("counts", counts)
    present = ~np.isnan(numbers)
    if not present.any():
        raise InputError("every count is missing")
    x = as_counts(np.where(present, numbers, 0))[present]
    _check_options(method, family, order, variant, seed)
    given_weights = _check_weights(weights)
    search = Search(x, family, order, variant, seed)
    if states is not None and np.ndim(states) > 0:
        given = numbers_of("states", states)
        known = np.where(present, given, 0) if len(given) == len(present) else given
        labels = as_labels(known, len(present), MAX_STATES)[present]
        fit = _conditional(search, "given", labels, {}, None)
    else:
        fit = _find(search, method, states, given_weights, seed)
    latest = np.maximum(np.cumsum(present) - 1, 0)
    return replace(fit, states=fit.states[latest], probabilities=fit.probabilities[latest])


def _find(
    search: Search, method: str, states: Any, given_weights: Weights | None, seed: int
) -> RegimeFit:
    """Find the regimes by this method, after choosing their number if it was not given."""
    x = search.x
    if states is None:
        number, bic = search.choose_states()
    else:
        number, bic = min(whole("states", states, 1, MAX_STATES), len(np.unique(x))), {}
    if method == "kmeans":
        return _conditional(search, method, cluster(value_points(x), number, seed=seed), bic, None)
    chosen = given_weights or choose_weights(x, search.points, number, seed)
    if method == "renes":
        labels = cluster(search.points, number, chosen, seed)
        return _conditional(search, method, labels, bic, chosen)
    found = search.over_all_paths(number, chosen)
    model = unpack(found.model, search.variant)
    smoothed = model.smooth(x)
    labels = smoothed.argmax(axis=1)
    return RegimeFit(
        method, labels, smoothed, model, found.log_likelihood, bic, chosen, found.converged
    )


def _conditional(
    search: Search, method: str, labels: Ints, bic: dict[int, float], weights: Weights | None
) -> RegimeFit:
    """Fit the model given each count's regime. Regimes without a count are dropped."""
    labels = np.unique(labels, return_inverse=True)[1]
    found = search.given(labels)
    model = unpack(found.model, search.variant)
    labels = found.model.means.argsort(kind="stable").argsort()[labels]
    smoothed, log_likelihood = model.smooth(search.x), model.log_likelihood(search.x)
    return RegimeFit(method, labels, smoothed, model, log_likelihood, bic, weights, found.converged)


def _check_options(method: str, family: str, order: int | None, variant: str, seed: int) -> None:
    if method not in METHODS:
        raise SettingsError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    if family not in FAMILIES:
        raise SettingsError(f"family must be one of {', '.join(FAMILIES)}, not {family!r}")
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
