"""Knowing which acknowledgements have reached the broker."""

import threading
from collections.abc import Callable
from typing import Any

from streamcat.feeds.mqtt.client import IN_FLIGHT

_NO_TOPIC = "streamcat/never-subscribed"


class Receipts:
    """Keeps the messages that are applied, and that the broker may send again, within `IN_FLIGHT`.

    Receive Maximum should do that, but 3.1.1 lacks it and mosquitto 2.0 oversteps it by thousands.
    So an UNSUBSCRIBE that changes nothing follows the acknowledgements, and its answer vouches for
    them. All the counts are of messages since the start.
    """

    def __init__(self, wake: Callable[[], None]) -> None:
        self._wake, self._lock = wake, threading.Lock()
        self.taken = self._acknowledged = self._asked = self._confirmed = 0
        self._questions: dict[
            int, int
        ] = {}  # by packet identifier, the count that each vouches for

    @property
    def room(self) -> int:
        """How many more may be taken now."""
        return max(self._confirmed + IN_FLIGHT - self.taken, 0)

    def acknowledged(self, count: int, raw: Any) -> None:
        """That many more have been acknowledged through paho's client."""
        with self._lock:
            self._acknowledged += count
            if self._acknowledged - self._asked >= IN_FLIGHT // 4:
                self._asked = self._questions[raw.unsubscribe(_NO_TOPIC)[1]] = self._acknowledged

    def on_answer(self, raw: Any, _: Any, number: int, *rest: Any) -> None:
        """paho's `on_unsubscribe`."""
        with self._lock:
            self._confirmed = max(self._confirmed, self._questions.pop(number, 0))
        self._wake()

    def reconnected(self) -> None:
        """What the broker lacks an acknowledgement for now comes first, and is counted anew."""
        with self._lock:
            self._questions, self._confirmed = {}, self.taken
