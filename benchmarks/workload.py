"""The simulated stream that the speed benchmarks share."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from streamcat.lava.simulation import random_parameters, simulate
from streamcat.values.batch import Batch, Text

FLAGS = ("--entity", "entity", "--categorical", "x0")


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


def write_csv(batch: Batch, path: Path) -> Path:
    """Save a stream as a log."""
    columns = {"entity": batch.entity, **batch.channels}
    table = pa.table({name: pa.array(c.values).take(c.codes) for name, c in columns.items()})
    pa.csv.write_csv(table, path, pa.csv.WriteOptions(quoting_style="none"))
    return path


def replay_rate(log: Path, *flags: object) -> float:
    """Events a second of `streamcat replay`, from opening the log to its last result."""
    command = [sys.executable, "-m", "streamcat", "replay", log, *FLAGS, "--json", *flags]
    summary = json.loads(
        subprocess.check_output(list(map(str, command)), stderr=subprocess.DEVNULL)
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
