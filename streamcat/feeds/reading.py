"""A lot's messages as jobs, and what was wrong with any of them."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from streamcat.config.log_format import LogFormat
from streamcat.feeds.rejects import Reject
from streamcat.feeds.source import Lot, Origin, Verdict
from streamcat.feeds.steps import Span, Step, Steps
from streamcat.formats.messages import MessageReader, Unreadable, split_hl7
from streamcat.formats.messages.memory import MOVES_AT_ONCE, Memory, in_portions
from streamcat.formats.names import Notice
from streamcat.values.batch import Problem
from streamcat.values.rules import Input
from streamcat.wire.requests import Job

UNITS = "unit/"  # and a channel's name: the cursor in which the second release kept its unit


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
            span = Span(lot, reading.verdicts, 0, len(payloads), None)
            reading.jobs = [Steps(span, 0, found[0])]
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
        span, note_count = Span(reading.lot, reading.verdicts, 0, 0, []), 0
        for index in range(len(reading.lot.payloads)):
            steps = self._steps(reading, index)
            moves, *overflow = in_portions(self._reader.memory.take_moves()) or [{}]
            if note_count + len(moves) > MOVES_AT_ONCE:
                yield from span.jobs(self._inputs)
                span, note_count = Span(reading.lot, reading.verdicts, index, index, []), 0
            span.add(steps, moves)
            note_count += len(moves)
            if overflow:  # of a very large message; a crash here costs no event, only its notes
                yield from span.jobs(self._inputs)
                yield from (Job.whole("score", {"events": [], "cursors": m}) for m in overflow)
                span, note_count = Span(reading.lot, reading.verdicts, index + 1, index + 1, []), 0
        yield from span.jobs(self._inputs)

    def _steps(self, reading: Reading, index: int) -> list[Step]:
        if (payload := reading.lot.payloads[index]) is None:
            return []
        origin, steps = reading.lot.origin(index), list[Step]()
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
                steps.append(Step(index, len(steps), what, key))
        return steps[origin.applied :]


class _NoMessages(Lot):
    """The lot of the jobs that time brings about, and no message."""

    payloads = ()

    def origin(self, index: int) -> Origin:
        raise IndexError(index)

    def acknowledge(self, verdicts: Mapping[int, Verdict]) -> None:
        pass


def _pieces(payload: bytes, origin: Origin) -> list[bytes]:
    """One record may hold a batch of HL7 messages."""
    is_batch = payload.lstrip(b"\x0b\r\n ").startswith((b"MSH", b"FHS", b"BHS"))
    return split_hl7(payload) if is_batch and not origin.fault else [payload]
