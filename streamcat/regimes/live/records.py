"""What the stream keeps for an entity and for the population, as records of float64 fields.

The engine stores plain float64 rows; the kernels see the same bytes through these names.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Record = Any  # one element of an array of the types below
Records = NDArray[Any]
Floats = NDArray[np.float64]

CELLS = 48  # of the forecast's histogram
RATES = 8  # discount rates of the level
SEASONS = (7, 12, 24)  # days of a week, months of a year, hours of a day

# The members of the blend.
LEVEL, WIDE, HEAVY, REGIMES = range(4)
MEMBERS = 4


def _record(*scalars: str, **arrays: int) -> np.dtype[Any]:
    fields = [(name, np.float64, (length,)) for name, length in arrays.items()]
    return np.dtype([*fields, *[(name, np.float64) for name in scalars]], align=True)


ENTITY = _record(
    "seen",  # all counts so far
    "events",  # those that the models have learned from and not forgotten
    "age",  # those since the level last started
    "last",  # the latest count
    "total",  # of all counts
    "smoothed",  # the exponential smoothing baseline
    "peak",  # a fading maximum, against which a count is judged absurd
    "doubts",  # the run of counts far above (positive) or far below (negative) the rest
    "average",  # of the smoothers
    "noise",  # its recent squared error
    "lag",  # the count that the regimes thin
    "level",
    "regime_mean",  # the regimes' own forecast
    "refreshed",  # `events` at the last refresh
    "retired",  # events whose sums have moved to the regimes' `past`
    "shocks",  # the long-run share of counts that only the heavy member explained
    "settled",  # the last regime of which the filter was sure
    "strain",  # nats by which the regimes have lately trailed the level
    "laid_centre",  # what the edges were last laid around
    "laid_deviation",
    "beyond",  # forecast mass from the last edge on
    "mean",
    edges=CELLS + 1,  # cell c holds the counts from edges[c] up to edges[c + 1]
    density=CELLS,  # the probability of each count in the cell
    quantiles=3,
    weights=MEMBERS,
    dispersion=2,  # of LEVEL and WIDE
    levels=RATES,
    losses=RATES,
    season_gain=len(SEASONS),
    season_spread=len(SEASONS),
    season_departure=len(SEASONS),
)

# Sums over events, each weighted by the probability of the regime.
WEIGHT, FIRST, SECOND, STEPS, STAYS, SQUARED_STEP = range(6)
SUMS = 6

REGIME = _record(
    "mean",
    "shape",  # the negative binomial's size; exactly 1 is RrNGINAR's geometric
    "thinning",
    "stay",
    "weight",  # its share of the events, as a number of them
    "p",  # filtered probability
    "ahead",  # probability at the next event
    "ahead_small",  # the part of `ahead` whose innovation is Geo(α)
    "centre",  # of its RENES cluster, as a smoothed count
    "log_zero",  # ln P(0), ln Γ(shape) and ln of the ratio mean/(mean + shape)
    "log_gamma",
    "log_ratio",
    past=SUMS,  # of the events that have left the window
)

# The population has one of these per regime, as do the statistics, in fixed point.
PRIOR_WEIGHT, PRIOR_LOG, PRIOR_LOG_SQUARED, PRIOR_STAY = range(4)
PRIOR_SUMS = 4
FIXED_ONE = 2.0**20
