"""The simulated stream that the speed benchmarks share."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from streamcat.engine.core import EngineCore
from streamcat.lava.simulation import random_parameters, simulate
from streamcat.results.events import Results
from streamcat.values.batch import Batch, Text

ROOT = Path(__file__).parents[1]
FLAGS = ("--entity", "entity", "--categorical", "x0")
BATCH_EVENTS = 16_384
VITALS = {"pulse": (80, 12), "breaths": (16, 3), "spo2": (96, 1.5), "pressure": (120, 15)}
WARD = {
    "categorical": ["rhythm"],
    "count": ["alarms"],
    "measure": list(VITALS),
    "covariates": ["age"],
    "risk": {"outcome": "onset", "horizon": "2h"},
}
WARD_FLAGS = ("--categorical", "rhythm", "--count", "alarms", "--measure", ",".join(VITALS))
WARD_FLAGS += ("--covariates", "age", "--risk", "onset", "--horizon", "2h")


def stream(events: int, entities: int = 10_000, labels: int = 3, channels: int = 1) -> Batch:
    """Entities drawn from the latent model, taking turns in a new order each round."""
    rng, rounds = np.random.default_rng(0), -(-events // entities)
    who = rng.permuted(np.tile(np.arange(entities, dtype=np.int32), (rounds, 1)), axis=1)
    columns = {}
    for j in range(channels):
        kinds = min(entities, 1000)  # each series is reused, which no entity can notice
        c, phi = zip(*(random_parameters(labels, rng) for _ in range(kinds)), strict=True)
        series = simulate(c, phi, rounds, rng).astype(np.int32)
        codes = series[who % kinds, np.arange(rounds)[:, None]].ravel()
        columns[f"x{j}"] = Text([f"label {k}" for k in range(labels)], codes)
    names = Text([f"entity {i}" for i in range(entities)], who.ravel())
    return Batch(names, np.full(len(names), np.nan), columns)[:events]


def interleaved(series: np.ndarray, labels: Sequence[str] | None = None) -> Batch:
    """The channel `x` from (entities, length) values, in which the entities take turns.

    The entities are named "0", "1" and so on. With `labels`, the values are codes of those.
    """
    entities, length = series.shape
    turns = np.tile(np.arange(entities, dtype=np.int32), length)
    values = series.T.ravel()
    column = values.astype(float) if labels is None else Text(list(labels), values.astype(np.int32))
    names = Text([str(entity) for entity in range(entities)], turns)
    return Batch(names, np.full(series.size, np.nan), {"x": column})


def ward(who: np.ndarray, seconds: np.ndarray, rng: np.random.Generator) -> Batch:
    """Events of `WARD` for these beds. Each is ill for two hours in twenty, at its own times."""
    size, ill = len(who), (seconds / 7200 + who) % 10 < 1
    rhythm = np.where(rng.random(size) < 0.85, who % 2 + 2 * ill, rng.integers(6, size=size))
    channels = {
        "rhythm": Text([f"rhythm {k}" for k in range(6)], rhythm.astype(np.int32)),
        "alarms": rng.poisson(1 + 4 * ill).astype(float),
        **{n: rng.normal(mean + 2 * sd * ill, sd).round() for n, (mean, sd) in VITALS.items()},
        "age": Text(list(map(str, range(30, 90))), (who % 60).astype(np.int32)),
        "onset": Text(["no", "yes"], (rng.random(size) < 0.0005 + 0.02 * ill).astype(np.int32)),
    }
    return Batch(Text.of(f"bed {i}" for i in who.tolist()), 1.7e9 + seconds, channels)


def ward_rounds(events: int, beds: int) -> Batch:
    """Every bed has an event each ten minutes."""
    order = np.arange(events)
    return ward(order % beds, order * (600 / beds), np.random.default_rng(0))


def replay(engine: EngineCore, events: Batch) -> Iterator[Results]:
    """The results of one batch after another."""
    return (engine.step(events[i : i + BATCH_EVENTS]) for i in range(0, len(events), BATCH_EVENTS))


def feed(engine: EngineCore, events: Batch) -> EngineCore:
    """`replay`, without keeping the results."""
    for _ in replay(engine, events):
        pass
    return engine


def micros_in_turns(cases: Sequence[tuple[EngineCore, Batch]], turns: int = 8) -> np.ndarray:
    """Each engine's mean cost over the second half of its events, as they all take turns."""
    for engine, events in cases:
        feed(engine, events[: len(events) // 2])
    spent = np.zeros(len(cases))
    for turn in range(turns):
        for i, (engine, events) in enumerate(cases):
            half = len(events) // 2
            first, last = (half + half * t // turns for t in (turn, turn + 1))
            started = time.perf_counter()
            feed(engine, events[first:last])
            spent[i] += (time.perf_counter() - started) / half * 1e6
    return spent


def write_csv(batch: Batch, path: Path) -> Path:
    """Save a stream as a log."""
    columns = {"entity": batch.entity, **batch.channels}
    table = pa.table({name: pa.array(c.values).take(c.codes) for name, c in columns.items()})
    pa.csv.write_csv(table, path, pa.csv.WriteOptions(quoting_style="none"))
    return path


def replay_rate(log: Path, *flags: object) -> float:
    """Events a second of `streamcat replay`, from opening the log to its last result."""
    command = [
        sys.executable,
        "-m",
        "streamcat",
        "replay",
        log.absolute(),
        *FLAGS,
        "--json",
        *flags,
    ]
    summary = json.loads(
        subprocess.check_output(list(map(str, command)), stderr=subprocess.DEVNULL, cwd=ROOT)
    )
    return summary["events"] / summary["seconds"]


@contextmanager
def one_core(which: int = -1) -> Iterator[None]:
    """Pin this thread, and the processes that it starts meanwhile."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {sorted(allowed)[which]})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
