"""`streamcat demo`: the product at work on the sample logs."""

import argparse
import json
import shlex
import tempfile
from pathlib import Path
from typing import Any

from streamcat.cli import replay
from streamcat.cli.compiling import compile_for
from streamcat.cli.demo_logs import arguments, bundled, find, flags_of, settings_of
from streamcat.cli.summary import prose
from streamcat.cli.terminal import table
from streamcat.errors import InputError

Summary = dict[str, Any]

_REPORT = "streamcat-demo.html"
_SIMULATED = {"ward": "A ward (simulated)", "payments": "Card payments (simulated)"}
# Their licences keep these out of the package, so only a clone has them.
_REAL = {"liver": "Liver clinic visits (real)", "cracker": "Cracker purchases (real)"}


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
            from streamcat.cli.demo_ward import show_ward

            show_ward(Path(scratch), args.http or "0", args.bind or "tcp://127.0.0.1:*")
        else:
            _tour(Path(scratch))


def _tour(scratch: Path) -> None:
    titles = _SIMULATED | {log: title for log, title in _REAL.items() if find(f"{log}.csv")}
    print("streamcat scores each event first, and then learns from it.", flush=True)
    compile_for(list(map(settings_of, titles)))
    rows, examples = [["", "events", "forecast of", "score", "baseline"]], []
    for log, title in titles.items():
        flags: list[object] = ["--report", _REPORT] if log == "ward" else ["--no-graph"]
        flags += ["--out", scratch / "results.jsonl"] if log in _SIMULATED else []
        given = (bundled(f"{log}.csv"), *flags_of(log), *flags)
        summary = replay.replay(arguments(replay, *given))
        rows.append([title, f"{summary['events']:,}", *_scores(summary)])
        examples += _last_risk_alert(scratch / "results.jsonl", log) if log in _SIMULATED else []

    notes = [
        "An AUROC of 0.5 is chance and 1 is perfect. Its baseline ranks events by their surprise or"
        " by the length of their history, whichever is better."
    ]
    notes += ["A lower log-loss is better, and its baseline is the best simple forecast."] * (
        "cracker" in titles
    )
    print("", table(rows), "", prose([" ".join(notes)]), sep="\n")
    print("\nTwo of the alerts:", prose(examples, "  "), sep="\n")
    folder = bundled("ward.csv").parent
    shown = folder.relative_to(Path.cwd()) if Path.cwd() in folder.parents else folder
    print(
        f"\nThe ward's report is {_REPORT}, and the logs are in {shlex.quote(str(shown))}. Next:\n"
        "  streamcat demo --live      the ward on the live page\n"
        "  streamcat init YOUR.csv    settings for a log of your own"
    )


def _scores(summary: Summary) -> list[str]:
    """What was forecast, how well, and how well the best baseline did."""
    if risk := summary.get("risk"):
        models = risk["models"]
        # A ranking that is wrong more often than right is as good when it is turned round.
        best = max(max(m["auroc"], 1 - m["auroc"]) for m in models.values() if m["baseline"])
        return [risk["question"], f"AUROC {models['served']['auroc']:.2f}", f"{best:.2f}"]
    models = summary["channels"]["choice"]["models"]
    best = min(model["log_loss"] for model in models.values() if model["baseline"])
    return ["the next brand", f"log-loss {models['served']['log_loss']:.2f}", f"{best:.2f}"]


def _last_risk_alert(results: Path, log: str) -> list[str]:
    """The last one's entity and reason, or nothing if there was none."""
    for line in reversed(results.read_text(encoding="utf-8").splitlines()):
        result = json.loads(line)
        for alert in result["alerts"]:
            if alert["kind"] == "risk":
                return [f"{settings_of(log).words.subject(result['entity'])}: {alert['reason']}"]
    return []
