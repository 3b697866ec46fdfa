"""The RrNGINAR model's parameters, and what they say about a series."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamcat.errors import SettingsError
from streamcat.regimes.checks import MAX_ORDER, MAX_STATES, as_counts, as_labels
from streamcat.regimes.exact import Packed, posterior

Floats = NDArray[np.float64]
Variant = Literal["max", "1"]


@dataclass(frozen=True, init=False, eq=False)
class RegimeModel:
    """A Markov chain of R regimes, each an integer autoregression with a geometric marginal.

    Args:
        means: (R,) each regime's mean μ.
        thinning: (R,) each regime's α, from 0 to μ / (1 + the largest mean).
        transitions: (R, R), or one probability of staying that serves every regime.
        orders: (R,) each regime's top order. By default those of `lags`, or 1.
        lags: `lags[j][P − 1]` holds the probabilities of lags 1 to P while regime j is at order P.
            By default they are equal.
        start: (R,) the first regime's probabilities. By default they are equal.
        variant: "max" lets the order grow with the run of one regime. "1" keeps it at 1 until
            the run is as long as the top order.
        shapes: (R,) by default 1, the geometric. A regime without thinning may have another:
            its counts are then negative binomial with variance μ + μ²/shape.

    >>> model = RegimeModel(means=[1, 10], thinning=[0.05, 0.4], transitions=0.98)
    >>> model.smooth([0, 1, 0, 2, 0, 14, 9, 21, 6]).argmax(axis=1)
    array([0, 0, 0, 0, 0, 1, 1, 1, 1])
    """

    means: Floats
    thinning: Floats
    transitions: Floats
    orders: NDArray[np.int64]
    lags: tuple[tuple[tuple[float, ...], ...], ...]
    start: Floats
    variant: Variant
    shapes: Floats

    def __init__(
        self,
        means: ArrayLike,
        thinning: ArrayLike,
        transitions: ArrayLike,
        orders: ArrayLike | None = None,
        lags: Sequence[Sequence[Sequence[float]]] | None = None,
        start: ArrayLike | None = None,
        variant: Variant = "max",
        shapes: ArrayLike | None = None,
    ) -> None:
        mu = _numbers("means", means)
        states = mu.size
        if mu.ndim != 1 or not 1 <= states <= MAX_STATES or (mu <= 0).any():
            raise SettingsError(f"means must be 1 to {MAX_STATES} positive numbers, not {means!r}")
        if variant not in ("max", "1"):
            raise SettingsError(f"variant must be 'max' or '1', not {variant!r}")
        top = _orders(orders, lags, states)
        first = np.full(states, 1 / states) if start is None else start
        alpha = _thinning(thinning, mu)
        fields = {
            "means": mu,
            "thinning": alpha,
            "transitions": _transitions(transitions, states),
            "orders": top,
            "lags": _lags(lags, top),
            "start": _probabilities("start", first, (states,)),
            "variant": variant,
            "shapes": _shapes(shapes, alpha),
        }
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    def log_likelihood(self, counts: ArrayLike, states: ArrayLike | None = None) -> float:
        """ln P(counts), or ln P(counts, states) when each count's regime is given."""
        x = as_counts(counts)
        known = None if states is None else as_labels(states, len(x), len(self.means))
        return posterior(x, pack(self), known).log_likelihood

    def filter(self, counts: ArrayLike) -> Floats:
        """(T, R): each regime's probability, given the counts up to each one."""
        return posterior(as_counts(counts), pack(self)).filtered

    def smooth(self, counts: ArrayLike) -> Floats:
        """(T, R): each regime's probability, given all the counts."""
        return posterior(as_counts(counts), pack(self)).smoothed

    def to_dict(self) -> dict[str, Any]:
        """Plain data, from which `RegimeModel(**data)` builds the same model."""
        data = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(self).items()}
        return data | {"lags": [[list(row) for row in table] for table in self.lags]}


def pack(model: RegimeModel) -> Packed:
    """A writable copy of the parameters, laid out for the kernels."""
    top = int(model.orders.max())
    phi = np.zeros((len(model.means), top, top))
    for j, table in enumerate(model.lags):
        for row in table:
            phi[j, len(row) - 1, : len(row)] = row
    arrays = (model.means, model.thinning, model.transitions, model.start, model.shapes)
    means, thinning, transitions, start, shapes = (array.copy() for array in arrays)
    order_at = order_table(model.orders, model.variant)
    return Packed(means, thinning, transitions, start, shapes, phi, order_at)


def unpack(packed: Packed, variant: Variant) -> RegimeModel:
    """The inverse of `pack`, with the regimes in order of rising mean."""
    rising = np.argsort(packed.means, kind="stable")
    lags = [
        [packed.phi[j, order, : order + 1] for order in range(packed.order_at[j, -1])]
        for j in rising
    ]
    transitions = packed.transitions[np.ix_(rising, rising)]
    mu, alpha, start = packed.means[rising], packed.thinning[rising], packed.start[rising]
    return RegimeModel(mu, alpha, transitions, None, lags, start, variant, packed.shapes[rising])  # type: ignore[arg-type]


def order_table(orders: NDArray[np.int64], variant: Variant) -> NDArray[np.int64]:
    """(R, top order): the order of regime j after a run of length 1, 2, ..."""
    run, top = np.arange(1, orders.max() + 1), orders[:, None]
    return np.minimum(run, top) if variant == "max" else np.where(run >= top, top, 1)


def _numbers(name: str, values: Any, shape: tuple[int, ...] | None = None) -> Floats:
    try:
        array = np.array(values, np.float64)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise SettingsError(f"{name} must hold finite numbers, not {values!r}")
    if shape is not None and array.shape != shape:
        raise SettingsError(f"{name} must have the shape {shape}, not {array.shape}")
    return array


def _probabilities(name: str, values: Any, shape: tuple[int, ...]) -> Floats:
    array = _numbers(name, values, shape)
    if (array < 0).any() or (abs(array.sum(axis=-1) - 1) > 1e-6).any():
        raise SettingsError(f"{name} must hold probabilities that sum to 1, not {values!r}")
    return array


def _thinning(values: ArrayLike, means: Floats) -> Floats:
    alpha, limit = _numbers("thinning", values, means.shape), means / (1 + means.max())
    for j in np.flatnonzero((alpha < 0) | (alpha > limit * (1 + 1e-12))):
        raise SettingsError(
            f"thinning[{j}] must be from 0 to {limit[j]:.6g}, which is that regime's mean"
            f" / (1 + the largest mean), not {alpha[j]:g}"
        )
    return alpha


def _shapes(values: ArrayLike | None, thinning: Floats) -> Floats:
    shapes = (
        np.ones_like(thinning) if values is None else _numbers("shapes", values, thinning.shape)
    )
    if (shapes <= 0).any() or (shapes[thinning > 0] != 1).any():
        raise SettingsError(
            f"shapes must be positive, and 1 where there is thinning, not {values!r}"
        )
    return shapes


def _transitions(values: ArrayLike, states: int) -> Floats:
    matrix = _numbers("transitions", values)
    if matrix.ndim == 0:
        stay = float(matrix) if states > 1 else 1.0
        matrix = np.where(np.eye(states), stay, (1 - stay) / max(states - 1, 1))
    return _probabilities("transitions", matrix, (states, states))


def _orders(orders: ArrayLike | None, lags: Sequence[Any] | None, states: int) -> NDArray[np.int64]:
    if orders is None:
        orders = [1] * states if lags is None else [len(table) for table in lags]
    top = _numbers("orders", orders, (states,))
    if not np.isin(top, np.arange(1, MAX_ORDER + 1)).all():
        raise SettingsError(f"orders must be whole numbers from 1 to {MAX_ORDER}, not {orders!r}")
    return top.astype(np.int64)


def _lags(lags: Sequence[Any] | None, orders: NDArray[np.int64]) -> tuple[Any, ...]:
    if lags is None:
        lags = [[[1 / p] * p for p in range(1, top + 1)] for top in orders.tolist()]
    if [len(table) for table in lags] != orders.tolist():
        raise SettingsError(f"lags needs one row for each order up to {orders.tolist()}")
    return tuple(
        tuple(
            tuple(_probabilities(f"lags[{j}][{p}]", row, (p + 1,)).tolist())
            for p, row in enumerate(table)
        )
        for j, table in enumerate(lags)
    )
