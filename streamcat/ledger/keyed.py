"""A ledger whose records can be found by a 64-bit key, and erased by their owner.

Each record's key and owner lie in a second, narrow ledger with the same numbers. The index from
keys to numbers is a hash table with linear probing. It is the only part that must be in memory, at
about 20 bytes a record, and it is never stored: opening the ledger builds it again from the keys.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from streamcat.kernels.jit import hot
from streamcat.ledger.cache import PageCache
from streamcat.ledger.paged import END, FIRST, Array, Ledger, View, locate

NO_KEY = 0  # a record with this key cannot be found, and an empty slot of the index has it

_NAMING = np.dtype([("key", np.uint64), ("owner", np.uint64)])
_FULLEST, _AFTER_GROWTH = 0.8, 0.5  # shares of the index's slots
_LOW_BITS = 0xFFFF_FFFF  # of a number, which are all that the index keeps


class KeyedView(NamedTuple):
    """A keyed ledger as a kernel sees it."""

    data: View
    naming: View
    slot_keys: Array
    slot_numbers: Array


@hot
def find(view: KeyedView, key: np.uint64) -> int:
    """The number of the record with this key, or -1."""
    slot = _slot_of(view.slot_keys, key)
    if view.slot_keys[slot] == NO_KEY:
        return -1
    first = view.data.counters[FIRST]
    return first + ((np.int64(view.slot_numbers[slot]) - first) & _LOW_BITS)


@hot
def can_add(view: KeyedView) -> bool:
    """Whether the pages that `add` needs are in memory. If not, they are now wanted."""
    number = view.data.counters[END]
    return locate(view.data, number, False) >= 0 and locate(view.naming, number, False) >= 0


@hot
def add(view: KeyedView, key: np.uint64, owner: np.uint64) -> int:
    """Append a record of zeros, which this key finds from now on. Returns its number."""
    number = view.data.counters[END]
    locate(view.data, number, True)
    naming = view.naming.records[locate(view.naming, number, True)]
    naming.key, naming.owner = key, owner
    view.data.counters[END] = view.naming.counters[END] = number + 1
    _enter(view.slot_keys, view.slot_numbers, key, number)
    return number


class KeyedLedger:
    """`data` is the ledger itself. Kernels `add` to it, after `reserve` has made room."""

    def __init__(self, cache: PageCache, name: str, dtype: DTypeLike, page_bytes: int) -> None:
        self.data = Ledger(cache, name, dtype, page_bytes)
        self._naming = _Naming(cache, f"{name} keys", _NAMING)
        self._cache = cache
        self._build_index(len(self.data))

    @property
    def view(self) -> KeyedView:
        """It is valid until the cache's `version` changes."""
        return KeyedView(self.data.view, self._naming.view, *self._naming.index)

    def find(self, key: int) -> int:
        """The number of the record with this key, or -1."""
        return int(find(self.view, np.uint64(key)))

    def owner(self, number: int) -> int:
        """Whose record this is."""
        return int(self._naming.read(number, number + 1)["owner"][0])

    def reserve(self, count: int) -> None:
        """Get ready for a kernel to `add` so many records."""
        self.data.reserve(count)
        self._naming.reserve(count)
        if len(self.data) + count > _FULLEST * len(self._naming.index[0]):
            self._build_index(len(self.data) + count)

    def serve(self) -> None:
        """Bring in any page that a kernel has stopped for."""
        self.data.serve()
        self._naming.serve()

    def drop_before(self, number: int) -> None:
        """Remove the older records."""
        first = self.data.first
        if number > first:
            keys = self._naming.read(first, number)["key"].copy()
            _remove_all(*self._naming.index, keys, np.arange(first, number))
            self.data.drop_before(number)
            self._naming.drop_before(number)

    def erase_owner(self, owner: int) -> Array:
        """Turn an owner's records into zeros that no key finds. Returns their numbers."""
        erased = [np.zeros(0, np.int64)]
        for start, naming in self._naming.chunks(2**18):
            rows = np.flatnonzero(naming["owner"] == np.uint64(owner))
            _remove_all(*self._naming.index, naming["key"][rows], start + rows)
            erased.append(start + rows)
        numbers = np.concatenate(erased)
        self.data.erase(numbers)
        self._naming.erase(numbers)
        return numbers

    def _build_index(self, records: int) -> None:
        """From the stored keys, so that the old index and the new are never both in memory."""
        naming, slots = self._naming, int(records / _AFTER_GROWTH) + 64
        naming.index = np.zeros(slots, np.uint64), np.zeros(slots, np.uint32)  # not yet touched
        self._cache.version += 1
        self._cache.set_limit(self._cache.limit)
        for start, chunk in naming.chunks(2**18):
            _enter_all(*naming.index, chunk["key"].copy(), start)


class _Naming(Ledger):
    """The ledger of keys and owners. It holds the index, so that the cache counts that too."""

    index: tuple[Array, Array] = (np.zeros(0, np.uint64), np.zeros(0, np.uint32))

    @property
    def nbytes(self) -> int:
        return super().nbytes + sum(array.nbytes for array in self.index)


@hot
def _home(slot_keys: Array, key: np.uint64) -> Any:
    """The first slot in which to look for a key."""
    return np.int64((key >> np.uint64(32)) * np.uint64(len(slot_keys)) >> np.uint64(32))


@hot
def _slot_of(slot_keys: Array, key: np.uint64) -> int:
    """The slot that holds a key, or the empty one that would take it."""
    slot = _home(slot_keys, key)
    while slot_keys[slot] != key and slot_keys[slot] != NO_KEY:
        slot = slot + 1 if slot + 1 < len(slot_keys) else 0
    return slot


@hot
def _enter(slot_keys: Array, slot_numbers: Array, key: np.uint64, number: int) -> None:
    if key != NO_KEY:
        slot = _slot_of(slot_keys, key)
        slot_keys[slot], slot_numbers[slot] = key, number & _LOW_BITS


@hot
def _enter_all(slot_keys: Array, slot_numbers: Array, keys: Array, first: int) -> None:
    for i in range(len(keys)):
        _enter(slot_keys, slot_numbers, keys[i], first + i)


@hot
def _remove_all(slot_keys: Array, slot_numbers: Array, keys: Array, numbers: Array) -> None:
    """Remove each key, unless a later record has taken it over."""
    size = len(slot_keys)
    for i in range(len(keys)):
        hole = _slot_of(slot_keys, keys[i])
        if slot_keys[hole] == NO_KEY or slot_numbers[hole] != numbers[i] & _LOW_BITS:
            continue
        # Keys that had to pass this slot move back into it, so that a search still reaches them.
        slot = (hole + 1) % size
        while slot_keys[slot] != NO_KEY:
            if (slot - _home(slot_keys, slot_keys[slot])) % size >= (slot - hole) % size:
                slot_keys[hole], slot_numbers[hole] = slot_keys[slot], slot_numbers[slot]
                hole = slot
            slot = (slot + 1) % size
        slot_keys[hole] = NO_KEY
