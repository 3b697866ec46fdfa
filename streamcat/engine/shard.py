"""One worker's share of the entities: their rows, and the statistics of their key groups."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamcat.channels.layout import Array, corner, widen, zeros
from streamcat.channels.part import SCORE
from streamcat.engine.growing import grow
from streamcat.engine.model import Model, Parts, Schema
from streamcat.engine.runner import Runner, Work
from streamcat.kernels.rows import joined_rows

# Events stepped at a time: few enough to stay in the cache, and no power of two, so that the
# buffers of different channels do not fall on the same cache lines.
ROOM = 2000
TURN = 250  # events that a thread takes at a time while another may help it
_PEEK_ROOM = 16  # each needs a copy of its entity
_MAX_RUNNERS = 6


class Shard:
    """Steps the rows that it is told to. It knows neither entities' names nor labels."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._rows = 0
        self._runners: dict[object, Runner] = {}  # by the arguments of `runner` or `runner_for`
        self._state: Parts = {name: {} for name in model.parts}
        self._statistics: Parts = {name: {} for name in model.parts}
        self._sums = [self._statistics] * 2

    def publish(self, populations: Parts) -> None:
        """Use a population model that may have more labels, and so need wider arrays."""
        self._populations = populations
        self._resize(self._rows)
        layouts = self._model.statistics_layouts(populations).items()
        self._statistics = {name: widen(self._statistics[name], own) for name, own in layouts}
        self._sums = [_picked(self._statistics, scores) for scores in (False, True)]

    def step(self, work: Work) -> Parts:
        """Score and learn. Returns each part's columns, valid until the next call."""
        return self.runner(remember=True).run(work)

    def runner_for(self, helper: "Shard") -> Runner:
        """With which another shard's thread steps some of these rows, into its own statistics."""
        if helper not in self._runners:
            bound = (self._state, self._populations, helper._statistics)
            self._runners[helper] = Runner(self._model, TURN, *bound)
        return self._runners[helper]

    def peek(self, work: Work) -> Parts:
        """Score each event on its own copy of its entity, a blank one where the row is -1."""
        return self.runner(remember=False).run(work)

    def forecast(self, work: Work, items: int) -> Parts:
        """Like `peek`, but each channel only forecasts what such an event would bring."""
        return self.runner(remember=False, asking=items).run(work)

    def runner(self, remember: bool, asking: int = 0) -> Runner:
        """The model, bound to the present arrays."""
        if (remember, asking) not in self._runners:
            model, populations = self._model, self._populations
            if remember:
                runner = Runner(model, ROOM, self._state, populations, self._statistics)
            else:
                if len(self._runners) > _MAX_RUNNERS:
                    self._release_runners()
                room, layouts = 1 if asking else _PEEK_ROOM, model.state_layouts(populations)
                copies = {name: zeros(own, room) for name, own in layouts.items()}
                ignored = {
                    n: zeros(own) for n, own in model.statistics_layouts(populations).items()
                }
                runner = Runner(model, room, copies, populations, ignored, self._state, asking)
            self._runners[remember, asking] = runner
        return self._runners[remember, asking]

    def statistics(self, scores: bool = False) -> Parts:
        """The sums since `begin_period`, or the scores. Valid until the next call."""
        return self._sums[scores]

    def set_statistics(self, sums: Parts, scores: bool) -> None:
        """Take over what `statistics` gave before a restart, as far as it still applies."""
        for part, own in self.statistics(scores).items():
            for name, stored in sums.get(part, {}).items():
                if name in own and own[name].shape == stored.shape:
                    own[name][...] = stored

    def begin_period(self, populations: Parts) -> None:
        """Use the population model that the statistics so far have been merged into."""
        for part, own in populations.items():
            if own is not self._populations[part]:  # it came from another process
                for name, array in own.items():
                    self._populations[part][name][...] = array
        for own in self.statistics().values():
            for array in own.values():
                array.fill(0)

    def reserve(self, rows: int) -> None:
        """Have at least this many rows."""
        if rows > self._rows:
            self._resize(rows)

    def release(self) -> None:
        """Give back the memory of all rows, none of which may be in use."""
        self._state = {name: {} for name in self._model.parts}
        self._resize(0)

    def read(self, rows: Array, names: Sequence[str] | None = None) -> Parts:
        """Copies of these rows' arrays, or of the named ones."""
        return {
            part: {name: array[rows] for name, array in own.items() if not names or name in names}
            for part, own in self._state.items()
        }

    def dump(self, rows: Array) -> Array:
        """(rows, bytes) under the current schema."""
        return joined_rows([array for own in self._state.values() for array in own.values()], rows)

    def load(self, rows: Array, dumped: Array, schema: Schema) -> None:
        """Fill blank rows from a dump, which may date from fewer labels or other settings."""
        start = 0
        for part, name, dtype, shape, *moves in schema:
            stop = start + np.dtype(dtype).itemsize * math.prod(shape)
            if name in self._state.get(part, ()):  # else the settings have since dropped it
                values = dumped[:, start:stop].copy().view(dtype).reshape(len(rows), *shape)
                if values.dtype != self._state[part][name].dtype:
                    values = self._model.parts[part].upgrade(name, values)
                if moves:
                    values = _moved(values, moves[0])
                self._state[part][name][corner((self._rows, *values.shape[1:]))][rows] = values
            start = stop

    def erase(self, rows: Array) -> None:
        """Make rows blank."""
        for own in self._state.values():
            for array in own.values():
                array[rows] = 0

    def _release_runners(self) -> None:
        while self._runners:
            self._runners.popitem()[1].release()

    def _resize(self, rows: int) -> None:
        self._release_runners()  # they would keep the old arrays alive
        for part, layout in self._model.state_layouts(self._populations).items():
            for name, (dtype, shape) in layout.items():  # one at a time, to hold little twice
                grow(self._state[part], name, dtype, (rows, *shape))
        self._rows = rows


def _picked(statistics: Parts, scores: bool) -> Parts:
    return {
        part: {n.removeprefix(SCORE): a for n, a in own.items() if n.startswith(SCORE) == scores}
        for part, own in statistics.items()
    }


def _moved(values: Array, moves: Sequence[Any]) -> Array:
    """Each new column from the stored one that its move names, or else from its blank."""
    moved = np.empty((len(values), len(moves)), values.dtype)
    for column, (place, blank) in enumerate(moves):
        moved[:, column] = blank if place < 0 else values[:, place]
    return moved
