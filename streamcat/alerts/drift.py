"""Population drift: river's ADWIN on the mean surprise of blocks of events."""

from collections.abc import Callable
from typing import Any

import numpy as np

from streamcat.channels.layout import Array
from streamcat.results.alerts import Alert

_BLOCK_EVENTS = 64
_WARM_UP_BLOCKS = 32  # at the start, and as a cool-down after each change
_MAX_BLOCKS = 2048
_SCALE = 4.0  # ADWIN's bound assumes values that vary by about 1

ADWIN_OPTIONS: dict[str, Any] = {
    "delta": 0.002,
    "clock": 4,
    "max_buckets": 5,
    "min_window_length": 3,
    "grace_period": 8,
}


class Drift:
    """Watches the mean surprise of the whole stream, and alerts when it has risen.

    The detector can always be rebuilt from the blocks' means, so only those are stored.
    """

    def __init__(self, snapshot: dict[str, Any] | None = None, entities: str = "entities") -> None:
        """`entities` is what its reason calls them."""
        self._entities = entities
        self._partial: list[float] = snapshot["partial"].tolist() if snapshot else []
        self._blocks: list[float] = snapshot["blocks"] if snapshot else []
        self._detector: Any = None

    def update_one(self, surprise: float) -> str | None:
        """Take an event's mean surprise, if it has one. Returns the reason for any alert."""
        if surprise == surprise:
            self._partial.append(surprise)
        if len(self._partial) < _BLOCK_EVENTS:
            return None
        block, self._partial = np.array(self._partial), []
        return self._add(float(block.sum()) / _BLOCK_EVENTS)

    def update(self, surprises: Array) -> list[Alert]:
        """Take each mean surprise of a batch's events, and return the alerts."""
        waiting, rows = len(self._partial), (surprises == surprises).nonzero()[0]
        if waiting + len(rows) < _BLOCK_EVENTS:
            self._partial += surprises[rows].tolist()
            return []
        values = np.concatenate([self._partial, surprises[rows]])
        whole = len(values) - len(values) % _BLOCK_EVENTS
        self._partial = values[whole:].tolist()

        alerts = []
        for i, level in enumerate(values[:whole].reshape(-1, _BLOCK_EVENTS).mean(axis=1).tolist()):
            if reason := self._add(level):
                row = int(rows[(i + 1) * _BLOCK_EVENTS - 1 - waiting])
                alerts.append(Alert(row, "drift", None, reason))
        return alerts

    def snapshot(self) -> dict[str, Any]:
        """What the constructor takes."""
        return {"partial": np.array(self._partial), "blocks": self._blocks}

    def _add(self, level: float) -> str | None:
        if len(self._blocks) == _MAX_BLOCKS:
            self._blocks, self._detector = self._blocks[_MAX_BLOCKS * 3 // 4 :], None
        if self._detector is None and len(self._blocks) >= 2 * _WARM_UP_BLOCKS:
            self._detector = new_detector()
            for earlier in self._blocks[_WARM_UP_BLOCKS:]:
                self._detector(earlier * _SCALE)
        self._blocks.append(level)
        if self._detector is None:
            return None
        if not self._detector(level * _SCALE):
            return None

        before, now = np.mean(self._blocks[_WARM_UP_BLOCKS:-4]), np.mean(self._blocks[-4:])
        self._blocks, self._detector = [], None
        if now <= before:  # the forecasts got better, which needs nobody's attention
            return None
        rise = f"the mean surprise has risen from {before:.2f} to {now:.2f}"
        return f"Across all {self._entities}, {rise}."


def new_detector() -> Callable[[float], bool]:
    """A function that takes the next value and says whether the mean has changed.

    It is the compiled core of `river.drift.ADWIN` where that can be had alone, because importing
    the class itself takes a second.
    """
    try:
        from river._river_rust.drift import AdaptiveWindowing

        return AdaptiveWindowing(**ADWIN_OPTIONS).update
    except (ImportError, TypeError, AttributeError):
        from river.drift import ADWIN

        detector = ADWIN(**ADWIN_OPTIONS)

    def update(value: float) -> bool:
        detector.update(value)
        return bool(detector.drift_detected)

    return update
