"""Carrying a source's messages to the service, and their results onward."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import wait

from streamcat.config.log_format import LogFormat
from streamcat.engine.settings import Settings
from streamcat.errors import ServiceError
from streamcat.feeds.reading import UNITS, LotReader, Reading
from streamcat.feeds.rejects import RejectsFile
from streamcat.feeds.remote import Remote
from streamcat.feeds.routing import Routing
from streamcat.feeds.sink import Sink
from streamcat.feeds.source import Lot, Rebalanced, Source
from streamcat.feeds.steps import Steps
from streamcat.feeds.tally import Tally
from streamcat.formats.results.lines import json_lines
from streamcat.results.columnar import decode_results
from streamcat.values.recent import NOTE
from streamcat.wire.protocol import Message
from streamcat.wire.refusal import Refusal
from streamcat.wire.requests import Job
from streamcat.wire.router import Router

_IN_FLIGHT = 4  # jobs: so few that the service keeps all their replies, even if they are split
_IN_FLIGHT_PAST_A_SHARD = 128  # while one is away, so that the others' entities go on
_CHECK_SECONDS = 1.0  # between looks at the service's epoch and settings

log = logging.getLogger(__name__)


class Pump:
    """The way of a lot:

    1. It is read, and what is unusable in it is set aside on the disk.
    2. Its jobs are sent behind those of earlier lots, and fail if one of those does.
    3. Once they are durable it is acknowledged to the source, and its results are delivered.
    4. Only then may the service drop those results.

    After a refusal, a rebalance or a change of the service's state, `_resume` starts afresh from
    what the service has stored, just as after a crash.
    """

    # Both come from `_resume`.
    _reader: LotReader
    _greeting: Message

    def __init__(
        self,
        remote: Remote,
        source: Source,
        how: LogFormat,
        rejects: RejectsFile,
        results: Sink | None,
        tally: Tally,
    ) -> None:
        self._remote, self._source, self._how = remote, source, how
        self._rejects, self._results, self._tally = rejects, results, tally
        self._prefix = f"results/{results.address.digest}/" if results else ""
        # Without results to pass on, it has no need to wait for a shard that is away.
        self._connection = remote.connect(self._prefix, None if results else {"wait": False})
        self._router: Router | None = None  # these two while its events go straight to shards
        self._routing: Routing | None = None
        self._flying: deque[tuple[Job, Reading]] = deque()
        self._refused: list[Lot] = []
        self._check_at = self._discharge_at = 0.0

    def run(self, stopping: threading.Event, started: Callable[[], None]) -> None:
        """After `stopping` is set, finish what has been read."""
        try:
            self._resume()
            started()
            while not stopping.is_set():
                self._turn()
            self._land(0)
        finally:
            self._connection.close()
            if self._router:
                self._router.close()

    def _turn(self) -> None:
        self._make_room()
        if self._refused or self._service_changed():
            self._resume()
        try:
            if lot := self._source.read():
                self._send(self._reader.read(lot))
        except Rebalanced:
            self._resume()
        if time.monotonic() >= self._discharge_at:
            self._discharge_at = time.monotonic() + _CHECK_SECONDS
            if due := self._reader.due_discharges():
                self._send(due)
                if self._routing:  # they go by way of the gateway, so events could overtake them
                    self._land(0)

    def _send(self, reading: Reading) -> None:
        try:
            self._source.review(reading.lot, reading.verdicts)
        except ServiceError:
            self._land(0)
            raise
        self._rejects.add(reading.rejects)
        for job in reading.jobs:
            self._make_room()
            job.follows = self._flying[-1][0].reply if self._flying else None
            job.held = self._results is not None
            self._flying.append((job, reading))
            if self._refused:
                job.fail(ServiceError("a request before it was refused"))
            else:
                (self._routing or self._connection).run(job).add_done_callback(
                    lambda _: self._source.wake()
                )

    def _make_room(self) -> None:
        """Wait until another job may be sent."""
        while self._router and not self._results and self._flying:
            most = _IN_FLIGHT_PAST_A_SHARD if self._router.has_shard_away else _IN_FLIGHT
            self._land(_IN_FLIGHT_PAST_A_SHARD - 1)
            if len(self._flying) < most:
                return
            wait([self._flying[0][0].reply], _CHECK_SECONDS / 10)
        self._land(_IN_FLIGHT - 1)

    def _land(self, most: int) -> None:
        """Finish the jobs that are answered, and wait until no more than `most` are not."""
        flying = self._flying
        while flying and (len(flying) > most or flying[0][0].reply.done()):
            self._finish(*flying.popleft())

    def _finish(self, job: Job, reading: Reading) -> None:
        self._remote.wait(job.reply)
        if (error := job.reply.exception()) and not self._refused:
            self._check_passing(error)
        if error or self._refused:
            if reading.lot not in self._refused:
                self._refused.append(reading.lot)
            return
        if job is reading.jobs[-1] and reading.lot.payloads:
            reading.lot.acknowledge(reading.verdicts)
            self._tally.add(reading)
        for reply in job.reply.result():
            self._deliver(reply)
        for own in (job, *(job.parts if isinstance(job, Steps) else ())):
            own.held = False

    def _check_passing(self, error: BaseException) -> None:
        """Raise it, unless reading the lot again will help."""
        self._check_at = 0.0
        if isinstance(error, Refusal) and error.code in ("moved", "expired"):
            log.warning("going on from the stored cursors: %s", error)
        elif not self._service_changed():
            raise error

    def _service_changed(self) -> bool:
        if time.monotonic() < self._check_at:
            return False
        now, before = self._remote.ask("hello"), self._greeting
        self._check_at = time.monotonic() + _CHECK_SECONDS
        if now["epoch"] != before["epoch"]:
            log.warning("the service's state was replaced, so going on from that one's cursors")
        return any(now[name] != before[name] for name in ("epoch", "settings"))

    def _resume(self) -> None:
        self._land(0)
        remote, self._greeting = self._remote, self._remote.ask("hello")
        inputs = Settings.from_dict(self._greeting["settings"]).inputs
        refused, self._refused = self._refused, []
        self._source.resume([lot for lot in refused if lot.payloads])
        stored = remote.cursors(UNITS) | remote.cursors(NOTE)
        self._reader = LotReader(inputs, self._how, stored, self._tally.notice)
        self._route()
        if self._results:  # after the cursors were read, so that it has all that lies behind them
            self._connection.close()  # which releases the results that it has delivered
            self._connection = remote.connect(self._prefix)
            while kept := remote.ask("kept", prefix=self._prefix)["kept"]:
                self._deliver(kept)
                remote.ask("hello", producer=kept["producer"], ack=kept["seq"])

    def _route(self) -> None:
        """Send events straight to the shards from now on, if the service and the source allow."""
        if self._router:
            self._router.close()
        self._router = self._routing = None
        if not (self._remote.is_sharded and (prefix := self._source.mark_prefix)):
            return
        router, shards = self._remote.route(self._prefix)
        replies = [shard.submit("cursors", {"prefix": prefix}, dict) for shard in shards]
        for reply in replies:
            self._remote.wait(reply)
        marks = [reply.result()["cursors"] for reply in replies]
        self._router, self._routing = (
            router,
            Routing(router.main, shards, marks) if shards else None,
        )

    def _deliver(self, reply: Message) -> None:
        if self._results and reply.get("batch"):
            results = decode_results(reply["batch"])
            lines = bytes(json_lines(results)).split(b"\n")[:-1]
            self._results.deliver(list(zip(results.entity.tolist(), lines, strict=True)))
