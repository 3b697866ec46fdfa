"""Hearing what becomes of a socket's connections."""

import uuid
from collections.abc import Iterator
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message


class Monitor:
    """`socket` is readable when there are events."""

    def __init__(self, watched: zmq.Socket[bytes], events: int) -> None:
        address = f"inproc://monitor-{uuid.uuid4().hex}"
        watched.monitor(address, events)
        self._watched = watched
        self.socket: Any = watched.context.socket(zmq.PAIR)
        self.socket.rcvhwm = 0  # were it ever full, every connection of the context would stop
        self.socket.connect(address)

    def events(self) -> Iterator[tuple[int, int]]:
        """Each event so far, with its value."""
        while self.socket.get(zmq.EVENTS) & zmq.POLLIN:
            message = recv_monitor_message(self.socket)
            yield message["event"], int(message["value"])

    def close(self) -> None:
        """Call this before the watched socket closes."""
        self._watched.disable_monitor()
        self.socket.close(0)
