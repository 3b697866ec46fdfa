"""Early warning on real ICU stays, beside NEWS2, river and offline boosting."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from river import linear_model, optim, preprocessing
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import average_precision_score, roc_auc_score

from benchmarks.common import Table
from benchmarks.icu import ALERTS_PER_1000, COVARIATES, Stays
from benchmarks.workload import BATCH_EVENTS, replay
from streamcat.engine.core import EngineCore

# Royal College of Physicians 2017: where each band starts, and the points of the bands.
NEWS2 = {
    "hr": ([41, 51, 91, 111, 131], [3, 1, 0, 1, 2, 3]),
    "sbp": ([91, 101, 111, 220], [3, 2, 1, 0, 3]),
    "resp": ([9, 12, 21, 25], [3, 1, 0, 2, 3]),
    "temp": ([35.1, 36.1, 38.1, 39.1], [3, 1, 0, 1, 2]),
    "spo2": ([92, 94, 96], [3, 2, 1, 0]),
    "sao2": ([92, 94, 96], [3, 2, 1, 0]),
    "fio2": ([0.22], [0, 2]),
    "gcs": ([15], [3, 0]),
}
WINDOW_EVENTS = 20
RIVER_RATES = (0.0003, 0.001)
TREES = (
    {"max_leaf_nodes": 4, "min_samples_leaf": 20, "max_features": 0.1, "l2_regularization": 15},
    {"max_leaf_nodes": 8, "min_samples_leaf": 300, "max_features": 0.2, "l2_regularization": 100},
)
QUIET_HOURS = (6, 10, 20)


def streamcat(stays: Stays) -> tuple[np.ndarray, np.ndarray]:
    """Each row's risk, and whether it raised a risk alert."""
    pieces, alerts = (
        [*replay(EngineCore(stays.settings), stays.batch)],
        np.zeros(len(stays.log), bool),
    )
    for i, piece in enumerate(pieces):
        alerts[[i * BATCH_EVENTS + a.row for a in piece.alerts if a.kind == "risk"]] = True
    return np.nan_to_num(np.concatenate([piece.risk.p for piece in pieces])), alerts


def last_values(stays: Stays) -> pd.DataFrame:
    return stays.log.groupby("patient")[stays.measures].ffill()


def news2(stays: Stays) -> np.ndarray:
    values = last_values(stays)
    return sum(
        np.take(points, np.digitize(values[name], edges)) * values[name].notna().to_numpy()
        for name, (edges, points) in NEWS2.items()
        if name in values
    )


def river_rows(stays: Stays, covariates: Sequence[str] = COVARIATES) -> list[dict[str, float]]:
    """The last values and the covariates. One not yet measured is left out."""
    table = last_values(stays)
    if covariates:
        table = table.join(pd.get_dummies(stays.log[list(covariates)], dtype=float))
    names = list(table)
    return [
        {name: value for name, value in zip(names, row, strict=True) if value == value}
        for row in table.to_numpy().tolist()
    ]


def river_model(rate: float) -> linear_model.LogisticRegression:
    return preprocessing.StandardScaler() | linear_model.LogisticRegression(optim.SGD(rate))


def river(stays: Stays) -> np.ndarray:
    """Each row is learned from as soon as its truth is known. The best rate in hindsight."""
    rows, truth, known = river_rows(stays), stays.truth.tolist(), stays.known.tolist()
    lessons = stays.known[stays.usable].sort_values(kind="stable").index.tolist()

    def at(rate: float) -> np.ndarray:
        model, risks, learned = river_model(rate), np.zeros(len(rows)), 0
        for i in np.flatnonzero(stays.scored):
            now = stays.batch.time[i]
            while learned < len(lessons) and known[lessons[learned]] < now:
                model.learn_one(rows[lessons[learned]], truth[lessons[learned]])
                learned += 1
            risks[i] = model.predict_proba_one(rows[i])[True]
        return risks

    return max(map(at, RIVER_RATES), key=lambda risks: auroc(stays, risks, stays.scored))


def boosting(stays: Stays) -> np.ndarray:
    """Trained on the earlier-admitted half, with the whole of each stay known."""
    log, values = stays.log, last_values(stays)
    patient, measured = log["patient"], log[stays.measures].notna()
    measured_at = measured.mul(stays.hours, axis=0).where(measured).groupby(patient).ffill()
    counts = measured.groupby(patient).cumsum()
    means = log[stays.measures].fillna(0).groupby(patient).cumsum() / counts
    smooth = values.groupby(patient).ewm(alpha=0.2).mean().droplevel(0).sort_index()
    features = np.column_stack(
        [
            *(values, smooth, values - smooth, means),
            *(measured_at.rsub(stays.hours, axis=0), counts.div(stays.hours + 1, axis=0)),
            *(stays.hours, pd.get_dummies(log[COVARIATES], dtype=float)),
        ]
    )
    train = stays.judged & ~stays.later

    def fitted(trees: dict[str, float]) -> np.ndarray:
        model = HistGradientBoostingClassifier(
            learning_rate=0.03, max_iter=400, early_stopping=False, random_state=0, **trees
        )
        return model.fit(features[train], stays.truth[train]).predict_proba(features)[:, 1]

    return max(map(fitted, TREES), key=lambda risks: auroc(stays, risks, stays.scored))


def alerts_in_hindsight(stays: Stays, risks: np.ndarray, quiet_hours: int) -> np.ndarray:
    """At the threshold that spends the budget, when an alert silences a patient for a while."""
    patients, times = stays.log["patient"].tolist(), stays.log["time"].tolist()
    scored = stays.scored.to_numpy()
    risks = risks + 1e-9 * np.random.default_rng(0).random(len(patients))[patients]  # breaks ties

    def above(threshold: float) -> np.ndarray:
        alerts, quiet_until = np.zeros(len(risks), bool), {}
        for i in np.flatnonzero(scored & (risks >= threshold)).tolist():
            if times[i] >= quiet_until.get(patients[i], 0):
                alerts[i], quiet_until[patients[i]] = True, times[i] + 3600 * quiet_hours
        return alerts

    low, high = 0.5, 1.0
    for _ in range(16):
        alerts = above(np.quantile(risks[scored], middle := (low + high) / 2))
        too_many = 1000 * alerts.sum() / stays.later.sum() > ALERTS_PER_1000
        low, high = (middle, high) if too_many else (low, middle)
    return alerts


def auroc(stays: Stays, risks: np.ndarray, rows: pd.Series) -> float:
    return roc_auc_score(stays.truth[rows], risks[rows])


def ranking(stays: Stays, risks: np.ndarray, is_chance: bool) -> list[str]:
    truth, own = stays.truth[stays.scored], risks[stays.scored]
    return [
        *(f"{roc_auc_score(truth, own):.3f}", f"{average_precision_score(truth, own):.3f}"),
        f"{own.mean() / truth.mean():.2f}" if is_chance else "",
    ]


def early_warning(stays: Stays, risks: np.ndarray, choices: list[np.ndarray]) -> list[str]:
    """Each recall is that of the alerts, among the choices, that suit it best."""
    patient = stays.log["patient"]
    onsets = patient[stays.later & stays.happens.notna()].nunique()
    near = stays.happens.notna() & (patient.groupby(patient).cumcount(False) <= WINDOW_EVENTS)
    caught = [
        max(patient[alerts & stays.scored & rows].nunique() for alerts in choices)
        for rows in (near, stays.truth)
    ]
    return [
        f"{auroc(stays, risks, stays.scored & (stays.hours < 36)):.3f}",
        f"{1000 * choices[0][stays.later].mean():.1f}",
        *(f"{count / onsets:.1%}" for count in caught),
    ]


def compare(stays: Stays) -> list[list[str]]:
    rows = []
    models = {
        "streamcat": streamcat,
        "NEWS2": lambda stays: (news2(stays), None),
        "river, online": lambda stays: (river(stays), None),
        "Boosting, offline": lambda stays: (boosting(stays), None),
    }
    for name, model in models.items():
        risks, alerts = model(stays)
        rows.append([name, *ranking(stays, risks, name != "NEWS2")])
        if stays.has_horizon:
            tuned = (alerts_in_hindsight(stays, risks, hours) for hours in QUIET_HOURS)
            rows[-1] += early_warning(stays, risks, list(tuned) if alerts is None else [alerts])
    if stays.has_horizon:
        dealt = stays.dealt_at_random()
        risks, alerts = streamcat(dealt)
        cells = (*ranking(dealt, risks, True), *early_warning(dealt, risks, [alerts]))
        rows.append(["streamcat, onsets dealt to random patients", *cells])
    return rows


def run(quick: bool) -> list[Table]:
    sepsis, death = Stays.read("sepsis", quick), Stays.read("death", quick)
    header = ["Model", "AUROC", "AUPRC", "Mean forecast over observed"]
    return [
        Table(
            "Sepsis within six hours",
            "`icu_sepsis`, with all 20 measurements, the covariates and default settings but for a"
            f" budget of {ALERTS_PER_1000} alerts per 1,000 events. Every row before the onset is"
            " scored, for the later-admitted half of the patients. Nearly all stays over 60 hours"
            " end in sepsis, so the first 36 hours are scored apart too. An onset is *caught* by an"
            f" alert in the {WINDOW_EVENTS} events before it, as in a replay's summary, or in the 6"
            " hours before it. streamcat sets its threshold live. The others get the one that"
            " spends the budget in hindsight, and the best of 6, 10 and 20 quiet hours after an"
            " alert. NEWS2 adds up the points of the last values that the log has. river is a"
            " `StandardScaler` and a"
            " `LogisticRegression` on the last values and covariates, at the better of two rates."
            " Boosting is scikit-learn's, trained on the other half from the last values, their"
            " means and trends, how lately and how often each was measured, the hours and the"
            " covariates, at the better of two tree sizes. In the last row each onset goes to a"
            " random patient who is still there at that hour, so only the hours tell anything."
            " The defaults were tuned on this log and the next.",
            [
                *header,
                *("AUROC, first 36 h", "Alerts per 1,000"),
                *(f"Caught in {WINDOW_EVENTS} events", "Caught in 6 h"),
            ],
            compare(sepsis),
        ),
        Table(
            "Death in hospital",
            "`icu_death`, with all 26 measurements and the covariates. The verdict arrives a median"
            " of nine days later. Each patient's last row with measurements is scored, for the"
            " later-admitted half. The peers are as above.",
            header,
            compare(death),
        ),
    ]
