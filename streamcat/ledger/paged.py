"""A queue of fixed-size records, of which only some pages are in memory.

Records are numbered from 0 as they are appended, and dropped from the oldest on. A page in memory
occupies a *frame*. Python reads and writes ranges of records. A kernel reaches single records
through a `View`: if `locate` finds that a page is not in memory, the kernel stops, and Python calls
`Ledger.serve` and then runs it again from the same event.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from streamcat.errors import StateError
from streamcat.kernels.jit import hot
from streamcat.ledger.cache import PageCache, page_name

Array = np.ndarray

# The entries of a ledger's `counters`. WANTED is a page that a kernel is waiting for, or -1.
FIRST, END, PAGE_BITS, CLOCK, WANTED = range(5)

_FEWEST_FRAMES = 64  # which must exceed the pages that one event needs at once


class View(NamedTuple):
    """A ledger as a kernel sees it. It is valid until the cache's `version` changes."""

    records: Array  # (frames × records on a page,)
    frame_of: Array  # by page, as a ring whose length is a power of two; -1 if not in memory
    used_at: Array  # by frame, the CLOCK when it was last located
    changed: Array  # by frame, whether it differs from the store
    counters: Array


@hot
def locate(view: View, number: int, to_change: bool) -> int:
    """The place of a record in `view.records`, or -1 if its page must first be served."""
    bits = view.counters[PAGE_BITS]
    page = number >> bits
    frame = view.frame_of[page & (len(view.frame_of) - 1)]
    if frame < 0:
        view.counters[WANTED] = page
        return -1
    view.counters[CLOCK] += 1
    view.used_at[frame] = view.counters[CLOCK]
    view.changed[frame] |= to_change
    return frame << bits | number & ((1 << bits) - 1)


class Ledger:
    """Records `first` to `end` of one NumPy type. A new record starts as zeros.

    >>> from streamcat.engine.entities import MemoryStore
    >>> ledger = Ledger(PageCache(MemoryStore()), "prices", np.float64, page_bytes=16)
    >>> ledger.append(np.arange(5.0))
    >>> ledger.drop_before(2)
    >>> ledger.read(ledger.first, ledger.end).tolist()
    [2.0, 3.0, 4.0]
    """

    def __init__(
        self, cache: PageCache, name: str, dtype: DTypeLike, page_bytes: int = 2**16, first: int = 0
    ) -> None:
        """Open the ledger of this name, or else begin one whose first record has this number."""
        self._cache, self._name, self.dtype = cache, name, np.dtype(dtype)
        fitting = 1 << max(page_bytes // self.dtype.itemsize, 1).bit_length() - 1
        is_stored = name in cache.stored_extents
        first, end, self._per_page = cache.stored_extents.pop(name, (first, first, fitting))
        self._shared = np.array([first, end, self._per_page.bit_length() - 1, 0, -1])
        self._counters = self._shared.data  # the same numbers, but quicker to read from Python
        # No page from this one on has been in the store.
        self._stored_pages = -(-end // self._per_page) if is_stored and end > first else 0
        self._blank = bytes(self._per_page * self.dtype.itemsize)  # a page
        self.view: View
        self._page_of: Array
        self._free: list[int]
        self._set_frames(0)
        cache.ledgers[name] = self

    @property
    def first(self) -> int:
        """The number of the oldest record."""
        return self._counters[FIRST]

    @property
    def end(self) -> int:
        """The number that the next record will get."""
        return self._counters[END]

    def __len__(self) -> int:
        return self.end - self.first

    @property
    def nbytes(self) -> int:
        """The memory that its frames take."""
        return self.view.records.nbytes

    def extent(self) -> list[int]:
        """What the cache must remember to open it again."""
        return [self.first, self.end, self._per_page]

    def append(self, records: Array) -> None:
        """Add records at the end."""
        start = self.end
        self._counters[END] += len(records)
        self.write(start, records)

    def read(self, start: int, stop: int) -> Array:
        """A copy of these records."""
        records = np.empty(stop - start, self.dtype)
        target = _as_bytes(records).data
        for piece, place in self._pieces(start, stop, to_change=False):
            target[piece] = self._bytes[place]
        return records

    def write(self, start: int, records: Array) -> None:
        """Replace the records from this number on."""
        given = _as_bytes(np.ascontiguousarray(records)).data
        for piece, place in self._pieces(start, start + len(records), to_change=True):
            self._bytes[place] = given[piece]

    def pick(self, numbers: Array) -> Array:
        """A copy of the records with these numbers, which are best given in order."""
        self.reserve(0)
        pages, offsets = np.divmod(numbers, self._per_page)
        frames = self.view.frame_of[pages % len(self.view.frame_of)]
        if (frames >= 0).all():
            self.view.used_at[frames] = self._counters[CLOCK]
            return self.view.records.take(frames.astype(np.int64) * self._per_page + offsets)
        records = np.empty(len(numbers), self.dtype)
        for piece, places in self._scattered(numbers, to_change=False):
            records[piece] = self.view.records[places]
        return records

    def place(self, numbers: Array, records: Array) -> None:
        """Replace the records with these numbers."""
        for piece, places in self._scattered(numbers, to_change=True):
            self.view.records[places] = records[piece]

    def chunks(self, size: int = 16_384) -> Iterator[tuple[int, Array]]:
        """Copies of all the records, so many at a time, each with the number of its first."""
        for start in range(self.first, self.end, size):
            yield start, self.read(start, min(start + size, self.end))

    def erase(self, numbers: Array) -> None:
        """Turn these records into zeros."""
        self.place(numbers, np.zeros(len(numbers), self.dtype))

    def drop_before(self, number: int) -> None:
        """Remove the older records, and leave no trace of them."""
        if number <= self.first:
            return
        for page in range(self.first // self._per_page, number // self._per_page):
            self._release(page)
            if page < self._stored_pages:
                self._cache.store.delete(page_name(self._name, page))
        start = max(number - number % self._per_page, self.first)
        self.write(start, np.zeros(number - start, self.dtype))
        self._counters[FIRST] = number

    def reserve(self, count: int) -> None:
        """Get ready for a kernel to append so many records."""
        pages = (self.end + count) // self._per_page - self.first // self._per_page + 1
        if pages > len(self.view.frame_of):
            ring = np.full(2 << pages.bit_length(), -1, np.int32)
            frames = np.flatnonzero(self._page_of >= 0)
            ring[self._page_of[frames] % len(ring)] = frames
            self.view = self.view._replace(frame_of=ring)
            self._cache.version += 1

    def serve(self) -> None:
        """Bring in the page that a kernel has stopped for, if it was one of this ledger's."""
        if (page := self._counters[WANTED]) >= 0:
            self._counters[WANTED] = -1
            self._frame(page, to_change=False)

    def flush(self) -> None:
        """Put the changed pages into the store."""
        self._store(np.flatnonzero(self.view.changed))

    def shrink(self) -> None:
        """Start again with half the frames."""
        if len(self._page_of) > _FEWEST_FRAMES:
            self.flush()
            self._set_frames(max(len(self._page_of) // 2, _FEWEST_FRAMES))

    def _pieces(self, start: int, stop: int, to_change: bool) -> Iterator[tuple[slice, slice]]:
        """For each page of a range, its bytes within that range and within the frames."""
        self.reserve(0)
        size, number = self.dtype.itemsize, start
        while number < stop:
            page, offset = divmod(number, self._per_page)
            count = min(self._per_page - offset, stop - number)
            place = self._frame(page, to_change) * self._per_page + offset
            yield (
                slice((number - start) * size, (number - start + count) * size),
                slice(place * size, (place + count) * size),
            )
            number += count

    def _scattered(self, numbers: Array, to_change: bool) -> Iterator[tuple[slice, Array]]:
        """Each run of these numbers that lies on one page, and its places within the frames."""
        self.reserve(0)
        pages, offsets = np.divmod(numbers, self._per_page)
        starts = np.flatnonzero(np.diff(pages, prepend=-1)).tolist()
        for start, stop in zip(starts, [*starts[1:], len(numbers)], strict=False):
            frame = self._frame(int(pages[start]), to_change)
            yield slice(start, stop), frame * self._per_page + offsets[start:stop]

    def _frame(self, page: int, to_change: bool) -> int:
        """The frame that holds a page, which is loaded or begun if need be."""
        frame = int(self.view.frame_of[page % len(self.view.frame_of)])
        if frame < 0:
            frame = self._load(page)
        self._counters[CLOCK] += 1
        self.view.used_at[frame] = self._counters[CLOCK]
        if to_change:
            self.view.changed[frame] = True
        return frame

    def _load(self, page: int) -> int:
        blob = b""
        if page < self._stored_pages and max(page * self._per_page, self.first) < self.end:
            name = page_name(self._name, page)
            if (blob := self._cache.store.get([name]).get(name, b"")) == b"":
                raise StateError(f"the state is damaged: it lacks {name.strip()!r}")
        if not self._free:
            self._make_room()
        frame = self._free.pop()
        size = len(self._blank)
        self._bytes[frame * size : (frame + 1) * size] = blob + self._blank[len(blob) :]
        self._page_of[frame], self.view.frame_of[page % len(self.view.frame_of)] = page, frame
        return frame

    def _make_room(self) -> None:
        """Add frames while the cache's limit allows it, and otherwise evict the longest idle."""
        frames, page_bytes = len(self._page_of), self._per_page * self.dtype.itemsize
        # While they are copied, the old frames and the new are both there.
        affordable = (self._cache.limit - self._cache.nbytes) // page_bytes
        if frames < _FEWEST_FRAMES or affordable > 1.25 * frames:
            self._grow(max(min(2 * frames, affordable), min(2 * frames + 2, _FEWEST_FRAMES)))
            return
        count = frames // 8
        idle = np.argpartition(self.view.used_at, count)[:count]
        self._store(idle[self.view.changed[idle]])
        for page in self._page_of[idle].tolist():
            self._release(page)

    def _grow(self, frames: int) -> None:
        old, old_pages = self.view, self._page_of
        self._set_frames(frames)
        self.view = self.view._replace(frame_of=old.frame_of)
        _as_bytes(self.view.records)[: old.records.nbytes] = _as_bytes(old.records)
        count = len(old_pages)
        self.view.used_at[:count], self.view.changed[:count] = old.used_at, old.changed
        self._page_of[:count], self._free = old_pages, self._free[: frames - count]

    def _set_frames(self, frames: int) -> None:
        """Replace the frames by so many empty ones."""
        self.view = View(
            np.zeros(frames * self._per_page, self.dtype),
            np.full(1, -1, np.int32),
            np.zeros(frames, np.int64),
            np.zeros(frames, np.bool_),
            self._shared,
        )
        self._bytes = _as_bytes(self.view.records).data
        self._page_of = np.full(frames, -1)  # by frame
        self._free = list(range(frames - 1, -1, -1))
        self._cache.version += 1
        self.reserve(0)

    def _release(self, page: int) -> None:
        slot = page % len(self.view.frame_of)
        if (frame := int(self.view.frame_of[slot])) >= 0:
            self.view.frame_of[slot] = self._page_of[frame] = -1
            self.view.changed[frame] = False
            self._free.append(frame)

    def _store(self, frames: Array) -> None:
        for frame, page in zip(frames.tolist(), self._page_of[frames].tolist(), strict=True):
            used = min(self.end - page * self._per_page, self._per_page)
            if used > 0:
                records = self.view.records[frame * self._per_page :][:used]
                self._cache.store.put({page_name(self._name, page): _as_bytes(records).tobytes()})
                self._stored_pages = max(self._stored_pages, page + 1)
        self.view.changed[frames] = False


def _as_bytes(records: Array) -> Array:
    """NumPy copies records field by field, which is many times slower than copying their bytes."""
    return records.reshape(-1).view(np.uint8)
