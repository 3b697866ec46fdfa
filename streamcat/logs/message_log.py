"""A file of messages as batches of events, with its discharges between them.

A file is read to its end before its first event is given. What a later message corrects, withdraws,
cancels or merges is therefore put right before it is scored. Meanwhile the observations wait in a
temporary file, and only those amendments are held in memory.
"""

import itertools
import marshal
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import orjson
import pyarrow as pa

from streamcat.config.channel import TIME, Channel
from streamcat.config.log_format import LogFormat
from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.limits import CHUNK_RECORDS
from streamcat.formats.messages import MessageReader
from streamcat.formats.messages.content import Content, Patient
from streamcat.formats.messages.mapping import Selected, Value, worded
from streamcat.formats.messages.memory import Memory
from streamcat.formats.names import Notice, fold, shown
from streamcat.logs.events import whole_moments
from streamcat.logs.files.messages import Row, read_rows
from streamcat.logs.order import Sorter
from streamcat.logs.reader import no_such
from streamcat.logs.rejects import Rejects
from streamcat.logs.source import Source
from streamcat.values.batch import Batch, Problem
from streamcat.values.events import batch_from_checked
from streamcat.values.marks import CORRECTED, WITHDRAWN
from streamcat.values.recent import RecentKeys
from streamcat.values.rules import OFFERS

_SPOOLED_BYTES = 2**23  # that wait in memory before a temporary file is made
_LISTED = 10  # codes, or other things that were passed over, in the notices


class _Waiting(NamedTuple):
    """What one message holds for the channels. All its fields are plain data."""

    number: int
    selected: list[Any]  # each a `Selected`
    closes: list[str]
    problems: list[Any]  # each a `Problem`
    text: str  # only if rejects are saved


class MessageFile:
    """HL7 is taken in file order, as a feed gives it. FHIR, which has no order, is sorted.

    HL7 from a pipe may never end, so it is read just as a bridge would read it.
    """

    def __init__(
        self,
        kind: str,
        source: Source,
        channels: Sequence[Channel],
        how: LogFormat,
        notice: Notice,
        rejects: Rejects,
        memory: Memory,
    ) -> None:
        self._channels, self._notice, self._rejects = channels, notice, rejects
        self._reader = MessageReader(channels, how, memory, notice)
        self._mapper, self._read_rows = (
            self._reader.mapper,
            partial(read_rows, kind, source, how, notice),
        )
        self.sorter = Sorter() if kind == "fhir" else None
        self._streams = source.is_pipe and not self.sorter
        self._found: set[str] = set()  # the channels that have had a value
        self._is_usable = self._has_merges = False
        self._survivor = self._mapper.patients.follow

        self._amended: dict[bytes, Selected | None] = {}  # by token; None if it was withdrawn
        self._given: set[bytes] = set()  # those of the tokens that have been dealt with
        self._discharges: dict[str, int] = {}  # each entity's latest, by its message's number
        self._cancelled: set[int] = set()  # the numbers of the discharges that were taken back
        for name in how.messages.units:
            if fold(name) not in {fold(channel.name) for channel in channels}:
                notice(f"messages.units names {name!r}, which is no channel that is read")

    def steps(self) -> Iterator[Batch | str]:
        """Batches, and the name of each entity that is to be closed at that point."""
        held: list[dict[str, Any]] = []
        for step in self._sorted(self.sorter) if self.sorter else self._in_file_order():
            held += () if isinstance(step, str) else step
            if held and (isinstance(step, str) or self._streams or len(held) >= CHUNK_RECORDS):
                yield batch_from_checked(held, self._channels)
                held = []
            if isinstance(step, str):
                yield step
        if held:
            yield batch_from_checked(held, self._channels)

    def _in_file_order(self) -> Iterator[list[dict[str, Any]] | str]:
        for values, closes in self._checked():
            yield self._mapper.events(values)
            yield from closes

    def _sorted(self, sorter: Sorter) -> Iterator[list[dict[str, Any]]]:
        values = (value for values, _ in self._checked() for value in values)
        with closing(sorter.sort(_packed(values))) as ordered:
            for part in whole_moments(ordered):
                texts = part["value"].to_pylist()
                yield self._mapper.events(Value(*orjson.loads(text)) for text in texts)

    def _checked(self) -> Iterator[tuple[list[Value], list[str]]]:
        """Each message's values as they finally stand, and the entities that it closes."""
        messages = self._selected()
        for message in messages if self._streams else _after_all(messages):
            problems = [Problem(*problem) for problem in message.problems]
            selected = [Selected(*one) for one in message.selected]
            closes = [] if message.number in self._cancelled else message.closes
            if not self._streams:
                selected = list(self._final_versions(selected))
                closes = list(map(self._survivor, closes))
            values = [self._mapper.check(one, problems, message.number) for one in selected]
            if problems:
                self._rejects.add(problems, lambda _, text=message.text: text)  # type: ignore[misc]
            self._reader.memory.take_moves()
            yield values, closes
        self._conclude()

    def _selected(self) -> Iterator[_Waiting]:
        keys = RecentKeys[bytes]()
        for row in self._read_rows(is_trial=not self._reader.memory.has_state):
            if row.content.key and keys.seen(row.content.key):
                self._mapper.count("passed over {} that had come before")
            else:
                yield self._select(row)

    def _select(self, row: Row) -> _Waiting:
        problems: list[Problem] = []
        selected = self._mapper.select(row.content, problems, row.number)
        self._found.update(one.channel for one in selected)
        if self._streams:
            closes = self._reader.closes(row.content)
        else:
            closes = self._amend_entities(row.content, row.number)
            for one in selected:
                if one.token and one.mark & (CORRECTED | WITHDRAWN):
                    self._amended[one.token] = one if one.mark & CORRECTED else None
        self._is_usable |= bool(closes) or any(not one.fault for one in selected)
        self._reader.memory.take_moves()
        text = row.text() if self._rejects.saves and (selected or problems) else ""
        return _Waiting(row.number, [*map(tuple, selected)], closes, [*map(tuple, problems)], text)

    def _amend_entities(self, content: Content, number: int) -> list[str]:
        """Note a message's merges and its cancelled discharge. Returns whom it discharges."""
        for retired, survivor in content.merges:
            self._merge(retired, survivor)
        if content.readmitted:
            entity = self._mapper.entity_of(content.readmitted)
            if entity in self._discharges:
                self._cancelled.add(self._discharges.pop(entity))
                self._mapper.count("applied {} cancelled discharges")
            else:
                self._mapper.count("could not apply {} cancelled discharges, which came earlier")
        if not content.discharged:
            return []
        entity = self._mapper.entity_of(content.discharged)
        self._discharges[entity] = number
        return [entity]

    def _merge(self, retired: Patient, survivor: Patient) -> None:
        """Give all the retired patient's events to the survivor, the earlier ones too."""
        patients, self._has_merges = self._mapper.patients, True
        old = patients.find(retired)
        is_scored = old is not None and patients.was_stored(retired)
        if is_scored and not patients.find(survivor):  # its history is in a state, under that name
            self._reader.closes(Content(merges=[(retired, survivor)]))
            return
        kept = patients.entity_of(survivor)
        if old and old != kept:
            patients.merge(old, kept)
        patients.assign(retired, kept)
        self._mapper.count("applied {} merges of patients")

    def _final_versions(self, selected: list[Selected]) -> Iterator[Selected]:
        """Each observation's last version, in the place of its first."""
        for one in selected:
            if one.token and one.token in self._amended:
                final, is_first = self._amended[one.token], one.token not in self._given
                self._given.add(one.token)
                # With a mark, even its first version here amends one that a state has scored.
                if not is_first or not (final or one.mark):
                    continue
                withdrawal = one._replace(value=None, mark=WITHDRAWN, fault="")
                one = final._replace(mark=one.mark) if final else withdrawal
            yield one._replace(entity=self._survivor(one.entity)) if self._has_merges else one

    def _conclude(self) -> None:
        counts, codes = self._mapper.counts, self._mapper.codes
        for sentence, count in counts.most_common(2 * _LISTED):
            self._notice(worded(sentence, count))
        if self._rejects.rows and not self._is_usable:
            raise InputError(f"none of its rows can be used ({self._rejects.rows:,} rejected)")
        absent = [c.name for c in self._channels if c.name not in self._found and _is_expected(c)]
        if absent and (codes or self._found):
            known = [*codes, *sorted(self._found)]
            advice = no_such("code", absent[0], known) + ". [messages.channels] renames them"
            if not self._found:
                raise InputError(advice)
            self._notice(f"no value came for {', '.join(map(shown, absent[:_LISTED]))}: {advice}")
        elif codes:
            listed = (f"{count:,} of {shown(code)}" for code, count in codes.most_common(_LISTED))
            others = f" and {len(codes) - _LISTED:,} other codes" * (len(codes) > _LISTED)
            self._notice(f"no channel takes these observations: {', '.join(listed)}{others}")


def _is_expected(channel: Channel) -> bool:
    return not (channel.optional or channel.kind == TIME or channel.rule == OFFERS)


def _after_all(messages: Iterator[_Waiting]) -> Iterator[_Waiting]:
    """The same messages, of which the first is given only when the last has been read."""
    with tempfile.SpooledTemporaryFile(_SPOOLED_BYTES, prefix="streamcat-") as spool:
        sizes = []
        while some := [tuple(message) for message in itertools.islice(messages, 256)]:
            try:
                sizes.append(spool.write(marshal.dumps(some)))
            except OSError as error:
                raise InputError(
                    f"cannot write to {tempfile.gettempdir()}: {error.strerror};"
                    " set TMPDIR to a folder with room"
                ) from None
        spool.seek(0)
        for size in sizes:
            yield from map(_Waiting._make, marshal.loads(spool.read(size)))


def _packed(values: Iterable[Value]) -> Iterator[pa.RecordBatch]:
    """Values for the sorter. One whose time could not be read stays beside the value before it."""
    values, latest = iter(values), 0.0
    while some := list(itertools.islice(values, CHUNK_RECORDS)):
        times = [latest := latest if value.time is None else value.time for value in some]
        time = arrays.to_arrow(np.array(times, np.float64))
        texts = arrays.strings([orjson.dumps(tuple(value)).decode() for value in some])
        yield pa.RecordBatch.from_arrays([time, texts], ["time", "value"])
