"""A folder of Parquet files, read and checked side by side, by shards or on a Ray cluster."""

import argparse
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from streamcat.cli import options
from streamcat.config.channel import Channel
from streamcat.engine.settings import Settings
from streamcat.logs import LogFormat, open_log, partitions
from streamcat.shards.hosts import Chunk
from streamcat.store.archive_log import is_archive
from streamcat.values.batch import Batch


class Readers(Protocol):
    """A pool of Ray's workers, or the hosts of shards."""

    size: int

    def produce(self, function: Callable[..., Iterator[Any]], *arguments: Any) -> Iterator[Chunk]:
        """Start a task that yields pairs of a summary and data."""


def open_log_with(
    readers: Readers | None, args: argparse.Namespace, settings: Settings, *extra: Channel
) -> AbstractContextManager[Any]:
    """The command's log, which the `readers` read if its files allow that."""
    if not (readers and PartitionedLog.can_read(args, settings)):
        return options.open_log_from(args, settings, *extra)
    channels = {channel.name: channel for channel in (*extra, *settings.inputs)}
    return nullcontext(PartitionedLog(args, list(channels.values()), readers))


class _Summary(NamedTuple):
    first_time: float | None  # None for the note that ends a partition
    rejected: int = 0
    notices: Sequence[str] = ()


class PartitionedLog:
    """The events of `logs.Log`, in the same order. This process only puts them in sequence."""

    memory = None  # only messages leave notes

    def __init__(self, args: argparse.Namespace, channels: list[Channel], pool: Readers) -> None:
        self._how = options.log_format_from(args)
        self.files, self._pool = partitions(args.file), pool
        self._request = (channels, self._how, args.strict)
        self.rejected, self.fraction, self.has_times = 0, 0.0, bool(self._how.time)

    @staticmethod
    def can_read(args: argparse.Namespace, settings: Settings) -> bool:
        """Whether the log is a folder whose files can each be read without the others."""
        how = options.log_format_from(args)
        spans_files = settings.basket or how.long or how.known_at
        is_folder = args.file and Path(args.file).is_dir() and not is_archive(args.file)
        return bool(is_folder and not (spans_files or args.rejects))

    def __iter__(self) -> Iterator[Batch]:
        if self._how.time:
            return self._in_time_order(list(self._chunks()))
        return (fetch() for _, _, fetch in self._chunks())

    def steps(self) -> Iterator[Batch]:
        """Only batches, since Parquet closes no entity."""
        return iter(self)

    def _chunks(self) -> Iterator[tuple[float, int, Any]]:
        """(first time, partition, fetch) in file order, with a few partitions being read ahead."""
        waiting, reading = deque(self.files), deque[Iterator[Chunk]]()
        for number in range(len(self.files)):
            while waiting and len(reading) <= self._pool.size:
                file = Path(waiting.popleft()).absolute()
                reading.append(self._pool.produce(_read, file, *self._request))
            for summary, fetch in reading.popleft():
                self.rejected += summary.rejected
                for notice in summary.notices:
                    options.report(notice)
                if summary.first_time is not None:
                    yield summary.first_time, number, fetch
            self.fraction = 0.0 if self._how.time else (number + 1) / len(self.files)

    def _in_time_order(self, chunks: list[tuple[float, int, Any]]) -> Iterator[Batch]:
        """Merge sorted chunks, fetching each only when its first event is due."""
        chunks.sort(key=lambda chunk: chunk[:2])
        held: list[Batch] = []
        origin = np.empty(0, np.int64)  # each held event's partition, which settles ties
        for index, (_, number, fetch) in enumerate(chunks):
            batch = Batch.concat([*held, fresh := fetch()])
            origin = np.append(origin, np.full(len(fresh), number))
            order = np.lexsort((origin, batch.time))
            batch, origin = batch[order], origin[order]
            time, number = chunks[index + 1][:2] if index + 1 < len(chunks) else (np.inf, 0)
            due = np.count_nonzero((batch.time < time) | (batch.time == time) & (origin <= number))
            held, origin = [batch[due:].compact()], origin[due:]
            self.fraction = (index + 1) / len(chunks)
            if due:
                yield batch[:due]


def _read(
    file: Path, channels: list[Channel], how: LogFormat, strict: bool
) -> Iterator[tuple[_Summary, Batch | None]]:
    notices: list[str] = []
    with open_log(file, channels, how, strict=strict, report=notices.append) as log:
        for batch in log:
            yield _Summary(float(batch.time[0])), batch
    yield _Summary(None, log.rejected, notices), None
