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

# One entity's detector, which starts as zeros. Its means and variances are of
# (count + 3/8) ** (3/4), which is less skewed than the count.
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
    detector: Record,
    x: float,
    tuning: Floats,
    rarity: float,
    wait: int,
    sums: Floats,
    found: Floats,
) -> tuple[float, float]:
    """Add a count to an entity's detector. Returns the evidence of a shift, and a run's length.

    The evidence is a share of the threshold, so an alarm has at least 1. The run is then the number
    of counts that showed the shift, and `found` gets the usual count before them and their mean.
    Without an alarm the run is 0. Alarms are more than `wait` counts apart.
    """
    root = math.sqrt(x + 0.375)
    y = root * math.sqrt(root)
    detector.quiet += 1.0
    if detector.weight == 0.0:
        detector.mean, detector.usual, detector.weight, detector.variance = y, x, 1.0, 0.5625 * root
        return 0.0, 0.0
    threshold = max(rarity + _START_OFFSET + tuning[OFFSET], 1.0)
    usual, ready = detector.usual, detector.weight > _SETTLING and detector.quiet > wait
    _add_to_cusums(detector, x, _learn(detector, x, y), threshold)
    if detector.trial:
        _review_alarm(detector, y)
    sums[CHANCES] += ready
    side = UP if detector.score[UP] >= _FALL * detector.score[DOWN] else DOWN
    level = detector.score[side] * (_FALL if side else 1.0) / threshold
    if level < 1.0 or not ready:
        return min(level, 0.75) if not ready else level, 0.0
    sums[ALARMS] += 1
    found[0], found[1], run = usual, detector.run_mean[side], detector.run[side]
    _restart(detector, x, y, side)
    return level, run


@hot
def _deviation(detector: Record) -> float:
    return math.sqrt(max(detector.variance, 0.02, (1e-3 * detector.mean) ** 2))


@hot
def _learn(detector: Record, x: float, y: float) -> float:
    """Move the mean, the variance and the correlation, none by much. Returns the scaled z."""
    deviation = _deviation(detector)
    scale = deviation * math.sqrt(1.0 + 1.0 / detector.weight)
    z = (y - detector.mean) / scale
    limit = _CLIP * (1.0 + 4.0 / (detector.spread_weight + 1.0))
    believed, clipped = min(max(z, -limit), limit), min(max(z, -_CLIP), _CLIP)
    runs = max(detector.correlation - 0.1, 0.0)

    detector.spread_weight = min(detector.spread_weight + 1.0, _MEMORY)
    detector.variance += ((believed * deviation) ** 2 - detector.variance) / (
        detector.spread_weight + 1.0
    )
    change = (clipped * detector.last - detector.correlation) / (detector.spread_weight + 20.0)
    detector.correlation, detector.last = min(detector.correlation + change + 1e-12, 0.9), clipped
    detector.weight = min(detector.weight + 1.0, _MEMORY)
    if z > limit:
        x = (detector.mean + believed * scale) ** (4.0 / 3.0)
    detector.mean += believed * scale / detector.weight
    detector.usual += (x - detector.usual + 1e-12) / detector.weight
    return clipped * math.sqrt((1.0 - runs) / (1.0 + runs))


@hot
def _add_to_cusums(detector: Record, x: float, z: float, threshold: float) -> None:
    """Update the CUSUM of each side with z, and the run of counts that has raised it."""
    for side in range(2):
        step = _DELTA * (-z if side else z) - 0.5 * _DELTA * _DELTA
        score = min(detector.score[side] + min(step, _MAX_RISE * threshold), 1.5 * threshold)
        # A score that has barely left 0 is chance, and no part of the run that is reported.
        detector.run[side] = (
            detector.run[side] + 1.0 if detector.score[side] > 0.15 * threshold else 1.0
        )
        detector.run_mean[side] += (x - detector.run_mean[side] + 1e-12) / detector.run[side]
        detector.score[side] = max(score, 0.0)


@hot
def _restart(detector: Record, x: float, y: float, side: int) -> None:
    """Start the mean afresh after an alarm, and keep the former one in case the alarm was false."""
    detector.former_mean, detector.former_variance = detector.mean, detector.variance
    detector.former_weight, detector.former_usual = detector.weight, detector.usual
    detector.trial, detector.support, detector.quiet = -1.0 if side else 1.0, 0.0, 0.0
    detector.variance *= ((y + 1.0) / (detector.mean + 1.0)) ** (2.0 / 3.0)  # as a Poisson's would
    detector.mean, detector.usual, detector.weight = y, x, 1.0
    detector.spread_weight = min(detector.spread_weight, _SETTLING)
    detector.score[UP] = detector.score[DOWN] = 0.0


@hot
def _review_alarm(detector: Record, y: float) -> None:
    """A sequential test of the last alarm, on counts that had no part in raising it."""
    z = (y - detector.former_mean) / math.sqrt(max(detector.former_variance, 0.02))
    detector.support += _DELTA * detector.trial * min(max(z, -_CLIP), _CLIP) - 0.5 * _DELTA * _DELTA
    if detector.support < _REFUTED:
        detector.mean, detector.variance = detector.former_mean, detector.former_variance
        detector.weight = detector.spread_weight = detector.former_weight
        detector.usual = detector.former_usual
        detector.score[UP] = detector.score[DOWN] = 0.0
    if not _REFUTED <= detector.support <= _UPHELD:
        detector.trial = 0.0


def tune(tuning: Floats, sums: Floats, rate: float) -> None:
    """Move the threshold toward the rate, in steps that shrink as alarms add up.

    One period's excess counts only so far, or a real shift in many entities would hide itself.
    """
    (offset, earlier), expected = tuning.tolist(), rate * int(sums[CHANCES])
    excess = min(int(sums[ALARMS]) - expected, expected + 2.0)
    offset += min(2.0 * excess / (24.0 + earlier + 2.0 * expected), 0.5)
    tuning[:] = min(max(offset, _OFFSET_RANGE[0]), _OFFSET_RANGE[1]), min(earlier + expected, 1000)
