"""The gate through which every reply and every publication leaves the service.

A lone service's gate is always open. While a standby is in sync, a message that was made after
journal entry n waits here until the standby has that entry on its disk too. So nobody ever hears
of something that a takeover could lose.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

_OVERHEAD_BYTES = 500  # of memory, for each message that waits


class _Waiting(NamedTuple):
    entry: int
    size: int
    send: Callable[[], None]
    abandon: Callable[[], None] | None


class Gate:
    """Holds messages back, in order, until the journal entries before them are `confirmed`."""

    def __init__(self, last_entry: Callable[[], int]) -> None:
        """`last_entry` gives the number of the journal's latest entry."""
        self._last_entry = last_entry
        self._waiting: deque[_Waiting] = deque()
        self.confirmed: float = math.inf  # the last entry that no takeover can lose
        self.waiting_bytes = 0
        self.is_standby = False  # a standby takes no events, and publishes nothing
        self.term = 0  # rises with each takeover; 0 for a service that is not one of a pair

    def __len__(self) -> int:
        return len(self._waiting)

    @property
    def is_open(self) -> bool:
        """Whether a message that is made now may leave at once."""
        return self.confirmed == math.inf or (
            not self._waiting and self._last_entry() <= self.confirmed
        )

    def pass_on(
        self, send: Callable[[], None], size: int, abandon: Callable[[], None] | None = None
    ) -> None:
        """Call `send` now or later, for a message of so many bytes.

        If this node stops being the primary first, `abandon` is called instead.
        """
        if self.is_open:
            send()
        else:
            self._waiting.append(_Waiting(self._last_entry(), size, send, abandon))
            self.waiting_bytes += size + _OVERHEAD_BYTES

    def confirm(self, entry: float) -> None:
        """Send what waited for entries up to this one. Infinity opens the gate for good."""
        self.confirmed = entry
        while self._waiting and self._waiting[0].entry <= entry:
            self._take().send()

    def abandon_all(self) -> None:
        """Give up the waiting messages, because the other node may never get their entries."""
        while self._waiting:
            if abandon := self._take().abandon:
                abandon()
        self.confirmed = math.inf

    def _take(self) -> _Waiting:
        message = self._waiting.popleft()
        self.waiting_bytes -= message.size + _OVERHEAD_BYTES
        return message
