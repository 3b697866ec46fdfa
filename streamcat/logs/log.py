"""A log as batches of events: read, check, order, batch."""

import dataclasses
import itertools
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress

import pyarrow as pa

from streamcat.config.channel import Channel
from streamcat.config.log_format import MESSAGE_KINDS, LogFormat
from streamcat.errors import InputError
from streamcat.formats.names import Notice
from streamcat.logs.convert import Converter
from streamcat.logs.events import in_batches, no_events, to_batch
from streamcat.logs.files.detect import kind_of, read_chunks
from streamcat.logs.files.parquet import partitions
from streamcat.logs.files.xes import TRACE
from streamcat.logs.long import LongConverter
from streamcat.logs.order import Sorter
from streamcat.logs.output import StrPath
from streamcat.logs.reader import Chunk, Request
from streamcat.logs.rejects import Rejects, rejects_file
from streamcat.logs.source import Source, display_name, naming
from streamcat.values.batch import Batch

_READING_SHARE = 0.2  # of the progress of a log that must be read whole before its first event


class Log:
    """The events of a log, in their final order. Get one from `open_log`, and iterate it once."""

    def __init__(
        self,
        source: Source,
        channels: Sequence[Channel],
        how: LogFormat,
        notice: Notice,
        rejects: Rejects,
    ) -> None:
        self._source, self._channels, self._rejects = source, channels, rejects
        # What the log is read from. Standard input is no file.
        self.files = [] if source.name == display_name("-") else partitions(source.path)
        self._sorter: Sorter | None
        self._steps: Generator[Batch | str, None, None]
        kind = kind_of(source, how, [channel.name for channel in channels])
        if kind in MESSAGE_KINDS:
            from streamcat.logs.message_log import MessageFile

            file = MessageFile(kind, source, channels, how, notice, rejects)
            self._sorter, self._steps = file.sorter, self._named(file.steps())
            self.has_times = True
        else:
            self._open_table(kind, how, notice)
            self.has_times = bool(how.time)

    def _open_table(self, kind: str, how: LogFormat, notice: Notice) -> None:
        source, channels = self._source, self._channels
        if kind == "xes" and how.entity is None:
            how = dataclasses.replace(how, entity=TRACE)
        self._streams = kind != "parquet" and source.is_pipe and not how.is_sorted
        if kind != "parquet" and source.is_pipe and how.is_sorted:
            source.keep()  # so that the dates can be read twice
        converter = (LongConverter if how.long else Converter)(
            channels, how, notice, lambda: read_chunks(kind, request)
        )
        request: Request = Request(
            source,
            how,
            notice,
            list(dict.fromkeys(converter.names)),
            converter.numeric,
            converter.spell,
        )
        chunks = read_chunks(kind, request)
        first = list(itertools.islice(chunks, 1))  # a wrong column fails now, not in mid-run
        self._converter = converter
        self._sorter = Sorter() if how.is_sorted else None
        self._steps = self._named(self._read(itertools.chain(first, chunks)))

    @property
    def rejected(self) -> int:
        """The rows so far that were dropped or lost a value."""
        return self._rejects.rows

    @property
    def fraction(self) -> float | None:
        """How far along the log is, from 0 to 1, or None for a pipe."""
        read, sorter = self._source.fraction, self._sorter
        if read is None or sorter is None:
            return read
        given = sorter.given / max(sorter.total, 1)
        return _READING_SHARE * read + (1 - _READING_SHARE) * given

    def __iter__(self) -> Iterator[Batch]:
        return (step for step in self.steps() if isinstance(step, Batch))

    def steps(self) -> Iterator[Batch | str]:
        """The batches, and between them the name of each entity that the log closes there."""
        # Not the generator itself, which `yield from` would close when a caller stops early.
        return iter(lambda: next(self._steps, None), None)

    def read_all(self) -> Batch:
        """All the remaining events as one batch."""
        return Batch.concat(list(self) or [no_events(self._channels)])

    def _close(self) -> None:
        with suppress(ValueError):  # another thread is reading ahead; it stops at the closed file
            self._steps.close()

    def _named(self, steps: Iterator[Batch | str]) -> Generator[Batch | str, None, None]:
        with naming(self._source.name):
            yield from steps

    def _read(self, chunks: Iterator[Chunk]) -> Iterator[Batch]:
        with ExitStack() as stack:
            events = self._checked(chunks)
            if self._sorter:
                events = stack.enter_context(closing(self._sorter.sort(events)))
            events = self._converter.finish(
                events, lambda late: self._rejects.add(late, lambda _: "")
            )
            for part in in_batches(events, self._streams):
                yield to_batch(part, self._channels)

    def _checked(self, chunks: Iterator[Chunk]) -> Iterator[pa.RecordBatch]:
        usable = 0
        for chunk in chunks:
            events, problems = self._converter.convert(chunk)
            self._rejects.add(problems, chunk.record)
            usable += len(events)
            yield events
        if self.rejected and not usable:
            raise InputError(f"none of its rows can be used ({self.rejected:,} rejected)")


@contextmanager
def open_log(
    path: StrPath,
    channels: Sequence[Channel],
    how: LogFormat | None = None,
    *,
    strict: bool = False,
    rejects: StrPath | None = None,
    report: Callable[[str], None] | None = None,
) -> Iterator[Log]:
    """Open a file, a folder of Parquet files, or `-` for standard input.

    A bad row raises InputError under `strict`, and is otherwise counted and saved to the file
    `rejects`. `report` is told of the first few, of their count, and of anything that was guessed.

    >>> import pathlib, tempfile
    >>> from streamcat.channels.registry import new_channel
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "ward.csv")
    ...     _ = path.write_text("Bed;T;Alarms\\n007;2;3,0\\nNA;1;many\\n")
    ...     how = LogFormat(entity="bed", time="t")
    ...     with open_log(path, [new_channel("alarms", "count")], how) as log:
    ...         batch = log.read_all()
    >>> batch.entity.tolist(), batch.channels["alarms"].tolist(), log.rejected
    (['NA', '007'], [nan, 3.0], 1)
    """
    name = display_name(path)
    told: set[str] = set()

    def notice(message: str) -> None:
        if report and message not in told:
            told.add(message)
            report(f"{name}: {message}")

    with ExitStack() as stack:
        save = None if rejects is None else stack.enter_context(rejects_file(rejects, path))
        bad_rows = Rejects(notice, strict, save)
        with naming(name):
            log = Log(Source(path, stack), channels, how or LogFormat(), notice, bad_rows)
        stack.callback(log._close)
        yield log
        bad_rows.summarise()
