"""A risk of single events: verdicts by id, profiles and decisions."""

import json
import pickle

import numpy as np
import pytest
from sklearn.metrics import average_precision_score, roc_auc_score

from streamcat import Engine, SettingsError
from streamcat.channels.layout import stable_hash
from streamcat.formats.results.lines import json_lines
from streamcat.formats.results.table import results_table
from streamcat.ledger import paged
from streamcat.results.columnar import decode_results, encode_results
from streamcat.risk import forest
from streamcat.risk.waiting import cases
from streamcat.values.events import batch_from_events
from tests.support.shop import DAY, PAYMENTS, START, is_verdict, payments, with_lone_verdicts


def engine_with(alerts=None, **risk):
    risk = {key: value for key, value in (PAYMENTS["risk"] | risk).items() if value is not None}
    return Engine(**PAYMENTS | {"risk": risk, "alerts": alerts or {}})


def chances(results):
    return np.array([result["risk"]["p"] for result in results], float)


def labels(events):
    return np.array([event["channels"]["fraud"] for event in events])


def pay(engine, payment, time, card="c1", terminal="m1", amount=20.0):
    return engine.score(card, {"payment": payment, "terminal": terminal, "amount": amount}, time)


def problem_of(result):
    return " ".join(problem["reason"] for problem in result.get("problems", ()))


def feature(engine, key, time, card="c1", terminal="m1", amount=20.0):
    """A feature as a payment at this time would have it."""
    engine.peek(card, {"terminal": terminal, "amount": amount}, time)
    front = engine._core.population.risks[0].front
    place = front.part.profile_places.index(front.part.table.keys.index(key))
    return float(front.waiting.rows.profile[0, place])


@pytest.fixture(scope="module")
def learned():
    events, engine = payments(24_000), engine_with({"risk_per_1000": 20})
    return events, engine.score_many(events), engine


def test_it_finds_stolen_cards_and_bad_terminals_and_says_why(learned):
    events, results, engine = learned
    p, truth = chances(results)[12_000:], labels(events)[12_000:]
    assert average_precision_score(truth, p) > 0.8
    assert p.mean() == pytest.approx(truth.mean(), rel=0.15)
    assert engine.risk()["trees"] > 0
    alerts = [r["alerts"][0]["reason"] for r in results[12_000:] if r["alerts"]]
    assert 0.015 * len(p) < len(alerts) < 0.022 * len(p)
    assert any("times this entity's usual" in reason for reason in alerts)
    assert any("frauds at this terminal in the last week" in reason for reason in alerts)
    assert all((r["risk"]["action"] == "review") == bool(r["alerts"]) for r in results)
    # The queue goes by risk times amount.
    stake = p * [event["channels"]["amount"] for event in events[12_000:]]
    assert roc_auc_score([bool(r["alerts"]) for r in results[12_000:]], stake) > 0.995


def test_files_and_the_wire_carry_several_risks_with_their_actions_and_problems(tmp_path):
    risks = [PAYMENTS["risk"] | {"name": name} for name in ('a "card"', "other")]
    engine, events = Engine(**PAYMENTS | {"risk": risks}), with_lone_verdicts(payments(2500))
    results = engine._core.step(
        batch_from_events([*events, payments(2500)[-1]], engine.settings.inputs)[0]
    )
    plain = results.to_dicts()
    assert "problems" in plain[-1]
    assert decode_results(encode_results(results)).to_dicts() == plain
    assert list(map(json.loads, json_lines(results).splitlines())) == plain
    table = results_table(results).to_pydict()
    assert table["risks.other.p"] == [result["risks"]["other"]["p"] for result in plain]
    assert table["risk.action"] == [result["risk"].get("action") for result in plain]
    assert table["risk.because"] == [
        "; ".join(r["words"] for r in result["risk"]["because"]) or None for result in plain
    ]
    assert table["risk.problem"][-1] == plain[-1]["problems"][0]["reason"]


def test_where_there_is_nothing_to_find():
    events, engine = payments(12_000, effect=False), engine_with()
    p, truth = chances(engine.score_many(events))[6000:], labels(events)[6000:]
    assert roc_auc_score(truth, p) == pytest.approx(0.5, abs=0.1)
    assert np.quantile(p, 0.99) < 0.05
    assert "chance" in [warning["kind"] for warning in engine.risk()["warnings"]]


def test_verdicts_on_their_own_rows_equal_verdicts_sent_later(learned):
    events, results, _ = learned
    sent = with_lone_verdicts(events[:9000])
    served = engine_with({"risk_per_1000": 20}).score_many(sent)
    assert [r for e, r in zip(sent, served, strict=True) if not is_verdict(e)] == results[:9000]


@pytest.mark.parametrize("maturity", ["2d", None])
def test_a_verdict_never_informs_its_own_event_or_an_earlier_one(maturity):
    events = payments(3000)
    for event in events:
        event["channels"].pop("verdict time", None)
    flipped = [
        e | {"channels": e["channels"] | {"fraud": 1 - e["channels"]["fraud"]}}
        for e in events[2500:]
    ]
    first, second = (
        chances(engine_with(maturity=maturity).score_many(own))
        for own in (events, events[:2500] + flipped)
    )
    assert first[2500] > 0
    assert np.array_equal(first[:2501], second[:2501], equal_nan=True)


@pytest.mark.parametrize("maturity", ["2d", None])
def test_the_same_bits_however_it_is_run(maturity, monkeypatch):
    monkeypatch.setattr(forest, "_FEWEST_OUTCOMES", 30)
    monkeypatch.setattr("streamcat.risk.trees._NOISE_STRENGTH", 0.0)  # even these few give trees
    monkeypatch.setattr(forest, "_LAG_EVENTS", (400, 400))
    events = with_lone_verdicts(payments(4200))
    if not maturity:  # every payment gets a verdict, and some get a second one
        noes = [
            e | {"channels": {"payment": e["channels"]["payment"], "fraud": 0}}
            for e in events[::2]
            if not is_verdict(e)
        ]
        events = sorted(
            events + [e | {"time": e["time"] + DAY / 2} for e in noes], key=lambda e: e["time"]
        )
    whole = engine_with(maturity=maturity, block_above=0.6, let_through=0.2)
    engine, expected = pickle.loads(pickle.dumps(whole)), whole.score_many(events)
    assert whole.risk()["trees"]

    monkeypatch.setattr(paged, "_FEWEST_FRAMES", 8)
    rng, results = np.random.default_rng(0), []
    for turn in range(10**6):
        if not (piece := events[len(results) :][: rng.integers(1, 500)]):
            break
        engine._core.pages.set_limit(0)
        engine.peek(piece[0]["entity"], piece[0]["channels"], piece[0]["time"])
        one_by_one = (engine.score(e["entity"], e["channels"], e["time"]) for e in piece)
        results += engine.score_many(piece) if turn % 3 else one_by_one
        if turn % 2:
            engine._options["workers"] = 1 + turn % 3
            engine = pickle.loads(pickle.dumps(engine))
    assert json.dumps(results) == json.dumps(expected)
    assert engine._core.shared_state() == pickle.loads(pickle.dumps(whole))._core.shared_state()


def test_a_peek_gives_the_risk_that_the_payment_then_gets():
    engine = engine_with()
    engine.score_many(sent := with_lone_verdicts(payments(3000)))
    values, time = {"payment": "new", "terminal": "m0", "amount": 900.0}, sent[-1]["time"]
    assert engine.peek("c1", values, time)["risk"] == engine.score("c1", values, time)["risk"]


def test_faults_of_an_id_are_named_and_cost_nothing_else():
    engine = engine_with()
    assert pay(engine, "t1", START)["n"] == 1
    assert "an earlier event has this id" in problem_of(pay(engine, "t1", START + 1))
    assert "has no id" in problem_of(pay(engine, None, START + 2))
    for card, payment, delay, said in [
        ("c1", "t9", 5, "no event with this id"),
        ("c2", "t1", 5, "another entity's"),
        ("c1", "t1", 2 * DAY + 1, "had expired"),
    ]:
        assert said in problem_of(
            engine.score(card, {"payment": payment, "fraud": 1}, START + delay)
        )
    assert engine.decision("t1")["verdict"] is engine.state("c2") is engine.decision("t9") is None
    in_time = engine.score("c1", {"payment": "t1", "fraud": "yes"}, START + 2 * DAY)
    assert (in_time["n"], problem_of(in_time), engine.state("c1")["n"]) == (3, "", 3)
    assert engine.decision("t1")["verdict"] == "yes"
    assert {w["kind"] for w in engine.risk()["warnings"]} == {"ids", "late_outcomes"}


def test_a_later_verdict_replaces_an_earlier_one_and_a_repeat_counts_once():
    engine = engine_with()
    pay(engine, "t1", START)
    counts = []
    for minute, verdict in enumerate(["yes", "yes", "no", "yes", "unknown"], 1):
        engine.score("c1", {"payment": "t1", "fraud": verdict}, START + 60 * minute)
        assert engine.decision("t1")["verdict"] == verdict
        counts.append(
            [
                feature(engine, f"{of}:yeses", START + 600)
                for of in ("profile", "party terminal", "pair terminal")
            ]
        )
    assert counts == [[count] * 3 for count in (1, 1, 0, 1, 0)]


def test_without_a_maturity_only_the_last_verdict_teaches():
    engine = engine_with(maturity=None)
    for i in range(400):
        pay(engine, f"t{i}", START + i)
    for turn, verdicts in enumerate([["yes"] * 200, ["no"] * 150 + ["unknown"] * 20]):
        for i, verdict in enumerate(verdicts):
            engine.score("c1", {"payment": f"t{i}", "fraud": verdict}, START + 500)
        for i in range(40):
            pay(engine, f"later {turn} {i}", START + 600)
    counts = engine._core.population.risks[0].front.fitter.counts
    assert (counts.yes, counts.no, counts.outcomes) == (30, 150, 30)


def test_profiles_match_a_direct_calculation():
    rng, engine = np.random.default_rng(0), engine_with()
    times, amounts = START + 60.0 * np.sort(rng.integers(0, 14_000, 50)), rng.lognormal(3, 1, 50)
    times -= START % 60
    for i in range(50):
        pay(engine, f"t{i}", times[i], card=f"c{i % 2}", amount=amounts[i])
    now = times[-1] + 3600
    for key, half_life in (("1h", 3600), ("1d", DAY), ("30d", 30 * DAY)):
        expected = (0.5 ** ((now - times) / half_life)).sum()
        assert feature(engine, f"party terminal:count {key}", now) == pytest.approx(
            expected, rel=1e-4
        )
    usual = np.exp(np.log(amounts[1::2]).mean())
    assert feature(engine, "profile:ratio", now, amount=412.0) == pytest.approx(
        412 / usual, rel=1e-4
    )
    assert feature(engine, "pair terminal:count", now) == 25
    assert feature(engine, "profile:gap", now, card="c0") == now - times[-2]
    assert feature(engine, "party terminal:count", now, terminal="elsewhere") == 0


def test_a_blocked_event_is_not_learned_as_no_and_one_let_through_stands_for_the_rest():
    engine, events = engine_with(block_above=0.5, let_through=0.25), payments(14_000)
    allowed, high, passed = set(), 0, 0
    for event in with_lone_verdicts(events):
        if is_verdict(event) and event["channels"]["payment"] not in allowed:
            continue  # a declined payment gets no chargeback
        risk = engine.score(event["entity"], event["channels"], event["time"])["risk"]
        if risk.get("action", "block") != "block":
            allowed.add(event["channels"]["payment"])
        high += (risk["p"] or 0) > 0.5
        passed += (risk["p"] or 0) > 0.5 and risk["action"] == "allow"
    assert passed / high == pytest.approx(0.25, abs=0.08)
    assert engine.risk()["blocked"] == high - passed
    fitter = engine._core.population.risks[0].front.fitter
    assert fitter.base_rate == pytest.approx(labels(events).mean(), rel=0.2)


def test_a_decision_is_found_until_its_event_matures(learned):
    events, results, engine = learned
    row = next(
        row for row in range(len(events) - 1000, len(events)) if events[row]["channels"]["fraud"]
    )
    found = engine.decision(f"t{row}")
    assert found["risk"] == results[row]["risk"]
    assert (found["verdict"], found["verdict_time"]) == (
        "yes",
        events[row]["channels"]["verdict time"],
    )
    assert engine.decision("t5") is None
    with pytest.raises(SettingsError, match="--event-id"):
        Engine(count=["x"]).decision("t5")


def test_forget_reaches_waiting_events_and_profiles():
    engine, events = engine_with(), payments(2500)
    engine.score_many(events)
    last, core = events[-1], engine._core
    key = np.uint64(stable_hash(last["entity"])).tobytes()

    def is_stored():
        return key in core.shared_state() + b"".join(core.entities.store.entities.values())

    assert is_stored()
    assert engine.forget(last["entity"])
    assert not is_stored()
    assert engine.decision(last["channels"]["payment"]) is None
    assert feature(engine, "profile:count", last["time"], card=last["entity"]) == 0
    assert (
        chances(
            engine.score_many([e | {"time": e["time"] + 5 * DAY} for e in payments(900, seed=1)])
        ).min()
        > 0
    )


def test_idle_profiles_expire_before_busy_ones():
    engine = engine_with()
    pay(engine, "t0", START, terminal="idle")
    waiting = engine._core.population.risks[0].front.waiting
    waiting._profiles.data._counters[paged.END] += cases.MOST_PROFILES // 2 + 5
    waiting._profiles._naming._counters[paged.END] += cases.MOST_PROFILES // 2 + 5
    waiting._room = 0
    pay(engine, "t1", START + 1, terminal="busy")
    waiting._profiles.drop_before(2)
    assert feature(engine, "profile:count", START + 2) == 2
    assert feature(engine, "party terminal:count", START + 2, terminal="idle") == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"count": ["x"], "parties": ["terminal"]}, "need --risk and --event-id"),
        (
            {"risk": {"outcome": "y", "event_id": "id", "horizon": "1h"}},
            "either a horizon or an event_id",
        ),
        ({"count": ["x"], "risk": {"outcome": "y", "maturity": "1d"}}, "needs --event-id"),
        ({"risk": {"outcome": "y", "event_id": "id", "let_through": 0.1}}, "block_above"),
        ({"risk": {"outcome": "y", "event_id": "y"}}, "named twice"),
        ({"count": ["x"], "risk": "y", "shadow": True}, "needs --frozen"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(SettingsError, match=message):
        Engine(**settings)
