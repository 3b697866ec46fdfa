"""What a standby costs, and how soon clients are answered again when the primary dies."""

import os
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.common import Table
from benchmarks.workload import FLAGS, stream, write_csv
from streamcat import Client
from tests.support.failover_storm import fail_over_under_load
from tests.support.pairs import running_pair
from tests.support.processes import ServeProcess, streamcat


def run(quick: bool) -> list[Table]:
    with tempfile.TemporaryDirectory(dir=".") as name:  # on a real disk, which /tmp may not be
        folder = Path(name).absolute()
        return [
            _cost(folder, 50_000 if quick else 3_000_000, 1 if quick else 3),
            _failovers(Path(tempfile.mkdtemp(dir=folder)), 1 if quick else 12),
        ]


def _cost(folder: Path, events: int, rounds: int) -> Table:
    log = write_csv(stream(events), folder / "log.csv")
    lone, paired = [], []
    for _ in range(rounds):
        with ServeProcess(Path(tempfile.mkdtemp(dir=folder)), *FLAGS[2:]) as service:
            lone.append(_measure([service], log, events))
        with running_pair(Path(tempfile.mkdtemp(dir=folder)), *FLAGS[2:]) as nodes:
            paired.append(_measure(nodes, log, events))
            assert "going on without" not in nodes[0].log()
            assert nodes[1].stats()["position"] == nodes[0].stats()["position"]
    (rate, trip), (paired_rate, paired_trip) = np.median(lone, axis=0), np.median(paired, axis=0)
    return Table(
        "The cost of a standby",
        f"`send` feeds {events:,} simulated events of 3 labels. The standby shares a core with it,"
        f" and a disk with the primary. Medians of {rounds} rounds.",
        ["Case", "A lone service", "With a standby", "Ratio"],
        [
            ["Events a second", f"{rate:,.0f}", f"{paired_rate:,.0f}", f"{paired_rate / rate:.0%}"],
            [
                "The round trip of one event",
                *(f"{seconds * 1e3:.2f} ms" for seconds in (trip, paired_trip)),
                f"{paired_trip / trip:.1f}×",
            ],
        ],
    )


def _measure(nodes, log: Path, events: int) -> tuple[float, float]:
    """The events a second, and the median seconds of a single call."""
    cores = sorted(os.sched_getaffinity(0))
    for node, core in zip(nodes, (cores[-1], cores[0]), strict=False):
        for thread in psutil.Process(node.process.pid).threads():
            os.sched_setaffinity(thread.id, {core})
    os.sched_setaffinity(0, {cores[0]})
    try:
        start = time.perf_counter()
        streamcat("send", log, *FLAGS, "--connect", nodes[0].endpoint)
        rate, trips = events / (time.perf_counter() - start), []
        with Client(nodes[0].endpoint) as client:
            for _ in range(1000):
                start = time.perf_counter()
                client.score("one", {FLAGS[-1]: "a"})
                trips.append(time.perf_counter() - start)
    finally:
        os.sched_setaffinity(0, cores)
    return rate, statistics.median(trips)


def _failovers(folder: Path, count: int) -> Table:
    seconds = fail_over_under_load(folder, count, failover_seconds=3)
    return Table(
        "A takeover",
        "The longest wait between a client's results when the primary is killed or paused, with"
        " etcd and the default `--failover-seconds` of 3.",
        ["Takeovers", "Median wait", "Longest wait"],
        [[str(count), f"{statistics.median(seconds):.2f} s", f"{max(seconds):.2f} s"]],
    )
