"""The latest results, kept as the engine made them, up to a number of bytes."""

import dataclasses
from collections import deque
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from streamcat.channels.layout import Array, stable_hash
from streamcat.results.events import Results
from streamcat.values.batch import Items, Text
from streamcat.web.names import size_of

__all__ = ["Block", "Recent", "Wanted", "gathered"]

_SMALL_EVENTS = 512  # a shorter batch is mostly array headers, and is joined to its neighbours
_HEADER_BYTES = 200
_SIEVE_CELLS = 2**14


class Wanted:
    """Some entities' events, each after that of a given number."""

    def __init__(self, after: Mapping[str, int]) -> None:
        self._after = {stable_hash(name): n for name, n in after.items()}
        self._sieve = np.zeros(_SIEVE_CELLS, bool)
        self._sieve[[key % _SIEVE_CELLS for key in self._after]] = True

    def __bool__(self) -> bool:
        return bool(self._after)

    def drop(self, entity: str) -> None:
        """No more of its events are wanted."""
        self._after.pop(stable_hash(entity), None)

    def rows(self, results: Results) -> Array:
        """Where they are."""
        keys = results.key
        rows = self._sieve.take(keys.view(np.int64) & (_SIEVE_CELLS - 1)).nonzero()[0]
        pairs = zip(keys[rows].tolist(), results.n[rows].tolist(), strict=True)
        return rows[np.array([n > self._after.get(key, n) for key, n in pairs], bool)]


@dataclasses.dataclass
class Block:
    """Consecutive results. They never change, and so can be read without a lock."""

    results: Results
    end: int  # events so far, these included
    size: int  # bytes

    def events_of(self, wanted: Wanted) -> list[dict[str, Any]]:
        """Those results that are wanted."""
        rows = wanted.rows(self.results)
        if not len(rows):
            return []
        span = self.results.part(rows[0], rows[-1] + 1)  # often one row, and far cheaper to cut
        if len(span) > len(rows):
            kept = np.zeros(len(span), bool)
            kept[rows - rows[0]] = True
            span = span.where(kept)
        return span.to_dicts()

    def last_of(self, key: int) -> int | None:
        """The number of the last event here of the entity with this key."""
        numbers = self.results.n[self.results.key == np.uint64(key)]
        return int(numbers[-1]) if len(numbers) else None


class Recent:
    """Large batches are not copied. The work of finding an entity waits until someone asks."""

    def __init__(self, most_bytes: int) -> None:
        self.position = 0
        self.size = 0
        self._most_bytes = most_bytes
        self._blocks: deque[Block] = deque()

    def add(self, results: Results) -> None:
        """Append, and let the oldest results go."""
        self.position += len(results)
        parts = [results]
        if self._blocks and len(self._blocks[-1].results) < _SMALL_EVENTS > len(results):
            last = self._blocks.pop()
            self.size -= last.size
            parts = gathered([last.results, results])
        end = self.position - sum(map(len, parts))
        for part in parts:
            end += len(part)
            self._blocks.append(Block(part, end, _size(part)))
            self.size += self._blocks[-1].size
        while self.size > self._most_bytes and len(self._blocks) > 1:
            self.size -= self._blocks.popleft().size

    def since(self, position: int) -> list[Block]:
        """The blocks that end after `position`, newest first."""
        return [part for part in reversed(self._blocks) if part.end > position]

    def erase(self, entity: str) -> None:
        """Drop an entity's rows, and any text that only they used."""
        for index, block in enumerate(list(self._blocks)):
            column = block.results.entity
            if any(alert.entity == entity for alert in block.results.alerts):  # its silence
                others = [alert for alert in block.results.alerts if alert.entity != entity]
                results = dataclasses.replace(block.results, alerts=others)
                block = self._blocks[index] = dataclasses.replace(block, results=results)
            if entity in column.values:
                rest = block.results.where(column.codes != column.values.index(entity))
                self._blocks[index] = dataclasses.replace(block, results=rest.compact())


def gathered(batches: Sequence[Results]) -> list[Results]:
    """The same results, with each run of small batches that list the same labels made one."""
    joined = []
    for labels, run in groupby(batches, _joinable):
        parts = list(run)
        joined += parts if labels is None or len(parts) == 1 else [Results.concat(parts)]
    return joined


def _joinable(results: Results) -> list[Any] | None:
    if len(results.n) >= _SMALL_EVENTS:
        return None
    phrases = results.risk and id(results.risk.phrases)
    return [phrases, *(channel.label_sets for channel in results.channels.values())]


def _size(results: Results) -> int:
    """Bytes, counting the whole of an array that a column is a view of."""
    owners, size = {}, _HEADER_BYTES * len(results.alerts)
    for table in results.tables():
        for column in table.values():
            if isinstance(column, Items):
                size += 8 * (len(column) + len(column.labels))
                column = column.labels
            if isinstance(column, Text):
                size += size_of(column.values)
                column = column.codes
            owner = column.base if isinstance(column.base, np.ndarray) else column
            owners[id(owner)] = owner.nbytes + _HEADER_BYTES
    return size + sum(owners.values())
