"""Running scores of a count channel's forecasts, for the replay summary."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcat.channels.layout import Arrays
from streamcat.kernels.jit import hot, kernel
from streamcat.regimes.live.stream import BASELINE_LEAST_RATE, BASELINE_NAMES, MEMBER_NAMES
from streamcat.regimes.special import vector_log

__all__ = ["CountScores"]

Floats = NDArray[np.float64]

_MODELS = ("served", *MEMBER_NAMES, *BASELINE_NAMES)
_FIRST_BASELINE = 1 + len(MEMBER_NAMES)
_PROBABILITIES = ("p", *(f"models.{name}" for name in _MODELS[1:]))
_MEANS = tuple(f"forecast.{name}" for name in _MODELS)
_INPUTS = (*_PROBABILITIES, *_MEANS, "forecast.q05", "forecast.q95")
_Z95 = 1.6448536269514722
_MOST_STATES = 8


class CountScores:
    """Log loss, RMSE and coverage of the 90% interval, for the blend and its rivals."""

    def __init__(self) -> None:
        self._sums = np.zeros((len(_MODELS), 3))  # log loss, squared error, events covered
        self._regimes = np.zeros(_MOST_STATES, np.int64)
        self._states = 0

    def update(self, columns: Arrays, values: Arrays | Floats) -> None:
        """Add the columns of one `CountProcessor.step`, given its counts."""
        counts = values["count"] if isinstance(values, Mapping) else values
        table = np.array([counts, *[columns[name] for name in _INPUTS], columns["regime"]])
        self._states = columns["regime_p"].shape[1]
        _add_scores(table, self._sums, self._regimes)

    def add(self, other: "CountScores") -> None:
        """Add another worker's scores."""
        self._sums += other._sums
        self._regimes += other._regimes
        self._states = max(self._states, other._states)

    def summary(self) -> dict[str, Any]:
        """Plain data, with None for what cannot be said. Members have no interval of their own."""
        events = int(self._regimes.sum())
        models: dict[str, dict[str, Any]] = {}
        for name, (loss, squares, covered) in zip(_MODELS, self._sums.tolist(), strict=True):
            models[name] = {
                "log_loss": loss / events if events else None,
                "rmse": math.sqrt(squares / events) if events else None,
                "coverage_90": covered / events if events and name not in MEMBER_NAMES else None,
                "baseline": name in BASELINE_NAMES,
            }
        share = (self._regimes[: self._states] / events).tolist() if events else []
        return {"kind": "count", "events": events, "models": models, "regime_share": share}


@kernel
def _add_scores(table: Floats, sums: Floats, regimes: NDArray[np.int64]) -> None:
    """`table` has a row of counts, a row for each of `_INPUTS`, and a row of regimes."""
    models = len(sums)
    for e in range(table.shape[1]):
        x = table[0, e]
        if math.isnan(x):
            continue
        regimes[int(table[-1, e])] += 1
        sums[0, 2] += table[-3, e] <= x <= table[-2, e]
        low, high = _gamma_quantile(x, -_Z95), _gamma_quantile(x + 1.0, _Z95)
        for k in range(models):
            mean = table[1 + models + k, e]
            sums[k, 0] -= vector_log(table[1 + k, e])
            sums[k, 1] += (x - mean) ** 2
            if k >= _FIRST_BASELINE:
                sums[k, 2] += low < max(mean, BASELINE_LEAST_RATE) <= high


@hot
def _gamma_quantile(shape: float, z: float) -> float:
    """Wilson and Hilferty's formula. It bounds the Poisson rates whose interval holds a count."""
    if shape == 0.0:
        return 0.0
    return shape * (1.0 - 1.0 / (9.0 * shape) + z / (3.0 * math.sqrt(shape))) ** 3
