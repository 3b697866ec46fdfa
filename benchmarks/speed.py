"""The cost of a categorical event beside its peers, how it grows, and the cost of starting."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import Table, best_seconds
from benchmarks.peers import numpy_filter, particles_filter, particles_model
from benchmarks.release import ROOT, release_tree
from benchmarks.workload import FLAGS, micros_in_turns, one_core, replay_rate, stream, write_csv
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.lava.simulation import simulate

_AS_PEERS = ("--particles", 256)
_PEERS = (numpy_filter, particles_model, particles_filter)


def run(quick: bool) -> list[Table]:
    events = 100_000 if quick else 1_000_000
    with tempfile.TemporaryDirectory() as name:
        with one_core():
            tables = [_beside_peers(Path(name), events), _growth(events * 3 // 5)]
        return [*tables, _starting(Path(name), quick)]


def _beside_peers(folder: Path, events: int) -> Table:
    rows = []
    for labels in (3, 16):
        log = write_csv(stream(events, labels=labels), folder / "log.csv")
        c, phi = np.zeros(labels - 1), np.full(labels - 1, 0.7)
        series = simulate(c, np.diag(phi), 5000, np.random.default_rng(0))
        peers = [partial(peer, series, c, phi, 256) for peer in _PEERS]
        rounds = [
            [
                *(1 / replay_rate(log, *_AS_PEERS, tree=tree) for tree in (ROOT, release_tree())),
                *(best_seconds(peer, 1) / len(series) for peer in peers),
            ]
            for _ in range(4)
        ]
        ours, *theirs = np.median(rounds[1:], axis=0) * 1e6
        cells = (f"{cost:.3g} µs ({cost / ours:.1f}×)" for cost in theirs)
        rows.append([str(labels), f"{ours:.2f} µs", *cells])
    return Table(
        "One event, beside other particle filters",
        f"`streamcat replay --particles 256` on a simulated CSV log of {events:,} events from"
        " 10,000 interleaved entities, on one core: reading, filtering,"
        " learning, blending, alerts and the summary's scores. The peers only filter and forecast"
        " one series with known parameters. With 16 labels they carry 15 latent dimensions, and"
        " streamcat its default of 8 at most. They resample at every step, and streamcat when its"
        " weights have grown uneven. `particles` is timed through its usual"
        " `StateSpaceModel`, and as a hand-trimmed `FeynmanKac` class. Medians of three rounds in"
        " which all take turns.",
        [
            "Labels",
            "streamcat",
            "First release",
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
        "30 labels, 256 particles": ({"labels": 30}, {"particles": 256}),
        "256 particles": ({}, {"particles": 256}),
        "2,560 particles": ({}, {"particles": 2560}),
        "10 channels": ({"channels": 10}, {}),
        "100,000 entities": ({"entities": 100_000}, {}),
        'full Φ (`phi = "full"`)': ({}, {"phi": "full"}),
        "no latent model (`latent_labels = 0`)": ({}, {"latent_labels": 0}),
    }
    batches = {repr(shape): stream(events, **shape) for shape, _ in cases.values()}
    pairs = [(batches[repr(shape)], options) for shape, options in cases.values()]
    engines = [
        (EngineCore(Settings(categorical=list(b.channels), **options)), b) for b, options in pairs
    ]
    costs = micros_in_turns(engines)
    rows = [
        [title, f"{cost:.2f}", f"{cost / costs[0]:.1f}×", f"{engine.queries.entity_bytes():,}"]
        for title, cost, (engine, _) in zip(cases, costs, engines, strict=True)
    ]
    return Table(
        "How the cost grows",
        f"The engine alone on one core, over the second half of {events:,} simulated events. Each"
        " row changes one thing in the first, and they take eight turns each."
        " The bytes are those of an entity's arrays.",
        ["Case", "µs an event", "Against the first", "Bytes an entity"],
        rows,
    )


def _starting(folder: Path, quick: bool) -> Table:
    log = write_csv(stream(5000, entities=100), folder / "small.csv")
    commands = {"`replay`": ["replay", log, *FLAGS], "`demo`": ["demo"]}

    def start(tree: Path, name: str) -> None:
        cache = {} if quick else {"NUMBA_CACHE_DIR": str(folder / f"{tree.name} {name}")}
        environment = os.environ | cache | {"PYTHONPATH": str(tree)}
        command = [sys.executable, "-m", "streamcat", *commands[name]]
        subprocess.run(command, check=True, capture_output=True, env=environment, cwd=folder)

    rows = []
    for name in commands:
        starts = [partial(start, tree, name) for tree in (ROOT, release_tree())]
        first, later = (
            [best_seconds(command, repeats) for command in starts] for repeats in (1, 2)
        )
        rows.append([name, *map("{:.0f} s".format, first), *map("{:.1f} s".format, later)])
    return Table(
        "Starting",
        "Whole commands, with both cores. The replay is of 5,000 simulated events of one"
        " categorical channel, graph included. A first start has an empty kernel cache. This"
        " release's demo also has prices, measurements and risks to compile.",
        ["Command", "First start", "First release", "Later starts", "First release"],
        rows,
    )
