"""A Granger graph of the events that an engine has retained."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from streamcat.config.graph import GraphSettings
from streamcat.engine.history import Retained

if TYPE_CHECKING:
    from streamcat.granger import Graph


def refit(
    retained: Retained,
    settings: GraphSettings,
    start: "Graph | None" = None,
    spread: Callable[..., Iterable[Any]] = map,
) -> "Graph":
    """Fit from a copy, so that it can run beside the stream. `spread` runs the targets."""
    from streamcat.granger import fit_graph

    return fit_graph(
        retained.codes,
        names=retained.names,
        labels=retained.labels,
        entity=retained.entity,
        weights=retained.weights,
        penalty=settings.penalty,
        lags=settings.lags,
        start=start,
        map=spread,
    )
