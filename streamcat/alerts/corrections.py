"""The readings that raised alerts, so that a correction or a withdrawal can name its alert."""

from typing import Any

from streamcat.alerts.episodes import is_same_time
from streamcat.alerts.thresholds import Reading, written
from streamcat.results.alerts import Alert

_MAX_ENTITIES = 10_000
_MAX_READINGS = 8  # of each entity


class AlertedReadings:
    """One channel's latest readings that raised an alert. A reading is known by its time."""

    def __init__(self, channel: str, stored: list[Any]) -> None:
        self._channel = channel
        # By entity, oldest first: each reading's time, its event's `n`, and its value as written.
        self._readings: dict[str, list[list[Any]]] = dict(stored)

    def __len__(self) -> int:
        return len(self._readings)

    def add(self, entity: str, reading: Reading) -> None:
        """Remember a reading that has raised an alert."""
        earlier = self._readings.pop(entity, [])[1 - _MAX_READINGS :]
        self._readings[entity] = [*earlier, [reading.time, reading.n, _written(reading)]]
        if len(self._readings) > _MAX_ENTITIES:
            del self._readings[next(iter(self._readings))]

    def is_repeat(self, entity: str, amended: Reading) -> bool:
        """Whether a correction gives the very value that alerted, having mended something else."""
        found = self._find(entity, amended)
        return bool(found and found[2] and found[2] == _written(amended))

    def correct(self, entity: str, amended: Reading, remember: bool) -> Alert | None:
        """The `correction` alert, if the reading that this one replaces had raised an alert."""
        if not (found := self._find(entity, amended)):
            return None
        if remember:
            self._readings[entity] = [x for x in self._readings[entity] if x is not found]
        time, n, before = found
        subject = f"{self._channel} of {before}" if before else f"value of {self._channel}"
        fate = f"corrected to {now}" if (now := _written(amended)) else "withdrawn"
        reason = f"The {subject} that raised an alert was {fate}."
        time = time if time == time else None
        return Alert(amended.row, "correction", self._channel, reason, None, entity, n, time)

    def drop(self, entity: str) -> None:
        """Keep nothing of an entity."""
        self._readings.pop(entity, None)

    def snapshot(self) -> list[Any]:
        """What the constructor takes."""
        return list(self._readings.items())

    def _find(self, entity: str, amended: Reading) -> list[Any] | None:
        latest_first = reversed(self._readings.get(entity, ()))
        return next((x for x in latest_first if is_same_time(x[0], amended.time)), None)


def _written(reading: Reading) -> str | None:
    return None if reading.value is None else written(reading.value, reading.mark)
