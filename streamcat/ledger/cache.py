"""What the ledgers of one engine share: a store for their pages, and a limit on memory."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Protocol

# The name of every page starts with this. An entity's name never starts with a space.
PAGE_PREFIX = " page "

DEFAULT_LIMIT_BYTES = 256 * 2**20


class BlobStore(Protocol):
    """Bytes by name."""

    def get(self, names: Sequence[str]) -> Mapping[str, bytes]:
        """Those of these blobs that it has."""

    def put(self, blobs: Mapping[str, bytes], /) -> None:
        """Add or replace blobs."""

    def delete(self, name: str) -> None:
        """Remove a blob if it is there."""


class Member(Protocol):
    """What the cache asks of a ledger."""

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""

    def flush(self) -> None:
        """Put its changed pages into the store."""

    def shrink(self) -> None:
        """Give back about half of the memory that its pages take."""

    def extent(self) -> list[int]:
        """Its first record, the end of its records, and the records on one page."""


class PageCache:
    """The ledgers of one engine, as `engine.pages`. Together they keep within `limit` bytes."""

    def __init__(
        self, store: BlobStore, extents: Mapping[str, Sequence[int]] | None = None
    ) -> None:
        """`extents` is what `snapshot` returned when the store was last flushed."""
        self.store, self.limit = store, DEFAULT_LIMIT_BYTES
        self.stored_extents = dict(extents or {})  # of the ledgers that nobody has opened yet
        self.ledgers: dict[str, Member] = {}
        self.version = 0  # it rises whenever an array that a kernel may hold is replaced

    @property
    def nbytes(self) -> int:
        """The memory that the ledgers hold, with their indexes."""
        return sum(ledger.nbytes for ledger in self.ledgers.values())

    def set_limit(self, limit: int) -> None:
        """Keep within so many bytes from now on, as far as the indexes and a few pages allow."""
        self.limit = limit
        for ledger in sorted(self.ledgers.values(), key=lambda ledger: -ledger.nbytes):
            if self.nbytes > limit:
                ledger.shrink()

    def snapshot(self) -> dict[str, list[int]]:
        """Put every changed page into the store, and return the extent of each ledger."""
        for ledger in self.ledgers.values():
            ledger.flush()
        return {name: ledger.extent() for name, ledger in self.ledgers.items()}

    def unused_name(self, role: str) -> str:
        """A name for a new ledger, which no open or stored one has."""
        names = (f"{role} {k}" for k in itertools.count())
        return next(n for n in names if n not in self.ledgers and n not in self.stored_extents)

    def discard(self, name: str) -> None:
        """Let go of an open ledger, so that `delete_unopened` removes its pages."""
        self.stored_extents[name] = self.ledgers.pop(name).extent()

    def delete_unopened(self) -> None:
        """Remove the stored ledgers that the present settings have no use for."""
        for name, (first, end, per_page) in self.stored_extents.items():
            for page in range(first // per_page, -(-end // per_page)):
                self.store.delete(page_name(name, page))
        self.stored_extents = {}


def page_name(ledger: str, page: int) -> str:
    """The name of a page in the store."""
    return f"{PAGE_PREFIX}{ledger} {page}"


def is_page(name: str) -> bool:
    """Whether a name in the store is a page's, and not an entity's."""
    return name.startswith(PAGE_PREFIX)
