"""Discharges that a feed holds back for a while, since a closed episode cannot be opened again."""

from collections.abc import Callable

import msgpack

from streamcat.formats.messages.memory import Memory, note_name
from streamcat.values.recent import NOTE

_WAITING, _SEEN = "discharge", "discharge seen"  # the families of these notes


class WaitingDischarges:
    """Each is a note with its entity and the time on the `clock` at which it takes effect."""

    def __init__(self, memory: Memory, seconds: float, clock: Callable[[], float]) -> None:
        self._memory, self._seconds, self._clock = memory, seconds, clock

    def hold(self, entity: str, key: bytes | None) -> None:
        """Begin the wait, unless the message with this key has come before."""
        seen = note_name(_SEEN, (key or b"").hex())
        if not (key and self._memory.read(seen)):
            self._memory.write(seen, [entity])
            self._memory.write(note_name(_WAITING, entity), [entity, self._clock() + self._seconds])

    def release(self, entity: str) -> bool:
        """End an entity's wait. Returns whether its discharge was waiting."""
        is_waiting = bool(self._memory.read(name := note_name(_WAITING, entity)))
        if is_waiting:
            self._memory.remove(name)
        return is_waiting

    def due(self) -> list[str]:
        """The entities whose wait is over."""
        notes, now = self._memory.notes.named(f"{NOTE}{_WAITING}/").values(), self._clock()
        return [entity for entity, time in map(msgpack.unpackb, notes) if time <= now]
