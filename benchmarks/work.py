"""Speed and accuracy on five real works, beside Vowpal Wabbit and river."""

import gc
import tempfile
import time
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from vowpalwabbit import Workspace

from benchmarks import work_logs
from benchmarks.common import Table
from benchmarks.work_logs import Work
from streamcat import Engine
from streamcat.engine.core import EngineCore
from streamcat.logs import open_log
from streamcat.risk import trees
from streamcat.values.batch import Batch

WORKS = (
    work_logs.ward,
    work_logs.sepsis,
    work_logs.card_payments,
    work_logs.offers,
    work_logs.shop,
)
LIVE_EVENTS = 150_000  # the first of each log, which are also given one at a time
SMALL_BATCH = 16
TURN_EVENTS = 4096  # that each contender takes at a time, so that all meet the same machine

Event = dict[str, Any]


def our_replay(work: Work, file: Path) -> tuple[float, float, float]:
    """The CPU seconds to read and score the log, those to fit trees, and the accuracy."""
    fit_trees, fitting = trees.fit_trees, [0.0]

    def timed_fit(problem: trees.Problem) -> Any:
        fitted = fit_trees(problem)
        fitting.append(time.thread_time())  # each fit has a thread of its own
        return fitted

    engine, results = EngineCore(work.settings), []
    with mock.patch.object(trees, "fit_trees", timed_fit):
        started = time.process_time()
        with open_log(file, work.settings.inputs, work.how) as log:
            for batch in log:
                results.append(work.forecasts(engine.step(batch)))
        seconds = time.process_time() - started
    return seconds - sum(fitting), sum(fitting), work.our_accuracy(engine, np.concatenate(results))


def vw_replay(work: Work, file: Path, *flags: str) -> float:
    """The CPU seconds in which Vowpal Wabbit's own code reads and learns a file."""
    started = time.process_time()
    Workspace(arg_list=[*work.vw_flags.split(), "--quiet", "-d", str(file), *flags]).finish()
    return time.process_time() - started


def vw_accuracy(work: Work, file: Path) -> float:
    """This takes a run of its own, so that writing the forecasts is not timed."""
    vw_replay(work, file, "-p", str(written := file.with_suffix(".out")))
    lines = zip(written.read_text().splitlines(), work.steps, strict=True)
    return work.accuracy([work.read_vw(line) for line, (_, learns) in lines if not learns])


def river_forecasts(work: Work) -> Iterator[Any]:
    """river's forecast of each event, with the lessons that fall due between them."""
    model = work.river()
    for i, learns in work.steps:
        if learns:
            model.learn_one(work.features[i], work.labels[i])
        else:
            yield model.predict_proba_one(work.features[i])


def vw_forecasts(work: Work, lines: list[str]) -> Iterator[Any]:
    """The forecast of each event through Vowpal Wabbit's Python binding."""
    model = Workspace(f"{work.vw_flags} --quiet")
    for line, (_, learns) in zip(lines, work.steps, strict=True):
        if learns:
            model.learn(line)
        else:
            yield model.predict(line)


def our_forecasts(work: Work, events: list[Event], waits: list[float]) -> Iterator[Any]:
    """The result of each event through `Engine.score`. `waits` gets the seconds of each call."""
    engine, clock = Engine(work.settings), time.perf_counter
    for event in events:
        started = clock()
        result = engine.score(event["entity"], event["channels"], event["time"])
        waits.append(clock() - started)
        yield result


def our_small_batches(work: Work, events: list[Event]) -> Iterator[Any]:
    """The result of each event through `Engine.score_many`."""
    engine = Engine(work.settings)
    for start in range(0, len(events), SMALL_BATCH):
        yield from engine.score_many(events[start : start + SMALL_BATCH])


def our_small_columns(work: Work, batches: list[Batch]) -> Iterator[Any]:
    """Something for each event, from batches in columns, as the service scores them."""
    engine = EngineCore(work.settings)
    for batch in batches:
        yield from engine.step(batch).n


def plain_events(batch: Batch) -> list[Event]:
    """The events as a program would give them, with offers by `OFFER.LABEL`."""
    events = [
        {"entity": entity, "time": seconds if seconds == seconds else None, "channels": {}}
        for entity, seconds in zip(batch.entity.tolist(), batch.time.tolist(), strict=True)
    ]
    for name, column in batch.channels.items():
        for event, value in zip(events, column.tolist(), strict=True):
            if isinstance(value, dict):
                event["channels"] |= {f"{name}.{label}": x for label, x in value.items()}
            elif value is not None and value == value:
                event["channels"][name] = value
    return events


def seconds_in_turns(contenders: list[Iterator[Any]], events: int) -> np.ndarray:
    """The CPU seconds that each contender's own thread takes for an event, after its first."""
    spent = np.zeros(len(contenders))
    for contender in contenders:
        next(contender)
    gc.collect()
    gc.freeze()  # so that no contender is charged for a search through the benchmark's own logs
    for done in range(1, events, TURN_EVENTS):
        for k, contender in enumerate(contenders):
            started = time.thread_time()
            for _ in islice(contender, min(TURN_EVENTS, events - done)):
                pass
            spent[k] += time.thread_time() - started
    gc.unfreeze()
    return spent / (events - 1)


def measure(make: Callable[[bool], Work], folder: Path, quick: bool) -> list[list[str]]:
    """One work's row in each of the three tables."""
    work, ours, theirs = make(quick), folder / "log.csv", folder / "log.vw"
    name, lines, count = work.title.partition(",")[0], work.vw_lines(), len(work.features)
    work.log.to_csv(ours, index=False)
    theirs.write_text("\n".join(lines) + "\n")
    rounds = [(*our_replay(work, ours), vw_replay(work, theirs)) for _ in range(1 if quick else 2)]
    replay, fitting, accuracy, native = np.min(rounds, axis=0)
    river_accuracy = f"{work.accuracy(list(river_forecasts(work))):.3f}" if work.river else ""

    with open_log(ours, work.settings.inputs, work.how) as log:
        live = log.read_all()[:LIVE_EVENTS].compact()
    events, waits = plain_events(live), list[float]()
    batches = [live[i : i + SMALL_BATCH].compact() for i in range(0, len(live), SMALL_BATCH)]
    contenders = [our_forecasts(work, events, waits), our_small_batches(work, events)]
    contenders += [our_small_columns(work, batches)]
    contenders += [vw_forecasts(work, lines), *([river_forecasts(work)] if work.river else [])]
    one, as_dicts, as_columns, binding, *river = seconds_in_turns(contenders, len(events))
    p50, p99, longest = np.quantile(waits[1:], [0.5, 0.99, 1.0])
    return [
        [work.title, f"{accuracy:.3f}", f"{vw_accuracy(work, theirs):.3f}", river_accuracy],
        [
            *(name, f"{replay / count * 1e6:.1f}", f"{replay / native:.1f}×"),
            f"{fitting / count * 1e6:.1f}" if fitting else "",
        ],
        [
            *(name, f"{one * 1e6:.0f}", f"{one / binding:.1f}×"),
            f"{one / river[0]:.1f}×" if river else "",
            f"{as_dicts / one:.1f}×, {as_columns / one:.1f}×",
            *(f"{p50 * 1e6:.0f}", f"{p99 * 1e6:.0f}", f"{longest * 1e3:.0f}"),
        ],
    ]


def run(quick: bool) -> list[Table]:
    with tempfile.TemporaryDirectory() as folder:
        rows = [measure(make, Path(folder), quick) for make in WORKS]
    accuracy, replays, singles = zip(*rows, strict=True)
    return [
        Table(
            "Accuracy on five works",
            "The ward is five vitals of `icu_sepsis`. The others are that whole log,"
            " `payments_simulated`, `offers_cracker` and `baskets_retail`. The peers are logistic"
            " models of ready-made features, such as last values and ids, and learn each truth once"
            " it is known. They keep no entity's state, and give no reasons or alerts."
            " streamcat's defaults were tuned on these logs, and the peers' rates a little.",
            ["Work", "streamcat", "Vowpal Wabbit", "river"],
            accuracy,
        ),
        Table(
            "Replaying a file",
            "CPU time to read, forecast and learn, as the better of two runs. Vowpal Wabbit reads"
            " its own format natively. Above 1×, streamcat is the slower.",
            ["Work", "µs an event", "Against Vowpal Wabbit", "µs more to fit trees"],
            replays,
        ),
        Table(
            "One event at a time, from Python",
            f"Up to {LIVE_EVENTS:,} events from the start of each log, while the contenders take"
            " turns. Means are the calling thread's CPU time. Batches are against single calls:"
            " through `score_many`, and in columns as the service has them. The last three columns"
            " time each `Engine.score` by the clock.",
            [
                *("Work", "Mean, µs", "Against Vowpal Wabbit", "Against river"),
                *(f"Batches of {SMALL_BATCH}", "p50, µs", "p99, µs", "Longest, ms"),
            ],
            singles,
        ),
    ]
