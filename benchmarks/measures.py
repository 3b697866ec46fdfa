"""Forecasts of real vital signs, as numbers and in bins."""

import numpy as np
import pandas as pd

from benchmarks.common import Table
from benchmarks.icu import Stays
from benchmarks.public import surprises
from benchmarks.release import ROOT, call, release_tree
from benchmarks.risk import NEWS2
from streamcat import Engine

VITALS = ["hr", "sbp", "resp", "temp"]
SMOOTHING_RATES = (0.2, 0.3, 0.4, 0.5, 0.7)


def forecasts(stays: Stays) -> list[list[float]]:
    """For each vital: two errors over the last value's, coverage, and the share of far tails."""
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
    return [*rows, np.mean(rows, axis=0).tolist()]


def rmse(errors: pd.Series) -> float:
    return float(np.sqrt((errors**2).mean()))


def binned(stays: Stays) -> list[str]:
    names = [name for name in (*VITALS, "spo2", "sao2") if name in stays.log]
    losses = []
    for tree in (ROOT, release_tree()):
        each = (
            call(tree, surprises, stays.log[["patient", "time", name]], "patient", name, settings)
            for name in names
            for settings in [{"bins": {name: NEWS2[name][0]}}]
        )
        losses.append(np.mean([np.nanmean(values) for values in each]))
    return [f"{losses[0]:.3f}", f"{losses[1]:.3f}", f"{losses[0] / losses[1] - 1:+.1%}"]


def run(quick: bool) -> list[Table]:
    numbers, bins = [], []
    for name in ("sepsis", "death"):
        stays, title = Stays.read(name, quick), f"`icu_{name}`"
        for vital, row in zip([*VITALS, "mean"], forecasts(stays), strict=True):
            ours, smoothed, covered, far = row
            cells = (f"{ours:.3f}", f"{smoothed:.3f}", f"{covered:.1%}", f"{far:.2%}")
            numbers.append([title, vital, *cells])
        bins.append([title, *binned(stays)])
    return [
        Table(
            "The next value of a vital sign",
            "Each value but a patient's first, artefacts included, against the `next` issued with"
            " the value before it. Default settings, and no valid ranges. Errors are RMSE over that"
            " of repeating the last value. Exponential smoothing has the best of five rates in"
            " hindsight.",
            [
                *("Log", "Channel", "streamcat", "Smoothing"),
                *("Within `q05` to `q95`", "`tail` under 0.1%"),
            ],
            numbers,
        ),
        Table(
            "Vital signs in bins",
            "Log-loss at NEWS2's edges, as a mean of those four channels and oxygen saturation.",
            ["Log", "streamcat", "First release", "Change"],
            bins,
        ),
    ]
