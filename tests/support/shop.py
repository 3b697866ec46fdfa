"""Simulated payments whose frauds are known: stolen cards spend more, and bad terminals persist."""

from typing import Any

import numpy as np

DAY = 86_400.0
START = 1.7e9
PAYMENTS: dict[str, Any] = {
    "parties": ["terminal"],
    "amount": "amount",
    "risk": {"outcome": "fraud", "event_id": "payment", "maturity": "2d"},
    "graph": {"retain_events": 64},
}


def payments(
    count: int, seed: int = 0, per_day: int = 600, effect: bool = True
) -> list[dict[str, Any]]:
    """Each has its `fraud` on its own row, and for a fraud the `verdict time`, a day later."""
    rng = np.random.default_rng(seed)
    times = START + np.sort(rng.integers(0, int(count / per_day * DAY), count)) + 0.0
    cards, terminals = rng.integers(0, 200, count), rng.integers(0, 60, count)
    is_stolen = rng.random(count) < 0.015
    is_bad_terminal = (terminals + 7 * ((times - START) // (8 * DAY))) % 60 == 0
    amounts = np.exp(3.0 + cards % 5 / 2 + rng.normal(0.0, 0.3, count) + 2.0 * (is_stolen & effect))
    is_fraud = is_stolen | (is_bad_terminal & effect)
    return [
        {
            "entity": f"c{cards[i]}",
            "time": float(times[i]),
            "channels": {
                **{
                    "payment": f"t{i}",
                    "terminal": f"m{terminals[i]}",
                    "amount": round(float(amounts[i]), 2),
                },
                "fraud": int(is_fraud[i]),
                **({"verdict time": float(times[i]) + DAY + 0.5} if is_fraud[i] else {}),
            },
        }
        for i in range(count)
    ]


def with_lone_verdicts(events: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """As a service gets them: payments without a label, and each chargeback at its time."""
    rows = []
    for event in events:
        values = dict(event["channels"])
        is_fraud, known_at = values.pop("fraud"), values.pop("verdict time", None)
        rows.append(event | {"channels": values})
        if is_fraud:
            verdict = {"payment": values["payment"], "fraud": True}
            rows.append(event | {"time": known_at, "channels": verdict})
    return sorted(rows, key=lambda row: row["time"])


def is_verdict(event: dict[str, Any]) -> bool:
    """Whether one of `with_lone_verdicts` is a chargeback."""
    return "amount" not in event["channels"]
