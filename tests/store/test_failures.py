"""What the store says, and what it keeps, when the disk or another program gets in its way."""

import os
import random
import resource
import sqlite3
from collections import Counter
from contextlib import closing, contextmanager

import msgpack
import pytest

from streamcat.errors import StateError
from streamcat.store.copies import backup
from streamcat.store.failures import WriteError
from streamcat.store.opening import open_state
from streamcat.store.producers import Submission
from streamcat.wire.service import Service
from tests.support.streams import label_batch

GIVEN = {"categorical": ["x"], "particles": 16}


def commit(state, entities):
    return state.commit([Submission(label_batch("a" * len(entities), entities), [], [])])


def contents(folder):
    return b"".join(path.read_bytes() for path in folder.iterdir())


@pytest.fixture
def folder(tmp_path):
    with open_state(tmp_path / "state", GIVEN) as state:
        commit(state, ["patient-90210", "other"])
        state.checkpoint()
    return tmp_path / "state"


@contextmanager
def files_limited_to(size):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def test_a_backup_that_does_not_fit_blames_its_destination(folder, tmp_path):
    with pytest.raises(WriteError, match=r"cannot write .*copy"), files_limited_to(40_000):
        backup(folder, tmp_path / "copy")
    assert os.listdir(tmp_path) == ["state"]


@pytest.mark.parametrize("name", ["state", "new"])
def test_a_start_without_room_says_so_and_harms_nothing(folder, name):
    path = folder.with_name(name)
    with pytest.raises(WriteError, match="cannot write"), files_limited_to(0):
        open_state(path, GIVEN).__enter__()
    with open_state(path, GIVEN) as state:
        assert state.engine.position == (2 if name == "state" else 0)


def test_a_read_only_mount_is_not_called_damage(folder, monkeypatch):
    disk = list(os.statvfs(folder))
    disk[8] |= os.ST_RDONLY
    monkeypatch.setattr(os, "statvfs", lambda path: os.statvfs_result(disk))
    with pytest.raises(StateError, match=r"mounted read-only$"), open_state(folder, {}):
        pass


class FailingSync:
    """A connection whose next commits reach the file, and then report that the sync failed."""

    def __init__(self, connection, failures, failures_survive):
        self._connection, self._failures, self._survive = connection, failures, failures_survive

    def execute(self, *statement):
        if not self._failures:
            return self._connection.execute(*statement)
        if self._survive:
            self._connection.execute(*statement)
        self._failures, self._survive = self._failures - 1, False
        error = sqlite3.OperationalError("disk I/O error")
        error.sqlite_errorcode = sqlite3.SQLITE_IOERR_FSYNC
        raise error

    def __getattr__(self, name):
        return getattr(self._connection, name)


@pytest.mark.parametrize(
    ("failures", "stamp", "code", "position"),
    [
        (1, {}, "unavailable", 2),
        (2, {}, "in_doubt", 3),
        (2, {"producer": "p", "seq": 1}, "unavailable", 3),
    ],
)
def test_nothing_was_applied_is_said_only_when_it_is_true(folder, failures, stamp, code, position):
    replies = []
    with open_state(folder, {}) as state:
        state.journal._connection = FailingSync(state.journal._connection, failures, True)
        service = Service(state, lambda _, reply: replies.append(reply["error"]), 1e3)
        service.receive("peer", msgpack.packb({"entity": "e", "x": "a", **stamp}))
        service.flush()
    with open_state(folder, {}) as state:
        assert (replies[0]["code"], state.engine.position) == (code, position)
    assert ("nothing was applied" in replies[0]["message"]) == (position == 2)


@pytest.mark.parametrize("name", ["state.db", "journal.db"])
@pytest.mark.parametrize("restart", [False, True])
def test_forget_is_not_confirmed_while_a_reader_keeps_old_pages(folder, name, restart):
    with closing(sqlite3.connect(folder / name, isolation_level=None)) as reader:
        with open_state(folder, {}) as state:
            commit(state, ["patient-90210"])
            reader.execute("BEGIN").execute("SELECT * FROM sqlite_master").fetchall()
            for _ in range(2):
                with pytest.raises(WriteError, match=r"not yet erased.*backup"):
                    state.forget("patient-90210")
            reader.execute("COMMIT")
            assert restart or state.forget("patient-90210")
        with open_state(folder, {}) as state:
            Service(state, print, 1e3).poll()
            assert not state.erasing
            assert b"patient-90210" not in contents(folder)


def test_no_page_keeps_a_copy_of_a_forgotten_name(tmp_path):
    """SQLite leaves stale copies behind when it moves rows. Forget the names that have them."""
    names = [f"patient-{number:07d}" for number in random.Random(0).sample(range(10**7), 4000)]
    with open_state(tmp_path, GIVEN) as state:
        for start in range(0, len(names), 200):
            commit(state, names[start : start + 200])
            state.checkpoint()
    stored = contents(tmp_path).split(b"patient-")[1:]
    copied = [name for name, count in Counter(part[:7] for part in stored).items() if count > 1]
    assert copied
    with open_state(tmp_path, {}) as state:
        for name in copied[:3]:
            assert state.forget(f"patient-{name.decode()}")
            assert b"patient-" + name not in contents(tmp_path)


def test_a_folder_of_shards_is_not_taken_for_a_new_state(tmp_path):
    (tmp_path / "shards.json").write_text("{}")
    for attempt in (
        open_state(tmp_path, GIVEN).__enter__,
        lambda: backup(tmp_path, tmp_path / "b"),
    ):
        with pytest.raises(StateError, match="divided into shards"):
            attempt()
    assert os.listdir(tmp_path) == ["shards.json"]
