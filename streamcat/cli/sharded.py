"""`streamcat replay --shards N`: the same outputs as a replay, from several engines."""

import argparse
import json
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

from streamcat.channels.registry import new_channel
from streamcat.cli import options
from streamcat.cli.compiling import compile_for
from streamcat.cli.partitioned import open_log_with
from streamcat.cli.risk_options import model_bytes
from streamcat.cli.summary import counted
from streamcat.cli.terminal import progress
from streamcat.config.channel import Channel
from streamcat.engine.pool import KEY_GROUPS
from streamcat.engine.settings import Settings
from streamcat.errors import InputError, StreamcatError
from streamcat.logs import atomic_output, open_results
from streamcat.logs.output import check_output
from streamcat.report import findings
from streamcat.results.events import Results
from streamcat.shards.layout import check_shards, folder_of
from streamcat.shards.run import Deliver, Shards, open_shards
from streamcat.shards.shard import Plan
from streamcat.sharing.parties import PARTIES_NOTICE
from streamcat.store.budget import Budget
from streamcat.store.cursors import Progress
from streamcat.store.durable import Durable
from streamcat.store.entries import Parcel
from streamcat.store.member import Place
from streamcat.store.opening import MAX_ENTITIES, open_state
from streamcat.values.batch import Batch
from streamcat.values.checks import check_range


def replay_in_shards(args: argparse.Namespace) -> dict[str, Any]:
    """Do all that `replay`'s flags ask, and return the summary."""
    inputs = options.input_paths(args)
    with ExitStack() as stack:
        summary_path = args.summary and stack.enter_context(atomic_output(args.summary, inputs))
        report_path = args.report and stack.enter_context(atomic_output(args.report, inputs))
        files = _files_of_shards(args, inputs)
        shards = stack.enter_context(shards_from(args, bool(args.details or args.report)))
        recorder = writer = None
        if args.report or args.outcome:
            from streamcat.report.recorder import Recorder

            recorder = Recorder(shards.settings, args.outcome)
        if args.out and not files:
            writer = stack.enter_context(open_results(args.out, shards.settings, inputs=inputs))

        def deliver(batch: Batch, results: Results) -> None:
            if writer:
                writer.write(results if args.details else results.without_details())
            if recorder:
                recorder.add(batch, results)

        extra = [new_channel(args.outcome, "categorical")] if args.outcome else []
        summary, save_notes = score(
            args, shards, deliver if writer or recorder else None, extra, files
        )
        summary["graph"] = None if args.no_graph else _graph(shards)
        shards.save(save_notes)
        if recorder and args.outcome:
            summary["outcome"] = recorder.outcome_scores()
        if recorder and report_path:
            from streamcat.report.page import render_report

            persistence = shards.ask_first("persistence")
            page = render_report(options.log_name(args), summary, recorder, persistence)
            report_path.write_text(page, encoding="utf-8")
        if summary_path:
            summary_path.write_text(json.dumps(summary, allow_nan=False, indent=1) + "\n")
    return summary


@contextmanager
def shards_from(args: argparse.Namespace, details: bool = False) -> Iterator[Shards]:
    """Start the shards that a command's flags describe."""
    check_range("--shards", args.shards, 1, KEY_GROUPS)
    given, named = options.given_settings(args), getattr(args, "state", None)
    state = Path(named).absolute() if named else None
    if not (state and check_shards(state, args.shards)):
        if (settings := Settings.from_dict(given)).is_empty:
            options.open_log_from(args, Settings()).__enter__()  # raises, with a suggestion
        compile_for([settings], not getattr(args, "no_graph", True), args.memory)
    plan = Plan(
        *(args.shards, given, state, model_bytes(args), getattr(args, "change_settings", False)),
        *(details, 1 if args.workers is None else args.workers),
        MAX_ENTITIES if args.max_entities is None else args.max_entities,
        Budget.of(args.memory).for_each(1 if args.ray else args.shards),
    )
    with open_shards(plan, args.ray, options.report) as shards:
        if shards.position:
            options.report(f"going on from the {counted(shards.position, 'event')} in {named}")
        if shards.position and plan.model:
            options.report(f"{named} has had events, so it goes on with its own model")
        if shards.settings.parties and args.shards > 1:
            options.report(PARTIES_NOTICE)
        yield shards


def score(
    args: argparse.Namespace,
    shards: Shards,
    deliver: Deliver | None,
    extra: Sequence[Channel] = (),
    files: Sequence[Path] = (),
) -> tuple[dict[str, Any], Callable[[], None]]:
    """Score the command's log. Returns the summary, and what stores its messages' notes."""
    started, out = time.perf_counter(), getattr(args, "out", None)
    with (
        open_log_with(shards.hosts, args, shards.settings, *extra) as log,
        progress("Replaying", out != "-" or not sys.stdout.isatty()) as show,
    ):
        args.log_files = log.files
        if memory := getattr(args, "state", None) and log.memory:
            with _gateway_state(args, shards.settings) as gateway:
                memory.load(gateway.cursors.notes.named())
        details = getattr(args, "details", False)
        shards.score(log.steps(), deliver, lambda n: show(n, log.fraction), files, details)
    summary: dict[str, Any] = {"events": shards.events, "entities": 0, "rejected": log.rejected}
    summary |= {"seconds": time.perf_counter() - started, **shards.summary()}
    for notice in findings.risk_notices(summary):
        options.report(notice)

    def save_notes() -> None:
        if memory:
            with _gateway_state(args, shards.settings) as gateway:
                notes = {name: note for name, (_, note) in memory.take_changes().items()}
                gateway.write(Parcel(b"", None, Progress(notes, [])))
                gateway.checkpoint()

    return summary, save_notes


def _gateway_state(args: argparse.Namespace, settings: Settings) -> AbstractContextManager[Durable]:
    """The gateway keeps what is known from earlier messages, since that is of no one shard."""
    folder, place = folder_of(Path(args.state), None), Place(None, args.shards)
    return open_state(folder, settings.to_dict(), change_settings=lambda _: None, place=place)


def _files_of_shards(args: argparse.Namespace, inputs: list[Any]) -> list[Path]:
    """A file for each shard if `--out` is a folder, which is made if it ends in a slash."""
    if not (args.out and (args.out.endswith(os.sep) or os.path.isdir(args.out))):
        return []
    folder = Path(args.out).absolute()
    files = [folder / f"shard-{shard}.parquet" for shard in range(args.shards)]
    if stale := sorted(set(folder.glob("shard-*.parquet")) - set(files)):
        raise InputError(f"{stale[0]} is from a replay with more shards; remove it first")
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {args.out}: {error.strerror}") from None
    for file in files:
        check_output(file, inputs)
    return files


def _graph(shards: Shards) -> Any:
    try:
        with progress("Fitting the graph"):
            return shards.ask_first("graph")
    except StreamcatError as error:
        options.report(f"no graph could be fitted: {error}")
        return None
