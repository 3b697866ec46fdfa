"""Keeps regime numbers meaningful: in order of mean, and one number for one behaviour.

A regime that the counts have no use for is *vacant*. It waits at a distance, where it neither
takes ordinary counts nor misses a real change.
"""

import math

from streamcat.kernels.jit import hot
from streamcat.regimes.live.estimate import UNINFORMED, prior_mean, spread_between, variance_of
from streamcat.regimes.live.records import SUMS, Floats, Record, Records
from streamcat.regimes.live.tracker import set_marginal

_SAME_REGIME = 0.3  # squared distance between means, in variances, below which regimes are one
_VACANT_FACTOR = 5.0
_MOSTLY = 0.85  # share of the events
_LEAST_ABOVE_ZERO = 2.0  # a lone regime with a smaller mean leaves no room below it


@hot
def anchor_regimes(regimes: Records, prior: Floats, first_count: float) -> None:
    """Where the population says little, take an entity's first count to be in regime 0.

    That leaves a higher number free for a rise, which is the change that most users watch for.
    """
    if spread_between(prior[0]) > UNINFORMED:
        for j in range(len(regimes)):
            factor = _spacing(len(regimes), j)
            set_marginal(regimes[j], (first_count + 1.0) * factor, 1.0)
            regimes[j].p = 0.1 / len(regimes) + (0.9 if j == 0 else 0.0)


@hot
def _spacing(states: int, steps: int) -> float:
    """The ratio between the means of a lone regime and a vacant one so many numbers above it."""
    return math.pow(_VACANT_FACTOR, steps / math.sqrt(max(states - 1, 1)))


@hot
def jump_to(regimes: Records, x: float) -> None:
    """After a change to a scale outside all the regimes, move the filter to that end."""
    top = len(regimes) - 1
    if x > regimes[top].mean or x < regimes[0].mean:
        end = top if x > regimes[top].mean else 0
        for j in range(len(regimes)):
            regimes[j].p = 1.0 if j == end else 0.0


@hot
def sort_regimes(regimes: Records) -> None:
    """Order by rising mean."""
    for j in range(1, len(regimes)):
        while j > 0 and regimes[j].mean < regimes[j - 1].mean:
            _swap(regimes[j], regimes[j - 1])
            j -= 1


@hot
def _swap(a: Record, b: Record) -> None:
    mean, shape = a.mean, a.shape
    set_marginal(a, b.mean, b.shape)
    set_marginal(b, mean, shape)
    a.thinning, b.thinning = b.thinning, a.thinning
    a.stay, b.stay = b.stay, a.stay
    a.p, b.p = b.p, a.p
    a.weight, b.weight = b.weight, a.weight
    for k in range(SUMS):
        a.past[k], b.past[k] = b.past[k], a.past[k]


@hot
def heaviest(regimes: Records) -> tuple[int, float]:
    """The regime with the most events, and its share of them."""
    best, total = 0, 0.0
    for j in range(len(regimes)):
        total += regimes[j].weight
        if regimes[j].weight > regimes[best].weight:
            best = j
    return best, regimes[best].weight / total


@hot
def renumber(entity: Record, regimes: Records, prior: Floats, is_single: bool, young: bool) -> None:
    """Join regimes that a refresh has found to be alike, or all of them if `is_single`.

    A young entity that has shown a single regime takes the population's number for it.
    """
    best, share = heaviest(regimes)
    if young and (is_single or share > _MOSTLY):
        number = _number_in_population(regimes[best].mean, prior)
        if number >= 0 and (is_single or number != best):
            entity.settled, is_single = number, True
    if is_single:
        _join_all(regimes, int(entity.settled))
    else:
        _join_alike(regimes, int(entity.settled))


@hot
def _number_in_population(mean: float, prior: Floats) -> int:
    """The population's one regime with about this mean, or −1."""
    number = -1
    for j in range(len(prior)):
        spread = spread_between(prior[j])
        if spread > UNINFORMED:
            return -1
        if math.log((1.0 + mean) / (1.0 + prior_mean(prior[j]))) ** 2 < 0.2 + spread:
            if number >= 0:
                return -1
            number = j
    return number


@hot
def _join_all(regimes: Records, number: int) -> None:
    """Merge every regime into the one with this number, and leave the others vacant."""
    best = heaviest(regimes)[0]
    mean = regimes[best].mean
    number = number if mean >= _LEAST_ABOVE_ZERO else 0
    _swap(regimes[best], regimes[number])
    for j in range(len(regimes)):
        if j != number:
            base = mean + 0.5 if j > number else mean
            _vacate(regimes[j], regimes[number], base * _spacing(len(regimes), j - number))


@hot
def _join_alike(regimes: Records, number: int) -> None:
    """Join neighbours that the counts cannot tell apart, keeping the one nearer to `number`."""
    for j in range(len(regimes) - 1):
        low, high = regimes[j], regimes[j + 1]
        if (high.mean - low.mean) ** 2 >= _SAME_REGIME * min(variance_of(low), variance_of(high)):
            continue
        below = regimes[j - 1].mean if j > 0 else 0.0
        keep_high = number > j and low.mean >= below + _LEAST_ABOVE_ZERO
        if keep_high == (low.weight > high.weight):
            _swap(low, high)
        if keep_high:
            _vacate(low, high, below + (high.mean - below) / _VACANT_FACTOR)
        else:
            far = _VACANT_FACTOR * (low.mean + 0.5)
            above = regimes[j + 2].mean if j + 2 < len(regimes) else 2.0 * far
            _vacate(high, low, min(far, 0.5 * (low.mean + above)))


@hot
def _vacate(freed: Record, kept: Record, mean: float) -> None:
    """Move a regime's sums and probability to `kept`, and park it, vacant, at this mean."""
    for k in range(SUMS):
        kept.past[k] += freed.past[k]
        freed.past[k] = 0.0
    kept.p, freed.p = kept.p + freed.p, 0.0
    kept.stay = max(kept.stay, 0.99)
    kept.weight, freed.weight, freed.thinning = kept.weight + freed.weight, 0.0, 0.0
    set_marginal(freed, mean, 1.0)
