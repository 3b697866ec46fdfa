"""Sending a Kafka topic's events straight to the shards of a service.

No commit spans shards, so each shard keeps *marks*: for each partition, how far it has had its own
events. They move in the same commit as those events. The gateway's cursor moves only after every
shard has answered. After a crash the bridge reads on from that cursor, and leaves out whatever a
shard's mark shows that it has.

Other sources are far slower, and have no offsets to mark. They go through the gateway.
"""

from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any

from streamcat.channels.layout import Array
from streamcat.errors import ServiceError
from streamcat.feeds.source import Marked, Positions
from streamcat.feeds.steps import Steps
from streamcat.wire.connection import Connection
from streamcat.wire.protocol import Message
from streamcat.wire.requests import Fields, Job
from streamcat.wire.router import when_all
from streamcat.wire.routes import rows_by_shard, shards_of


class Routing:
    """Runs a bridge's jobs in place of its one connection."""

    def __init__(
        self, gateway: Connection, shards: Sequence[Connection], marks: list[Positions]
    ) -> None:
        """`marks` are those that each shard has stored."""
        self._gateway, self._shards, self._marks = gateway, shards, marks
        self._last_part: list[Future[Any] | None] = [None] * len(shards)

    def run(self, job: Job) -> Future[Any]:
        """Send a job's events, and after them and after the job that it `follows`, its cursors."""
        parts, last = list[Job](), job
        if isinstance(job, Steps):
            job.parts = parts = self._send_parts(job)
            last = Job.whole("score", {"events": [], **job.progress(0, job.events)})
        earlier = [part.reply for part in parts] + ([job.follows] if job.follows else [])

        def finish(_: object) -> None:
            if error := last.reply.exception():
                job.fail(error)
            elif last is not job:
                job.reply.set_result([reply for part in parts for reply in part.reply.result()])

        def move_cursors() -> None:
            if error := next(filter(None, (reply.exception() for reply in earlier)), None):
                job.fail(error)
                return
            try:
                self._gateway.run(last).add_done_callback(finish)
            except ServiceError as closed:
                job.fail(closed)

        when_all(earlier, move_cursors)
        return job.reply

    def _send_parts(self, job: Steps) -> list[Job]:
        lot = job.lot
        assert isinstance(lot, Marked)
        owners, (messages, places), parts = (
            shards_of(job.entities, len(self._shards)),
            job.places(),
            [],
        )
        for shard, own_rows in rows_by_shard(owners).items():
            marks = self._marks[shard]
            rows = own_rows[~lot.are_marked(marks, messages[own_rows], places[own_rows])]
            if len(rows):
                parts.append(part := self._part(job, lot, rows, marks))
                self._marks[shard] = marks | lot.marks(marks, *job.boundary(job.events))
                part.follows, part.held = self._last_part[shard], job.held
                self._last_part[shard] = self._shards[shard].run(part)
        return parts

    def _part(self, job: Steps, lot: Marked, rows: Array, marks: Positions) -> Job:
        """The job for one shard, which the client may cut anywhere."""

        def before(row: int) -> Positions:
            step = int(rows[row]) if row < len(rows) else job.events
            return marks | lot.marks(marks, *job.boundary(step)) if row else marks

        def fields(start: int, stop: int) -> Fields:
            was, now = before(start), before(stop)
            moves: Message = {
                name: [was.get(name), at] for name, at in now.items() if at != was.get(name)
            }
            return Fields.of(job.body(rows[start:stop]) | {"cursors": moves})

        return Job(job.operation, len(rows), fields, list)
