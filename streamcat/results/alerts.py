"""An alert, as it appears in a result."""

from typing import Any, NamedTuple

_SEVERITY = {"limit": "high", "risk": "high", "watch": "medium", "silence": "medium"}


class Alert(NamedTuple):
    """An alert raised by the event in `row` of the results."""

    row: int
    kind: str  # unlikely, sustained, regime_change, watch, drift, risk, limit or silence
    channel: str | None
    reason: str
    severity: str | None = None  # unless it is the usual one of its kind
    entity: str | None = None  # who is silent, with that entity's `n` and the `time` it fell so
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
    """That of a kind of alert."""
    return _SEVERITY.get(kind, "low")
