"""Telling a state from its copies, whose events and alerts are numbered alike but differ.

A state directory holds an empty file, the *marker*, and the checkpoint file records when that
marker was created. A copy of the marker is created later, so the record gives a copy away. A change
of owner or mode does not alter the time of creation.

Copying old files over the directory keeps the marker's time of creation too. So the marker is
replaced at each start and each clean stop, after which the record in any older copy is out of date.
"""

import ctypes
import os
import secrets
import struct
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from streamcat.store.checkpoints import Checkpoints
from streamcat.store.failures import writing
from streamcat.store.sqlite import sync

FILE_NAME = "epoch"

# From Linux's statx(2).
_CURRENT_DIRECTORY, _WANT_BIRTH = -100, 0x800
_STATX_BYTES, _STATX_MASK_AND_BIRTH = 256, struct.Struct("=I76xqI")


class Epoch(NamedTuple):
    """A state's life from when it was created, restored or copied.

    Restarts do not end it, and a standby shares its primary's.
    """

    id: str
    after_alert: int  # later alerts were raised in this epoch

    def to_dict(self) -> dict[str, str | int]:
        """The fields that name the epoch on the wire."""
        return {"epoch": self.id, "epoch_after_alert": self.after_alert}


def current_epoch(files: Checkpoints, stored: Sequence[Any] | None, last_alert: int) -> Epoch:
    """The `stored` epoch if these are still the files that it began in, and else a new one."""
    epoch = Epoch(secrets.token_hex(8), last_alert)
    if files.folder is None:
        return epoch
    marker = _marker(files.folder)
    if stored:
        epoch_id, after_alert, *recorded = stored
        # The second release recorded the marker's time of last change.
        possible = (_fingerprint(marker), marker.stat().st_ctime_ns, _born_at(marker))
        if any(fingerprint in recorded for fingerprint in possible):
            epoch = Epoch(epoch_id, after_alert)
    renew_marker(files, epoch)
    return epoch


def renew_marker(files: Checkpoints, epoch: Epoch) -> None:
    """Replace the marker. Both are recorded first, so that a crash in between changes nothing."""
    if files.folder is None:
        return
    marker = _marker(files.folder)
    draft = marker.with_suffix(".new")
    with writing(marker):
        draft.unlink(missing_ok=True)
        draft.touch(0o600)
        files.write_meta({"epoch": [*epoch, _fingerprint(marker), _fingerprint(draft)]})
        draft.replace(marker)
        sync(files.folder)


def adopt_epoch(files: Checkpoints) -> None:
    """Let a copy of the primary's checkpoint file keep its epoch in the directory where it is."""
    assert files.folder is not None
    epoch = Epoch(*files.meta()["epoch"][:2])
    files.write_meta({"epoch": [*epoch, _fingerprint(_marker(files.folder))]})


def _marker(folder: Path) -> Path:
    path = folder / FILE_NAME
    if not path.exists():
        with writing(path):
            path.touch(0o600)
            sync(folder)
    return path


def _fingerprint(marker: Path) -> str:
    return f"{_born_at(marker)} {marker.stat().st_mtime_ns}"


def _born_at(path: Path) -> int:
    """When a file was created, in nanoseconds. Failing that, when its attributes last changed."""
    status = path.stat()
    if birth := getattr(status, "st_birthtime", None):
        return int(birth * 1e9)
    with suppress(OSError, AttributeError):
        answer = ctypes.create_string_buffer(_STATX_BYTES)
        statx = ctypes.CDLL(None).statx
        if statx(_CURRENT_DIRECTORY, os.fsencode(path), 0, _WANT_BIRTH, answer) == 0:
            given, seconds, nanoseconds = _STATX_MASK_AND_BIRTH.unpack_from(answer)
            if given & _WANT_BIRTH and seconds:
                return int(seconds * 10**9 + nanoseconds)
    return status.st_ctime_ns
