import hashlib
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from streamcat.engine.core import EngineCore
from streamcat.errors import SettingsError, StateError
from streamcat.store import checkpoints
from streamcat.store.budget import Budget
from streamcat.store.opening import open_state
from streamcat.store.producers import Stamp, Submission
from streamcat.values.batch import Batch, Text
from tests.support.streams import MIXED, label_batch, mixed_batch, pieces, run

GIVEN = MIXED.to_dict()
EVENTS = mixed_batch(900, entities=40)


def commit(state, batch, stamp=None):
    return state.commit([Submission(batch, [], [], stamp)])[0].results.to_dicts()


def fingerprint(folder):
    return {path.name: hashlib.sha256(path.read_bytes()).digest() for path in folder.iterdir()}


@pytest.fixture
def folder(tmp_path):
    """A checkpoint of 300 events, and 300 more in the journal."""
    with open_state(tmp_path / "state", GIVEN) as state:
        commit(state, EVENTS[:300])
        state.checkpoint()
        commit(state, EVENTS[300:450])
        commit(state, EVENTS[450:600])
    return tmp_path / "state"


def refused(folder, error, message, given=None):
    before = fingerprint(folder)
    with pytest.raises(error, match=message), open_state(folder, given or {}):
        pass
    return fingerprint(folder) == before


def test_recovery_goes_on_exactly_and_files_are_private(folder):
    with open_state(folder, {}) as state:
        assert commit(state, EVENTS[600:]) == run(EngineCore(MIXED), [EVENTS])[600:]
        assert {path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())} == {0}


def test_a_checkpoint_holds_only_what_changed_and_trims_the_journal(folder):
    with open_state(folder, {}) as state:
        state.checkpoint()
        commit(state, EVENTS[600:601])
        state.begin_checkpoint()
        state.advance()
        assert list(state._saver.checkpoint.entities) == EVENTS[600:601].entity.tolist()
        state.checkpoint()
    with closing(sqlite3.connect(folder / "journal.db")) as journal:
        assert journal.execute("SELECT count(*) FROM entries").fetchone() == (0,)


def test_new_labels_may_widen_the_entities_during_a_checkpoint(tmp_path):
    batch = label_batch("aabcdefgabab", "pqppppppqppq")
    with open_state(tmp_path, {"categorical": ["x"]}) as state:
        commit(state, batch[:2])
        state.begin_checkpoint()
        commit(state, batch[2:8])
        while state.busy:
            state.advance()
        commit(state, batch[8:9])  # recovery will need q before it has met the new labels
        commit(state, batch[9:10])
    with open_state(tmp_path, {}) as state:
        assert commit(state, batch[10:]) == run(EngineCore(state.settings), [batch])[10:]


def test_a_second_process_is_refused(folder):
    with open_state(folder, {}):
        assert refused(folder, StateError, "in use")


@pytest.mark.parametrize(
    ("given", "message"),
    [({"seed": 4}, "seed = 0, not 4"), ({"categorical": ["rhythm"]}, "was made with categorical")],
)
def test_contradicting_settings_are_refused(folder, given, message):
    assert refused(folder, SettingsError, message, given)


def test_alerts_may_change_without_changing_a_score(folder):
    given = {"alerts": {"regime_change": False}, "graph": {"retain_events": 50}}
    with open_state(folder, given | {"seed": 0}) as state:
        results = commit(state, EVENTS[600:])
    expected = run(EngineCore(MIXED), [EVENTS])[600:]
    assert [r["channels"] for r in results] == [r["channels"] for r in expected]
    assert not {a["kind"] for r in results for a in r["alerts"]} & {"watch", "regime_change"}
    with open_state(folder, {}) as state:
        assert len(state.engine.queries.retained().codes) == 50


@pytest.mark.parametrize(
    ("name", "harm", "message"),
    [
        ("state.db", "PRAGMA user_version = 99", "format 99"),
        ("state.db", "UPDATE entities SET body = zeroblob(length(body))", "checksum"),
        ("state.db", "DELETE FROM meta WHERE name = 'engine'", "missing"),
        ("journal.db", "UPDATE entries SET body = x'00'", "checksum"),
        ("journal.db", "DELETE FROM entries WHERE number = 2", "entry 2 is missing"),
    ],
)
def test_a_newer_or_altered_store_is_refused(folder, name, harm, message):
    with closing(sqlite3.connect(folder / name, isolation_level=None)) as connection:
        connection.execute(harm)
    assert refused(folder, StateError, message)


@pytest.mark.parametrize("name", ["state.db", "journal.db"])
@pytest.mark.parametrize(
    "harm",
    [
        Path.unlink,
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(b"not a database" * 999),
        lambda path: os.truncate(path, path.stat().st_size // 2),
    ],
)
def test_a_broken_file_is_refused(folder, name, harm):
    harm(folder / name)
    assert refused(folder, StateError, "damaged")


def test_a_forgotten_entity_leaves_no_trace_in_the_files(tmp_path):
    name = "patient-90210"
    batch = label_batch(["a"] * 3000 + ["b", "c"], [name, "other"] * 1501)
    with open_state(tmp_path, {"categorical": ["x"]}) as state:
        commit(state, batch)
        state.checkpoint()
        assert name in {alert["entity"] for alert in state.outputs.alerts(0, 10)}
        commit(state, batch[:4], Stamp("p", 1, 0, 0))
        assert state.forget(name)
        assert not any(name.encode() in path.read_bytes() for path in tmp_path.iterdir())
        _, reply = state.producers.kept(Stamp("p", 1, 0, 0))
        assert (reply.dropped, reply.results.n.tolist()) == ([0, 2], [1502, 1503])
    with open_state(tmp_path, {}) as state:
        assert (state.engine.queries.describe(name), state.engine.entities.total) == (None, 1)
        assert len(state.engine.queries.retained().codes) == 1503


def test_loaded_history_is_stored_whole_or_not_at_all(tmp_path, monkeypatch):
    monkeypatch.setattr(Budget, "unsaved", 10_000)
    expected = run(EngineCore(MIXED), [EVENTS])
    for finish in (False, True):
        with open_state(tmp_path, GIVEN, max_entities=5) as state:
            batches = pieces(EVENTS[:600], 50)
            assert [r for batch in batches for r in state.load(batch).to_dicts()] == expected[:600]
            if finish:
                state.checkpoint()
    with open_state(tmp_path, {}) as state:
        assert commit(state, EVENTS[600:]) == expected[600:]


def test_a_forgotten_entity_leaves_the_silence_alerts_of_kept_replies():
    batch = Batch(Text.of("abbb"), np.array([0.0, 1, 100, 101]), {"x": Text.of("xxxx")})
    with open_state(None, {"categorical": ["x"], "alerts": {"silence": 60}}) as state:
        state.commit([Submission(batch[:2], [], [])])
        (reply,) = state.commit([Submission(batch[2:], [], [], Stamp("p", 1, 0, 7))])
        assert "a" in [alert.entity for alert in reply.results.alerts]
        state.forget("a")
        kept = state.producers.kept(Stamp("p", 1, 0, 7))[1].results
        assert len(kept) == 2
        assert "a" not in [alert.entity for alert in kept.alerts]


def test_the_files_stop_growing_once_alerts_and_graphs_reach_their_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "MAX_ALERTS", 2000)
    monkeypatch.setattr(checkpoints, "MAX_GRAPHS", 3)
    alerts = {"limit": [{"channel": "x", "label": "b"}]}
    given = {"categorical": ["x"], "alerts": alerts, "graph": {"retain_events": 100}}
    who, labels = Text.of(map(str, np.arange(2000) // 2)), Text.of("ab" * 1000)
    batch, sizes = Batch(who, np.full(2000, np.nan), {"x": labels}), []
    with open_state(tmp_path / "state", given) as state:
        for _ in range(24):
            state.commit([Submission(batch, [], [])])
            state.add_graph({"edges": [], "targets": "x" * 50_000})
            state.checkpoint()
            state.files.empty_log()
            sizes.append((tmp_path / "state" / "state.db").stat().st_size)
        assert state.outputs.last_alert >= 24_000
    assert sizes[1] < sizes[3]
    assert sizes[-1] - sizes[8] < (sizes[3] - sizes[1]) / 4
