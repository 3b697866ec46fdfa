"""The archive as a log, restores from it, and what is said of damage."""

import os
import shutil
import time
from contextlib import contextmanager
from datetime import UTC, datetime

import pytest

from streamcat import Client
from streamcat.cli.main import main
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.errors import InputError, StateError
from streamcat.store.archive import READER, open_archive
from streamcat.store.archive_log import archived_settings, archived_steps
from streamcat.store.copies import backup
from streamcat.store.expiry import Expiry
from streamcat.store.failures import StillHeld
from streamcat.store.opening import open_state
from streamcat.store.producers import Submission
from streamcat.store.restore import restore
from streamcat.store.segments import segments_in
from streamcat.values.batch import Batch
from tests.support.processes import ServeProcess
from tests.support.serving import eventually
from tests.support.streams import label_batch, mixed_batch

GIVEN = {"categorical": ["rhythm"], "count": ["alarms"], "particles": 16}
SETTINGS = Settings.from_dict(GIVEN)


def events(seed, count=20):
    batch = mixed_batch(count, 5, seed)
    return Batch(
        batch.entity, batch.time, {i.name: batch.channels[i.name] for i in SETTINGS.inputs}
    )


def commit(state, batch):
    state.commit([Submission(batch, [], [])])


@contextmanager
def archiving(folder, given=GIVEN, age=1e6, **options):
    with (
        open_state(folder / "state", given, readers=[READER], **options) as state,
        open_archive(folder / "archive", age, state) as archive,
    ):
        yield state, archive
        archive.finish(state.journal.last)


def assert_holds(folder, seeds):
    """The state goes on as an engine does that has had exactly these batches."""
    engine = EngineCore(SETTINGS)
    for seed in seeds:
        engine.step(events(seed))
    with open_state(folder, {}) as state:
        assert state.engine.step(events(99)).to_dicts() == engine.step(events(99)).to_dicts()


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 4
    path.write_bytes(data)


def test_a_bad_day_is_undone_up_to_a_time(tmp_path, capsys):
    with archiving(tmp_path) as (state, _):
        commit(state, events(0))
        state.checkpoint()
        backup(tmp_path / "state", tmp_path / "backup")
        commit(state, events(1))
    with archiving(tmp_path) as (state, _):
        commit(state, events(2))
        time.sleep(0.005)
        moment, epoch = datetime.now(UTC).isoformat(), state.epoch.id
        commit(state, events(3))
    shutil.rmtree(tmp_path / "state")
    sources = ["--backup", str(tmp_path / "backup"), "--archive", str(tmp_path / "archive")]
    assert main(["restore", *sources, "--until", moment, "--state", str(tmp_path / "new")]) == 0
    assert "Restored 60 events" in capsys.readouterr().out
    assert_holds(tmp_path / "new", range(3))
    with open_state(tmp_path / "new", {}) as state:
        assert state.epoch.id != epoch
    assert not restore(None, [tmp_path / "archive"], tmp_path / "all").shortfalls
    assert_holds(tmp_path / "all", range(4))
    for until, why in (("2001-01-01", "earlier backup"), ("soon", "--until takes")):
        assert main(["restore", *sources, "--until", until, "--state", str(tmp_path / "x")]) == 2
        assert why in capsys.readouterr().err


def test_it_reads_as_a_log_across_a_change_of_channels(tmp_path):
    with archiving(tmp_path) as (state, _):
        commit(state, events(0))
        state.close_episode("e1")
    with archiving(tmp_path, {"categorical": ["x"]}, change_settings=print) as (state, _):
        commit(state, label_batch("ab", ["p", "q"]))
    folder, notices = tmp_path / "archive", []
    assert archived_settings(folder).categorical == ("x",)
    wanted = Settings(categorical=["x", "alarms"]).inputs
    first, closed, second = (step for step, _ in archived_steps(folder, wanted, notices.append))
    counts = [None if n != n else f"{n:g}" for n in events(0).channels["alarms"].tolist()]
    assert (first.channels["alarms"].tolist(), closed) == (counts, "e1")
    assert (first.channels["x"].tolist(), second.channels["x"].tolist()) == (
        [None] * 20,
        ["a", "b"],
    )
    assert "did not always have 'x'" in notices[0]
    with pytest.raises(InputError, match="has no 'alarm'"):
        next(archived_steps(folder, Settings(count=["alarm"]).inputs, print))


def test_a_forgotten_entity_leaves_the_archive_and_stays_out_of_a_restore(tmp_path):
    with archiving(tmp_path, {"categorical": ["x"]}) as (state, archive):
        commit(state, label_batch("ab", ["patient-90210", "other"]))
        backup(tmp_path / "state", tmp_path / "backup")
        commit(state, label_batch("ab", ["patient-90210", "other"]))
        moment = time.time()
        with pytest.raises(StillHeld, match="archive"):
            state.forget("patient-90210")
        archive.finish(state.journal.last)
        assert state.forget("patient-90210")
    done = restore(tmp_path / "backup", [tmp_path / "archive"], tmp_path / "new", moment)
    assert (done.forgotten, done.shortfalls) == (1, [])
    for name in ("state", "archive", "new"):
        assert not any(b"90210" in path.read_bytes() for path in (tmp_path / name).iterdir())
    with open_state(tmp_path / "new", {}) as state:
        assert state.engine.queries.describe("other")["n"] == 2


def test_a_restore_without_a_forgotten_entity_acknowledges_no_other_alert_in_its_place(tmp_path):
    given = {"categorical": ["x"], "alerts": {"limit": [{"channel": "x", "label": "b"}]}}
    with archiving(tmp_path, given) as (state, archive):
        commit(state, label_batch("bb", ["forgotten", "unseen"]))
        assert state.acknowledge([1], {"by": "nurse"}) == [1]
        with pytest.raises(StillHeld):
            state.forget("forgotten")
    assert restore(None, [archive.folder], tmp_path / "new").is_renumbered
    with open_state(tmp_path / "new", {}) as state:
        (alert,) = state.outputs.alerts(0, 10)
        assert (alert["id"], alert["entity"], "acknowledged" in alert) == (1, "unseen", False)


def test_old_segments_go_and_the_gap_is_told(tmp_path):
    for seed in range(3):
        with archiving(tmp_path, age=3600) as (state, _):
            commit(state, events(seed))
            if seed == 0:
                backup(tmp_path / "state", tmp_path / "backup")
    for path in segments_in(tmp_path / "archive")[:2]:
        os.utime(path, (0, time.time() - 3700))
    with archiving(tmp_path, age=3600) as (state, _):
        commit(state, events(3))
    assert len(segments_in(tmp_path / "archive")) == 2
    done = restore(tmp_path / "backup", [tmp_path / "archive"], tmp_path / "new")
    assert (done.events, "entry 2 is nowhere" in done.shortfalls[0]) == (20, True)


def test_the_journal_waits_for_an_archive_that_cannot_be_written(tmp_path):
    with archiving(tmp_path) as (state, archive):
        (tmp_path / "archive").rename(tmp_path / "away")
        commit(state, events(0))
        archive.finish(state.journal.last)
        state.checkpoint()
        assert "not being archived" in archive.notices()[0]
        (tmp_path / "away").rename(tmp_path / "archive")
    with archiving(tmp_path) as (state, _):
        commit(state, events(1))
    restore(None, [tmp_path / "archive"], tmp_path / "new")
    assert_holds(tmp_path / "new", range(2))


def test_damage_to_the_archive_is_told_and_what_came_before_it_is_saved(tmp_path):
    with archiving(tmp_path) as (state, _):
        for seed in range(3):
            commit(state, events(seed))
    flip(segments_in(tmp_path / "archive")[0], -10)
    with pytest.raises(InputError, match="fails its checksum"):
        list(archived_steps(tmp_path / "archive", SETTINGS.inputs, print))
    assert "checksum" in restore(None, [tmp_path / "archive"], tmp_path / "new").shortfalls[-1]
    assert_holds(tmp_path / "new", range(2))


@pytest.fixture
def killed(tmp_path):
    """A state as a kill leaves it, with ten entries that only its write-ahead log has."""
    with archiving(tmp_path) as (state, _):
        commit(state, events(0))
        state.checkpoint()
        backup(tmp_path / "state", tmp_path / "backup")
        state.journal.empty_log()
        for seed in range(1, 11):
            commit(state, events(seed))
        shutil.copytree(tmp_path / "state", tmp_path / "killed")
    (tmp_path / "killed/journal.db-shm").unlink()
    return tmp_path / "killed"


@pytest.mark.parametrize("share", [0.0, 0.3, 0.99])
def test_a_flipped_bit_in_the_journal_is_refused_and_the_advice_works(killed, tmp_path, share):
    log = killed / "journal.db-wal"
    flip(log, 20 + int(share * (log.stat().st_size - 20)))
    with pytest.raises(StateError, match=r"acknowledged.*streamcat restore --backup"):
        open_state(killed, {}).__enter__()
    with pytest.raises(StateError, match="acknowledged"):
        backup(killed, tmp_path / "no backup")
    saved = restore(killed, [], tmp_path / "saved")
    assert (saved.events < 220, len(saved.shortfalls)) == (True, 1)
    assert_holds(tmp_path / "saved", range(saved.events // 20))
    assert not restore(killed, [tmp_path / "archive"], tmp_path / "whole").shortfalls
    assert_holds(tmp_path / "whole", range(11))


@pytest.mark.parametrize(
    "gone", ["journal.db*", "journal.db-wal", "state.db*", "state.db-wal", "*.db*"]
)
def test_a_missing_file_is_refused_or_loses_nothing(killed, gone):
    for path in killed.glob(gone):
        path.unlink()
    try:
        assert_holds(killed, range(11))
        refusal = None
    except StateError as error:
        refusal = str(error)
    assert "streamcat restore" in refusal if refusal else gone == "state.db-wal"


def test_a_change_of_owner_is_no_restore_and_a_copy_is(tmp_path):
    def epoch(name):
        with open_state(tmp_path / name, GIVEN) as state:
            state.stop()
            return state.epoch.id

    first = epoch("state")
    for path in (tmp_path / "state").iterdir():
        os.chown(path, os.getuid(), -1)
        path.chmod(0o660)
    shutil.copytree(tmp_path / "state", tmp_path / "copy")
    assert epoch("state") == first != epoch("copy")


def test_idle_entities_expire_and_stay_so_after_a_crash(tmp_path, monkeypatch):
    with open_state(tmp_path, {"categorical": ["x"]}) as state:
        expiry, now = Expiry(state, 3600), time.time()
        commit(state, label_batch("aaa", ["idle", "stored since", "not yet stored"]))
        state.checkpoint()
        assert expiry.poll() == expiry.poll() == []
        monkeypatch.setattr(time, "time", lambda: now + 4000)
        commit(state, label_batch("a", ["stored since"]))
        state.checkpoint()
        commit(state, label_batch("a", ["not yet stored"]))
        assert expiry.poll() == ["idle"]
        assert expiry.poll() == []
    with open_state(tmp_path, {}) as state:
        assert state.names("", 10) == ["not yet stored", "stored since"]


def test_a_served_archive_has_every_event_after_a_kill_and_the_expiries_too(tmp_path):
    flags = ("--count", "n", "--archive", tmp_path / "archive", "--checkpoint-seconds", 0.1)
    with (
        ServeProcess(tmp_path, *flags, "--expire", "1s") as service,
        Client(service.endpoint) as client,
    ):
        client.score_many({"entity": name, "n": 1} for name in ("idle", "patient-90210"))
        assert client.forget("patient-90210")
        assert eventually(lambda: client.state("idle") is None)
        assert client.score("idle", {"n": 2})["n"] == 1
        service.kill()
        service.arguments = service.arguments[:-2]
        assert service.start().stop() == 0
    folder = tmp_path / "archive"
    steps = [step for step, _ in archived_steps(folder, archived_settings(folder).inputs, print)]
    names = [step if isinstance(step, str) else step.entity.tolist() for step in steps]
    assert names[:3] == [["idle"], "idle", ["idle"]]
    assert not any(b"90210" in path.read_bytes() for path in folder.iterdir())
