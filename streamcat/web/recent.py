"""The latest results, kept as the engine made them, up to a number of bytes."""

import dataclasses
from collections import deque
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from streamcat.channels.layout import Array
from streamcat.engine.results import Results
from streamcat.values.batch import Items, Text

__all__ = ["Block", "Recent", "gathered"]

_SMALL_EVENTS = 512  # a shorter batch is mostly array headers, and is joined to its neighbours
_HEADER_BYTES = 200


@dataclasses.dataclass
class Block:
    """Consecutive results. They never change, and so can be read without a lock."""

    results: Results
    end: int  # events so far, these included
    size: int  # bytes

    def events_of(self, after: Mapping[str, int]) -> list[dict[str, Any]]:
        """The results of these entities, each after its event of that number."""
        column = self.results.entity
        hashes = [hash(name) for name in after]
        found = self._hashes == hashes[0] if len(hashes) == 1 else np.isin(self._hashes, hashes)
        if not (codes := found.nonzero()[0].tolist()):
            return []
        floor = np.full(len(column.values), np.inf)
        floor[codes] = [after.get(column.values[code], np.inf) for code in codes]
        kept = self.results.n > floor[column.codes]
        if not len(rows := kept.nonzero()[0]):
            return []
        span = self.results.part(rows[0], rows[-1] + 1)  # often one row, and far cheaper to cut
        if len(span) > len(rows):
            span = span.where(kept[rows[0] : rows[-1] + 1])
        return span.to_dicts()

    def last_of(self, entity: str) -> int | None:
        """The number of an entity's last event here."""
        column = self.results.entity
        for code in np.flatnonzero(self._hashes == hash(entity)).tolist():
            if column.values[code] == entity:
                return int(self.results.n[np.flatnonzero(column.codes == code)[-1]])
        return None

    @cached_property
    def _hashes(self) -> Array:
        """One pass over the names, which every viewer then shares."""
        names = self.results.entity.values
        return np.fromiter(map(hash, names), np.int64, len(names))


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
    """Bytes, counting the whole of an array that a column is a view of, and sampling the text."""
    owners, size = {}, _HEADER_BYTES * len(results.alerts)
    for table in results.tables():
        for column in table.values():
            if isinstance(column, Items):
                size += 8 * (len(column) + len(column.labels))
                column = column.labels
            if isinstance(column, Text):
                sample = column.values[:: len(column.values) // 16 + 1]
                size += len(column.values) * (64 + sum(map(len, sample)) // max(len(sample), 1))
                column = column.codes
            owner = column.base if isinstance(column.base, np.ndarray) else column
            owners[id(owner)] = owner.nbytes + _HEADER_BYTES
    return size + sum(owners.values())
