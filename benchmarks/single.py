"""The cost of one event through `Engine.score`, beside river and the first release."""

import time
from collections import defaultdict

import numpy as np
import pandas as pd
from river import linear_model

from benchmarks.common import Table
from benchmarks.public import seconds_an_event
from benchmarks.release import RELEASE, ROOT, call, release_tree
from benchmarks.workload import one_core, stream

PARTICLES = 256


def river_seconds(log: pd.DataFrame) -> float:
    """To predict and then learn one channel's label from the entity's last two."""
    model, pasts = linear_model.SoftmaxRegression(), defaultdict(lambda: ("", ""))
    events = list(zip(log["entity"], log["x0"], strict=True))
    started = time.perf_counter()
    for entity, label in events:
        last, before = pasts[entity]
        features = {f"1 {last}": 1, f"2 {before}": 1}
        model.predict_proba_one(features)
        model.learn_one(features, label)
        pasts[entity] = label, last
    return (time.perf_counter() - started) / len(events)


def run(quick: bool) -> list[Table]:
    events, alone = (6000, 500) if quick else (300_000, 10_000)
    rows = []
    for channels in (1, 8):
        batch = stream(events, entities=1000, channels=channels)
        columns = {"entity": batch.entity, **batch.channels}
        log = pd.DataFrame({name: column.tolist() for name, column in columns.items()})
        with one_core():
            rounds = [
                [
                    *call(ROOT, seconds_an_event, log, alone, PARTICLES),
                    *call(release_tree(), seconds_an_event, log, alone, PARTICLES),
                    river_seconds(log[-5 * alone :]),
                ]
                for _ in range(1 if quick else 3)
            ]
        table, one, old_table, old_one, river = np.median(rounds, axis=0) * 1e6
        rows.append(
            [
                *(str(channels), f"{one:.1f} µs"),
                f"{river:.1f} µs ({river / one:.1f}×)" if channels == 1 else "",
                f"{old_one:.0f} µs ({old_one / one:.1f}×)",
                *(f"{table:.2f} µs", f"{old_table:.2f} µs ({old_table / table:.2f}×)"),
            ]
        )
    return [
        Table(
            "One event at a time",
            f"Simulated channels of 3 labels and 1,000 entities, with {PARTICLES} particles on one"
            f" core: {events:,} events through `score_table`, the last {alone:,} of them through"
            " `score`. river's `SoftmaxRegression` predicts and then learns from the last two"
            f" labels. The first release is commit {RELEASE}. Medians of three rounds in which all"
            " take turns.",
            [
                *("Channels", "`score`", "river", "`score`, first release"),
                *("`score_table`", "`score_table`, first release"),
            ],
            rows,
        )
    ]
