"""Which channels help to predict which: Granger graphs for categorical series.

The models are those of Tank, Fox and Shojaie: the convex mixture transition distribution (MTD)
and its logistic counterpart (mLTD). See docs/granger.md.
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
