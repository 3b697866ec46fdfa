"""The cost of a categorical event beside its peers, how it grows, and the cost of starting."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import Table, best_seconds
from benchmarks.peers import numpy_filter, particles_filter, particles_model
from benchmarks.workload import FLAGS, one_core, replay_rate, stream, write_csv
from streamcat.engine.engine import Engine
from streamcat.engine.settings import Settings
from streamcat.lava.simulation import simulate

_AS_PEERS = ("--particles", 256)
_PEERS = (numpy_filter, particles_model, particles_filter)


def run(quick: bool) -> list[Table]:
    events = 100_000 if quick else 1_000_000
    with tempfile.TemporaryDirectory() as name, one_core():
        starting = _starting(Path(name), quick)
        return [_beside_peers(Path(name), events), _growth(events), starting]


def _beside_peers(folder: Path, events: int) -> Table:
    rows = []
    for labels in (3, 16):
        log = write_csv(stream(events, labels=labels), folder / "log.csv")
        c, phi = np.zeros(labels - 1), np.full(labels - 1, 0.7)
        series = simulate(c, np.diag(phi), 5000, np.random.default_rng(0))
        peers = [partial(peer, series, c, phi, 256) for peer in _PEERS]
        rounds = [
            [
                1 / replay_rate(log, *_AS_PEERS),
                *(best_seconds(peer, 1) / len(series) for peer in peers),
            ]
            for _ in range(4)
        ]
        ours, *theirs = np.median(rounds[1:], axis=0) * 1e6
        cells = (f"{cost:.0f} µs ({cost / ours:.1f}×)" for cost in theirs)
        rows.append([str(labels), f"{ours:.2f} µs", *cells])
    return Table(
        "One event, beside other particle filters",
        f"`streamcat replay --particles 256` on a simulated CSV log of {events:,} events from"
        " 10,000 interleaved entities, on one core: reading, filtering,"
        " learning, blending, alerts and the summary's scores. The peers only filter and forecast"
        " one series with known parameters. With 16 labels they carry 15 latent dimensions, and"
        " streamcat its default of 8 at most. `particles` is timed through its usual"
        " `StateSpaceModel`, and as a hand-trimmed `FeynmanKac` class. Medians of three rounds in"
        " which all take turns.",
        [
            "Labels",
            "streamcat",
            "Plain NumPy",
            "`particles` 0.4, usual",
            "`particles` 0.4, trimmed",
        ],
        rows,
    )


def _growth(events: int) -> Table:
    cases = {
        "3 labels, 64 particles, 1 channel, 10,000 entities": ({}, {}),
        "16 labels": ({"labels": 16}, {}),
        "16 labels, `latent_labels = 15`": ({"labels": 16}, {"latent_labels": 15}),
        "30 labels": ({"labels": 30}, {}),
        "256 particles": ({}, {"particles": 256}),
        "2,560 particles": ({}, {"particles": 2560}),
        "10 channels": ({"channels": 10}, {}),
        "100,000 entities": ({"entities": 100_000}, {}),
        'full Φ (`phi = "full"`)': ({}, {"phi": "full"}),
        "no latent model (`latent_labels = 0`)": ({}, {"latent_labels": 0}),
    }
    rows, usual = [], None
    for title, (shape, options) in cases.items():
        batch = stream(events, **shape)
        engine = Engine(Settings(categorical=list(batch.channels), **options))
        _step(engine, batch[: events // 2])
        start = time.perf_counter()
        _step(engine, batch[events // 2 :])
        cost = (time.perf_counter() - start) / (events - events // 2) * 1e6
        usual = usual or cost
        size = sum(
            np.dtype(kind).itemsize * np.prod(s) for *_, kind, s in engine.entities.schemas[-1]
        )
        rows.append([title, f"{cost:.2f}", f"{cost / usual:.1f}×", f"{size:,.0f}"])
        del engine
    return Table(
        "How the cost grows",
        f"The engine alone on one core, over the second half of {events:,} simulated events. Each"
        " row changes one thing in the first. The bytes are those of an entity's arrays.",
        ["Case", "µs an event", "Against the first", "Bytes an entity"],
        rows,
    )


def _step(engine: Engine, batch) -> None:
    for start in range(0, len(batch), 65_536):
        engine.step(batch[start : start + 65_536])


def _starting(folder: Path, quick: bool) -> Table:
    log = write_csv(stream(5000, entities=100), folder / "small.csv")
    command = [sys.executable, "-m", "streamcat", "replay", log, *FLAGS]
    cache = {} if quick else {"NUMBA_CACHE_DIR": str(folder / "cache")}

    def start() -> None:
        subprocess.run(command, check=True, capture_output=True, env=os.environ | cache)

    first, later = best_seconds(start, 1), best_seconds(start)
    bare = best_seconds(lambda: subprocess.run([sys.executable, "-c", "import numba, pyarrow"]))
    return Table(
        "Starting",
        "The whole `streamcat replay` command on 5,000 simulated events of one categorical channel,"
        " graph included, on one core.",
        ["First start, compiling", "Later starts", "Python importing only numba and pyarrow"],
        [[f"{first:.0f} s", f"{later:.2f} s", f"{bare:.2f} s"]],
    )
