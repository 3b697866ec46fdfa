"""The next activity of real business processes, with timing and covariates."""

import numpy as np
import pandas as pd

from benchmarks.common import Table, data
from benchmarks.icu import text
from benchmarks.peers import boosted_chances
from streamcat import Settings
from streamcat.engine.core import EngineCore
from streamcat.values.batch import Batch

# The best accuracy in the survey of Rama-Maneiro, Vidal and Lama (2023).
PUBLISHED = {"helpdesk": 0.852, "sepsis": 0.656, "bpi12_a": 0.812, "bpi12_w_complete": 0.838}
FOLDS = 5


def read(name: str, quick: bool) -> pd.DataFrame:
    """In order of time, with cases numbered as they start."""
    log = pd.read_csv(
        data(f"process_{name}.csv.gz"),
        dtype=str,
        keep_default_na=False,
        na_values=[""],
        nrows=3000 if quick else None,
    )
    times = pd.to_datetime(log["time"], format="ISO8601", utc=True)
    log["time"] = (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    log = log.sort_values("time", kind="stable").reset_index(drop=True)
    return log.assign(case=pd.factorize(log["case"])[0])


def streamcat(log: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each event's loss as issued and at arrival, and whether the issued favourite came."""
    covariates = list(log.columns[3:])
    channels = {name: text(log[name]) for name in ["activity", *covariates]}
    engine = EngineCore(Settings(categorical=["activity"], covariates=covariates, timing=True))
    results = engine.step(Batch(text(log["case"]), log["time"].to_numpy(), channels))
    activity, rows = results.channels["activity"], np.arange(len(log))
    previous = pd.Series(rows).groupby(log["case"].to_numpy()).shift(fill_value=0)
    issued = activity.next[previous]  # the unlisted labels, and then each listed one
    places = 1 + pd.Index(activity.label_sets[-1]).get_indexer(log["activity"])
    chances = np.where(issued[rows, places] > 0, issued[rows, places], issued[:, 0])
    return -np.log(chances), activity.surprise, issued.argmax(axis=1) == places


def boosting(log: pd.DataFrame, train: pd.Series, at_arrival: bool) -> np.ndarray:
    """Each event's loss, from what streamcat's context reads and five lags of the activity."""
    cases, labels = log.groupby("case"), pd.factorize(log["activity"])[0]
    lags = [pd.Series(labels).groupby(log["case"]).shift(lag) for lag in range(1, 6)]
    numbers, kinds = [cases.cumcount()], []
    for name in log.columns[3:]:
        known = cases[name].ffill().groupby(log["case"]).shift()
        if name in ("case_age", "case_amount"):
            numbers.append(pd.to_numeric(known))
        else:
            kinds.append(known.astype("category").cat.codes)
    gap, age = cases["time"].diff(), log["time"] - cases["time"].transform("min")
    clock = pd.concat([gap, age, log["time"] % 86_400, log["time"] // 86_400 % 7], axis=1)
    numbers += [clock.groupby(log["case"]).shift(), *[clock] * at_arrival]
    features = np.column_stack([*lags, *kinds, *numbers])
    chances = boosted_chances(features, labels, train.to_numpy(), len(lags) + len(kinds))
    return -np.log(0.999 * chances[np.arange(len(log)), labels] + 0.001 / chances.shape[1])


def accuracy(log: pd.DataFrame) -> float:
    """Over folds of shuffled cases, each fold coming last in its run, with an end token."""
    ends = log.drop_duplicates("case", keep="last").assign(activity="(end)")
    log = pd.concat([log, ends], ignore_index=True)
    rank = np.random.default_rng(0).permutation(len(ends))[log["case"]]
    hits = []
    for fold in range(FOLDS):
        tested = rank % FOLDS == fold
        order = np.lexsort((rank, tested))
        shuffled = log.iloc[order]
        hits.append(streamcat(shuffled)[2][tested[order] & shuffled["case"].duplicated()].mean())
    return float(np.mean(hits))


def run(quick: bool) -> list[Table]:
    rows = []
    for name, published in PUBLISHED.items():
        log = read(name, quick)
        last_cases, later = log["case"] >= 0.8 * log["case"].nunique(), log["case"].duplicated()
        scored = (last_cases & later).to_numpy()
        ours = [loss[scored].mean() for loss in streamcat(log)[:2]]
        boosted = [boosting(log, ~last_cases & later, now)[scored].mean() for now in (False, True)]
        losses = (f"{issued:.3f}, {at_arrival:.3f}" for issued, at_arrival in (ours, boosted))
        rows.append([f"`process_{name}`", *losses, f"{accuracy(log):.1%}", f"{published:.1%}"])
    method = (
        "With `--timing` and covariates, on the last 20% of cases. The first log-loss is that of"
        " the previous event's `next`, and the second that of `p`, which also knows the event's"
        " time. Boosting trains on the other cases, with five lags. Accuracy is over five folds of"
        " cases, beside the best deep model in Rama-Maneiro, Vidal and Lama's survey. Their folds"
        " differ, and streamcat goes on learning during the test."
    )
    header = ["Log", "Log-loss", "Boosting's", "Accuracy", "Best published"]
    return [Table("The next activity of a process", method, header, rows)]
