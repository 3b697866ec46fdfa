"""Answers that every viewer shares."""

import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, TypeVar

from streamcat.errors import ServiceError

__all__ = ["Cache"]

T = TypeVar("T")

_MAX_ENTRIES = 128
_MAX_SECONDS = 30.0


@dataclass
class _Entry:
    answer: Future[Any] = field(default_factory=Future)
    expires: float = float("inf")


class Cache:
    """The first to ask does the work, and the others wait for that answer or that error."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: dict[Hashable, _Entry] = {}

    def get(
        self,
        key: Hashable,
        work: Callable[[], T],
        seconds: float,
        thrift: float = 0.0,
        clock: Callable[[], float] = time.monotonic,
    ) -> T:
        """An answer lasts `seconds`, or if longer, `thrift` times what it took by the `clock`."""
        started = clock()
        with self._lock:
            entry = self._entries.get(key)
            if entry is not None and time.monotonic() < entry.expires:
                ours = False
            else:
                ours, entry = True, _Entry()
                self._entries.pop(key, None)
                self._entries[key] = entry
                if len(self._entries) > _MAX_ENTRIES:
                    del self._entries[next(iter(self._entries))]
        if ours:
            try:
                entry.answer.set_result(work())
                seconds = max(seconds, min(thrift * (clock() - started), _MAX_SECONDS))
            except Exception as error:
                entry.answer.set_exception(error)
                seconds = min(seconds, 1.0) if isinstance(error, ServiceError) else 0.0
            entry.expires = time.monotonic() + seconds
        answer: T = entry.answer.result()
        return answer

    def peek(self, key: Hashable) -> Any:
        """The answer if it is there and still holds, and else None. It never waits."""
        entry = self._entries.get(key)
        ready = entry and time.monotonic() < entry.expires and entry.answer.done()
        return entry.answer.result() if entry and ready else None

    def holding(self) -> list[Any]:
        """The keys of the answers that still hold."""
        with self._lock:
            return [key for key, own in self._entries.items() if time.monotonic() < own.expires]

    def clear(self) -> None:
        """Drop every answer, even those that are still being worked out."""
        with self._lock:
            self._entries.clear()
