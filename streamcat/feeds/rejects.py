"""The file of messages that could not be used, each with its reason."""

import base64
import json
import os
import re
import threading
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from streamcat.errors import SettingsError
from streamcat.feeds.warner import Warner
from streamcat.store.sqlite import sync

_MAX_BYTES = 256 * 2**20  # of the file, and of the one before it


class Reject(NamedTuple):
    """A message, or one value of it if a `column` is named."""

    place: str
    reason: str
    message: bytes
    column: str = ""


class RejectsFile:
    """JSON Lines that only their owner can read. It is opened each time, so it may be moved."""

    def __init__(self, path: str) -> None:
        self._path, self._lock, self._warn = Path(path), threading.Lock(), Warner()
        self.count = 0
        nearest = self._path if self._path.exists() else self._path.parent
        if self._path.is_dir() or not os.access(nearest, os.W_OK):
            raise SettingsError(f"cannot write to {path}: name another file with --rejects")

    def add(self, rejects: Sequence[Reject]) -> None:
        """Returns once they are on the disk. A disk that refuses them does not stop the feed."""
        if not rejects:
            return
        with self._lock:
            self.count += len(rejects)
            for reject in rejects:
                what = f"a value of {reject.column!r}" if reject.column else "a message"
                where = f"in {self._path} ({self.count:,} so far)"
                self._warn(
                    reject.column.partition(".")[0], f"set aside {what} {where}: {reject.reason}"
                )
            try:
                self._append(_lines(rejects))
            except OSError as error:
                self._warn(OSError, f"what is set aside is being lost: {error}")

    def _append(self, lines: bytes) -> None:
        path = self._path
        if path.is_file() and path.stat().st_size >= _MAX_BYTES:
            path.replace(f"{path}.1")
        new = not path.exists()
        with open(os.open(path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o600), "wb") as file:
            size = os.fstat(file.fileno()).st_size
            torn = size and os.pread(file.fileno(), 1, size - 1) != b"\n"  # by a crash
            file.write(b"\n" * torn + lines)
        if path.is_file():
            sync(path)
        if new:
            sync(path.parent)


def forget(path: str, entity: str) -> dict[str, int]:
    """Blank out every message that mentions an entity. Returns how many lines, for each file.

    What could not be read has no known entity, so the name is sought as a word anywhere in it.
    Lines are overwritten where they stand, which is safe while a bridge adds others.
    """
    number = entity.rpartition("@")[0]  # as a message has a name that its issuer qualifies
    spellings = {entity, number, json.dumps(entity)[1:-1], quote(entity, safe="")} - {""}
    mention = re.compile(rf"(?<![^\W_])({'|'.join(map(re.escape, spellings))})(?![^\W_])")
    files = [file for file in (Path(path), Path(f"{path}.1")) if file.is_file()]
    return {str(file): _blank_out(file, mention) for file in files}


def _blank_out(path: Path, mention: re.Pattern[str]) -> int:
    count, offset, is_forgotten = 0, 0, False
    with path.open("rb") as lines, path.open("r+b", buffering=0) as file:
        for line in lines:
            text, has_message = _texts_in(line)
            # A message's further faults follow it, without the message.
            is_forgotten = bool(mention.search(text)) or (is_forgotten and not has_message)
            if is_forgotten and (size := len(line.rstrip(b"\n"))) >= 2:
                os.pwrite(file.fileno(), b"{}".ljust(size), offset)
                count += 1
            offset += len(line)
        os.fsync(file.fileno())
    return count


def _texts_in(line: bytes) -> tuple[str, bool]:
    """All of a line that could name an entity, and whether a message begins in it."""
    try:
        fields = json.loads(line)
        coded = base64.b64decode(fields.get("message_base64", ""))
        texts = [fields.get(key, "") for key in ("place", "reason", "message")]
        texts += [coded.decode(errors="replace"), coded.decode("latin-1")]
        return "\n".join(texts), not fields or not {"message", "message_base64"}.isdisjoint(fields)
    except (ValueError, AttributeError, TypeError):  # torn by a crash
        return line.decode(errors="replace"), True


def _lines(rejects: Sequence[Reject]) -> bytes:
    """A message with several faults is written with the first."""
    now, lines, last = datetime.now(UTC).isoformat(timespec="seconds"), [], None
    for place, reason, message, column in rejects:
        line = {"time": now, "place": place, "column": column, "reason": reason}
        if (place, message) != last:
            try:
                line["message"] = message.decode()
            except UnicodeDecodeError:
                line["message_base64"] = base64.b64encode(message).decode()
        lines.append(json.dumps(line) + "\n")
        last = place, message
    return "".join(lines).encode()
