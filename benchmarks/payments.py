"""Verdicts on single events: accuracy beside LightGBM and river, bursts, speed and memory."""

import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import lightgbm
import numpy as np
import pandas as pd
from river import linear_model, optim, preprocessing
from sklearn.metrics import average_precision_score, roc_auc_score

from benchmarks.common import Table, data
from benchmarks.evidence import streamcat, write_settings
from benchmarks.workload import BATCH_EVENTS, one_core
from streamcat import Settings
from streamcat.engine.core import EngineCore
from streamcat.logs.frames import numbered_events
from streamcat.risk.front import RiskFront

DAY = 86_400
HANDBOOK_START = pd.Timestamp("2018-07-25").timestamp()
# For each log: its entity, and its settings.
LOGS: dict[str, tuple[str, dict[str, Any]]] = {
    "payments_simulated": (
        "customer",
        {
            "parties": ["terminal"],
            "amount": "amount",
            "risk": {"outcome": "fraud", "event_id": "payment", "maturity": "7d"},
        },
    ),
    "orders_cancelled": (
        "customer",
        {
            "parties": ["item"],
            "amount": "amount",
            "covariates": ["quantity", "price", "country"],
            "risk": {"outcome": "cancelled", "event_id": "line", "maturity": "30d"},
        },
    ),
    "trades_rated": (
        "trader",
        {"parties": ["rater"], "risk": {"outcome": "negative", "event_id": "trade"}},
    ),
}


class Run(NamedTuple):
    p: np.ndarray
    alerts: np.ndarray
    features: np.ndarray
    seconds: tuple[float, float]  # of CPU: the scoring thread's, and the trees'


def score(
    log: pd.DataFrame, entity: str, given: dict[str, Any], keep_features: bool = False
) -> Run:
    settings = Settings.from_dict(given)
    batch = numbered_events(log, settings.inputs, entity, "time", "verdict_time")[0]
    engine, take, features = EngineCore(settings), RiskFront.take, [np.zeros((0, 0))]
    p, alerts = np.zeros(len(log)), np.zeros(len(log), bool)

    def keeping(front: RiskFront, outputs: Any) -> None:
        features.append(outputs["features"].copy())
        take(front, outputs)

    with mock.patch.object(RiskFront, "take", keeping if keep_features else take):
        started = time.thread_time(), time.process_time()
        for start in range(0, len(batch), BATCH_EVENTS):
            results = engine.step(batch[start : start + BATCH_EVENTS])
            p[start : start + len(results)] = np.nan_to_num(results.risk.p)
            alerts[[start + alert.row for alert in results.alerts]] = True
        engine.population.settled_fronts()  # which hands the last events to the risk
    scoring = time.thread_time() - started[0]
    seconds = scoring, time.process_time() - started[1] - scoring
    return Run(p, alerts, np.concatenate(features[keep_features:]), seconds)


def lessons(log: pd.DataFrame, label: np.ndarray, maturity: float | None) -> tuple[np.ndarray, ...]:
    """When each event may be learned from, and a sample of every yes and six noes for each."""
    known = (log["time"] + maturity if maturity else log["verdict_time"]).to_numpy(float)
    share = min(6 * label.mean(), 1.0)
    return known, label | (np.random.default_rng(0).random(len(log)) < share)


def weekly_lightgbm(
    times: np.ndarray, features: np.ndarray, label: np.ndarray, known: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    p, weeks = np.zeros(len(times)), (times - times[len(times) // 2]) // (7 * DAY)
    settings = {"objective": "binary", "max_depth": 4, "lambda_l2": 10, "feature_fraction": 0.5}
    for week in np.unique(weeks[len(times) // 2 :]):
        rows = weeks == week
        train = kept & (known < times[rows][0])
        examples = lightgbm.Dataset(features[train], label[train])
        p[rows] = lightgbm.train(
            settings | {"verbose": -1, "num_threads": 1}, examples, 100
        ).predict(features[rows])
    return p


def online_river(
    times: np.ndarray, features: np.ndarray, label: np.ndarray, known: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """It learns one example at a time, and forecasts a day's events together."""
    squashed = np.sign(features) * np.log1p(np.abs(features))
    frame = pd.DataFrame(np.nan_to_num(squashed[:, np.isfinite(features).any(axis=0)]))
    model = preprocessing.StandardScaler() | linear_model.LogisticRegression(optim.SGD(0.003))
    p, days, learned = np.zeros(len(times)), times // DAY, 0
    order = np.flatnonzero(kept)[np.argsort(known[kept], kind="stable")]
    for day in np.unique(days[len(times) // 2 :]):
        due = order[learned : np.searchsorted(known[order], day * DAY)]
        for values, is_yes in zip(
            frame.iloc[due].to_numpy().tolist(), label[due].tolist(), strict=True
        ):
            model.learn_one(dict(enumerate(values)), is_yes)
        learned += len(due)
        p[days == day] = model.predict_proba_many(frame[days == day])[True]
    return p


def handbook_week(log: pd.DataFrame, p: np.ndarray) -> str:
    """Average precision and Card Precision@100, without the cards that are known to be stolen."""
    rows = log.assign(p=p, day=(log["time"] - HANDBOOK_START) // DAY)
    days, found, precisions = [], set(), []
    for day in range(14, 21):
        known = rows["customer"][(rows["fraud"] == 1) & rows["day"].between(0, day - 8)]
        days.append(rows[(rows["day"] == day) & ~rows["customer"].isin(known)])
        cards = (
            days[-1][~days[-1]["customer"].isin(found)].groupby("customer")[["p", "fraud"]].max()
        )
        top = cards.nlargest(100, "p")
        precisions.append(top["fraud"].mean())
        found |= set(top.index[top["fraud"] == 1])
    week = pd.concat(days)
    return (
        f"{average_precision_score(week['fraud'], week['p']):.3f}, {np.mean(precisions):.3f}"
        if len(week)
        else ""
    )


def accuracy(logs: dict[str, pd.DataFrame]) -> Table:
    rows: dict[str, list[str]] = {"streamcat": [], "LightGBM, retrained weekly": [], "river": []}
    for name, log in logs.items():
        entity, given = LOGS[name]
        run, label = (
            score(log, entity, given, keep_features=True),
            log[given["risk"]["outcome"]].to_numpy() == 1,
        )
        taught = (
            log["time"].to_numpy(),
            run.features,
            label,
            *lessons(log, label, Settings.from_dict(given).risk.maturity),
        )
        half = slice(len(log) // 2, None)
        for cells, p in zip(
            rows.values(), (run.p, weekly_lightgbm(*taught), online_river(*taught)), strict=True
        ):
            cells.append(
                f"{average_precision_score(label[half], p[half]):.3f},"
                f" {roc_auc_score(label[half], p[half]):.3f}"
            )
            cells += [handbook_week(log, p)] if name == "payments_simulated" else []
    return Table(
        "Fraud, cancellations and bad trades",
        "**The card fraud is simulated**, by the Fraud Detection Handbook; the other two"
        " logs are real."
        " Each cell has the average precision and the AUROC on the second half of the rows, with"
        " default settings, which were tuned on these logs. No model sees a verdict before"
        " its time. The"
        " Handbook's test week has the average precision and Card Precision@100. The peers get"
        " streamcat's own features, and learn from every yes and six noes for each; river's is a"
        " logistic regression on their logarithms.",
        ["Model", "`payments_simulated`", "Its test week", "`orders_cancelled`", "`trades_rated`"],
        [[model, *cells] for model, cells in rows.items()],
    )


def with_bursts(log: pd.DataFrame) -> pd.DataFrame:
    """Three times a day, 15 cards pay ordinary amounts at one terminal within ten minutes."""
    rng, first, last = np.random.default_rng(0), log["time"].min(), log["time"].max()
    starts = rng.uniform(first, last, int(3 * (last - first) / DAY)).astype(int).repeat(15)
    added = log.sample(len(starts), random_state=0).assign(
        time=starts + rng.integers(0, 600, len(starts)),
        terminal=log["terminal"].sample(len(starts) // 15, random_state=1).to_numpy().repeat(15),
        payment=10**8 + np.arange(len(starts)),
        fraud=1,
    )
    added["verdict_time"] = added["time"] + 7 * DAY
    return pd.concat([log, added]).sort_values("time", kind="stable")


def bursts_alerted(both: pd.DataFrame, alerts: np.ndarray) -> tuple[float, float]:
    """In the second half, the share of the bursts with an alert, and that of their payments."""
    later = (both["payment"] >= 10**8).to_numpy() & (np.arange(len(both)) > len(both) / 2)
    whole = (
        pd.Series(alerts[later]).groupby((both["payment"].to_numpy()[later] - 10**8) // 15).any()
    )
    return whole.mean(), alerts[later].mean()


def bursts(log: pd.DataFrame) -> list[str]:
    both, (entity, given) = with_bursts(log), LOGS["payments_simulated"]
    alerts = score(both, entity, given | {"alerts": {"risk_per_1000": 10}}).alerts
    shares = "{:.0%} of the bursts alerted, and {:.0%} of their payments"
    return ["Injected bursts, at a budget of 1%", shares.format(*bursts_alerted(both, alerts))]


def many_waiting(count: int) -> list[str]:
    rng = np.random.default_rng(0)
    log = pd.DataFrame(
        {
            "payment": np.arange(count),
            "time": 1.7e9 + np.arange(count) * (10 * DAY / count),
            "customer": rng.integers(0, 50_000, count),
            "amount": rng.lognormal(3, 1, count).round(2),
            "fraud": np.full(count, np.nan),
        }
    )
    log["terminal"] = (log["customer"] + rng.integers(0, 4, count)) % 10_000
    given = LOGS["payments_simulated"][1]
    given = {
        "entity": "customer",
        "time": "time",
        **given,
        "risk": given["risk"] | {"maturity": "45d"},
    }
    with tempfile.TemporaryDirectory() as folder:
        log.to_parquet(Path(folder, "log.parquet"))
        config = write_settings(Path(folder, "settings.toml"), given)
        summary, seconds, peak = streamcat(
            "replay", Path(folder, "log.parquet"), "--config", config, "--memory", "800MB", "--json"
        )
    return [
        f"{summary['risk']['waiting']:,} events waiting, under `--memory 800MB`",
        f"{peak:.0f} MB at most, in {seconds:.0f} s",
    ]


def run(quick: bool) -> list[Table]:
    logs = {
        name: pd.read_csv(data(f"{name}.csv.gz"), nrows=200_000 if quick else None) for name in LOGS
    }
    table, log = accuracy(logs), logs["payments_simulated"]
    with one_core():
        scoring, fitting = score(log, *LOGS["payments_simulated"]).seconds
    speed = [
        "The engine on one core",
        f"{len(log) / scoring:,.0f} payments a second, and {fitting:.1f} s in all to fit trees",
    ]
    method = (
        "On `payments_simulated`. Three bursts a day are added to it, each of 15 cards that pay"
        " ordinary amounts at one terminal in ten minutes, and those of the second half"
        " are counted."
        " The waiting events are simulated, of 50,000 cards at 10,000 terminals, in a"
        " whole `replay`."
    )
    rows = [bursts(log), speed, many_waiting(100_000 if quick else 10_000_000)]
    return [table, Table("Bursts, speed and memory", method, ["Case", "Result"], rows)]
