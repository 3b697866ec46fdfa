"""Counting the bytes that ZeroMQ still holds. Its own limits count only messages."""

from typing import Any

import zmq
from zmq import backend

SMALL_BYTES = 2**14  # not worth following, since the limit on messages bounds them
_LAST, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_send: Any = backend.Socket.send  # without the checks of options that these frames never have


class Unsent:
    """Sends, and follows each large frame until ZeroMQ has passed it on or dropped it."""

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self._socket = socket
        self._frames: list[tuple[zmq.MessageTracker, int]] = []

    def send(self, envelope: tuple[bytes, ...], payload: bytes) -> None:
        """Raises `zmq.Again` rather than wait."""
        for frame in envelope:
            _send(self._socket, frame, _MORE)
        if len(payload) < SMALL_BYTES:
            _send(self._socket, payload, _LAST)
            return
        shared = zmq.Frame(payload, track=True, copy=False)
        self._socket.send(shared, _LAST, copy=False)
        assert shared.tracker is not None
        self._frames.append((shared.tracker, len(payload)))

    def size(self) -> int:
        """In bytes."""
        if not self._frames:
            return 0
        self._frames = [entry for entry in self._frames if not entry[0].done]
        return sum(size for _, size in self._frames)
