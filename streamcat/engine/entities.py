"""The entity table: which worker and row hold each resident entity, and who makes way for whom."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from streamcat.channels.layout import Array, Arrays, Layout, stable_hash, widen
from streamcat.engine.blobs import from_blobs, header, schema_of, to_blobs
from streamcat.engine.lookup import Lookup
from streamcat.engine.model import Schema
from streamcat.engine.pool import KEY_GROUPS, Pool

_SLOT: Layout = {
    "key": (np.uint64, ()),
    "worker": (np.int64, ()),
    "row": (np.int64, ()),
    "used_at": (np.int64, ()),  # 0 for a free slot
    "changed": (np.bool_, ()),  # since it was last stored
    "pending": (np.bool_, ()),  # a checkpoint needs it as it is now, and has yet to copy it
}
_MOVE_BYTES = 2**22  # of entities stored or loaded at a time, which bounds the copies in flight

Receiver = Callable[[Mapping[str, bytes]], None]


class EntityStore(Protocol):
    """Where entities are kept while they are not resident."""

    def get(self, names: Sequence[str]) -> Mapping[str, bytes]:
        """Those of these entities that it has."""

    def put(self, entities: Mapping[str, bytes]) -> None:
        """Add or replace entities."""

    def delete(self, name: str) -> None:
        """Remove an entity if it is there."""


class MemoryStore:
    """For an engine that has no state directory."""

    def __init__(self, entities: dict[str, bytes] | None = None) -> None:
        self.entities = entities or {}

    def get(self, names: Sequence[str]) -> Mapping[str, bytes]:
        return {name: self.entities[name] for name in names if name in self.entities}

    def put(self, entities: Mapping[str, bytes]) -> None:
        self.entities.update(entities)

    def delete(self, name: str) -> None:
        self.entities.pop(name, None)


class EntityTable:
    """A resident entity has a *slot*, an index into `slots`, which names its worker and row."""

    def __init__(self, pool: Pool, store: EntityStore, limit: int) -> None:
        self.store, self.limit = store, limit
        self.total = 0  # resident or not
        self.schemas: list[Schema] = []  # every one used so far; the last is current
        self._pool = pool
        self._clock = 0
        self._receiver: Receiver | None = None
        self._sized: tuple[int, int] = (0, 0)  # a number of schemas, and the last one's bytes
        self._empty()

    def _empty(self) -> None:
        pool = self._pool
        self._resize({}, 0)
        self._index: dict[str, int] = {}
        self._names: list[str] = []
        self._free_slots: list[int] = []
        self._free_rows: list[list[int]] = [[] for _ in range(pool.size)]
        self._rows = [0] * pool.size

    def __len__(self) -> int:
        return len(self._index)

    @property
    def rows(self) -> int:
        """Those that the workers have set aside, in use or not."""
        return sum(self._rows)

    @property
    def row_bytes(self) -> int:
        """The size of an entity under the current schema."""
        if self._sized[0] != len(self.schemas):
            self._sized = (len(self.schemas), _size(self.schemas[-1]))
        return self._sized[1]

    def names(self) -> Iterable[str]:
        """Of the resident entities."""
        return self._index.keys()

    def has_changed(self, name: str) -> bool:
        """Whether an entity is resident, with a change that has not been stored yet."""
        slot = self._index.get(name)
        return slot is not None and bool(self.slots["changed"][slot] or self.slots["pending"][slot])

    def fetch(self, names: Sequence[str], create: bool) -> Array:
        """Make up to `limit` distinct entities resident. Unknown ones get -1 unless `create`."""
        slots = self._lookup.find(names, self._index)
        self._clock += 1
        absent = (slots < 0).nonzero()[0].tolist()
        self.slots["used_at"][slots[slots >= 0] if absent else slots] = self._clock
        for some in self._in_moves(absent):
            stored = self.store.get([names[i] for i in some])
            coming = [i for i in some if create or names[i] in stored]
            self._make_room(len(coming))
            slots[coming] = self._place([names[i] for i in coming])
            self._load(stored)
            self.total += len(coming) - len(stored)
        if create:
            self._copy_if_pending(slots)
            self.slots["changed"][slots] = True
        return slots

    def fetch_one(self, name: str, create: bool) -> tuple[int, int, int]:
        """`fetch` for one entity, without making an array. Returns its worker, row and key."""
        slot = self._index.get(name)
        if slot is None and create:
            slot = self._place_newcomer(name)
        if slot is None or (create and self._views[-1][slot]):
            slot = int(self.fetch([name], create)[0])
            if slot < 0:
                return 0, -1, stable_hash(name)
        key, worker, row, used_at, changed, _ = self._views
        used_at[slot] = self._clock = self._clock + 1
        if create:
            changed[slot] = True
        return worker[slot], row[slot], key[slot]

    def by_worker(self, slots: Array) -> Iterator[tuple[int, Array]]:
        """Each worker that has any of these slots, with their positions in `slots`."""
        workers = self.slots["worker"][slots]
        for worker in range(self._pool.size):
            picks = (workers == worker).nonzero()[0]
            if len(picks):
                yield worker, picks

    def resident(self) -> Array:
        """The slots in use."""
        return self.slots["used_at"].nonzero()[0]

    def begin_copy(self, receiver: Receiver) -> None:
        """Mark the changed entities to be copied as they are now, a few at a time."""
        self._receiver = receiver
        self.slots["pending"] |= self.slots["changed"]
        self.slots["changed"][:] = False

    def copy_pending(self, most: int | None = None) -> bool:
        """Make some of the pending copies. Returns whether none remain."""
        pending = self.slots["pending"].nonzero()[0]
        self._copy_if_pending(pending[:most])
        if most is not None and len(pending) > most:
            return False
        self._receiver = None
        return True

    def forget(self, name: str) -> bool:
        """Remove an entity everywhere. Returns whether it was known."""
        slots = self.fetch([name], create=False)
        if slots[0] < 0:
            return False
        self._release(slots)
        self.store.delete(name)
        self.total -= 1
        return True

    def evict_all(self) -> None:
        """Move every entity to the store, and give the memory of their rows back."""
        self._evict(self.resident())
        self._pool.tell("release", dict.fromkeys(range(self._pool.size), ()))
        self._empty()

    def _in_moves(self, entities: Any) -> Iterator[Any]:
        size = max(_MOVE_BYTES // self.row_bytes, 1) if len(entities) else 1
        return (entities[start : start + size] for start in range(0, len(entities), size))

    def _make_room(self, needed: int) -> None:
        """Evict the longest idle, a good few at once so that the search is rare."""
        excess = len(self) + needed - self.limit
        if excess <= 0:
            return
        used_at = self.slots["used_at"]
        idle = ((used_at > 0) & (used_at < self._clock)).nonzero()[0]
        count = min(max(excess, self.limit // 64), len(idle))
        self._evict(idle[np.argpartition(used_at[idle], count - 1)[:count]])

    def _evict(self, slots: Array) -> None:
        self._copy(slots[self.slots["changed"][slots]], self.store.put)
        self._release(slots)

    def _place(self, names: list[str]) -> Array:
        if len(names) > len(self._free_slots):
            size = len(self._names)
            grown = _grown(size, len(names) - len(self._free_slots), self.limit)
            self._resize(self.slots, grown)
            self._names += [""] * (grown - size)
            self._free_slots += range(grown - 1, size - 1, -1)
        slots = np.array([self._free_slots.pop() for _ in names], np.int64)
        for name, slot in zip(names, slots.tolist(), strict=True):
            self._index[name], self._names[slot] = slot, name
        keys = np.array([stable_hash(name) for name in names], np.uint64)
        self.slots["key"][slots], self.slots["used_at"][slots] = keys, self._clock
        self.slots["worker"][slots] = keys % KEY_GROUPS % self._pool.size

        for worker, picks in self.by_worker(slots):
            free, size = self._free_rows[worker], self._rows[worker]
            if len(picks) > len(free):
                fair = self.limit // self._pool.size
                self._rows[worker] = _grown(size, len(picks) - len(free), fair)
                self._pool.tell("reserve", {worker: (self._rows[worker],)})
                free[:0] = range(self._rows[worker] - 1, size - 1, -1)
            self.slots["row"][slots[picks]] = [free.pop() for _ in picks]
        return slots

    def _place_newcomer(self, name: str) -> int | None:
        """The slot given to an entity, or None if it is stored or room must first be made."""
        key = stable_hash(name)
        worker = key % KEY_GROUPS % self._pool.size
        has_room = self._free_slots and self._free_rows[worker] and len(self._index) < self.limit
        if not has_room or self.store.get([name]):
            return None
        slot, (keys, workers, rows, *_) = self._free_slots.pop(), self._views
        self._index[name], self._names[slot] = slot, name
        keys[slot], workers[slot], rows[slot] = key, worker, self._free_rows[worker].pop()
        self.total += 1
        return slot

    def _resize(self, slots: Arrays, size: int) -> None:
        """Slot -1, an unknown entity, reads an extra entry: row -1 of worker 0."""
        self.slots = widen({name: array[:-1] for name, array in slots.items()}, _SLOT, size + 1)
        self.slots["row"][-1] = -1
        self._lookup = Lookup(size)
        self._views: list[Any] = [array.data for array in self.slots.values()]

    def _copy_if_pending(self, slots: Array) -> None:
        """Make any pending copies of entities that are about to change or leave."""
        if self._receiver is not None:
            self._copy(slots[self.slots["pending"][slots]], self._receiver)
            self.slots["pending"][slots] = False

    def _release(self, slots: Array) -> None:
        self._copy_if_pending(slots)
        for worker, picks in self.by_worker(slots):
            rows = self.slots["row"][slots[picks]]
            self._pool.tell("erase", {worker: (rows,)})
            self._free_rows[worker] += rows.tolist()
        self.slots["used_at"][slots] = self.slots["changed"][slots] = 0
        self._lookup.drop(slots)
        for slot in slots.tolist():
            del self._index[self._names[slot]]
            self._names[slot] = ""
            self._free_slots.append(slot)

    def _copy(self, slots: Array, receiver: Receiver) -> None:
        for chunk in self._in_moves(slots):
            shares = {worker: chunk[picks] for worker, picks in self.by_worker(chunk)}
            rows = {worker: (self.slots["row"][share],) for worker, share in shares.items()}
            for share, dumped in zip(shares.values(), self._pool.call("dump", rows), strict=True):
                names = map(self._names.__getitem__, share.tolist())
                receiver(dict(zip(names, to_blobs(dumped, len(self.schemas) - 1), strict=True)))

    def _load(self, stored: Mapping[str, bytes]) -> None:
        by_schema: dict[bytes, list[str]] = {}
        for name, blob in stored.items():
            by_schema.setdefault(header(blob), []).append(name)
        for start, names in by_schema.items():
            schema = self.schemas[schema_of(start)]
            slots = np.array([self._index[name] for name in names])
            dumped = from_blobs([stored[name] for name in names], _size(schema))
            for worker, picks in self.by_worker(slots):
                rows = self.slots["row"][slots[picks]]
                self._pool.tell("load", {worker: (rows, dumped[picks], schema)})


def _size(schema: Schema) -> int:
    return sum(np.dtype(kind).itemsize * math.prod(shape) for _, _, kind, shape, *_ in schema)


def _grown(size: int, lacking: int, limit: int) -> int:
    """Growing holds the old rows twice, so the last step starts from at most half the limit.

    One worker among several may need a little more than its fair `limit`.
    """
    wanted = max(2 * size, size + lacking, 16)
    if size + lacking > limit:
        return size + max(lacking, size // 16)
    return wanted if 2 * wanted <= limit else limit
