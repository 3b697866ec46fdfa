"""What the bridge needs of a destination for results or alerts."""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence

from streamcat.feeds.address import Address
from streamcat.feeds.rejects import Reject, RejectsFile
from streamcat.feeds.warner import Warner

Item = tuple[str | None, bytes]  # an entity, and one JSON document about it

STUCK_SECONDS = 10.0
_FIRST_PAUSE_SECONDS = 0.25
_LONGEST_PAUSE_SECONDS = 15.0


class Sink(ABC):
    """It belongs to one thread."""

    most_alerts = 1000  # between two moves of their cursor

    def __init__(self, address: Address, rejects: RejectsFile) -> None:
        self.address, self._rejects, self._warn = address, rejects, Warner()
        self._busy_since: float | None = None

    @property
    def is_stuck(self) -> bool:
        """Whether one delivery has been going on for long. Any thread may ask."""
        since = self._busy_since
        return since is not None and time.monotonic() - since > STUCK_SECONDS

    @abstractmethod
    def probe(self) -> None:
        """Raise now if the destination refuses the bridge. One that is only away may come later."""

    def deliver(self, items: Sequence[Item]) -> None:
        """Returns when each has been taken, or set aside as one that never will be."""
        pause, self._busy_since = _FIRST_PAUSE_SECONDS, time.monotonic()
        while items and (failed := self._attempt(items)):
            items = [item for item, _ in failed]
            self._warn(
                None, f"{self.address} did not take a message, and is tried again: {failed[0][1]}"
            )
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        self._busy_since = None

    @abstractmethod
    def close(self) -> None:
        """Disconnect."""

    @abstractmethod
    def _attempt(self, items: Sequence[Item]) -> list[tuple[Item, str]]:
        """Returns those that are to be tried again, each with the reason."""

    def _give_up(self, item: Item, reason: str) -> None:
        self._rejects.add([Reject(str(self.address), f"it was not taken: {reason}", item[1])])
