"""A model bound to its arrays: events go into buffers, and one call steps them all."""

from typing import NamedTuple

import numpy as np

from streamcat.channels.layout import ITEM, Array, Arrays, buffers, take
from streamcat.channels.part import Binding
from streamcat.channels.signals import Events
from streamcat.engine.model import ENTITY, Model, Parts
from streamcat.kernels.program import Program
from streamcat.kernels.rows import copy_rows, fill_rows
from streamcat.kernels.turns import BatchRunner, Columns


class Work(NamedTuple):
    """E events of one shard."""

    row: Array
    key: Array
    time: Array
    inputs: Parts

    def take(self, picks: Array) -> "Work":
        """Some of the events."""
        inputs = {part: take(own, picks) for part, own in self.inputs.items()}
        return Work(self.row[picks], self.key[picks], self.time[picks], inputs)


class Runner:
    """It steps up to `room` events at a time.

    Given the `originals`, it steps each event on a copy of its entity, a blank one for row -1.
    With `asking`, as in `Events`, the channels only forecast and nothing else runs after them.
    """

    def __init__(
        self,
        model: Model,
        room: int,
        state: Parts,
        populations: Parts,
        statistics: Parts,
        originals: Parts | None = None,
        asking: int = 0,
    ) -> None:
        self.stale = False
        self._state = state  # `copy_rows` knows some of its arrays only by their address
        parts, writers = model.parts.items(), model.writers(room)
        self.inputs = model.new_inputs(populations, room)
        self.outputs = {
            name: buffers(part.output_layout(populations[name]), room) for name, part in parts
        }
        self.has_items = any(name.startswith(ITEM) for own in self.inputs.values() for name in own)
        self.signals = signals = writers[ENTITY].signals
        self.events = Events(
            *(np.zeros(room, np.int64), np.zeros(room, np.uint64), np.zeros(room), np.zeros(room)),
            self.outputs[ENTITY]["n"],
            np.zeros((room, len(model.kinds)), np.uint8),
            np.zeros((room, len(model.settings.covariates), 2), np.uint64),
            asking,
        )
        for j, name in enumerate(model.kinds):
            reported = ("p", "surprise", "tail", "code")
            own = self.outputs[name]  # a kind may keep a column's name for a pooled score
            own |= {"own_" * (key in own) + key: getattr(signals, key)[j] for key in reported}

        outputs = (a for own in self.outputs.values() for a in _by_event(own).values())
        blanks = [(array, _blank(array)) for array in outputs]
        blanks += [(array, np.nan) for array in (signals.triggers, signals.features)]
        calls = [fill_rows(blanks)]
        self.outputs[ENTITY]["key"] = self.events.key  # passed through, and so not blanked
        if originals is not None:
            sources = [originals[part][name] for part, own in state.items() for name in own]
            targets = [array for own in state.values() for array in own.values()]
            calls.append(copy_rows(sources, targets, self.events.row))
        groups = (state, populations, statistics, self.inputs, self.outputs)
        bound = [
            (part, Binding._make([*(group[name] for group in groups), self.events, writers[name]]))
            for name, part in parts
            if not (asking and name in model.last_parts)
        ]
        calls += [call for part, arrays in bound for call in part.calls(arrays)]
        calls += [call for part, arrays in bound for call in part.calls_with_context(arrays)]
        self.program = Program(calls)
        self._batch_runner: BatchRunner | None = None

    def release(self) -> None:
        """Let go of the arrays, which are about to be replaced."""
        self.stale = True
        del self.program, self._state, self._batch_runner

    def run(self, work: Work) -> Parts:
        """Step any number of events. Returns each part's columns, valid until the next call."""
        size, room, given = len(work.row), len(self.events.row), self._given(work)
        if size <= room and not self.has_items:
            for buffer, column in given:
                buffer[:size] = column
            self.program.run(size)
            return {
                part: {n: a[:size] for n, a in own.items()} for part, own in self.outputs.items()
            }

        columns = {
            part: {
                name: np.empty((size, *a.shape[1:]), a.dtype) for name, a in _by_event(own).items()
            }
            for part, own in self.outputs.items()
        }
        wanted = [(self.outputs[p][n], a) for p, own in columns.items() for n, a in own.items()]
        ragged = {
            part: _Ragged(own, self.inputs[part], self.outputs[part])
            for part, own in work.inputs.items()
            if any(name.startswith(ITEM) for name in own)
        }
        start = 0
        while start < size:
            stop = min([start + room, size, *(items.reach(start) for items in ragged.values())])
            for buffer, column in given:
                buffer[: stop - start] = column[start:stop]
            for items in ragged.values():
                items.put(start, stop)
            self.program.run(stop - start)
            for buffer, column in wanted:
                column[start:stop] = buffer[: stop - start]
            for items in ragged.values():
                items.get(stop - start)
            start = stop
        return columns | {part: columns[part] | items.outputs() for part, items in ragged.items()}

    def columns(self, work: Work, outputs: Parts) -> Columns:
        """For a `batch_runner` of this runner or of its like. The events have no items."""
        given = [np.ascontiguousarray(new, own.dtype) for own, new in self._given(work)]
        return Columns(given, [outputs[p][n] for p, own in self.outputs.items() for n in own])

    def batch_runner(self, work: Work) -> BatchRunner:
        """The way through the program for events like these."""
        if self._batch_runner is None:
            inputs = [buffer for buffer, _ in self._given(work)]
            outputs = [buffer for own in self.outputs.values() for buffer in own.values()]
            self._batch_runner = BatchRunner(self.program, len(self.events.row), inputs, outputs)
        return self._batch_runner

    def _given(self, work: Work) -> list[tuple[Array, Array]]:
        """Each buffer that has a row for each event, with the column that goes through it."""
        events = self.events
        given = [(events.row, work.row), (events.key, work.key), (events.time, work.time)]
        for part, own in work.inputs.items():
            given += [(self.inputs[part][name], column) for name, column in _by_event(own).items()]
        return given


class _Ragged:
    """Takes one part's arrays that have a row for each item through its buffers."""

    def __init__(self, given: Arrays, inputs: Arrays, outputs: Arrays) -> None:
        self._starts = np.append(0, given["size"].cumsum())
        self._inputs = [(inputs[name], given[name]) for name in given if name.startswith(ITEM)]
        self._outputs = outputs
        self._pieces: dict[str, list[Array]] = {n: [] for n in outputs if n.startswith(ITEM)}

    def reach(self, start: int) -> int:
        """The first event from `start` on whose items no longer fit."""
        room = len(self._inputs[0][0])
        return int(np.searchsorted(self._starts, self._starts[start] + room, "right")) - 1

    def put(self, start: int, stop: int) -> None:
        first, last = self._starts[start], self._starts[stop]
        for buffer, column in self._inputs:
            buffer[: last - first] = column[first:last]

    def get(self, events: int) -> None:
        for name, pieces in self._pieces.items():
            pieces.append(self._outputs[name][: self._outputs["size"][:events].sum()].copy())

    def outputs(self) -> Arrays:
        return {name: np.concatenate(pieces) for name, pieces in self._pieces.items()}


def _by_event(arrays: Arrays) -> Arrays:
    return {name: array for name, array in arrays.items() if not name.startswith(ITEM)}


def _blank(array: Array) -> float:
    return 0 if array.ndim > 1 else np.nan if array.dtype.kind == "f" else -1
