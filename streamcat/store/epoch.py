"""Telling a state from its copies, whose events and alerts are numbered alike but differ."""

import secrets
from pathlib import Path
from typing import NamedTuple

from streamcat.store.checkpoints import Checkpoints
from streamcat.store.failures import writing
from streamcat.store.sqlite import sync

# An empty file that is never written again. No copy of it can have the same time of last change.
FILE_NAME = "epoch"


class Epoch(NamedTuple):
    """A state's life from when it was created, restored or copied. Restarts do not end it."""

    id: str
    after_alert: int  # later alerts were raised in this epoch

    def to_dict(self) -> dict[str, str | int]:
        """As on the wire."""
        return {"epoch": self.id, "epoch_after_alert": self.after_alert}


def current_epoch(files: Checkpoints, stored: list | None, last_alert: int) -> Epoch:
    """The `stored` epoch if these are still the files that it began in, and else a new one."""
    epoch = Epoch(secrets.token_hex(8), last_alert)
    if files.folder is None:
        return epoch
    changed_at = _mark(files.folder / FILE_NAME)
    if stored and stored[-1] == changed_at:
        return Epoch(*stored[:-1])
    files.write_meta({"epoch": [*epoch, changed_at]})
    return epoch


def _mark(path: Path) -> int:
    if not path.exists():
        with writing(path):
            path.touch(0o600)
            sync(path.parent)
    return path.stat().st_ctime_ns
