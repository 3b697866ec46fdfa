"""What the bridge needs of a source of messages."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from streamcat.channels.layout import Array
from streamcat.store.cursors import Position

Positions = dict[str, Position]


class Origin(NamedTuple):
    """What a source knows of one message."""

    place: str  # for whoever reads the rejects
    entity: str | None = None
    channel: str | None = None
    applied: int = 0  # how many of its events the service has already
    fault: str | None = None  # why it is not to be read


class Verdict(NamedTuple):
    """What was wrong with one message."""

    readable: bool
    reason: str


class Lot(ABC):
    """Messages that were read together, in order."""

    payloads: Sequence[bytes | None]  # None where there is nothing to count
    plain = False  # whether every `origin` is no more than a place

    @abstractmethod
    def origin(self, index: int) -> Origin:
        """Of one message."""

    def positions(self, index: int, events: int) -> Positions:
        """The cursors, with the messages before this one applied, and some of its own events."""
        return {}

    @abstractmethod
    def acknowledge(self, verdicts: Mapping[int, Verdict]) -> None:
        """All of it is durable, or set aside."""


class Marked(Lot):
    """A lot whose messages have offsets, so that each shard can mark its own. See `routing.py`."""

    @abstractmethod
    def marks(self, stored: Positions, index: int, events: int) -> Positions:
        """The marks that pass the `stored` ones, at a place that is given as for `positions`."""

    @abstractmethod
    def are_marked(self, marks: Positions, messages: Array, places: Array) -> Array:
        """Whether each event lies before the marks, given its message and its place in that."""


class Rebalanced(Exception):
    """A source has other partitions now, and is waiting for `resume`."""


class Source(ABC):
    """Its methods belong to the bridge's thread, but for `wake`, `lag` and `is_connected`."""

    name: str  # for the log
    mark_prefix: str | None = None  # of the names of marks, once it is known that its lots have any

    def is_connected(self) -> bool:
        """Whether messages can come now."""
        return True

    @abstractmethod
    def lag(self) -> int | None:
        """How many messages are known to be waiting, or None if that cannot be told now."""

    def review(self, lot: Lot, verdicts: Mapping[int, Verdict]) -> None:  # noqa: B027
        """Look at what was wrong with a lot before it is sent, and raise to leave it unread."""

    @abstractmethod
    def resume(self, refused: Sequence[Lot]) -> None:
        """Go on from the stored cursors. `refused` were read, and may be applied only in part."""

    @abstractmethod
    def read(self) -> Lot | None:
        """What has arrived, after a short wait. Raises `Rebalanced`."""

    @abstractmethod
    def wake(self) -> None:
        """End that wait."""

    @abstractmethod
    def close(self) -> None:
        """Disconnect."""
