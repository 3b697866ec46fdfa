"""Filling the page's list from the stored state, for the entities that it has not seen send."""

import threading
from collections.abc import Callable
from typing import Any

from streamcat.web.memory import Memory

__all__ = ["RollCall"]

Document = dict[str, Any]

_PAGE = 100
_MAX_ENTITIES = 20_000  # past which reading every one would keep the service busy for minutes


class RollCall:
    """Reads the stored entities by name, a page at a time, once in the life of a service.

    A replay, a restored backup and a service without the page all leave entities that the page's
    own file does not know. The reading begins when somebody first looks.
    """

    def __init__(self, memory: Memory, ask: Callable[..., Document]) -> None:
        self._memory, self._ask, self._lock = memory, ask, threading.Lock()
        self._after: str | None = ""  # None once all have been read
        self._count = 0
        self._has_begun = False

    def begin(self) -> None:
        """Read the first page, unless that has been done."""
        if not self._has_begun:
            self._has_begun = True
            self.advance()

    def advance(self) -> None:
        """Read the next page, if the reading has begun and is not over."""
        with self._lock:
            if not self._has_begun or self._after is None or self._count >= _MAX_ENTITIES:
                return
            closes = self._memory.closes
            reply = self._ask("entities", after=self._after, limit=_PAGE)
            if self._memory.offer(reply["entities"], closes):
                self._after, self._count = reply["after"], self._count + len(reply["entities"])

    def notice(self, entities: str) -> str | None:
        """A sentence while the list lacks some stored entities, which go by this word."""
        if self._after is None:
            return None
        if self._count < _MAX_ENTITIES:
            return f"The stored {entities} are being read into the list: {self._count:,} so far."
        return (
            f"Of the {entities} that have sent nothing since the service started, the list"
            f" considers only the first {_MAX_ENTITIES:,} by name."
        )
