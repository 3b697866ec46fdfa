"""Forecasts of real vital signs, beside exponential smoothing."""

import numpy as np
import pandas as pd

from benchmarks.common import Table
from benchmarks.icu import Stays
from streamcat import Engine

VITALS = ["hr", "sbp", "resp", "temp"]
SMOOTHING_RATES = (0.2, 0.3, 0.4, 0.5, 0.7)


def forecasts(stays: Stays) -> list[float]:
    """Means over the vitals: two errors over the last value's, coverage, and far tails."""
    log = stays.log[["patient", "time", *VITALS]]
    scored = Engine(measure=VITALS).score_table(log, entity="patient", time="time")
    rows = []
    for name in VITALS:
        values, results = log[name].dropna(), scored[log[name].notna()]
        patients = log["patient"][values.index]
        issued = results[[f"{name}.next_{part}" for part in ("mean", "q05", "q95")]]
        mean, low, high = (column for _, column in issued.groupby(patients).shift().items())
        last = rmse(values - values.groupby(patients).shift())
        levels = (values.groupby(patients).ewm(alpha=a).mean() for a in SMOOTHING_RATES)
        smoothed = min(rmse(values - x.groupby(level=0).shift().droplevel(0)) for x in levels)
        covered = values.between(low, high)[mean.notna()].mean()
        far = (results[f"{name}.tail"] < 0.001).mean()
        rows.append([rmse(values - mean) / last, smoothed / last, covered, far])
    return np.mean(rows, axis=0).tolist()


def rmse(errors: pd.Series) -> float:
    return float(np.sqrt((errors**2).mean()))


def run(quick: bool) -> list[Table]:
    rows = []
    for name in ("sepsis", "death"):
        figures = forecasts(Stays.read(name, quick))
        rows.append([f"`icu_{name}`", *map(format, figures, (".3f", ".3f", ".1%", ".2%"))])
    method = (
        "Means over heart rate, systolic pressure, breathing and temperature, artefacts included."
        " Errors are RMSE over that of repeating the last value. Exponential smoothing has the best"
        " of five rates in hindsight."
    )
    header = ["Log", "streamcat", "Smoothing", "Within `q05` to `q95`", "`tail` under 0.1%"]
    return [Table("The next value of a vital sign", method, header, rows)]
