"""Basket channels: their probabilities, what they learn, and the engine's guarantees."""

import csv
import json
import math
import pickle
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import streamcat
from streamcat.channels.baskets import catalogue
from streamcat.channels.baskets.memory import REMEMBERED
from streamcat.cli.main import main
from streamcat.engine.core import EngineCore
from streamcat.engine.pool import ThreadPool
from streamcat.results.columnar import decode_results, encode_results
from streamcat.store.opening import open_state
from streamcat.store.producers import Submission
from streamcat.values.events import batch_from_events
from streamcat.values.limits import MAX_ITEMS
from tests.channels.test_new_kind import serving
from tests.support.streams import pieces, run

SETTINGS = streamcat.Settings(basket=["cart"])


def shopping(count, items=600, customers=40, seed=0):
    """Each customer has three staples, and takes a few more items by everyone's taste."""
    random = np.random.default_rng(seed)
    taste = 1 / np.arange(1.0, items + 1) ** 0.8
    extras = random.choice(items, (count, 6), p=taste / taste.sum())
    events = []
    for i, who in enumerate(random.integers(customers, size=count).tolist()):
        cart = [f"s{who}.{k}" for k in range(3) if random.random() < 0.6]
        cart += [f"i{item}" for item in extras[i, : random.integers(7)]]
        events.append({"entity": f"c{who}", "time": 60.0 * i, "channels": {"cart": cart}})
    return events


EVENTS = shopping(1500)
BATCH = batch_from_events(EVENTS, SETTINGS.inputs)[0]


@pytest.fixture(scope="module")
def expected():
    return run(EngineCore(SETTINGS), [BATCH])


@pytest.fixture
def trained():
    engine = streamcat.Engine(SETTINGS)
    engine.score_many(EVENTS)
    return engine


def test_a_result(expected):
    for event, result in zip(EVENTS, expected, strict=True):
        cart = list(dict.fromkeys(event["channels"]["cart"]))
        entry = result["channels"].get("cart")
        if not cart:
            assert entry is None
            continue
        assert entry["value"] == list(entry["items"]) == cart
        assert entry["surprise"] == pytest.approx(-np.log(list(entry["items"].values())).mean())
        assert entry["p"] == pytest.approx(math.exp(-entry["surprise"]))
        listed = list(entry["next"].values())
        assert listed == sorted(listed, reverse=True)
        assert sum(listed) + entry["next_other"] == pytest.approx(1)
    assert len(listed) == 10


def test_the_probabilities_of_all_items_sum_to_one(trained):
    known = sorted({item for event in EVENTS for item in event["channels"]["cart"]})
    for customer in ("c1", "stranger"):
        chances = trained.peek(customer, {"cart": [*known, "novel"]})["channels"]["cart"]["items"]
        novel = chances.pop("novel")
        seen = [p for p in chances.values() if p != novel]
        # There are taken to be as many unseen items as seen ones.
        assert sum(seen) + len(seen) * novel == pytest.approx(1, abs=0.01)
        assert 0 < novel < chances["i0"] / 50


def test_a_forecast_is_what_the_next_basket_gets(trained):
    for customer in ("c2", "stranger"):
        long = trained.forecast(customer, items=300)["channels"]["cart"]
        short = trained.forecast(customer)["channels"]["cart"]["next"]
        assert (len(long["next"]), list(long["next"])[:10]) == (300, list(short))
        assert sum(long["next"].values()) + long["next_other"] == pytest.approx(1)
        scored = trained.score(customer, {"cart": list(long["next"])})
        assert scored["channels"]["cart"]["items"] == long["next"]


def test_it_learns_staples_and_beats_its_baselines(trained):
    assert set(list(trained.state("c3")["channels"]["cart"]["next"])[:5]) > {"s3.0", "s3.1", "s3.2"}
    served, *baselines = trained.scores()["cart"]["models"].values()
    assert served["log_loss"] < min(model["log_loss"] for model in baselines)
    assert served["recall_at_10"] > max(model["recall_at_10"] for model in baselines)


def test_the_summary_agrees_with_forecasts_scored_one_by_one():
    engine, recalls, gains = streamcat.Engine(SETTINGS), [], []
    for event in EVENTS[:300]:
        cart, state = set(event["channels"]["cart"]), engine.state(event["entity"])
        if cart and state and state["channels"]:
            listed = engine.forecast(event["entity"])["channels"]["cart"]["next"]
            hits = [1 / math.log2(rank + 2) for rank, item in enumerate(listed) if item in cart]
            recalls.append(len(hits) / len(cart))
            gains.append(sum(hits) / sum(1 / math.log2(k + 2) for k in range(min(len(cart), 10))))
        engine.score(**event)
    served = engine.scores()["cart"]["models"]["served"]
    assert served["recall_at_10"] == pytest.approx(np.mean(recalls), abs=1e-5)
    assert served["ndcg_at_10"] == pytest.approx(np.mean(gains), abs=1e-5)


def test_tails_are_calibrated_and_a_strange_basket_raises_an_alert(expected, trained):
    tails = np.array([r["channels"]["cart"]["tail"] for r in expected[500:] if r["channels"]])
    assert [(tails < x).mean() for x in (0.1, 0.5)] == pytest.approx([0.1, 0.5], abs=0.06)
    (alert,) = trained.score("c4", {"cart": [f"odd{i}" for i in range(20)]})["alerts"][:1]
    assert alert["reason"].startswith("cart was odd0, odd1, odd2 and 17 more;")


def test_a_new_favourite_leads_soon_however_old_the_stream():
    engine = EngineCore(SETTINGS)
    engine.step(BATCH)
    engine.population.position = 10_000_000
    engine.population.schedule.begin(engine.position, 0.0, 1)
    rush = [{"entity": f"new{i}", "cart": ["craze"]} for i in range(150)]
    engine.step(batch_from_events(rush, SETTINGS.inputs)[0])
    assert next(iter(engine.forecast("other", 0.0, [None])["channels"]["cart"]["next"])) == "craze"


@pytest.fixture(params=[None, 512], ids=["room for all", "a full catalogue"])
def reference(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(catalogue, "MOST_CODES", request.param)
    engine = EngineCore(SETTINGS)
    return run(engine, [BATCH]), engine


def test_same_bits_for_any_batches_workers_evictions_and_restarts(reference):
    expected, whole = reference
    spread = EngineCore(SETTINGS, pool=ThreadPool(3), max_entities=9)
    assert run(spread, pieces(BATCH, 200)) == expected
    assert spread.queries.scores() == whole.queries.scores()
    engine, results = streamcat.Engine(SETTINGS), []
    for i, event in enumerate(EVENTS):
        engine = pickle.loads(pickle.dumps(engine)) if i % 400 == 7 else engine
        engine.peek(event["entity"], {"cart": [f"never{i}"]})
        results.append(engine.score(**event))
    assert json.dumps(results) == json.dumps(expected)


def test_a_full_catalogue_keeps_what_sells_and_confuses_no_items(monkeypatch):
    monkeypatch.setattr(catalogue, "MOST_CODES", 256)
    engine = streamcat.Engine(SETTINGS)
    engine.score("early", {"cart": ["relic", "fad"]})
    engine.score_many({"entity": i % 9, "cart": ["bread", f"fad{i}"]} for i in range(1500))
    assert engine.scores()["cart"]["catalogue"] < 256
    assert engine.state("early")["channels"]["cart"]["next"] == {}
    assert engine.forecast("early") == engine.forecast("stranger")
    assert next(iter(engine.forecast("stranger")["channels"]["cart"]["next"])) == "bread"


def test_the_largest_baskets_fit_a_small_memory(trained):
    carts = [[f"bulk{i}.{k}" for k in range(MAX_ITEMS)] for i in range(40)]
    results = trained.score_many({"entity": "c5", "cart": cart} for cart in carts)
    assert [list(result["channels"]["cart"]["items"]) for result in results] == carts
    assert trained.state("c5")["channels"]["cart"]["remembered"] == REMEMBERED
    assert EngineCore(SETTINGS).queries.entity_bytes() <= 4096


def test_forget(trained):
    assert trained.forget("c6")
    assert trained.forecast("c6") == trained.forecast("stranger")


def test_the_risk_learns_from_baskets():
    random, events = np.random.default_rng(1), []
    for who in range(600):
        size = int(random.choice([1, 8]))
        events.append({"entity": who, "cart": random.choice(50, size, replace=False)})
        events.append({"entity": who, "left": size == 1})
    engine = streamcat.Engine(basket=["cart"], risk={"outcome": "left"})
    engine.score_many(events)
    small, large = (engine.peek("new", {"cart": range(size)})["risk"] for size in (1, 8))
    assert small["p"] > 0.8 > 0.2 > large["p"]
    assert small["because"][0]["name"] == "cart"


def test_every_output_and_the_service(expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = [
        (e["entity"], e["time"], i) for e in EVENTS[:300] for i in e["channels"]["cart"] or [""]
    ]
    with open("log.csv", "w", newline="") as file:
        csv.writer(file).writerows([("who", "at", "cart"), *rows])
    flags = ["log.csv", "--entity", "who", "--time", "at", "--basket", "cart"]
    for out in ("out.jsonl", "out.csv", "out.parquet"):
        assert main(["replay", *flags, "--out", out, "--no-graph", "--report", "page.html"]) == 0
    assert "Recall@10" in capsys.readouterr().out
    assert "NDCG@10" in Path("page.html").read_text()
    assert "The ten items of cart that were likeliest" in Path("page.html").read_text()
    assert list(map(json.loads, Path("out.jsonl").read_text().splitlines())) == expected[:300]

    entries = [result["channels"].get("cart") for result in expected[:300]]
    meant = [entry and (entry["value"], entry["next"]) for entry in entries]
    with open("out.csv", newline="") as file:
        cells = [
            [row[f"cart.{k}"] for k in ("value", "next_labels", "next")]
            for row in csv.DictReader(file)
        ]
    from_csv = [[json.loads(cell or "null") for cell in row] for row in cells]
    table = pq.read_table("out.parquet").to_pydict()
    labels = [json.loads(cell or "null") for cell in table["cart.next_labels"]]
    for rows in (from_csv, zip(table["cart.value"], labels, table["cart.next"], strict=True)):
        assert [v and (v, dict(zip(names, ps, strict=True))) for v, names, ps in rows] == meant

    with serving({"basket": ["cart"]}) as endpoint:
        assert main(["send", *flags, "--connect", endpoint, "--out", "sent.jsonl"]) == 0
    assert Path("sent.jsonl").read_text() == Path("out.jsonl").read_text()
    with serving({}) as endpoint, streamcat.Client(endpoint) as client:
        assert [client.score(**event) for event in EVENTS[300:320]] == expected[300:320]
        assert client.score_many(EVENTS[320:340]) == expected[320:340]


def test_recovery_from_the_journal(expected, tmp_path):
    with open_state(tmp_path / "live", {"basket": ["cart"]}) as state:
        state.commit([Submission(BATCH[:200], [], [])])
        state.checkpoint()
        state.commit([Submission(BATCH[200:400], [], [])])
        shutil.copytree(tmp_path / "live", tmp_path / "crashed")
    with open_state(tmp_path / "crashed", {}) as state:
        (reply,) = state.commit([Submission(BATCH[400:500], [], [])])
    assert reply.results.to_dicts() == expected[400:500]


def test_results_survive_the_wire_in_parts(expected):
    results = EngineCore(SETTINGS).step(BATCH[:100])
    assert decode_results(encode_results(results.part(30, 60))).to_dicts() == expected[30:60]
