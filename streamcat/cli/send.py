"""`streamcat send`: feed a log to a running service."""

import argparse
import queue
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress

import numpy as np

from streamcat.channels.layout import Array
from streamcat.cli import options
from streamcat.cli.summary import counted
from streamcat.cli.terminal import progress
from streamcat.engine.settings import Settings
from streamcat.errors import ServiceError, SettingsError
from streamcat.formats.messages.memory import Memory, in_portions
from streamcat.formats.messages.patients import PATIENTS
from streamcat.logs import Log, open_results
from streamcat.values.batch import SOLE_ENTITY, Batch
from streamcat.values.checks import check_range, did_you_mean
from streamcat.values.recent import NOTE
from streamcat.wire.columns import write_columns
from streamcat.wire.connection import Connection
from streamcat.wire.parts import columns_of, problems_of
from streamcat.wire.protocol import DEFAULT_ENDPOINT, MAX_EVENTS, Message
from streamcat.wire.refusal import Refusal
from streamcat.wire.requests import Fields, Job
from streamcat.wire.router import Part, Router
from streamcat.wire.routes import shards_of
from streamcat.wire.security import ClientKeys

CONNECT_HELP = f"the service, or A,B for whichever is primary (default {DEFAULT_ENDPOINT})"

Parts = list[tuple[Array, Message]]  # replies, each with the rows of a batch that it is for

_PACED_BATCHES_PER_SECOND = 50
_NOTICE_SECONDS = 2.0
_IN_FLIGHT = 4  # batches: enough to keep the service busy, which has to keep the reply to each


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("service").add_argument
    add("--connect", metavar="ENDPOINT", help=CONNECT_HELP)
    add("--rate", type=float, metavar="EVENTS_PER_S", help="send no faster than this")
    add("--out", metavar="FILE", help="results as they arrive: .jsonl, .csv, .parquet, or -")
    add(
        "--timeout",
        type=float,
        default=600.0,
        metavar="S",
        help="give up after this long without a result (default %(default)g)",
    )
    add_key_arguments(add)
    options.add_log_arguments(parser)


def add_key_arguments(add: Callable[..., object]) -> None:
    """Add the keys of a client, through a parser's `add_argument`."""
    add("--key", metavar="FILE.key_secret", help="this client's CURVE key")
    add("--server-key", metavar="FILE.key", help="the service's public key")


def run(args: argparse.Namespace) -> None:
    events = send(args)
    print(f"{counted(events, 'event')} scored.", file=sys.stderr if args.out == "-" else sys.stdout)


def send(args: argparse.Namespace) -> int:
    """Do all that the flags ask, and return the number of results."""
    if args.rate is not None:
        check_range("--rate", args.rate, 0.001, 1e9)
    check_range("--timeout", args.timeout, 0.1, 1e9)
    wanted = Settings.from_dict(options.given_settings(args, from_archive=False))
    endpoint = args.connect or options.config_table(args, "serve").get("bind", DEFAULT_ENDPOINT)
    with ExitStack() as stack:
        log = None
        if wanted.channels:  # a file that cannot be read then fails without a service
            log = stack.enter_context(options.open_log_from(args, wanted))
        keys = ClientKeys(args.key, args.server_key)
        router = Router(endpoint, keys, args.timeout, stop_if_replaced=True)
        stack.callback(router.close)
        connection = router.main
        served = _served_settings(connection, endpoint, wanted)
        router.learn_routes()
        log = log or stack.enter_context(options.open_log_from(args, served))
        if not log.has_entities:
            options.report(
                f"no --entity is given, so every row is sent as the one entity {SOLE_ENTITY!r}"
            )
        if log.memory:
            log.memory.load(_notes(connection))
        writer, inputs = None, options.input_paths(args)
        if args.out:
            output = open_results(args.out, served, inputs=inputs, live=True)
            writer = stack.enter_context(output)
        show = stack.enter_context(progress("Sending", args.out != "-"))
        events = 0

        def take(parts: Parts) -> None:
            nonlocal events
            for problem in problems_of(parts)[:3]:
                options.report(f"the service rejected {problem['column']!r}: {problem['reason']}")
            events += sum(len(rows) - len(reply["dropped"]) for rows, reply in parts)
            if writer and (results := columns_of(parts)[0]):
                writer.write(results)
            show(events, log.fraction)

        try:
            steps = _paced(_steps(log, connection), args.rate)
            _pipeline(router, _sent(router, steps, lambda: log.rejected), take)
            if log.memory:
                _store_notes(connection, log.memory)
        except Refusal as refusal:
            raise ServiceError(f"stopped after {counted(events, 'event')}: {refusal}") from None
    return events


def _served_settings(connection: Connection, endpoint: str, wanted: Settings) -> Settings:
    hello = connection.submit("hello", {}, lambda reply: Settings.from_dict(reply["settings"]))
    if not wait([hello], _NOTICE_SECONDS).done:
        options.report(f"waiting for the service at {endpoint}")
    served: Settings = hello.result()
    known = {channel.name: channel for channel in served.inputs}
    for channel in wanted.inputs:
        if channel.name not in known:
            hint = did_you_mean(channel.name, known)
            raise SettingsError(f"the service has no channel {channel.name!r}{hint}")
        if channel != known[channel.name]:
            raise SettingsError(
                f"the service reads {channel.name!r} as {known[channel.name].kind}"
                f" {list(known[channel.name].edges) or ''}".rstrip()
                + "; leave out the channel flags to use its own"
            )
    return served


def _notes(connection: Connection) -> Message:
    """What the service knows from earlier messages: see `Log.memory`."""
    reply = connection.submit("cursors", {"prefix": NOTE}, lambda reply: reply["cursors"])
    return dict(reply.result())


def _steps(log: Log, connection: Connection) -> Iterator[Batch | str]:
    """The log's steps. Who each patient is, the service learns before any of their events."""
    for step in log.steps():
        if log.memory:
            _store_notes(connection, log.memory, f"{NOTE}{PATIENTS}/")
        yield step


def _store_notes(connection: Connection, memory: Memory, prefix: str = NOTE) -> None:
    """Where a bridge has changed a note meanwhile, the bridge's stands."""
    waiting = in_portions(memory.take_changes(prefix))
    while waiting:
        moves = waiting.pop(0)
        try:
            connection.submit("score", {"events": [], "cursors": moves}, dict).result()
        except Refusal as refusal:
            if refusal.code != "moved":
                raise
            if len(pairs := list(moves.items())) > 1:
                waiting[:0] = dict(pairs[: len(pairs) // 2]), dict(pairs[len(pairs) // 2 :])


def _pipeline(router: Router, sent: Iterable[Future[Parts]], take: Callable[[Parts], None]) -> None:
    """Keep a few batches in flight. Another thread takes the replies, as the log may be a pipe."""
    replies: queue.Queue[Future[Parts] | None] = queue.Queue(_IN_FLIGHT)

    def take_all() -> None:
        while (parts := replies.get()) is not None:
            take(parts.result())

    def hand_over(parts: Future[Parts] | None) -> bool:
        while not taker.done():
            with suppress(queue.Full):
                replies.put(parts, timeout=0.1)
                return True
        return False

    with ThreadPoolExecutor(1, "streamcat-results") as thread:
        taker = thread.submit(take_all)
        try:
            for parts in sent:
                if not hand_over(parts):
                    taker.result()  # raises what stopped it
            hand_over(None)
            taker.result()
        except KeyboardInterrupt:
            router.close()  # fails what is unanswered, which ends the wait for it
            raise
        finally:
            hand_over(None)


def _sent(
    router: Router, steps: Iterable[Batch | str], rejected: Callable[[], int]
) -> Iterator[Future[Parts]]:
    """The service never sees what the log's reader rejects, so it is told how many."""
    told = 0
    for step in steps:
        if isinstance(step, str):
            yield router.run(Job.single("close", {"entity": step}, lambda _: []), step)
        else:
            fresh, told = rejected() - told, rejected()
            yield _send_batch(router, step, fresh)


def _send_batch(router: Router, batch: Batch, rejected: int) -> Future[Parts]:
    def job_for(rows: Array | None) -> Job:
        return (
            _job(batch, rejected) if rows is None else _job(batch[rows], rejected * (not rows[0]))
        )

    def join(answers: list[Part]) -> Parts:
        parts = []
        for rows, replies in answers:  # a job that was too large has several replies
            left = np.arange(len(batch)) if rows is None else rows
            for reply in replies:
                size = len(reply["dropped"]) + (
                    len(reply["batch"]["flags"]) if reply["batch"] else 0
                )
                parts.append((left[:size], reply))
                left = left[size:]
        return parts

    return router.run_split(lambda shards: shards_of(batch.entity, shards), job_for, join)


def _job(batch: Batch, rejected: int = 0) -> Job:
    def fields(start: int, stop: int) -> Fields:
        unsent = {"rejected": rejected} if rejected and not start else {}
        return Fields.of({"batch": write_columns(batch[start:stop]), **unsent})

    return Job("score", len(batch), fields, list)


def _paced(steps: Iterable[Batch | str], rate: float | None) -> Iterator[Batch | str]:
    size = MAX_EVENTS
    if rate is not None:
        size = min(max(int(rate / _PACED_BATCHES_PER_SECOND), 1), size)
    due = time.monotonic()
    for batch in steps:
        if isinstance(batch, str):
            yield batch
            continue
        for start in range(0, len(batch), size):
            part = batch[start : start + size]
            if rate is not None:
                time.sleep(max(due - time.monotonic(), 0.0))
                # After a stall it makes up a moment's worth, not the whole stall.
                due = max(due, time.monotonic() - 0.1) + len(part) / rate
            yield part
