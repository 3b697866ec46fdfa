"""Who needs attention, and why, in plain words."""

from typing import Any

from streamcat.engine.risk.results import written
from streamcat.engine.settings import SEVERITIES
from streamcat.web.alerts import is_open

__all__ = ["explained", "may_stand", "stands"]

Document = dict[str, Any]

_CRITICAL_EVENTS = 12
_VALUES = 6
_RARE = 0.01


def stands(alert: Document, n: int) -> bool:
    """Whether an open silence, or a critical limit that has passed, still describes its entity.

    That has had `n` events.
    """
    return bool(0 <= n - alert["n"] <= _CRITICAL_EVENTS * (alert["kind"] == "limit"))


def may_stand(alert: Document) -> bool:
    """Whether it is one that `stands` is for."""
    critical = alert["kind"] == "limit" and alert["severity"] == "critical"
    return (critical or alert["kind"] == "silence") and is_open(alert)


def explained(row: Document, event: Document | None, alert: Document | None) -> Document:
    """A row of the ranking, with its last event's values and risk, and always a reason."""
    remembered, event = bool(event), event or {"channels": {}}
    entries, risk = event["channels"], event.get("risk") or {}
    if alert:
        reason = _dated(alert["reason"], row["n"] - alert["n"])
    elif remembered:
        reason = _reason(row, entries, risk) or (
            "Nothing unusual." if entries else "Its last event had no usable reading."
        )
    else:
        reason = _reason(row, {}, {}) or "Its events are older than this page remembers."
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
        "reason": reason,
    }


def _dated(reason: str, since: int) -> str:
    return f"{since} event{'s' * (since > 1)} ago: " * (since > 0) + reason


def _reason(row: Document, entries: Document, risk: Document) -> str | None:
    if raising := [reason["words"] for reason in risk.get("because", ()) if reason["effect"] > 0]:
        return f"What raises it most: {'; '.join(raising)}."
    if row.get("reason"):
        return _dated(row["reason"], row["since"])
    if entries:
        name = min(entries, key=lambda name: _tail(entries[name]))
        if (tail := _tail(entries[name])) < 5 * _RARE:
            odds = f"about 1 time in {float(f'{1 / tail:.1g}'):,.0f}" if tail > 1e-6 else "rarely"
            return f"{name} was {_said(entries[name]['value'])}, which comes {odds}."
    if row.get("concern", 0.0) >= 0.5 and risk.get("p") is None:
        return "Its last few events were not as forecast."
    return None


def _tail(entry: Document) -> float:
    return float(entry["own_tail" if "own_tail" in entry else "tail"])


def _said(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(value[:2]) + f" and {len(value) - 2} more" * (len(value) > 2)
    return value if isinstance(value, str) else written(value)
