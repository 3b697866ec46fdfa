"""A record, outside the databases, of how many entries the journal has had.

After a crash SQLite replays its write-ahead log up to the first page that fails its checksum, and
drops the rest without a word, because that is also how a half-finished write looks. Only a second
record can tell such a write from damage to entries that were acknowledged.

The mark is written after each entry has been synced, so it is never ahead of a sound journal. It is
itself synced only now and then, so after a power cut it may be a little behind.
"""

import logging
import os
import struct
import zlib
from contextlib import suppress
from pathlib import Path

from streamcat.store.failures import writing

FILE_NAME = "journal.end"

_MARK = struct.Struct("<QI")  # the entry's number, and the checksum of that number

log = logging.getLogger(__name__)


class EndMark:
    """Writes the mark of a state directory."""

    def __init__(self, folder: Path, number: int) -> None:
        with writing(folder / FILE_NAME):
            self._descriptor = os.open(folder / FILE_NAME, os.O_WRONLY | os.O_CREAT, 0o600)
            try:
                os.pwrite(self._descriptor, _packed(number), 0)
            except OSError:
                os.close(self._descriptor)
                raise
        self._is_synced = False

    def set(self, number: int) -> None:
        """Note that the entries up to this one are on the disk."""
        try:  # noqa: SIM105 (this runs for every commit, and `suppress` is slow)
            os.pwrite(self._descriptor, _packed(number), 0)
        except OSError:
            pass  # a mark that lags does no harm
        self._is_synced = False

    def sync(self) -> None:
        """Force the mark to the disk, if it has changed."""
        if not self._is_synced:
            self._is_synced = True
            with suppress(OSError):
                os.fsync(self._descriptor)

    def close(self) -> None:
        """Release the file."""
        os.close(self._descriptor)


def read_end_mark(folder: Path) -> int:
    """The last entry that the state is known to have had. It is 0 where there is no mark."""
    path = folder / FILE_NAME
    try:
        stored = path.read_bytes()
    except FileNotFoundError:
        return 0
    number = int.from_bytes(stored[:8], "little")
    if stored and stored != _packed(number):
        log.warning("%s is damaged, so a loss of the journal's last entries would not show", path)
        return 0
    return number


def _packed(number: int) -> bytes:
    return _MARK.pack(number, zlib.crc32(number.to_bytes(8, "little")))
