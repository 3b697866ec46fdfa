"""The summary's scores of a count channel: log-loss, RMSE and coverage of the 90% interval.

They are kept for the served forecast, for its two main members, and for three Poisson baselines.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array, Layout
from streamcat.kernels.jit import hot
from streamcat.kernels.sums import BINS, add_float, float_total
from streamcat.regimes.live.stream import (
    BASELINE_LEAST_RATE,
    BASELINE_NAMES,
    COLUMNS,
    MEMBER_NAMES,
)
from streamcat.regimes.special import vector_log

MODELS = ("served", *MEMBER_NAMES, *BASELINE_NAMES)
# The rows of `COLUMNS` that hold each model's probability, and its mean.
CHANCES = np.array([COLUMNS.index(f"models.{m}" if i else "p") for i, m in enumerate(MODELS)])
_MEANS = np.array([COLUMNS.index(f"forecast.{name}") for name in MODELS])
_Q05, _Q95 = COLUMNS.index("forecast.q05"), COLUMNS.index("forecast.q95")
_FIRST_BASELINE = 1 + len(MEMBER_NAMES)
_Z95 = 1.6448536269514722


class Scores(NamedTuple):
    """The integer sums behind the scores. See `kernels.sums` for the first two."""

    losses: Array
    squares: Array
    covered: Array
    regimes: Array


def scores_layout(states: int) -> Layout:
    """The type and shape of each sum."""
    return {
        "losses": (np.int64, (len(MODELS), BINS)),
        "squares": (np.int64, (len(MODELS), BINS)),
        "covered": (np.int64, (len(MODELS),)),
        "regimes": (np.int64, (states,)),
    }


def summarise(scores: Scores) -> dict[str, Any]:
    """A count channel's entry in the summary. A figure that cannot be given is None.

    The members have no interval of their own, and so no coverage.
    """
    events = int(scores.regimes.sum())
    sums = np.c_[float_total(scores.losses), float_total(scores.squares), scores.covered]
    models: dict[str, dict[str, Any]] = {}
    for name, (loss, squares, covered) in zip(MODELS, sums.tolist(), strict=True):
        models[name] = {
            "log_loss": loss / events if events else None,
            "rmse": math.sqrt(squares / events) if events else None,
            "coverage_90": covered / events if events and name not in MEMBER_NAMES else None,
            "baseline": name in BASELINE_NAMES,
        }
    shares = (scores.regimes / events).tolist() if events else []
    about = "regime shares " + " / ".join(f"{share:.0%}" for share in shares)
    entry = {"kind": "count", "events": events, "models": models}
    return entry | {"regime_share": shares, "about": about}


@hot
def score(table: Array, e: int, x: float, regime: int, scores: Scores) -> None:
    """Score every model's forecast of event e, whose count is x."""
    scores.regimes[regime] += 1
    scores.covered[0] += table[_Q05, e] <= x <= table[_Q95, e]
    low, high = _gamma_quantile(x, -_Z95), _gamma_quantile(x + 1.0, _Z95)
    for k in range(len(_MEANS)):
        mean = table[_MEANS[k], e]
        add_float(scores.losses[k], abs(vector_log(table[CHANCES[k], e])))
        add_float(scores.squares[k], (x - mean) ** 2)
        if k >= _FIRST_BASELINE:
            scores.covered[k] += low < max(mean, BASELINE_LEAST_RATE) <= high


@hot
def _gamma_quantile(shape: float, z: float) -> float:
    """A gamma distribution's quantile at the normal score z, by Wilson and Hilferty's formula.

    Two such quantiles bound the Poisson rates whose 90% interval holds a given count.
    """
    if shape == 0.0:
        return 0.0
    return shape * (1.0 - 1.0 / (9.0 * shape) + z / (3.0 * math.sqrt(shape))) ** 3
