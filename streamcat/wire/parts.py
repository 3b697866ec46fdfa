"""The replies of several shards to their parts of a request, put together as one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamcat.channels.layout import Array
from streamcat.results.columnar import decode_results
from streamcat.results.events import Results
from streamcat.results.joining import in_log_order
from streamcat.wire.columns import MAX_PROBLEMS
from streamcat.wire.protocol import Message


def in_order(parts: Sequence[tuple[Array | None, list[Any]]]) -> list[Any]:
    """The items of lists, each of which comes with its items' rows, or with None if it is alone."""
    if parts[0][0] is None:
        return parts[0][1]
    items: list[Any] = [None] * sum(len(own) for _, own in parts)
    for rows, own in parts:
        assert rows is not None
        for row, item in zip(rows.tolist(), own, strict=True):
            items[row] = item
    return items


def problems_of(parts: Sequence[tuple[Array, Message]]) -> list[Message]:
    """The `problems` of replies, each of which comes with the rows of its request."""
    found = (p | {"row": int(rows[p["row"]])} for rows, reply in parts for p in reply["problems"])
    return sorted(found, key=lambda problem: problem["row"])[:MAX_PROBLEMS]


def columns_of(parts: Sequence[tuple[Array, Message]]) -> tuple[Results | None, list[int]]:
    """The same for replies in columns: their results in order, and the rows that were dropped."""
    dropped = sorted(int(rows[i]) for rows, reply in parts for i in reply["dropped"])
    scored = [(np.delete(rows, r["dropped"]), r["batch"]) for rows, r in parts if r["batch"]]
    if len(scored) < 2:
        return decode_results(scored[0][1]) if scored else None, dropped
    sources = np.repeat(np.arange(len(scored)), [len(rows) for rows, _ in scored])
    order = np.argsort(np.concatenate([rows for rows, _ in scored]))
    return in_log_order([decode_results(batch) for _, batch in scored], sources[order]), dropped
