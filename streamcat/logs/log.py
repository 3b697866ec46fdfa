"""A log as batches of events, whatever it is read from."""

import dataclasses
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from streamcat.config.channel import Channel
from streamcat.config.log_format import MESSAGE_KINDS, LogFormat
from streamcat.config.sources import SourceSettings
from streamcat.formats.messages.memory import Memory
from streamcat.formats.names import Notice
from streamcat.logs.events import in_batches, no_events, to_batch
from streamcat.logs.files.detect import kind_of
from streamcat.logs.files.parquet import partitions
from streamcat.logs.files.xes import TRACE
from streamcat.logs.long_units import new_votes
from streamcat.logs.order import Sorter
from streamcat.logs.output import StrPath
from streamcat.logs.rejects import Rejects, rejects_file
from streamcat.logs.source import Source, display_name, naming
from streamcat.logs.table import Table, TableFile
from streamcat.store.archive_log import archived_steps, is_archive
from streamcat.values.batch import Batch

READING_SHARE = 0.2  # of the progress of a log that must be read whole before its first event


class Log:
    """The events of a log, in their final order. Get one from `open_log`, and iterate it once.

    `files` are those that it is read from, of which standard input is none. `memory` is what a
    file of messages teaches about patients, units and observations. A command that adds the log to
    a state loads the state's notes into it first, and stores them afterwards.
    """

    files: Sequence[Path] = ()
    has_entities = has_times = True
    memory: Memory | None = None

    def __init__(
        self,
        steps: Iterator[Batch | str],
        channels: Sequence[Channel],
        rejects: Rejects,
        fraction: Callable[[], float | None],
        name: str = "",
    ) -> None:
        self._channels, self._rejects, self._fraction = channels, rejects, fraction
        self._steps = _named(steps, name)

    @property
    def rejected(self) -> int:
        """The rows so far that were dropped or lost a value."""
        return self._rejects.rows

    @property
    def fraction(self) -> float | None:
        """How far along the log is, from 0 to 1, or None for a pipe."""
        return self._fraction()

    def __iter__(self) -> Iterator[Batch]:
        return (step for step in self.steps() if isinstance(step, Batch))

    def steps(self) -> Iterator[Batch | str]:
        """The batches, and between them the name of each entity that the log closes there."""
        # Not the generator itself, which `yield from` would close when a caller stops early.
        return iter(lambda: next(self._steps, None), None)

    def read_all(self) -> Batch:
        """All the remaining events as one batch."""
        return Batch.concat(list(self) or [no_events(self._channels)])

    def close(self) -> None:
        """Stop reading. The context that gave the log does this."""
        with suppress(ValueError):  # another thread is reading ahead; it stops at the closed file
            self._steps.close()


def once_each(report: Callable[[str], None] | None, name: str = "") -> Notice:
    """A function that passes each different notice on once, after the name of its log."""
    told: set[str] = set()

    def notice(message: str) -> None:
        if report and message not in told:
            told.add(message)
            report(f"{name}: {message}" if name else message)

    return notice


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
    """Open a file, a folder of Parquet files, a service's archive, or `-` for standard input.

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
    notice = once_each(report, name)
    with ExitStack() as stack:
        save = (
            None if rejects is None else stack.enter_context(rejects_file(rejects, [path], False))
        )
        bad_rows = Rejects(notice, strict, save)
        with naming(name):
            if is_archive(path):
                log = _archive_log(path, channels, notice, bad_rows)
            else:
                log = _file_log(Source(path, stack), channels, how or LogFormat(), notice, bad_rows)
                log.files = [] if path == "-" else partitions(path)
        stack.callback(log.close)
        yield log
        bad_rows.summarise()


def _archive_log(
    path: StrPath, channels: Sequence[Channel], notice: Notice, rejects: Rejects
) -> Log:
    """A service's archive, whose events have their entities, their times and their order."""
    fraction = 0.0

    def steps() -> Iterator[Batch | str]:
        nonlocal fraction
        for step, reached in archived_steps(path, channels, notice):
            fraction = reached
            yield step

    log = Log(steps(), channels, rejects, lambda: fraction, display_name(path))
    log.files = [Path(path)]
    return log


def _file_log(
    source: Source, channels: Sequence[Channel], how: LogFormat, notice: Notice, rejects: Rejects
) -> Log:
    names = [channel.name for channel in channels]
    kind = kind_of(source, how, names)
    if kind in MESSAGE_KINDS:
        from streamcat.logs.message_log import MessageFile

        memory = Memory()
        file = MessageFile(kind, source, channels, how, notice, rejects, memory)
        log = Log(file.steps(), channels, rejects, _progress(source, file.sorter), source.name)
        log.memory = memory
        return log

    if kind == "xes" and how.entity is None:
        how = dataclasses.replace(how, entity=TRACE)
    is_pipe = kind != "parquet" and source.is_pipe
    if is_pipe and how.is_sorted:
        source.keep()  # so that it can be read twice
    streams, votes = is_pipe and not how.is_sorted, new_votes(how, names, notice)
    files = [TableFile(source, kind)]
    table = Table(lambda: files, channels, SourceSettings(how=how), notice, votes, streams)
    batches = (to_batch(part, channels) for part in in_batches(table.events(rejects), streams))
    log = Log(batches, channels, rejects, _progress(source, table.sorter), source.name)
    log.has_entities, log.has_times = bool(how.entity), bool(how.time)
    return log


def _progress(source: Source, sorter: Sorter | None) -> Callable[[], float | None]:
    def fraction() -> float | None:
        if source.fraction is None or sorter is None:
            return source.fraction
        given = sorter.given / max(sorter.total, 1)
        return READING_SHARE * source.fraction + (1 - READING_SHARE) * given

    return fraction


def _named(steps: Iterator[Batch | str], name: str) -> Generator[Batch | str, None, None]:
    with naming(name):
        yield from steps
