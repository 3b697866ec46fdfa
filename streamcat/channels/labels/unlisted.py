"""A label's own probability, where the forecast only has one for all unlisted labels together.

That mass is shared out by how often each label has come in the whole population:

    share = (count + ½) / (unlisted outcomes + ½ distinct ones + ½)

The counts are a count-min sketch, which exists only once every code is taken. Beside it, a
histogram of the shares that unlisted outcomes had when they came gives the mass of rarer labels.
"""

import math
from typing import NamedTuple

import numpy as np

from streamcat.channels.layout import Array, Layout
from streamcat.kernels.jit import hot

_WIDTH = 2**14
_BINS, _BINS_PER_OCTAVE = 168, 8
_SKETCH_MEMORY_EVENTS = 1_000_000
_HISTOGRAM_MEMORY_EVENTS = 20_000
_WEIGHT, _ROOTS = range(2)


class Unlisted(NamedTuple):
    """What the population knows of unlisted labels. While all zeros, any label's share is 1."""

    sketch: Array  # (2, width)
    commoner: Array  # (bins,) the share of unlisted outcomes in higher bins
    norms: Array  # (2,) the share's denominator less ½, and the sum of all shares' roots


class UnlistedSums(NamedTuple):
    """The integer additions to `Unlisted` since the last merge."""

    sketch: Array
    rarities: Array  # (bins,) unlisted outcomes by their label's share; the first is for new labels


def population_layout(full: bool) -> Layout:
    """The population's arrays. The sketch is empty until the channel is `full` of labels."""
    bins = (np.float64, (_BINS,))
    sketch = (np.float32, (2, _WIDTH * full))
    return {"sketch": sketch, "rarities": bins, "commoner": bins, "norms": (np.float64, (2,))}


def merge(population: dict[str, Array], sums: UnlistedSums, events: int) -> None:
    """Add a period's counts to the sketch and the histogram, after fading the old ones."""
    sketch, rarities, norms = (population[name] for name in ("sketch", "rarities", "norms"))
    if not sketch.size:
        return
    keep, unlisted = math.exp(-events / _SKETCH_MEMORY_EVENTS), int(sums.rarities.sum())
    sketch *= keep
    sketch[sketch < 1e-3] = 0.0  # subnormal numbers are slow
    sketch += sums.sketch
    norms[_WEIGHT] = keep * norms[_WEIGHT] + unlisted + sums.rarities[0] / 2
    if unlisted:
        # New labels grow ever scarcer, so only the latest outcomes tell of the next.
        rarities *= math.exp(-unlisted / min(norms[_WEIGHT] / 4 + 50, _HISTOGRAM_MEMORY_EVENTS))
        rarities += sums.rarities
        mass = rarities / rarities.sum()
        population["commoner"][:-1] = mass[:0:-1].cumsum()[::-1] * (1 - 1 / (1 + rarities.sum()))
        shares = 2 ** (np.arange(1 - _BINS, 1) / _BINS_PER_OCTAVE)
        shares[0] = 0.5 / (norms[_WEIGHT] + 0.5)
        norms[_ROOTS] = mass @ shares**-0.5


@hot
def count_outcome(
    known: Unlisted, sums: UnlistedSums, label_id: np.uint64, has_code: bool
) -> float:
    """Count a label in the sketch. Returns its share of the unlisted mass until now."""
    if not known.sketch.shape[1]:
        return 1.0
    first, second = label_id % np.uint64(_WIDTH), (label_id >> np.uint64(32)) % np.uint64(_WIDTH)
    sums.sketch[0, first] += 1  # a listed label is counted too, since it may lose its code
    sums.sketch[1, second] += 1
    if has_code:
        return 1.0
    count = np.float64(min(known.sketch[0, first], known.sketch[1, second]))
    share = min((count + 0.5) / (known.norms[_WEIGHT] + 0.5), 1.0)
    sums.rarities[_bin(count, share)] += 1
    return share


@hot
def mass_up_to(known: Unlisted, share: float) -> float:
    """The part of the unlisted mass whose labels have no more than this share."""
    count = share * (known.norms[_WEIGHT] + 0.5) - 0.5
    if share >= 1.0:
        return 1.0
    return 0.0 if count < -1e-6 else 1.0 - known.commoner[_bin(count, share)]


@hot
def roots(known: Unlisted) -> float:
    """Σ √share over the unlisted labels."""
    return max(known.norms[_ROOTS], 1.0)


@hot
def _bin(count: float, share: float) -> int:
    """The histogram's bin for a label with this count and share. Bin 0 is for new labels."""
    return 0 if count < 0.5 else max(_BINS - 1 + int(_BINS_PER_OCTAVE * math.log2(share)), 1)
