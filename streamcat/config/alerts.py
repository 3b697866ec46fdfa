"""The `[alerts]` table of the settings: which alerts to raise, and how often."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from streamcat.config.channel import OPEN_END, Channel
from streamcat.errors import SettingsError
from streamcat.values.checks import check_choice, check_range, did_you_mean, from_table
from streamcat.values.durations import read_duration

SEVERITIES = ("low", "medium", "high", "critical")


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
    """Alert when `channel` comes to show `label`, or a value `below` or `above` a number.

    A settings file spells `for_` as `for`, which Python does not allow as a name.
    """

    channel: str
    label: str | None = None
    below: float | None = None
    above: float | None = None
    severity: str = "high"
    for_: Any = None  # how long it must stay broken before it alerts; kept in seconds
    worse_by: float | None = None  # how much further a value must go to alert again

    def __post_init__(self) -> None:
        if not isinstance(self.label, str | None):
            raise SettingsError(f"alerts.limit.label must be text in quotes, not {self.label!r}")
        bounds = {name: getattr(self, name) for name in ("below", "above")}
        if (self.label is None) == (self.below is None and self.above is None):
            raise SettingsError("alerts.limit needs either a label, or below, above or both")
        for name, bound in bounds.items():
            if bound is not None:
                check_range(f"alerts.limit.{name}", bound, -OPEN_END, OPEN_END)
                object.__setattr__(self, name, float(bound))
        if self.below is not None and self.above is not None and self.below > self.above:
            raise SettingsError("alerts.limit.below is over its above, so every value would alert")
        check_choice("alerts.limit.severity", self.severity, SEVERITIES)
        if self.for_ is not None:
            object.__setattr__(self, "for_", read_duration("alerts.limit.for", self.for_))
        if self.worse_by is not None:
            check_range("alerts.limit.worse_by", self.worse_by, 0.0, OPEN_END)
            if self.label is not None or not self.worse_by:
                raise SettingsError(
                    "alerts.limit.worse_by must be over 0, and needs below or above"
                )

    @property
    def key(self) -> str:
        """The name under which its episodes are stored. Changing its severity keeps them."""
        wait = (self.for_,) if self.for_ else ()
        return repr((self.channel, self.label, self.below, self.above, *wait))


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
    risk_above: float | None = None  # a fixed threshold, in place of `risk_per_1000`
    risk_per_day: float | None = None  # a budget in time, in place of `risk_per_1000`
    channel_silence: Mapping[str, Any] | None = None  # by channel; kept in seconds
    escalate: Mapping[str, Any] | None = None  # how long an alert may wait, by severity

    def __post_init__(self) -> None:
        check_range("alerts.unlikely_per_1000", self.unlikely_per_1000, 0.0, 100.0)
        check_range("alerts.sustained_per_1000", self.sustained_per_1000, 0.0, 100.0)
        check_range("alerts.risk_per_1000", self.risk_per_1000, 0.0, 200.0)
        check_range("alerts.regime_per_1000", self.regime_per_1000, 0.0, 100.0)
        if self.risk_above is not None:
            check_range("alerts.risk_above", self.risk_above, 0.0, 1.0)
        if self.risk_per_day is not None:
            check_range("alerts.risk_per_day", self.risk_per_day, 0.0, 1e9)
        if self.risk_above is not None and self.risk_per_day is not None:
            raise SettingsError("give either alerts.risk_above or alerts.risk_per_day, not both")
        check_choice("alerts.regime_change", self.regime_change, (True, False))
        check_choice("alerts.drift", self.drift, (True, False))
        check_range("alerts.warm_up", self.warm_up, 0, 10**9)
        check_range("alerts.cool_down", self.cool_down, 0, 10**9)
        for name, kind in (("watch", Watch), ("limit", Limit)):
            if not isinstance(given := getattr(self, name), list | tuple):
                raise SettingsError(f"alerts.{name} must be a list: write [[alerts.{name}]]")
            rules = tuple(from_table(kind, _as_fields(rule), f"alerts.{name}.") for rule in given)
            object.__setattr__(self, name, rules)
        if self.silence is not None:
            object.__setattr__(self, "silence", read_duration("alerts.silence", self.silence))
        for name, example in (("channel_silence", "spo2"), ("escalate", "critical")):
            object.__setattr__(self, name, _durations(name, getattr(self, name), example))
        for severity in self.escalate or ():
            check_choice("each key of alerts.escalate", severity, SEVERITIES)

    def check_against(self, channels: Mapping[str, Channel]) -> None:
        """Refuse a rule that names no channel, or one that its channel could never meet."""
        for rule in self.watch:
            watched = channels.get(rule.channel)
            if watched is None or not watched.has_labels:
                raise SettingsError(
                    f"alerts.watch names {rule.channel!r}, which is no categorical or binned"
                    f" channel{did_you_mean(rule.channel, channels)}"
                )
            if watched.edges:
                check_choice("alerts.watch.label", rule.label, watched.bin_labels)
        for limit in self.limit if channels else ():
            _check_limit(limit, channels)
        for name in self.channel_silence or ():
            if channels and name not in channels:
                raise SettingsError(
                    f"alerts.channel_silence names {name!r}, which is no channel"
                    + did_you_mean(name, channels)
                )


def _as_fields(rule: Any) -> Any:
    """A rule's table, with the key `for` renamed to its field."""
    if not isinstance(rule, Mapping):
        return rule
    return {"for_" if key == "for" else key: value for key, value in rule.items()}


def _durations(setting: str, given: Any, example: str) -> dict[str, float] | None:
    """A table of lengths of time, in seconds. An empty table is the same as none."""
    if not isinstance(given, Mapping | None):
        raise SettingsError(f'alerts.{setting} must be a table, such as {{{example} = "10m"}}')
    pairs = (given or {}).items()
    return {key: read_duration(f"alerts.{setting}.{key}", time) for key, time in pairs} or None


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
