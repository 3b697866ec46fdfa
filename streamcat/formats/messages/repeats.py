"""Telling a message that was sent again."""

import hashlib
from collections import deque
from collections.abc import Iterable


def key_of(parts: Iterable[str]) -> bytes:
    """Stands for these texts, and gives none of them away."""
    return hashlib.sha256("\r".join(parts).encode(errors="surrogatepass")).digest()[:16]


class Repeats:
    """The keys of the latest messages.

    >>> repeats = Repeats()
    >>> repeats.seen(b"a"), repeats.seen(b"a"), repeats.seen(None), repeats.seen(None)
    (False, True, False, False)
    """

    SIZE = 100_000

    def __init__(self) -> None:
        self._order, self._keys = deque[bytes](), set[bytes]()

    def seen(self, key: bytes | None) -> bool:
        """Whether the key has come before. From now on it has."""
        if key is None or key in self._keys:
            return key is not None
        if len(self._order) == self.SIZE:
            self._keys.remove(self._order.popleft())
        self._order.append(key)
        self._keys.add(key)
        return False
