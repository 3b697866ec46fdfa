"""How far each source has been read, stored in the same commit as its events."""

from array import array
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

MAX_CURSORS = 4096
MAX_CURSOR_BYTES = 4096
MAX_KEYS = 100_000

Position = int | str | bytes | None  # None is that of a cursor that is not stored


class Progress(NamedTuple):
    """What one request adds."""

    cursors: dict[str, Position]
    keys: list[int]  # 64-bit digests of its events' `once` keys


class Cursors:
    """Named positions, and the latest keys of events that are to count once."""

    def __init__(self, stored: Sequence[Any] | None = None) -> None:
        positions, keys = stored or ({}, b"")
        self.positions: dict[str, Position] = positions
        self._order = deque(array("Q", keys))
        self.keys = set(self._order)

    def record(self, progress: Sequence[Any]) -> None:
        """Note the `Progress` of an applied request."""
        cursors, keys = progress
        for name, position in cursors.items():
            self.positions[name] = position
            if position is None:
                del self.positions[name]
        self._order.extend(keys)
        self.keys.update(keys)
        while len(self._order) > MAX_KEYS:
            self.keys.discard(self._order.popleft())

    def to_plain(self) -> list[Any]:
        """For a checkpoint."""
        return [dict(self.positions), array("Q", self._order).tobytes()]
