"""Finding a lasting shift in an entity's counts, at a given rate of false alarms.

The forecast soon absorbs a small shift, so this compares counts with their mean since the last
shift instead. With z a count's clipped distance from that mean, in the entity's own deviations,
a CUSUM for each side gathers the log likelihood ratio of a shift by δ deviations:

    S ← max(S ± δ z − δ² / 2, 0)

Counts that come in runs say less each, so z is scaled by their autocorrelation. An alarm starts the
mean afresh. If the next counts then side with the former mean, that one is taken back.
"""

import math

import numpy as np

from streamcat.kernels.jit import hot
from streamcat.regimes.live.records import Floats, Record

UP, DOWN = range(2)

# It works from zeros. Means and variances are of (count + 3/8) ** (3/4), which is less skewed.
SHIFT = np.dtype(
    [
        *((name, np.float32, (2,)) for name in ("score", "run", "run_mean")),  # by side
        *((name, np.float32) for name in ("mean", "variance", "weight", "usual")),
        *((f"former_{name}", np.float32) for name in ("mean", "variance", "weight", "usual")),
        ("spread_weight", np.float32),  # counts behind the variance and the correlation
        ("correlation", np.float32),
        ("last", np.float32),  # z
        ("quiet", np.float32),  # counts since the last alarm
        ("trial", np.float32),  # the last alarm's sign, until it is upheld or taken back
        ("support", np.float32),  # the log likelihood ratio for it since
    ],
    align=True,
)

_DELTA = 0.6
_CLIP = 3.0
_FALL = 0.8  # a fall's evidence counts this much, which spends most false alarms on rises
_MAX_RISE = 0.4  # of the threshold per count, so that a shift takes at least three
_MEMORY = 1000.0
_SETTLING = 10.0  # counts that a mean needs before it can be left
_UPHELD, _REFUTED = 5.0, -2.5

_START_OFFSET, _OFFSET_RANGE = -1.9, (-1.5, 10.0)  # of the threshold, from ln(1 / rate)
OFFSET, EXPECTED = range(2)  # the population's numbers
ALARMS, CHANCES = range(2)  # the sums


@hot
def watch(
    own: Record, x: float, tuning: Floats, rarity: float, wait: int, sums: Floats, found: Floats
) -> tuple[float, float]:
    """Take in a count. Returns the evidence as a share of the threshold, and 0.

    At an alarm the share is at least 1, and comes with the number of counts that showed the shift.
    `found` then has the usual count before them, and their mean. Alarms are over `wait` apart.
    """
    root = math.sqrt(x + 0.375)
    y = root * math.sqrt(root)
    own.quiet += 1.0
    if own.weight == 0.0:
        own.mean, own.usual, own.weight, own.variance = y, x, 1.0, 0.5625 * root
        return 0.0, 0.0
    threshold = max(rarity + _START_OFFSET + tuning[OFFSET], 1.0)
    usual, ready = own.usual, own.weight > _SETTLING and own.quiet > wait
    _gather(own, x, _learn(own, x, y), threshold)
    if own.trial:
        _retry(own, y)
    sums[CHANCES] += ready
    side = UP if own.score[UP] >= _FALL * own.score[DOWN] else DOWN
    level = own.score[side] * (_FALL if side else 1.0) / threshold
    if level < 1.0 or not ready:
        return min(level, 0.75) if not ready else level, 0.0
    sums[ALARMS] += 1
    found[0], found[1], run = usual, own.run_mean[side], own.run[side]
    _restart(own, x, y, side)
    return level, run


@hot
def _deviation(own: Record) -> float:
    return math.sqrt(max(own.variance, 0.02, (1e-3 * own.mean) ** 2))


@hot
def _learn(own: Record, x: float, y: float) -> float:
    """Move the mean, the variance and the correlation, none by much. Returns the scaled z."""
    deviation = _deviation(own)
    scale = deviation * math.sqrt(1.0 + 1.0 / own.weight)
    z = (y - own.mean) / scale
    limit = _CLIP * (1.0 + 4.0 / (own.spread_weight + 1.0))
    believed, clipped = min(max(z, -limit), limit), min(max(z, -_CLIP), _CLIP)
    runs = max(own.correlation - 0.1, 0.0)

    own.spread_weight = min(own.spread_weight + 1.0, _MEMORY)
    own.variance += ((believed * deviation) ** 2 - own.variance) / (own.spread_weight + 1.0)
    change = (clipped * own.last - own.correlation) / (own.spread_weight + 20.0)
    own.correlation, own.last = min(own.correlation + change + 1e-12, 0.9), clipped
    own.weight = min(own.weight + 1.0, _MEMORY)
    if z > limit:
        x = (own.mean + believed * scale) ** (4.0 / 3.0)
    own.mean += believed * scale / own.weight
    own.usual += (x - own.usual + 1e-12) / own.weight
    return clipped * math.sqrt((1.0 - runs) / (1.0 + runs))


@hot
def _gather(own: Record, x: float, z: float, threshold: float) -> None:
    for side in range(2):
        step = _DELTA * (-z if side else z) - 0.5 * _DELTA * _DELTA
        score = min(own.score[side] + min(step, _MAX_RISE * threshold), 1.5 * threshold)
        # A score that has barely left 0 is chance, and no part of the run that is reported.
        own.run[side] = own.run[side] + 1.0 if own.score[side] > 0.15 * threshold else 1.0
        own.run_mean[side] += (x - own.run_mean[side] + 1e-12) / own.run[side]
        own.score[side] = max(score, 0.0)


@hot
def _restart(own: Record, x: float, y: float, side: int) -> None:
    own.former_mean, own.former_variance = own.mean, own.variance
    own.former_weight, own.former_usual = own.weight, own.usual
    own.trial, own.support, own.quiet = -1.0 if side else 1.0, 0.0, 0.0
    own.variance *= ((y + 1.0) / (own.mean + 1.0)) ** (2.0 / 3.0)  # as a Poisson's would
    own.mean, own.usual, own.weight = y, x, 1.0
    own.spread_weight = min(own.spread_weight, _SETTLING)
    own.score[UP] = own.score[DOWN] = 0.0


@hot
def _retry(own: Record, y: float) -> None:
    """A sequential test of the last alarm, on counts that had no part in raising it."""
    z = (y - own.former_mean) / math.sqrt(max(own.former_variance, 0.02))
    own.support += _DELTA * own.trial * min(max(z, -_CLIP), _CLIP) - 0.5 * _DELTA * _DELTA
    if own.support < _REFUTED:
        own.mean, own.variance = own.former_mean, own.former_variance
        own.weight = own.spread_weight = own.former_weight
        own.usual = own.former_usual
        own.score[UP] = own.score[DOWN] = 0.0
    if not _REFUTED <= own.support <= _UPHELD:
        own.trial = 0.0


def tune(tuning: Floats, sums: Floats, rate: float) -> None:
    """Move the threshold toward the rate, in steps that shrink as alarms add up.

    One period's excess counts only so far, or a real shift in many entities would hide itself.
    """
    (offset, earlier), expected = tuning.tolist(), rate * int(sums[CHANCES])
    excess = min(int(sums[ALARMS]) - expected, expected + 2.0)
    offset += min(2.0 * excess / (24.0 + earlier + 2.0 * expected), 0.5)
    tuning[:] = min(max(offset, _OFFSET_RANGE[0]), _OFFSET_RANGE[1]), min(earlier + expected, 1000)
