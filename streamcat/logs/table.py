"""One table, in one file or many, as checked events in their order."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import NamedTuple

import pyarrow as pa

from streamcat.config.channel import Channel
from streamcat.config.sources import SourceSettings
from streamcat.errors import InputError
from streamcat.formats.messages.unit_votes import UnitVotes
from streamcat.formats.names import Notice
from streamcat.logs.convert import Converter
from streamcat.logs.files.detect import read_chunks
from streamcat.logs.long import LongConverter
from streamcat.logs.long_units import ColumnUnits
from streamcat.logs.order import Sorter
from streamcat.logs.reader import Chunk, Request
from streamcat.logs.rejects import Rejects
from streamcat.logs.reshape import Reshaper
from streamcat.logs.source import Source, naming
from streamcat.values.batch import Problem

# Changes checked rows, and adds to their problems.
Adjust = Callable[[pa.RecordBatch, list[Problem]], pa.RecordBatch]


class TableFile(NamedTuple):
    """An open file of a table."""

    source: Source
    kind: str
    name: str = ""  # for messages, if the log has several files
    entity: str | None = None  # that its name gives


class Table:
    """Takes a table's rows through a `Reshaper`, a `Converter` and a `Sorter`.

    `files` opens the files afresh each time that it is called. A few questions, such as the order
    of a date's parts, need a second reading, which a table that `streams` cannot have.
    A table that `is_merged` with others is sorted later, so here only if its rows must be joined.
    """

    def __init__(
        self,
        files: Callable[[], Iterable[TableFile]],
        channels: Sequence[Channel],
        settings: SourceSettings,
        notice: Notice,
        votes: UnitVotes,
        streams: bool = False,
        is_merged: bool = False,
    ) -> None:
        self._files, self._how, self._notice = files, settings.how, notice
        how, reread = settings.how, tuple if streams else self._reread
        if how.long:
            units = ColumnUnits(votes, bool(how.unit), settings.columns, notice)
            self.converter: Converter = LongConverter(channels, how, notice, reread, units)
        else:
            self.converter = Converter(channels, how, notice, reread)
        self._reshaper = Reshaper(settings, self.converter)
        self.converter.numbered = is_merged
        needs_order = not is_merged or how.long or self.converter.baskets
        self.sorter = Sorter() if how.is_sorted and needs_order else None

    def events(self, rejects: Rejects, adjust: Adjust | None = None) -> Iterator[pa.RecordBatch]:
        """The events. The first rows are read at once, so that a wrong column fails now."""
        chunks = self._chunks(count=True)
        first = list(itertools.islice(chunks, 1))
        return self._ordered(
            self._checked(itertools.chain(first, chunks), rejects, adjust), rejects
        )

    def first_problems(self, rows: int) -> Iterator[Problem]:
        """What is wrong with about so many of the first rows."""
        for _, chunk in self._chunks(count=False):
            yield from self.converter.convert(chunk)[1]
            if len(chunk.rows) and chunk.rows[-1] >= rows:
                return

    def _chunks(self, count: bool) -> Iterator[tuple[TableFile, Chunk]]:
        reshaper = self._reshaper
        for file in self._files():
            wanted = reshaper.names, reshaper.numeric, reshaper.spell
            with naming(file.name):
                for chunk in read_chunks(
                    file.kind, Request(file.source, self._how, self._notice, *wanted)
                ):
                    yield file, reshaper.reshape(chunk, file.entity, count)

    def _reread(self) -> Iterator[Chunk]:
        return (chunk for _, chunk in self._chunks(count=False))

    def _checked(
        self, chunks: Iterator[tuple[TableFile, Chunk]], rejects: Rejects, adjust: Adjust | None
    ) -> Iterator[pa.RecordBatch]:
        usable, earlier = 0, rejects.rows
        for file, chunk in chunks:
            with naming(file.name):
                events, problems = self.converter.convert(chunk)
                events = adjust(events, problems) if adjust else events
                rejects.add(sorted(problems), chunk.record, file.name)
            usable += len(events)
            yield events
        self._reshaper.conclude(self._notice)
        if (rejected := rejects.rows - earlier) and not usable:
            with naming(file.name):
                raise InputError(f"none of its rows can be used ({rejected:,} rejected)")

    def _ordered(
        self, events: Iterator[pa.RecordBatch], rejects: Rejects
    ) -> Iterator[pa.RecordBatch]:
        with ExitStack() as stack:
            if self.sorter:
                events = stack.enter_context(closing(self.sorter.sort(events)))
            yield from self.converter.finish(events, lambda late: rejects.add(late, lambda _: ""))
