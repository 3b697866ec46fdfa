"""`fit_graph`, the entry to this package: it checks the input, and fits every target."""

import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamcat.errors import InputError, SettingsError
from streamcat.granger.estimators import MLTD, MTD, Estimator
from streamcat.granger.graph import Graph
from streamcat.granger.patterns import Floats, History
from streamcat.granger.table import read_codes
from streamcat.granger.target import Job, fit_target
from streamcat.granger.within import mark_within
from streamcat.values.series import as_floats, read_table

MODELS = ("mtd", "mltd")
PENALTIES = ("l1", "group")
SOLVERS = ("spectral", "dykstra")
MAX_LAGS = 64
MAX_LABELS = 1024  # that occur in one channel
_MAX_ROWS = 2**16 - 1  # of a target's extended table, since a row's number takes two bytes


def fit_graph(
    codes: Any,
    *,
    names: Sequence[str] | None = None,
    labels: Sequence[Sequence[str]] | None = None,
    entity: ArrayLike | str | None = None,
    weights: ArrayLike | None = None,
    model: str = "mtd",
    penalty: str = "l1",
    lam: float | None = None,
    lags: int = 1,
    threshold: float | None = None,
    solver: str = "spectral",
    stability: int = 0,
    seed: int = 0,
    effort: float = 1.0,
    start: Graph | None = None,
    map: Callable[..., Iterable[Any]] = map,
) -> Graph:
    """Find which channels help to predict which.

    Args:
        codes: (events, channels) integers in stream order, or a data frame of integers or
            labels. -1, NaN, None and masked values are missing.
        names: Each channel's name. By default a frame's own, or "x0", "x1" and so on.
        labels: `labels[j][code]` is the text of a code in channel j. By default, its number.
        entity: An id per event, or the name of a frame's column of them. A transition never
            spans two entities.
        weights: A weight per event. An event of weight 0 serves only as history.
        model: "mtd" or "mltd".
        penalty: "l1" or "group". mLTD always takes the group penalty.
        lam: The penalty's strength. By default it is cross-validated for each target.
        lags: How many of each channel's latest values are sources.
        threshold: List the edges of at least this weight; 0 lists all that are not zero.
            By default, those of at least 0.01 that also stand out of sampling noise.
        solver: "spectral", or for MTD the paper's "dykstra".
        stability: The number of resampled fits behind each edge's stability score.
        seed: Of that resampling.
        effort: Multiplies the limits on work, which only very large problems reach.
        start: An earlier graph to start the solver from. Its labels may differ.
        map: Runs the targets' fits, such as the `map` of a thread or process pool.

    >>> rain = np.random.default_rng(0).integers(2, size=500)
    >>> codes = np.column_stack([rain, np.roll(rain, 1)])
    >>> graph = fit_graph(codes, names=["rain", "wet"], labels=[["no", "yes"]] * 2)
    >>> [(edge.source, edge.target, round(edge.weight, 2)) for edge in graph.edges]
    [('rain', 'wet', 1.0)]
    """
    estimator = _estimator(model, penalty, solver)
    _check_whole("lags", lags, 1, MAX_LAGS)
    _check_whole("stability", stability, 0, 10_000)
    _check_whole("seed", seed, 0, 2**63 - 1)
    lam, threshold = _optional_size("lambda", lam), _optional_size("threshold", threshold)
    if not (isinstance(effort, Real) and 0 < effort <= 1e6):
        raise SettingsError(f"effort must be above 0 and at most 1,000,000, not {effort!r}")
    table, names, texts, entities = read_codes(codes, names, labels, entity)
    events, channels = table.shape
    names = _names(names, channels)
    history = History.of(table, entities, _weights(weights, events), int(lags))
    listed = _labels(texts, history, names)

    earlier = start.targets if start is not None and start.model == model else {}
    jobs = [
        Job(
            target=j,
            history=history,
            names=names,
            labels=listed,
            estimator=estimator,
            lam=lam,
            threshold=threshold,
            resamples=stability,
            seed=seed,
            start=earlier[name].parameters if name in earlier else None,
            effort=effort / channels,
        )
        for j, name in enumerate(names)
    ]
    fits = list(map(fit_target, jobs))
    tails = [tail for _, _, tails in fits for tail in tails]
    edges = mark_within([edge for _, edges, _ in fits for edge in edges], tails)
    edges.sort(key=lambda edge: -edge.weight)
    targets = {name: target for name, (target, _, _) in zip(names, fits, strict=True)}
    penalty = "group" if model == "mltd" else penalty
    return Graph(tuple(names), tuple(edges), targets, model, penalty, int(lags), threshold)


def _estimator(model: str, penalty: str, solver: str) -> Estimator:
    for name, value, choices in (
        ("model", model, MODELS),
        ("penalty", penalty, PENALTIES),
        ("solver", solver, SOLVERS),
    ):
        if value not in choices:
            raise SettingsError(f"{name} must be {' or '.join(choices)}, not {value!r}")
    if model == "mtd":
        return MTD(penalty == "group", solver)
    if solver == "dykstra":
        raise SettingsError("the dykstra solver is for the mtd model only")
    return MLTD()


def _check_whole(name: str, value: Any, low: int, high: int) -> None:
    if not (isinstance(value, Integral) and low <= int(value) <= high):
        raise SettingsError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}")


def _optional_size(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise SettingsError(f"{name} must be a finite number of at least 0, not {value!r}")
    return float(value)


def _weights(weights: ArrayLike | None, events: int) -> Floats:
    if weights is None:
        return np.ones(events)
    table = read_table("weights", weights)
    if (table.rows, len(table.columns)) != (events, 1):
        raise InputError(f"weights must have {events:,} values, one per event, not {table.rows:,}")
    array = as_floats("weights", table.columns[0])
    if len(bad := np.flatnonzero(~((array >= 0) & (array <= 1e30)))):
        raise InputError(f"weights[{bad[0]}] is {array[bad[0]]}; a weight is from 0 to 1e30")
    # Forgetting leaves weights too small to move any fit, but small enough to overflow one.
    array[array < max(1e-12 * array.max(initial=0.0), 1e-60)] = 0.0
    return array


def _names(names: Sequence[str] | None, channels: int) -> list[str]:
    names = [f"x{j}" for j in range(channels)] if names is None else list(map(str, names))
    if len(names) != channels or len(set(names)) != channels:
        raise InputError(f"names must be {channels} distinct names, one per channel, not {names}")
    return names


def _labels(
    labels: Sequence[Sequence[str] | None], history: History, names: list[str]
) -> list[list[str]]:
    """The text of the labels that occur, in the history's order."""
    texts = []
    for name, codes, given in zip(names, history.codes, labels, strict=True):
        if len(codes) > MAX_LABELS:
            raise InputError(
                f"channel {name!r} has {len(codes):,} labels and the limit is {MAX_LABELS:,};"
                " merge the rare ones"
            )
        if given is not None and len(codes) and codes.max() >= len(given):
            raise InputError(
                f"channel {name!r} has code {codes.max()} but only {len(given)} labels"
            )
        texts.append([str(c if given is None else given[c]) for c in codes.tolist()])
    rows = 2 + history.lags * sum(len(text) + 1 for text in texts)
    if rows > _MAX_ROWS:
        raise InputError(
            f"the channels' labels times the lags come to {rows:,} and the limit is"
            f" {_MAX_ROWS:,}; use fewer lags or merge rare labels"
        )
    return texts
