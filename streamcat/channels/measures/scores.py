"""Log loss, RMSE and coverage of a measurement's forecasts, beside two simple rivals.

A rival is a Laplace distribution around its forecast, as wide as the entity's recent misses.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array, Layout
from streamcat.channels.measures.units import Units
from streamcat.kernels.jit import hot
from streamcat.kernels.sums import BINS, add_float, float_total
from streamcat.regimes.special import vector_log

_MODELS = ("served", "last", "smoothing")
_SMOOTHING_RATE, _MISS_RATE = 0.3, 0.1
_LAPLACE_Q95 = math.log(10.0)
_UNIT = 2.0**20  # losses are integers, in multiples of 1 / _UNIT
_SCORED, _FIRST, _DOUBTED = range(3)


class Scores(NamedTuple):
    """Additive int64 sums; see `scores_layout`."""

    counts: Array
    losses: Array
    squares: Array
    covered: Array


def scores_layout() -> Layout:
    """The type and shape of each sum."""
    each: Layout = dict.fromkeys(("counts", "losses", "covered"), (np.int64, (len(_MODELS),)))
    return each | {"squares": (np.int64, (len(_MODELS), BINS))}


def summarise(scores: Scores) -> dict[str, Any]:
    """Plain data. An entity's first value has no rival, and a doubted one is taken for a fault."""
    scored, doubted = int(scores.counts[_SCORED]), int(scores.counts[_DOUBTED])
    means = np.c_[scores.losses / _UNIT, float_total(scores.squares), scores.covered] / max(
        scored, 1
    )
    models = {
        name: {
            "log_loss": loss if scored else None,
            "rmse": math.sqrt(squares) if scored else None,
            "coverage_90": covered if scored else None,
            "baseline": name != "served",
        }
        for name, (loss, squares, covered) in zip(_MODELS, means.tolist(), strict=True)
    }
    entry = {"kind": "measure", "events": int(scores.counts.sum()), "models": models}
    entry["scored"] = scored
    about = {"about": f"{doubted:,} of them taken for faults"} if doubted else {}
    return entry | {"doubted": doubted} | about


@hot
def score(
    course: Any,
    units: Units,
    x: float,
    surprise: float,
    believed: bool,
    is_first: bool,
    scores: Scores,
) -> None:
    """Score the forecasts that `course` holds, and advance the rivals."""
    if not believed:
        scores.counts[_DOUBTED] += 1
    elif is_first:
        scores.counts[_FIRST] += 1
        course.last = course.smoothed = x
        course.last_miss = course.smoothed_miss = 0.0
    else:
        scores.counts[_SCORED] += 1
        scores.losses[0] += np.int64(surprise * _UNIT)
        scores.covered[0] += course.q05 <= x <= course.q95
        add_float(scores.squares[0], (x - course.mean) ** 2)
        guess = 0.25 * (course.q95 - course.q05)
        course.last_miss = _rival(1, x - course.last, course.last_miss or guess, units, scores)
        miss = course.smoothed_miss or guess
        course.smoothed_miss = _rival(2, x - course.smoothed, miss, units, scores)
        course.last, course.smoothed = x, course.smoothed + _SMOOTHING_RATE * (x - course.smoothed)


@hot
def _rival(k: int, error: float, miss: float, units: Units, scores: Scores) -> float:
    """Score rival k, whose recent errors have the size `miss`. Returns their size now."""
    width = miss + 0.5 * units.resolution
    loss = vector_log(2.0 * width / units.resolution) + abs(error) / width
    scores.losses[k] += np.int64(min(loss, 230.0) * _UNIT)
    scores.covered[k] += abs(error) <= _LAPLACE_Q95 * width
    add_float(scores.squares[k], error * error)
    return miss + _MISS_RATE * (abs(error) + 1e-3 * units.resolution - miss)
