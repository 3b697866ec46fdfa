"""`--change-settings`: what stays keeps all that it learned."""

import dataclasses
import json
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from streamcat.cli.main import main
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.store.opening import open_state
from streamcat.store.producers import Submission
from streamcat.store.stored_settings import reconcile
from streamcat.values.batch import Batch, Text
from tests.support.simulator import RISKY, SETTINGS, risky_batch
from tests.support.streams import label_batch, pieces, run

EVENTS = risky_batch(1500, entities=12)
NAMES = [f"e{number}" for number in range(12)]
ALL = {"rhythm", "item", "rate", "alarms"}


def changed(settings, **changes):
    return dataclasses.replace(settings, **changes)


@cache
def trained(changes):
    engine = EngineCore(changed(RISKY, **json.loads(changes)))
    engine.step(EVENTS[:900])
    return engine.snapshot()


def learned(engine, names):
    states = [engine.queries.describe(entity) for entity in NAMES]
    return [(s["n"], s["time"], {name: s["channels"].get(name) for name in names}) for s in states]


@pytest.mark.parametrize(
    ("before", "after", "kept", "said"),
    [
        ({"count": []}, {}, ALL - {"alarms"}, "'alarms' starts afresh: it is new"),
        ({}, {"categorical": ["rhythm"]}, ALL - {"item"}, "'item' is dropped"),
        ({"categorical": ["rhythm"], "bins": {}, "count": []}, {}, {"rhythm"}, "'rate' starts"),
        ({}, {"categorical": ["rhythm"], "bins": {}, "count": []}, {"rhythm"}, "is dropped"),
        ({}, {"bins": {"rate": [70]}}, ALL - {"rate"}, "its edges change"),
        ({}, {"bins": {}, "measure": ["rate"]}, ALL - {"rate"}, "from bins to measure"),
        ({}, {"categorical": ["rhythm"], "covariates": ["item"]}, ALL - {"item"}, "to covariates"),
        ({}, {"timing": True}, ALL, ""),
        ({"timing": True}, {}, ALL, "timing and covariates on 'item' start afresh"),
        ({}, {"states": 3}, ALL - {"alarms"}, "the size of its model"),
        ({}, {"window": 64}, ALL - {"alarms"}, "own model of 'alarms'"),
        ({}, {"particles": 16}, {"alarms"}, "own model of 'rhythm'"),
        ({}, {"max_labels": 4}, ALL - {"item"}, "it lists 6 labels"),
        ({}, {"max_labels": 20}, ALL, ""),
        ({}, {"seed": 5, "valid": {"rate": [0, 120]}}, ALL, ""),
        ({}, {"risk": {"outcome": "onset", "horizon": 90}}, ALL, "its horizon changes"),
        ({}, {"risk": None}, ALL, "'onset' is dropped"),
    ],
)
def test_what_stays_is_kept_and_the_rest_is_named(before, after, kept, said):
    old, new = changed(RISKY, **before), changed(RISKY, **after)
    engines = [
        EngineCore.restore(trained(json.dumps(before)), max_entities=limit) for limit in (100, 3)
    ]
    for engine in engines:
        expected, risks = (
            learned(engine, kept),
            [engine.queries.describe(e)["risk"]["p"] for e in NAMES],
        )
        notes = " ".join(engine.retune(new))
        assert (said in notes, bool(notes)) == (True, bool(said))
        assert learned(engine, kept) == expected
        afresh = {channel.name for channel in new.channels} - kept
        assert not any(afresh & engine.queries.describe(e)["channels"].keys() for e in NAMES)
        if old.risk == new.risk:
            assert [engine.queries.describe(e)["risk"]["p"] for e in NAMES] == risks != [None] * 12

    restarted = EngineCore.restore(engines[1].snapshot())
    results = run(engines[0], [EVENTS[900:1050]])
    assert results == run(restarted, pieces(EVENTS[900:1050], 9))
    for entry in (entry for result in results for entry in result["channels"].values()):
        assert 0 < entry["p"] <= 1
        assert "next_other" not in entry or sum(entry["next"].values(), entry["next_other"]) == (
            pytest.approx(1)
        )
    assert old.risk != new.risk or all(result["risk"]["p"] for result in results)


def test_adopting_a_risk_changes_no_forecast_and_no_alert():
    engine = EngineCore(SETTINGS)
    engine.step(EVENTS[:600])
    assert engine.retune(RISKY) == ["The risk of 'onset' starts afresh: it is new."]
    results, undisturbed = run(engine, [EVENTS[600:]]), run(EngineCore(SETTINGS), [EVENTS])[600:]
    for result, other in zip(results, undisturbed, strict=True):
        assert result["channels"] == other["channels"]
        assert [a for a in result["alerts"] if a["kind"] != "risk"] == other["alerts"]
    assert results[-1]["risk"]["p"] > 0


def test_a_channel_still_leans_on_its_source_when_others_come_and_go_before_it():
    source = np.random.default_rng(0).integers(4, size=3001)
    columns = {"a": source[1:] * 0, "b": source[:-1] % 2, "source": source[1:], "echo": source[:-1]}
    texts = {name: Text.of(map(str, column)) for name, column in columns.items()}
    events = Batch(Text.of(["e"] * 3000), np.full(3000, np.nan), texts)
    engine = EngineCore(Settings(categorical=["a", "source", "echo"], particles=32))
    engine.step(events[:2980])
    for names in (["source", "echo"], ["b", "a", "source", "echo"]):  # with no event in between
        engine.retune(changed(engine.settings, categorical=names))
    assert engine.step(events[2980:]).channels["echo"].p.min() > 0.7
    assert (engine.queries.retained().codes[:2980] >= 0).all(axis=0).tolist() == [
        False,
        False,
        True,
        True,
    ]


def test_a_channel_that_comes_back_starts_afresh():
    engine = EngineCore(SETTINGS)
    engine.step(EVENTS[:300])
    engine.retune(changed(SETTINGS, count=[]))
    engine.retune(SETTINGS)
    assert "alarms" not in engine.queries.describe("e0")["channels"]


def test_a_new_channel_of_an_old_stream_learns_as_fast_as_in_a_new_one():
    engine = EngineCore(Settings(categorical=["x"], latent_labels=0))
    engine.step(label_batch([None] * 50_000))
    engine.retune(changed(engine.settings, categorical=["y"]))
    strangers = label_batch("baaa" * 50, range(200), channel="y")
    found, fresh = (
        e.step(strangers).channels["y"].p for e in (engine, EngineCore(engine.settings))
    )
    assert found.tolist() == fresh.tolist()


def test_a_released_state_with_a_journal_adopts_a_risk_model(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("format-1") / "state", tmp_path / "state")
    with open_state(folder, {}) as state:
        assert state.unsaved_entries
        position, before = state.engine.position, state.engine.queries.describe("e0")
    notes = []
    with open_state(folder, {"risk": RISKY.to_dict()["risk"]}, change_settings=notes.append):
        assert len(notes) == 1
    with open_state(folder, {}) as state:
        assert (state.engine.position, state.engine.queries.describe("e0")) == (position, before)
        assert state.commit([Submission(EVENTS, [], [])])[0].results.to_dicts()[-1]["risk"]["p"] > 0


def test_a_settings_file_can_switch_the_risk_off():
    assert reconcile(RISKY.to_dict(), {"risk": False}, "here", may_change=True) == SETTINGS


def test_the_flag_is_needed_and_says_what_it_does(tmp_path, capsys):
    log, config = tmp_path / "log.csv", tmp_path / "settings.toml"
    log.write_text("x,y,z\na,b,1\n")
    config.write_text('categorical = ["x", "y"]\n[[alerts.watch]]\nchannel = "y"\nlabel = "b"\n')
    replay = ["replay", str(log), "--no-graph", "--state", str(tmp_path / "state")]
    assert main([*replay, "--config", str(config)]) == 0
    assert main([*replay, "--categorical", "x", "--count", "z"]) == 2
    assert "--change-settings" in capsys.readouterr().err
    assert main([*replay, "--categorical", "typo", "--change-settings"]) == 2
    assert main([*replay, "--categorical", "x", "--count", "z", "--change-settings"]) == 0
    assert "'y' is dropped.\nstreamcat: 'z' starts afresh" in capsys.readouterr().err
    with open_state(tmp_path / "state", {}) as state:
        events = state.engine.queries.describe("all")["channels"]["x"]["events"]
        assert (events, state.settings.alerts.watch) == (2, ())
