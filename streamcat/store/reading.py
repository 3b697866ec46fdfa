"""Reading a whole state directory into memory, as `Engine.load` does."""

import errno
from itertools import islice
from pathlib import Path

from streamcat.engine.snapshot import write_snapshot
from streamcat.ledger.cache import is_page
from streamcat.store.budget import Budget
from streamcat.store.checkpoints import is_entity
from streamcat.store.copies import open_copy
from streamcat.store.directory import holds_state, refuse_shards

_NAMES_AT_ONCE = 500


def snapshot_of(path: Path) -> bytes:
    """The engine of a state, with its journal applied. The directory may be in use."""
    refuse_shards(Path(path))
    if not holds_state(Path(path)):  # programs catch this error for a folder
        raise IsADirectoryError(errno.EISDIR, "it is a folder without a streamcat state")
    with open_copy(Path(path), Budget.of()) as state:
        shared = state.files.shared_state()
        assert shared is not None  # since the copy has just had a checkpoint
        names = (n for n in state.files.names("") if is_entity(n) or is_page(n))
        blobs: dict[str, bytes] = {}
        while some := list(islice(names, _NAMES_AT_ONCE)):
            blobs |= state.files.entities(some)
        return write_snapshot(state.settings, shared, blobs)
