"""Starting the shards of a service, and starting again any that ends."""

import logging
import signal
import threading
import time
from collections.abc import Callable
from typing import Protocol

from streamcat.errors import ServiceError, SettingsError, StreamcatError
from streamcat.shards.child import Report
from streamcat.wire.routes import reachable

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.1, 30.0  # before a restart
_STEADY_SECONDS = 10.0  # after which a shard's end is no longer a failure to start
_STOP_SECONDS = 120.0

log = logging.getLogger(__name__)


class Running(Protocol):
    """A `Child`, here or on a Ray cluster."""

    def next_report(self) -> Report | StreamcatError | None:
        """Wait for the shard to say something. Returns None once it has ended."""

    def signal(self, number: int) -> None:
        """Send it a signal."""


class Supervisor:
    """Each shard is watched by a thread. `reports` has the latest of each, once it has listened."""

    def __init__(
        self, shards: int, start: Callable[[int, Report | None], Running], host: str, name: str
    ) -> None:
        """`start` is given a shard and its last report.

        `host` is an endpoint on this machine as the shards reach it, and `name` as others do.
        """
        self.reports: list[Report | None] = [None] * shards
        self.host, self._name, self._start = host, name, start
        self._running: dict[int, Running] = {}
        self._failures: dict[int, StreamcatError] = {}
        self._changed, self._closing = threading.Condition(), threading.Event()
        self._threads = [
            threading.Thread(None, self._watch, "streamcat-supervisor", [shard], daemon=True)
            for shard in range(shards)
        ]
        for thread in self._threads:
            thread.start()

    def wait(self, needs_all: bool) -> Report:
        """Wait until each shard has listened or failed, and return the first report.

        A state that already exists is served without a shard that cannot be opened.
        """
        with self._changed:
            while not all(own or k in self._failures for k, own in enumerate(self.reports)):
                self._changed.wait(0.2)
            reports, failures = list(filter(None, self.reports)), sorted(self._failures.items())
        for _, error in failures:
            if needs_all or not reports or isinstance(error, SettingsError):
                raise error
        return reports[0]

    def endpoints_for_others(self) -> list[dict[str, str]]:
        """Each shard's endpoints, as another machine reaches them."""
        every = (report.endpoints if report else {} for report in self.reports)
        return [{kind: reachable(at, self._name) for kind, at in own.items()} for own in every]

    def notices(self) -> list[str]:
        """A sentence for each shard that cannot start."""
        with self._changed:
            return [f"Shard {k} cannot start: {error}." for k, error in self._failures.items()]

    def signal(self, number: int) -> None:
        """Send every shard a signal."""
        with self._changed:
            for running in self._running.values():
                running.signal(number)

    def close(self) -> None:
        """Stop the shards, and wait for their last checkpoints."""
        self._closing.set()
        for number in (signal.SIGTERM, signal.SIGKILL):
            self.signal(number)
            deadline = time.monotonic() + _STOP_SECONDS
            for thread in self._threads:
                thread.join(max(deadline - time.monotonic(), 0.0))

    def _watch(self, shard: int) -> None:
        pause = _FIRST_PAUSE_SECONDS
        while not self._closing.is_set():
            began = time.monotonic()
            failure = self._run(shard)
            with self._changed:
                self._running.pop(shard, None)
                self._failures |= {shard: failure} if failure else {}
                self._changed.notify_all()
            if self._closing.is_set():
                return
            if self.reports[shard] or any(self.reports):
                why = f"cannot start: {failure}" if failure else "has ended, and is started again"
                log.error("shard %d %s", shard, why, extra={"fields": {"shard": shard}})
            is_steady = not failure and time.monotonic() - began > _STEADY_SECONDS
            pause = _FIRST_PAUSE_SECONDS if is_steady else min(2 * pause, _LONGEST_PAUSE_SECONDS)
            self._closing.wait(pause)

    def _run(self, shard: int) -> StreamcatError | None:
        """Run a shard until it ends. Returns why it did not come to listen, if it did not."""
        failure: StreamcatError | None = ServiceError(
            f"shard {shard} ended while it was starting, perhaps for lack of memory"
        )
        try:
            running = self._start(shard, self.reports[shard])
        except StreamcatError as error:
            return error
        with self._changed:
            self._running[shard] = running
            if self._closing.is_set():
                running.signal(signal.SIGTERM)
        while (report := running.next_report()) is not None:
            failure = report if isinstance(report, StreamcatError) else None
            if isinstance(report, Report):
                with self._changed:
                    self.reports[shard] = report
                    self._failures.pop(shard, None)
                    self._changed.notify_all()
        return failure
