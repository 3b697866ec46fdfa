"""Events in time order, with ties in file order, in bounded memory.

As many events as fit are sorted and written to a temporary file as a *run*, and the runs are then
merged. Events that carry on from the last run extend it, so a log that is already in order makes
one run and is only copied. A log that fits in memory never touches the disk.
"""

import tempfile
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.logs.events import join, order_of

MEMORY_BYTES = 2**23  # of events held at once; sorting them takes a few times as much
FAN_IN = 128  # runs merged at once


class _Page(NamedTuple):
    """Sorted events in the temporary file."""

    offset: int
    size: int
    first_time: float
    schema: pa.Schema


Run = deque[_Page]


class Sorter:
    """Sorts one log."""

    def __init__(self) -> None:
        self.total = self.given = 0
        self._file: IO[bytes] | None = None
        self._end = 0

    def sort(self, events: Iterable[pa.RecordBatch]) -> Generator[pa.RecordBatch, None, None]:
        """Take in all the events, then give them in order."""
        try:
            for part in self._sort(events):
                self.given += len(part)
                yield part
        finally:
            if self._file is not None:
                self._file.close()

    def _sort(self, events: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        runs: list[Run] = []
        last_time = np.inf
        for part, is_last in _loads(events):
            self.total += len(part)
            part = _sorted(part)
            if is_last and not runs:
                yield part
                return
            if order_of(part)[0] < last_time:
                runs.append(deque())
            runs[-1] += self._write(part, in_one_run=len(runs) == 1)
            last_time = order_of(part)[-1]
        while len(runs) > FAN_IN:
            runs = [
                deque(
                    page for part in self._merge(runs[i : i + FAN_IN]) for page in self._write(part)
                )
                for i in range(0, len(runs), FAN_IN)
            ]
        yield from self._merge(runs)

    def _merge(self, runs: list[Run]) -> Iterator[pa.RecordBatch]:
        """Read the pages in the order of their first events, and give what no page can precede.

        A page's key is (first time, run). Of the events read, those before the next page's key
        are final, and each run keeps at most one page of the others.
        """
        pages = sorted((page.first_time, i, page) for i, run in enumerate(runs) for page in run)
        held: list[list[pa.RecordBatch]] = [[] for _ in runs]
        fresh = 0
        for time, run, page in pages:
            if fresh >= MEMORY_BYTES / 2:
                yield from _release(held, time, run)
                fresh = 0
            held[run].append(self._read(page))
            fresh += page.size
        yield from _release(held, np.inf, 0)

    def _write(self, part: pa.RecordBatch, in_one_run: bool = False) -> list[_Page]:
        pages, schema = [], part.schema
        page_bytes = MEMORY_BYTES // (8 if in_one_run else FAN_IN)
        rows = max(len(part) * page_bytes // part.nbytes, 1)
        try:
            self._file = self._file or tempfile.TemporaryFile(prefix="streamcat-")  # noqa: SIM115
            self._file.seek(self._end)
            time = order_of(part)
            for start in range(0, len(part), rows):
                size = self._file.write(part[start : start + rows].serialize())
                pages.append(_Page(self._end, size, float(time[start]), schema))
                self._end += size
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot sort by time in {tempfile.gettempdir()}: {error.strerror};"
                " set TMPDIR to a folder with room"
            ) from None
        return pages

    def _read(self, page: _Page) -> pa.RecordBatch:
        assert self._file is not None
        self._file.seek(page.offset)
        return pa.ipc.read_record_batch(pa.py_buffer(self._file.read(page.size)), page.schema)


def _loads(events: Iterable[pa.RecordBatch]) -> Iterator[tuple[pa.RecordBatch, bool]]:
    """As many events at a time as fit, each load with whether it is the last."""
    held: list[pa.RecordBatch] = []
    size = 0
    for part in filter(len, events):
        if size >= MEMORY_BYTES:
            yield join(held), False
            held, size = [], 0
        held.append(part)
        size += part.nbytes
    if held:
        yield join(held), True


def _release(held: list[list[pa.RecordBatch]], time: float, run: int) -> Iterator[pa.RecordBatch]:
    """Take out the events that come before `time` in `run`. An earlier run wins a tie."""
    final = []
    for i, parts in enumerate(held):
        final += parts[:-1]  # each of these precedes a page that has been read
        for last in parts[-1:]:
            stop = int(np.searchsorted(order_of(last), time, "right" if i <= run else "left"))
            final.append(last[:stop])
            held[i] = [last[stop:]] if stop < len(last) else []
    if final:
        yield _sorted(join(final))


def _sorted(events: pa.RecordBatch) -> pa.RecordBatch:
    time = order_of(events)
    if _is_sorted(time):
        return events
    return events.take(arrays.to_arrow(_stable_order(time)))


def _stable_order(time: arrays.Floats) -> NDArray[np.int64]:
    """`argsort(kind="stable")`, some four times as fast.

    NumPy vectorises only the plain sort, so that sorts integers with a rounded time in their high
    bits and the row in their low bits. What the rounding leaves out of order is then soon mended.
    """
    bits = len(time).bit_length()
    with np.errstate(all="ignore"):
        scaled = (time - time.min()) / (time.max() - time.min()) * 2.0 ** (62 - bits)
        keys = np.nan_to_num(scaled, copy=False).astype(np.int64) << bits | np.arange(len(time))
    keys.sort()
    order = keys & (2**bits - 1)
    nearly = time[order]
    return order if _is_sorted(nearly) else order[np.argsort(nearly, kind="stable")]


def _is_sorted(time: arrays.Floats) -> bool:
    return bool((time[:-1] <= time[1:]).all())
