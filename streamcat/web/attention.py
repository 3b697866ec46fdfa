"""Who needs attention, and why, in plain words."""

from collections.abc import Sequence
from typing import Any

from streamcat.engine.alerts.limits import breaks
from streamcat.engine.risk.results import written
from streamcat.engine.settings import SEVERITIES, Limit

__all__ = ["STANDING_KINDS", "explained", "has_recovered", "stands"]

Document = dict[str, Any]

STANDING_KINDS = ("limit", "silence")  # an open one puts its entity first
_LIMIT_EVENTS = 12  # for which an open limit does so
_VALUES = 6
_RARE = 0.01


def stands(alert: Document, n: int) -> bool:
    """Whether an open limit or silence still describes an entity that has had `n` events."""
    return bool(0 <= n - alert["n"] <= _LIMIT_EVENTS * (alert["kind"] == "limit"))


def has_recovered(alert: Document, value: Any, limits: Sequence[Limit]) -> bool:
    """Whether the last value is back within the alert's limit. A critical one stands regardless."""
    if value is None or alert["severity"] == "critical":
        return False
    own = (x for x in limits if (x.channel, x.severity) == (alert["channel"], alert["severity"]))
    # A bin's label does not tell whether its number keeps a bound.
    return not any((x.label is None and isinstance(value, str)) or breaks(x, value) for x in own)


def explained(row: Document, event: Document | None, alert: Document | None) -> Document:
    """A row of the ranking, with its last event's values and risk, and always a reason."""
    event = event or {"channels": {}}
    entries, risk = event["channels"], event.get("risk") or {}
    values = [
        {"name": name, "text": _said(entry["value"]), "rare": _tail(entry) < _RARE}
        for name, entry in entries.items()
    ]
    kept = sorted(values, key=lambda value: not value["rare"])[:_VALUES]
    return row | {
        "time": event.get("time"),
        "risk": risk.get("p"),
        "values": [value for value in values if value in kept],
        "severity": alert and alert["severity"],
        "urgency": SEVERITIES.index(alert["severity"]) if alert else -1,
        "reason": _dated(alert["reason"], row["n"] - alert["n"])
        if alert
        else _reason(row, entries, risk),
    }


def _dated(reason: str, since: int) -> str:
    return f"{since} event{'s' * (since > 1)} ago: " * (since > 0) + reason


def _reason(row: Document, entries: Document, risk: Document) -> str:
    if raising := [reason["words"] for reason in risk.get("because", ()) if reason["effect"] > 0]:
        return f"Raised because {'; '.join(raising)}."
    if row.get("reason"):
        return _dated(row["reason"], row["since"])
    if entries:
        name = min(entries, key=lambda name: _tail(entries[name]))
        if (tail := _tail(entries[name])) < 5 * _RARE:
            odds = f"about 1 time in {float(f'{1 / tail:.1g}'):,.0f}" if tail > 1e-6 else "rarely"
            return f"{name} was {_said(entries[name]['value'])}, which comes {odds}."
    if row.get("concern", 0.0) >= 0.5 and risk.get("p") is None:
        return "Its last few events were not as forecast."
    return "Nothing unusual." if entries else "Its events are older than this page remembers."


def _tail(entry: Document) -> float:
    return float(entry["own_tail" if "own_tail" in entry else "tail"])


def _said(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(value[:2]) + f" and {len(value) - 2} more" * (len(value) > 2)
    return value if isinstance(value, str) else written(value)
