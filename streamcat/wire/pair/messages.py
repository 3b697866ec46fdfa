"""What the two nodes of a pair say to each other. Any message may be lost or come late."""

import zlib
from collections.abc import Sequence
from enum import StrEnum
from functools import cache
from typing import NamedTuple

import msgpack
import numba
import numpy as np

from streamcat.engine.snapshot import FORMAT_VERSION
from streamcat.kernels.numba_internals import cpu_description
from streamcat.store.seed import SeedPart
from streamcat.version import __version__


class Status(NamedTuple):
    """Each node sends this several times a second. A standby's also confirms its entries."""

    node: str
    epoch: str = ""  # empty for a node that has no state yet
    term: int = 0
    is_primary: bool = False
    build: str = ""
    format: int = FORMAT_VERSION
    position: int = 0  # the events in its state
    last: int = 0  # the last entry that it has synced
    token: str = ""  # of the run that holds that entry
    sent_at: float = 0.0  # on the sender's own clock
    echo: float = -1.0  # the latest `sent_at` that it has heard, which shows that this is no older
    has_follow_flag: bool = False
    shards: Sequence[dict[str, str]] = ()  # from a gateway: the endpoints of its machine's shards

    # From a primary.
    in_sync: str | None = None  # the standby that has every acknowledged entry
    is_ailing: bool = False  # it cannot acknowledge events, and would be glad to be replaced

    # From a standby.
    session: int = 0  # a new one asks for everything after `last` again
    applied: int = 0
    differs: bool = False
    is_erasing: bool = False
    seed_offset: int | None = None  # from where it wants a copy of the primary's checkpoint
    wants_over: bool = False  # an operator has told it to take over
    is_leaving: bool = False


class Entries(NamedTuple):
    """Consecutive entries of the primary's journal. Without any, it shows if some were lost."""

    session: int
    term: int
    first: int
    follows: str  # the token of the run that holds the entry before `first`
    token: str  # and that of the last of these
    bodies: list[bytes]


class Standing(StrEnum):
    """How a standby's journal relates to the primary's."""

    FOLLOWS = "follows"  # it is a beginning of it
    NEEDS_SEED = "needs seed"  # it is unused, or the primary no longer has the entries that follow
    DIVERGED = "diverged"  # it has entries that the primary lacks
    STRANGER = "stranger"  # it belongs to another state, which must not be overwritten
    TOO_OLD = "too old"  # its release cannot read the primary's format


class Refused(NamedTuple):
    """The primary has no entries for a standby whose journal ends at `last`."""

    session: int
    term: int
    last: int
    standing: str


class Seed(NamedTuple):
    """The fields of a `SeedPart`, from the copy that is named `copy`."""

    session: int
    term: int
    epoch: str
    copy: str
    part: SeedPart


PairMessage = Status | Entries | Refused | Seed

_KINDS: dict[str, type[PairMessage]] = {k.__name__: k for k in (Status, Entries, Refused, Seed)}


def encode(message: PairMessage) -> bytes:
    """Fields go by name, so that two releases can talk during an upgrade."""
    return bytes(msgpack.packb([type(message).__name__, message._asdict()]))


def decode(payload: bytes) -> PairMessage | None:
    """The inverse of `encode`, or None for anything else."""
    try:
        name, fields = msgpack.unpackb(payload)
        kind = _KINDS[name]
        return kind(**{key: value for key, value in fields.items() if key in kind._fields})
    except (ValueError, TypeError, KeyError, AttributeError, msgpack.UnpackException):
        return None


@cache
def this_build() -> str:
    """What must be alike on two nodes for the same entries to give the same bits."""
    cpu = zlib.crc32(cpu_description().encode())
    libraries = f"numba {numba.__version__}, NumPy {np.__version__}"
    return f"streamcat {__version__}, {libraries}, CPU type {cpu:08x}"
