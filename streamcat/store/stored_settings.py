"""The settings that a user gives, laid over those that a state was made with."""

from collections.abc import Mapping
from typing import Any

from streamcat.channels.registry import KINDS
from streamcat.engine.model_file import FREE_RISK_SETTINGS
from streamcat.engine.settings import Settings
from streamcat.errors import SettingsError

# These drop nothing that has been learned, so they may differ from run to run.
FREE = ("alerts", "graph", "words", "frozen", "shadow")


def reconcile(
    stored: Mapping[str, Any] | None, given: Mapping[str, Any], where: Any, may_change: bool
) -> Settings:
    """The settings to run with. Unless they `may_change`, a contradiction is refused."""
    if stored is None:
        return Settings.from_dict(given)
    kept = Settings.from_dict(stored).to_dict()
    rest = kept
    if any(map(given.get, KINDS)):  # naming one channel means naming all
        named = Settings.from_dict({kind: given[kind] for kind in KINDS if kind in given})
        rest = _only_for(kept, {channel.name for channel in named.channels})
    wanted = Settings.from_dict({**rest, **given}).to_dict()
    _keep_trees_off(wanted["risk"], kept["risk"])
    for name, value in wanted.items():
        if _same(value, kept.get(name)):
            wanted[name] = kept[name]
        elif not (may_change or name in FREE or _differs_only_in_use(name, value, kept.get(name))):
            raise SettingsError(
                f"{where} was made with {name} = {_shown(kept.get(name))}, not {_shown(value)};"
                " leave that setting out, or pass --change-settings"
            )
    return Settings.from_dict(wanted)


def what_differs(before: Settings, after: Settings) -> list[str]:
    """The names of the settings that a change alters."""
    old, new = before.to_dict(), after.to_dict()
    return sorted(name for name in old.keys() | new.keys() if old.get(name) != new.get(name))


def _differs_only_in_use(name: str, wanted: Any, kept: Any) -> bool:
    """Whether the risks differ only in how outcomes are read and in what is done with a risk."""
    if name != "risk":
        return False
    free = set(FREE_RISK_SETTINGS) - {"trees"}
    before, after = (
        [{k: v for k, v in risk.items() if k not in free} for risk in _as_list(risks)]
        for risks in (kept, wanted)
    )
    return before == after


def _as_list(risks: Any) -> list[dict[str, Any]]:
    return [risks] if isinstance(risks, dict) else risks or []


def _keep_trees_off(wanted: Any, kept: Any) -> None:
    """A risk whose trees are recorded as off keeps them so, unless it is told otherwise."""
    for old, new in zip(_as_list(kept), _as_list(wanted), strict=False):
        if "trees" in old and old["outcome"] == new["outcome"]:
            new.setdefault("trees", old["trees"])


def _only_for(settings: dict[str, Any], channels: set[str]) -> dict[str, Any]:
    """The settings without their channels, and without what they say of any but these."""
    gone = {name for kind in KINDS for name in settings.get(kind, ())} - channels

    def without_gone(by_channel: Mapping[str, Any]) -> dict[str, Any]:
        return {channel: value for channel, value in by_channel.items() if channel not in gone}

    rest = {name: value for name, value in settings.items() if name not in KINDS}
    for name in rest.keys() & {"valid", "offers"}:
        rest[name] = without_gone(rest[name])
    alerts = rest["alerts"] = dict(rest["alerts"])
    for name, value in alerts.items():
        if type(value) is tuple:  # rules, each for one channel
            alerts[name] = [rule for rule in value if rule["channel"] not in gone]
        elif name == "channel_silence" and value:
            alerts[name] = without_gone(value)
    return rest


def _same(one: Any, other: Any) -> bool:
    """Whether two values of a setting are equal, where names may come in any order."""
    both_lists = isinstance(one, tuple) and isinstance(other, tuple)
    return set(one) == set(other) if both_lists else bool(one == other)


def _shown(value: Any) -> str:
    return repr(list(value) if isinstance(value, tuple) else value)
