"""Limits and silence, against plain loops over the events."""

import csv
import time

import numpy as np
import pytest

from streamcat import Client, Engine
from streamcat.cli.main import main
from streamcat.errors import SettingsError
from streamcat.store.opening import open_state
from tests.support.processes import ServeProcess

LIMITS = [
    {"channel": "x", "label": "bad", "severity": "critical"},
    {"channel": "hr", "below": 45, "above": 130},
]
WARD = {"categorical": ["x"], "bins": {"hr": [60, 100]}, "alerts": {"limit": LIMITS, "silence": 40}}


def ward(size=600):
    rng = np.random.default_rng(0)
    return [
        {
            "entity": f"e{rng.integers(8)}",
            "time": float(time),
            "x": [None, "ok", "ok", "bad"][rng.integers(4)],
            "hr": [None, 40, 80, 80, 140][rng.integers(5)],
        }
        for time in rng.exponential(2, size).cumsum()
    ]


def raised(results, kind):
    return [(i, a) for i, r in enumerate(results) for a in r["alerts"] if a["kind"] == kind]


def test_a_limit_fires_at_the_start_of_every_episode():
    events, last, expected = ward(), {}, []
    for i, event in enumerate(events):
        for name, broken in (("x", ["bad"]), ("hr", [40, 140])):
            if event[name] is not None:
                key, now = (event["entity"], name), event[name]
                expected += [(i, name)] * (now in broken and now != last.get(key))
                last[key] = now
    found = raised(Engine(**WARD).score_many(events), "limit")
    assert [(i, alert["channel"]) for i, alert in found] == expected
    assert {(alert["reason"], alert["severity"]) for _, alert in found} == {
        ("x is “bad”.", "critical"),
        ("hr is 40, below the limit of 45.", "high"),
        ("hr is 140, above the limit of 130.", "high"),
    }


@pytest.mark.parametrize(
    ("readings", "alerting"),
    [
        ({44: 40, 30: 80, 45: 41, 46: 80, 47: 42}, [40, 42]),
        ({60: 150, 1: 80, 2: 170, 3: 171, 4: 80, 5: 180}, [150, 170, 180]),
        ({54: 80, 10: 40, 11: 41, 55: 30, 56: 31}, [40, 30]),
        ({54: 80, 10: 40, 11: 80, 12: 41}, [40, 41]),
        ({44: 40, 50: None, 46: 80, 51: 41}, [40, 41]),
    ],
)
def test_a_late_value_hides_no_alert(readings, alerting):
    """Readings by their minute, in the order of arrival."""
    events = [{"entity": "a", "time": 1e9 + 60 * t, "hr": hr} for t, hr in readings.items()]
    engine = Engine(**WARD)
    results = [engine.score("a", {"hr": event["hr"]}, event["time"]) for event in events]
    assert [events[i]["hr"] for i, _ in raised(results, "limit")] == alerting
    assert Engine(**WARD).score_many(events) == results


def test_a_limit_that_history_left_broken_alerts_once_it_is_live(tmp_path):
    (tmp_path / "log.csv").write_text("x\nok\nbad\n")
    (tmp_path / "s.toml").write_text(
        'categorical = ["x"]\nalerts.limit = [{channel = "x", label = "bad"}]'
    )
    service = ServeProcess(tmp_path)
    flags = ["--config", str(tmp_path / "s.toml"), "--state", str(service.state)]
    assert main(["replay", str(tmp_path / "log.csv"), *flags]) == 0
    with service, Client(service.endpoint) as client:
        assert [len(client.score("all", {"x": "bad"})["alerts"]) for _ in range(2)] == [1, 0]
        service.kill()
        service.start()
        assert client.score("all", {"x": "bad"})["alerts"] == []


def test_limits_that_may_miss_something_get_a_notice():
    def notices(valid, labels):
        with open_state(None, WARD | {"valid": {"hr": valid}}) as state:
            state.load(state.engine.reader.batch(["a"] * 2, [1.0] * 2, [[x, 80.0] for x in labels]))
            return state.engine.guards.notices(state.engine.queries.listed())

    assert notices([0, 300], ["bad", "ok"]) == []
    assert notices([45, 300], ["bad", "BAD"]) == [
        "The limit on x names “bad”, and misses “BAD”.",
        "The limit on hr can never fire: no value below 45 is in its valid range.",
    ]


def test_settings_that_drop_a_limit_say_so(tmp_path, caplog):
    for given in (WARD, {}, {"alerts": WARD["alerts"] | {"silence": 50}}):
        with open_state(tmp_path, given):
            assert caplog.text == ""
    with open_state(tmp_path, {"alerts": {"limit": LIMITS[:1]}}):
        assert "no longer any limit on 'hr' or silence alert" in caplog.text


def test_silence_fires_once_at_the_first_event_after_the_limit():
    events, heard, expected = ward(), {}, []
    for i, event in enumerate(events):
        for name in [name for name, at in heard.items() if event["time"] > at + 40]:
            expected.append((i, name, heard.pop(name) + 40))
        if event["x"] or event["hr"]:
            heard[event["entity"]] = event["time"]
    found = raised(Engine(**WARD).score_many(events), "silence")
    assert sorted((i, a["entity"], a["time"]) for i, a in found) == sorted(expected) != []


def beds(minutes, names="abc"):
    return [{"entity": name, "time": 60 * t, "x": "on"} for t in minutes for name in names]


def silent(events):
    results = Engine(categorical=["x"], alerts={"silence": "30m"}).score_many(events)
    return [(i, a["entity"], a["n"], a["time"] / 60) for i, a in raised(results, "silence")]


@pytest.mark.parametrize("ahead", [120, 500_000])
@pytest.mark.parametrize("name", ["a", "new"])
def test_a_time_far_ahead_silences_nobody_and_hides_no_later_silence(name, ahead):
    wrong = beds([60 + ahead] * 2, [name])
    found = silent([*beds(range(60)), *wrong, *beds(range(60, 70)), *beds(range(70, 110), "ab")])
    assert [alert[1:] for alert in found if alert[1] != "new"] == [("c", 70, 99)]


def test_a_first_time_far_ahead_hides_no_silence():
    events = [*beds([500_000], "a"), *beds(range(10), "bc"), *beds(range(10, 50), "ab")]
    assert [alert[1:] for alert in silent(events)] == [("c", 10, 39)]


def test_a_leap_that_is_borne_out_reveals_the_silences(tmp_path):
    expected = [(name, 60, 89) for name in "abc"]
    for later in (beds([600], "ab"), beds([600, 620, 640], "a")):
        events = [*beds(range(60)), *later]
        assert sorted(silent(events)) == [(len(events) - 1, *alert) for alert in expected]
    engine = Engine(categorical=["x"], alerts={"silence": "30m"})
    engine.score_many(events[:-1])
    engine.save(tmp_path / "saved")
    assert len(raised(Engine.load(tmp_path / "saved").score_many(events[-1:]), "silence")) == 3


def test_a_forgotten_entity_takes_its_leap_with_it():
    engine = Engine(categorical=["x"], alerts={"silence": "30m"})
    engine.score_many([*beds(range(60)), *beds([600], ["to be erased"])])
    engine.forget("to be erased")
    assert not raised(engine.score_many(beds([600], "a")), "silence")


def test_single_events_peeks_and_restarts_change_nothing(tmp_path):
    events, engine, results = ward(300), Engine(**WARD), []
    for i, event in enumerate(events):
        values = {name: event[name] for name in ("x", "hr")}
        peeked = engine.peek(event["entity"], values, event["time"])
        results.append(engine.score(event["entity"], values, event["time"]))
        assert raised([peeked], "limit") == raised(results[-1:], "limit")
        if i % 70 == 0:
            engine.save(tmp_path / "saved")
            engine = Engine.load(tmp_path / "saved")
    assert results == Engine(**WARD).score_many(events)


def test_a_closed_entity_is_not_silent_and_its_next_episode_alerts():
    engine = Engine(**WARD)
    engine.score("a", {"x": "bad"}, 0.0)
    engine.close("a")
    assert engine.score("b", {"x": "ok"}, 100.0)["alerts"] == []
    assert [a["kind"] for a in engine.score("a", {"x": "bad"}, 101.0)["alerts"]] == ["limit"]


def test_a_warm_start_and_a_restart_after_an_outage_do_not_flood(tmp_path):
    def send(state, names, time, replayed):
        batch = state.engine.reader.batch(names, [time] * len(names), [["ok", 80.0]] * len(names))
        return state.load(batch) if replayed else state.engine.step(batch)

    with open_state(tmp_path, WARD) as state:
        send(state, ["old 1", "old 2"], 2e8, replayed=True)
        state.tick(None)
        assert send(state, ["a", "b"], 3e8, replayed=False).alerts == []
        state.checkpoint()
    with open_state(tmp_path, WARD) as state:
        state.tick(None)
        assert send(state, ["a"], 4e8, replayed=False).alerts == []
        for _ in range(20):
            state.tick(5.0)
        alerts = state.outputs.alerts(0, 9)
        assert [(a["entity"], a["time"]) for a in alerts] == [("b", 4e8 + 40), ("a", 4e8 + 40)]
        assert state.acknowledge([1, 1, 77], {"time": 1.0, "by": "me"}) == [1]
    for _ in range(2):  # from the journal, then from a checkpoint
        with open_state(tmp_path, WARD) as state:
            notes = [alert.get("acknowledged") for alert in state.outputs.alerts(0, 9)]
            assert notes == [{"time": 1.0, "by": "me"}, None]
            state.checkpoint()


def test_a_service_whose_feed_has_stopped_says_so_once(tmp_path):
    (tmp_path / "s.toml").write_text('categorical = ["x"]\nalerts.silence = "0.5s"')
    flags = ("--config", tmp_path / "s.toml")
    with ServeProcess(tmp_path, *flags) as service, Client(service.endpoint) as client:
        sent, deadline = time.time(), time.monotonic() + 60
        client.score("a", {"x": "ok"})
        while not (alerts := client.alerts()) and time.monotonic() < deadline:
            time.sleep(0.1)
        assert [(a["kind"], a["entity"], a["n"]) for a in alerts] == [("silence", "a", 1)]
        assert alerts[0]["raised"] >= sent + 0.5
        assert (client.acknowledge(1, by="nurse"), client.acknowledge(1)) == ([1], [])
        service.kill()
        service.start()
        assert [alert["acknowledged"]["by"] for alert in client.alerts()] == ["nurse"]


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ({"channel": "x"}, "either a label"),
        ({"channel": "x", "above": 1}, "holds no numbers"),
        ({"channel": "h", "above": 1}, "did you mean 'hr'"),
        ({"channel": "hr", "label": "<50"}, "<60"),
        ({"channel": "hr", "below": 90, "above": 50}, "every value"),
        ({"channel": "hr", "below": 9, "severity": "grave"}, "critical"),
    ],
)
def test_a_bad_limit_is_named(limit, words):
    with pytest.raises(SettingsError, match=words):
        Engine(**WARD | {"alerts": {"limit": [limit]}})


def test_a_label_that_never_came_gets_a_notice_that_is_safe_for_a_terminal(tmp_path, capsys):
    (tmp_path / "log.csv").write_text("x\nok\nAsystole\x1b\u202e\x9b!\nok\n", encoding="utf-8")
    (tmp_path / "s.toml").write_text('alerts.limit = [{channel = "x", label = "asystole"}]')
    flags = ["--categorical", "x", "--no-graph", "--config", str(tmp_path / "s.toml")]
    assert main(["replay", str(tmp_path / "log.csv"), *flags]) == 0
    out, err = capsys.readouterr()
    assert r"The nearest label is “Asystole\x1b\u202e\x9b!”." in err
    assert not set("\x1b\u202e\x9b") & set(out + err)


def test_every_start_of_asystole_in_the_icu_chart_alerts(data):
    with open(data / "icu_chart.csv", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["heart_rhythm"]]
    (label,) = {row["heart_rhythm"] for row in rows if "asyst" in row["heart_rhythm"].lower()}
    last, starts = {}, []
    for i, row in enumerate(rows):
        starts += [i] * (row["heart_rhythm"] == label != last.get(row["subject_id"]))
        last[row["subject_id"]] = row["heart_rhythm"]
    engine = Engine(categorical=["x"], alerts={"limit": [{"channel": "x", "label": label}]})
    results = engine.score_many({"entity": r["subject_id"], "x": r["heart_rhythm"]} for r in rows)
    assert [i for i, _ in raised(results, "limit")] == starts != []
