"""Draws from the RrNGINAR model."""

import numpy as np
from numpy.typing import NDArray

from streamcat.regimes.checks import whole
from streamcat.regimes.model import RegimeModel, pack


def simulate(
    model: RegimeModel, length: int, seed: int | np.random.Generator = 0
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Draw one series. Returns its counts and the regime of each.

    >>> model = RegimeModel(means=[1, 10], thinning=[0.05, 0.4], transitions=0.98)
    >>> counts, states = simulate(model, 20_000, seed=1)
    >>> [round(counts[states == j].mean()) for j in (0, 1)]
    [1, 10]
    """
    length = whole("length", length, 1, 10**9)
    rng = np.random.default_rng(seed)
    packed = pack(model)
    mu, alpha, order_at = packed.means.tolist(), packed.thinning.tolist(), packed.order_at.tolist()
    shapes = packed.shapes.tolist()
    moves, lags = packed.transitions.cumsum(-1).tolist(), packed.phi.cumsum(-1).tolist()
    states = [_pick(packed.start.cumsum().tolist(), rng.random())]
    counts, run = [_draw(rng, mu[states[0]], shapes[states[0]])], 1
    for move, lag, branch in rng.random((length - 1, 3)).tolist():
        i = states[-1]
        j = _pick(moves[i], move)
        order = order_at[j][min(run, len(order_at[j])) - 1]
        before = counts[-1 - _pick(lags[j][order - 1], lag)]
        thinned = rng.negative_binomial(before, 1 / (1 + alpha[j])) if before else 0
        small = branch < alpha[j] * mu[i] / (mu[j] - alpha[j])
        counts.append(thinned + _draw(rng, alpha[j] if small else mu[j], shapes[j]))
        states.append(j)
        run = run + 1 if i == j else 1
    return np.array(counts, np.int64), np.array(states, np.int64)


def _pick(cumulative: list[float], uniform: float) -> int:
    """The index that a uniform draw picks, given cumulative probabilities."""
    return sum(uniform * cumulative[-1] >= edge for edge in cumulative[:-1])


def _draw(rng: np.random.Generator, mean: float, shape: float) -> int:
    """A negative binomial count with this mean and shape. A shape of 1 is the geometric."""
    if shape != 1.0:
        return int(rng.negative_binomial(shape, shape / (shape + mean)))
    return int(rng.geometric(1 / (1 + mean))) - 1
