"""`streamcat evaluate`, against scikit-learn and counts by hand on the results of a replay."""

import hashlib
import json

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics
from sklearn.linear_model import LogisticRegression

from streamcat.cli.main import main
from tests.support.shop import DAY, payments, with_lone_verdicts
from tests.support.streams import as_events
from tests.support.wards import HOUR, ward

WARD = (
    "--entity entity --time time --measure lactate,noise --categorical rhythm --covariates age"
    " --particles 16"
)
SHOP = (
    "--entity entity --time time --risk fraud --event-id payment --maturity 2d --party terminal"
    " --amount amount"
)


def frame_of(events):
    return pd.DataFrame(
        [{"entity": e["entity"], "time": e["time"], **e["channels"]} for e in events]
    )


@pytest.fixture
def run(tmp_path, capsys):
    def run(frame, flags, command="evaluate", code=0):
        frame.to_csv(tmp_path / "log.csv", index=False)
        out = f"--no-graph --out {tmp_path}/out.parquet" if command == "replay" else "--json"
        assert main([command, str(tmp_path / "log.csv"), *flags.split(), *out.split()]) == code
        output = capsys.readouterr()
        if command == "replay":
            return pd.read_parquet(tmp_path / "out.parquet")
        return output.err if code else json.loads(output.out)

    return run


@pytest.fixture(scope="module")
def beds():
    frame = frame_of(as_events(ward(1200).batch))
    return frame.assign(news=(frame.lactate * 2).round(), half=frame.entity.str[-1].astype(int) % 2)


def kinds(found):
    return {warning["kind"] for warning in found["warnings"]}


def values(figures):
    return {name: figure and figure["value"] for name, figure in figures.items()}


def alerted(results):
    return results.alerts.map(lambda alerts: any(alert["kind"] == "risk" for alert in alerts))


def test_every_figure_of_a_horizon(run, beds, tmp_path):
    flags = f"{WARD} --risk y --horizon 3h"
    results = run(beds, flags, "replay")
    found = run(beds, f"{flags} --against news --by half,month --report {tmp_path}/report.html")
    ahead = beds.time.where(beds.y == "yes").groupby(beds.entity).transform("min") - beds.time
    rows = beds.assign(
        p=results["risk.p"], alert=alerted(results), ahead=ahead, label=ahead <= 3 * HOUR
    )
    rows = rows.assign(
        gap=rows.groupby("entity").time.diff(),
        elapsed=rows.time - rows.groupby("entity").time.transform("min"),
    )
    rows = rows[rows.p.notna() & rows.y.isna() & (rows.time + 3 * HOUR <= beds.time.max())]
    alerts, outcomes = rows[rows.alert], rows[rows.label].entity.nunique()
    true = alerts[alerts.label]
    log_odds = np.log(rows.p / (1 - rows.p)).to_frame()
    assert (found["events"], found["entities"], found["outcomes"]) == (len(beds), 1200, outcomes)
    assert found["scored"] + sum(found["left_out"].values()) == beds.y.isna().sum()
    risk = values(found["models"]["risk"])
    assert risk.pop("calibration_slope") == pytest.approx(
        LogisticRegression(C=1e9).fit(log_odds, rows.label).coef_[0, 0], abs=0.005
    )
    assert risk == pytest.approx(
        {
            "auroc": metrics.roc_auc_score(rows.label, rows.p),
            "auprc": metrics.average_precision_score(rows.label, rows.p),
            "log_loss": metrics.log_loss(rows.label, rows.p),
            "brier": metrics.brier_score_loss(rows.label, rows.p),
            "mean_forecast": rows.p.mean(),
            "observed_rate": rows.label.mean(),
            "forecast_over_observed": rows.p.mean() / rows.label.mean(),
            "caught": true.entity.nunique() / outcomes,
            "alerts": len(alerts),
            "alerts_per_day": len(alerts) / np.ptp(rows.time) * DAY,
            "alerts_per_100_entity_days": 100 * len(alerts) / rows.gap.sum() * DAY,
            "alerts_per_true_alert": len(alerts) / len(true),
            "precision": len(true) / len(alerts),
            "lead_seconds": true.groupby("entity").ahead.max().median(),
            "first_alert_lead_seconds": alerts[alerts.entity.isin(true.entity)]
            .groupby("entity")
            .ahead.max()
            .median(),
        },
        rel=1e-6,
    )
    for model in ("news", "elapsed"):
        auroc = metrics.roc_auc_score(rows.label, rows[model])
        assert found["models"][model]["auroc"]["value"] == pytest.approx(auroc)
        assert found["differences"][model]["auroc"]["value"] == pytest.approx(risk["auroc"] - auroc)
        assert found["models"][model]["alerts"]["value"] == pytest.approx(len(alerts), rel=0.15)
        assert found["models"][model]["log_loss"] is None
    odd = rows[rows.half == 1]
    assert found["by"]["half"]["1"]["risk"]["auroc"]["value"] == pytest.approx(
        metrics.roc_auc_score(odd.label, odd.p)
    )
    assert sum(size["events"] for size in found["subgroups"]["month"].values()) == len(rows)
    for row, benefit in zip(found["thresholds"], found["decision_curve"], strict=True):
        is_flagged, odds = rows.p >= row["threshold"], row["threshold"] / (1 - row["threshold"])
        assert row["sensitivity"]["value"] == pytest.approx(
            metrics.recall_score(rows.label, is_flagged)
        )
        assert row["specificity"]["value"] == pytest.approx(
            metrics.recall_score(~rows.label, ~is_flagged)
        )
        net = (is_flagged & rows.label).mean() - odds * (is_flagged & ~rows.label).mean()
        assert benefit["net_benefit"]["value"] == pytest.approx(net)
    groups = found["calibration"]
    assert sum(g["events"] * g["observed"]["value"] for g in groups) == pytest.approx(
        rows.label.sum()
    )
    assert all(f["low"] <= f["value"] <= f["high"] for f in found["models"]["risk"].values())
    assert kinds(found) <= {"clock"}
    assert found["log"]["sha256"] == hashlib.sha256((tmp_path / "log.csv").read_bytes()).hexdigest()
    assert "Can this be trusted?" in (tmp_path / "report.html").read_text()


def test_verdicts_on_entities(run):
    frame, flags = frame_of(as_events(ward(500, verdicts=True).batch)), f"{WARD} --risk y"
    frame = frame[frame.time < frame.time.max() - 50 * HOUR].reset_index(drop=True)
    results, found = run(frame, flags, "replay"), run(frame, flags)
    rows = frame.assign(
        p=results["risk.p"], label=frame.y.astype(float).groupby(frame.entity).transform("max")
    )
    rows = rows[rows.y.isna() & rows.p.notna()]
    assert found["left_out"]["no_verdict"] == rows.label.isna().sum() > 0
    rows = rows.dropna(subset="label")
    risk, last = values(found["models"]["risk"]), rows.groupby("entity").tail(1)
    assert risk["auroc"] == pytest.approx(metrics.roc_auc_score(rows.label, rows.p))
    assert risk["auroc_at_last_event"] == pytest.approx(metrics.roc_auc_score(last.label, last.p))


def test_verdicts_on_single_events(run):
    events = payments(7000)
    frame, flags = (
        frame_of(events).rename(columns={"verdict time": "known"}),
        f"{SHOP} --verdict-time known",
    )
    results, found = run(frame, flags, "replay"), run(frame, f"{flags} --top 10")
    rows = frame.assign(p=results["risk.p"], alert=alerted(results), day=frame.time // DAY)
    rows = rows[rows.p.notna() & (rows.time + 2 * DAY <= frame.time.max())]
    frauds, risk = rows[rows.fraud == 1], values(found["models"]["risk"])
    by_card = (
        rows.groupby(["day", "entity"])[["p", "fraud"]].max().sort_values("p", ascending=False)
    )
    assert risk["auprc"] == pytest.approx(metrics.average_precision_score(rows.fraud, rows.p))
    assert risk["amount_caught"] == pytest.approx(
        frauds.amount[frauds.alert].sum() / frauds.amount.sum()
    )
    assert risk["precision_at_top"] == pytest.approx(
        by_card.groupby("day").head(10).groupby("day").fraud.mean().mean()
    )
    sent = [event for event in with_lone_verdicts(events) if event["time"] <= frame.time.max()]
    assert values(run(frame_of(sent), f"{SHOP} --top 10")["models"]["risk"]) == risk


def test_channels_without_any_risk(run, beds, tmp_path, capsys):
    frame = beds[:3000].assign(calls=beds.news[:3000].fillna(0).astype(int), item=beds.unit[:3000])
    flags = f"{WARD} --count calls --bins news=2,4 --basket item"
    found = run(frame, f"{flags} --report {tmp_path}/report.html")
    assert (found["outcomes"], found["models"], found["warnings"]) == (None, {}, [])
    main(["replay", str(tmp_path / "log.csv"), *flags.split(), "--json", "--no-graph"])
    for name, entry in json.loads(capsys.readouterr().out)["channels"].items():
        own, losses = (
            found["channels"][name],
            {m: s["log_loss"] for m, s in entry["models"].items()},
        )
        best = min(losses[model] for model, scores in entry["models"].items() if scores["baseline"])
        assert own["log_loss"]["value"] == pytest.approx(losses["served"], abs=1e-3)
        assert own["against_baseline"]["value"] == pytest.approx(losses["served"] - best, abs=2e-3)


def test_other_settings_and_a_later_start(run, beds, tmp_path):
    (other := tmp_path / "other.toml").write_text('measure = ["noise"]')
    since = beds.time.median()
    found = run(beds, f"{WARD} --risk y --horizon 3h --versus {other} --since {since}")
    assert found["differences"]["versus"]["auroc"]["low"] > 0.1
    assert found["left_out"]["before_since"] == (beds.y.isna() & (beds.time < since)).sum()
    assert found["channels"]["noise"]["against_versus"]["value"] == pytest.approx(0, abs=0.01)
    other.write_text("[graph]\nlags = 2")
    same = run(beds[:4000], f"{WARD} --risk y --horizon 3h --versus {other}")
    assert same["differences"]["versus"]["auroc"] == {"value": 0, "low": 0, "high": 0}


def test_what_it_warns_of(run, beds):
    flags, rng = f"{WARD} --risk y --horizon 3h", np.random.default_rng(0)
    ahead = beds.time.where(beds.y == "yes").groupby(beds.entity).transform("min") - beds.time
    coded = beds.assign(
        code=ahead.notna().map({True: "A41", False: "J18"}),
        drug=(ahead <= 2 * HOUR).map({True: 1.0}),
    )
    leaks = run(coded, f"{flags} --covariates code --measure drug")["warnings"]
    assert {w["message"].split()[0] for w in leaks if w["kind"] == "leak"} == {"'code'", "'drug'"}
    assert "few_outcomes" in kinds(run(beds[:2500], flags))
    stopped = run(beds[beds.y.isna() | (beds.time < beds.time.median())], flags)
    assert "outcomes_stopped" in kinds(stopped)
    assert stopped["models"]["risk"]["forecast_over_observed"]["value"] == pytest.approx(
        1, abs=0.25
    )
    # In one half of the ward, most outcomes go unrecorded.
    hidden = beds[beds.y.isna() | (beds.half == 0) | (rng.random(len(beds)) < 0.3)]
    assert "where half is 1" in " ".join(
        w["message"] for w in run(hidden, f"{flags} --by half")["warnings"]
    )
    noise = frame_of(as_events(ward(2000, effect=0.0).batch))
    assert kinds(run(noise, flags)) & {"chance", "clock"}


def test_awkward_logs_get_a_message_or_a_null(run, beds, tmp_path):
    flags, few = f"{WARD} --risk y --horizon 3h --report {tmp_path}/report.html", beds[:3000]
    assert "'mews'" in run(few, f"{flags} --against mews", code=2)
    assert "--since" in run(few, f"{flags} --since soon", code=2)
    assert "needs --risk" in run(few, f"{WARD} --by half", code=2)
    none = run(few.assign(y=0), f"{flags} --by half --against news")
    assert (none["outcomes"], none["models"]["risk"]["auroc"], kinds(none)) == (
        0,
        None,
        {"no_outcomes"},
    )
    has_one = few.y.notna().groupby(few.entity).transform("max")
    groups = run(
        few.assign(kind=has_one.map({True: "<b>ill</b>", False: "well"})), f"{flags} --by kind"
    )["by"]["kind"]
    assert groups["well"]["risk"]["auroc"] is None
    assert "<b>ill" not in (tmp_path / "report.html").read_text()
    pooled = run(few.assign(entity="all"), flags)
    assert "few_entities" in kinds(pooled)
    assert pooled["models"]["risk"]["auroc"]["low"] is None
