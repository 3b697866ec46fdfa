"""Kalman's filter for a slow and a fast Ornstein-Uhlenbeck state, seen through noise.

    y = slow + fast + noise,   d slow = (μ − slow) dt / τ_s + ...,   d fast = −fast dt / τ_f + ...

Lane 0 is the filter itself. Each further lane runs it with one parameter nudged, and so gives the
forecast's derivative in that parameter for the price of wider registers. Means are offsets from an
anchor, in the channel's own units, and variances are in units of the population's.
"""

from typing import NamedTuple

import numpy as np

from streamcat.channels.layout import Array
from streamcat.kernels.jit import hot
from streamcat.kernels.simd import LANES, Lanes, clip, load, maximum, splat, store

# The parameters, each with the lane that nudges it. All but the mean are learned as logarithms.
# Rates are per usual gap, and every value ages the states by a TICK, even at an equal time.
# CAUTION is how much an outlier's update is damped: much for spikes, little where levels jump.
MEAN, SLOW_VARIANCE, FAST_VARIANCE, NOISE, SLOW_RATE, FAST_RATE, TICK, CAUTION = range(8)
PARAMETERS = 8
NUDGE = 0.03
MOMENTS = 5


class Moments(NamedTuple):
    """The two states' means and their covariance, in every lane."""

    slow: Lanes
    fast: Lanes
    slow_variance: Lanes
    covariance: Lanes
    fast_variance: Lanes


@hot
def spread_parameters(learned: Array, lanes: Array) -> None:
    """Fill `lanes`, (PARAMETERS, LANES), with the values that each lane's filter uses."""
    for k in range(PARAMETERS):
        for lane in range(LANES):
            value = learned[k] + NUDGE * (lane == k + 1)
            lanes[k, lane] = value if k == MEAN else np.exp(value)


@hot
def load_moments(stored: Array) -> Moments:
    """From a (MOMENTS, LANES) array."""
    a, b, c = load(stored[0], 0), load(stored[1], 0), load(stored[2], 0)
    return Moments(a, b, c, load(stored[3], 0), load(stored[4], 0))


@hot
def store_moments(stored: Array, moments: Moments, shift: float) -> None:
    """Store them for an anchor that has moved by `shift`."""
    store(stored[0], 0, moments.slow - shift)
    store(stored[1], 0, moments.fast)
    store(stored[2], 0, moments.slow_variance)
    store(stored[3], 0, moments.covariance)
    store(stored[4], 0, moments.fast_variance)


@hot
def stationary(lanes: Array, mean: Lanes) -> Moments:
    """What is known of an entity before its first value."""
    zero = splat(0.0)
    return Moments(mean, zero, load(lanes[SLOW_VARIANCE], 0), zero, load(lanes[FAST_VARIANCE], 0))


@hot
def advance(now: Moments, lanes: Array, mean: Lanes, gap: float) -> Moments:
    """The moments `gap` usual gaps later."""
    elapsed = load(lanes[TICK], 0) + gap
    slow_lost = _lost(load(lanes[SLOW_RATE], 0) * elapsed)
    fast_lost = _lost(load(lanes[FAST_RATE], 0) * elapsed)
    slow_room = load(lanes[SLOW_VARIANCE], 0) - now.slow_variance
    fast_room = load(lanes[FAST_VARIANCE], 0) - now.fast_variance
    return Moments(
        now.slow + slow_lost * (mean - now.slow),
        _flushed(now.fast * (1.0 - fast_lost)),
        now.slow_variance + slow_lost * (2.0 - slow_lost) * slow_room,
        now.covariance * (1.0 - slow_lost) * (1.0 - fast_lost),
        now.fast_variance + fast_lost * (2.0 - fast_lost) * fast_room,
    )


@hot
def state_variance(moments: Moments) -> Lanes:
    """Of slow + fast."""
    return maximum(moments.slow_variance + 2.0 * moments.covariance + moments.fast_variance, 0.0)


@hot
def correct(prior: Moments, y: float, weight: Lanes) -> Moments:
    """Take in y. For Kalman's own update, `weight` is 1 over the variance of y's forecast."""
    with_slow = prior.slow_variance + prior.covariance
    with_fast = prior.fast_variance + prior.covariance
    pull = (y - prior.slow - prior.fast) * weight
    return Moments(
        prior.slow + with_slow * pull,
        prior.fast + with_fast * pull,
        maximum(prior.slow_variance - with_slow * with_slow * weight, 1e-12),
        prior.covariance - with_slow * with_fast * weight,
        maximum(prior.fast_variance - with_fast * with_fast * weight, 1e-12),
    )


@hot
def _lost(x: Lanes) -> Lanes:
    """1 − e^−x, exact even for tiny x: a series for e^(x/16) − 1, whose base is squared 4 times."""
    x = clip(x, 0.0, 16.0) * (1.0 / 16.0)
    grown = x * (1.0 + x * (1.0 / 2 + x * (1.0 / 6 + x * (1.0 / 24 + x * (1.0 / 120)))))
    for _ in range(4):
        grown = grown * (grown + 2.0)
    return grown / (grown + 1.0)


@hot
def _flushed(x: Lanes) -> Lanes:
    """Keeps a decaying state from going subnormal, which is slow."""
    return x + 1e-30
