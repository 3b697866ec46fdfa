"""Baskets on two real shops: the ten likeliest items, and the cost."""

import math
import time
from collections import Counter, defaultdict
from heapq import nlargest

from benchmarks.common import Table, cpu_seconds, data, with_interval
from benchmarks.workload import feed
from streamcat import Engine, Settings
from streamcat.engine.core import EngineCore
from streamcat.logs import LogFormat, open_log
from streamcat.values.batch import Batch

SHOPS = {"Online Retail": "baskets_retail.csv.gz", "Ta-Feng": "baskets_tafeng.csv.gz"}
SETTINGS = Settings(basket=["item"])


def read(name: str) -> Batch:
    with open_log(data(name), SETTINGS.inputs, LogFormat(entity="customer", time="time")) as log:
        return log.read_all()


def top_frequency(events: Batch) -> tuple[float, float, float]:
    """GP-TopFreq in plain Python, with unlimited memory: its recall, NDCG and seconds."""
    baskets = list(zip(events.entity.tolist(), events.channels["item"].tolist(), strict=True))
    by_customer: dict[str, Counter[str]] = defaultdict(Counter)
    everyone: Counter[str] = Counter()
    popular: list[str] = []
    gains = [1 / math.log2(rank + 2) for rank in range(10)]
    recall = ndcg = ranked = 0.0
    started = time.process_time()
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
    return recall / ranked, ndcg / ranked, time.process_time() - started


def recall_of_forecasts(events: Batch) -> str:
    """The recall of `Engine.forecast` just before each basket, with its interval."""
    engine, seen, recalls, customers = Engine(basket=["item"]), set(), [], []
    baskets = events.entity.tolist(), events.time.tolist(), events.channels["item"].tolist()
    for customer, moment, items in zip(*baskets, strict=True):
        if customer in seen:
            listed = engine.forecast(customer, moment)["channels"]["item"]["next"]
            recalls.append(len(listed.keys() & items) / len(items))
            customers.append(customer)
        seen.add(customer)
        engine.score(customer, {"item": items}, moment)
    return with_interval(recalls, customers)


def run(quick: bool) -> list[Table]:
    rows = []
    for shop, name in SHOPS.items():
        events = read(name)[: 2000 if quick else None]
        served = feed(EngineCore(SETTINGS), events).queries.scores()["item"]["models"]["served"]
        spent = min(cpu_seconds(lambda e=events: feed(EngineCore(SETTINGS), e)) for _ in range(3))
        found = {
            "streamcat": (served["recall_at_10"], served["ndcg_at_10"], spent),
            "GP-TopFreq": top_frequency(events),
        }
        for model, (recall, ndcg, seconds) in found.items():
            rate = f"{len(events) / seconds:,.0f}"
            shown = recall_of_forecasts(events) if model == "streamcat" else f"{recall:.3f}"
            rows.append([shop, model, shown, f"{ndcg:.3f}", rate])
    method = (
        "Each basket but a customer's first is forecast from those before it, on one core."
        " GP-TopFreq, in plain Python, ranks a customer's own counts and then popular items."
        " streamcat also gives every item a probability."
    )
    header = ["Log", "Model", "Recall@10", "NDCG@10", "Baskets a second"]
    return [Table("The ten likeliest items", method, header, rows)]
