"""Waking a thread that is polling ZeroMQ sockets."""

import socket
from contextlib import suppress


class Bell:
    """Poll `fileno`; any thread may `ring`."""

    def __init__(self) -> None:
        self._inside, self._outside = socket.socketpair()
        self._inside.setblocking(False)
        self._outside.setblocking(False)
        self.fileno = self._inside.fileno()

    def ring(self) -> None:
        """Make `fileno` readable."""
        with suppress(OSError):  # full, and so already ringing; or closed
            self._outside.send(b"!")

    def silence(self) -> None:
        """Take in the rings so far."""
        with suppress(BlockingIOError):
            self._inside.recv(4096)

    def close(self) -> None:
        """Release the descriptors."""
        self._inside.close()
        self._outside.close()
