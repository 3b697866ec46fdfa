"""Outcomes as they really come: late, not at all, in odd words, and from one noisy bed."""

import dataclasses
import json

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from streamcat import Engine, Settings, SettingsError
from streamcat.cli.main import main
from streamcat.engine.core import EngineCore
from streamcat.values.batch import Batch, Text
from tests.support.streams import as_events
from tests.support.wards import HORIZON, HOUR, VERDICT, ward


def with_risk(settings=HORIZON, alerts=None, **risk):
    table = settings.to_dict()
    return Settings.from_dict(
        table | {"risk": table["risk"] | risk, "alerts": table["alerts"] | (alerts or {})}
    )


def kinds(engine):
    return {
        warning["kind"]: warning["message"] for warning in engine.queries.risk_summary()["warnings"]
    }


def later_auroc(p, truth, label):
    later = (np.arange(len(truth)) > len(truth) / 2) & ~np.isnan(truth)
    return roc_auc_score(label[later], p[later])


def score(engine, entity, values, time, remember=True):
    return engine.score(entity, *engine.reader.read(time, values, []), remember)


@pytest.fixture(scope="module")
def simulated():
    return ward(2000)


@pytest.fixture(scope="module")
def trained(simulated):
    engine = EngineCore(HORIZON)
    p = engine.step(simulated.batch).risk.p
    return engine.snapshot(), p, float(simulated.batch.time[-1])


@pytest.mark.parametrize("delay", ["3d", None])
def test_late_outcomes_teach_as_prompt_ones_do_or_are_named(simulated, trained, delay):
    batch, truth, label = simulated
    order = np.argsort(batch.time + 70 * HOUR * np.isnan(truth), kind="stable")
    engine = EngineCore(with_risk(delay=delay))
    results = engine.step(batch[order])
    late = [result for result in results.to_dicts() if "problems" in result]
    if delay:
        auroc = later_auroc(results.risk.p[np.argsort(order)], truth, label)
        assert auroc > later_auroc(trained[1], truth, label) - 0.01
        assert not late
        assert not kinds(engine).keys() & {"late_outcomes", "outcomes_stopped"}
    else:
        assert len(late) > 0.9 * np.isnan(truth).sum()
        assert "--outcome-delay 3d" in kinds(engine)["late_outcomes"]
        assert f"{len(late):,} outcomes" in kinds(engine)["late_outcomes"]


def test_a_program_is_told_once_through_logging(simulated, caplog):
    batch, truth, _ = simulated
    engine = Engine(HORIZON)
    for event in as_events(
        batch[np.argsort(batch.time + 70 * HOUR * np.isnan(truth), kind="stable")][:4000]
    ):
        engine.score(event["entity"], event["channels"], event["time"])
    assert ["--outcome-delay 3d" in record.message for record in caplog.records] == [True]
    assert "--outcome-delay 3d" in engine.risk()["note"]


def test_when_outcomes_stop_it_says_so_and_does_not_learn_that_all_is_well(simulated, trained):
    engine, (batch, truth, label) = EngineCore.restore(trained[0]), simulated
    span = batch.time[-1] - batch.time[0] + HOUR
    renamed = Text([f"{name}b" for name in batch.entity.values], batch.entity.codes)
    again = dataclasses.replace(batch, entity=renamed, time=batch.time + span)
    p = engine.step(again[~np.isnan(truth)]).risk.p
    assert "have stopped arriving" in kinds(engine)["outcomes_stopped"]
    assert engine.queries.risk_summary()["models"] == {}
    assert p[-5000:].mean() == pytest.approx(label[~np.isnan(truth)][-5000:].mean(), rel=0.25)
    engine.step(dataclasses.replace(batch, time=batch.time + 2 * span)[:3000])
    assert "have come again" in kinds(engine)["outcomes_stopped"]


@pytest.mark.parametrize("clock_ahead", [0.0, 400 * 24 * HOUR])
def test_one_bed_that_reports_every_second_costs_the_others_little(simulated, trained, clock_ahead):
    batch, truth, label = simulated
    half, seconds = len(batch) // 2, 3 * 3600
    engine = EngineCore(HORIZON)
    engine.step(batch[:half])
    calm = {
        "lactate": np.full(seconds, 0.5),
        "noise": np.zeros(seconds),
        "y": Text.of([None] * (seconds - 1) + ["yes"]),
    }
    calm |= {
        name: Text.of([value] * seconds)
        for name, value in (("rhythm", "sinus"), ("age", "40"), ("unit", "A"))
    }
    times = batch.time[half] - seconds + np.arange(seconds) + clock_ahead
    engine.step(Batch(Text.of(["fast"] * seconds), times, calm))
    results = engine.step(batch[half:])
    p = np.r_[trained[1][:half], results.risk.p]
    assert later_auroc(p, truth, label) > later_auroc(trained[1], truth, label) - 0.005
    assert p[half:].mean() == pytest.approx(trained[1][half:].mean(), rel=0.05)
    assert sum(alert.kind == "risk" for alert in results.alerts) == pytest.approx(
        0.02 * len(results), rel=0.2
    )


def test_several_risks_give_what_each_would_alone(simulated, trained):
    soon, later = (
        {"outcome": "y", "horizon": "3h", "name": "soon"},
        {"outcome": "y", "horizon": "9h", "name": "later"},
    )
    engine = Engine(**HORIZON.to_dict() | {"risk": [soon, later]})
    events = as_events(simulated.batch[:6000])
    results = engine.score_many(events[:-50]) + [
        engine.score(e["entity"], e["channels"], e["time"]) for e in events[-50:]
    ]
    assert np.array_equal(
        np.array([r["risk"]["p"] for r in results], float), trained[1][:6000], equal_nan=True
    )
    assert all(r["risk"] == r["risks"]["soon"] for r in results)
    assert np.mean([r["risks"]["later"]["p"] > r["risk"]["p"] for r in results[-2000:]]) > 0.9
    assert {a["channel"] for r in results for a in r["alerts"] if a["kind"] == "risk"} == {
        "soon",
        "later",
    }
    assert engine.risk("later")["question"] == "y within 9 h"
    assert engine.state(results[-1]["entity"])["risks"] == results[-1]["risks"]
    with pytest.raises(SettingsError, match="give each"):
        Engine(measure=["x"], risk=[{"outcome": "y"}, {"outcome": "y", "horizon": "1h"}])


def test_exclude_and_monotone_hold_exactly(simulated):
    engine = EngineCore(
        with_risk(exclude=["elapsed", "ordering", "age"], monotone={"noise": "up", "lactate": "up"})
    )
    results = engine.step(simulated.batch)
    assert engine.queries.risk_summary()["trees"]
    names = {
        reason["name"] for result in results.to_dicts() for reason in result["risk"]["because"]
    }
    assert not names & {"timing", "age"}
    end, usual = simulated.batch.time[-1], {"lactate": 1.2, "noise": 0.0, "rhythm": "AF", "age": 50}
    score(engine, "new", usual, end)

    def risks(name, values):
        return [
            score(engine, "new", usual | {name: value}, end + HOUR, False)["risk"]["p"]
            for value in values
        ]

    assert len(set(risks("age", [20, 50, 95]))) == 1
    for name, values in (
        ("noise", np.linspace(-3.01, 3, 60)),
        ("lactate", np.geomspace(0.2, 30, 60)),
    ):
        assert (np.diff(risks(name, values)) >= -1e-7).all()
    with pytest.raises(SettingsError, match="did you mean"):
        EngineCore(with_risk(exclude=["lactat"]))


def test_reasons_lead_with_values_and_quote_the_chart(simulated, trained):
    engine, end = EngineCore.restore(trained[0]), trained[2]
    for hour, lactate in enumerate([1.0, 1.0, 1.1, 1.0, 17.0, 17.0, 17.0]):
        risk = score(engine, "sick", {"lactate": lactate, "rhythm": "sinus"}, end + hour * HOUR)[
            "risk"
        ]
        if lactate == 17.0:  # at once, and also when it stays the same
            assert risk["p"] > 0.2
            assert "17" in risk["because"][0]["words"]
    for later in ({"rhythm": "sinus"}, {"lactate": -999}):
        words = score(engine, "sick", later, end + 9 * HOUR, False)["risk"]["because"][0]["words"]
        assert words in ("lactate was 17, 3 h ago", "lactate has averaged 6.82")
    for result in engine.step(ward(200, seed=1).batch).to_dicts():
        assert "timing" not in [reason["name"] for reason in result["risk"]["because"]][:-1]


def test_an_entity_does_not_look_safe_just_after_an_outcome(trained):
    engine, end, sick = (
        EngineCore.restore(trained[0]),
        trained[2],
        {"lactate": 3.5, "rhythm": "AF", "age": 85},
    )
    risks = {}
    for name, outcome in (("had one", "yes"), ("had none", None)):
        for hour in range(4):
            risks[name] = score(
                engine, name, sick | {"y": outcome if hour == 2 else None}, end + hour * HOUR
            )["risk"]["p"]
    assert risks["had one"] >= 0.95 * risks["had none"] > 0.2


@pytest.mark.parametrize(
    ("alerts", "key", "expected"),
    [
        ({"risk_per_day": 3}, "per_day", 3),
        ({"risk_per_1000": 5}, "per_1000", 5),
        ({"risk_above": 0.4}, "threshold", 0.4),
    ],
)
@pytest.mark.parametrize("settings", [HORIZON, VERDICT], ids=["horizon", "verdict"])
def test_each_kind_of_budget_is_kept(settings, alerts, key, expected):
    engine = EngineCore(with_risk(settings, alerts, trees=False))
    results = engine.step(ward(2000, verdicts=settings is VERDICT).batch)
    # An entity alerts once before its verdict, so that there may be too few who could.
    assert (
        (0.75 if settings is HORIZON else 0.6) * expected
        < engine.queries.risk_summary()["alerts"][key]
        < 1.1 * expected
    )
    lowest = min(results.risk.p[alert.row] for alert in results.alerts if alert.kind == "risk")
    assert lowest >= alerts.get("risk_above", 0.0)


def replay(tmp_path, capsys, rows, flags):
    (log := tmp_path / "log.csv").write_text("\n".join(["e,t,x,y", *rows, ""]))
    assert (
        main(f"replay {log} --entity e --time t --measure x --no-graph --json {flags}".split()) == 0
    )
    output = capsys.readouterr()
    return json.loads(output.out)["risk"], output.err


def test_words_for_yes(tmp_path, capsys):
    words = ["Positive", "Not detected", "Pending", "contaminated"]
    rows = [
        row
        for i in range(400)
        for row in (f"{i},{2 * i},{i % 4},", f"{i},{2 * i + 1},,{words[i % 4]}")
    ]
    risk, told = replay(tmp_path, capsys, rows, "--risk y")
    assert risk["observed_rate"] == pytest.approx(2 / 3, abs=0.02)
    assert "taken as yes: 'contaminated' (100)" in told
    risk, told = replay(tmp_path, capsys, rows, "--risk y --yes positive")
    assert risk["observed_rate"] == pytest.approx(1 / 3, abs=0.02)
    assert "taken as yes" not in told


def test_notices_of_a_log_that_cannot_mean_what_was_asked(tmp_path, capsys):
    rows = [f"{i},{t},{t + i % 3}," for t in range(3) for i in range(80)] + [
        f"{i},99,,{i % 2}" for i in range(80)
    ]
    assert "came after the last event with values" in replay(tmp_path, capsys, rows, "--risk y")[1]
    risk, told = replay(tmp_path, capsys, rows, "--risk x2 --risk y --horizon 1s --horizon 2s")
    assert (risk["question"], told.count("[[risk]]")) == ("y within 2 s", 2)
    runs = [f"{t % 20},{t},{t % 7},{int(t % 20 == t // 200)}" for t in range(4000)]
    assert "--event-id" in replay(tmp_path, capsys, runs, "--risk y --horizon 100s")[1]
