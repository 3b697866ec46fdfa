"""Messages on their way from a source's own threads to the bridge."""

import threading
from collections import deque
from collections.abc import Sequence
from typing import Generic, Protocol, TypeVar

_MAX_MESSAGES = 4096
_MAX_BYTES = 16 * 2**20
_WAIT_SECONDS = 0.1


class _Message(Protocol):
    @property
    def payload(self) -> bytes: ...


M = TypeVar("M", bound=_Message)


class Inbox(Generic[M]):
    """A queue with a limit, which makes whoever fills it wait."""

    def __init__(self) -> None:
        self._messages, self._bytes = deque[M](), 0
        self._room, self._stirred = threading.Condition(), threading.Event()
        self._closed = False

    def put(self, message: M) -> None:
        """Add one. After `close` it is dropped."""
        with self._room:
            while len(self._messages) >= _MAX_MESSAGES or self._bytes >= _MAX_BYTES:
                if self._closed:
                    return
                self._room.wait()
            self._messages.append(message)
            self._bytes += len(message.payload)
        if not self._stirred.is_set():
            self._stirred.set()

    def put_back(self, messages: Sequence[M]) -> None:
        """Have these taken again first."""
        with self._room:
            self._messages.extendleft(reversed(messages))
        self.wake()

    def take(self) -> list[M]:
        """All that is there, after a short wait for some."""
        self._stirred.wait(_WAIT_SECONDS)
        self._stirred.clear()
        with self._room:
            messages, self._messages, self._bytes = list(self._messages), deque(), 0
            self._room.notify_all()
        return messages

    def wake(self) -> None:
        """End that wait."""
        self._stirred.set()

    def close(self) -> None:
        """Let nobody wait for room any more."""
        with self._room:
            self._closed = True
            self._room.notify_all()
