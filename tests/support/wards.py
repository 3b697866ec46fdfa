"""A simulated ward whose true risks are known."""

from typing import NamedTuple

import numpy as np

from streamcat.engine.settings import Settings
from streamcat.values.batch import Batch, Text

HOUR = 3600.0
CHANNELS = {
    "measure": ["lactate", "noise"],
    "categorical": ["rhythm"],
    "covariates": ["age", "unit"],
}
SMALL = {"particles": 16, "graph": {"retain_events": 100}}
HORIZON = Settings(
    **CHANNELS, **SMALL, risk={"outcome": "y", "horizon": "3h"}, alerts={"risk_per_1000": 20}
)
VERDICT = Settings(**CHANNELS, **SMALL, risk={"outcome": "y"})


class Ward(NamedTuple):
    batch: Batch
    truth: np.ndarray  # each event's true risk; NaN for one that brings the outcome
    label: np.ndarray


def ward(patients: int, verdicts: bool = False, seed: int = 0, effect: float = 1.0) -> Ward:
    """Stays of up to 12 hours. Lactate, AF and age raise the risk; noise and the unit do not."""
    rng, rows = np.random.default_rng(seed), []
    for patient in range(patients):
        ill, has_af, age = rng.normal(), rng.random() < 0.3, int(rng.integers(30, 90))
        score = effect * (1.2 * ill + 1.0 * has_af + (age - 60) / 40)
        chance = 1 / (1 + np.exp((1.5 if verdicts else 4.3) - score))
        onset = np.inf if verdicts else rng.geometric(chance)
        died, unit = rng.random() < chance, "ABC"[patient % 3]
        for hour in range(int(min(12, onset))):
            values = (
                np.exp(0.5 * ill + rng.normal(0, 0.05)),
                rng.normal(),
                "AF" if has_af else "sinus",
            )
            truth = (chance, died) if verdicts else (1 - (1 - chance) ** 3, onset - hour <= 3)
            rows.append((patient, hour, *values, str(age), unit, None, *truth))
        if verdicts or onset <= 14:
            hour, said = (60 + 40 * rng.random(), str(int(died))) if verdicts else (onset, "yes")
            rows.append((patient, hour, np.nan, np.nan, None, None, None, said, np.nan, False))
    rows.sort(key=lambda row: row[0] / 2 + row[1])
    who, hours, lactate, noise, *texts, truth, label = zip(*rows, strict=True)
    columns = {"lactate": np.array(lactate), "noise": np.array(noise)}
    columns |= dict(zip(("rhythm", "age", "unit", "y"), map(Text.of, texts), strict=True))
    times = 1e9 + HOUR * (np.array(who) / 2 + hours)
    return Ward(
        Batch(Text.of(f"p{i}" for i in who), times, columns), np.array(truth), np.array(label)
    )
