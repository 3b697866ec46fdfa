"""A listening socket with a thread for each connection, and a limit on those."""

import os
import socket
import ssl
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from streamcat.errors import SettingsError
from streamcat.feeds.address import Address
from streamcat.feeds.warner import Warner

MAX_CONNECTIONS = 256
SILENCE_SECONDS = 30.0  # allowed within a handshake or a frame, or while an answer goes unread


@dataclass(eq=False)
class Peer:
    """One connection."""

    socket: socket.socket
    name: str
    used_at: float = 0.0  # when it last sent a message
    thread: threading.Thread = field(init=False)

    def hang_up(self) -> None:
        """End its reading. An answer can still be written."""
        with suppress(OSError):
            socket.socket.shutdown(self.socket, socket.SHUT_RD)  # beneath any TLS


class Listener:
    """Calls `serve` for each connection. When there are too many, the longest silent has to go."""

    def __init__(
        self, address: Address, tls: ssl.SSLContext | None, serve: Callable[[Peer], None]
    ) -> None:
        (host, port), self._tls, self._serve = address.servers[0], tls, serve
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            self._socket = socket.create_server(
                (host, port), family=family, backlog=MAX_CONNECTIONS
            )
        except OSError as error:
            why = os.strerror(error.errno) if error.errno and error.errno > 0 else error
            raise SettingsError(f"cannot listen on {address}: {why}") from None
        self._socket.settimeout(0.2)
        self.place: tuple[str, int] = self._socket.getsockname()[:2]
        self._peers: list[Peer] = []  # only the accepting thread changes it
        self._warn, self._closed = Warner(), False
        self._thread = threading.Thread(target=self._accept, name="streamcat-mllp", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Give the connections a moment to write the answers that they have."""
        self._closed = True
        self._thread.join()
        self._socket.close()
        for peer in self._peers:
            peer.hang_up()
        deadline = time.monotonic() + 1.0
        for peer in self._peers:
            peer.thread.join(max(deadline - time.monotonic(), 0))

    def _accept(self) -> None:
        while not self._closed:
            try:
                connection, place = self._socket.accept()
            except TimeoutError:
                continue
            except OSError as error:
                self._warn("accept", f"cannot accept a connection: {error}")
                time.sleep(0.1)
                continue
            if not self._make_room():
                connection.close()
                continue
            peer = Peer(connection, f"{place[0]}:{place[1]}")
            peer.thread = threading.Thread(target=self._run, args=[peer], daemon=True)
            peer.thread.start()
            self._peers.append(peer)

    def _make_room(self) -> bool:
        self._peers = [peer for peer in self._peers if peer.thread.is_alive()]
        if len(self._peers) < MAX_CONNECTIONS:
            return True
        self._warn("full", f"there are {MAX_CONNECTIONS} connections, so the idlest is closed")
        idlest = min(self._peers, key=lambda peer: peer.used_at)
        idlest.hang_up()
        idlest.thread.join(0.5)
        return not idlest.thread.is_alive()

    def _run(self, peer: Peer) -> None:
        try:
            peer.socket.settimeout(SILENCE_SECONDS)
            peer.socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            peer.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._tls:
                peer.socket = self._tls.wrap_socket(
                    peer.socket, True, do_handshake_on_connect=False
                )
                peer.socket.do_handshake()
            self._serve(peer)
        except OSError as error:
            self._warn(type(error), f"the connection from {peer.name} failed: {error}")
        finally:
            peer.socket.close()
