"""The three simulations of Tank, Fox and Shojaie, each with its true graph."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcat.errors import SettingsError
from streamcat.granger.patterns import Floats, Ints
from streamcat.kernels.jit import kernel

__all__ = ["Simulation", "quantised_var", "sparse_mltd", "sparse_mtd"]

_BURN_IN = 100
_MIN_CONTRAST = 0.3  # the mean total variation between the rows of an MTD edge's table


class Simulation(NamedTuple):
    """A simulated series, `codes` (events, channels), and its true `adjacency[source, target]`."""

    codes: Ints
    adjacency: NDArray[np.bool_]


def sparse_mtd(
    channels: int = 15, labels: int = 3, events: int = 400, *, density: float = 0.15, seed: int = 0
) -> Simulation:
    """Each target mixes its sources' tables, with Dirichlet(5) weights and Dirichlet(0.7) rows.

    A channel without a source is uniform noise.

    >>> codes, adjacency = sparse_mtd(channels=5, events=100)
    >>> codes.shape, adjacency.shape
    ((100, 5), (5, 5))
    """
    random, adjacency = _draw_graph(channels, labels, events, density, seed)
    gamma = random.gamma(5.0, size=adjacency.shape) * adjacency
    gamma /= np.maximum(gamma.sum(axis=0), 1e-300)
    tables = [gamma[j, i] * _contrasting(random, labels) for j, i in np.argwhere(adjacency)]
    return _run(random, adjacency, np.array(tables), labels, events, logistic=False)


def sparse_mltd(
    channels: int = 15, labels: int = 3, events: int = 400, *, density: float = 0.15, seed: int = 0
) -> Simulation:
    """Each target is a softmax of its sources' tables, whose entries are standard normal.

    >>> sparse_mltd(channels=5, events=100).codes.shape
    (100, 5)
    """
    random, adjacency = _draw_graph(channels, labels, events, density, seed)
    tables = random.normal(size=(adjacency.sum(), labels, labels))
    return _run(random, adjacency, tables, labels, events, logistic=True)


def quantised_var(
    channels: int = 15, labels: int = 3, events: int = 400, *, density: float = 0.15, seed: int = 0
) -> Simulation:
    """A Gaussian VAR(1), with each series cut at its quantiles. Neither model is true here.

    Coefficients are normal with deviation 0.5, scaled down if the spectral radius is over 0.9.

    >>> np.bincount(quantised_var(events=300).codes[:, 0]).tolist()
    [100, 100, 100]
    """
    random, adjacency = _draw_graph(channels, labels, events, density, seed)
    effect = random.normal(scale=0.5, size=adjacency.shape) * adjacency
    effect *= 0.9 / max(np.abs(np.linalg.eigvals(effect)).max(), 0.9)
    series = random.normal(size=(_BURN_IN + events, channels))
    for t in range(1, len(series)):
        series[t] += series[t - 1] @ effect
    ranks = series[_BURN_IN:].argsort(axis=0).argsort(axis=0)
    return Simulation(ranks * labels // events, adjacency)


def _draw_graph(
    channels: int, labels: int, events: int, density: float, seed: int
) -> tuple[np.random.Generator, NDArray[np.bool_]]:
    for name, value, least in (
        ("channels", channels, 1),
        ("labels", labels, 2),
        ("events", events, 1),
        ("seed", seed, 0),
    ):
        if value < least:
            raise SettingsError(f"{name} must be at least {least}, not {value}")
    if not 0 <= density <= 1:
        raise SettingsError(f"density must be from 0 to 1, not {density}")
    random = np.random.default_rng(seed)
    return random, random.random((channels, channels)) < density


def _contrasting(random: np.random.Generator, labels: int) -> Floats:
    """A random transition table whose rows differ enough for the edge to matter."""
    while True:
        table = random.dirichlet(np.full(labels, 0.7), size=labels)
        distances = np.abs(table[:, None] - table).sum(axis=2) / 2
        if distances.sum() / (labels * (labels - 1)) > _MIN_CONTRAST:
            return table


def _run(
    random: np.random.Generator,
    adjacency: NDArray[np.bool_],
    tables: Floats,
    labels: int,
    events: int,
    logistic: bool,
) -> Simulation:
    uniform = random.random((_BURN_IN + events, len(adjacency)))
    edges = np.ascontiguousarray(np.argwhere(adjacency))
    codes = _chain(edges, tables.reshape(-1, labels, labels), uniform, logistic)
    return Simulation(codes[_BURN_IN:], adjacency)


@kernel
def _chain(edges: Ints, tables: Floats, uniform: Floats, logistic: bool) -> Ints:
    """Draw the series. `tables[e, source's label]` is edge e's part in its target's next value."""
    events, channels = uniform.shape
    labels = tables.shape[1]
    codes = np.zeros((events, channels), np.int64)
    for t in range(1, events):
        odds = np.full((channels, labels), 1e-300)  # uniform where there is no source
        for e in range(len(edges)):
            for y in range(labels):
                odds[edges[e, 1], y] += tables[e, codes[t - 1, edges[e, 0]], y]
        for i in range(channels):
            total = 0.0
            for y in range(labels):
                total += np.exp(odds[i, y]) if logistic else odds[i, y]
                odds[i, y] = total
            for y in range(labels - 1):
                codes[t, i] += odds[i, y] < uniform[t, i] * total
    return codes
