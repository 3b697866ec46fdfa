"""Offers, timing and covariates, against simulated truth."""

import json

import numpy as np
import pytest

from streamcat import Engine, SettingsError
from streamcat.engine import core as core
from streamcat.engine.pool import ThreadPool
from streamcat.engine.settings import Settings
from streamcat.values.batch import Batch, Text
from streamcat.values.events import batch_from_events
from tests.support.streams import pieces, run

BRANDS = ("a", "b", "c")
ALL = {"offers": {"x": ["price"]}, "timing": True, "covariates": ["tier", "till"]}


def shop(events=6000, price=0.0, gap=0.0, tier=0.0, seed=0, missing=0.0):
    """A logit with tastes. Returns the events, and the true log-loss of each."""
    rng = np.random.default_rng(seed)
    tastes, tiers, clocks = rng.normal(0, 0.7, (200, 3)), rng.integers(2, size=200), np.zeros(200)
    made, losses = [], []
    for who in rng.integers(200, size=events).tolist():
        prices, long = rng.normal(100, 10, 3), rng.random() < 0.5
        clocks[who] += rng.uniform(0.5, 1.5) * (86_400 if long else 60)
        odds = np.exp(tastes[who] + price * (prices - 100) + [gap * long, tier * tiers[who], 0])
        chosen = rng.choice(3, p=odds / odds.sum())
        offers = {
            f"price.{b}": p for b, p in zip(BRANDS, prices, strict=True) if rng.random() >= missing
        }
        values = {"x": BRANDS[chosen], "tier": "gold" * tiers[who] or "plain", **offers}
        values["till"] = f"t{rng.integers(5000)}"
        made.append({"entity": f"h{who}", "time": 1e9 + clocks[who], "channels": values})
        tiers[who] = rng.integers(2)  # so that only the covariate can tell, and one event ahead
        values["tier"] = "gold" * tiers[who] or "plain"
        losses.append(-np.log(odds[chosen] / odds.sum()))
    return made, np.array(losses)


def loss(events, **settings):
    engine = Engine(categorical=["x"], particles=16, **settings)
    results = engine.score_many(events)[len(events) // 2 :]
    return np.mean([result["channels"]["x"]["surprise"] for result in results]), engine


@pytest.mark.parametrize(
    ("truth", "settings"),
    [
        ({"price": -0.1}, {"offers": ALL["offers"]}),
        ({"price": -0.1}, ALL),
        ({"gap": 2.5}, {"timing": True}),
        ({"tier": 2.5}, {"covariates": ALL["covariates"]}),
    ],
)
def test_context_closes_most_of_the_gap_to_the_truth(truth, settings):
    events, losses = shop(**truth)
    best, without = losses[3000:].mean(), loss(events)[0]
    assert loss(events, **settings)[0] < best + 0.5 * (without - best)


def test_the_effect_of_a_price_is_recovered_though_some_are_missing():
    _, engine = loss(shop(price=-0.08, missing=0.1)[0], offers=ALL["offers"])
    price = engine.scores()["x"]["context"]["offers"]["price"]
    assert price["log_odds_per_unit"] == pytest.approx(-0.08, abs=0.012)
    assert price["deviation"] == pytest.approx(10, rel=0.1)


def test_useless_context_costs_almost_nothing():
    events, _ = shop()
    (with_all, engine), (without, _) = loss(events, **ALL), loss(events)
    assert with_all < 1.006 * without
    assert abs(engine.scores()["x"]["context"]["offers"]["price"]["log_odds_per_unit"]) < 0.006


def test_an_event_gets_exactly_the_probability_that_was_forecast():
    engine = Engine(categorical=["x"], count=["n"], max_labels=4, **ALL)
    events, _ = shop(1500, price=-0.1, gap=2.0, missing=0.2)
    for i, event in enumerate(events):
        values = event["channels"]
        if i > 700 and i % 9 == 0:
            values |= {"x": f"new {i % 2}", "price.new 0": 50.0}
        asked = {name: value for name, value in values.items() if name != "x"}
        forecast = engine.forecast(event["entity"], event["time"], asked)["channels"]
        own = forecast["x"]
        assert sum(own["next"].values()) + own["next_other"] == pytest.approx(1)
        result = engine.score(event["entity"], values, event["time"])
        assert result["channels"]["x"]["p"] == own["next"].get(values["x"], own["next_other"])
    assert forecast["n"]["next"]["mean"] > 0
    cheap, dear = (engine.forecast("nobody", None, {"price.a": p}) for p in (80, 120))
    assert cheap["channels"]["x"]["next"]["a"] > 2 * dear["channels"]["x"]["next"]["a"]
    assert engine.state("nobody") is None


def test_a_covariate_never_informs_its_own_event():
    rng, engine, promised = (
        np.random.default_rng(0),
        Engine(categorical=["x"], covariates=["c"]),
        {},
    )
    surprises = []
    for who, label in zip(rng.integers(300, size=3000), rng.choice(BRANDS, 3000), strict=True):
        own = engine.score(who, {"x": label, "c": label})["channels"]["x"]
        if who in promised:
            assert own["p"] == promised[who]["next"].get(label, promised[who]["next_other"])
        promised[who] = own
        surprises.append(own["surprise"])
    assert np.mean(surprises[1000:]) > 0.99 * np.log(3)


def test_the_same_bits_however_it_is_run():
    events, _ = shop(2500, price=-0.1, gap=2.0, tier=1.0, missing=0.1)
    for i, event in enumerate(events[300::3]):
        event["channels"] |= {"x": f"{i // 200}.{i % 3}", f"price.{i // 200}.0": 90.0 + i % 7}
    one_by_one = Engine(categorical=["x"], max_labels=5, particles=16, **ALL)
    expected = [one_by_one.score(e["entity"], e["channels"], e["time"]) for e in events]
    batch = batch_from_events(events, one_by_one.settings.inputs)[0]
    engine, results = core.EngineCore(one_by_one.settings), []
    for number, piece in enumerate(pieces(batch, 500)):
        engine.peek(piece)
        results += run(engine, [piece])
        engine = core.EngineCore.restore(
            engine.snapshot(), pool=ThreadPool(1 + number % 3), max_entities=40
        )
    assert json.dumps(results) == json.dumps(expected)


def test_an_offer_belongs_to_one_channel():
    with pytest.raises(SettingsError, match="'price' is named twice"):
        Engine(categorical=["x", "y"], offers={"x": ["price"], "y": ["price"]})


def test_an_old_and_slow_feed_learns_of_a_new_favourite_the_same_day():
    old, fresh = 1 + 64 * 1500, 1200  # by the count of events, merges would be 1,500 apart
    rng = np.random.default_rng(0)
    choices = np.r_[rng.choice(3, old, p=[0.6, 0.38, 0.02]), np.full(fresh, 2)].astype(np.int32)
    visitors = Text([f"v{i}" for i in range(len(choices))], np.arange(len(choices), dtype=np.int32))
    batch = Batch(
        visitors, 1e9 + 40.0 * np.arange(len(choices)), {"x": Text(list(BRANDS), choices)}
    )
    engine = core.EngineCore(Settings(categorical=["x"], timing=True, particles=16))
    chances = engine.step(batch).channels["x"].p[old:]
    assert chances[0] < 0.04
    assert len(np.unique(chances.round(3))) >= 4
    assert chances[-1] > 0.15


@pytest.mark.parametrize("settings", [{"offers": ALL["offers"]}, ALL, ALL | {"max_labels": 3}])
def test_a_brand_newer_than_the_last_purchase_is_forecast_at_its_price(settings):
    """With three labels at most, it takes the place of one that is no longer sold."""
    events, _ = shop(price=-0.1)
    for event in events[3000:]:
        values = event["channels"]
        values |= {"x": values["x"].replace("c", "new"), "price.new": values.pop("price.c")}
    absent = events[2999]["entity"]
    engine = Engine(categorical=["x"], **settings)
    engine.score_many(events[:3000] + [e for e in events[3000:] if e["entity"] != absent] * 3)
    cheap, dear = (engine.forecast(absent, None, {"price.new": p})["channels"] for p in (80, 120))
    assert cheap["x"]["next"]["new"] > max(5 * dear["x"]["next"]["new"], 0.1)
    result = engine.score(absent, {"x": "new", "price.new": 80})
    assert result["channels"]["x"]["p"] == cheap["x"]["next"]["new"]


def test_no_customer_is_shown_to_react_against_the_rest():
    """The true effect is weak, so each customer's own estimate is mostly noise."""
    _, engine = loss(shop(price=-0.015)[0], offers=ALL["offers"])
    for who in range(200):
        cheap, dear = (engine.forecast(f"h{who}", None, {"price.a": p}) for p in (85, 115))
        assert cheap["channels"]["x"]["next"]["a"] > dear["channels"]["x"]["next"]["a"] - 1e-5
    price = engine.scores()["x"]["context"]["offers"]["price"]
    assert price["log_odds_per_unit"] == pytest.approx(-0.015, abs=0.006)
