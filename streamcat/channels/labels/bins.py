"""A binned channel: a number, cut into labels at given edges."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, cast

import numpy as np

from streamcat.channels.labels.encoder import LabelEncoder
from streamcat.channels.labels.kind import Labels
from streamcat.channels.layout import Array, Arrays, Layout, zeros
from streamcat.channels.measures import tracker
from streamcat.channels.measures.kind import Measure
from streamcat.channels.measures.units import UNITS, bend
from streamcat.channels.part import Binding, Encoder, Feature
from streamcat.channels.signals import Signals, SignalWriter
from streamcat.config.channel import Channel
from streamcat.config.model import ModelOptions
from streamcat.errors import SettingsError
from streamcat.kernels.jit import hot
from streamcat.kernels.program import Call
from streamcat.values.batch import Column
from streamcat.values.checks import numbers_in
from streamcat.values.limits import MAX_LABELS
from streamcat.values.numbers import as_number
from streamcat.values.rules import NUMBER

_SUFFIX = ".measured"  # of the measurement's arrays


class Bins(Labels):
    """The model of a binned channel: a categorical one whose labels are ranges of a number.

    The labels are known from the start, so none is ever unlisted. One member of the blend is a
    whole `Measure` model of the number itself, whose arrays are kept under names with a suffix.
    """

    setting = "bins"
    flag_help = ("HR=60,100", "a number, cut at these edges")
    rule = NUMBER

    def __init__(self, channel: Channel, options: ModelOptions, details: bool) -> None:
        super().__init__(channel, options, details)
        self._measure = Measure(channel, options, details=False)

    @classmethod
    def read_flag(cls, flags: list[str]) -> Any:
        return numbers_in(flags, "--bins", "its edges, such as HR=60,100")

    @classmethod
    def read_setting(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            raise SettingsError("bins must map each channel to its edges, such as HR = [60, 100]")
        return {name: _edges(name, edges) for name, edges in given.items()}

    def features(self) -> Sequence[Feature]:
        return [*super().features(), *self._measure.features()]

    def state_layout(self, population: Arrays) -> Layout:
        return super().state_layout(population) | _with_suffix(self._measure.state_layout({}))

    def statistics_layout(self, population: Arrays) -> Layout:
        return super().statistics_layout(population) | _with_suffix(
            self._measure.statistics_layout({})
        )

    def input_layout(self, population: Arrays) -> Layout:
        return super().input_layout(population) | self._measure.input_layout({})

    def new_population(self) -> Arrays:
        return super().new_population() | _with_suffix(self._measure.new_population())

    def calls_with_context(self, arrays: Binding) -> list[Call]:
        """Step the measurement, turn its forecast into bins, and then step the labels.

        Only the measurement's features reach the engine. Its scores go to arrays that nobody reads.
        """
        room, writer = len(arrays.events.row), arrays.writer
        unread = {
            name: np.zeros_like(getattr(writer.signals, name)[:1]) for name in Signals._fields[:5]
        }
        first_feature = writer.feature + len(super().features()) if writer.feature >= 0 else -1
        measured = Binding(
            *(_suffixed(arrays.state), _suffixed(arrays.population), _suffixed(arrays.statistics)),
            arrays.inputs,
            zeros(self._measure.output_layout({}) | {"modelled": (np.float64, (2,))}, room),
            arrays.events,
            SignalWriter(writer.signals._replace(**unread), 0, writer.triggers, first_feature),
        )
        hints = np.zeros((room, len(self.channel.edges) + 2))
        forecasts = (
            measured.population["units"].view(UNITS),
            np.array(self.channel.edges),
            measured.outputs["modelled"],
        )
        reading = Call(_read_bins, (*forecasts, arrays.inputs["value"], hints))
        return [*self._measure.calls(measured), reading, self._step(arrays, hints)]

    def merge(self, population: Arrays, statistics: Arrays) -> None:
        super().merge(population, statistics)
        self._measure.merge(_suffixed(population), _suffixed(statistics))

    def _population_layout(self, capacity: int, full: bool = False) -> Layout:
        measured = {name: (a.dtype, a.shape) for name, a in self._measure.new_population().items()}
        return super()._population_layout(capacity, full) | _with_suffix(measured)

    def front(self) -> Encoder:
        return _BinEncoder(self)


class _BinEncoder(LabelEncoder):
    """Gives the kernels both the number and the code of its bin."""

    def open(self, column: Column) -> None:
        super().open(column)
        self._numbers = cast(Array, column)

    def mark(self, marks: Array | None) -> None:
        self._marks = np.zeros(len(self._numbers), np.uint8) if marks is None else marks

    def inputs(self, start: int, stop: int) -> Arrays:
        measured = {"value": self._numbers[start:stop], "mark": self._marks[start:stop]}
        return super().inputs(start, stop) | measured

    def is_new(self, value: Any) -> bool:
        return False

    def put(self, value: Any, inputs: Mapping[str, Any], learn: bool) -> Any:
        inputs["value"][0] = value
        label = self.labels[bisect_right(self._kind.channel.edges, value)]
        return super().put(label if value == value else None, inputs, learn)


def _with_suffix(named: dict[str, Any]) -> dict[str, Any]:
    """The measurement's arrays or layout, under the names that they have in this channel."""
    return {name + _SUFFIX: item for name, item in named.items()}


def _suffixed(named: Arrays) -> Arrays:
    """The measurement's arrays among the channel's, under the names that `Measure` knows."""
    return {n.removesuffix(_SUFFIX): a for n, a in named.items() if n.endswith(_SUFFIX)}


@hot
def _read_bins(
    count: int, known: Array, edges: Array, modelled: Array, values: Array, hints: Array
) -> None:
    """Write each bin's probability under the measurement's forecast to `hints`.

    A reading that lies on an edge belongs to the bin above it.
    """
    units = known[0]
    for e in range(count):
        if math.isnan(values[e]):
            continue
        reached, hints[e, 0] = 0.0, 1e-9
        for k in range(len(edges)):
            lowest = np.ceil(edges[k] / units.resolution - 1e-6) - 0.5
            offset = bend(lowest * units.resolution, units.knee) - modelled[e, 0]
            below = tracker.below(offset, modelled[e, 1], units)
            hints[e, 1 + k], reached = max(below - reached, 1e-7), below
        hints[e, 1 + len(edges)] = max(1.0 - reached, 1e-7)


def _edges(name: str, edges: Any) -> tuple[float, ...]:
    """Check the edges that the settings give for a channel, and return them as numbers."""
    try:
        numbers = () if isinstance(edges, str) else tuple(map(as_number, edges))
    except (TypeError, ValueError):
        numbers = ()
    rising = all(low < high for low, high in pairwise(numbers))
    if not (0 < len(numbers) < MAX_LABELS and rising and all(map(math.isfinite, numbers))):
        raise SettingsError(
            f"bins for {name!r} need 1 to {MAX_LABELS - 1} rising numbers, not {edges!r}"
        )
    return numbers
