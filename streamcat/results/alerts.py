"""An alert, as it appears in a result."""

from typing import Any, NamedTuple

# Every kind of alert, with the severity that it has unless a limit sets another.
USUAL_SEVERITIES = {
    "limit": "high",
    "risk": "high",
    "unreadable": "medium",
    "silence": "medium",
    "correction": "medium",
    "watch": "medium",
    "unlikely": "low",
    "sustained": "low",
    "regime_change": "low",
    "drift": "low",
}


class Alert(NamedTuple):
    """An alert raised by the event in `row` of the results.

    Released clients build this class from the keys of `to_dict`, so those cannot be added to.
    """

    row: int
    kind: str  # a key of `USUAL_SEVERITIES`
    channel: str | None
    reason: str
    severity: str | None = None  # unless it is the usual one of its kind
    # An alert that is not about the event in `row` names its own entity, event number and time.
    entity: str | None = None
    n: int | None = None
    time: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """The alert as it appears in a result."""
        plain: dict[str, Any] = {"kind": self.kind, "channel": self.channel, "reason": self.reason}
        plain["severity"] = self.severity or usual_severity(self.kind)
        if self.entity is not None:
            plain |= {"entity": self.entity, "n": self.n, "time": self.time}
        return plain


def usual_severity(kind: str) -> str:
    """The severity of an alert of this kind that does not state one."""
    return USUAL_SEVERITIES.get(kind, "low")
