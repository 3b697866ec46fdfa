"""Writes ward.csv: a simulated ward with planted deteriorations. Nobody in it is real."""

import csv
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

BEDS, READINGS = 24, 576  # four days, one reading every ten minutes
START, INTERVAL = datetime(2030, 1, 7), timedelta(minutes=10)
DECLINE, RECOVERY = 14, 12  # readings before and after the outcome
COLUMNS = ("rhythm", "consciousness", "heart_rate", "resp_rate", "spo2", "alarms", "outcome", "age")


def severity(rng: np.random.Generator) -> np.ndarray:
    """0 while a patient is stable, rising to 1 at each of their outcomes."""
    course = np.zeros(READINGS)
    episode = np.r_[np.linspace(0, 1, DECLINE + 1), np.linspace(1, 0, RECOVERY + 1)[1:]]
    for day in rng.choice([1, 2, 3], size=rng.choice(3, p=[0.3, 0.5, 0.2]), replace=False):
        start = day * 144 + rng.integers(144 - len(episode))
        course[start : start + len(episode)] = episode
    return course


def patient(rng: np.random.Generator) -> Iterator[tuple[object, ...]]:
    """One bed's readings.

    Fibrillation raises the next heart rate, low oxygen the next breathing rate, and a fast heart
    the next count of alarms.
    """
    usual = rng.normal([78, 16, 96.8], [8, 1.5, 0.8])
    onset_of_af, noisiness = rng.choice([0.001, 0.03], p=[0.7, 0.3]), rng.gamma(4, 0.15)
    age = min(round(40 + 40 * noisiness), 96)
    drift, rhythm, heart, oxygen = np.zeros(3), "sinus", usual[0], usual[2]
    for reading, ill in enumerate(severity(rng)):
        drift = 0.8 * drift + rng.normal(0, [4, 0.9, 0.6])
        level = usual + drift + ill * np.array([48, 10, -10])
        alarms = rng.poisson(noisiness + 1.5 * (heart >= 100) + 7 * ill)
        heart = level[0] + 24 * (rhythm == "AF")
        breathing = level[1] + 4 * (oxygen < 95)
        oxygen = min(round(level[2]), 100)
        if rng.random() < (0.85 if rhythm == "AF" else onset_of_af + 0.25 * ill**2):
            rhythm = "AF"
        else:
            rhythm = "ectopic" if rng.random() < 0.04 + 0.3 * ill else "sinus"
        consciousness = ""  # assessed hourly, and at every reading of someone who looks ill
        if reading % 6 == 0 or ill > 0.5:
            dulled = ill + rng.normal(0, 0.25)
            consciousness = "alert" if dulled < 0.5 else "drowsy" if dulled < 0.9 else "confused"
        probe = oxygen if rng.random() > 0.03 else ""  # it slips off now and then
        outcome = "rapid response" if ill == 1 else ""
        yield rhythm, consciousness, round(heart), round(breathing), probe, alarms, outcome, age


def write(path: Path, seed: int = 0) -> None:
    """The beds' readings, interleaved in time order."""
    beds = [patient(np.random.default_rng([seed, bed])) for bed in range(BEDS)]
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("time", "bed", *COLUMNS))
        for reading, rows in enumerate(zip(*beds, strict=True)):
            time = (START + reading * INTERVAL).isoformat(timespec="minutes")
            writer.writerows((time, f"sim-{bed:02}", *row) for bed, row in enumerate(rows, 1))


if __name__ == "__main__":
    write(Path(__file__).with_name("ward.csv"))
