"""A lot's messages as requests, each of which moves the cursors past its own events."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

from streamcat.config.log_format import LogFormat
from streamcat.feeds.rejects import Reject
from streamcat.feeds.source import Lot, Origin, Verdict
from streamcat.formats.messages import MessageReader, Unreadable, split_hl7
from streamcat.formats.messages.memory import MOVES_AT_ONCE, Memory, Moves, in_portions
from streamcat.formats.names import Notice
from streamcat.values.batch import Batch, Problem
from streamcat.values.events import batch_from_checked
from streamcat.values.rules import Input
from streamcat.wire.columns import write_columns
from streamcat.wire.protocol import Message
from streamcat.wire.requests import Fields, Job

UNITS = "unit/"  # and a channel's name: the cursor in which the second release kept its unit


class _Step(NamedTuple):
    """An event, or the name of an entity to close."""

    message: int
    place: int  # among the steps of its message
    what: Any
    key: bytes | None


@dataclass
class Reading:
    """What became of a lot. `counts` and `codes` are as a `Mapper` has them."""

    lot: Lot
    jobs: list[Job] = field(default_factory=list)  # at least one
    rejects: list[Reject] = field(default_factory=list)
    verdicts: dict[int, Verdict] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)
    codes: Counter[str] = field(default_factory=Counter)

    @property
    def unreadable(self) -> int:
        """The number of messages of which nothing could be used."""
        return sum(not verdict.readable for verdict in self.verdicts.values())

    def reject(self, index: int, problem: Problem, readable: bool = True) -> None:
        """Note a fault of one message."""
        _, column, reason = problem
        payload = self.lot.payloads[index] or b""
        self.rejects.append(Reject(self.lot.origin(index).place, reason, payload, column))
        self.verdicts.setdefault(
            index, Verdict(readable, f"{column}: {reason}" if column else reason)
        )


class LotReader:
    """Reads lots for these inputs. `stored` are the service's notes and its `UNITS` cursors."""

    def __init__(
        self, inputs: Sequence[Input], how: LogFormat, stored: Mapping[str, Any], notice: Notice
    ) -> None:
        self._inputs = inputs
        units = {n.removeprefix(UNITS): unit for n, unit in stored.items() if n.startswith(UNITS)}
        self._reader = MessageReader(inputs, how, Memory(stored), notice, units, time.time)

    def read(self, lot: Lot) -> Reading:
        """The jobs must be applied in order, and none after one that fails."""
        reading, payloads, mapper = Reading(lot), lot.payloads, self._reader.mapper
        mapper.counts, mapper.codes = reading.counts, reading.codes
        quick = lot.plain and None not in payloads
        if found := quick and self._reader.read_batch(payloads):  # type: ignore[arg-type]
            for problem in found[1]:
                reading.reject(problem.row, problem)
            reading.jobs = [_Span(reading, 0, len(payloads), None).score(found[0], 0)]
        else:
            reading.jobs = list(self._jobs(reading))
        return reading

    def due_discharges(self) -> Reading | None:
        """Jobs that close the episodes whose discharges have waited long enough, if any have."""
        waiting, reading = self._reader.discharges, Reading(_NoMessages())
        assert waiting
        for entity in waiting.due():
            waiting.release(entity)
            body = {"entity": entity, "cursors": self._reader.memory.take_moves()}
            reading.jobs.append(Job.whole("close", body))
        return reading if reading.jobs else None

    def _jobs(self, reading: Reading) -> Iterator[Job]:
        """Cut the lot into spans whose notes fit in one request, and make jobs of each."""
        span, note_count = _Span(reading, 0, 0, []), 0
        for index in range(len(reading.lot.payloads)):
            steps = self._steps(reading, index)
            moves, *overflow = in_portions(self._reader.memory.take_moves()) or [{}]
            if note_count + len(moves) > MOVES_AT_ONCE:
                yield from span.jobs(self._inputs)
                span, note_count = _Span(reading, index, index, []), 0
            span.add(steps, moves)
            note_count += len(moves)
            if overflow:  # of a very large message; a crash here costs no event, only its notes
                yield from span.jobs(self._inputs)
                yield from (Job.whole("score", {"events": [], "cursors": m}) for m in overflow)
                span, note_count = _Span(reading, index + 1, index + 1, []), 0
        yield from span.jobs(self._inputs)

    def _steps(self, reading: Reading, index: int) -> list[_Step]:
        if (payload := reading.lot.payloads[index]) is None:
            return []
        origin, steps = reading.lot.origin(index), list[_Step]()
        for piece in _pieces(payload, origin):
            try:
                if origin.fault:
                    raise Unreadable(origin.fault)
                message = self._reader.read(piece, origin.entity, origin.channel)
            except Unreadable as error:
                reading.reject(index, Problem(0, "", str(error)), readable=False)
                continue
            for problem in message.problems:
                reading.reject(index, problem)
            for place, what in enumerate([*message.events, *message.closes]):
                key = message.key and message.key + place.to_bytes(4)
                steps.append(_Step(index, len(steps), what, key))
        return steps[origin.applied :]


class _NoMessages(Lot):
    """The lot of the jobs that time brings about, and no message."""

    payloads = ()

    def origin(self, index: int) -> Origin:
        raise IndexError(index)

    def acknowledge(self, verdicts: Mapping[int, Verdict]) -> None:
        pass


class _Span:
    """The messages of a lot from `first` up to `end`. Without `steps`, each is one event.

    A message's notes move with its last step, so one that is applied in part is read again alike.
    """

    def __init__(self, reading: Reading, first: int, end: int, steps: list[_Step] | None) -> None:
        self._lot, self._verdicts = reading.lot, reading.verdicts
        self._first, self._end, self._steps = first, end, steps
        self._moves: dict[int, Moves] = {}  # by message

    def add(self, steps: list[_Step], moves: Moves) -> None:
        """Take in the next message."""
        assert self._steps is not None
        self._steps += steps
        self._moves[self._end] = moves
        self._end += 1

    def jobs(self, inputs: Sequence[Input]) -> Iterator[Job]:
        """A job for each run of events and for each discharge, and at least one."""
        first, every = 0, (step.what for step in self._steps or ())
        for closing, run in groupby(every, lambda what: type(what) is str):
            whats = list(run)
            if closing:
                for step, entity in enumerate(whats, first):
                    yield Job.whole("close", {"entity": entity, **self._progress(step, step + 1)})
            else:
                yield self.score(batch_from_checked(whats, inputs), first)
            first += len(whats)
        if not self._steps:
            yield Job.whole("score", {"events": [], **self._progress(0, 0)})

    def score(self, batch: Batch, first: int) -> Job:
        """The job for the events from step `first` on. The client may cut it anywhere."""

        def fields(start: int, stop: int) -> Fields:
            columns = write_columns(batch[start:stop])
            return Fields.of({"batch": columns, **self._progress(first + start, first + stop)})

        return Job("score", len(batch), fields, list)

    def _progress(self, start: int, stop: int) -> Message:
        """The fields of a request that holds these steps."""
        begin, end = self._boundary(start) if start else (self._first, 0), self._boundary(stop)
        before, after = self._lot.positions(*begin), self._lot.positions(*end)
        cursors: dict[str, list[Any]] = {name: [before[name], after[name]] for name in after}
        for index in range(begin[0], end[0]) if self._moves else ():
            for name, (old, new) in self._moves[index].items():
                cursors.setdefault(name, [old, new])[1] = new
        fields: Message = {"cursors": cursors}
        if rejected := sum(begin[0] <= index < end[0] for index in self._verdicts):
            fields["rejected"] = rejected
        if any(keys := [step.key for step in (self._steps or [])[start:stop]]):
            fields["once"] = keys
        return fields

    def _boundary(self, step: int) -> tuple[int, int]:
        """The message that a step belongs to, and its place there."""
        if self._steps is None:
            return step, 0
        return self._steps[step][:2] if step < len(self._steps) else (self._end, 0)


def _pieces(payload: bytes, origin: Origin) -> list[bytes]:
    """One record may hold a batch of HL7 messages."""
    is_batch = payload.lstrip(b"\x0b\r\n ").startswith((b"MSH", b"FHS", b"BHS"))
    return split_hl7(payload) if is_batch and not origin.fault else [payload]
