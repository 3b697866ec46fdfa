"""The five works of `work.py`: each log, what the peers are given of it, and how it is scored."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from river import linear_model, optim
from sklearn.metrics import average_precision_score

from benchmarks import baskets, payments
from benchmarks.common import data
from benchmarks.icu import COVARIATES, Stays
from benchmarks.offers import PANELS
from benchmarks.risk import RIVER_RATES, auroc, river_model, river_rows
from streamcat import Settings
from streamcat.engine.core import EngineCore
from streamcat.logs import LogFormat
from streamcat.results.events import Results

VITALS = ["hr", "spo2", "temp", "sbp", "resp"]

Step = tuple[int, bool]  # an event's number, and whether it is learned from or else forecast


@dataclass(frozen=True)
class Work:
    """One log, with all that streamcat and its peers need in order to forecast it.

    A peer follows the `steps`: it forecasts each event as it arrives, and learns from the event
    once its truth is known. It gets ready-made `features`, whose making is not timed.
    """

    title: str
    log: pd.DataFrame
    how: LogFormat
    settings: Settings
    steps: list[Step]
    features: list[dict[str, float]]
    labels: Sequence[Any]  # as river takes them
    vw_labels: Sequence[str]
    vw_flags: str
    river: Callable[[], Any] | None  # makes its model, if river has one for this work
    accuracy: Callable[[list[Any]], float]  # of a peer's forecasts, one for each event
    read_vw: Callable[[str], Any]  # a forecast, from the line that Vowpal Wabbit writes
    forecasts: Callable[[Results], np.ndarray]  # what `our_accuracy` needs of a batch
    our_accuracy: Callable[[EngineCore, np.ndarray], float]

    def vw_lines(self) -> list[str]:
        """Each step in Vowpal Wabbit's text format, where a line without a label is forecast."""
        texts = [
            " ".join(name if x == 1 else f"{name}:{x:.3g}" for name, x in row.items() if x)
            for row in self.features
        ]
        return [f"{self.vw_labels[i] * learns} | {texts[i]}" for i, learns in self.steps]


def ward(quick: bool) -> Work:
    """Five vital signs of the sepsis log, with its risk."""
    stays = Stays.read("sepsis", quick)
    log = stays.log[["patient", "time", *VITALS, *COVARIATES, stays.outcome]]
    return _early_warning("Ward, AUROC", replace(stays, log=log), [])


def sepsis(quick: bool) -> Work:
    """All of the sepsis log."""
    return _early_warning("Sepsis, AUROC", Stays.read("sepsis", quick), COVARIATES)


def card_payments(quick: bool) -> Work:
    """The peers get each payment's amount, terminal and customer."""
    log = pd.read_csv(data("payments_simulated.csv.gz"), nrows=120_000 if quick else None)
    entity, given = payments.LOGS["payments_simulated"]
    settings, truth = Settings.from_dict(given), log["fraud"] == 1
    amounts = ((log["amount"] - log["amount"].mean()) / log["amount"].std()).tolist()
    rows = zip(amounts, log["terminal"].tolist(), log[entity].tolist(), strict=True)
    half = len(log) // 2
    return _of_a_risk(
        lambda p: average_precision_score(truth[half:], p[half:]),
        truth,
        title="Payments, average precision",
        log=log.astype({"verdict_time": "Int64"}),
        how=LogFormat(entity=entity, time="time", verdict_time="verdict_time"),
        settings=settings,
        steps=_in_time(log["time"], log["time"] + settings.risk.maturity),
        features=[{"amount": x, f"t{terminal}": 1, f"c{card}": 1} for x, terminal, card in rows],
        vw_flags="--loss_function logistic -l 10",
        river=lambda: linear_model.LogisticRegression(optim.SGD(1.0)),
    )


def offers(quick: bool) -> Work:
    """The peers get the shelf, the household and its last choice."""
    log = pd.read_csv(data("offers_cracker.csv"), nrows=500 if quick else None)
    shelf, choice = log.iloc[:, 2:], pd.factorize(log["choice"])[0]
    last = log.groupby("household")["choice"].shift()
    rows = ((shelf - shelf.mean()) / shelf.std()).fillna(0).to_dict("records")
    pasts, later = zip(rows, log["household"], last, strict=True), last.notna().to_numpy()

    def log_loss(forecasts: list[Any]) -> float:
        chances = [forecasts[i].get(choice[i] + 1, 0.0) for i in np.flatnonzero(later)]
        return float(-np.log(np.maximum(chances, 1e-3)).mean())

    return Work(
        title="Offers, log-loss",
        log=log,
        how=LogFormat(entity="household"),
        settings=Settings(categorical=["choice"], offers={"choice": PANELS["cracker"]}),
        steps=_at_once(len(log)),
        features=[row | {f"h{who}": 1, f"last_{brand}": 1} for row, who, brand in pasts],
        labels=(choice + 1).tolist(),
        vw_labels=[str(code + 1) for code in choice],
        vw_flags=f"--oaa {choice.max() + 1} --probabilities --loss_function logistic -l 2",
        river=lambda: linear_model.SoftmaxRegression(optim.SGD(0.03)),
        accuracy=log_loss,
        read_vw=lambda line: {int(k): float(p) for k, p in re.findall(r"(\d+):(\S+)", line)},
        forecasts=lambda results: results.channels["choice"].surprise,
        our_accuracy=lambda _, surprises: surprises[later].mean(),
    )


def shop(quick: bool) -> Work:
    """Vowpal Wabbit's tree of labels gets the customer, and the 20 items that they buy most."""
    events = baskets.read(baskets.SHOPS["Online Retail"])[: 1000 if quick else None]
    customers, bought = events.entity.tolist(), events.channels["item"].tolist()
    log = pd.DataFrame({"customer": customers, "time": events.time, "item": bought}).explode("item")
    codes = {item: code for code, item in enumerate(log["item"].unique())}
    labels = [sorted({codes[item] for item in items}) for items in bought]
    features: list[dict[str, float]] = []
    counts: dict[str, Counter[int]] = defaultdict(Counter)
    for customer, items in zip(customers, labels, strict=True):
        usual = {f"i{item}": 1 for item, _ in counts[customer].most_common(20)}
        features.append(usual | {f"c{customer}": 1})
        counts[customer].update(items)

    def recall(forecasts: list[Any]) -> float:
        later = np.flatnonzero(pd.Series(customers).duplicated())
        return float(np.mean([np.isin(labels[i], forecasts[i]).mean() for i in later]))

    return Work(
        title="Baskets, recall@10",
        log=log,
        how=LogFormat(entity="customer", time="time"),
        settings=baskets.SETTINGS,
        steps=_at_once(len(labels)),
        features=features,
        labels=labels,
        vw_labels=[",".join(map(str, items)) for items in labels],
        vw_flags=f"--plt {len(codes)} --top_k 10 --kary_tree 16 -b 22 --loss_function logistic",
        river=None,
        accuracy=recall,
        read_vw=lambda line: [int(code) for code in re.findall(r"(?:^|[ ,])(\d+)", line)],
        forecasts=lambda _: np.zeros(0),
        our_accuracy=lambda engine, _: engine.queries.scores()["item"]["models"]["served"][
            "recall_at_10"
        ],
    )


def _early_warning(title: str, stays: Stays, covariates: list[str]) -> Work:
    """The peers get each measurement's last value, in standard units, and these covariates."""
    numbers = stays.log[[*stays.measures, "age"]]
    standard = replace(stays, log=stays.log.assign(**(numbers - numbers.mean()) / numbers.std()))
    unused = [name for name in COVARIATES if name not in covariates]
    return _of_a_risk(
        lambda p: auroc(stays, p, stays.scored),
        stays.truth,
        title=title,
        log=stays.log.drop(columns=unused),
        how=LogFormat(entity="patient", time="time"),
        settings=Settings.from_dict(stays.settings.to_dict() | {"covariates": covariates}),
        steps=_in_time(stays.log["time"], stays.known[stays.usable]),
        features=river_rows(standard, covariates),
        vw_flags="--loss_function logistic",
        river=lambda: river_model(RIVER_RATES[1]),
    )


def _of_a_risk(score: Callable[[np.ndarray], float], truth: pd.Series, **fields: Any) -> Work:
    """A work whose truth is yes or no. river forecasts a map, and Vowpal Wabbit a number."""
    return Work(
        labels=truth.tolist(),
        vw_labels=np.where(truth, "1", "-1").tolist(),
        accuracy=lambda given: score(np.array([p[True] if type(p) is dict else p for p in given])),
        read_vw=float,
        forecasts=lambda results: np.nan_to_num(results.risk.p),
        our_accuracy=lambda _, risks: score(risks),
        **fields,
    )


def _in_time(arrives: pd.Series, known: pd.Series) -> list[Step]:
    """The steps for events that arrive at these times, some of whose truths are known later."""
    times = pd.concat([arrives, known[known <= arrives.max()]])
    order = np.argsort(times.to_numpy(), kind="stable")
    return list(zip(times.index[order].tolist(), (order >= len(arrives)).tolist(), strict=True))


def _at_once(events: int) -> list[Step]:
    """The steps for events that are learned from as soon as they have been forecast."""
    return [(i, learns) for i in range(events) for learns in (False, True)]
