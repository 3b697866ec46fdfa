"""What a replay's outputs cost, and how its time and memory grow with the log."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from benchmarks.common import Table, data
from benchmarks.icu import COVARIATES, Stays

ENTITIES = 10_000
LABELS = 8
SIMULATED = ["--entity", "patient", "--time", "time", "--categorical", "state"]
SEPSIS = ["--entity", "patient", "--time", "time", "--risk", "onset", "--horizon", "6h"]

# A child's peak memory starts at its parent's, so a small process starts the one measured.
LAUNCH = """
import os, resource, subprocess, sys
os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
subprocess.run([sys.executable, *sys.argv[1:]], check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
"""


class Cost(NamedTuple):
    """The CPU time and the peak resident memory of a command."""

    seconds: float
    megabytes: float


def write_log(path: Path, rows: int) -> None:
    """A simulated CSV log in no order of time. Each entity mostly shows a label of its own."""
    random = np.random.default_rng(0)
    patients = pa.array([f"patient{i:05}" for i in range(ENTITIES)])
    states = pa.array([f"state {i}" for i in range(LABELS)])
    with path.open("wb") as file:
        file.write(b"patient,time,state\n")
        for start in range(0, rows, 10**6):
            size = min(10**6, rows - start)
            who = random.integers(ENTITIES, size=size)
            state = np.where(random.random(size) < 0.7, who, random.integers(LABELS, size=size))
            when = (1_700_000_000 + random.integers(rows, size=size)).astype("M8[s]")
            table = pa.table([patients.take(who), when, states.take(state % LABELS)], list("abc"))
            options = pa.csv.WriteOptions(include_header=False, quoting_style="none")
            pa.csv.write_csv(table, file, options)


def replay(*arguments: object) -> Cost:
    """Run `streamcat replay` on one core."""
    command = [sys.executable, "-c", LAUNCH, "-m", "streamcat", "replay", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return Cost(*map(float, done.stdout.split()[-2:]))


def run(quick: bool) -> list[Table]:
    with tempfile.TemporaryDirectory() as name:
        return [_outputs(Path(name), quick), _growth(Path(name), 30_000 if quick else 1_000_000)]


def _outputs(folder: Path, quick: bool) -> Table:
    stays, head = Stays.read("sepsis", quick=True), folder / "head.csv"
    flags = [*SEPSIS, "--measure", ",".join(stays.measures), "--covariates", ",".join(COVARIATES)]
    pd.read_csv(data("icu_sepsis.csv.gz"), nrows=5000).to_csv(head, index=False)
    replay(head, *flags)  # compiles the kernels
    cases: dict[str, list[object]] = {"Nothing (`--no-graph`)": ["--no-graph"], "The graph": []}
    for title, suffix in {"Parquet": "parquet", "CSV": "csv", "JSON Lines": "jsonl"}.items():
        cases[title] = ["--no-graph", "--out", folder / f"results.{suffix}"]
    log = head if quick else data("icu_sepsis.csv.gz")
    seconds = {}
    for title, more in cases.items():
        seconds[title] = replay(log, *flags, *more).seconds
        for written in folder.glob("results.*"):
            written.unlink()
    bare = next(iter(seconds.values()))
    rows = [[title, f"{spent:.1f} s", f"{spent / bare:.2f}×"] for title, spent in seconds.items()]
    method = "A replay of `icu_sepsis` with its risk on one core, start-up included."
    return Table("What each output costs", method, ["Output", "CPU time", "Ratio"], rows)


def _growth(folder: Path, size: int) -> Table:
    rows, log = [], folder / "log.csv"
    for events in (1000, size, 10 * size):  # the first only compiles the kernels
        write_log(log, events)
        cost = replay(log, *SIMULATED)
        rows.append([f"{events:,}", f"{cost.seconds:.1f} s", f"{cost.megabytes:.0f} MB"])
    method = (
        f"A replay of one simulated channel of {ENTITIES:,} entities, which it must sort by time."
    )
    return Table("A log ten times as long", method, ["Rows", "CPU time", "Peak memory"], rows[1:])
