"""Cutting a log into rounds at places that the events alone decide, and routing them to shards."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcat.engine.settings import Settings
from streamcat.values.batch import Batch
from streamcat.wire.routes import shard_of, shards_of

# A round has a share of all events so far, so that a short log learns early, within limits.
# Verdicts at parties go out of date sooner than a model does.
_SHARE, _SHARE_WITH_PARTIES = 1 / 64, 1 / 256
_FEWEST_EVENTS, _MOST_EVENTS_A_SHARD = 128, 32_768


class Round(NamedTuple):
    """Consecutive events of the log, and what each shard gets of them."""

    events: Batch | None  # None if the round only closes entities
    shard_of: NDArray[np.int64]  # for each event
    shares: list[list[Batch | str]]  # for each shard, its events and the entities that it closes


def rounds(
    steps: Iterable[Batch | str], shards: int, position: int, settings: Settings
) -> Iterator[Round]:
    """The rounds of a log whose first event follows `position` earlier ones.

    Without a risk the shards exchange nothing, so every round is as large as can be.
    """
    share, most = _SHARE_WITH_PARTIES if settings.parties else _SHARE, _MOST_EVENTS_A_SHARD * shards
    fewest = _FEWEST_EVENTS if settings.risks else most
    batches, closes, size = list[Batch](), list[tuple[int, str]](), 0
    for step in steps:
        if isinstance(step, str):
            closes.append((size, step))
            continue
        start = 0
        while start < len(step):
            wanted = int(min(max(position * share, fewest), most))
            batches.append(step[start : start + wanted - size].compact())
            start, size = start + len(batches[-1]), size + len(batches[-1])
            if size == wanted:
                yield _routed(batches, closes, shards)
                batches, closes, size, position = [], [], 0, position + size
    if batches or closes:
        yield _routed(batches, closes, shards)


def _routed(batches: list[Batch], closes: list[tuple[int, str]], shards: int) -> Round:
    """`closes` are entities, each with the number of the round's events that come before."""
    events, owners = Batch.concat(batches) if batches else None, np.zeros(0, np.int64)
    if events is not None:
        owners = shards_of(events.entity, shards)
    cuts: list[list[tuple[int, str | None]]] = [[] for _ in range(shards)]
    for place, entity in closes:
        cuts[shard_of(entity, shards)].append((place, entity))
    shares: list[list[Batch | str]] = [[] for _ in range(shards)]
    for shard, share in enumerate(shares):
        rows, start = np.flatnonzero(owners == shard), 0
        for place, closed in [*cuts[shard], (len(owners), None)]:
            stop = int(np.searchsorted(rows, place))
            if events is not None and stop > start:
                share.append(events[rows[start:stop]].compact())
            share += [] if closed is None else [closed]
            start = stop
    return Round(events, owners, shares)
