"""The events and discharges of a lot as jobs, each of which moves the cursors past its own."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array
from streamcat.feeds.source import Lot, Verdict
from streamcat.formats.messages.memory import Moves
from streamcat.values.batch import Batch, Text
from streamcat.values.events import batch_from_checked
from streamcat.values.rules import Input
from streamcat.wire.columns import write_columns
from streamcat.wire.protocol import Message
from streamcat.wire.requests import Fields, Job


class Step(NamedTuple):
    """An event, or the name of an entity to close."""

    message: int
    place: int  # among the steps of its message
    what: Any
    key: bytes | None


class Span:
    """The messages of a lot from `first` up to `end`. Without `steps`, each is one event.

    A message's notes move with its last step, so one that is applied in part is read again alike.
    """

    def __init__(
        self,
        lot: Lot,
        verdicts: Mapping[int, Verdict],
        first: int,
        end: int,
        steps: list[Step] | None,
    ) -> None:
        self.lot, self._verdicts = lot, verdicts
        self._first, self._end, self.steps = first, end, steps
        self._moves: dict[int, Moves] = {}  # by message

    def add(self, steps: list[Step], moves: Moves) -> None:
        """Take in the next message."""
        assert self.steps is not None
        self.steps += steps
        self._moves[self._end] = moves
        self._end += 1

    def jobs(self, inputs: Sequence[Input]) -> Iterator[Job]:
        """A job for each run of events and for each discharge, and at least one."""
        first, every = 0, (step.what for step in self.steps or ())
        for closing, run in groupby(every, lambda what: type(what) is str):
            whats = list(run)
            if closing:
                for step, entity in enumerate(whats, first):
                    yield Steps(self, step, entity)
            else:
                yield Steps(self, first, batch_from_checked(whats, inputs))
            first += len(whats)
        if not self.steps:
            yield Job.whole("score", {"events": [], **self.progress(0, 0)})

    def progress(self, start: int, stop: int) -> Message:
        """The cursors of a request that holds these steps, and its count of rejects."""
        begin, end = self.boundary(start) if start else (self._first, 0), self.boundary(stop)
        before, after = self.lot.positions(*begin), self.lot.positions(*end)
        cursors: dict[str, list[Any]] = {name: [before[name], after[name]] for name in after}
        for index in range(begin[0], end[0]) if self._moves else ():
            for name, (old, new) in self._moves[index].items():
                cursors.setdefault(name, [old, new])[1] = new
        fields: Message = {"cursors": cursors}
        if rejected := sum(begin[0] <= index < end[0] for index in self._verdicts):
            fields["rejected"] = rejected
        return fields

    def boundary(self, step: int) -> tuple[int, int]:
        """The message that a step belongs to, and its place there."""
        if self.steps is None:
            return step, 0
        return self.steps[step][:2] if step < len(self.steps) else (self._end, 0)


class Steps(Job):
    """A span's steps from `first` on: a run of events, or one entity to close.

    The client may cut it anywhere. Its methods count steps from its own first.
    """

    def __init__(self, span: Span, first: int, what: Batch | str) -> None:
        self._span, self._first, self._what, self.lot = span, first, what, span.lot
        self.entities = Text.of([what]) if isinstance(what, str) else what.entity
        self.parts: list[Job] = []  # in which it has gone to shards
        operation = "close" if isinstance(what, str) else "score"
        super().__init__(operation, len(self.entities), self._fields, list)

    def body(self, rows: Array | slice) -> Message:
        """The fields of a request with these steps, without its cursors."""
        what, steps = self._what, self._span.steps
        body = {"entity": what} if isinstance(what, str) else {"batch": write_columns(what[rows])}
        numbers = self._first + np.arange(self.events)[rows]
        keys = [steps[number].key for number in numbers.tolist()] if steps else []
        return {**body, "once": keys} if any(keys) else body

    def progress(self, start: int, stop: int) -> Message:
        """See `Span.progress`."""
        return self._span.progress(self._first + start, self._first + stop)

    def boundary(self, step: int) -> tuple[int, int]:
        """See `Span.boundary`."""
        return self._span.boundary(self._first + step)

    def places(self) -> tuple[Array, Array]:
        """The `boundary` of every step, as two arrays."""
        if (steps := self._span.steps) is None:
            return self._first + np.arange(self.events), np.zeros(self.events, np.int64)
        pairs = np.array([step[:2] for step in steps[self._first : self._first + self.events]])
        return pairs[:, 0], pairs[:, 1]

    def _fields(self, start: int, stop: int) -> Fields:
        return Fields.of(self.body(slice(start, stop)) | self.progress(start, stop))
