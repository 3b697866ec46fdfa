"""Small simulated streams, and ways to run them."""

import numpy as np

from streamcat.engine.settings import Settings
from streamcat.values.batch import Batch, Text

MIXED = Settings(
    categorical=["rhythm", "item"],
    bins={"rate": [60, 100]},
    count=["alarms"],
    max_labels=6,
    latent_labels=3,
    particles=32,
    alerts={
        "unlikely_per_1000": 20,
        "sustained_per_1000": 10,
        "watch": [{"channel": "rhythm", "label": "r1", "above": 0.6}],
    },
)


def mixed_batch(events: int, entities: int = 20, seed: int = 0) -> Batch:
    """For `MIXED`, with gaps, late times, and more items than codes, the popular ones changing."""
    rng = np.random.default_rng(seed)
    who = rng.integers(entities, size=events)
    phase = (np.arange(events) // 150 + who) % 3

    def gaps(values):
        return np.where(rng.random(events) < 0.15, np.nan, values)

    def text(prefix, values):
        return Text.of(None if np.isnan(v) else f"{prefix}{v:.0f}" for v in gaps(values))

    return Batch(
        Text.of(f"e{number}" for number in who),
        gaps(np.arange(events) + rng.normal(0, 10, events)),
        {
            "rhythm": text(
                "r", np.where(rng.random(events) < 0.9, phase, rng.integers(4, size=events))
            ),
            "item": text("i", rng.geometric(0.3, events) + 8 * (np.arange(events) > events // 3)),
            "rate": gaps(rng.normal(60 + 25 * phase, 8)),
            "alarms": gaps(rng.poisson(1 + 6 * phase)),
        },
    )


def label_batch(labels, entities=None, channel="x") -> Batch:
    """One categorical channel."""
    labels = [None if label is None else str(label) for label in labels]
    entities = ["one"] * len(labels) if entities is None else map(str, entities)
    return Batch(Text.of(entities), np.full(len(labels), np.nan), {channel: Text.of(labels)})


def pieces(batch: Batch, largest: int, seed: int = 0) -> list[Batch]:
    """The batch cut at random."""
    ends = np.random.default_rng(seed).integers(1, largest + 1, len(batch)).cumsum()
    cuts = [0, *ends[ends < len(batch)].tolist(), len(batch)]
    return [batch[cuts[i] : cuts[i + 1]] for i in range(len(cuts) - 1)]


def run(engine, batches) -> list[dict]:
    """Every result as plain data, in which equal floats are equal bits."""
    return [result for batch in batches for result in engine.step(batch).to_dicts()]


def as_events(batch: Batch) -> list[dict]:
    """The batch as a client would send it."""

    def plain(column):
        return [None if value != value else value for value in column.tolist()]

    values = zip(*map(plain, batch.channels.values()), strict=True)
    return [
        {"entity": entity, "time": time, "channels": dict(zip(batch.channels, row, strict=True))}
        for entity, time, row in zip(batch.entity.tolist(), plain(batch.time), values, strict=True)
    ]
