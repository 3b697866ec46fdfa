"""The tables of an extract: which channels each one gives, and its rows as events of entities.

A table may lean on another. With `link` it has a key in place of the entity, and with `since` its
times count from each entity's start. The other table's column is then read first, into the index.
"""

import bisect
import dataclasses
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from streamcat.channels.registry import new_channel
from streamcat.config.channel import OUTCOME, TIME, Channel
from streamcat.config.sources import ENTITY_IN_PATH, SourceSettings
from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.names import Notice, shown
from streamcat.logs.events import CHANNEL, KNOWN, ROW, columns_of, events_of
from streamcat.logs.files.detect import read_chunks
from streamcat.logs.long import LongConverter
from streamcat.logs.long_units import new_votes
from streamcat.logs.reader import IfPresent, Request
from streamcat.logs.rejects import Rejects
from streamcat.logs.source import naming
from streamcat.logs.sources.files import files_of, opened
from streamcat.logs.sources.index import EntityIndex
from streamcat.logs.table import Adjust, Table
from streamcat.values.batch import Problem

_LONGEST_OFFSET_SECONDS = 30 * 365 * 86_400


class Tables:
    """Reads the sources of one log. `event_ids` are the channels by which verdicts name events.

    `codes` gathers the names in the channel columns of the long tables that have been read.
    """

    def __init__(
        self,
        sources: Sequence[SourceSettings],
        folder: Path,
        channels: Sequence[Channel],
        event_ids: Collection[str],
        index: EntityIndex,
        notice: Notice,
    ) -> None:
        self._channels, self._event_ids = channels, set(event_ids)
        self._index, self._notice = index, notice
        self._names = [channel.name for channel in channels]
        self._outcomes = {channel.name for channel in channels if channel.kind == OUTCOME}
        self._votes = new_votes(sources[0].how, self._names, notice)
        self._indexed: set[str] = set()
        self.files = {source.path: files_of(source, folder) for source in sources}
        self.codes: dict[str, int] = {}
        self.sources = list(sources)
        for source in sources:
            self._check_names(source)
        self._headers: dict[str, set[str]] = {}
        self.sources = [self._as_verdicts(self._without_twins(source)) for source in sources]

    def check_columns(self) -> None:
        """Read the first rows of every table, so that a wrong column fails before the work."""
        for source in self.sources:
            self._table(source, self._wanted(source), _unsaid).events(_uncounted())

    def events(self, source: SourceSettings, rejects: Rejects) -> Iterator[pa.RecordBatch]:
        """One table's events. They are in no particular order."""
        notice = partial(_named_notice, self._notice, source)
        table = self._table(source, self._wanted(source), notice)
        yield from table.events(rejects, self._adjuster(source))
        if isinstance(table.converter, LongConverter):
            self.codes |= table.converter.seen

    def _table(self, source: SourceSettings, channels: Sequence[Channel], notice: Notice) -> Table:
        files = partial(opened, self.files[source.path], source, self._names, notice)
        return Table(files, channels, source, notice, self._votes, is_merged=True)

    def _wanted(self, source: SourceSettings) -> list[Channel]:
        """The channels to look for. A table may lack any that its settings do not name."""
        named = {*source.columns, *(source.only or ())}
        return [
            dataclasses.replace(channel, optional=channel.name not in named)
            for channel in self._channels
            if source.only is None or channel.name in source.only or channel.kind == TIME
            if not (source.how.long and channel.rule.many and not channel.rule.text)
        ]

    def _check_names(self, source: SourceSettings) -> None:
        """A settings file may serve several commands, so a name that none reads is no error."""
        lent = {name for other in self.sources for name in (other.link, other.since)}
        how = source.how
        known = {*self._names, *lent, *how.pairs, how.entity, *how.time_columns}
        for name in {*source.columns, *source.constants, *(source.only or ())} - known:
            self._notice(f"{source.name}: its settings name {name!r}, which is no channel")

    def _header(self, source: SourceSettings) -> set[str]:
        """The channels, entities, keys and starts that a table's first rows have a column for."""
        key = repr((source.path, source.how.sheet, source.columns, source.constants))
        if key not in self._headers:
            self._headers[key] = {*self._find_names(source), *source.constants, ENTITY_IN_PATH}
        return self._headers[key]

    def _find_names(self, source: SourceSettings) -> list[str]:
        others = (name for s in self.sources for name in (s.link, s.since, s.how.entity) if name)
        names = [*self._names, *others, *source.how.time_columns]
        column_of = {name: source.columns.get(name, [name])[0] for name in names}
        wanted = list(map(IfPresent, dict.fromkeys(column_of.values())))
        for file in opened(self.files[source.path], source, self._names, _unsaid):
            with naming(file.name):
                request = Request(file.source, source.how, _unsaid, wanted)
                for chunk in read_chunks(file.kind, request):
                    return [name for name, column in column_of.items() if column in chunk.columns]
        return []

    def _without_twins(self, source: SourceSettings) -> SourceSettings:
        """A table that is listed with and without a time gives its outcomes only with it.

        Such is a table of stays, whose other columns are known from the start.
        """
        twins = [
            other
            for other in self.sources
            if (other.path, other.how.sheet, other.where)
            == (source.path, source.how.sheet, source.where)
            and other.is_timeless != source.is_timeless
        ]
        if not twins or source.only is not None or source.how.long:
            return source
        taken = set[str]().union(*map(self._header, twins))
        taken = taken & self._outcomes if source.is_timeless else taken - self._outcomes
        left = set(self._names) - (taken - source.columns.keys())
        return dataclasses.replace(source, only=tuple(left & self._header(source)))

    def _as_verdicts(self, source: SourceSettings) -> SourceSettings:
        """A table of verdicts on another's events gives no other channel, and needs no entity."""
        header = self._header(source)
        ids, outcomes = sorted(header & self._event_ids), sorted(header & self._outcomes)
        others = [self._header(other) for other in self.sources if other.path != source.path]
        has_no_more = header.intersection(self._names) == {*ids, *outcomes}
        judged = (own for own in others if has_no_more or own.isdisjoint(outcomes))
        if not (ids and outcomes and any(ids[0] in own for own in judged)):
            return source
        if source.is_timeless:
            raise InputError(f"{source.name}: verdicts need the time at which each became known")
        if source.how.entity and source.how.entity not in header and not source.link:
            how = dataclasses.replace(source.how, entity=ids[0])
            source = dataclasses.replace(source, how=how, link=ids[0])
        return dataclasses.replace(source, only=source.only or (*ids, *outcomes))

    def _adjuster(self, source: SourceSettings) -> Adjust | None:
        if not (source.link or source.since):
            return None
        if source.link:
            self._index_links(source, source.link)
        if source.since:
            self._index_starts(source, source.since)

        def adjust(rows: pa.RecordBatch, problems: list[Problem]) -> pa.RecordBatch:
            rows = self._linked(source, rows, problems) if source.link else rows
            return self._counted_from_start(source, rows, problems) if source.since else rows

        return adjust

    def _lenders(self, source: SourceSettings, setting: str, name: str) -> list[SourceSettings]:
        """The tables that have the column which `link` or `since` names."""
        having = [other for other in self.sources if name in self._header(other)]
        lenders = [other for other in having if not getattr(other, setting) and other.how.entity]
        lenders = [other for other in lenders if setting == "since" or not other.since]
        if not lenders:
            raise InputError(
                f"{source.name}: {setting} needs another source with the column {name!r} and"
                f" the entity, which has no {'link or ' * (setting == 'link')}since of its own"
            )
        return lenders

    def _index_links(self, source: SourceSettings, key: str) -> None:
        if (lookup := f"link {key}") in self._indexed:
            return
        self._indexed.add(lookup)
        lender = _plain(self._lenders(source, "link", key)[0], key)
        table = self._table(lender, [new_channel(key, "categorical")], _unsaid)
        for rows in table.events(_uncounted()):
            rows = rows.filter(arrays.to_arrow(arrays.is_valid(rows[CHANNEL + key])))
            keys, entities = rows[CHANNEL + key].to_pylist(), rows["entity"].to_pylist()
            times = rows["time"].to_pylist() if lender.how.time else [-np.inf] * len(rows)
            self._index.add_lookups(lookup, zip(keys, entities, times, strict=True))

    def _index_starts(self, source: SourceSettings, start: str) -> None:
        if (lookup := f"since {start}") in self._indexed:
            return
        self._indexed.add(lookup)
        lender = _plain(self._lenders(source, "since", start)[0], start)
        lender = dataclasses.replace(lender, how=dataclasses.replace(lender.how, time=start))
        table = self._table(lender, [], partial(_named_notice, self._notice, lender))
        for rows in table.events(_uncounted(), self._adjuster(lender)):
            names, times = rows["entity"].to_pylist(), rows["time"].to_pylist()
            self._index.add_lookups(lookup, zip(names, map(repr, times), times, strict=True))

    def _linked(
        self, source: SourceSettings, rows: pa.RecordBatch, problems: list[Problem]
    ) -> pa.RecordBatch:
        """The rows under their entities.

        A key may have several, as a patient has stays. A row then goes to the one that began last
        before it, or to each of them if either table has no time.
        """
        keys = rows["entity"].to_pylist()
        found = self._index.look_up(f"link {source.link}", list(set(keys)))
        has_times = source.how.time and not source.since
        times = rows["time"].to_pylist() if has_times else [None] * len(rows)
        numbers, origins, entities = rows[ROW].to_pylist(), list[int](), list[str]()
        for i, (key, time) in enumerate(zip(keys, times, strict=True)):
            if not (owners := found.get(key, [])):
                reason = f"{shown(key)} is in no other table"
                problems.append(Problem(numbers[i], str(source.link), reason))
            elif time is not None and len(owners) > 1 and owners[0][0] > -np.inf:
                begun = bisect.bisect_right(owners, time, key=lambda owner: owner[0])
                owners = [owners[max(begun - 1, 0)]]
            origins += [i] * len(owners)
            entities += (entity for _, entity in owners)
        rows = rows.take(arrays.to_arrow(np.array(origins, np.int64)))
        return events_of(columns_of(rows) | {"entity": arrays.strings(entities)})

    def _counted_from_start(
        self, source: SourceSettings, rows: pa.RecordBatch, problems: list[Problem]
    ) -> pa.RecordBatch:
        """The rows with each entity's start added to their times."""
        if len(rows) and np.median(arrays.to_floats(rows["time"])) > _LONGEST_OFFSET_SECONDS:
            raise InputError("its times are dates already, so leave out since")
        distinct, codes = arrays.distinct(rows["entity"])
        found = self._index.look_up(f"since {source.since}", names := distinct.to_pylist())
        counts = np.array([len(found.get(name, ())) for name in names], np.int64)[codes]
        start = np.array([found[name][0][0] if name in found else 0.0 for name in names])[codes]
        for i in np.flatnonzero(counts != 1).tolist():
            has = "several values of" if counts[i] else "no readable"
            reason = f"{shown(names[codes[i]])} has {has} {source.since!r} to count from"
            problems.append(Problem(rows[ROW][i].as_py(), str(source.how.entity), reason))
        columns = columns_of(rows)
        times = ["time", KNOWN, *(CHANNEL + c.name for c in self._channels if c.kind == TIME)]
        for name in columns.keys() & times:
            columns[name] = arrays.to_arrow(np.round(arrays.to_floats(rows[name]) + start, 6))
        return events_of(columns).filter(arrays.to_arrow(counts == 1))


def _plain(source: SourceSettings, column: str) -> SourceSettings:
    """A source as it is read for one column that another table leans on."""
    how = dataclasses.replace(source.how, long=None, unit=None, known_at=None, quantity=None)
    columns = {n: own for n, own in source.columns.items() if not source.how.long or n == column}
    return dataclasses.replace(source, how=how, columns=columns)


def _named_notice(notice: Notice, source: SourceSettings, message: str) -> None:
    notice(f"{source.name}: {message}")


def _unsaid(message: str) -> None:
    """Drop a notice of a reading ahead. The table's real reading gives it."""


def _uncounted() -> Rejects:
    return Rejects(_unsaid, strict=False, save=None)
