"""The risk of an outcome, against a simulated ward's known truth."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, log_loss, roc_auc_score

import streamcat
from streamcat import Engine as Api
from streamcat import Settings, SettingsError
from streamcat.channels.layout import stable_hash
from streamcat.channels.part import Feature
from streamcat.cli.main import main
from streamcat.engine.core import EngineCore
from streamcat.engine.pool import ThreadPool
from streamcat.logs import open_results
from streamcat.report.findings import risk_findings
from streamcat.results.columnar import decode_results, encode_results
from streamcat.risk import forest
from streamcat.risk.additive import Additive, Examples, Prior
from streamcat.risk.waiting import verdicts
from streamcat.values.batch import Batch, Text
from tests.support.streams import as_events, pieces, run
from tests.support.wards import HORIZON, HOUR, VERDICT, ward

BOTH = pytest.mark.parametrize("settings", [HORIZON, VERDICT], ids=["horizon", "verdict"])


def with_column(batch, name, column):
    return dataclasses.replace(batch, channels=batch.channels | {name: column})


@pytest.fixture(scope="module", params=[HORIZON, VERDICT], ids=["horizon", "verdict"])
def learned(request):
    simulated, engine = ward(4000, verdicts=request.param is VERDICT), EngineCore(request.param)
    return engine, simulated, engine.step(simulated.batch)


def test_the_risk_is_close_to_the_truth(learned):
    _, (_, truth, label), results = learned
    later = (np.arange(len(truth)) > len(truth) / 2) & ~np.isnan(truth)
    p, truth, label = results.risk.p[later], truth[later], label[later]
    assert roc_auc_score(label, p) > roc_auc_score(label, truth) - 0.02
    assert p.mean() == pytest.approx(truth.mean(), rel=0.12)
    assert p[p > np.quantile(p, 0.95)].mean() == pytest.approx(
        truth[p > np.quantile(p, 0.95)].mean(), rel=0.15
    )


def test_the_reasons_and_effects_are_the_true_ones(learned):
    engine, _, results = learned
    highest = [r["risk"] for r in results.part(40_000, 42_000).to_dicts() if r["risk"]["p"] > 0.45]
    assert np.mean([risk["because"][0]["name"] == "lactate" for risk in highest]) > 0.8
    assert "rhythm is AF" in {reason["words"] for risk in highest for reason in risk["because"]}
    effects = {(e["name"], e["feature"]): e for e in engine.queries.risk_summary()["effects"]}
    rhythm = dict(zip(*map(effects["rhythm", "label"].get, ("points", "effects")), strict=True))
    assert rhythm["AF"] - rhythm["sinus"] == pytest.approx(1.0, abs=0.3)
    slope = np.polyfit(*map(effects["age", "number"].get, ("points", "effects")), 1)[0]
    assert slope == pytest.approx(1 / 40, rel=0.3)
    assert max(e["importance"] for e in effects.values() if e["name"] in ("noise", "unit")) < 0.12


def test_the_summary_matches_a_direct_calculation():
    (batch, truth, label), engine = ward(2500), EngineCore(HORIZON)
    results = engine.step(batch)
    summary, known = engine.queries.risk_summary(), ~np.isnan(results.risk.p)
    scored, every_label = known & ~np.isnan(truth), label  # a row that carries a yes is not scored
    p, label = results.risk.p[scored], label[scored]
    assert summary["models"]["served"]["auroc"] == pytest.approx(roc_auc_score(label, p), abs=0.005)
    assert summary["models"]["served"]["auprc"] == pytest.approx(
        average_precision_score(label, p), abs=0.01
    )
    assert summary["observed_rate"] == pytest.approx(label.mean(), rel=0.03)

    rows = [alert.row for alert in results.alerts if alert.kind == "risk"]
    onsets = (np.isnan(truth) & known).nonzero()[0]
    assert not set(rows) & set(onsets.tolist())
    alerted = np.array(rows)
    warned = [
        alerted[
            (batch.entity.codes[rows] == batch.entity.codes[i])
            & (batch.time[i] - batch.time[rows] <= 3 * HOUR)
            & (alerted < i)
        ]
        for i in onsets
    ]
    caught = [len(found) > 0 for found in warned]
    # The summary leaves out the last few outcomes, whose events still wait.
    assert summary["alerts"]["recall"] == pytest.approx(np.mean(caught), abs=0.01)
    assert summary["alerts"]["outcomes"] == pytest.approx(len(caught), rel=0.04)
    assert summary["log_loss"] == pytest.approx(log_loss(label, p), rel=0.02)
    assert summary["mean_forecast"] == pytest.approx(p.mean(), rel=0.02)
    assert summary["alerts"]["precision"] == pytest.approx(every_label[rows].mean(), abs=0.015)
    days = (batch.time[-1] - batch.time[known][0]) / (24 * HOUR)
    assert summary["alerts"]["per_day"] == pytest.approx(len(rows) / days, rel=0.03)
    leads = [
        batch.time[i] - batch.time[min(found)]
        for i, found in zip(onsets, warned, strict=True)
        if len(found)
    ]
    assert summary["alerts"]["lead_seconds"] == pytest.approx(np.mean(leads), rel=0.02)
    so_far = roc_auc_score(label, results.n[scored])
    assert summary["models"]["events so far"]["auroc"] == pytest.approx(so_far, abs=0.01)
    groups = summary["calibration"]
    highest = np.argsort(-p)[: groups[-1]["events"] + groups[-2]["events"]]
    forecast, observed = (
        np.average([g[key] for g in groups[-2:]], weights=[g["events"] for g in groups[-2:]])
        for key in ("forecast", "observed")
    )
    assert (forecast, observed) == pytest.approx(
        (p[highest].mean(), label[highest].mean()), abs=0.02
    )
    assert 16 < summary["alerts"]["per_1000"] == pytest.approx(1000 * len(rows) / known.sum())
    assert summary["alerts"]["per_1000"] <= 20.5
    assert results.concern[rows].min() >= 1
    reasons = [alert.reason for alert in results.alerts if alert.kind == "risk"]
    assert all(reason.startswith("The chance of y within 3 h is ") for reason in reasons)
    json.dumps(summary, allow_nan=False)


@BOTH
def test_where_there_is_nothing_to_find(settings):
    batch, truth, label = ward(4000, verdicts=settings is VERDICT, effect=0.0)
    engine = EngineCore(settings)
    results = engine.step(batch)
    later = (np.arange(len(truth)) > len(truth) / 2) & ~np.isnan(truth)
    assert roc_auc_score(label[later], results.risk.p[later]) == pytest.approx(0.5, abs=0.05)
    assert np.quantile(np.abs(results.risk.p / truth - 1)[later], 0.9) < 0.35
    raised = sum(alert.kind == "risk" and later[alert.row] for alert in results.alerts)
    assert raised < 0.5 * settings.alerts.risk_per_1000 * later.sum() / 1000
    said = " ".join(risk_findings(engine.queries.risk_summary()))
    assert ("little better than chance" in said, "is highest when" in said) == (True, False)


def test_the_summary_warns_of_verdicts_that_come_beside_values():
    def findings(beside):
        engine = streamcat.Engine(VERDICT)
        for i in range(300):
            last = {"y": i % 2} | ({"lactate": 2.0 + i % 2} if beside else {})
            engine.score_many([{"entity": i, "lactate": 1.0 + i % 5}, {"entity": i, **last}])
        return " ".join(risk_findings(engine.risk()))

    assert ["gives the verdict away" in findings(beside) for beside in (0, 1)] == [False, True]


@BOTH
def test_a_later_outcome_changes_no_earlier_risk(settings):
    batch, cut = ward(600, verdicts=settings is VERDICT).batch, 5000
    said = batch.channels["y"].tolist()
    changed = with_column(batch, "y", Text.of(said[:cut] + ["1"] * (len(said) - cut)))
    first, second = (EngineCore(settings).step(own).risk.p for own in (batch, changed))
    assert not np.isnan(first[cut - 1])
    assert np.array_equal(first[:cut], second[:cut], equal_nan=True)
    assert not np.array_equal(first[cut:], second[cut:])


def test_a_verdict_does_not_show_in_its_own_risk():
    engine = EngineCore(VERDICT)
    engine.step(ward(600, verdicts=True).batch)
    tried = [engine.reader.read(2e9, {"lactate": 2.0, "y": said}, []) for said in ("0", "1")]
    no, yes = (engine.score("new", *event, remember=False)["risk"] for event in tried)
    assert no["p"] > 0
    assert no == yes


@pytest.mark.parametrize(
    ("settings", "crowded"), [(HORIZON, False), (VERDICT, False), (VERDICT, True)]
)
def test_the_same_bits_however_it_is_run(settings, crowded, monkeypatch):
    monkeypatch.setattr(forest, "_FEWEST_OUTCOMES", 30)
    monkeypatch.setattr("streamcat.risk.trees._NOISE_STRENGTH", 0.0)  # even these few give trees
    monkeypatch.setattr(forest, "_LAG_EVENTS", (500, 500))
    if crowded:
        monkeypatch.setattr(verdicts, "_MAX_BYTES", 0)
        monkeypatch.setattr(verdicts, "_FEWEST_ROWS", 250)
    batch, alone = ward(350, verdicts=settings is VERDICT).batch, EngineCore(settings)
    expected = run(alone, [batch])
    assert expected[-1]["risk"]["p"]
    summary = alone.queries.risk_summary()
    assert ("passed_over" in [warning["kind"] for warning in summary["warnings"]]) == crowded
    assert summary["trees"] or crowded

    engine, results = EngineCore(settings, max_entities=5), []
    for number, piece in enumerate(pieces(batch, 400)):
        engine.peek(piece)
        if number % 3:
            results += run(engine, [piece])
        for event in () if number % 3 else as_events(piece):
            time, values = engine.reader.read(event["time"], event["channels"], [])
            results.append(engine.score(event["entity"], time, values, remember=True))
        if number % 4 == 0:
            engine = EngineCore.restore(
                engine.snapshot(), pool=ThreadPool(1 + number % 3), max_entities=9
            )
    assert json.dumps(results) == json.dumps(expected)
    assert engine.queries.describe(results[-1]["entity"])["risk"] == results[-1]["risk"]


def test_the_wire_and_the_files_carry_it(learned, tmp_path):
    engine, _, results = learned
    for part in (results.part(0, 300), results.part(40_000, 40_300)):
        assert decode_results(encode_results(part)).to_dicts() == part.to_dicts()
        with open_results(tmp_path / "r.jsonl", engine.settings) as out:
            out.write(part)
        assert (
            list(map(json.loads, (tmp_path / "r.jsonl").read_text().splitlines()))
            == part.to_dicts()
        )
    with open_results(tmp_path / "r.csv", engine.settings) as out:
        out.write(part)
    first, risk = pd.read_csv(tmp_path / "r.csv", dtype=str).iloc[0], part.risk.at(0)
    assert list(first.index[-4:]) == ["risk.p", "risk.because", "risk.model", "risk.problem"]
    assert (float(first["risk.p"]), first["risk.model"]) == (risk["p"], risk["model"])
    assert first["risk.because"] == "; ".join(reason["words"] for reason in risk["because"])


def test_a_fault_does_not_wreck_the_risk(learned):
    engine, *_ = learned
    calm = {"lactate": 1.0, "noise": 0.0, "rhythm": "sinus"}
    for hour in range(3):
        engine.score("calm", *engine.reader.read(2e9 + hour * HOUR, calm, []), remember=True)

    def next_risk(lactate):
        event = engine.reader.read(2e9 + 3 * HOUR, calm | {"lactate": lactate}, [])
        return engine.score("calm", *event, remember=False)["risk"]["p"]

    for fault in (-999, 65_535):
        assert next_risk(fault) == pytest.approx(next_risk(None), rel=0.3)


def test_forget_leaves_none_of_an_entitys_events():
    engine, batch = EngineCore(HORIZON), ward(400).batch
    engine.step(batch)
    names = (batch.entity.tolist()[-1], batch.entity.tolist()[-300], "p399")
    keys = [np.uint64(stable_hash(name)).tobytes() for name in names]

    def stored():
        return engine.shared_state() + b"".join(engine.entities.store.entities.values())

    assert keys[0] in stored()
    for name in names:
        engine.forget(name)
    assert not any(key in stored() for key in keys)
    assert engine.step(ward(50, seed=1).batch).risk.p.min() > 0


def test_the_running_fit_agrees_with_scikit_learn():
    rng, kinds = np.random.default_rng(0), [Feature("a", ""), Feature("b", "")]
    x = rng.normal(size=(20_000, 2)).astype(np.float32)
    y = (rng.random(len(x)) < 1 / (1 + np.exp(1 - np.abs(x[:, 0]) - x[:, 1]))).astype(float)
    x[:500, 1] = x[:500, 1].clip(-1, 0.5)  # so that the knots have to move

    def examples(rows):
        return Examples(x[rows], y[rows], np.ones(len(y[rows])), np.zeros(len(y[rows])))

    model, prior = Additive.blank(2), Prior(kinds, np.zeros(2), 1.0)
    model.refit(examples(slice(500)), prior)
    for start in range(500, len(x), 250):
        if start in (750, 2000):
            model.move_knots(x[start : start + 2000], kinds)
            model.solve(prior)
        model.add(examples(slice(start, start + 250)), 1.0, prior)
    design = model.basis.design(x)
    exact = LogisticRegression(C=10).fit(design[:, 1:], y).decision_function(design[:, 1:])
    assert np.abs(design @ model.weights - exact).mean() < 0.04


def test_outcomes_that_repeat_foretell_each_other():
    rng = np.random.default_rng(0)
    rates = rng.gamma(1.0, 1 / 30, 1500)
    who = np.repeat(np.arange(1500), rng.poisson(rates * 400))
    days = rng.random(len(who)) * 400
    who, days = who[days.argsort()], np.sort(days)
    columns = {"spent": rng.normal(size=len(who)), "bought": Text.of(["1"] * len(who))}
    engine = EngineCore(Settings(measure=["spent"], risk={"outcome": "bought", "horizon": "30d"}))
    p = engine.step(Batch(Text.of(map(str, who)), days * 86_400, columns)).risk.p
    truth, later = 1 - np.exp(-30 * rates[who]), days > 250
    assert np.corrcoef(p[later], truth[later])[0, 1] > 0.8
    assert p[later].mean() == pytest.approx(truth[later].mean(), rel=0.05)


@pytest.mark.parametrize(
    ("outcome", "flags", "message"),
    [
        ("0", "--time t --horizon 2s", "has never been yes"),
        ("1", "--time t --horizon 2s", "has always been yes"),
        ("{last}", "", "has always been yes"),
        ("{odd}", "", "give a horizon"),
        ("0", "--time t --horizon 9w", "No event's horizon has passed"),
        ("0", "--horizon 2s", "a horizon needs times"),
        ("0", "--time t --horizon soon", "must be a length of time"),
    ],
)
def test_an_outcome_that_cannot_teach_gets_a_message(outcome, flags, message, tmp_path, capsys):
    said = (outcome.format(last="alive" * (t % 5 == 4), odd=t // 5 % 2) for t in range(600))
    who = (lambda t: 0) if "horizon" in flags else (lambda t: t // 5)
    rows = [f"{who(t)},{t},{t % 7},{y}" for t, y in enumerate(said)]
    Path(log := tmp_path / "log.csv").write_text("\n".join(["e,t,x,y", *rows]))
    code = main(f"replay {log} --entity e --measure x --risk y --no-graph {flags}".split())
    assert message in capsys.readouterr().err
    assert code == 2 * (message[0] in "am")


def test_until_it_is_ready_it_says_so():
    engine = Api(measure=["x"], risk={"outcome": "y", "horizon": "1h"})
    assert "needs times" in engine.score("a", {"x": 1})["risk"]["note"]
    note = "Still learning: the risk needs 10 cases with y, and has seen 0."
    assert engine.score("a", {"x": 1}, 5.0)["risk"] == {"p": None, "because": [], "note": note}
    assert not engine.risk()["ready"]
    with pytest.raises(SettingsError, match="named twice, under measure and risk"):
        Api(measure=["x"], risk={"outcome": "x"})
