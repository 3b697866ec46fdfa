"""The cost of a categorical event beside its peers, how it grows, and the cost of starting."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import Table, best_seconds, cpu_seconds
from benchmarks.particle_filters import numpy_filter, particles_filter, particles_model
from benchmarks.workload import FLAGS, micros_in_turns, one_core, replay_rate, stream, write_csv
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.lava.simulation import simulate

_AS_PEERS = ("--particles", 256, "--no-graph")
_PEERS = (numpy_filter, particles_model, particles_filter)


def run(quick: bool) -> list[Table]:
    events = 100_000 if quick else 1_000_000
    with tempfile.TemporaryDirectory() as name:
        with one_core():
            tables = [_beside_peers(Path(name), events), _growth(events * 2 // 5)]
        return [*tables, _starting(Path(name), quick)]


def _beside_peers(folder: Path, events: int) -> Table:
    rows = []
    for labels in (3, 16):
        log = write_csv(stream(events, labels=labels), folder / "log.csv")
        c, phi = np.zeros(labels - 1), np.full(labels - 1, 0.7)
        series = simulate(c, np.diag(phi), 3000, np.random.default_rng(0))
        peers = [partial(peer, series, c, phi, 256) for peer in _PEERS]
        rounds = [
            [1 / replay_rate(log, *_AS_PEERS), *(cpu_seconds(peer) / len(series) for peer in peers)]
            for _ in range(3)
        ]
        ours, *theirs = np.median(rounds, axis=0) * 1e6
        cells = (f"{cost:.3g} µs ({cost / ours:.0f}×)" for cost in theirs)
        rows.append([str(labels), f"{ours:.2f} µs", *cells])
    return Table(
        "Labels, beside other particle filters",
        f"An event of a replay of {events:,} simulated ones from 10,000 entities, with 256"
        " particles on one core, reading and learning included. The peers only filter one series"
        " with known parameters. All resample when the effective number of particles falls below"
        " half. With 16 labels the peers carry 15 dimensions, and streamcat 8. Medians of three.",
        ["Labels", "streamcat", "NumPy", "`particles`, usual", "`particles`, trimmed"],
        rows,
    )


def _growth(events: int) -> Table:
    cases = {
        "3 labels, 64 particles": ({}, {}),
        "30 labels": ({"labels": 30}, {}),
        "256 particles": ({}, {"particles": 256}),
        "10 channels": ({"channels": 10}, {}),
        "`latent_labels = 0`": ({}, {"latent_labels": 0}),
    }
    batches = {repr(shape): stream(events, **shape) for shape, _ in cases.values()}
    pairs = [(batches[repr(shape)], options) for shape, options in cases.values()]
    engines = [
        (EngineCore(Settings(categorical=list(b.channels), **options)), b) for b, options in pairs
    ]
    costs = micros_in_turns(engines)
    rows = [
        [title, f"{cost:.2f}", f"{engine.queries.entity_bytes():,}"]
        for title, cost, (engine, _) in zip(cases, costs, engines, strict=True)
    ]
    return Table(
        "How the cost grows",
        "The engine alone on one core. Each row changes one thing in the first.",
        ["Case", "µs an event", "Bytes an entity"],
        rows,
    )


def _starting(folder: Path, quick: bool) -> Table:
    log = write_csv(stream(5000, entities=100), folder / "small.csv")
    commands = {"`replay` of 5,000 labels": ["replay", log, *FLAGS], "`demo`": ["demo"]}
    rows = []
    for name, words in commands.items():
        cache = {} if quick else {"NUMBA_CACHE_DIR": str(folder / words[0])}
        command = [sys.executable, "-m", "streamcat", *words]
        options = {"check": True, "capture_output": True, "env": os.environ | cache, "cwd": folder}
        first, later = (
            best_seconds(partial(subprocess.run, command, **options), n) for n in (1, 2)
        )
        rows.append([name, f"{first:.0f} s", f"{later:.1f} s"])
    method = "With both cores. A first start compiles the kernels."
    return Table("Starting", method, ["Command", "First start", "Later starts"], rows)
