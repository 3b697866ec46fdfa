"""`streamcat evaluate`: replay a log, and score what was said against what the log later shows."""

import argparse
import hashlib
import json
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from streamcat.channels.registry import KINDS, new_channel
from streamcat.cli import options
from streamcat.cli.engine_options import add_engine_arguments
from streamcat.cli.evidence_text import render
from streamcat.cli.replay import score_log
from streamcat.config.channel import KNOWN_AT, TIME, Channel
from streamcat.engine.settings import Settings
from streamcat.errors import InputError, SettingsError
from streamcat.evaluation.evidence import evidence
from streamcat.evaluation.recording import MONTH, Plan, Recording
from streamcat.evaluation.scored import ELAPSED, RISK, SHADOW, VERSUS
from streamcat.logs import atomic_output
from streamcat.results.events import Results
from streamcat.values.batch import Batch
from streamcat.values.checks import check_range, names_in
from streamcat.values.rules import Unusable, as_time
from streamcat.version import __version__


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_log_arguments(parser)
    add = parser.add_argument_group("evaluation").add_argument
    add("--against", action="append", metavar="COL,COL", help="existing scores; higher is worse")
    add("--versus", metavar="OTHER.toml", help="other settings to compare with")
    add("--by", action="append", metavar="COL,COL", help="subgroups: columns, or month")
    add("--since", metavar="TIME", help="earlier events teach, and are not scored")
    add("--top", type=int, default=100, metavar="K", help="entities checked a day (default 100)")
    add("--report", metavar="FILE.html", help="write a self-contained report")
    add("--json", action="store_true", help="print every figure as JSON")
    add("--shards", type=int, metavar="N", help="divide the entities among N engines with one risk")
    add_engine_arguments(parser)


def run(args: argparse.Namespace) -> None:
    if args.report == "-":
        raise InputError("--report needs a file's name; --json prints the figures")
    with ExitStack() as stack:
        # Claimed first, so that a path that cannot be written fails before the work.
        inputs = [*options.input_paths(args), args.versus]
        report_path = args.report and stack.enter_context(atomic_output(args.report, inputs))
        found = evaluate(args)
        if report_path:
            from streamcat.report.evidence_page import render_evidence

            report_path.write_text(render_evidence(found), encoding="utf-8")
    print(json.dumps(found, allow_nan=False) if args.json else render(found))


def evaluate(args: argparse.Namespace) -> dict[str, Any]:
    """Replay the log, once more for `--versus`, and return the document of docs/evaluate.md."""
    against, by = (list(dict.fromkeys(names_in(flags or []))) for flags in (args.against, args.by))
    settings, since = options.settings_from(args), _since(args)
    _check(args, settings, against, by)
    other_args = _versus_arguments(args) if args.versus else None
    extra = [new_channel(name, "measure") for name in against]
    extra += [new_channel(name, "categorical") for name in by if name not in (MONTH, *against)]
    extra += [new_channel(KNOWN_AT, TIME)] * bool(options.log_format_from(args).known_at)
    with ExitStack() as stack:
        recording, summary = _record(args, extra, against, by, since, stack)
        versus = _record(other_args, [], [], [], since, stack)[0] if other_args else None
        if versus and versus.order.digest() != recording.order.digest():
            raise InputError(
                f"under {args.versus} the log has other events ({versus.rows:,}, against"
                f" {recording.rows:,}), so the two cannot be paired; give both the same channels of"
                " a long log, and leave some out with risk.exclude"
            )
        if not recording.rows:
            raise InputError(f"{options.log_name(args)} has no events to evaluate")
        if since > recording.span[1]:
            raise InputError(
                f"--since {args.since} is after the log's last event, or the log has no times"
            )
        found = evidence(recording, versus, summary, args.top)
    first, last = (float(time) if math.isfinite(time) else None for time in recording.span)
    return found | {
        "log": {
            "name": options.log_name(args),
            "first": first,
            "last": last,
            "sha256": _digest(args.log_files),
        },
        "since": since if args.since else None,
        "settings": settings.to_dict(),
        "versus": other_args and options.settings_from(other_args).to_dict(),
        "from_model": args.from_model and _digest([Path(args.from_model)]),
        "version": __version__,
    }


def _record(
    args: argparse.Namespace,
    extra: Sequence[Channel],
    against: Sequence[str],
    by: Sequence[str],
    since: float,
    stack: ExitStack,
) -> tuple[Recording, dict[str, Any]]:
    recordings = []

    def start(settings: Settings) -> Callable[[Batch, Results], None]:
        channels = [channel.name for channel in settings.channels]
        inputs = dict.fromkeys(
            [*channels, *settings.covariates, *settings.parties, *filter(None, [settings.amount])]
        )
        used = [name for name in inputs if not all(name in risk.exclude for risk in settings.risks)]
        recordings.append(
            Recording(Plan(settings.risks, channels, used, settings.amount, against, by, since))
        )
        stack.callback(recordings[0].events.close)
        return recordings[0].add

    summary = score_log(args, start, extra)
    return recordings[0], summary


def _check(args: argparse.Namespace, settings: Settings, against: list[str], by: list[str]) -> None:
    check_range("--top", args.top, 1, 100_000)
    if (against or by) and not settings.risk:
        raise SettingsError(
            f"--{'against' if against else 'by'} is about a risk, so it needs --risk"
        )
    for name in {RISK, ELAPSED, VERSUS, SHADOW}.intersection(against):
        raise InputError(
            f"--against {name}: that name is taken in the results, so rename the column"
        )
    if args.versus and args.file == "-":
        raise InputError("--versus reads the log twice, so it cannot come from standard input")


def _since(args: argparse.Namespace) -> float:
    try:
        seconds = -math.inf if args.since is None else as_time(args.since)
    except Unusable as error:
        raise InputError(f"--since: {error}") from None
    if math.isnan(seconds):
        raise InputError(f"--since needs a time such as 2024-03-01, not {args.since!r}")
    return seconds


def _versus_arguments(args: argparse.Namespace) -> argparse.Namespace:
    """The arguments of the second replay, which reads the log as the first does.

    A file that names channels stands alone, but for the risk if it has none. Any other is laid over
    the first replay's settings.
    """
    blank = vars(args) | options.no_settings() | {"rejects": None, "config": args.versus}
    theirs = options.given_settings(
        argparse.Namespace(**{k: v for k, v in blank.items() if k != "parsed_config"})
    )
    ours = options.given_settings(args)
    if any(map(theirs.get, KINDS)):
        ours = {
            key: ours[key]
            for key in ("risk", "parties", "amount")
            if key in ours and "risk" not in theirs
        }
    for key in ours.keys() & theirs.keys():
        if isinstance(ours[key], dict) and isinstance(theirs[key], dict):
            theirs[key] = ours[key] | theirs[key]
    reading = {
        key: value
        for key, value in getattr(args, "parsed_config", {}).items()
        if key in options.OTHER_KEYS
    }
    return argparse.Namespace(
        **blank | {"config": args.config or args.versus, "parsed_config": reading | ours | theirs}
    )


def _digest(files: Sequence[Path]) -> str | None:
    """SHA-256 of the files, one after another. For a single file it is what `sha256sum` prints."""
    digest, paths = (
        hashlib.sha256(),
        [p for file in files for p in (sorted(file.rglob("*")) if file.is_dir() else [file])],
    )
    for path in filter(Path.is_file, paths):
        with path.open("rb") as file:
            while block := file.read(2**20):
                digest.update(block)
    return digest.hexdigest() if any(map(Path.is_file, paths)) else None
