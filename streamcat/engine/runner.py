"""A model bound to its arrays: events go into buffers, and one call steps them all."""

from typing import NamedTuple

import numpy as np

from streamcat.channels.layout import Array, zeros
from streamcat.channels.part import Binding
from streamcat.channels.signals import Events
from streamcat.engine.model import ENTITY, Model, Parts
from streamcat.kernels.program import Program, copy_rows, fill_rows


class Work(NamedTuple):
    """E events of one shard."""

    row: Array
    key: Array
    time: Array
    inputs: Parts

    def take(self, picks: Array) -> "Work":
        """Some of the events."""
        inputs = {part: {n: a[picks] for n, a in own.items()} for part, own in self.inputs.items()}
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
        parts, outlets = model.parts.items(), model.outlets(room)
        self.inputs = model.new_inputs(populations, room)
        self.outputs = {
            name: zeros(part.output_layout(populations[name]), room) for name, part in parts
        }
        self.signals = signals = outlets[ENTITY].signals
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

        blanks = [(array, _blank(array)) for own in self.outputs.values() for array in own.values()]
        blanks += [(array, np.nan) for array in (signals.triggers, signals.features)]
        calls = [fill_rows(blanks)]
        if originals is not None:
            sources = [originals[part][name] for part, own in state.items() for name in own]
            targets = [array for own in state.values() for array in own.values()]
            calls.append(copy_rows(sources, targets, self.events.row))
        groups = (state, populations, statistics, self.inputs, self.outputs)
        bound = [
            (part, Binding._make([*(group[name] for group in groups), self.events, outlets[name]]))
            for name, part in parts
            if not (asking and name in model.last_parts)
        ]
        calls += [call for part, arrays in bound for call in part.calls(arrays)]
        calls += [call for part, arrays in bound for call in part.calls_with_context(arrays)]
        self.program = Program(calls)

    def release(self) -> None:
        """Let go of the arrays, which are about to be replaced."""
        self.stale = True
        del self.program

    def run(self, work: Work) -> Parts:
        """Step any number of events. Returns each part's columns."""
        size, room = len(work.row), len(self.events.row)
        given = [(self.events.row, work.row), (self.events.key, work.key)]
        given.append((self.events.time, work.time))
        given += [(self.inputs[p][n], a) for p, own in work.inputs.items() for n, a in own.items()]
        columns = {
            part: {name: np.empty((size, *a.shape[1:]), a.dtype) for name, a in own.items()}
            for part, own in self.outputs.items()
        }
        wanted = [(self.outputs[p][n], a) for p, own in columns.items() for n, a in own.items()]
        for start in range(0, size, room):
            rows, count = slice(start, start + room), min(room, size - start)
            for buffer, column in given:
                buffer[:count] = column[rows]
            self.program.run(count)
            for buffer, column in wanted:
                column[rows] = buffer[:count]
        return columns


def _blank(array: Array) -> float:
    return 0 if array.ndim > 1 else np.nan if array.dtype.kind == "f" else -1
