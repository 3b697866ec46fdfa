"""What reading a log and writing its results cost, and how a replay grows with the log."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.common import Table

ENTITIES = 10_000
LABELS = 8
FLAGS = ["--entity", "patient", "--categorical", "state"]
BY_TIME = ["--time", "time"]

# Reads the log exactly as `streamcat replay` does, and drops the batches.
READ_ONLY = """
import argparse, time
from streamcat.cli import options
parser = argparse.ArgumentParser()
options.add_log_arguments(parser)
args = parser.parse_args()
start = time.perf_counter()
with options.open_log_from(args, options.settings_from(args)) as log:
    for batch in log:
        pass
print(time.perf_counter() - start)
"""
# A child's peak memory starts at its parent's, so a small process starts the one measured.
LAUNCH = """
import os, resource, subprocess, sys
os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
subprocess.run([sys.executable, *sys.argv[1:]], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def write_log(path: Path, rows: int, shuffled: bool) -> None:
    """A simulated CSV log: each entity mostly shows a label of its own."""
    random = np.random.default_rng(0)
    patients = pa.array([f"patient{i:05}" for i in range(ENTITIES)])
    states = pa.array([f"state {i}" for i in range(LABELS)])
    with path.open("wb") as file:
        file.write(b"patient,time,state\n")
        for start in range(0, rows, 10**6):
            size = min(10**6, rows - start)
            who = random.integers(ENTITIES, size=size)
            state = np.where(random.random(size) < 0.7, who, random.integers(LABELS, size=size))
            second = random.integers(rows, size=size) if shuffled else start + np.arange(size)
            when = (1_700_000_000 + second).astype("M8[s]")
            table = pa.table([patients.take(who), when, states.take(state % LABELS)], list("abc"))
            options = pa.csv.WriteOptions(include_header=False, quoting_style="none")
            pa.csv.write_csv(table, file, options)


def launch(*arguments: object) -> list[str]:
    """Run Python on one core. Returns the words that it printed, then its peak memory in kB."""
    command = [sys.executable, "-c", LAUNCH, *map(str, arguments)]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout.split()


def replay(log: Path, *flags: object) -> Cost:
    start = time.perf_counter()
    peak = launch("-m", "streamcat", "replay", log, *FLAGS, *flags)[-1]
    return Cost(time.perf_counter() - start, int(peak) / 1024)


def read_seconds(log: Path, *flags: object) -> float:
    return float(launch("-c", READ_ONLY, log, *FLAGS, *flags)[0])


def run(quick: bool) -> list[Table]:
    small, large = (30_000, 300_000) if quick else (1_000_000, 10_000_000)
    repeats = 1 if quick else 2
    growth, shares = [], []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        logs = {rows: folder / f"{rows}.csv" for rows in (small, large)}
        write_log(logs[small], 1000, shuffled=False)
        replay(logs[small])  # compiles the kernels
        cases = [("file order", False, []), ("`--time`, sorted", False, BY_TIME)]
        for case, shuffled, flags in [*cases, ("`--time`, shuffled", True, BY_TIME)]:
            if shuffled or not flags:
                for rows, log in logs.items():
                    write_log(log, rows, shuffled)
            short = min(replay(logs[small], *flags) for _ in range(repeats))
            long = replay(logs[large], *flags)
            growth.append(_growth_row(case, short, long))
            reading = read_seconds(logs[large], *flags)
            shares.append([case, f"{reading / large * 1e6:.2f}", f"{reading / long.seconds:.0%}"])
        writing = _writing_rows(folder, small, repeats)
    simulated = (
        f"Simulated CSV logs of {ENTITIES:,} entities and one channel of {LABELS} labels, through"
        " `streamcat replay` with default settings on one pinned core, start-up included."
    )
    sizes = [f"{rows:,} rows" for rows in (small, large)]
    return [
        Table(
            "A log ten times as long",
            f"{simulated} Memory is the peak resident size.",
            ["Order", *sizes, "Time ratio", "Memory ratio"],
            growth,
        ),
        Table(
            "Reading's share of a replay",
            f"The log of {large:,} rows, read, checked and sorted as a replay does it, with the"
            " engine left out, against the whole replay above.",
            ["Order", "Reading, µs a row", "Share of the replay"],
            shares,
        ),
        Table(
            "Writing the results",
            f"The log of {small:,} rows in file order, with and without `--out`. The time includes"
            " syncing the file to disk.",
            ["Output", "Seconds", "Added", "Bytes an event"],
            writing,
        ),
    ]


def _growth_row(case: str, short: Cost, long: Cost) -> list[str]:
    costs = [f"{cost.seconds:.1f} s, {cost.megabytes:.0f} MB" for cost in (short, long)]
    ratios = [f"{big / little:.2f}" for little, big in zip(short, long, strict=True)]
    return [case, *costs, *ratios]


def _writing_rows(folder: Path, rows: int, repeats: int) -> list[list[str]]:
    log = folder / "plain.csv"
    write_log(log, rows, shuffled=False)
    plain = min(replay(log) for _ in range(repeats)).seconds
    table = [["none", f"{plain:.1f}", "", ""]]
    formats = {"Parquet": ("parquet", repeats), "CSV": ("csv", 1), "JSON Lines": ("jsonl", 1)}
    for title, (suffix, times) in formats.items():
        out = folder / f"results.{suffix}"
        seconds = min(replay(log, "--out", out) for _ in range(times)).seconds
        size = out.stat().st_size / rows
        table.append([title, f"{seconds:.1f}", f"{seconds / plain - 1:+.0%}", f"{size:.0f}"])
        out.unlink()
    return table
