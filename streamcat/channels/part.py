"""A part of the model: a channel, the alert rules, the risk. Each has two halves.

The `Part` runs in the workers. All its data is named arrays:

- *state* has one row per entity. A row of zeros is an entity that has seen nothing.
- *population* is frozen while events are stepped, and changes only in `merge`.
- *statistics* are int64 sums. Integer addition is exact in any order, so they add up to the same
  bits however the entities are spread over workers and batches. Those whose name starts with
  `SCORE` feed the summary instead of the population, and outlast merges.
- *inputs* and *outputs* have one row per event, or per item: see `layout.ITEM`.

The `Front` sees every event in order, and keeps the population.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.fields import EntryMaker, Field, entry_maker
from streamcat.channels.layout import Array, Arrays, Layout
from streamcat.channels.signals import Events, SignalWriter
from streamcat.kernels.program import Call
from streamcat.values.batch import Column

SCORE = "score."
LARGEST = "largest."  # statistics that combine by their maximum, which is as exact as a sum

# The topics of features, by which `risk.exclude` can name them.
ELAPSED, ORDERING, SURPRISE, LATENT, REGIME = TOPICS = (
    "elapsed",
    "ordering",
    "surprise",
    "latent",
    "regime",
)


class Binding(NamedTuple):
    """The arrays that a part's kernels work on."""

    state: Arrays
    population: Arrays
    statistics: Arrays
    inputs: Arrays
    outputs: Arrays
    events: Events
    writer: SignalWriter


class Feature(NamedTuple):
    """Something that the risk model may learn from.

    A reason tells it as the words `before`, its value in some `form`, and the words `after`.
    `results/reasons.py` has the forms.
    """

    key: str
    before: str
    after: str = ""
    form: str = "number"
    fine: bool = False  # whether its effect may turn sharply, and so needs more knots
    rises: bool = False  # whether it never falls as its column's value rises, for `risk.monotone`
    topic: str = ""  # by which `risk.exclude` can name it
    told_as: str = ""  # the key of a plainer feature that a reason quotes instead, or "lead"
    quotes: tuple[str, str] = ("", "")  # the keys of two more numbers that its form needs
    group: str = ""  # features of one group make one reason; by default those of one column


class Part:
    """It holds settings only, so any worker can have a copy."""

    def new_population(self) -> Arrays:
        """The population model before any event."""
        return {}

    def state_layout(self, population: Arrays) -> Layout:
        """The type and shape of one entity's arrays."""
        return {}

    def upgrade(self, name: str, stored: Array) -> Array:
        """Entities' values of an array that an earlier format stored as another type."""
        return stored

    def statistics_layout(self, population: Arrays) -> Layout:
        """The int64 arrays that a step adds to."""
        return {}

    def input_layout(self, population: Arrays) -> Layout:
        """What its `Front` gives for one event."""
        return {}

    def output_layout(self, population: Arrays) -> Layout:
        """One event's columns. Each starts as NaN, or as -1 if whole, or as zeros if a row."""
        return {}

    def features(self) -> Sequence[Feature]:
        """What it reports to the risk model. A label is reported as its code, from 1."""
        return ()

    def calls(self, arrays: Binding) -> list[Call]:
        """The kernels that score, learn and forecast."""
        return []

    def calls_with_context(self, arrays: Binding) -> list[Call]:
        """The kernels that run once every channel has reported its code."""
        return []

    def merge(self, population: Arrays, statistics: Arrays) -> None:
        """Fold the statistics gathered since the last merge into the population, in place."""

    def longest_period(self) -> float:
        """The most seconds of the events' own time that it can go without a merge."""
        return math.inf

    def front(self) -> "Front":
        """Its other half."""
        return Front(self)


class Front:
    """A part's population, and whatever else must see the events in order."""

    def __init__(self, part: Part) -> None:
        self.part = part
        self.population = part.new_population()
        self.tally: Any = None  # its own share of the running scores

    def link(self, fronts: Mapping[str, "Front"]) -> None:
        """Meet the other parts' fronts, by `KIND:NAME`."""

    def merge(self, statistics: Arrays) -> list[int]:
        """Update the population. Returns the codes that now stand for something else."""
        self.part.merge(self.population, statistics)
        return []

    def most_events(self) -> float:
        """The most events that the next period may have."""
        return math.inf

    def snapshot(self) -> dict[str, Any]:
        """All that it must remember."""
        return {"population": self.population}

    def learned(self) -> dict[str, Any]:
        """A `snapshot` for a model file, which must name no entity."""
        return self.snapshot()

    def restore(self, snapshot: dict[str, Any]) -> None:
        """The inverse of `snapshot`. An array that it lacks keeps its starting value."""
        self.population |= snapshot["population"]


class Encoder(Front):
    """Turns values into a kernel's inputs. This one passes numbers on, as the input `value`."""

    labels: Sequence[str] = ()  # those of codes 1, 2 and so on, which its forecasts list

    def state_layout_after(self, column: Column) -> Layout:
        """An entity's arrays, at their largest once these values have been learned."""
        return self.part.state_layout(self.population)

    def open(self, column: Column) -> None:
        """Start on a batch's column."""
        self._column: Any = column

    def mark(self, marks: Array | None) -> None:
        """After `open`, take the column's marks if it has any. See `values.marks`."""

    def admit(self, row: int) -> bool:
        """Make room for whatever this row introduces. Returns whether the population changed."""
        return False

    def next_newcomer(self) -> int:
        """The next row that introduces something, or the end of the batch."""
        return len(self._column)

    def inputs(self, start: int, stop: int) -> Arrays:
        """The kernel's input for these rows."""
        return {"value": self._column[start:stop]}

    def observe(self, start: int, codes: Array) -> None:
        """Note that the rows from `start` were learned from, and got these codes."""

    def close(self) -> tuple[dict[str, Any], list[tuple[str, ...]]]:
        """The batch's result columns that no kernel makes, and its label sets."""
        return {"value": self._column}, []

    def decode(self, columns: dict[str, Any]) -> dict[str, Any]:
        """The columns of the kind's fields, from its kernel's and those of `close`."""
        return columns

    def entry_maker(self, fields: tuple[Field, ...], outputs: Mapping[str, Any]) -> EntryMaker:
        """What makes a single event's entry from its kernel's outputs."""
        return entry_maker(fields, outputs)

    def is_new(self, value: Any) -> bool:
        """Whether this value introduces something, which only a batch can do."""
        return False

    def put(self, value: Any, inputs: Mapping[str, Any], learn: bool) -> Any:
        """All of the above for a single event. Returns the value as its result shows it."""
        inputs["value"][0] = value
        return value

    def close_one(self, shown: Any) -> tuple[dict[str, Any], list[tuple[str, ...]]]:
        """`close`, for what `put` returned."""
        return {"value": np.array([shown])}, []


NUMBER_INPUT: Layout = {"value": (np.float64, ())}
