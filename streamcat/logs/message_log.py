"""A file of messages as batches of events, with its discharges between them."""

import itertools
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing

import numpy as np
import orjson
import pyarrow as pa

from streamcat.config.channel import TIME, Channel
from streamcat.config.log_format import LogFormat
from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.limits import CHUNK_RECORDS, MAX_COLUMNS
from streamcat.formats.messages.mapping import Mapper, Value
from streamcat.formats.messages.repeats import Repeats
from streamcat.formats.names import Notice, fold, shown
from streamcat.logs.events import whole_moments
from streamcat.logs.files.messages import Row, read_rows
from streamcat.logs.order import Sorter
from streamcat.logs.reader import no_such
from streamcat.logs.rejects import Rejects
from streamcat.logs.source import Source
from streamcat.values.batch import Batch, Problem
from streamcat.values.events import batch_from_checked
from streamcat.values.rules import OFFERS


class MessageFile:
    """HL7 is taken in file order, as a feed gives it. FHIR, which has no order, is sorted."""

    def __init__(
        self,
        kind: str,
        source: Source,
        channels: Sequence[Channel],
        how: LogFormat,
        notice: Notice,
        rejects: Rejects,
    ) -> None:
        self._channels, self._notice, self._rejects = channels, notice, rejects
        self._mapper, self._repeats = Mapper(channels, how.messages, {}), Repeats()
        self._rows, self._source = read_rows(kind, source, how, notice), source
        self.sorter = Sorter() if kind == "fhir" else None
        self._passed = Counter[str]()  # by the kind of message
        self._codes: dict[str, None] = {}
        self._found: set[str] = set()
        self._repeated = self._closes = 0
        for name in how.messages.units:
            if fold(name) not in {fold(channel.name) for channel in channels}:
                notice(f"messages.units names {name!r}, which is no channel that is read")

    def steps(self) -> Generator[Batch | str, None, None]:
        """Batches, and the name of each entity that is to be closed at that point."""
        held: list[dict[str, object]] = []
        streams = self._source.is_pipe and not self.sorter
        for step in self._sorted(self.sorter) if self.sorter else self._as_they_come():
            held += () if isinstance(step, str) else step
            if held and (isinstance(step, str) or streams or len(held) >= CHUNK_RECORDS):
                yield batch_from_checked(held, self._channels)
                held = []
            if isinstance(step, str):
                yield step
        if held:
            yield batch_from_checked(held, self._channels)

    def _as_they_come(self) -> Iterator[list[dict[str, object]] | str]:
        for values, close in self._checked():
            yield self._mapper.events(values) if close is None else close

    def _sorted(self, sorter: Sorter) -> Iterator[list[dict[str, object]]]:
        values = (value for own, _ in self._checked() for value in own)
        with closing(sorter.sort(_packed(values))) as ordered:
            for part in whole_moments(ordered):
                texts = part["value"].to_pylist()
                yield self._mapper.events(Value(*orjson.loads(text)) for text in texts)

    def _checked(self) -> Iterator[tuple[list[Value], str | None]]:
        for row in self._rows:
            if self._repeats.seen(row.content.key):
                self._repeated += 1
            else:
                yield self._values(row), row.content.close
        self._conclude()

    def _values(self, row: Row) -> list[Value]:
        content, problems = row.content, list[Problem]()
        values = list(self._mapper.values(content, problems, row.number))
        if problems:
            self._rejects.add(problems, lambda _: row.text())
        self._found.update(value.channel for value in values)
        self._closes += content.close is not None
        if len(self._codes) < MAX_COLUMNS:
            self._codes |= dict.fromkeys(own.names[0] for own in content.observations)
        is_other = content.kind not in ("ADT^A03", "Observation") and content.kind[:3] != "ORU"
        if content.kind and is_other and len(self._passed) < MAX_COLUMNS:
            self._passed[content.kind] += 1
        return values

    def _conclude(self) -> None:
        if self._repeated:
            self._notice(f"passed over {self._repeated:,} that had come before")
        if self._passed:
            kinds = (f"{count:,} {shown(kind)}" for kind, count in self._passed.most_common(5))
            self._notice(f"passed over {', '.join(kinds)}{' and others' * (len(self._passed) > 5)}")
        if self._rejects.rows and not self._found and not self._closes:
            raise InputError(f"none of its rows can be used ({self._rejects.rows:,} rejected)")
        absent = [c.name for c in self._channels if c.name not in self._found and _is_expected(c)]
        if absent and self._codes:
            advice = no_such("code", absent[0], self._codes) + ". [messages.channels] renames them"
            if not self._found:
                raise InputError(advice)
            self._notice(f"no value came for {', '.join(map(shown, absent[:10]))}: {advice}")


def _is_expected(channel: Channel) -> bool:
    return not (channel.optional or channel.kind == TIME or channel.rule == OFFERS)


def _packed(values: Iterable[Value]) -> Iterator[pa.RecordBatch]:
    values = iter(values)
    while some := list(itertools.islice(values, CHUNK_RECORDS)):
        time = arrays.to_arrow(np.array([value.time for value in some], np.float64))
        texts = arrays.strings([orjson.dumps(tuple(value)).decode() for value in some])
        yield pa.RecordBatch.from_arrays([time, texts], ["time", "value"])
