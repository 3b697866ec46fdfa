"""`streamcat replay`: score a log event by event."""

import argparse
import json
import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from streamcat.channels.registry import new_channel
from streamcat.cli import options
from streamcat.cli.compiling import compile_for
from streamcat.cli.engine_options import add_change_argument, add_engine_arguments, engine_options
from streamcat.cli.model import start_from_model
from streamcat.cli.summary import counted, render
from streamcat.cli.terminal import progress
from streamcat.config.channel import Channel
from streamcat.engine.graph import refit
from streamcat.engine.settings import Settings
from streamcat.errors import InputError, StreamcatError
from streamcat.logs import atomic_output, open_results
from streamcat.report import findings
from streamcat.results.events import FLAGS, Results
from streamcat.shards.layout import check_shards
from streamcat.store.durable import Durable
from streamcat.store.opening import open_state, refuse_part
from streamcat.store.producers import Submission
from streamcat.values.batch import Batch

_CLUSTER_CHECKPOINT_BATCHES = 64


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_log_arguments(parser)
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="FILE", help="a result per event: .jsonl, .csv, .parquet, or - to print")
    add("--details", action="store_true", help="add each model's own view to the results")
    add("--summary", metavar="FILE.json", help="save the summary")
    add("--json", action="store_true", help="print the summary as JSON")
    add("--tables", action="store_true", help="print every model's scores, and the graph")
    add("--report", metavar="FILE.html", help="write a self-contained report")
    add("--outcome", metavar="COL", help="a column of known outcomes to score the alerts against")
    add("--no-graph", action="store_true", help="skip the Granger graph at the end")
    add("--state", metavar="DIR", help="start from the state stored here, and add this log to it")
    add_change_argument(add)
    add_engine_arguments(parser)
    parser.add_argument_group("shards").add_argument(
        "--shards", type=int, metavar="N", help="divide the entities among N engines with one risk"
    )


def run(args: argparse.Namespace) -> None:
    summary = replay(args)
    if args.json:
        print(json.dumps(summary, allow_nan=False))
    else:
        print(render(summary, args.tables), file=sys.stderr if args.out == "-" else sys.stdout)


def replay(args: argparse.Namespace) -> dict[str, Any]:
    """Do all that the flags ask, and return the summary."""
    _check_outputs(args)
    if getattr(args, "shards", None) is not None:
        from streamcat.cli.sharded import replay_in_shards

        return replay_in_shards(args)
    if args.state:
        check_shards(Path(args.state), None)  # which refuses a state that has shards
    inputs = options.input_paths(args)
    with ExitStack() as stack:
        # Claimed first, so that a path that cannot be written fails before the work.
        summary_path = args.summary and stack.enter_context(atomic_output(args.summary, inputs))
        report_path = args.report and stack.enter_context(atomic_output(args.report, inputs))
        state = stack.enter_context(_open_state(args))
        refuse_part(state)
        settings = state.settings
        if earlier := state.engine.position:  # the same log again would flatter every score
            options.report(f"going on from the {counted(earlier, 'event')} in {args.state}")
        start_from_model(args, state)
        recorder = None
        if args.report or args.outcome:
            from streamcat.report.recorder import Recorder

            recorder = Recorder(settings, args.outcome)
        writer = None
        if args.out:
            writer = stack.enter_context(open_results(args.out, settings, inputs=inputs))

        def deliver(batch: Batch, results: Results) -> None:
            if writer:
                writer.write(results if args.details else results.without_details())
            if recorder:
                recorder.add(batch, results)

        summary = _score(args, state, deliver)
        summary["graph"] = None if args.no_graph else _final_graph(state, journal=bool(args.ray))
        if args.state:
            state.checkpoint()
        if recorder and args.outcome:
            summary["outcome"] = recorder.outcome_scores()
        if recorder and report_path:
            from streamcat.report.page import render_report

            persistence = state.ask(lambda engine: engine.queries.persistence())
            page = render_report(options.log_name(args), summary, recorder, persistence)
            report_path.write_text(page, encoding="utf-8")
        if summary_path:
            summary_path.write_text(json.dumps(summary, allow_nan=False, indent=1) + "\n")
    return summary


def score_log(
    args: argparse.Namespace,
    start: Callable[[Settings], Callable[[Batch, Results], None]],
    extra: Sequence[Channel],
) -> dict[str, Any]:
    """Replay a log for another command, without a graph or any output. Returns the summary.

    `start` is given the settings, and returns what is to be called with each batch and its results.
    The batches also hold the `extra` columns. `args.log_files` is left with the files read.
    """
    unused = dict.fromkeys(("out", "outcome", "state", "change_settings"))
    vars(args).update(unused, details=True, no_graph=True, extra_channels=extra)
    if getattr(args, "shards", None) is not None:
        from streamcat.cli import sharded

        with sharded.shards_from(args, details=True) as shards:
            return sharded.score(args, shards, start(shards.settings), extra)[0]
    with _open_state(args) as state:
        start_from_model(args, state)
        return _score(args, state, start(state.settings))


def _open_state(args: argparse.Namespace) -> Any:
    given = options.given_settings(args)
    stored = args.state and Path(args.state).is_dir() and any(Path(args.state).iterdir())
    if not stored and Settings.from_dict(given).is_empty:
        options.open_log_from(args, Settings()).__enter__()  # raises, with a suggestion
    resources = engine_options(args.workers, args.ray, args.max_entities, args.memory)
    if args.change_settings:
        # Tentative, so that a channel which the log lacks is an error that drops nothing.
        resources |= {"change_settings": options.report, "tentative": not args.ray}
    details = bool(args.details or args.report)  # the report draws the members' learning curves
    return open_state(args.state and Path(args.state), given, details=details, **resources)


def _score(
    args: argparse.Namespace, state: Durable, deliver: Callable[[Batch, Results], None]
) -> dict[str, Any]:
    started, events = time.perf_counter(), 0
    alerts, flags = Counter[str](), np.zeros(1 << len(FLAGS), np.int64)
    closed: set[str] = set()
    with ExitStack() as stack:
        log = stack.enter_context(_open_log(args, state))
        args.log_files = getattr(log, "files", ())
        compile_for([state.settings], not args.no_graph, args.memory)
        show = stack.enter_context(
            progress("Replaying", args.out != "-" or not sys.stdout.isatty())
        )
        if memory := args.state and getattr(log, "memory", None):
            memory.load(state.cursors.notes.named())
        ahead = state.engine.pool.size > 1 and args.file != "-"
        for batch in _one_ahead(log.steps()) if ahead else log.steps():
            if isinstance(batch, str):
                closed.update([batch] if _close(state, batch, journal=bool(args.ray)) else [])
                continue
            results = _step_on_cluster(state, batch) if args.ray else state.load(batch)
            deliver(batch, results)
            events += len(batch)
            alerts.update(alert.kind for alert in results.alerts)
            flags += np.bincount(results.flags, minlength=len(flags))
            show(events, log.fraction)
        if memory:
            state.cursors.record([{n: note for n, (_, note) in memory.take_changes().items()}, []])

    channels = state.ask(lambda engine: engine.queries.scores())
    for name, entry in channels.items():
        if entry.get("labels", 0) > entry.get("modelled", 0):
            options.report(
                f"{name!r} has {entry['labels']:,} labels: the {entry['modelled']} most frequent"
                " are modelled and the rest share next_other (see --max-labels)"
            )
    for notice in state.engine.guards.notices(state.engine.queries.listed()):
        options.report(notice)
    risks = state.ask(lambda engine: engine.queries.risk_summaries())
    for notice in findings.risk_notices(risks):
        options.report(notice)
    gone = state.ask(lambda engine: sum(engine.queries.describe(name) is None for name in closed))
    return {
        "events": events,
        "entities": state.engine.entities.total + gone,
        "rejected": log.rejected,
        "seconds": time.perf_counter() - started,
        "flagged": {flag: int(flags[1 << bit]) for bit, flag in enumerate(FLAGS)},
        "alerts": dict(sorted(alerts.items())),
        "channels": channels,
        **risks,
    }


def _open_log(args: argparse.Namespace, state: Durable) -> Any:
    extra = [new_channel(args.outcome, "categorical")] if args.outcome else []
    extra += getattr(args, "extra_channels", ())
    if args.ray:
        from streamcat.cli.partitioned import open_log_with

        pool: Any = state.engine.pool
        return open_log_with(pool, args, state.settings, *extra)
    return options.open_log_from(args, state.settings, *extra)


def _step_on_cluster(state: Durable, batch: Batch) -> Results:
    """Through the journal, since a worker may be lost at any time."""
    channels = {channel.name: batch.channels[channel.name] for channel in state.settings.inputs}
    (reply,) = state.commit(
        [Submission(Batch(batch.entity, batch.time, channels), [], [])], replayed=True
    )
    if state.crowded or state.unsaved_entries >= _CLUSTER_CHECKPOINT_BATCHES:
        state.checkpoint()
    assert reply.results is not None
    return reply.results


def _close(state: Durable, entity: str, journal: bool) -> bool:
    """Only what follows journalled events may be journalled."""
    return state.close_episode(entity) if journal else state.ask(lambda e: e.close(entity))


def _one_ahead(log: Iterable[Batch | str]) -> Iterator[Batch | str]:
    """Read the next batch while the workers score this one."""
    batches = iter(log)
    with ThreadPoolExecutor(1, "streamcat-reader", _yield_to_workers) as reader:
        coming = reader.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = reader.submit(next, batches, None)
            yield batch


def _yield_to_workers() -> None:
    """Have this thread use the gaps between segments, and not hold up a worker within one."""
    if sys.platform == "linux":  # where niceness belongs to the thread
        os.nice(15)


def _final_graph(state: Durable, journal: bool) -> dict[str, Any] | None:
    engine = state.engine
    if not (engine.position and engine.settings.channels):
        return None
    try:
        with progress("Fitting the graph") as show:
            retained = state.retained()
            show(len(retained.codes), None)
            graph = refit(retained, engine.settings.graph, spread=engine.pool.map)
    except StreamcatError as error:
        options.report(f"no graph could be fitted: {error}")
        return None
    return state.add_graph(graph.to_dict() | {"position": engine.position}, journal)


def _check_outputs(args: argparse.Namespace) -> None:
    if args.json and args.out == "-":
        raise InputError("--json and --out - would both write to standard output")
    seen: dict[str, str] = {}
    for flag in ("out", "summary", "report"):
        path = getattr(args, flag)
        if path == "-" and flag != "out":
            raise InputError(f"--{flag} needs a file's name; --json prints the summary")
        if path and seen.setdefault(os.path.realpath(path), flag) != flag:
            raise InputError(f"--{seen[os.path.realpath(path)]} and --{flag} name the same file")
