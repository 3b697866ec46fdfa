"""What the readers of messages remember of earlier ones, within limits.

A file's reader keeps these in memory. For a bridge the service stores them, in the same commit as
the events, so that they outlast the bridge.
"""

from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Generic, TypeVar

MAX_KEYS = 100_000
MAX_NOTES = 100_000
NOTE = "note/"  # how the name of a note begins

Key = TypeVar("Key", bound=Hashable)


class RecentKeys(Generic[Key]):
    """The keys of the latest messages or events, by which a repeat is known.

    >>> keys = RecentKeys(["a"])
    >>> keys.seen("a"), keys.seen("b"), keys.seen("b"), list(keys)
    (True, False, True, ['a', 'b'])
    """

    def __init__(self, keys: Iterable[Key] = ()) -> None:
        self._order = deque(keys)
        self._keys = set(self._order)

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[Key]:
        return iter(self._order)

    def seen(self, key: Key) -> bool:
        """Whether the key has come before. From now on it has, and the oldest may make way."""
        if key in self._keys:
            return True
        self._order.append(key)
        self._keys.add(key)
        while len(self._order) > MAX_KEYS:
            self._keys.discard(self._order.popleft())
        return False


class Notes:
    """Small records under names such as `note/FAMILY/KEY`: who a patient is, or what a result was.

    When there are too many, the largest family loses those that were written longest ago. So a
    monitor's readings, which come every minute, do not push out a laboratory's rare results.
    """

    def __init__(self, stored: Mapping[str, bytes] | None = None) -> None:
        self._families: dict[str, dict[str, bytes]] = {}
        self._count = 0
        for name, note in (stored or {}).items():
            self.put(name, note)

    def get(self, name: str) -> bytes | None:
        """The note of this name, if there is one."""
        return self._families.get(name.rpartition("/")[0], {}).get(name)

    def put(self, name: str, note: bytes | None) -> None:
        """Write a note, which makes it the newest, or with None remove it."""
        family_name = name.rpartition("/")[0]
        family = self._families.setdefault(family_name, {})
        self._count -= family.pop(name, None) is not None
        if note is not None:
            family[name] = note
            self._count += 1
        if not family:
            del self._families[family_name]
        if self._count > MAX_NOTES:
            largest = max(self._families.values(), key=len)
            for oldest in list(islice(largest, 1 + len(largest) // 100)):
                self.put(oldest, None)

    def named(self, prefix: str = NOTE) -> dict[str, bytes]:
        """The notes whose names begin so, with the oldest of each family first."""
        families = (
            f for n, f in self._families.items() if f"{n}/".startswith(prefix[: len(n) + 1])
        )
        every = (pair for family in families for pair in family.items())
        return {name: note for name, note in every if name.startswith(prefix)}
