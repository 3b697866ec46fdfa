"""Guarding the models against counts that are on another scale from the recent ones.

Such a count is always scored, but it is not always learned from as it is:

- A lone count far above the recent peak is cut down before any model learns from it.
- A second in a row is believed, and the level starts again from it.
- The level also starts again after a run of counts far below it.
- If the higher scale was both brief and absurd, the entity forgets it altogether.
"""

from streamcat.kernels.jit import hot
from streamcat.regimes.live.records import Record

ORDINARY, RESTART, FORGET = range(3)

_ABOVE, _BELOW, _ABSURDLY_BELOW = 10.0, 1e3, 1e5  # factors
_RUN = 8.0
_PEAK_MEMORY = 0.98


@hot
def judge(entity: Record, x: float, top_mean: float) -> tuple[float, int]:
    """The count that the models should learn from, and ORDINARY, RESTART or FORGET.

    `top_mean` is the mean of the entity's highest regime.
    """
    if entity.events == 0.0:
        return x, RESTART
    if x > _ABOVE * (max(entity.peak, top_mean) + 3.0):
        entity.doubts = max(entity.doubts, 0.0) + 1.0
        if entity.doubts > 1.0:
            return x, RESTART
        x = 1.5 * entity.peak + 3.0
    elif _BELOW * (x + 1.0) < (entity.peak if entity.doubts < 0.0 else entity.average):
        entity.doubts = min(entity.doubts, 0.0) - 1.0
        high_run = entity.age + entity.doubts + 1.0
        if -entity.doubts >= min(high_run, _RUN):
            absurd = high_run <= _RUN and _ABSURDLY_BELOW * (x + 1.0) < entity.peak
            return x, FORGET if absurd else RESTART
    else:
        entity.doubts = 0.0
    entity.peak = max(x, _PEAK_MEMORY * entity.peak, 1e-9)
    return x, ORDINARY
