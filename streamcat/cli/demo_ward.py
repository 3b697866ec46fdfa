"""`streamcat demo --live`: the simulated ward, sent to a service of its own at a readable pace."""

import signal
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from streamcat.cli import send, serve
from streamcat.cli.compiling import compile_for
from streamcat.cli.demo_logs import arguments, bundled, flags_of, settings_of
from streamcat.cli.starting import start
from streamcat.errors import ServiceError
from streamcat.wire.client import Client

_HEAD_START_EVENTS = 10_800  # sent at once, so that the page opens with a risk that is learned
_OPEN_SECONDS = 3600  # at the end of the head start, whose alerts are left for the viewer
_LIVE_EVENTS_PER_SECOND = 4  # so each of the 24 beds has a new reading every six seconds


def show_ward(scratch: Path, http: str, bind: str) -> None:
    """Serve at these addresses until Ctrl-C, with the state in the folder `scratch`."""

    def feed(rows: list[str], *flags: object) -> None:
        (scratch / "part.csv").write_text("\n".join([header, *rows, ""]))
        where = ("--config", bundled("ward.toml"), "--connect", endpoints["bind"])
        send.send(arguments(send, scratch / "part.csv", *where, *flags))

    header, *rows = bundled("ward.csv").read_text().splitlines()
    with _until_stopped(), _serving(scratch, http, bind) as endpoints:
        feed(rows[:_HEAD_START_EVENTS])
        _acknowledge_history(endpoints["bind"])
        print(
            f"A simulated ward is live at {endpoints['http']}\n"
            f"Ten of its minutes pass every six seconds. Clients connect to {endpoints['bind']}\n"
            "Ctrl-C stops it.",
            flush=True,
        )
        for lap in count():
            remaining = rows[0 if lap else _HEAD_START_EVENTS :]
            feed(_later(remaining, lap, rows), "--rate", _LIVE_EVENTS_PER_SECOND)


def _acknowledge_history(endpoint: str) -> None:
    """Deal with the head start's older alerts, as a ward would have done."""
    with Client(endpoint) as client:
        alerts = client.alerts()
        recent = max(alert["time"] for alert in alerts) - _OPEN_SECONDS
        client.acknowledge(*(a["id"] for a in alerts if a["time"] < recent), by="the demo")


@contextmanager
def _until_stopped() -> Iterator[None]:
    """Ctrl-C and SIGTERM end the block quietly, even if they cut off a reply."""
    signals = []

    def interrupt(number: int, frame: object) -> None:
        signals.append(number)
        raise KeyboardInterrupt

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, interrupt)
    try:
        yield
    except (KeyboardInterrupt, ServiceError):
        if not signals:
            raise


def _later(rows: list[str], laps: int, whole: list[str]) -> list[str]:
    """The rows moved on by whole lengths of the log, so that time never runs backwards."""
    times = sorted({datetime.fromisoformat(row.partition(",")[0]) for row in whole})
    shift = laps * (times[1] - times[0]) * len(times)
    parts = (row.partition(",") for row in rows)
    return [f"{(datetime.fromisoformat(t) + shift).isoformat()},{rest}" for t, _, rest in parts]


@contextmanager
def _serving(scratch: Path, http: str, bind: str) -> Iterator[dict[str, str]]:
    """The service has a thread to itself, which leaves Ctrl-C to the one that sends."""
    flags = ("--state", scratch / "state", "--bind", bind, "--http", http)
    args = arguments(serve, *flags_of("ward"), *flags)
    compile_for([settings_of("ward")])  # here, where Ctrl-C can cut it short
    started = Future[Any]()

    def run_server() -> None:
        with start(args) as server:
            started.set_result(server)
            server.run()

    with ThreadPoolExecutor(1, "streamcat-service") as thread:
        running = thread.submit(run_server)
        try:
            wait([started, running], return_when=FIRST_COMPLETED)
            if running.done():
                running.result()
            yield started.result().service.endpoints
        finally:
            started.add_done_callback(lambda done: done.result().stop())
