"""The ledgers of one risk: opening them by their role, and keeping rows of features in one."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import DTypeLike

from streamcat.channels.layout import Array
from streamcat.ledger.cache import PageCache
from streamcat.ledger.keyed import KeyedLedger
from streamcat.ledger.paged import Ledger
from streamcat.risk.moves import Move


class FeatureRows:
    """A ledger of feature vectors, which are read and written as (rows, width) arrays."""

    def __init__(self, cache: PageCache, name: str, width: int, first: int = 0) -> None:
        self.width = width
        self.ledger = Ledger(cache, name, np.dtype((np.void, 4 * width)), first=first)

    def append(self, features: Array) -> None:
        """Add rows at the end."""
        self.ledger.append(np.ascontiguousarray(features).reshape(-1).view(self.ledger.dtype))

    def read(self, start: int, stop: int) -> Array:
        """A copy of these rows."""
        return self.ledger.read(start, stop).view(np.float32).reshape(-1, self.width)

    def pick(self, numbers: Array) -> Array:
        """A copy of the rows with these numbers."""
        return self.ledger.pick(numbers).view(np.float32).reshape(-1, self.width)


class Shelf:
    """Opens the stored ledger of each role, or begins a new one.

    `names` has the ledgers' names by role, and is all that must be stored to find them again.
    """

    def __init__(
        self,
        cache: PageCache,
        stored_names: Mapping[str, str],
        widths: tuple[int, int],
        move: Move | None,
    ) -> None:
        """`widths` are the stored rows' and today's. They differ only if there is a `move`."""
        self.cache, self._stored_names, self._move = cache, stored_names, move
        self._stored_width, self.width = widths
        self.names: dict[str, str] = {}

    def plain(self, role: str, dtype: DTypeLike) -> Ledger:
        """A ledger of records."""
        return Ledger(self.cache, self._name(role), dtype)

    def keyed(self, role: str, dtype: DTypeLike, page_bytes: int) -> KeyedLedger:
        """A ledger whose records are found by key."""
        return KeyedLedger(self.cache, self._name(role), dtype, page_bytes)

    def features(self, role: str) -> FeatureRows:
        """A ledger of feature vectors, which is written anew if the features have moved."""
        if self._move is None or role not in self._stored_names:
            return FeatureRows(self.cache, self._name(role), self.width)
        old = FeatureRows(self.cache, self._stored_names[role], self._stored_width)
        self.names[role] = self.cache.unused_name(role)
        new = FeatureRows(self.cache, self.names[role], self.width, old.ledger.first)
        for start in range(old.ledger.first, old.ledger.end, 4096):
            new.append(self._move.rows(old.read(start, min(start + 4096, old.ledger.end))))
        self.cache.discard(self._stored_names[role])
        return new

    def _name(self, role: str) -> str:
        self.names[role] = self._stored_names.get(role) or self.cache.unused_name(role)
        return self.names[role]
