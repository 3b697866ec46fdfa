"""What a result promises."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from tests.support.streams import MIXED, label_batch, mixed_batch, run

ONE = Settings(categorical=["x"])


def test_p_is_exactly_what_the_previous_forecast_gave():
    previous, label_sets = {}, set()
    for result in run(EngineCore(MIXED), [mixed_batch(6000, entities=300)]):
        json.dumps(result, allow_nan=False)
        for name, channel in result["channels"].items():
            assert channel["surprise"] == pytest.approx(-math.log(channel["p"]))
            if name == "alarms":
                continue
            assert sum(channel["next"].values()) + channel["next_other"] == pytest.approx(1, 1e-12)
            if before := previous.get((result["entity"], name)):
                p, masses = channel["p"], [*before["next"].values(), before["next_other"]]
                assert p == before["next"].get(channel["value"], before["next_other"])
                assert channel["tail"] == pytest.approx(sum(m for m in masses if m <= p))
            previous[result["entity"], name] = channel
            label_sets.add(frozenset(channel["next"]))
    assert any("i9" in labels and "i6" not in labels for labels in label_sets), "no label moved"


def test_a_first_event_is_scored_without_knowing_its_own_label():
    def last_p(label):
        batch = label_batch([*"aab" * 30, label], [*range(90), "new"])
        return EngineCore(ONE).step(batch).channels["x"].p[-1]

    assert last_p("a") + last_p("b") + last_p("never seen") == pytest.approx(1, 1e-12)


def test_a_result_lists_only_the_labels_seen_so_far():
    results = run(EngineCore(ONE), [label_batch(["a", None, "b", "a", "c"])])
    listed = ["".join(r["channels"]["x"]["next"]) if r["channels"] else None for r in results]
    assert listed == ["a", None, "ab", "ab", "abc"]


def test_a_peek_gives_what_scoring_would():
    engine, events = EngineCore(MIXED), mixed_batch(520, entities=200)
    engine.step(events[:500])
    for row in range(500, 520):
        event = events[row : row + 1]
        assert engine.peek(event).to_dicts() == engine.step(event).to_dicts()


@pytest.mark.parametrize("phi", ["diagonal", "full"])
@pytest.mark.parametrize("lead", [[], ["b", "c"]])
def test_twenty_thousand_equal_labels_then_a_new_one(phi, lead):
    labels = [*lead, *["a"] * 20_000, "new", *["a"] * 20]
    channel = (
        EngineCore(Settings(categorical=["x"], phi=phi)).step(label_batch(labels)).channels["x"]
    )
    assert np.isfinite(channel.next).all()
    assert channel.p[-22] > 0.998
    assert 1e-6 < channel.p[-21] < 1e-3
    assert channel.p[-1] > 0.95


def test_frequent_labels_are_modelled_even_if_they_come_late():
    rng = np.random.default_rng(0)
    noise = [f"once {i}" for i in range(30_000)]
    late = [rng.choice(["x", "y"]) if i > 20_000 and i % 2 else n for i, n in enumerate(noise)]
    engine = EngineCore(ONE)
    last = run(engine, [label_batch(late, rng.integers(5, size=len(late)))])[-1]["channels"]["x"]
    assert len(last["next"]) == ONE.max_labels
    assert [last["next"]["x"], last["next"]["y"]] == pytest.approx([0.25, 0.25], abs=0.1)
    assert engine.queries.scores()["x"]["labels"] == pytest.approx(len(set(late)), rel=0.03)
    assert len(engine.shared_state()) < 8e6


def test_one_channel_helps_to_predict_another():
    cause = np.random.default_rng(0).integers(3, size=3000)
    batch = label_batch(np.roll(cause, 1))
    batch.channels["cause"] = label_batch(cause).channels["x"]
    results = EngineCore(Settings(categorical=["x", "cause"]), details=True).step(batch)
    assert results.channels["x"].surprise[1000:].mean() < 0.05
    assert results.channels["x"].details["models.mtd"][1000:].mean() > 0.9
    assert results.channels["cause"].surprise[1000:].mean() == pytest.approx(math.log(3), abs=0.02)


def test_the_summary_agrees_with_scores_computed_from_the_results():
    rng = np.random.default_rng(0)
    who = rng.integers(30, size=4000)
    labels = np.where(rng.random(4000) < 0.6, who % 3, rng.integers(3, size=4000))
    engine, previous, rows = EngineCore(ONE, details=True), {}, []
    results = run(engine, [label_batch(labels, who)])
    for result in results:
        channel = result["channels"]["x"]
        if result["entity"] in previous:
            rows.append([previous[result["entity"]].get(str(k), 0.0) for k in range(3)])
        else:
            rows.append([1 / 3] * 3)  # a first forecast is not in the results; 30 of 4,000
        previous[result["entity"]] = channel["next"]
    forecasts, models = np.array(rows), engine.queries.scores()["x"]["models"]
    expected = {
        "brier": np.square(forecasts - np.eye(3)[labels]).sum(axis=1).mean(),
        "accuracy": np.mean(forecasts.argmax(axis=1) == labels),
        "auroc": np.average(
            [roc_auc_score(labels == k, forecasts[:, k]) for k in range(3)],
            weights=np.bincount(labels),
        ),
    }
    assert {name: models["served"][name] for name in expected} == pytest.approx(expected, abs=0.005)
    sharing = math.log(3 * 2 * 1) / 4000  # each label's first event shared next_other
    for name in ("latent", "own_markov_1"):
        loss = -np.log([result["channels"]["x"]["models"][name] for result in results]).mean()
        assert models[name]["log_loss"] == pytest.approx(loss + sharing, abs=1e-5)


def test_a_baseline_is_the_count_it_claims_to_be():
    labels = list("abacabaabcab")
    details = EngineCore(ONE, details=True).step(label_batch(labels)).channels["x"].details
    seen, frequency = labels[:-1], details["models.frequency"][-1]
    expected = (seen.count("b") + 2 * frequency) / (len(seen) + 2)
    assert details["models.own_frequency"][-1] == pytest.approx(expected)


def test_forecasts_beat_the_best_simple_baseline_on_real_logs(data):
    logs = {
        "cracker.csv": ("household", "choice", 0.593),
        "icu_rhythm.csv": ("subject_id", "rhythm", 0.372),
        "sepsis.csv": ("case_id", "activity", 1.306),
        "heartbeats.csv": ("record", "aami", 0.250),
    }
    ratios = []
    for name, (entity, column, baseline) in logs.items():
        log = pd.read_csv(data / name, dtype=str, keep_default_na=False)
        results = EngineCore(ONE).step(label_batch(log[column], log[entity]))
        ratios.append(results.channels["x"].surprise[results.n > 1].mean() / baseline)
    assert max(ratios) < 1
    assert np.mean(ratios) < 0.95


def test_an_entity_of_three_labels_takes_under_eight_kilobytes():
    engine = EngineCore(ONE)
    engine.step(label_batch("abc"))
    engine.snapshot()
    assert len(engine.entities.store.get(["one"])["one"]) < 8000
