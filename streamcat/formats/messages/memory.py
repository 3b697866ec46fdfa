"""What a reader remembers of earlier messages, and what each message changes in that."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import msgpack

from streamcat.values.recent import NOTE, Notes

Moves = dict[str, list[bytes | None]]  # by a note's name, what it was and what it is now

MOVES_AT_ONCE = 512  # in one request, whose maps may have 1,024 keys
_MAX_NOTE_BYTES = 4096  # as the service allows a cursor


def key_of(parts: Iterable[str]) -> bytes:
    """A digest that stands for these texts, and gives none of them away."""
    return hashlib.sha256("\r".join(parts).encode(errors="surrogatepass")).digest()[:16]


def note_name(family: str, *parts: str) -> str:
    """The name of the note about these texts."""
    return f"{NOTE}{family}/{key_of(parts)[:8].hex()}"


def in_portions(moves: Moves) -> list[Moves]:
    """The moves in as many parts as there must be requests."""
    pairs = list(moves.items())
    return [dict(pairs[i : i + MOVES_AT_ONCE]) for i in range(0, len(pairs), MOVES_AT_ONCE)]


class Memory:
    """Notes that each hold a list of records. `stored` are those that a service has.

    It tracks every note that is read or written. A bridge sends those moves with the message's
    events, and the service refuses them if another bridge has changed one of the notes meanwhile.
    """

    def __init__(self, stored: Mapping[str, Any] | None = None) -> None:
        self._moves: Moves = {}
        self._packer = msgpack.Packer(unicode_errors="surrogatepass")
        self._written: set[str] = set()  # how the names of those families begin that have changed
        self.load(stored or {})
        self.has_state = stored is not None  # whether its events go to a state that lasts

    def load(self, stored: Mapping[str, Any]) -> None:
        """Start from the notes of a state."""
        self.has_state = True
        self.stored = {name: note for name, note in stored.items() if isinstance(note, bytes)}
        self.notes = Notes(self.stored)

    def read(self, name: str) -> list[Any]:
        """A note's records, which are none if there is no such note."""
        note = self._use(name)
        return msgpack.unpackb(note, unicode_errors="surrogatepass") if note else []

    def copies(self, names: Iterable[str]) -> dict[str, bytes | None]:
        """These notes as they are now, for `still_has`."""
        return {name: self._use(name) for name in names}

    def still_has(self, copies: Mapping[str, bytes | None]) -> bool:
        """Whether none of these notes has changed. It counts as reading them."""
        return self.copies(copies) == copies

    def write(self, name: str, records: list[Any]) -> None:
        """Replace a note's records. If they are too many, the middle ones are left out."""
        note = self._packer.pack(records)
        if len(note) > _MAX_NOTE_BYTES:
            self.write(name, [records[0], *records[2:]] if len(records) > 1 else [])
            return
        self._moves.setdefault(name, [self.notes.get(name), None])[1] = note
        self.notes.put(name, note)
        self._written.add(name[: name.rindex("/") + 1])

    def remove(self, name: str) -> None:
        """Drop a note."""
        self._moves.setdefault(name, [self.notes.get(name), None])[1] = None
        self.notes.put(name, None)

    def take_moves(self) -> Moves:
        """The notes that were used since the last call."""
        moves, self._moves = self._moves, {}
        return moves

    def take_changes(self, prefix: str = NOTE) -> Moves:
        """The notes that differ from the stored ones, which they count as from now on."""
        families = sorted(family for family in self._written if family.startswith(prefix))
        self._written.difference_update(families)
        notes = {name: note for own in families for name, note in self.notes.named(own).items()}
        stored = self.stored
        moves = {name: [stored.get(name), n] for name, n in notes.items() if n != stored.get(name)}
        stored |= notes
        return moves

    def _use(self, name: str) -> bytes | None:
        note = self.notes.get(name)
        self._moves.setdefault(name, [note, note])
        if note:
            self.notes.put(name, note)  # so that those in use are the last to be dropped
        return note
