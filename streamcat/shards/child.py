"""A served shard's process, and the two pipes between it and whoever has started it.

The parent writes an order, and later the number of each signal. The child writes a `Report` each
time that it begins to listen, or the error that has stopped it. It ends when its input closes, so
it never outlives its parent.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from streamcat.errors import StreamcatError


class Report(NamedTuple):
    """A shard that listens."""

    endpoints: dict[str, str]
    settings: dict[str, Any]
    position: int
    entities: int


class Child:
    """The parent's side. `module` is run with `python -m`, and calls `obey`."""

    def __init__(self, module: str, order: Any) -> None:
        # In a session of its own, so that Ctrl-C reaches only the parent, which stops it in turn.
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        self._write(order)

    def next_report(self) -> Report | StreamcatError | None:
        """Wait for the child to say something. Returns None once it has ended."""
        try:
            report: Report | StreamcatError = pickle.load(self._process.stdout)
        except (EOFError, pickle.UnpicklingError):
            self._process.wait()
            for pipe in (self._process.stdin, self._process.stdout):
                with suppress(OSError):
                    pipe.close()
            return None
        return report

    def signal(self, number: int) -> None:
        """Send the child a signal, which waits until it is ready for one."""
        if number == signal.SIGKILL:
            self._process.kill()
        else:
            self._write(int(number))

    def _write(self, message: Any) -> None:
        with suppress(OSError, ValueError):  # it has ended, which `next_report` will say
            self._process.stdin.write(pickle.dumps(message))
            self._process.stdin.flush()


def obey(serve: Callable[[Any, Callable[[Report], None], Callable[[], None]], None]) -> None:
    """The child's side. `serve` gets the order, a way to report, and what lets signals in."""
    orders, reports = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing else is printed among the reports
    is_ready = threading.Event()

    def report(message: Report | StreamcatError) -> None:
        reports.write(pickle.dumps(message))
        reports.flush()

    def listen() -> None:
        with suppress(EOFError):
            while True:
                number = pickle.load(orders)
                is_ready.wait()
                os.kill(os.getpid(), number)
        os._exit(1)

    order = pickle.load(orders)
    threading.Thread(target=listen, name="streamcat-parent", daemon=True).start()
    status = 0
    try:
        serve(order, report, is_ready.set)
    except StreamcatError as error:
        report(error)
        status = 2
    except SystemExit:
        pass
    sys.stderr.flush()
    os._exit(status)  # an ordinary exit would wait for the thread that reads the orders
