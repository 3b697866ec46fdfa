"""The page's ranking and timelines in a file, so that they outlast a restart."""

import logging
import os
import threading
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import msgpack

from streamcat.alerts.guards import Guards
from streamcat.web.memory import Memory

__all__ = ["PageStore"]

_SECONDS = 1.0
_URGENT_ENTITIES = 16  # for each limit or silence rule, whose timelines are saved first
_THRIFT = (100, 600)  # times as long as a save took, before the next: when idle, and at full load

log = logging.getLogger(__name__)


class PageStore:
    """The file is only a convenience: one that is damaged, or from other state, is passed over."""

    def __init__(
        self, path: Path, stamp: str, memory: Memory, guards: Callable[[], Guards]
    ) -> None:
        self._path, self._draft = path, path.with_suffix(".tmp")
        self._stamp, self._memory, self._guards = stamp, memory, guards
        self._lock = threading.Lock()  # over the files
        self._due, self._saved = 0.0, memory.version
        with suppress(OSError, ValueError, TypeError, KeyError, zlib.error):
            stored = msgpack.unpackb(zlib.decompress(path.read_bytes()))
            if stored["stamp"] == stamp:
                memory.restore(stored["memory"])

    def save(self, now: bool = False) -> None:
        """Write what has changed, if it is time."""
        version = self._memory.version
        if version == self._saved or not (now or time.monotonic() >= self._due):
            return
        started, erasures = time.thread_time(), self._memory.erasures
        urgent = sorted(self._guards().troubled(_URGENT_ENTITIES))
        plain = {"stamp": self._stamp, "memory": self._memory.snapshot(urgent)}
        body = zlib.compress(msgpack.packb(plain), 1)
        with self._lock:
            if erasures != self._memory.erasures:
                return
            try:
                self._draft.touch(0o600)
                self._draft.write_bytes(body)
                os.replace(self._draft, self._path)
            except OSError as error:
                log.warning("the live page's memory was not saved: %s", error.strerror)
                started -= 0.4
        self._saved = version
        thrift = max(_THRIFT[0], _THRIFT[1] * self._memory.load)
        self._due = time.monotonic() + max(_SECONDS, thrift * (time.thread_time() - started))

    def erase(self) -> None:
        """Remove the file, which may name a forgotten entity. It is soon written again."""
        with self._lock:
            for path in (self._path, self._draft):
                with suppress(OSError):
                    path.unlink()
        self._due = 0.0
