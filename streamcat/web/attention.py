"""Who needs attention, and why, in plain words."""

from typing import Any

from streamcat.config.alerts import SEVERITIES
from streamcat.results.risks import written

__all__ = ["explained"]

Document = dict[str, Any]

_VALUES = 6
_RARE = 0.01


def explained(row: Document, event: Document | None, alert: Document | None) -> Document:
    """A row of the ranking, with its last event's values and risk, and always a reason."""
    remembered, event = bool(event), event or {"channels": {}}
    entries, risk = event["channels"], event.get("risk") or {}
    if alert:
        since = row["n"] - alert["n"]
        reason = _dated(alert["reason"], since) + " It has not recovered since." * (since > 0)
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
    limited = alert and alert["channel"]
    kept = sorted(values, key=lambda value: (value["name"] != limited, not value["rare"]))[:_VALUES]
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
