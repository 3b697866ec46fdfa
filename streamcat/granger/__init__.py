"""Which channels help to predict which: Granger graphs for categorical series.

The models are those of Tank, Fox and Shojaie: the convex mixture transition distribution (MTD) and
its logistic counterpart (mLTD). Each channel in turn is the *target*, and every channel's earlier
values are its *sources*. A penalty drives useless sources to zero, and those that remain are the
edges. See docs/granger.md. A fit goes this way:

1. `fit` and `table` check the input, and `target` fits each target by the steps below.
2. `patterns`, `problem` and `packing` reduce the events to distinct, weighted patterns.
3. `selection` chooses the penalty, and one of the `estimators` solves the problem. MTD (`mtd`) is
   solved by `spectral`, with `cone` and `quadratic`, or by `dykstra`. `mltd` has its own solver.
4. `evidence` and `within` test the edges, which make a `graph` that `export` can write.

`online` stands apart: it is the streaming MTD that a categorical channel uses to forecast.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamcat.granger.export import to_dot, to_graphml, to_table
    from streamcat.granger.fit import fit_graph
    from streamcat.granger.graph import Graph

__all__ = ["Graph", "fit_graph", "to_dot", "to_graphml", "to_table"]

_HOMES = {"Graph": "graph", "fit_graph": "fit"}


def __getattr__(name: str) -> Any:
    # The engine imports this package at every start, and needs none of the solvers to score.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES.get(name, 'export')}"), name)
