"""Each figure of a channel's summary, against one worked out here from the events and results."""

import math
from collections import Counter, defaultdict

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

from streamcat import Engine
from streamcat.report.findings import context_findings, forecast_findings
from tests.channels.test_context import shop

BASELINES = {
    *("frequency", "markov_1", "markov_2"),
    *("own_frequency", "own_markov_1", "decay_0.7", "decay_0.95"),
}


def scored(engine, who, values):
    """The entry of the channel `x` in each event's result."""
    events = [{"entity": str(e), "channels": {"x": x}} for e, x in zip(who, values, strict=True)]
    return [result["channels"]["x"] for result in engine.score_many(events)]


def baselines_of(summary):
    return {name for name, model in summary["models"].items() if model["baseline"]}


def rmse(errors):
    return math.sqrt(np.mean(np.square(errors)))


def wandering(events, entities, seed):
    """Entities in a random order, each a standard normal AR(1) series around a level of its own."""
    rng = np.random.default_rng(seed)
    who, levels, values = rng.integers(entities, size=events), rng.normal(size=entities), []
    states = rng.normal(size=entities)
    for entity in who:
        states[entity] = 0.8 * states[entity] + 0.6 * rng.normal()
        values.append(levels[entity] + states[entity])
    return who, np.array(values)


def confidence_bins(forecasts, outcomes):
    """Each forecast's bin of confidence, its confidence, and its hit, which ties share."""
    confidence = forecasts.max(axis=1)
    likeliest = forecasts == confidence[:, None]
    hits = likeliest[np.arange(len(outcomes)), outcomes] / likeliest.sum(axis=1)
    frame = pd.DataFrame({"confidence": confidence, "hit": hits})
    return frame.groupby(np.minimum(confidence * 10, 9).astype(int))


@pytest.fixture(scope="module")
def binned():
    """A binned channel's summary, its outcomes, and every model's whole forecast of each event.

    A forecast is gathered by peeking at a value from each bin before the real one is scored.
    """
    who, values = wandering(1200, 12, seed=0)
    engine, forecasts = Engine(bins={"x": [-0.5, 1.0]}, details=True), defaultdict(list)
    for entity, value in zip(map(str, who), values, strict=True):
        peeks = [engine.peek(entity, {"x": x})["channels"]["x"] for x in (-1.0, 0.0, 2.0)]
        forecasts["served"].append([peek["p"] for peek in peeks])
        for name in peeks[0]["models"]:
            forecasts[name].append([peek["models"][name] for peek in peeks])
        engine.score(entity, {"x": value})
    forecasts = {name: np.array(rows) for name, rows in forecasts.items()}
    return engine.scores()["x"], who, np.digitize(values, [-0.5, 1.0]), forecasts


def test_every_score_of_every_model_of_a_binned_channel(binned):
    summary, _, outcomes, forecasts = binned
    assert (summary["events"], summary["labels"], summary["unlisted"]) == (1200, 3, 0)
    assert summary["models"].keys() == forecasts.keys()
    assert baselines_of(summary) == BASELINES
    for name, p in forecasts.items():
        bins = confidence_bins(p, outcomes).sum()
        next_other = 1 - p.sum(axis=1)  # not 0 in the first few events
        expected = {
            "log_loss": -np.log(p[np.arange(1200), outcomes]).mean(),
            "brier": np.mean(np.square(p - np.eye(3)[outcomes]).sum(axis=1) + next_other**2),
            "accuracy": bins["hit"].sum() / 1200,
            "calibration_error": (bins["confidence"] - bins["hit"]).abs().sum() / 1200,
        }
        model = summary["models"][name]
        assert {key: model[key] for key in expected} == pytest.approx(expected, abs=2e-5), name
        areas = [roc_auc_score(outcomes == k, p[:, k]) for k in range(3)]
        auroc = np.average(areas, weights=np.bincount(outcomes))
        assert model["auroc"] == pytest.approx(auroc, abs=0.02), name  # its ranks are binned


def test_the_calibration_table_and_each_labels_roc_curve(binned):
    summary, _, outcomes, forecasts = binned
    served = forecasts["served"]
    expected = [
        {
            "events": len(rows),
            "confidence": rows["confidence"].mean(),
            "accuracy": rows["hit"].mean(),
        }
        for _, rows in confidence_bins(served, outcomes)
    ]
    assert summary["calibration"] == [pytest.approx(row, abs=1e-5) for row in expected]
    assert len(summary["roc"]) == 3
    for k, curve in enumerate(summary["roc"].values()):
        area = roc_auc_score(outcomes == k, served[:, k])
        drawn = np.trapezoid(curve["true_positive_rate"], curve["false_positive_rate"])
        assert curve["events"] == (outcomes == k).sum()
        assert [curve["auroc"], drawn] == pytest.approx([area, area], abs=0.002)


def test_the_baselines_of_labels_are_the_counts_that_they_are_named_for(binned):
    summary, who, outcomes, _ = binned
    counts, pasts = defaultdict(lambda: np.zeros(3)), defaultdict(lambda: (None, None))
    losses = defaultdict(list)

    def shrunk(key, toward, strength):
        return (counts[key] + strength * toward) / (counts[key].sum() + strength)

    for entity, outcome in zip(who, outcomes, strict=True):
        last, second = pasts[entity]
        keys = {
            "frequency": "all",
            "markov_1": ("after", last),
            "markov_2": ("after", last, second),
            "own_frequency": ("entity", entity),
            "own_markov_1": ("entity", entity, last),
            "decay_0.7": ("fast", entity),
            "decay_0.95": ("slow", entity),
        }
        p = {"frequency": shrunk("all", 1 / 3, 3)}
        p["markov_1"] = shrunk(keys["markov_1"], p["frequency"], 8)
        p["markov_2"] = shrunk(keys["markov_2"], p["markov_1"], 8)
        p["own_frequency"] = shrunk(keys["own_frequency"], p["frequency"], 2)
        p["own_markov_1"] = shrunk(keys["own_markov_1"], p["markov_1"], 4)
        p["decay_0.7"] = shrunk(keys["decay_0.7"], p["own_frequency"], 1)
        p["decay_0.95"] = shrunk(keys["decay_0.95"], p["frequency"], 2)
        counts["fast", entity] *= 0.7
        counts["slow", entity] *= 0.95
        for name, key in keys.items():
            losses[name].append(-math.log(p[name][outcome]))
            counts[key][outcome] += 1
        pasts[entity] = outcome, last
    for name in BASELINES:  # the engine's pooled counts lag by a few events, until a merge
        assert summary["models"][name]["log_loss"] == pytest.approx(
            np.mean(losses[name]), abs=0.006
        )


def test_the_finding_quotes_the_gain_over_the_best_baseline_and_the_accuracy(binned):
    summary, _, outcomes, forecasts = binned
    losses = {name: -np.log(p[np.arange(1200), outcomes]).mean() for name, p in forecasts.items()}
    gain = 1 - losses["served"] / min(losses[name] for name in BASELINES)
    (sentence,) = forecast_findings({"x": summary})
    assert f"{gain:.0%} less" in sentence
    assert f"{np.mean(forecasts['served'].argmax(axis=1) == outcomes):.0%}" in sentence


def test_labels_that_are_not_listed_share_their_probability_in_the_log_loss():
    rng = np.random.default_rng(1)
    labels = ["a", "b", "c", *rng.choice(list("abcdefg"), 1500, p=[0.3] * 3 + [0.025] * 4)]
    engine = Engine(categorical=["x"], max_labels=3, details=True)
    entries = scored(engine, [0] * len(labels), labels)
    forecasts = [{"next": {}, "next_other": 1.0}, *entries[:-1]]
    chances, unlisted = [], 0
    for label, forecast in zip(labels, forecasts, strict=True):
        shared = forecast["next_other"] / (7 - len(forecast["next"]))
        chances.append(forecast["next"].get(label, shared))
        unlisted += label not in forecast["next"]
    summary = engine.scores()["x"]
    assert (summary["labels"], summary["modelled"], summary["unlisted"]) == (7, 3, unlisted)
    assert summary["models"]["served"]["log_loss"] == pytest.approx(-np.log(chances).mean(), 1e-5)


def test_every_score_of_a_count_channel():
    who, levels = wandering(1500, 10, seed=2)
    counts = np.random.default_rng(2).poisson(np.exp(1.5 + 0.5 * levels))
    engine, rows = Engine(count=["x"], details=True), []
    for entity, count in zip(map(str, who), counts.tolist(), strict=True):
        forecast, state = engine.forecast(entity)["channels"]["x"]["next"], engine.state(entity)
        level = state["channels"]["x"]["level"] if state else forecast["mean"]
        entry = engine.score(entity, {"x": count})["channels"]["x"]
        chances = {f"p_{name}": p for name, p in (entry["models"] | {"served": entry["p"]}).items()}
        rows.append(forecast | chances | {"level": level, "regime": entry["regime"]})
    seen, summary = pd.DataFrame(rows), engine.scores()["x"]
    models = summary["models"]

    assert summary["events"] == 1500
    assert summary["regime_share"] == pytest.approx(np.bincount(seen["regime"], minlength=2) / 1500)
    for name in ("served", "level", "regimes"):
        assert models[name]["log_loss"] == pytest.approx(-np.log(seen[f"p_{name}"]).mean())
    assert models["served"]["rmse"] == pytest.approx(rmse(counts - seen["mean"]))
    assert models["level"]["rmse"] == pytest.approx(rmse(counts - seen["level"]), rel=0.01)
    covered = (seen["q05"] <= counts) & (counts <= seen["q95"])
    assert models["served"]["coverage_90"] == pytest.approx(covered.mean())

    rules = {
        "mean": lambda x: x.expanding().mean().shift(),
        "last": lambda x: x.shift(),
        "smoothing": lambda x: x.ewm(alpha=0.3, adjust=False).mean().shift(),
    }
    assert baselines_of(summary) == rules.keys()
    for name, rule in rules.items():
        means = pd.Series(counts).groupby(who).transform(rule).fillna(seen["mean"])
        poisson = stats.poisson(means.clip(0.1))
        low, high = poisson.interval(0.9)
        assert models[name]["rmse"] == pytest.approx(rmse(counts - means))
        assert models[name]["log_loss"] == pytest.approx(-poisson.logpmf(counts).mean(), 1e-5)
        covered = (low <= counts) & (counts <= high)
        assert models[name]["coverage_90"] == pytest.approx(covered.mean(), abs=0.005)


@pytest.mark.parametrize("faults", [[], [1500, 2200, 2900]], ids=["clean", "faulty"])
def test_every_score_of_a_measurement(faults):
    who, levels = wandering(3000, 10, seed=3)
    values = np.round(100 + 8 * levels)
    values[faults] = 5000.0
    engine = Engine(measure=["x"])
    entries = scored(engine, who, values.tolist())
    summary = engine.scores()["x"]
    assert (summary["events"], summary["doubted"]) == (3000, len(faults))
    assert summary["resolution"] == 1.0
    assert baselines_of(summary) == {"last", "smoothing"}

    # Neither an entity's first value nor a fault is scored, and the baselines skip the faults.
    seen = pd.DataFrame([entry["next"] for entry in entries]).groupby(who).shift()
    seen = seen.assign(who=who, x=values, surprise=[entry["surprise"] for entry in entries])
    seen = seen.drop(faults)
    by_entity = seen.groupby("who")["x"]
    seen["last"] = by_entity.shift()
    seen["smoothing"] = by_entity.transform(lambda x: x.ewm(alpha=0.3, adjust=False).mean().shift())
    seen = seen.dropna()
    expected = {
        "log_loss": seen["surprise"].mean(),
        "rmse": rmse(seen["x"] - seen["mean"]),
        "coverage_90": seen["x"].between(seen["q05"], seen["q95"]).mean(),
        "baseline": False,
    }
    assert summary["models"]["served"] == pytest.approx(expected, rel=1e-5)

    for name in ("last", "smoothing"):
        errors, widths, recent = seen["x"] - seen[name], [], {}
        for row, error in zip(seen.itertuples(), errors, strict=True):
            miss = recent.get(row.who, (row.q95 - row.q05) / 4)
            widths.append(miss + 0.5)
            recent[row.who] = 0.9 * miss + 0.1 * abs(error)
        laplace, model = stats.laplace(scale=widths), summary["models"][name]
        assert model["rmse"] == pytest.approx(rmse(errors), rel=1e-5)
        # The engine has to learn from the first values that the resolution is 1.
        assert model["log_loss"] == pytest.approx(-laplace.logpdf(errors).mean(), rel=0.005)
        covered = errors.abs() <= laplace.ppf(0.95)
        assert model["coverage_90"] == pytest.approx(covered.mean(), abs=0.002)


def recall_and_ndcg(ranked, basket):
    gains = 1 / np.log2(np.arange(2, 12))
    hits = [gain for gain, item in zip(gains, ranked, strict=False) if item in basket]
    return len(hits) / len(basket), sum(hits) / gains[: len(basket)].sum()


def test_the_log_loss_and_the_baselines_of_baskets():
    rng = np.random.default_rng(4)
    tastes = rng.dirichlet(12 / np.arange(1, 41), size=30)
    who = rng.integers(30, size=3000)
    baskets = [sorted({f"i{k}" for k in rng.choice(40, 5, p=tastes[e])}) for e in who]
    engine = Engine(basket=["x"])
    chances = [p for entry in scored(engine, who, baskets) for p in entry["items"].values()]
    summary = engine.scores()["x"]
    assert (summary["events"], summary["items"]) == (3000, sum(map(len, baskets)))
    assert summary["catalogue"] == len(set().union(*baskets))
    assert summary["models"]["served"]["log_loss"] == pytest.approx(-np.log(chances).mean())

    everyone, customers = Counter(), defaultdict(Counter)
    losses, rankings = defaultdict(list), defaultdict(list)
    for customer, basket in zip(who, baskets, strict=True):
        bought = customers[customer]
        for item in basket:
            share = (everyone[item] + 1) / (everyone.total() + 40)
            losses["popularity"].append(-math.log(share))
            losses["own_counts"].append(
                -math.log((bought[item] + 50 * share) / (bought.total() + 50))
            )
        if bought:
            popular = [item for item, _ in everyone.most_common()]
            rankings["popularity"].append(recall_and_ndcg(popular, basket))
            favourites = sorted(popular, key=bought.__getitem__, reverse=True)
            rankings["own_counts"].append(recall_and_ndcg(favourites, basket))
        everyone.update(basket)
        bought.update(basket)
    assert baselines_of(summary) == losses.keys()
    for name, model_losses in losses.items():
        # The engine's counts lag until a merge, and it keeps about 3% for items not yet seen.
        model = summary["models"][name]
        assert 0 < model["log_loss"] - np.mean(model_losses) < 0.05
        ranking = [model["recall_at_10"], model["ndcg_at_10"]]
        assert ranking == pytest.approx(np.mean(rankings[name], axis=0), abs=0.003)


def test_what_context_is_said_to_have_gained():
    events = [{**event, "time": None} for event in shop(4000, price=-0.08, tier=2.0)[0]]
    labels = [event["channels"]["x"] for event in events]
    engine = Engine(categorical=["x"], offers={"x": ["price"]}, covariates=["till", "tier"])
    entries = [result["channels"]["x"] for result in engine.score_many(events)]
    summary = engine.scores()["x"]
    context = summary["context"]

    # An entity's first forecast is in no result. No covariate has corrected it, so it is the blend.
    blind, issued, last = Engine(categorical=["x"]), [], {}
    for event, label, entry in zip(events, labels, entries, strict=True):
        blended = blind.score(event["entity"], {"x": label})["channels"]["x"]["p"]
        forecast = last.get(event["entity"])
        issued.append(forecast["next"].get(label, blended) if forecast else blended)
        last[event["entity"]] = entry
    without = blind.scores()["x"]["models"]["served"]["log_loss"]
    on_arrival = np.mean([entry["surprise"] for entry in entries])
    assert on_arrival < context["issued_log_loss"] - 0.05 < without - 0.07
    assert context["blend_log_loss"] == pytest.approx(without, abs=0.002)
    assert context["issued_log_loss"] == pytest.approx(-np.log(issued).mean(), abs=0.002)
    assert summary["models"]["served"]["log_loss"] == pytest.approx(on_arrival, abs=0.002)

    assert context["offers"]["price"]["deviation"] == pytest.approx(10, rel=0.05)
    assert 0.95 < sum(context["shares"].values()) <= 1  # each label's constant has the rest
    assert context["shares"]["tier"] > 0.9  # the till is noise
    (sentence,) = context_findings({"x": summary})
    assert f"{1 - on_arrival / without:.0%}" in sentence
    assert "tier" in sentence
    assert "till" not in sentence
