"""Everything that decides the engine's results, with each default stated once."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self, cast

from streamcat.channels.registry import COVARIATE, KINDS, OFFER, OUTCOME, Channel
from streamcat.errors import SettingsError
from streamcat.values.checks import check_choice, check_range, did_you_mean, from_table, read_names
from streamcat.values.durations import read_duration
from streamcat.values.limits import MAX_CHANNELS, MAX_LABELS

__all__ = ["AlertSettings", "Channel", "GraphSettings", "Limit", "Settings", "Watch"]

SEVERITIES = ("low", "medium", "high", "critical")

_OPEN_END = 1e308  # in place of infinity, which JSON cannot hold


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
class Limit:
    """Alert when `channel` comes to show `label`, or a value `below` or `above` a number."""

    channel: str
    label: str | None = None
    below: float | None = None
    above: float | None = None
    severity: str = "high"

    def __post_init__(self) -> None:
        if not isinstance(self.label, str | None):
            raise SettingsError(f"alerts.limit.label must be text in quotes, not {self.label!r}")
        bounds = {name: getattr(self, name) for name in ("below", "above")}
        if (self.label is None) == (self.below is None and self.above is None):
            raise SettingsError("alerts.limit needs either a label, or below, above or both")
        for name, bound in bounds.items():
            if bound is not None:
                check_range(f"alerts.limit.{name}", bound, -_OPEN_END, _OPEN_END)
                object.__setattr__(self, name, float(bound))
        if self.below is not None and self.above is not None and self.below > self.above:
            raise SettingsError("alerts.limit.below is over its above, so every value would alert")
        check_choice("alerts.limit.severity", self.severity, SEVERITIES)

    @property
    def key(self) -> str:
        """The same from run to run, for as long as the same values break it."""
        return repr((self.channel, self.label, self.below, self.above))


@dataclass(frozen=True, kw_only=True)
class AlertSettings:
    """When to raise alerts. A rate of 0 switches its alert off."""

    unlikely_per_1000: float = 1.0
    sustained_per_1000: float = 1.0
    risk_per_1000: float = 5.0
    regime_change: bool = True
    drift: bool = True
    watch: Sequence[Watch] = ()
    warm_up: int = 5
    cool_down: int = 10
    regime_per_1000: float = 1.0
    limit: Sequence[Limit] = ()
    silence: Any = None  # kept in seconds

    def __post_init__(self) -> None:
        check_range("alerts.unlikely_per_1000", self.unlikely_per_1000, 0.0, 100.0)
        check_range("alerts.sustained_per_1000", self.sustained_per_1000, 0.0, 100.0)
        check_range("alerts.risk_per_1000", self.risk_per_1000, 0.0, 200.0)
        check_range("alerts.regime_per_1000", self.regime_per_1000, 0.0, 100.0)
        check_choice("alerts.regime_change", self.regime_change, (True, False))
        check_choice("alerts.drift", self.drift, (True, False))
        check_range("alerts.warm_up", self.warm_up, 0, 10**9)
        check_range("alerts.cool_down", self.cool_down, 0, 10**9)
        for name, kind in (("watch", Watch), ("limit", Limit)):
            if not isinstance(given := getattr(self, name), list | tuple):
                raise SettingsError(f"alerts.{name} must be a list: write [[alerts.{name}]]")
            rules = tuple(from_table(kind, rule, f"alerts.{name}.") for rule in given)
            object.__setattr__(self, name, rules)
        if self.silence is not None:
            object.__setattr__(self, "silence", read_duration("alerts.silence", self.silence))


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
class RiskSettings:
    """The outcome whose chance is learned. Without a horizon it is one verdict per entity."""

    outcome: str
    horizon: Any = None  # kept in seconds

    def __post_init__(self) -> None:
        if not (isinstance(self.outcome, str) and self.outcome):
            raise SettingsError(f"risk.outcome must name a column, not {self.outcome!r}")
        if self.horizon is not None:
            object.__setattr__(self, "horizon", read_duration("risk.horizon", self.horizon))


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
    measure: Sequence[str] = ()
    basket: Sequence[str] = ()
    valid: Mapping[str, Sequence[float]] = field(default_factory=dict)
    covariates: Sequence[str] = ()
    offers: Mapping[str, Sequence[str]] = field(default_factory=dict)
    timing: bool = False
    risk: RiskSettings | None = None
    seed: int = 0
    particles: int = 64
    phi: str = "diagonal"
    max_labels: int = 63
    latent_labels: int = 8
    states: int = 2
    window: int = 128
    alerts: AlertSettings = field(default_factory=AlertSettings)
    graph: GraphSettings = field(default_factory=GraphSettings)
    other_kinds: Mapping[str, Any] = field(default_factory=dict, repr=False)  # that have no field

    def __post_init__(self) -> None:
        risk: Any = {"outcome": self.risk} if isinstance(self.risk, str) else self.risk
        tidy = {
            **{k: KINDS[k].read_setting(getattr(self, k)) for k in KINDS if hasattr(self, k)},
            "other_kinds": {k: KINDS[k].read_setting(v) for k, v in self.other_kinds.items()},
            "valid": _ranges(self.valid),
            "covariates": read_names("covariates", self.covariates),
            "offers": _offers(self.offers),
            "risk": None
            if risk is None or risk is False
            else from_table(RiskSettings, risk, "risk."),
            "alerts": from_table(AlertSettings, self.alerts, "alerts."),
            "graph": from_table(GraphSettings, self.graph, "graph."),
        }
        for name, value in tidy.items():
            object.__setattr__(self, name, value)
        check_range("seed", self.seed, 0, 2**63 - 1)
        check_range("particles", self.particles, 2, 16_384)
        check_choice("timing", self.timing, (True, False))
        check_choice("phi", self.phi, ("diagonal", "full"))
        check_range("max_labels", self.max_labels, 2, MAX_LABELS)
        check_range("latent_labels", self.latent_labels, 0, 64)
        check_range("states", self.states, 1, 8)
        check_range("window", self.window, 32, 4096)
        self._check_channels()

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        """Every channel, in the order of the results."""
        channels, valid = [], cast(Any, self.valid)
        for kind in KINDS:
            named = getattr(self, kind, None) or self.other_kinds.get(kind, ())
            edges = named if isinstance(named, Mapping) else {}
            channels += [
                Channel(name, kind, edges.get(name, ()), valid.get(name)) for name in named
            ]
        return tuple(channels)

    @cached_property
    def inputs(self) -> tuple[Channel, ...]:
        """Every value that an event may carry."""
        outcome = [Channel(self.risk.outcome, OUTCOME)] if self.risk else []
        covariates = [Channel(name, COVARIATE) for name in self.covariates]
        attributes = [name for own in self.offers.values() for name in own]
        return (*self.channels, *covariates, *(Channel(n, OFFER) for n in attributes), *outcome)

    @cached_property
    def most_codes(self) -> int:
        """The highest code that any channel can report."""
        own = (KINDS[channel.kind].most_codes(channel, self) for channel in self.channels)
        return max(self.max_labels, self.states, *own)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, laid out like the settings file."""
        table = dataclasses.asdict(self)
        return table.pop("other_kinds") | table

    @classmethod
    def from_dict(cls, table: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`. Missing keys take their defaults."""
        if isinstance(table, Mapping):
            others = {k: table[k] for k in KINDS if k in table and k not in cls.__annotations__}
            table = {k: v for k, v in table.items() if k not in others} | {"other_kinds": others}
        return from_table(cls, table)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release lacks the later settings."""
        given = {name: state[name] for name in self.__annotations__ if name in state}
        self.__init__(**given)  # type: ignore[misc]

    def _check_channels(self) -> None:
        by_name = {channel.name: channel for channel in self.channels}
        if len(self.inputs) > MAX_CHANNELS:
            raise SettingsError(f"{len(self.inputs)} channels; the limit is {MAX_CHANNELS}")
        seen: dict[str, Channel] = {}
        for item in self.inputs:
            if (earlier := seen.setdefault(item.name, item)) is not item:
                roles = f", under {earlier.kind} and {item.kind}" * (earlier.kind != item.kind)
                raise SettingsError(f"channel {item.name!r} is named twice{roles}")
        for name in self.valid if by_name else ():
            if name not in by_name or by_name[name].rule.text:
                raise SettingsError(
                    f"valid names {name!r}, which is no measured, binned or count channel"
                    + did_you_mean(name, by_name.keys() - {name})
                )
        for name in self.offers if by_name else ():
            if name not in self.categorical:
                raise SettingsError(
                    f"offers names {name!r}, which is no categorical channel"
                    + did_you_mean(name, self.categorical)
                )
        for rule in self.alerts.watch:
            watched = by_name.get(rule.channel)
            if watched is None or not watched.has_labels:
                raise SettingsError(
                    f"alerts.watch names {rule.channel!r}, which is no categorical or binned"
                    f" channel{did_you_mean(rule.channel, by_name)}"
                )
            if watched.edges:
                check_choice("alerts.watch.label", rule.label, watched.bin_labels)
        for limit in self.alerts.limit if by_name else ():
            _check_limit(limit, by_name)


def _check_limit(limit: Limit, channels: Mapping[str, Channel]) -> None:
    channel = channels.get(limit.channel)
    if channel is None:
        hint = did_you_mean(limit.channel, channels)
        raise SettingsError(f"alerts.limit names {limit.channel!r}, which is no channel{hint}")
    if limit.label is None and (channel.rule.text or channel.kind == "basket"):
        raise SettingsError(f"alerts.limit: {channel.name!r} holds no numbers to be below or above")
    if limit.label is not None and not channel.has_labels:
        raise SettingsError(f"alerts.limit: a label needs a categorical or binned {channel.name!r}")
    if limit.label is not None and channel.edges:
        check_choice("alerts.limit.label", limit.label, channel.bin_labels)


def _offers(given: Any) -> dict[str, tuple[str, ...]]:
    if not isinstance(given, Mapping):
        raise SettingsError('offers must map a channel to attributes, such as choice = ["price"]')
    return {name: read_names(f"offers.{name}", own) for name, own in given.items()}


def _ranges(given: Any) -> dict[str, tuple[float, float]]:
    if not isinstance(given, Mapping):
        raise SettingsError("valid must map each channel to a range, such as spo2 = [50, 100]")
    ranges = {}
    for name, pair in given.items():
        try:
            low, high = map(float, list[Any]() if isinstance(pair, str) else pair)
        except (TypeError, ValueError):
            low = high = math.nan
        if not low < high:
            raise SettingsError(f"valid for {name!r} needs a lowest and a highest, not {pair!r}")
        ranges[name] = (max(low, -_OPEN_END), min(high, _OPEN_END))
    return ranges
