"""How far each source has been read, stored in the same commit as its events."""

from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgpack

from streamcat.values.recent import NOTE, Notes, RecentKeys

MAX_CURSORS = 4096
MAX_CURSOR_BYTES = 4096

Position = int | str | bytes | None  # None is that of a cursor that is not stored


class Progress(NamedTuple):
    """What one request adds."""

    cursors: dict[str, Position]
    keys: list[int]  # 64-bit digests of its events' `once` keys


class Cursors:
    """What the service remembers for those who feed it.

    The `positions` say how far each source has been read. The `keys` are those of the latest
    events that are to count once. The `notes` are cursors too, but there may be many of them, and
    old ones are dropped: see `is_note`.
    """

    def __init__(self, stored: Sequence[Any] | None = None) -> None:
        positions, keys, *notes = stored or ({}, b"")  # format 2 has no notes
        self.positions: dict[str, Position] = positions
        self.keys, self.notes = RecentKeys(array("Q", keys)), Notes(*notes)

    def get(self, name: str) -> Position:
        """Where a cursor or a note stands."""
        return self.positions.get(name, self.notes.get(name))

    def named(self, prefix: str) -> dict[str, Position]:
        """The cursors whose names begin so. Notes are listed only if the prefix asks for them."""
        found = {name: at for name, at in self.positions.items() if name.startswith(prefix)}
        return {**found, **self.notes.named(prefix)} if prefix.startswith(NOTE) else found

    def record(self, progress: Sequence[Any]) -> None:
        """Take in the `Progress` of an applied request."""
        cursors, keys = progress
        for name, position in cursors.items():
            self.positions.pop(name, None)
            if name.startswith(NOTE):
                self.notes.put(name, position if is_note(name, position) else None)
            if position is not None and not is_note(name, position):
                self.positions[name] = position
        for key in keys:
            self.keys.seen(key)

    def forget(self, entity: str) -> None:
        """Drop the notes that name an entity. The readers of messages write them in msgpack."""
        packed_name = msgpack.packb(entity)
        for name, note in self.notes.named().items():
            if packed_name in note:
                self.notes.put(name, None)

    def to_plain(self) -> list[Any]:
        """For a checkpoint."""
        return [dict(self.positions), array("Q", self.keys).tobytes(), self.notes.named()]


def is_note(name: str, position: Position) -> bool:
    """Whether a cursor is a note, which does not count towards `MAX_CURSORS`."""
    return name.startswith(NOTE) and isinstance(position, bytes)
