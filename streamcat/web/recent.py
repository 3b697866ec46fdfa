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

__all__ = ["Block", "Recent", "Timeline", "Wanted", "gathered", "latest_events"]

_SMALL_EVENTS = 512  # a shorter batch is mostly array headers, and is joined to its neighbours
_HEADER_BYTES = 200
_SIEVE_CELLS = 2**14
_NEVER = 2**62

Timeline = tuple[int, list[dict[str, Any]]]  # the position that it has reached, and its events


@dataclasses.dataclass
class Block:
    """Consecutive results. They never change, and so can be read without a lock."""

    results: Results
    end: int  # the position after its last event, counted from the service's start
    size: int  # bytes
    remaining: Array | None = None  # the positions of its rows, once some have been erased

    def positions(self) -> Array:
        """Each row's position."""
        if self.remaining is not None:
            return self.remaining
        return np.arange(self.end - len(self.results), self.end)

    def events(self, rows: Array) -> list[dict[str, Any]]:
        """The results in these rising rows, each with the `inputs` and `marks` that it has."""
        span = self.results.part(rows[0], rows[-1] + 1)  # often one row, and far cheaper to cut
        if len(span) > len(rows):
            kept = np.zeros(len(span), bool)
            kept[rows - rows[0]] = True
            span = span.where(kept)
        events = span.to_dicts()
        for event in events:  # without the silences of others that its time revealed
            own = event["entity"]
            event["alerts"] = [a for a in event["alerts"] if a.get("entity", own) == own]
        for key, table in (("inputs", span.inputs), ("marks", span.marks)):
            for name, column in table.items():
                for event, value in zip(events, column.tolist(), strict=True):
                    if value is not None and value == value and (value or key == "inputs"):
                        event.setdefault(key, {})[name] = value
        return events


class Wanted:
    """A search for some entities' events, which goes back through the blocks from the newest.

    For each entity it goes back to a given position, or to the first event of its episode.
    """

    def __init__(self, since: Mapping[str, int]) -> None:
        hashed = sorted((stable_hash(name), name) for name in since)
        self.names = [name for _, name in hashed]
        self.begun: set[str] = set()  # the entities whose first event has been found
        self._keys = np.array([key for key, _ in hashed], np.uint64)
        self._since = np.array([since[name] for name in self.names], np.int64)
        self._sieve = np.zeros(_SIEVE_CELLS, bool)
        self._sieve[self._keys.view(np.int64) & (_SIEVE_CELLS - 1)] = True

    def drop(self, owner: int) -> None:
        """Go no further back for the entity with this place in `names`."""
        self._since[owner] = _NEVER

    def take(self, block: Block) -> tuple[Array, Array]:
        """The wanted rows of the next older block, and each one's entity as a place in `names`."""
        results, keys = block.results, block.results.key
        if self._since.min(initial=_NEVER) >= block.end:
            return np.zeros(0, np.intp), np.zeros(0, np.intp)
        rows = self._sieve.take(keys.view(np.int64) & (_SIEVE_CELLS - 1)).nonzero()[0]
        owners = np.minimum(np.searchsorted(self._keys, keys[rows]), len(self._keys) - 1)
        positions = block.positions()[rows]
        kept = (self._keys[owners] == keys[rows]) & (positions >= self._since[owners])
        if results.is_verdict is not None:  # which is about an earlier event, and none itself
            kept &= ~results.is_verdict[rows]
        rows, owners = rows[kept], owners[kept]

        is_first, first_rows = results.n[rows] == 1, np.full(len(self._keys), -1)
        np.maximum.at(first_rows, owners[is_first], rows[is_first])
        for owner in np.flatnonzero(first_rows >= 0).tolist():
            self.begun.add(self.names[owner])
            self.drop(owner)
        kept = rows >= first_rows[owners]
        return rows[kept], owners[kept]


def latest_events(
    known: Mapping[str, Timeline], newest_first: Sequence[Block], most: int
) -> dict[str, list[dict[str, Any]]]:
    """So many of each entity's last events, oldest first, from these blocks and what is known."""
    wanted = Wanted({name: position for name, (position, _) in known.items()})
    fresh: dict[str, list[dict[str, Any]]] = {name: [] for name in known}
    room = [most] * len(known)
    for block in newest_first:
        rows, owners = wanted.take(block)
        chosen = []
        for row, owner in zip(rows[::-1].tolist(), owners[::-1].tolist(), strict=True):
            if room[owner]:
                chosen.append(row)
                room[owner] -= 1
                if not room[owner]:
                    wanted.drop(owner)
        for event in reversed(block.events(np.array(chosen[::-1])) if chosen else ()):
            fresh[event["entity"]].append(event)
    timelines = {}
    for name, (_, earlier) in known.items():
        later = fresh[name][::-1]
        if name in wanted.begun or (earlier and later and later[0]["n"] < earlier[-1]["n"]):
            earlier = []
        timelines[name] = (earlier + later)[-most:]
    return timelines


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
        is_whole = self._blocks and self._blocks[-1].remaining is None
        if is_whole and len(self._blocks[-1].results) < _SMALL_EVENTS > len(results):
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
                kept = column.codes != column.values.index(entity)
                rest, positions = block.results.where(kept).compact(), block.positions()[kept]
                self._blocks[index] = dataclasses.replace(block, results=rest, remaining=positions)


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
    for table in (*results.tables(), results.inputs, results.marks):
        column: Any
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
