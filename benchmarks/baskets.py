"""Baskets on two real shops: the ten likeliest items, an item's log-loss, and the cost."""

import math
import time
from collections import Counter, defaultdict
from heapq import nlargest

import numpy as np

from benchmarks.common import Table, best_seconds, data
from benchmarks.workload import feed
from streamcat import Settings
from streamcat.engine.core import EngineCore
from streamcat.logs import LogFormat, open_log
from streamcat.values.batch import Batch

SHOPS = {"Online Retail": "baskets_retail.csv.gz", "Ta-Feng": "baskets_tafeng.csv.gz"}
SETTINGS = Settings(basket=["item"])


def read(name: str) -> Batch:
    with open_log(data(name), SETTINGS.inputs, LogFormat(entity="customer", time="time")) as log:
        return log.read_all()


def later_log_loss(events: Batch) -> float:
    """The log-loss of an item, leaving out each customer's first basket."""
    results = EngineCore(SETTINGS).step(events)
    channel, later = results.channels["item"], results.n > 1
    return float(np.average(channel.surprise[later], weights=channel.value.sizes[later]))


def top_frequency(events: Batch) -> tuple[float, float, float]:
    """GP-TopFreq in plain Python, with unlimited memory: its recall, NDCG and seconds."""
    baskets = list(zip(events.entity.tolist(), events.channels["item"].tolist(), strict=True))
    by_customer: dict[str, Counter[str]] = defaultdict(Counter)
    everyone: Counter[str] = Counter()
    popular: list[str] = []
    gains = [1 / math.log2(rank + 2) for rank in range(10)]
    recall = ndcg = ranked = 0.0
    started = time.perf_counter()
    for customer, items in baskets:
        if counts := by_customer[customer]:
            best = nlargest(10, counts, key=lambda item: (counts[item], everyone[item]))
            best += [item for item in popular if item not in counts][: 10 - len(best)]
            hits = [gain for gain, item in zip(gains, best, strict=False) if item in items]
            recall += len(hits) / len(items)
            ndcg += sum(hits) / sum(gains[: len(items)])
            ranked += 1
        counts.update(items)
        everyone.update(items)
        popular = nlargest(20, dict.fromkeys(popular + items), key=everyone.__getitem__)
    return recall / ranked, ndcg / ranked, time.perf_counter() - started


def run(quick: bool) -> list[Table]:
    quality, cost = [], []
    for shop, name in SHOPS.items():
        events = read(name)[: 2000 if quick else None]
        engine = feed(EngineCore(SETTINGS), events)
        recall, ndcg, seconds = top_frequency(events)
        models = engine.queries.scores()["item"]["models"]
        for title, model in (("streamcat, at arrival", "served"), ("popularity", "popularity")):
            scores = models[model]
            ranking = (f"{scores[key]:.3f}" for key in ("recall_at_10", "ndcg_at_10"))
            later = f"{later_log_loss(events):.2f}" if model == "served" else ""
            quality.append([shop, title, *ranking, f"{scores['log_loss']:.2f}", later])
        quality.append([shop, "GP-TopFreq", f"{recall:.3f}", f"{ndcg:.3f}", "", ""])
        ours = best_seconds(
            lambda events=events: feed(EngineCore(SETTINGS), events), 1 if quick else 3
        )
        rates = (f"{len(events) / spent:,.0f}" for spent in (ours, seconds))
        cost.append([shop, f"{len(events):,}", *rates, f"{engine.queries.entity_bytes():,}"])
    return [
        Table(
            "The ten likeliest items",
            "Each basket is forecast as it arrives, from the baskets before it. Recall is hits over"
            " the basket's size; it and NDCG are means over all baskets but a customer's first."
            " Log-loss is a mean over all items. GP-TopFreq ranks a customer's own counts, and"
            " fills up by popularity.",
            [
                "Log",
                "Model",
                "Recall@10",
                "NDCG@10",
                "Log-loss of an item",
                "Without first baskets",
            ],
            quality,
        ),
        Table(
            "What a basket costs",
            "One core, without reading the log. streamcat scores each item, learns, lists the next"
            " ten and scores its baselines. GP-TopFreq, in plain Python, ranks and counts.",
            ["Log", "Baskets", "streamcat, a second", "GP-TopFreq, a second", "Bytes a customer"],
            cost,
        ),
    ]
