"""Everything that decides the engine's results, with each default stated once."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np

from streamcat.errors import SettingsError
from streamcat.values.batch import Column, Text
from streamcat.values.checks import check_choice, check_range, did_you_mean, from_table
from streamcat.values.limits import MAX_CHANNELS, MAX_LABELS
from streamcat.values.rules import COUNT, LABEL, NUMBER, Rule


@dataclass(frozen=True)
class Channel:
    """One named value that an event may carry."""

    name: str
    kind: Literal["categorical", "bins", "count"]
    edges: tuple[float, ...] = ()

    @property
    def rule(self) -> Rule:
        """How its values are read."""
        return {"categorical": LABEL, "bins": NUMBER, "count": COUNT}[self.kind]

    @cached_property
    def bin_labels(self) -> tuple[str, ...]:
        """Names of the bins. A value on an edge belongs to the bin above it."""
        if not self.edges:
            return ()
        edges = [f"{edge:.15g}" for edge in self.edges]
        inner = [f"{low} to <{high}" for low, high in pairwise(edges)]
        return (f"<{edges[0]}", *inner, f">={edges[-1]}")

    def as_labels(self, column: Column) -> Text:
        """A batch's column of this channel as text, with numbers cut into bins."""
        if isinstance(column, Text):
            return column
        bins = np.searchsorted(self.edges, column, side="right").astype(np.int32)
        bins[np.isnan(column)] = -1
        return Text(self.bin_labels, bins)


@dataclass(frozen=True, kw_only=True)
class Watch:
    """Alert when the forecast gives `label` on `channel` a probability over `above`."""

    channel: str
    label: str
    above: float = 0.5

    def __post_init__(self) -> None:
        if not isinstance(self.label, str):
            raise SettingsError(f"alerts.watch.label must be text in quotes, not {self.label!r}")
        check_range("alerts.watch.above", self.above, 0.0, 1.0)


@dataclass(frozen=True, kw_only=True)
class AlertSettings:
    """When to raise alerts. A rate of 0 switches its alert off."""

    unlikely_per_1000: float = 1.0
    sustained_per_1000: float = 1.0
    regime_change: bool = True
    drift: bool = True
    watch: Sequence[Watch] = ()
    warm_up: int = 5
    cool_down: int = 10

    def __post_init__(self) -> None:
        check_range("alerts.unlikely_per_1000", self.unlikely_per_1000, 0.0, 100.0)
        check_range("alerts.sustained_per_1000", self.sustained_per_1000, 0.0, 100.0)
        check_choice("alerts.regime_change", self.regime_change, (True, False))
        check_choice("alerts.drift", self.drift, (True, False))
        check_range("alerts.warm_up", self.warm_up, 0, 10**9)
        check_range("alerts.cool_down", self.cool_down, 0, 10**9)
        if not isinstance(self.watch, list | tuple):
            raise SettingsError("alerts.watch must be a list: write [[alerts.watch]]")
        watch = tuple(from_table(Watch, rule, "alerts.watch.") for rule in self.watch)
        object.__setattr__(self, "watch", watch)


@dataclass(frozen=True, kw_only=True)
class GraphSettings:
    """What the stream retains for Granger graphs, and how they are refitted. 0 means never."""

    penalty: str = "l1"
    lags: int = 1
    retain_events: int = 200_000
    half_life_events: int = 0
    every_events: int = 100_000
    every_seconds: float = 600.0

    def __post_init__(self) -> None:
        check_choice("graph.penalty", self.penalty, ("l1", "group"))
        check_range("graph.lags", self.lags, 1, 16)
        check_range("graph.retain_events", self.retain_events, 1, 10**8)
        check_range("graph.half_life_events", self.half_life_events, 0, 10**12)
        check_range("graph.every_events", self.every_events, 0, 10**12)
        check_range("graph.every_seconds", self.every_seconds, 0.0, 1e9)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The channels and the models' sizes. See docs/settings.md for each field.

    >>> settings = Settings(categorical=["rhythm"], bins={"HR": [60, 100]})
    >>> settings.channels[1].bin_labels
    ('<60', '60 to <100', '>=100')
    """

    categorical: Sequence[str] = ()
    bins: Mapping[str, Sequence[float]] = field(default_factory=dict)
    count: Sequence[str] = ()
    seed: int = 0
    particles: int = 256
    phi: str = "diagonal"
    max_labels: int = 63
    latent_labels: int = 8
    states: int = 2
    window: int = 128
    alerts: AlertSettings = field(default_factory=AlertSettings)
    graph: GraphSettings = field(default_factory=GraphSettings)

    def __post_init__(self) -> None:
        if not isinstance(self.bins, Mapping):
            raise SettingsError("bins must map each channel to its edges, such as HR = [60, 100]")
        tidy = {
            "categorical": _names("categorical", self.categorical),
            "count": _names("count", self.count),
            "bins": {name: _edges(name, edges) for name, edges in self.bins.items()},
            "alerts": from_table(AlertSettings, self.alerts, "alerts."),
            "graph": from_table(GraphSettings, self.graph, "graph."),
        }
        for name, value in tidy.items():
            object.__setattr__(self, name, value)
        check_range("seed", self.seed, 0, 2**63 - 1)
        check_range("particles", self.particles, 2, 16_384)
        check_choice("phi", self.phi, ("diagonal", "full"))
        check_range("max_labels", self.max_labels, 2, MAX_LABELS)
        check_range("latent_labels", self.latent_labels, 0, 64)
        check_range("states", self.states, 1, 8)
        check_range("window", self.window, 32, 4096)
        self._check_channels()

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        """Every channel, in the order of the results."""
        return (
            *(Channel(name, "categorical") for name in self.categorical),
            *(Channel(name, "bins", tuple(edges)) for name, edges in self.bins.items()),
            *(Channel(name, "count") for name in self.count),
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain data, laid out like the settings file."""
        return dataclasses.asdict(self)

    @classmethod
    def from_dict(cls, table: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`. Missing keys take their defaults."""
        return from_table(cls, table)

    def _check_channels(self) -> None:
        by_name = {channel.name: channel for channel in self.channels}
        if len(self.channels) > MAX_CHANNELS:
            raise SettingsError(f"{len(self.channels)} channels; the limit is {MAX_CHANNELS}")
        for channel in self.channels:
            if by_name[channel.name] is not channel:
                raise SettingsError(f"channel {channel.name!r} is named twice")
        for rule in self.alerts.watch:
            watched = by_name.get(rule.channel)
            if watched is None or watched.kind == "count":
                raise SettingsError(
                    f"alerts.watch names {rule.channel!r}, which is no categorical or binned"
                    f" channel{did_you_mean(rule.channel, by_name)}"
                )
            if watched.kind == "bins":
                check_choice("alerts.watch.label", rule.label, watched.bin_labels)


def _names(setting: str, names: Any) -> tuple[str, ...]:
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) and n for n in names):
        raise SettingsError(f"{setting} must be a list of channel names, not {names!r}")
    return tuple(names)


def _edges(name: str, edges: Any) -> tuple[float, ...]:
    try:
        numbers = () if isinstance(edges, str) else tuple(map(float, edges))
    except (TypeError, ValueError):
        numbers = ()
    rising = all(low < high for low, high in pairwise(numbers))
    if not (0 < len(numbers) < MAX_LABELS and rising and all(map(math.isfinite, numbers))):
        raise SettingsError(
            f"bins for {name!r} need 1 to {MAX_LABELS - 1} rising numbers, not {edges!r}"
        )
    return numbers
