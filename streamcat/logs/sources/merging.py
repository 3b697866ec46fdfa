"""The rows of several tables as one sequence of events.

1. Each table is read to its end. The rows of those with a time go to one sorter, and the values of
   those without go to the index.
2. The rows come back in time order. Those of one entity and time become one event, unless their
   tables have a channel in common.
3. Each event gets what is known of its entity, and the episodes that end are closed.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcat.config.channel import OUTCOME, TIME, Channel
from streamcat.config.sources import SourceSettings
from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.limits import BATCH_EVENTS
from streamcat.formats.names import Notice, shown
from streamcat.logs import events as ev
from streamcat.logs.events import CHANNEL, KNOWN, MARK, ROW
from streamcat.logs.log import READING_SHARE, Log, once_each
from streamcat.logs.order import Sorter
from streamcat.logs.output import StrPath
from streamcat.logs.reader import no_such
from streamcat.logs.rejects import Rejects, rejects_file
from streamcat.logs.sources.index import EntityIndex
from streamcat.logs.sources.tables import Tables
from streamcat.values.batch import Batch

_TABLE = "table"  # the column that has each row's place among the sources


@contextmanager
def open_sources(
    sources: Sequence[SourceSettings],
    folder: Path,
    channels: Sequence[Channel],
    *,
    event_ids: Collection[str] = (),
    strict: bool = False,
    rejects: StrPath | None = None,
    report: Callable[[str], None] | None = None,
) -> Iterator[Log]:
    """Like `open_log`, for sources whose paths start from `folder`.

    `event_ids` are the channels by which verdicts name their events.
    """
    _check(sources)
    notice = once_each(report)
    with ExitStack() as stack:
        index = stack.enter_context(closing(EntityIndex()))
        tables = Tables(sources, folder, channels, event_ids, index, notice)
        tables.check_columns()
        files = [path for own in tables.files.values() for path in own]
        save = rejects and stack.enter_context(rejects_file(rejects, files, name_files=True))
        bad_rows = Rejects(notice, strict, save or None)
        merger = _Merger(tables, index, channels, event_ids, bad_rows, notice)
        log = stack.enter_context(closing(Log(merger.steps(), channels, bad_rows, merger.fraction)))
        log.files, log.has_entities = files, bool(sources[0].how.entity)
        log.has_times = any(source.how.time for source in sources)
        yield log
        bad_rows.summarise()


def _check(sources: Sequence[SourceSettings]) -> None:
    with_events = [source for source in sources if not source.is_timeless]
    if not with_events:
        raise InputError("every source has time = false, so there are no events")
    for source in sources:
        if not source.how.entity and (source.is_timeless or any(s.how.entity for s in sources)):
            raise InputError(f"{source.name}: say with entity which column names the entity")
        if len(with_events) > 1 and not (source.how.time or source.is_timeless):
            raise InputError(
                f"{source.name}: tables are merged by time, so name its column with time, or"
                " write time = false for what is known of each entity"
            )


class _Merger:
    def __init__(
        self,
        tables: Tables,
        index: EntityIndex,
        channels: Sequence[Channel],
        event_ids: Collection[str],
        rejects: Rejects,
        notice: Notice,
    ) -> None:
        self._tables, self._sources, self._index = tables, tables.sources, index
        self._channels, self._rejects, self._notice = channels, rejects, notice
        self._outcomes = {channel.name for channel in channels if channel.kind == OUTCOME}
        # The values that make a row an event of its own, and not just an outcome or a verdict.
        others = (c.name for c in channels if c.kind not in (OUTCOME, TIME))
        self._own_values = [CHANNEL + name for name in others if name not in event_ids]
        self._given: list[set[str]] = [set() for _ in self._sources]  # each table's channels
        self._facts: dict[str, pa.DataType] = {}  # the channels of the tables without a time
        self._sorter, self._tables_read = Sorter(), 0

    def fraction(self) -> float:
        """How far along the log is, from 0 to 1."""
        read, given = self._tables_read / len(self._sources), self._sorter.given
        return READING_SHARE * read + (1 - READING_SHARE) * given / max(self._sorter.total, 1)

    def steps(self) -> Iterator[Batch | str]:
        """Batches, and the name of each entity that is to be closed at that point."""
        with closing(self._sorter.sort(self._rows())) as ordered:
            for rows in filter(len, ev.whole_moments(ordered)):
                events = self._joined(rows)
                closes = self._closes(rows, events)
                events, start = self._with_facts(events), 0
                for stop, entity in [*closes, (len(events), None)]:
                    for first in range(start, stop, BATCH_EVENTS):
                        part = events[first : min(first + BATCH_EVENTS, stop)]
                        yield ev.to_batch(part, self._channels)
                    start = stop
                    if entity is not None:
                        yield entity

    def _rows(self) -> Iterator[pa.RecordBatch]:
        """The first step. Its notices come before any event is scored."""
        by_arrival, count = any(source.how.known_at for source in self._sources), 0
        for place, source in enumerate(self._sources):
            for rows in filter(len, self._tables.events(source, self._rejects)):
                columns = ev.columns_of(rows)
                columns.pop(ROW, None)
                values = {n: c for n, c in columns.items() if n.startswith(CHANNEL)}
                self._given[place].update(name.removeprefix(CHANNEL) for name in values)
                if source.is_timeless:
                    self._add_facts(source, rows["entity"], values)
                    self._add_entities(place, rows, np.zeros(len(rows), np.bool_))
                    continue
                if not source.how.is_sorted:  # it is the only table of events
                    columns[KNOWN] = arrays.to_arrow(count + np.arange(len(rows), dtype=np.float64))
                elif by_arrival and KNOWN not in columns:
                    columns[KNOWN] = columns["time"]
                columns[_TABLE] = arrays.to_arrow(np.full(len(rows), place, np.int8))
                rows, count = ev.events_of(columns), count + len(rows)
                self._add_entities(place, rows, _has_any(rows, self._own_values))
                yield rows
            self._tables_read += 1
        self._conclude()

    def _add_facts(
        self, source: SourceSettings, entities: pa.Array, values: dict[str, pa.Array]
    ) -> None:
        for name, column in values.items():
            channel = name.removeprefix(CHANNEL)
            if pa.types.is_list(column.type):
                raise InputError(f"{source.name}: {channel!r} needs a time; only can leave it out")
            self._facts[channel], known = column.type, arrays.to_arrow(ev.has_value(column))
            pairs = entities.filter(known).to_pylist(), column.filter(known).to_pylist()
            self._index.add_facts(channel, zip(*pairs, strict=True))

    def _add_entities(self, place: int, rows: pa.RecordBatch, is_event: arrays.Mask) -> None:
        if len(self._sources) == 1 or "entity" not in rows.schema.names:
            return
        names, codes = arrays.distinct(rows["entity"])
        first, last = np.full(len(names), np.inf), np.full(len(names), -np.inf)
        if is_event.any():
            np.minimum.at(first, codes[is_event], ev.order_of(rows)[is_event])
            np.maximum.at(last, codes[is_event], ev.order_of(rows)[is_event])
        spans = zip(names.to_pylist(), first.tolist(), last.tolist(), strict=True)
        self._index.add_entities(place, spans)

    def _conclude(self) -> None:
        """Refuse a channel that no table has, and say what each table gave."""
        every = set[str]().union(*self._given)
        for channel in self._channels:
            if channel.name not in every and not channel.optional and channel.kind != TIME:
                raise InputError(self._absence(channel))
        for place, source in enumerate(self._sources if len(self._sources) > 1 else ()):
            given = [c.name for c in self._channels if c.name in self._given[place]]
            total, alone, examples = self._index.unmatched(place)
            told = f"{source.name} gives {', '.join(given) or 'no channel'}"
            told += ", and closes episodes" * source.closes
            if alone:
                told += f"; {alone:,} of its {total:,} entities are in no other table, such as "
                told += ", ".join(map(shown, examples))
            self._notice(told + "; do the tables write their ids alike?" * (0 < alone == total))
        for channel_name, count, example in self._index.conflicts():
            self._notice(
                f"{count:,} entities, such as {shown(example)}, have several values of"
                f" {channel_name!r} without a time, of which the first is taken"
            )
        for name in self._outcomes.intersection(self._facts):
            self._notice(f"{name!r} has no time, so it is put on each entity's last event")

    def _absence(self, channel: Channel) -> str:
        advice = f'columns = {{{channel.name} = "..."}} gives the name that a table has for it'
        if channel.kind == OUTCOME:
            advice += f", and constants = {{{channel.name} = true}} makes each of its rows a yes"
        absence = f"no source has a column {channel.name!r}"
        if self._tables.codes:
            absence += f", and {no_such('code', channel.name, self._tables.codes)}"
        return f"{absence}. In a [[source]], {advice}"

    def _joined(self, rows: pa.RecordBatch) -> pa.RecordBatch:
        """The second step. A row that only closes an episode is no event."""
        table = arrays.to_numpy(rows[_TABLE], np.int8)
        values = [name for name in rows.schema.names if name.startswith((CHANNEL, MARK))]
        is_bare = [s.closes or not own for s, own in zip(self._sources, self._given, strict=True)]
        if (bare := np.array(is_bare)[table]).any():
            kept = ~bare | _has_any(rows, values)
            rows, table = rows.filter(arrays.to_arrow(kept)), table[kept]
        kinds = self._kinds()[table]
        if not len(rows) or kinds.min() == kinds.max():
            return rows
        event, first_rows = ev.group_kinds(rows, kinds)
        columns = {}
        for name, column in ev.columns_of(rows).items():
            chosen = (
                ev.first_rows_with_value(column, event, len(first_rows))
                if name in values
                else first_rows
            )
            columns[name] = ev.take(column, chosen)
        return ev.events_of(columns)

    def _kinds(self) -> ev.Rows:
        """A number for each table, which is the same for those that have a channel in common."""
        kinds = np.arange(len(self._sources))
        timed = [i for i, source in enumerate(self._sources) if not source.is_timeless]
        times = {channel.name for channel in self._channels if channel.kind == TIME}
        for i in timed:
            for j in (j for j in timed if (self._given[i] & self._given[j]) - times):
                kinds[kinds == kinds[j]] = kinds[i]
        return kinds

    def _closes(self, rows: pa.RecordBatch, events: pa.RecordBatch) -> list[tuple[int, str]]:
        """Each entity to close, with the number of events before that: all those of its time."""
        closing_tables = np.array([source.closes for source in self._sources])
        rows = rows.filter(arrays.to_arrow(closing_tables[arrays.to_numpy(rows[_TABLE], np.int8)]))
        if not len(rows):
            return []
        places = np.searchsorted(ev.order_of(events), ev.order_of(rows), "right")
        return list(zip(places.tolist(), rows["entity"].to_pylist(), strict=True))

    def _with_facts(self, events: pa.RecordBatch) -> pa.RecordBatch:
        """The third step. A fact is on each of an entity's events, as a join would put it.

        An outcome must not be known so early, and goes on the last. A channel that also has
        values with a time starts from its fact, on the first.
        """
        if not (self._facts and len(events)):
            return events
        distinct, codes = arrays.distinct(events["entity"])
        names, columns = distinct.to_pylist(), ev.columns_of(events)
        facts, is_event = self._index.facts(names), _has_any(events, self._own_values)
        timed = (
            own for s, own in zip(self._sources, self._given, strict=True) if not s.is_timeless
        )
        once = self._outcomes.union(*timed).intersection(self._facts)
        spans = self._index.spans(names) if once else {}
        for channel, values in facts.items():
            wanted, name = is_event, CHANNEL + channel
            if channel in once:
                is_last = channel in self._outcomes
                ends = np.array([spans[entity][is_last] for entity in names])[codes]
                wanted = _one_each(is_event & (ev.order_of(events) == ends), codes, is_last)
            listed = [values.get(entity) for entity in names]
            is_text = self._facts[channel] == pa.string()
            own = arrays.strings(listed) if is_text else arrays.to_arrow(np.array(listed, float))
            filled = ev.take(own, np.where(wanted, codes, -1))
            if name in columns:
                filled = pc.if_else(
                    arrays.to_arrow(ev.has_value(columns[name])), columns[name], filled
                )
            columns[name] = filled
        return ev.events_of(columns)


def _has_any(rows: pa.RecordBatch, names: Collection[str]) -> arrays.Mask:
    """The rows that have a value in one of these columns."""
    found = np.zeros(len(rows), np.bool_)
    for name in set(names).intersection(rows.schema.names):
        found |= ev.has_value(rows[name])
    return found


def _one_each(candidates: arrays.Mask, entity: np.ndarray, is_last: bool) -> arrays.Mask:
    """Of these rows, only each entity's first or last."""
    rows = np.flatnonzero(candidates)[:: -1 if is_last else 1]
    chosen = np.zeros(len(candidates), np.bool_)
    chosen[rows[np.unique(entity[rows], return_index=True)[1]]] = True
    return chosen
