"""`streamcat demo`: the product at work on the bundled logs."""

import argparse
import json
import shlex
import signal
import tempfile
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any

from streamcat.cli import options, replay
from streamcat.cli.compiling import compile_for
from streamcat.cli.summary import counted, prose, render
from streamcat.cli.terminal import table
from streamcat.engine.settings import Settings
from streamcat.errors import InputError, ServiceError
from streamcat.report import findings

_REPORT = "streamcat-demo.html"
_EVENTS_SHOWN = 8
_HEAD_START_EVENTS = 10_800  # sent at once, so that the page opens with a risk that is learned
_OPEN_SECONDS = 3600  # at the end of the head start, whose alerts are left for the viewer
_LIVE_EVENTS_PER_SECOND = 4  # so each of the 24 beds has a new reading every six seconds


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--live", action="store_true", help="show a simulated ward on the live page")
    add("--http", metavar="HOST:PORT", help="for --live (default: a free port on this machine)")
    add("--bind", metavar="ENDPOINT", help="for --live: for clients (default: a free port)")


def run(args: argparse.Namespace) -> None:
    for flag in ("http", "bind"):
        if getattr(args, flag) and not args.live:
            raise InputError(f"--{flag} goes with --live")
    with tempfile.TemporaryDirectory(prefix="streamcat-demo-") as scratch:
        if args.live:
            _show_ward(Path(scratch), args.http or "0", args.bind or "tcp://127.0.0.1:*")
        else:
            _tour(Path(scratch))


def _bundled(name: str) -> Path:
    """A wheel holds the logs inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parent.parent
    for folder in (package, package.parent):
        if (path := folder / "replay_data" / name).is_file():
            return path
    raise InputError(f"the bundled replay_data/{name} is missing; install streamcat again")


def _arguments(command: ModuleType, *words: object) -> argparse.Namespace:
    parser = argparse.ArgumentParser()
    command.configure(parser)
    return parser.parse_args(list(map(str, words)))


def _settings(log: str) -> Settings:
    return options.settings_from(_arguments(replay, log, "--config", _bundled(f"{log}.toml")))


def _replay(log: str, *flags: object) -> dict[str, Any]:
    given = (_bundled(f"{log}.csv"), "--config", _bundled(f"{log}.toml"), *flags)
    return replay.replay(_arguments(replay, *given))


def _tour(scratch: Path) -> None:
    print(
        "Real purchases: which brand of cracker will each household buy at today's prices?\n",
        flush=True,
    )
    compile_for([_settings(log) for log in ("cracker", "liver", "ward")])
    summary = _replay("cracker", "--out", scratch / "results.jsonl", "--report", _REPORT)
    results = list(map(json.loads, (scratch / "results.jsonl").read_text().splitlines()))
    print(_around_an_alert(results), render(summary | {"graph": None}), sep="\n\n")

    print(
        "\nReal clinic visits of people with liver disease: who will die or need a transplant?",
        flush=True,
    )
    print(_in_brief(_replay("liver")))
    print("\nA simulated ward with planted deteriorations", flush=True)
    print(_in_brief(_replay("ward", "--outcome", "outcome")))

    path = _bundled("ward.csv")
    ward = shlex.quote(str(path.relative_to(Path.cwd()) if Path.cwd() in path.parents else path))
    print(
        f"\nThe purchases' report is {_REPORT}. Next:\n\n"
        "  streamcat demo --live        the ward on the live page\n"
        "  streamcat init YOUR.csv      settings for a log of your own\n"
        f"  streamcat replay {ward} \\\n"
        f"      --config {ward.replace('ward.csv', 'ward.toml')} \\\n"
        "      --outcome outcome --report ward.html"
    )


def _around_an_alert(results: list[dict[str, Any]]) -> str:
    """A few purchases of the household that did the least likely thing to raise an alert."""
    chosen = max(results, key=lambda r: (bool(r["alerts"]), r["channels"]["choice"]["surprise"]))
    own = [r for r in results if r["entity"] == chosen["entity"]]
    shown = own[: chosen["n"] + 2][-_EVENTS_SHOWN:]
    rows = [["purchase", "bought", "had been given", "surprise", "likeliest next"]]
    for result in shown:
        choice = result["channels"]["choice"]
        chance, brand = max((p, label) for label, p in choice["next"].items())
        scores = (f"{choice['p']:.1%}", f"{choice['surprise']:.2f}", f"{brand} {chance:4.0%}")
        rows.append([f"{result['n']}{' !' * bool(result['alerts'])}", choice["value"], *scores])
    reasons = [f"  ! {alert['reason']}" for result in shown for alert in result["alerts"]]
    title = f"Household {chosen['entity']}: each purchase is scored first, and then learned from"
    return "\n".join([title, table(rows), *reasons])


def _in_brief(summary: dict[str, Any]) -> str:
    size = (
        f"{counted(summary['events'], 'event')} on {counted(len(summary['channels']), 'channel')}."
    )
    found = [" ".join([size, *findings.forecast_findings(summary["channels"])])]
    found += findings.risk_findings(summary["risk"]) + findings.link_findings(summary["graph"])
    return prose(found + ([summary["outcome"]["sentence"]] if "outcome" in summary else []), "  ")


def _show_ward(scratch: Path, http: str, bind: str) -> None:
    from streamcat.cli import send

    def feed(rows: list[str], *flags: object) -> None:
        (scratch / "part.csv").write_text("\n".join([header, *rows, ""]))
        where = ("--config", _bundled("ward.toml"), "--connect", endpoints["bind"])
        send.send(_arguments(send, scratch / "part.csv", *where, *flags))

    header, *rows = _bundled("ward.csv").read_text().splitlines()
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
    from streamcat.wire.client import Client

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
    from streamcat.cli import serve

    flags = ("--state", scratch / "state", "--bind", bind, "--http", http)
    args = _arguments(serve, "--config", _bundled("ward.toml"), *flags)
    compile_for([_settings("ward")])  # here, where Ctrl-C can cut it short
    started = Future[Any]()

    def run_server() -> None:
        with serve.start(args) as server:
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
