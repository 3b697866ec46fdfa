"""A service in a thread of the test's own process, and a bad line to it."""

import socket
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress

import zmq

from streamcat.store.opening import open_state
from streamcat.wire.server import Listening, open_server

ANY_PORT = "tcp://127.0.0.1:*"


@contextmanager
def serving(folder, given, listening=None, **options):
    """Yields the server, whose `service.endpoints` say where it listens."""
    started = Future()
    listening = Listening(**{"bind": ANY_PORT, "publish": ANY_PORT, **(listening or {})})

    def run():
        try:
            with (
                open_state(folder, given, **options) as state,
                open_server(state, listening) as own,
            ):
                started.set_result(own)
                own.run()
        except Exception as error:
            if started.done():
                raise
            started.set_exception(error)

    with ThreadPoolExecutor(1) as thread:
        running, server = thread.submit(run), started.result()
        try:
            yield server
        finally:
            server.stop()
            running.result()


def connect(kind, endpoint, **options):
    """A plain socket that gives up rather than hang."""
    socket = zmq.Context.instance().socket(kind)
    for name, value in {"linger": 0, "rcvtimeo": 30_000, **options}.items():
        setattr(socket, name, value)
    socket.connect(endpoint)
    return closing(socket)


def eventually(condition, seconds=30):
    """Whether it comes true in time."""
    deadline = time.monotonic() + seconds
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return met


class Line:
    """A loopback relay to `endpoint`, which can be slow, or fall silent without closing."""

    def __init__(self, endpoint, bytes_per_second=1e12):
        self._port, self._rate = int(endpoint.rpartition(":")[2]), bytes_per_second
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.endpoint = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        self.connections = self._silent_upto = 0
        self._sockets = [self._listener]

    def fall_silent(self):
        """The present connections carry nothing more."""
        self._silent_upto = self.connections

    def cut(self):
        """The present connections are closed."""
        for end in self._sockets[1:]:
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                far = socket.create_connection(("127.0.0.1", self._port))
                self._sockets += [near, far]
                self.connections += 1
                for ends in ((near, far), (far, near)):
                    carry = threading.Thread(target=self._carry, args=(*ends, self.connections))
                    carry.start()

    def _carry(self, source, sink, number):
        with suppress(OSError):
            while data := source.recv(8192):
                time.sleep(len(data) / self._rate)
                if number > self._silent_upto:
                    sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        threading.Thread(target=self._accept).start()
        return self

    def __exit__(self, *exception):
        for end in self._sockets:
            with suppress(OSError), end:
                end.shutdown(socket.SHUT_RDWR)
