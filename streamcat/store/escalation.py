"""Escalation: an alert that nobody has acknowledged in time goes out again."""

from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

from streamcat.config.alerts import SEVERITIES

Document = dict[str, Any]

MAX_REPEATS = 3  # of one alert, so that a site that never acknowledges is not flooded for ever
_MAX_WAITING = 100_000  # of each severity, and the copies whose original is remembered
_MOST_AT_ONCE = 1000  # of each severity. Any more that are overdue go out at the next tick


class Escalation:
    """The alerts that are waiting for an acknowledgement, and for how long each has waited.

    Its clock counts the seconds of a service's journalled ticks, so a recovery and a standby
    escalate the same alerts. An alert starts to wait at the first tick after it was raised.
    `Outputs.tick` checks whether an overdue alert is still open, and makes its copy.
    """

    def __init__(self, stored: Document | None) -> None:
        stored = stored or {}
        self.seen: int | None = stored.get("seen")  # the last id looked at; None while it is off
        self._clock: float = stored.get("clock", 0.0)
        # For each severity, oldest first: [id, the clock when it last went out, repeats so far].
        waiting = stored.get("waiting", {})
        self._waiting = {name: deque(waiting.get(name, ()), _MAX_WAITING) for name in SEVERITIES}
        self._originals: dict[int, int] = dict(stored.get("originals", ()))  # by a copy's id

    def has_work(self, last_alert: int) -> bool:
        """Whether a tick could change anything."""
        return self.seen is not None and (self.seen < last_alert or any(self._waiting.values()))

    def restart(self, seen: int | None) -> None:
        """Wait only for the alerts after this id, or with None, for none."""
        self.seen = seen
        for waiting in self._waiting.values():
            waiting.clear()

    def watch(self, alerts: Iterable[Document], waits: Mapping[str, float]) -> None:
        """Start the wait of those of these new alerts whose severity is to be escalated."""
        for alert in alerts:
            if alert["severity"] in waits and "replayed" not in alert:
                self._waiting[alert["severity"]].append([alert["id"], self._clock, 0])

    def watch_again(self, alert: Document) -> None:
        """Start the wait of an alert whose acknowledgement was undone, unless it still waits."""
        if self.seen is not None and alert["id"] <= self.seen and "replayed" not in alert:
            waiting = self._waiting[alert.get("severity", "low")]
            if all(number != alert["id"] for number, *_ in waiting):
                waiting.append([alert["id"], self._clock, 0])

    def advance(self, elapsed: float, waits: Mapping[str, float]) -> list[tuple[int, int]]:
        """Let seconds pass. Returns each overdue id and the number of its repeat."""
        self._clock += elapsed
        overdue = []
        for severity in reversed(SEVERITIES):
            waiting = self._waiting[severity]
            if severity not in waits:
                waiting.clear()
            for _ in range(min(len(waiting), _MOST_AT_ONCE)):
                number, since, repeats = waiting[0]
                if since + waits[severity] > self._clock:
                    break
                waiting.popleft()
                overdue.append((number, repeats + 1))
        return overdue

    def sent_again(self, original: int, copy: int, severity: str, repeats: int) -> None:
        """Note that an alert has gone out again under the id `copy`, and start its next wait."""
        self._originals[copy] = original
        if len(self._originals) > 1.1 * _MAX_WAITING:
            self._originals = dict(list(self._originals.items())[-_MAX_WAITING:])
        if repeats < MAX_REPEATS:
            self._waiting[severity].append([original, self._clock, repeats])

    def original_of(self, number: int) -> int:
        """The id of the alert that this one repeats, or else its own."""
        return self._originals.get(number, number)

    def snapshot(self) -> Document:
        """What the constructor takes."""
        return {
            "seen": self.seen,
            "clock": self._clock,
            "waiting": {name: list(waiting) for name, waiting in self._waiting.items()},
            "originals": list(self._originals.items()),
        }
