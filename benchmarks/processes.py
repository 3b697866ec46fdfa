"""The next activity of real business processes, with timing and covariates, and what they cost."""

import numpy as np
import pandas as pd

from benchmarks.common import Table, data
from benchmarks.icu import text
from benchmarks.peers import boosted_chances
from benchmarks.public import surprises
from benchmarks.release import call, release_tree
from benchmarks.workload import micros_in_turns, one_core, stream
from streamcat import Settings
from streamcat.engine.core import EngineCore
from streamcat.values.batch import Batch, Items, Text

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


def cost(events: int) -> Table:
    rng, plain = np.random.default_rng(0), stream(events)
    shops = Text([f"shop {k}" for k in range(50)], rng.integers(50, size=events, dtype=np.int32))
    prices = Items.from_grid(list(plain.channels["x0"].values), rng.uniform(1, 2, (events, 3)))
    channels = {**plain.channels, "shop": shops, "price": prices}
    batch = Batch(plain.entity, 1.7e9 + rng.exponential(1.0, events).cumsum(), channels)
    cases = {
        "None": {},
        "One offer": {"offers": {"x0": ["price"]}},
        "One covariate of 50 values": {"covariates": ["shop"]},
        "Timing": {"timing": True},
    }
    cases["All three"] = {key: value for case in cases.values() for key, value in case.items()}

    sized = ({"particles": n, **options} for options in cases.values() for n in (64, 256))
    with one_core():
        engines = [(EngineCore(Settings(categorical=["x0"], **case)), batch) for case in sized]
        costs = micros_in_turns(engines).reshape(-1, 2)
    rows = [
        [title, *map("{:.2f} µs ({:+.0%})".format, case, case / costs[0] - 1)]
        for title, case in zip(cases, costs, strict=True)
    ]
    method = (
        f"The engine alone on one core, over the second half of {events:,} simulated events of 3"
        " labels and 10,000 entities. The cases take eight turns each."
    )
    return Table("The cost of context", method, ["Context", "64 particles", "256 particles"], rows)


def run(quick: bool) -> list[Table]:
    losses, accuracies, changes = [], [], []
    for name, published in PUBLISHED.items():
        log, title = read(name, quick), f"`process_{name}`"
        last_cases, later = log["case"] >= 0.8 * log["case"].nunique(), log["case"].duplicated()
        scored, plain = (last_cases & later).to_numpy(), {"categorical": ["activity"]}
        old = call(release_tree(), surprises, log, "case", "activity", plain)[scored].mean()
        ours = [loss[scored].mean() for loss in streamcat(log)[:2]]
        boosted = [boosting(log, ~last_cases & later, now)[scored].mean() for now in (False, True)]
        changes.append(np.divide(ours, old) - 1)
        cells = (f"{loss:.3f} ({loss / old - 1:+.1%})" for loss in (*ours, *boosted))
        losses.append([title, f"{old:.3f}", *cells])
        accuracies.append([title, f"{accuracy(log):.1%}", f"{published:.1%}"])
    losses.append(["mean", "", *(f"{change:+.1%}" for change in np.mean(changes, axis=0)), "", ""])
    return [
        Table(
            "The next activity of a process",
            "Log-loss on the last 20% of cases to start, first events left out, with `--timing` and"
            " every other column as a covariate. *As issued* is the `next` of the event before, and"
            " *at arrival* is `p`, which also knows the event's own time. scikit-learn's boosting"
            " trains on the other cases, from the same context and five lags. Brackets are against"
            " the first release.",
            [
                *("Log", "First release", "As issued", "At arrival"),
                *("Boosting, as issued", "Boosting, at arrival"),
            ],
            losses,
        ),
        Table(
            "Accuracy beside published figures",
            "As issued, over five folds of shuffled cases with an end token. The published figure"
            " is the best of the deep models in Rama-Maneiro, Vidal and Lama's survey. The"
            " protocols differ: the folds are not theirs, and streamcat sees the training cases"
            " once and goes on learning during the test.",
            ["Log", "streamcat", "Best published"],
            accuracies,
        ),
        cost(20_000 if quick else 600_000),
    ]
