"""Simulated state stored by each release still opens, whole."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from streamcat import Engine, Settings, StateError
from streamcat.engine.codec import pack
from streamcat.engine.snapshot import FORMAT_VERSION
from streamcat.shards.layout import parts_of
from streamcat.store import schema
from streamcat.store.entries import Learn
from streamcat.store.member import Place
from streamcat.store.opening import open_state
from streamcat.store.producers import Stamp
from streamcat.wire.greeting import shown_settings
from tests.store.make_fixture import STORED_PAYMENTS
from tests.support.everything import EVERYTHING, everything
from tests.support.shop import payments
from tests.support.streams import as_events, mixed_batch


@pytest.fixture(params=sorted(Path(__file__).parent.glob("format-*")), ids=lambda path: path.name)
def released(request, tmp_path):
    folder = shutil.copytree(request.param, tmp_path / "copy")
    return folder, json.loads((folder / "expected.json").read_text())


def forecasts(state):
    return state["n"], {name: channel["next"] for name, channel in state["channels"].items()}


def test_a_state_directory_opens(released, caplog):
    folder, expected = released
    with open_state(folder / "state", {}) as state:
        is_first = "concern" not in expected["reply"][0]
        assert (f"alerts after id {len(expected['alerts'])} may" in caplog.text) == is_first
        assert state.settings == Settings.from_dict(expected["settings"])
        assert state.engine.position == 400 + len(expected["journal"])
        assert len(state.engine.queries.retained().codes) == state.engine.position
        for name, stored in expected["entities"].items():
            found = state.engine.queries.describe(name)
            assert found["n"] == stored["n"] + expected["journal"].count(name)
            assert name in expected["journal"] or forecasts(found) == forecasts(stored)
        assert state.producers.last("p") == 2
        reply = state.producers.kept(Stamp("p", 1, 0, 7))[1].results.to_dicts()
        for now, then in zip(reply, expected["reply"], strict=True):
            for entry in now["channels"].values() if "concern" not in then else ():  # format 1
                assert entry.pop("own_surprise", entry["surprise"]) == entry["surprise"]
                assert entry.pop("own_tail", entry["tail"]) == entry["tail"]
            assert then.items() <= now.items()
        assert state.outputs.alerts(0, len(expected["alerts"])) == expected["alerts"] != []
        assert state.outputs.graph() == expected["graph"]
        assert state.load(mixed_batch(100, entities=4)).n.min() > 80
        state.checkpoint()


def test_a_saved_engine_opens(released):
    folder, expected = released
    engine = Engine.load(folder / "saved.streamcat")
    for name, stored in expected["entities"].items():
        assert forecasts(engine.state(name)) == forecasts(stored)
    for result in engine.score_many(as_events(mixed_batch(1, entities=4))):
        stored = expected["entities"][result["entity"]]["channels"]["rate"]
        assert (
            result["channels"]["rate"]["p"] == stored["next"][result["channels"]["rate"]["value"]]
        )


def test_every_format_has_its_fixture():
    names = {path.name for path in Path(__file__).parent.glob("format-*")}
    assert names == {f"format-{version + 1}" for version in range(FORMAT_VERSION)}


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_a_state_with_every_kind_of_channel_opens(version, tmp_path):
    shutil.unpack_archive(
        Path(__file__).with_name(f"format-{version}") / "everything.zip", tmp_path
    )
    expected = json.loads((tmp_path / "expected.json").read_text())
    with open_state(tmp_path / "state", {}) as state:
        assert state.settings == EVERYTHING
        assert state.engine.position == 710
        assert expected["entities"].pop("e0") is state.engine.queries.describe("e0") is None
        for name, stored in expected["entities"].items():
            found = state.engine.queries.describe(name)
            assert found["n"] == stored["n"]
            # The journal is scored again, perhaps by another build.
            assert found["risk"]["p"] == pytest.approx(stored["risk"]["p"], abs=0.02)
            for channel, known in stored["channels"].items():
                if channel != "calls":
                    ahead = found["channels"][channel]["next"]
                    assert ahead == pytest.approx(known["next"], rel=0.02, abs=0.02)
        assert state.producers.kept(Stamp("p", 1, 0, 7))[1].results.to_dicts() == expected["reply"]
        assert state.outputs.alerts(0, 2) == expected["alerts"]
        assert all(alert["acknowledged"] for alert in expected["alerts"])
        # The second release counted an outcome as it came, and later ones do as it is learned from.
        outcomes = state.engine.queries.risk_summary()["outcomes"]
        assert 10 < expected["outcomes"] - 3 * (version == 2) <= outcomes <= expected["outcomes"]
        assert np.isfinite(state.load(everything(800)[710:]).risk.p).all()
        state.checkpoint()


@pytest.mark.parametrize("version", range(3, FORMAT_VERSION + 1))
def test_waiting_payments_and_a_model_file_open(version):
    folder = Path(__file__).with_name(f"format-{version}")
    expected, events = (
        json.loads((folder / "payments.json").read_text()),
        payments(STORED_PAYMENTS + 200, per_day=300),
    )
    engine = Engine.load(folder / "payments.streamcat")
    assert engine.decision(f"t{STORED_PAYMENTS - 1}") == expected["decision"]
    following = [result["risk"]["p"] for result in engine.score_many(events[STORED_PAYMENTS:])]
    assert following == pytest.approx(expected["following"], abs=0.02)
    frozen = Engine.from_model(folder / "payments.model", frozen=True).score_many(events[:200])
    assert [result["risk"]["p"] for result in frozen] == pytest.approx(expected["frozen"], abs=0.02)
    assert frozen[0]["risk"]["model"] == expected["model"]


@pytest.mark.parametrize("version", range(3, FORMAT_VERSION + 1))
def test_a_state_with_shards_opens(version, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name(f"format-{version}") / "shards.zip", tmp_path)
    expected = json.loads((tmp_path / "expected.json").read_text())
    assert parts_of(tmp_path) == ["gateway", "shard-0", "shard-1"]
    with (
        open_state(tmp_path / "shard-0", {}, place=Place(0, 2)) as learner,
        open_state(tmp_path / "shard-1", {}, place=Place(1, 2)) as shard,
        open_state(tmp_path / "gateway", {}, place=Place(None, 2)) as gateway,
    ):
        assert [shard.position, shard.member.model_ids, shard.member.heard] == expected["shards"][1]
        assert learner.position == expected["shards"][0][0]
        number = shard.member.sealed.number
        assert [learner.member.has_taken(1, "epoch", n) for n in (number - 1, number)] == [1, 0]
        learner.write(Learn(1, "epoch", pack(shard.member.sealed)))
        assert (list(gateway.book.parcels), gateway.cursors.get("a")) == ([1], 1)
        assert gateway.outputs.alerts(0, 3) == expected["alerts"]


def test_a_conversion_that_is_cut_short_is_taken_up_again(tmp_path, monkeypatch):
    released = Path(__file__).with_name("format-1")
    folder = shutil.copytree(released / "state", tmp_path / "state")
    with monkeypatch.context() as broken:
        broken.setattr(schema, "_ENTITIES_PER_MOVE", 1)
        broken.setattr(schema, "_MOVE_ENTITIES", schema._MOVE_ENTITIES + "The power fails here.")
        with pytest.raises(StateError), open_state(folder, {}):
            pass
    with open_state(folder, {}) as state:
        names = list(json.loads((released / "expected.json").read_text())["entities"])
        assert [state.engine.queries.describe(name)["entity"] for name in names] == names
    for name in ("state.db", "journal.db"):
        with closing(sqlite3.connect(folder / name)) as file:
            assert file.execute("PRAGMA user_version").fetchone() == (FORMAT_VERSION,)


def test_a_released_client_is_shown_no_setting_that_it_lacks():
    released = json.loads((Path(__file__).with_name("format-1") / "expected.json").read_text())
    settings = Settings.from_dict(released["settings"])
    assert json.loads(json.dumps(shown_settings(settings))) == released["settings"]
    later = Settings(measure=["hr"], risk="died", alerts={"risk_per_1000": 9.0})
    assert Settings.from_dict(shown_settings(later)) == later
