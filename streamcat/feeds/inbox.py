"""Messages on their way from a source's own threads to the bridge."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, Protocol, TypeVar

_MAX_MESSAGES = 2**16  # as many as an MQTT broker can have unacknowledged
_MAX_BYTES = 32 * 2**20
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

    def __len__(self) -> int:
        return len(self._messages)

    @property
    def is_full(self) -> bool:
        """Whether `put` would wait."""
        return len(self._messages) >= _MAX_MESSAGES or self._bytes >= _MAX_BYTES

    def put(self, message: M) -> None:
        """Add one. After `close` it is dropped."""
        with self._room:
            while self.is_full:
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
            self._bytes += _size(messages)
        self.wake()

    def take(self, most: int = _MAX_MESSAGES) -> list[M]:
        """The oldest, after a short wait for some."""
        if not (most and self._messages):
            self._stirred.wait(_WAIT_SECONDS)
        self._stirred.clear()
        with self._room:
            messages = [self._messages.popleft() for _ in range(min(most, len(self._messages)))]
            self._bytes -= _size(messages)
            self._room.notify_all()
        return messages

    def keep(self, wanted: Callable[[M], bool]) -> None:
        """Drop the others."""
        with self._room:
            self._messages = deque(filter(wanted, self._messages))
            self._bytes = _size(self._messages)

    def wake(self) -> None:
        """End that wait."""
        self._stirred.set()

    def close(self) -> None:
        """Let nobody wait for room any more."""
        with self._room:
            self._closed = True
            self._room.notify_all()


def _size(messages: Iterable[_Message]) -> int:
    return sum(len(message.payload) for message in messages)
