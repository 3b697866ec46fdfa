"""One worker's share of the entities: their rows, and the statistics of their key groups."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import (
    SCORE,
    Array,
    Arrays,
    Events,
    Layout,
    Processor,
    Step,
    corner,
    stable_hash,
    widen,
    zeros,
)
from streamcat.engine.alerts.rules import AlertRules, Signals
from streamcat.engine.arrivals import arrivals_layout, arrive, carry_forward
from streamcat.engine.settings import Settings

# Arrays come in parts: one for each channel, in order, then one for the entity as a whole.
Parts = list[Arrays]

# How a stored entity's bytes divide: the part, name, dtype and shape of each array.
Schema = list[tuple[int, str, str, Sequence[int]]]


class Work(NamedTuple):
    """E events of one shard."""

    row: Array
    key: Array
    time: Array
    values: Parts  # each channel's input

    def take(self, picks: Array) -> "Work":
        """Some of the events."""
        values = [{name: array[picks] for name, array in part.items()} for part in self.values]
        return Work(self.row[picks], self.key[picks], self.time[picks], values)


class Model(NamedTuple):
    """The stateless code that every shard runs."""

    settings: Settings
    processors: Sequence[Processor]
    rules: AlertRules

    def state_layouts(self, populations: Parts) -> list[Layout]:
        """One entity's arrays, part by part."""
        layouts = [o.state_layout(p) for o, p in zip(self.processors, populations, strict=False)]
        return [*layouts, self.rules.state_layout() | arrivals_layout(len(self.processors))]

    def statistics_layouts(self, populations: Parts) -> list[Layout]:
        """The statistics, part by part."""
        pairs = zip(self.processors, populations, strict=False)
        return [*(o.statistics_layout(p) for o, p in pairs), self.rules.statistics_layout()]

    def schema(self, populations: Parts) -> Schema:
        """How entities are stored under these populations."""
        return [
            (part, name, np.dtype(dtype).str, list(shape))
            for part, layout in enumerate(self.state_layouts(populations))
            for name, (dtype, shape) in layout.items()
        ]


class Shard:
    """Steps the rows that it is told to. It knows neither entities' names nor labels."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._rows = 0
        self._steps: list[Step] = []  # bound to the arrays, until those are replaced
        parts = len(model.processors) + 1
        self._state: Parts = [{} for _ in range(parts)]
        self._statistics: Parts = [{} for _ in range(parts)]
        self._ignored: Parts = []  # the statistics of events that are scored without learning
        names = [channel.name for channel in model.settings.channels]
        self._first_count = len(names) - len(model.settings.count)
        self._watches = [
            (names.index(watch.channel), stable_hash(watch.label), max(watch.above, 1e-12))
            for watch in model.settings.alerts.watch
        ]

    def publish(self, populations: Parts) -> None:
        """Use a population model that may have more labels, and so need wider arrays."""
        self._populations = populations
        self._resize(self._rows)
        layouts = self._model.statistics_layouts(populations)
        self._statistics = list(map(widen, self._statistics, layouts))
        self._ignored = []

    def step(self, work: Work) -> Parts:
        """Score and learn. Returns each part's columns."""
        self._steps = self._steps or self._bind(self._state, self._statistics)
        return self._run(self._steps, self._state[-1], self._statistics[-1], work)

    def peek(self, work: Work) -> Parts:
        """Score each event on its own copy of its entity, a blank one where the row is -1."""
        known = work.row >= 0
        layouts = self._model.state_layouts(self._populations)
        copies = [zeros(layout, len(known)) for layout in layouts]
        for copy, part in zip(copies, self._state, strict=True):
            for name, array in part.items():
                copy[name][known] = array[work.row[known]]
        if not self._ignored:
            self._ignored = list(map(zeros, self._model.statistics_layouts(self._populations)))
        work = work._replace(row=np.arange(len(known)))
        return self._run(self._bind(copies, self._ignored), copies[-1], self._ignored[-1], work)

    def statistics(self, scores: bool = False) -> Parts:
        """The sums since `begin_period`, or the scores. Valid until the next call."""
        return [
            {n.removeprefix(SCORE): a for n, a in part.items() if n.startswith(SCORE) == scores}
            for part in self._statistics
        ]

    def set_statistics(self, sums: Parts, scores: bool) -> None:
        """Take over what `statistics` gave before a restart."""
        for part, stored in zip(self.statistics(scores), sums, strict=True):
            for name, array in part.items():
                array[...] = stored[name]

    def begin_period(self, populations: Parts) -> None:
        """Use the population model that the statistics so far have been merged into."""
        self._populations, self._steps = populations, []
        for part in self.statistics():
            for array in part.values():
                array.fill(0)

    def reserve(self, rows: int) -> None:
        """Have at least this many rows."""
        if rows > self._rows:
            self._resize(rows)

    def read(self, rows: Array, names: Sequence[str] | None = None) -> Parts:
        """Copies of these rows' arrays, or of the named ones."""
        return [
            {name: array[rows] for name, array in part.items() if names is None or name in names}
            for part in self._state
        ]

    def dump(self, rows: Array) -> Array:
        """(rows, bytes) under the current schema."""
        arrays = (array[rows] for part in self._state for array in part.values())
        return np.concatenate([a.reshape(len(rows), -1).view(np.uint8) for a in arrays], axis=1)

    def load(self, rows: Array, dumped: Array, schema: Schema) -> None:
        """Fill blank rows from a dump, which may date from when there were fewer labels."""
        start = 0
        for part, name, dtype, shape in schema:
            stop = start + np.dtype(dtype).itemsize * math.prod(shape)
            values = dumped[:, start:stop].copy().view(dtype).reshape(len(rows), *shape)
            if name in self._state[part]:  # else it belonged to an alert rule that is gone
                self._state[part][name][corner((self._rows, *shape))][rows] = values
            start = stop

    def erase(self, rows: Array) -> None:
        """Make rows blank."""
        for part in self._state:
            for array in part.values():
                array[rows] = 0

    def _resize(self, rows: int) -> None:
        self._steps = []  # they would keep the old arrays alive
        for part, layout in zip(
            self._state, self._model.state_layouts(self._populations), strict=True
        ):
            for name, entry in layout.items():  # one at a time, to hold little twice
                part.update(widen(part, {name: entry}, rows))
        self._rows = rows

    def _bind(self, state: Parts, statistics: Parts) -> list[Step]:
        parts = zip(self._model.processors, state, self._populations, statistics, strict=False)
        return [processor.bind(*arrays) for processor, *arrays in parts]

    def _run(self, steps: list[Step], entity: Arrays, alert_sums: Arrays, work: Work) -> Parts:
        """Counts go first, because their regimes are context for the categorical channels."""
        count, channels = len(work.row), len(work.values)
        n, flags = np.empty(count, np.int64), np.empty(count, np.uint8)
        arrive(entity["n"], entity["clock"], work.row, work.time, n, flags)

        events = Events(work.row, work.key, np.zeros((count, channels), np.uint8))
        counts = [steps[j](events, work.values[j]) for j in range(self._first_count, channels)]
        if channels > 1:
            codes = [part["code"] for part in work.values[: self._first_count]]
            codes += [part["regime"] for part in counts]
            carry_forward(entity["latest"], work.row, np.array(codes, np.int16), events.context)
        columns = [steps[j](events, work.values[j]) for j in range(self._first_count)] + counts

        signals = self._signals(n, columns)
        alerts = self._model.rules.step(
            entity, self._populations[-1], alert_sums, work.row, signals
        )
        return [*columns, {"n": n, "flags": flags, **alerts}]

    def _signals(self, n: Array, columns: Parts) -> Signals:
        def table(rows: list[Any]) -> Array:
            if len(rows) == 1:
                return np.ascontiguousarray(rows[0], np.float64)[None]
            return np.array(rows, np.float64).reshape(len(rows), len(n))

        regimes = columns[self._first_count :] if self._model.rules.regime_channels else []
        watched = []
        for channel, label_id, above in self._watches:
            code = np.flatnonzero(self._populations[channel]["ids"] == np.uint64(label_id))
            chance = columns[channel]["next"][:, code[0]] if len(code) else 0.0
            watched.append(np.where(np.isnan(columns[channel]["p"]), np.nan, chance / above))
        return Signals(
            n,
            table([part["tail"] for part in columns]),
            table([part.pop("evidence") for part in columns]),
            table([part["regime"] for part in regimes]),
            table([_confidence(part["regime"], part["regime_p"]) for part in regimes]),
            table(watched),
        )


def _confidence(regime: Array, regime_p: Array) -> Array:
    return np.where(regime < 0, np.nan, regime_p[np.arange(len(regime)), regime])
