"""The population of a basket channel, as the kernel reads it, and the sums that the kernel adds to.

An item is known by its *tag* (see `catalogue`). The low `CODE_BITS` are its code, which is its row
in `BasketPopulation.items`, and the high bits are that code's generation. Tag 0 is an item that has
no code.
"""

from typing import NamedTuple

import numpy as np

from streamcat.channels.layout import Array, Layout
from streamcat.kernels.jit import hot

CODE_BITS = 20
CODE_MASK = 2**CODE_BITS - 1
LISTED = 10  # items in a result's `next`
POPULAR = 1280  # enough for the longest forecast, after an entity's own items
FEATURES = 16  # as many as `simd.LANES`, so that a kernel holds them as one value
DEVIATIONS, DEVIATION_STEP = 64, 0.25  # bins of a basket's surprise, in standard deviations
UNIT = 2.0**20  # of the sums that hold fractions

# The columns of `BasketPopulation.items`. A share of 0 is an item that no merge has seen yet.
SHARE, LOG_SHARE, USUAL_SHARE, TREND, LOYALTY, GENERATION = range(6)
ITEM_COLUMNS = 8
# The columns of `Sums.bought`:
# - FIRST and AGAIN count purchases by entities that did not remember the item, and that did.
# - VOTES gives an item in a basket of m items 1 / √m, so that one bulk order makes nothing popular.
# - SHIELDED is the exposure of the baskets that could not buy the item for the first time, since
#   their entity remembered it. A basket's exposure is the number of first purchases that it is
#   expected to make of an item, for each unit of the item's share.
FIRST, AGAIN, VOTES, SHIELDED = range(4)
# The places in `totals`: an unseen item's share, and the moments of the log of a share.
UNSEEN, LOG_UNSEEN, MEAN_LOG, MEAN_SQUARED_LOG = range(4)


class BasketPopulation(NamedTuple):
    """What all entities share: the items' popularity, and the weights of the model."""

    items: Array  # (capacity, ITEM_COLUMNS)
    totals: Array
    popular: Array  # tags by falling share, and then zeros
    usual: Array  # tags by falling long-run share, and then zeros
    weights: Array  # of the features of an entity's own items
    tails: Array  # the share of baskets beyond each edge of the deviations


class Sums(NamedTuple):
    """The integer statistics of the baskets since the last merge."""

    bought: Array  # (capacity, 4)
    baskets: Array  # how many, and their exposure
    gradient: Array  # of the log-likelihood in `BasketPopulation.weights`
    curvature: Array  # its lower triangle
    deviations: Array


def sums_layout(capacity: int) -> Layout:
    """The shapes of `Sums`."""
    shapes = ((capacity, 4), (2,), (FEATURES,), (FEATURES, FEATURES), (DEVIATIONS,))
    return {name: (np.int64, shape) for name, shape in zip(Sums._fields, shapes, strict=True)}


@hot
def share_of(population: BasketPopulation, code: int) -> float:
    """An item's share of what entities buy for the first time."""
    share = population.items[code, SHARE]
    return share if share > 0.0 else population.totals[UNSEEN]


@hot
def log_share_of(population: BasketPopulation, code: int) -> float:
    """The logarithm of `share_of`, which the merge has worked out beforehand."""
    return (
        population.items[code, LOG_SHARE]
        if population.items[code, SHARE] > 0.0
        else population.totals[LOG_UNSEEN]
    )
