"""Work that uses only the first release's public API, so that any release can do it."""

import pickle
import sys
import time
from typing import Any

import numpy as np
import pandas as pd

from streamcat import Engine, fit_graph


def surprises(log: pd.DataFrame, entity: str, channel: str, settings: dict[str, Any]) -> np.ndarray:
    """The surprise of each row's value, in the log's order."""
    timed = "time" if "time" in log else None
    scored = Engine(**settings).score_table(log, entity=entity, time=timed)
    return scored[f"{channel}.surprise"].to_numpy()


def graph_seconds(codes: np.ndarray) -> tuple[float, int]:
    """The time to fit a graph to these events, dealt to 1,000 entities, and its edge count."""
    entity = np.arange(len(codes)) * 1000 // len(codes)
    fit_graph(codes[:20_000, :5], entity=entity[:20_000])  # large enough to load every kernel
    started = time.perf_counter()
    edges = fit_graph(codes, entity=entity).edges
    return time.perf_counter() - started, len(edges)


if __name__ == "__main__":
    pickle.dump(globals()[sys.argv[1]](*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
