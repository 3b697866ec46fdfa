"""Everything that decides the engine's results, with each default stated once."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self, cast

from streamcat.channels.registry import KINDS, new_channel
from streamcat.config.alerts import AlertSettings, Limit, Watch
from streamcat.config.channel import (
    AMOUNT,
    COVARIATE,
    EVENT_ID,
    OFFER,
    OPEN_END,
    OUTCOME,
    PARTY,
    TIME,
    VERDICT_TIME,
    Channel,
)
from streamcat.config.graph import GraphSettings
from streamcat.config.model import ModelOptions
from streamcat.config.risk import MAX_PARTIES, RiskSettings, read_risks
from streamcat.config.words import Words
from streamcat.errors import SettingsError
from streamcat.values.checks import check_choice, check_range, did_you_mean, from_table, read_names
from streamcat.values.limits import MAX_CHANNELS, MAX_LABELS

# The pickles of earlier releases look for all of these classes in this module.
__all__ = [
    "AlertSettings",
    "Channel",
    "GraphSettings",
    "Limit",
    "RiskSettings",
    "Settings",
    "Watch",
]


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
    risk: Any = None  # it may be given as a list, of which it keeps the first: see `risks`
    seed: int = 0
    particles: int = 64
    phi: str = "diagonal"
    max_labels: int = 63
    latent_labels: int = 8
    states: int = 2
    window: int = 128
    alerts: AlertSettings = field(default_factory=AlertSettings)
    graph: GraphSettings = field(default_factory=GraphSettings)
    words: Words = field(default_factory=Words)
    parties: Sequence[str] = ()
    amount: str | None = None
    frozen: bool = False
    shadow: bool = False
    further_risks: Sequence[RiskSettings] = field(default=(), repr=False)
    other_kinds: Mapping[str, Any] = field(default_factory=dict, repr=False)  # that have no field

    def __post_init__(self) -> None:
        risks = read_risks(self.risk)
        if risks and not isinstance(self.risk, list | tuple):
            risks = read_risks([*risks, *self.further_risks])
        tidy = {
            **{k: KINDS[k].read_setting(getattr(self, k)) for k in KINDS if hasattr(self, k)},
            "other_kinds": {k: KINDS[k].read_setting(v) for k, v in self.other_kinds.items()},
            "valid": _ranges(self.valid),
            "covariates": read_names("covariates", self.covariates),
            "offers": _offers(self.offers),
            "risk": risks[0] if risks else None,
            "further_risks": risks[1:],
            "parties": read_names("parties", self.parties),
            "alerts": from_table(AlertSettings, self.alerts, "alerts."),
            "graph": from_table(GraphSettings, self.graph, "graph."),
            "words": from_table(Words, self.words, "words."),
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
        self._check_risks()
        self._check_channels()

    @property
    def risks(self) -> tuple[RiskSettings, ...]:
        """Every risk. `risk` is the first."""
        return (self.risk, *self.further_risks) if self.risk else ()

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to score: no channel, and no risk of single events."""
        return not (self.channels or any(risk.event_id for risk in self.risks))

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        """Every channel, in the order of the results."""
        channels, valid = [], cast(Any, self.valid)
        for kind in KINDS:
            named = getattr(self, kind, None) or self.other_kinds.get(kind, ())
            edges = named if isinstance(named, Mapping) else {}
            channels += [
                new_channel(name, kind, edges.get(name, ()), valid.get(name)) for name in named
            ]
        return tuple(channels)

    @cached_property
    def encoded_inputs(self) -> tuple[Channel, ...]:
        """The channels, covariates and offers, each of which is a part of the model."""
        covariates = [new_channel(name, COVARIATE) for name in self.covariates]
        attributes = [name for own in self.offers.values() for name in own]
        return (*self.channels, *covariates, *(new_channel(n, OFFER) for n in attributes))

    @cached_property
    def inputs(self) -> tuple[Channel, ...]:
        """Every value that an event may carry: the `encoded_inputs`, and what only risks read.

        A party or the amount may be one of the former as well.
        """
        outcomes = [
            new_channel(name, OUTCOME) for name in dict.fromkeys(r.outcome for r in self.risks)
        ]
        if self.frozen:
            outcomes = [dataclasses.replace(outcome, optional=True) for outcome in outcomes]
        ids = [
            new_channel(name, EVENT_ID)
            for name in dict.fromkeys(r.event_id for r in self.risks)
            if name
        ]
        if not ids:
            return (*self.encoded_inputs, *outcomes)
        wanted = [new_channel(name, PARTY) for name in self.parties]
        wanted += [new_channel(self.amount, AMOUNT)] if self.amount else []
        taken = {(item.name, item.rule.text, item.rule.many) for item in self.encoded_inputs}
        others = [item for item in wanted if (item.name, item.rule.text, False) not in taken]
        verdict_time = dataclasses.replace(new_channel(VERDICT_TIME, TIME), optional=True)
        return (*self.encoded_inputs, *outcomes, *ids, *others, verdict_time)

    @cached_property
    def model_options(self) -> ModelOptions:
        """The settings that the models of the channels read."""
        shared = [
            item.name for item in dataclasses.fields(ModelOptions) if hasattr(self, item.name)
        ]
        options = ModelOptions(**{name: getattr(self, name) for name in shared})
        codes = (KINDS[channel.kind].most_codes(channel, options) for channel in self.channels)
        return dataclasses.replace(options, most_codes=max(self.max_labels, self.states, *codes))

    def to_dict(self) -> dict[str, Any]:
        """Plain data, laid out like the settings file."""
        table = dataclasses.asdict(self)
        risks, _ = [risk.to_dict() for risk in self.risks], table.pop("further_risks")
        table["risk"] = risks if len(risks) > 1 else risks[0] if risks else None
        return table.pop("other_kinds") | table

    @classmethod
    def from_dict(cls, table: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`. Missing keys take their defaults."""
        if isinstance(table, Mapping):
            others = {k: table[k] for k in KINDS if k in table and k not in cls.__annotations__}
            table = {k: v for k, v in table.items() if k not in others} | {"other_kinds": others}
        return from_table(cls, table)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds plain data, so that it depends on no class but this one."""
        return dataclasses.asdict(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release lacks the later settings, which take their defaults."""
        given = {name: state[name] for name in self.__annotations__ if name in state}
        self.__init__(**given)  # type: ignore[misc]

    def _check_risks(self) -> None:
        for name in ("frozen", "shadow"):
            check_choice(name, getattr(self, name), (True, False))
        if self.shadow and not (self.frozen and self.risk):
            raise SettingsError(
                "--shadow learns beside a frozen risk, so it needs --frozen and a risk"
            )
        if self.amount is not None and not (isinstance(self.amount, str) and self.amount):
            raise SettingsError(f"amount must name a column, not {self.amount!r}")
        if len(self.parties) > MAX_PARTIES:
            raise SettingsError(
                f"there are {len(self.parties)} parties; the limit is {MAX_PARTIES}"
            )
        if (self.parties or self.amount) and not any(risk.event_id for risk in self.risks):
            raise SettingsError(
                "parties and an amount inform a risk of single events, so they need --risk and"
                " --event-id (risk.event_id)"
            )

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
        self.alerts.check_against(by_name)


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
        ranges[name] = (max(low, -OPEN_END), min(high, OPEN_END))
    return ranges
