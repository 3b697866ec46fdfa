"""Forecasts of real categorical logs, beside baselines, river and gradient boosting."""

from collections import defaultdict, deque

import numpy as np
import pandas as pd
from river import linear_model, optim

from benchmarks.common import Table, data
from benchmarks.peers import boosted_chances
from streamcat.channels.labels.members import BASELINES, MEMBERS
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.values.batch import Batch, Text

# File, entity, channel. The defaults were tuned on the first four, and never on the others.
LOGS = (
    ("cracker.csv", "household", "choice"),
    ("icu_rhythm.csv", "subject_id", "rhythm"),
    ("sepsis.csv", "case_id", "activity"),
    ("heartbeats.csv", "record", "aami"),
    ("icu_chart.csv", "subject_id", "spo2"),
    ("retail.csv.gz", "CustomerID", "Quantity"),
)
_COMMONEST = 15  # in the last two, other values are merged, so that every model lists all labels


def run(quick: bool) -> list[Table]:
    rows = []
    for name, entity, channel in LOGS:
        batch = _load(name, entity, channel, 2500 if quick else 110_000)
        losses, later = _losses(batch)
        served, split = losses["served"], len(batch) * 4 // 5
        figures = [
            served[later].mean(),
            _losses(batch, latent_labels=0)[0]["served"][later].mean(),
            min(losses[MEMBERS[lane]][later].mean() for lane in BASELINES),
            _river_logistic(batch)[later].mean(),
        ]
        ours, boosted = (x[later[split:]].mean() for x in (served[split:], _boosted(batch, split)))
        cells = (f"{figure:.3f}" for figure in figures)
        rows.append([f"`{name}` {channel}", *cells, f"{ours / boosted - 1:+.1%}"])
    method = (
        "Log-loss with default settings, without each entity's first event. The defaults were tuned"
        f" on the first four logs. The other two are cut to {_COMMONEST + 1} labels, and retail to"
        " 110,000 rows. river's `SoftmaxRegression` on two lags is the LAMORE paper's rival, at the"
        " best of three rates. The last column compares the last 20% of each log with"
        " scikit-learn's boosting, trained on the rest."
    )
    header = ["Log", "streamcat", "No latent model", "Best baseline", "river", "Against boosting"]
    return [Table("The next label", method, header, rows)]


def _load(name: str, entity: str, channel: str, rows: int) -> Batch:
    log = pd.read_csv(data(name), dtype=str, keep_default_na=False)
    log = log[log[channel] != ""][:rows]
    values = log[channel]
    if values.nunique() > 20:
        values = values.where(values.isin(values.value_counts().index[:_COMMONEST]), "rest")
    return Batch(Text.of(log[entity]), np.full(len(log), np.nan), {"x": Text.of(values)})


def _unseen(batch: Batch) -> np.ndarray:
    """How many labels share the mass of the unlisted at each event; 1 where it was listed."""
    codes, column = batch.channels["x"].codes, batch.channels["x"]
    listed_now = np.maximum.accumulate(codes) + 1  # codes are in order of arrival
    listed = pd.Series(listed_now).groupby(batch.entity.codes).shift().fillna(0).to_numpy()
    return np.where(codes >= listed, len(column.values) - listed, 1)


def _losses(batch: Batch, **options) -> tuple[dict[str, np.ndarray], np.ndarray]:
    results = EngineCore(Settings(categorical=["x"], **options), details=True).step(batch)
    channel = results.channels["x"]
    chances = {
        name.removeprefix("models."): p for name, p in channel.details.items() if p.ndim == 1
    }
    sharing = np.log(_unseen(batch))
    return {
        m: sharing - np.log(p) for m, p in {"served": channel.p, **chances}.items()
    }, results.n > 1


def _river_logistic(batch: Batch) -> np.ndarray:
    column, runs = batch.channels["x"], []
    for rate in (0.1, 0.3, 1.0):
        model = linear_model.SoftmaxRegression(optim.AdaGrad(rate))
        pasts, chances = defaultdict(lambda: (-1, -1)), []
        for entity, label in zip(batch.entity.codes.tolist(), column.codes.tolist(), strict=True):
            last, before = pasts[entity]
            features = {"bias": 1.0, f"1:{last}": 1.0, f"2:{before}": 1.0}
            chances.append(model.predict_proba_one(features).get(label, 0.0))
            model.learn_one(features, label)
            pasts[entity] = (label, last)
        runs.append(_smoothed_loss(np.array(chances), len(column.values)))
    return min(runs, key=np.mean)


def _boosted(batch: Batch, split: int) -> np.ndarray:
    labels, count = batch.channels["x"].codes, len(batch.channels["x"].values)
    keep, rows = np.array([[0.5], [0.8], [0.95], [1.0]]), []
    pasts = defaultdict(lambda: (deque([count] * 5, 5), np.zeros((4, count)), [0, 0]))
    for entity, label in zip(batch.entity.codes.tolist(), labels.tolist(), strict=True):
        lags, shares, tally = pasts[entity]
        rows.append([*lags, *tally, *(shares / (shares.sum(axis=1, keepdims=True) + 1)).ravel()])
        tally[:] = tally[0] + 1, tally[1] + 1 if label == lags[0] else 1
        lags.appendleft(label)
        shares *= keep
        shares[:, label] += 1
    chances = boosted_chances(np.array(rows), labels, np.arange(len(labels)) < split, 5)[split:]
    return _smoothed_loss(chances[np.arange(len(chances)), labels[split:]], count)


def _smoothed_loss(chances: np.ndarray, labels: int) -> np.ndarray:
    """A peer gives an unseen label nothing, so it gets the best of a few uniform floors."""
    losses = (-np.log((1 - floor) * chances + floor / labels) for floor in (1e-4, 1e-3, 0.01, 0.05))
    return min(losses, key=np.mean)
