"""The periodic refresh of an entity's regimes from its trailing window.

1. One EM step on the window, joined with the sums of the events before it, moves the regimes.
2. RENES clusters the window, and its clusters propose a rival set of regimes.
3. The rival takes over only if it explains the window clearly better.
4. Regimes that turn out to be one are joined, under the number that the entity had.

Regimes stay in order of rising mean, and the filter is left alone unless the rival wins, so a
refresh does not flip their numbers. The window is scored by the regimes' marginals, which
vectorise; only the live filter pays for thinning.
"""

import math
from typing import NamedTuple

import numpy as np

from streamcat.kernels.jit import hot
from streamcat.regimes.kmeans import lloyd, spread_centres
from streamcat.regimes.live.estimate import add_sums, estimate, variance_of
from streamcat.regimes.live.numbering import heaviest, renumber, sort_regimes
from streamcat.regimes.live.records import REGIME, SUMS, Floats, Record, Records
from streamcat.regimes.live.tracker import log_marginal
from streamcat.regimes.renes import DEFAULT_WEIGHTS, pre_estimate, rescale, work_rows
from streamcat.regimes.special import vector_exp, vector_log

_ORDER = 2
_WORK_ROWS = work_rows(_ORDER)
_LLOYD_ROUNDS = 5
_FEWEST_TO_CLUSTER, _FEWEST_TO_JOIN = 16, 64
_WITHIN_REACH = 10.0  # nats that one EM step may gain
_SAME_REGIME = 0.1  # squared distance between means, in variances
_YOUNG_WINDOWS = 2
_MARGIN_OVER_ONE = 1.0
_DOMINANT = 0.98  # a regime with this share of the events counts as the only one
_MARGIN_YOUNG, _MARGIN = 3.0, 12.0  # nats by which the rival must win
_PAST_EVENTS = 1000.0  # the memory of the sums
_STRAIN = 20.0  # nats that bring a refresh forward


class Scratch(NamedTuple):
    """Working arrays for one refresh of R regimes on a window of W counts."""

    series: Floats  # (4, W): counts, ln(1 + count), labels, spare
    points: Floats  # (3, W)
    work: Floats  # (_WORK_ROWS, W)
    centres: Floats  # (R, 3)
    emission: Floats  # (R, W)
    share: Floats  # (R, W) the probability of each regime
    stayed: Floats  # (R, W) the probability of that regime both now and one event before
    sums: Floats  # (R, SUMS)
    rival: Records  # (R,)


def new_scratch(states: int, window: int) -> Scratch:
    """Allocate a `Scratch`."""
    by_count = ((rows, window) for rows in (4, 3, _WORK_ROWS))
    shapes = (*by_count, (states, 3), *[(states, window)] * 3, (states, SUMS))
    return Scratch._make([*map(np.zeros, shapes), np.zeros(states, REGIME)])


@hot
def is_due(entity: Record, window: int) -> bool:
    """Whether an entity's regimes should be refreshed now.

    They are each time its history doubles, then every quarter of a window, and later every half.

    Regimes that fit badly are refreshed sooner.
    """
    since = entity.events - entity.refreshed
    young = entity.events <= _YOUNG_WINDOWS * window
    usual = min(max(entity.refreshed, 1.0), window // 4 if young else window // 2)
    return bool(since >= usual or (entity.strain > _STRAIN and since >= window // 8))


@hot
def refresh(
    entity: Record, regimes: Records, window: Floats, prior: Floats, scratch: Scratch
) -> None:
    """Refit the regimes. `window` is a ring that ends at the entity's latest count."""
    events = int(entity.events)
    n = min(events, len(window))
    _unroll(window, events, n, scratch)
    x = scratch.series[0, :n]
    fit = _forward(regimes, n, scratch)
    _backward(regimes, n, scratch)
    start = events - n
    unretired = max(int(entity.retired) - start, 0)
    leaving = max(events + len(window) // 2 - len(window) - start, unretired)
    _refit(regimes, x, unretired, leaving, prior, scratch)
    several_in_use = heaviest(regimes)[1] < _DOMINANT
    is_single = several_in_use and n >= _FEWEST_TO_JOIN and _one_would_do(fit, n, prior, scratch)
    entity.retired, entity.refreshed, entity.strain = start + leaving, events, 0.0
    young = events <= _YOUNG_WINDOWS * len(window)
    if n >= _FEWEST_TO_CLUSTER and len(regimes) > 1:
        _propose(regimes, x, prior, scratch)
        _keep_centres(regimes, scratch.centres)
        needed = fit + (_MARGIN_YOUNG if events <= len(window) else _MARGIN)
        fit = _try_rival(regimes, x, needed, prior, scratch)
        if fit > needed:
            for j in range(len(regimes)):
                scratch.rival[j].centre, scratch.rival[j].p = (
                    regimes[j].centre,
                    scratch.share[j, n - 1],
                )
                regimes[j] = scratch.rival[j]
            _backward(regimes, n, scratch)
            _refit(regimes, x, 0, leaving, prior, scratch)
            is_single = heaviest(regimes)[1] >= _DOMINANT or _one_would_do(fit, n, prior, scratch)
    else:
        for j in range(len(regimes)):
            regimes[j].centre = regimes[j].mean
    renumber(entity, regimes, prior, is_single, young)


@hot
def _try_rival(
    regimes: Records, x: Floats, needed: float, prior: Floats, scratch: Scratch
) -> float:
    """The rival's log-likelihood, after one EM step if that could bring it to `needed`."""
    differs = False
    for j in range(len(regimes)):
        gap = regimes[j].mean - scratch.rival[j].mean
        differs |= gap * gap > _SAME_REGIME * min(
            variance_of(regimes[j]), variance_of(scratch.rival[j])
        )
    if not differs:
        return -math.inf
    fit = _forward(scratch.rival, len(x), scratch)
    if fit + _WITHIN_REACH < needed:
        return fit
    _backward(scratch.rival, len(x), scratch)
    _refit(scratch.rival, x, 0, 0, prior, scratch)
    return _forward(scratch.rival, len(x), scratch)


@hot
def _unroll(window: Floats, events: int, n: int, scratch: Scratch) -> None:
    """Copy the ring's last n counts, oldest first, and their logarithms to `scratch.series`."""
    x, oldest = scratch.series[0, :n], (events - n) % len(window)
    for t in range(n - oldest):
        x[t] = window[oldest + t]
    for t in range(oldest):
        x[n - oldest + t] = window[t]
    for t in range(n):
        scratch.series[1, t] = vector_log(x[t] + 1.0)


@hot
def _refit(
    regimes: Records, x: Floats, first: int, leaving: int, prior: Floats, scratch: Scratch
) -> None:
    """The M-step: estimate each regime from its sums over the window and over the past.

    The events from `first` to `leaving` will have left the window by the next refresh, so they are
    added to the regime's `past` now.
    """
    fade = math.exp((first - leaving) / _PAST_EVENTS)
    for j in range(len(regimes)):
        past, sums = regimes[j].past, scratch.sums[j]
        for k in range(SUMS):
            sums[k] = fade * past[k]
        add_sums(x, scratch.share[j], scratch.stayed[j], first, leaving, sums)
        for k in range(SUMS):
            past[k] = sums[k]
        add_sums(x, scratch.share[j], scratch.stayed[j], leaving, len(x), sums)
        estimate(regimes[j], sums, prior[j], len(regimes))
    sort_regimes(regimes)


@hot
def _one_would_do(fit: float, n: int, prior: Floats, scratch: Scratch) -> bool:
    """Whether one regime, fitted to all the sums, explains the window about as well."""
    pooled, single = scratch.sums[0], scratch.rival[0]
    for j in range(1, len(scratch.sums)):
        for k in range(SUMS):
            pooled[k] += scratch.sums[j, k]
    single.mean = 1.0
    estimate(single, pooled, prior[0], 1)
    log_likelihood = 0.0
    for t in range(n):
        log_likelihood += log_marginal(single, scratch.series[0, t], scratch.series[1, t])
    return log_likelihood + _MARGIN_OVER_ONE > fit


@hot
def _propose(regimes: Records, x: Floats, prior: Floats, scratch: Scratch) -> None:
    """Run RENES on the window and estimate the rival regimes from its labels."""
    n = len(x)
    labels = scratch.series[2, :n]
    pre_estimate(x, _ORDER, scratch.points, scratch.work)
    factor = rescale(scratch.points[0, :n], DEFAULT_WEIGHTS[0])
    rescale(scratch.points[1, :n], DEFAULT_WEIGHTS[1])
    rescale(scratch.points[2, :n], DEFAULT_WEIGHTS[2])
    spread_centres(scratch.points, n, scratch.centres)
    lloyd(scratch.points, scratch.centres, labels, scratch.series[3], _LLOYD_ROUNDS)
    for j in range(len(regimes)):
        scratch.centres[j, 0] /= factor
        share, stayed, rival = scratch.share[j], scratch.stayed[j], scratch.rival[j]
        for t in range(n):
            share[t] = 1.0 if labels[t] == j else 0.0
        for t in range(n - 1):
            stayed[t + 1] = share[t] * share[t + 1]
        # Smoothing blurs each change of regime, so learn from the inside of runs alone.
        for t in range(n - 4):
            share[t + 2] = stayed[t + 1] * stayed[t + 4] * stayed[t + 2] + 1e-3 * share[t + 2]
        for k in range(SUMS):
            scratch.sums[j, k] = rival.past[k] = 0.0
        add_sums(x, share, share, 0, n, scratch.sums[j])
        rival.mean, rival.p = regimes[j].mean, 0.0
        estimate(rival, scratch.sums[j], prior[j], len(regimes))
        rival.stay = 0.96
    sort_regimes(scratch.rival)


@hot
def _keep_centres(regimes: Records, centres: Floats) -> None:
    """Save the clusters' mean coordinates in rising order."""
    for j in range(len(regimes)):
        rank = 0
        for i in range(len(regimes)):
            rank += centres[i, 0] < centres[j, 0] or (centres[i, 0] == centres[j, 0] and i < j)
        regimes[rank].centre = centres[j, 0]


@hot
def _forward(regimes: Records, n: int, scratch: Scratch) -> float:
    """Filter the window into `scratch.share`. Returns its log-likelihood."""
    states, emission, share, scale = (
        len(regimes),
        scratch.emission,
        scratch.share,
        scratch.series[3],
    )
    x, log_x1, spread = scratch.series[0], scratch.series[1], 1.0 / max(len(regimes) - 1, 1)
    for j in range(states):
        regime, row = regimes[j], emission[j]
        for t in range(n):
            row[t] = vector_exp(log_marginal(regime, x[t], log_x1[t]))
    leaving = 0.0
    for t in range(n):
        total = will_leave = 0.0
        for j in range(states):
            stay, leave = regimes[j].stay, (1.0 - regimes[j].stay) * spread
            ahead = (stay - leave) * share[j, t - 1] + leaving if t else 1.0 / states
            share[j, t] = ahead * emission[j, t]
            total += share[j, t]
            will_leave += leave * share[j, t]
        scale[t] = 1.0 / total
        leaving = will_leave * scale[t]
        for j in range(states):
            share[j, t] *= scale[t]
    log_likelihood = 0.0
    for t in range(n):
        log_likelihood -= vector_log(scale[t])
    return log_likelihood


@hot
def _backward(regimes: Records, n: int, scratch: Scratch) -> None:
    """Turn the filter of `_forward` into the smoother, and fill `scratch.stayed`."""
    states, emission, share, scale = (
        len(regimes),
        scratch.emission,
        scratch.share,
        scratch.series[3],
    )
    spread = 1.0 / max(states - 1, 1)
    total = 0.0
    for j in range(states):
        emission[j, n - 1] *= scale[n - 1]  # from here on, emission · β / normaliser
        total += emission[j, n - 1]
    for t in range(n - 1, 0, -1):
        later, total = total, 0.0
        for j in range(states):
            stay, same = regimes[j].stay, emission[j, t]
            beta = stay * same + (1.0 - stay) * spread * max(later - same, 0.0)
            scratch.stayed[j, t] = share[j, t - 1] * stay * same
            share[j, t - 1] *= beta
            emission[j, t - 1] *= beta * scale[t - 1]
            total += emission[j, t - 1]
