"""A simulated stream that uses every kind of channel, context, a risk and every guard."""

import numpy as np

from streamcat.engine.settings import Settings
from streamcat.values.batch import Batch
from streamcat.values.events import batch_from_events

EVERYTHING = Settings(
    categorical=["brand"],
    bins={"pulse": [60, 100]},
    count=["calls"],
    measure=["weight"],
    basket=["item"],
    valid={"weight": [20, 300]},
    covariates=["tier"],
    offers={"brand": ["price"]},
    timing=True,
    risk={"outcome": "leaves", "horizon": "1h"},
    particles=16,
    window=32,
    alerts={"risk_per_1000": 50, "silence": "1h", "limit": [{"channel": "pulse", "above": 115}]},
)


def everything(events: int, entities: int = 6, seed: int = 0) -> Batch:
    """An event every five minutes. Many calls poll to come before the outcome."""
    rng, made = np.random.default_rng(seed), []
    for i in range(events):
        who, prices = int(rng.integers(entities)), rng.integers(80, 120, 3)
        troubled = (i // 60 + who) % 4 == 0
        values = {
            "brand": "abc"[(prices + rng.gumbel(0, 8, 3)).argmin()],
            "price": dict(zip("abc", prices.tolist(), strict=True)),
            "pulse": round(rng.normal(80, 15)),
            "calls": int(rng.poisson(1 + 5 * troubled)),
            "weight": round(60 + 5 * who + rng.normal(), 1),
            "item": [f"i{k + who}" for k in rng.geometric(0.15, rng.integers(1, 5))],
            "tier": "gold" if who % 2 else "plain",
            "leaves": int(troubled and rng.random() < 0.4),
        }
        made.append({"entity": f"e{who}", "time": 1e9 + 300.0 * i, "channels": values})
    return batch_from_events(made, EVERYTHING.inputs)[0]
