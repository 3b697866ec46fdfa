"""A lot's messages as requests, each of which moves the cursors past its own events."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

from streamcat.config.log_format import LogFormat
from streamcat.feeds.rejects import Reject
from streamcat.feeds.source import Lot, Origin, Verdict
from streamcat.formats.messages import MessageReader, Unreadable, split_hl7
from streamcat.values.batch import Batch, Problem
from streamcat.values.events import batch_from_checked
from streamcat.values.rules import Input
from streamcat.wire.columns import write_columns
from streamcat.wire.protocol import Message
from streamcat.wire.requests import Fields, Job

UNITS = "unit/"  # and a channel's name: the cursor that holds its unit


class _Step(NamedTuple):
    """An event, or the name of an entity to close."""

    message: int
    place: int  # among the steps of its message
    what: Any
    key: bytes | None


@dataclass
class Reading:
    """What became of a lot."""

    lot: Lot
    jobs: list[Job] = field(default_factory=list)  # at least one
    rejects: list[Reject] = field(default_factory=list)
    verdicts: dict[int, Verdict] = field(default_factory=dict)

    def reject(self, index: int, problem: Problem, readable: bool = True) -> None:
        """Note a fault of one message."""
        _, column, reason = problem
        payload = self.lot.payloads[index] or b""
        self.rejects.append(Reject(self.lot.origin(index).place, reason, payload, column))
        self.verdicts.setdefault(
            index, Verdict(readable, f"{column}: {reason}" if column else reason)
        )


class LotReader:
    """Reads for these inputs. `units` are the stored cursors of that name."""

    def __init__(self, inputs: Sequence[Input], how: LogFormat, units: dict[str, Any]) -> None:
        self._inputs = inputs
        self._stored_units = {name.removeprefix(UNITS): unit for name, unit in units.items()}
        self._reader = MessageReader(inputs, how, self._stored_units)

    def read(self, lot: Lot) -> Reading:
        """The jobs must be applied in order, and none after one that fails."""
        reading, payloads = Reading(lot), lot.payloads
        quick = lot.plain and None not in payloads
        if found := quick and self._reader.read_lot(payloads):  # type: ignore[arg-type]
            for problem in found[1]:
                reading.reject(problem.row, problem)
            reading.jobs = [_Cut(reading, None).score(found[0], 0)]
            return reading

        steps = [step for index in range(len(payloads)) for step in self._steps(reading, index)]
        cut, first, reading.jobs = _Cut(reading, steps), 0, self._new_units()
        for closing, run in groupby((step.what for step in steps), lambda what: type(what) is str):
            whats = list(run)
            if closing:
                reading.jobs += [cut.close(name, row) for row, name in enumerate(whats, first)]
            else:
                reading.jobs.append(cut.score(batch_from_checked(whats, self._inputs), first))
            first += len(whats)
        if not steps:
            reading.jobs.append(Job.whole("score", {"events": [], **cut.progress(0, 0)}))
        return reading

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
            for place, what in enumerate([message.close] if message.close else message.events):
                key = message.key and message.key + place.to_bytes(4)
                steps.append(_Step(index, len(steps), what, key))
        return steps[origin.applied :]

    def _new_units(self) -> list[Job]:
        """If another bridge has just stored one, this fails, and the lot is read again."""
        units = self._reader.units
        moves = {UNITS + name: [None, units[name]] for name in units.keys() - self._stored_units}
        self._stored_units = dict(units)
        return [Job.whole("score", {"events": [], "cursors": moves})] if moves else []


class _Cut:
    """Makes jobs of a lot's steps. Without `steps`, each message is one event."""

    def __init__(self, reading: Reading, steps: list[_Step] | None) -> None:
        self._lot, self._steps, self._verdicts = reading.lot, steps, reading.verdicts

    def score(self, batch: Batch, first: int) -> Job:
        """For the events from step `first` on. The client may cut it anywhere."""

        def fields(start: int, stop: int) -> Fields:
            columns = write_columns(batch[start:stop])
            return Fields.of({"batch": columns, **self.progress(first + start, first + stop)})

        return Job("score", len(batch), fields, list)

    def close(self, entity: str, step: int) -> Job:
        return Job.whole("close", {"entity": entity, **self.progress(step, step + 1)})

    def progress(self, start: int, stop: int) -> Message:
        """The fields of a request that holds these steps."""
        begin, end = self._boundary(start) if start else (0, 0), self._boundary(stop)
        before, after = self._lot.positions(*begin), self._lot.positions(*end)
        fields: Message = {"cursors": {name: [before[name], after[name]] for name in after}}
        if rejected := sum(begin[0] <= index < end[0] for index in self._verdicts):
            fields["rejected"] = rejected
        if any(keys := [step.key for step in (self._steps or [])[start:stop]]):
            fields["once"] = keys
        return fields

    def _boundary(self, step: int) -> tuple[int, int]:
        """The message that a step belongs to, and its place there."""
        if self._steps is None:
            return step, 0
        return self._steps[step][:2] if step < len(self._steps) else (len(self._lot.payloads), 0)


def _pieces(payload: bytes, origin: Origin) -> list[bytes]:
    """One record may hold a batch of HL7 messages."""
    is_batch = payload.lstrip(b"\x0b\r\n ").startswith((b"MSH", b"FHS", b"BHS"))
    return split_hl7(payload) if is_batch and not origin.fault else [payload]
