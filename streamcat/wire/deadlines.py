"""Calls that give up waiting after some milliseconds, while their events are still delivered."""

import asyncio
import logging
import os
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any

from streamcat.errors import DeadlineError, ServiceError
from streamcat.values.checks import check_range
from streamcat.wire.protocol import Message
from streamcat.wire.requests import Job

MAX_OVERDUE = 100_000  # events that a client holds for a service that does not answer

log = logging.getLogger(__name__)


class Deadlines:
    """Follows a client's overdue events until they are answered. Any thread may use it."""

    def __init__(self, timeout: float | None) -> None:
        """`timeout` is how long `drain` waits without progress."""
        self._timeout, self._process = timeout, os.getpid()
        self._overdue: set[Future[Any]] = set()
        self._lost = 0

    def admit(self, job: Job, deadline_ms: float) -> None:
        """Prepare a job that has a deadline. Raises if too many are overdue to take another."""
        check_range("deadline_ms", deadline_ms, 0.0, 86_400_000.0)
        job.must_count = job.operation == "score"
        if job.must_count and len(self._own_overdue()) >= MAX_OVERDUE:
            raise ServiceError(
                f"this event was not sent: {MAX_OVERDUE:,} earlier ones still wait for the service"
            )

    def result(self, job: Job, deadline_ms: float | None) -> Message:
        """Wait for the job's result, or raise `DeadlineError`."""
        if deadline_ms is not None:
            with suppress(TimeoutError):
                job.reply.exception(deadline_ms / 1000)
            self._raise_if_overdue(job, deadline_ms)
        result: Message = job.reply.result()
        return result

    async def awaited(self, job: Job, deadline_ms: float | None) -> Message:
        """`result`, for asyncio."""
        if deadline_ms is not None:
            with suppress(TimeoutError):  # the wait is cancelled, and the job goes on
                await asyncio.wait_for(asyncio.wrap_future(job.reply), deadline_ms / 1000)
            self._raise_if_overdue(job, deadline_ms)
        result: Message = await asyncio.wrap_future(job.reply)
        return result

    def drain(self) -> None:
        """Wait until the overdue events are answered, for as long as any answers keep coming."""
        while overdue := list(self._own_overdue()):
            if not wait(overdue, self._timeout).done:
                log.error("closing with %d overdue events that may not have counted", len(overdue))
                return
            self._overdue.difference_update([reply for reply in overdue if reply.done()])

    def _raise_if_overdue(self, job: Job, deadline_ms: float) -> None:
        if job.reply.done():
            return
        error = DeadlineError(
            f"no result within {deadline_ms:g} ms"
            + "; the event is still on its way, so do not send it again" * job.must_count
        )
        if job.must_count:
            self._own_overdue().add(job.reply)
            job.reply.add_done_callback(self._settled)
        else:
            job.fail(error)  # so that a question that nobody waits for is not sent
        raise error

    def _settled(self, reply: Future[Any]) -> None:
        self._overdue.discard(reply)
        if error := reply.exception():
            self._lost += 1
            if self._lost.bit_count() == 1:  # ever more rarely
                log.error("an overdue event failed (%d so far): %s", self._lost, error)

    def _own_overdue(self) -> set[Future[Any]]:
        if self._process != os.getpid():  # after a fork, those are the parent's to deliver
            self._process, self._overdue = os.getpid(), set()
        return self._overdue
