"""What `fit_graph` returns: a `Graph`, with its `Edge`s and the fit of each `Target`."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from streamcat.granger.patterns import Floats


@dataclass(frozen=True)
class Edge:
    """The value of `source`, `lag` values back, helps to predict `target`.

    `table[i, k]` is the chance of `target_labels[k]` after `source_labels[i]`, with every other
    source at its average. `words` states the table's main effects. An edge that is not
    `within` may only reflect that entities differ from each other.
    """

    source: str
    target: str
    lag: int
    weight: float
    stability: float | None
    words: tuple[str, ...]
    source_labels: tuple[str, ...]
    target_labels: tuple[str, ...]
    table: Floats = field(repr=False, compare=False)
    within: bool = True

    def to_dict(self) -> dict[str, Any]:
        """The edge as plain data that JSON can hold."""
        return {
            "source": self.source,
            "target": self.target,
            "lag": self.lag,
            "weight": self.weight,
            "stability": self.stability,
            "within": self.within,
            "words": list(self.words),
            "table": {
                "source_labels": list(self.source_labels),
                "target_labels": list(self.target_labels),
                "p": self.table.round(6).tolist(),
            },
        }


class Parameters(NamedTuple):
    """A target's table by name, so that a later fit with other labels can start from it."""

    rows: list[tuple[str, int, str]]  # source, lag and label; the intercept has lag 0
    outcomes: list[str]
    table: Floats


@dataclass(frozen=True)
class Target:
    """The fit of one channel. Its objective is at most `gap` above the optimum."""

    transitions: int = 0
    loglik: float = 0.0
    objective: float = 0.0
    lam: float = 0.0
    gap: float = 0.0
    converged: bool = True
    left_out: int = 0  # older transitions beyond the limit on work
    weights: dict[str, list[float]] = field(default_factory=dict)  # by source, then lag
    parameters: Parameters | None = field(default=None, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The fit as plain data that JSON can hold, without its parameters."""
        return {
            "transitions": self.transitions,
            "loglik": self.loglik,
            "objective": self.objective,
            "lambda": self.lam,
            "gap": self.gap,
            "converged": self.converged,
            "left_out": self.left_out,
            "weights": self.weights,
        }


@dataclass(frozen=True)
class Graph:
    """What `fit_graph` returns: the edges, heaviest first, and each channel's fit.

    >>> from streamcat.granger import fit_graph
    >>> graph = fit_graph([[0], [1]] * 50, names=["light"], labels=[["off", "on"]])
    >>> [(edge.source, edge.target, edge.lag) for edge in graph.edges]
    [('light', 'light', 1)]
    >>> graph.to_dict()["targets"]["light"]["transitions"]
    99
    """

    channels: tuple[str, ...]
    edges: tuple[Edge, ...]
    targets: dict[str, Target]
    model: str
    penalty: str
    lags: int
    threshold: float | None

    def to_dict(self) -> dict[str, Any]:
        """Plain data, ready for JSON and for the exports."""
        return {
            "model": self.model,
            "penalty": self.penalty,
            "lags": self.lags,
            "threshold": self.threshold,
            "channels": list(self.channels),
            "edges": [edge.to_dict() for edge in self.edges],
            "targets": {name: target.to_dict() for name, target in self.targets.items()},
        }
