"""A request's `cursors` and `once`, checked against all that was accepted before it."""

from hashlib import blake2b
from typing import Any

import numpy as np

from streamcat.store.cursors import MAX_CURSOR_BYTES, MAX_CURSORS, Position, Progress, is_note
from streamcat.store.durable import Durable
from streamcat.store.producers import Submission
from streamcat.wire.protocol import Message, is_text
from streamcat.wire.refusal import Refusal

_MAX_NAME_CHARACTERS = 512


class Pending:
    """The progress of the requests that wait for a commit, laid over what is stored."""

    def __init__(self, state: Durable) -> None:
        self._state = state
        self._positions: dict[str, Position] = {}
        self._keys: set[int] = set()

    def clear(self) -> None:
        """The commit has been made, or refused."""
        self._positions, self._keys = {}, set()

    def admit(self, message: Message, submission: Submission) -> Submission:
        """The submission with its progress, and without the events that came before."""
        batch, problems, dropped, stamp, _ = submission
        progress, repeated = self.take(message, len(batch) + len(dropped), dropped)
        if repeated:
            rows = np.delete(np.arange(len(batch) + len(dropped)), dropped)
            batch = batch[~np.isin(rows, list(repeated))].compact()
            problems = [problem for problem in problems if problem.row not in repeated]
            dropped = sorted([*dropped, *repeated])
        return Submission(batch, problems, dropped, stamp, progress)

    def take(
        self, message: Message, rows: int, dropped: list[int]
    ) -> tuple[Progress | None, set[int]]:
        """A request's progress and its repeated rows. After a refusal nothing has changed."""
        given = keys_of(message.get("once"), rows)
        cursors = self._moves(message.get("cursors"))
        self._positions |= cursors
        keys, repeated, unusable = [], set(), set(dropped)
        for row, key in given.items():
            if key in self._keys or key in self._state.cursors.keys:
                repeated.add(row)
            elif row not in unusable:
                keys.append(key)
                self._keys.add(key)
        return Progress(cursors, keys) if cursors or keys else None, repeated - unusable

    def _moves(self, given: Any) -> dict[str, Position]:
        if given is None:
            return {}
        if not isinstance(given, dict) or not all(map(_is_move, given.items())):
            raise Refusal(
                "bad_message",
                f"cursors must map names of up to {_MAX_NAME_CHARACTERS} characters to [from, to]:"
                f" each nil, an integer, or text or binary of up to {MAX_CURSOR_BYTES:,} bytes",
            )
        stored = self._state.cursors
        for name, (expected, _) in given.items():
            if self._positions.get(name, stored.get(name)) != expected:
                raise Refusal("moved", f"the cursor {name!r} is not where this request found it")
        moved = {name: to for name, (_, to) in given.items()}
        new = _counted(moved).difference(stored.positions)
        if new and len(new.union(stored.positions, _counted(self._positions))) > MAX_CURSORS:
            raise Refusal("bad_message", f"the service keeps {MAX_CURSORS:,} cursors at most")
        return moved


def _counted(positions: dict[str, Position]) -> set[str]:
    """The names among these that count towards the limit on cursors."""
    return {name for name, at in positions.items() if at is not None and not is_note(name, at)}


def cursors_named(state: Durable, message: Message) -> Message:
    """The answer to a `cursors` request."""
    return {"cursors": state.cursors.named(prefix_of(message))}


def prefix_of(message: Message) -> str:
    """How the names that a request asks for begin."""
    prefix = message.get("prefix", "")
    if not isinstance(prefix, str):
        raise Refusal("bad_message", "prefix must be text")
    return prefix


def _is_move(item: tuple[Any, Any]) -> bool:
    name, move = item
    named = is_text(name, _MAX_NAME_CHARACTERS)
    return named and isinstance(move, list) and len(move) == 2 and all(map(_is_position, move))


def _is_position(given: Any) -> bool:
    if is_text(given, MAX_CURSOR_BYTES):
        given = given.encode()
    if isinstance(given, bytes):
        return len(given) <= MAX_CURSOR_BYTES
    return given is None or type(given) is int


def keys_of(given: Any, rows: int) -> dict[int, int]:
    """The digest of each row that has a key."""
    if given is None:
        return {}
    shaped = isinstance(given, list) and len(given) == rows
    if not shaped or not all(isinstance(key, str | bytes | None) for key in given):
        raise Refusal("bad_message", "once must be an array: text, binary or nil for each event")
    return {row: _digest(key) for row, key in enumerate(given) if key is not None}


def _digest(key: str | bytes) -> int:
    data = key.encode(errors="surrogateescape") if isinstance(key, str) else key
    return int.from_bytes(blake2b(data, digest_size=8).digest())
