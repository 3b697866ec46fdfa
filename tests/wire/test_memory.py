"""What keeps the service within `--memory`. benchmarks/memory.py measures the whole."""

import json

import msgpack
import pytest
import zmq

from streamcat import Client, SettingsError, Subscriber
from streamcat.cli.main import main
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.store import footprint, residency
from streamcat.store.budget import Budget, container_limit
from streamcat.store.opening import open_state
from streamcat.store.producers import Stamp, Submission
from streamcat.values.events import batch_from_events
from streamcat.wire import publisher
from streamcat.wire.sizes import EventSize
from tests.support.serving import connect, eventually, serving
from tests.support.simulator import RISKY, risky_batch
from tests.support.streams import as_events, label_batch, pieces, run

GIVEN = {"categorical": ["x"], "particles": 16, "graph": {"every_events": 0}}
LONG = label_batch([f"{i * i % 47:-^1000}" for i in range(900)], [i % 7 for i in range(900)])


def expected(batch):
    return run(EngineCore(Settings.from_dict(GIVEN)), [batch])


@pytest.mark.parametrize("size", ["800", "MB", "-1GB", "800 furlongs", 800, "1MB", "nanGB"])
def test_a_size_has_a_unit_and_leaves_room_for_the_program(size):
    with pytest.raises(SettingsError, match="memory"):
        Budget.of(size)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "1000", "memory.max": "3000"}),
        ("0::/", {"memory.max": "2000", "memory.high": "1000"}),
        ("5:cpu:/x\n4:memory:/host/sees/this", {"memory/memory.limit_in_bytes": "1000"}),
    ],
)
def test_a_containers_limit_is_found(tmp_path, groups, files):
    assert container_limit(tmp_path) is None
    named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (named | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert container_limit(tmp_path) == 1000


def test_entities_keep_to_their_share_while_labels_widen_them(tmp_path, monkeypatch):
    monkeypatch.setattr(Budget, "entities", 300_000)
    monkeypatch.setattr(Budget, "unsaved", 100_000)
    batch = label_batch([i % (2 + i // 40) for i in range(1200)], [i % 150 for i in range(1200)])
    results, sizes = [], set()
    for part in (batch[:700], batch[700:]):
        with open_state(tmp_path, GIVEN) as state:
            for seq, piece in enumerate(pieces(part, 60), state.producers.last("p") + 1):
                stamp = Stamp("p", seq, 0, 0)
                results += state.commit([Submission(piece, [], [], stamp)])[0].results.to_dicts()
                assert state.producers.kept(stamp)[1].results.to_dicts() == results[-len(piece) :]
                table = state.engine.entities
                assert table.rows * table.row_bytes <= 300_000
                sizes.add(table.row_bytes)
                state.advance() if state.busy else state.begin_checkpoint()
    assert (results, len(sizes) > 2) == (expected(batch), True)


def test_entities_yield_when_the_process_nears_its_limit_and_return(monkeypatch):
    monkeypatch.setattr(residency, "_CHECK_SECONDS", 0)
    limits = []
    with open_state(None, GIVEN, budget=Budget.of("500MB")) as state:
        for used in (100, 490, 490, 100, 100):
            monkeypatch.setattr(residency, "resident_bytes", lambda used=used: used * 10**6)
            state.load(label_batch("a"))
            limits.append(state.engine.entities.limit)
    assert limits[0] == limits[4] > limits[1] == limits[3] > limits[2]


def test_the_estimate_of_a_result_is_an_upper_bound():
    for settings, batch in ((RISKY, risky_batch(400)), (Settings.from_dict(GIVEN), LONG[:50])):
        results = EngineCore(settings).step(batch)
        largest = max(len(msgpack.packb(result | {"alerts": []})) for result in results.to_dicts())
        assert largest <= EventSize.of(results).plain <= EventSize.at_worst(settings).plain


def test_a_request_whose_reply_cannot_fit_is_refused_and_the_client_splits_it(monkeypatch):
    monkeypatch.setattr(Budget, "commit", 8_000_000)
    events = as_events(LONG)
    with serving(None, GIVEN) as server, Client(server.service.endpoints["bind"]) as client:
        for operation in ("score", "peek"):
            error = server.call({"op": operation, "events": events})["error"]
            assert (error["code"], client.stats()["position"]) == ("too_large", 0)
        assert server.call({"op": "peek", "events": events[: error["max_events"]]}, 100)["ok"]
        first, second = client._events(events[:800]), client._events(events[800:])
        assert client.state("0")["n"] == 129
        assert first.result() + second.result() == expected(LONG)


def test_a_client_splits_more_events_than_a_message_holds():
    with serving(None, GIVEN) as server, Client(server.service.endpoints["bind"]) as client:
        assert client.score_many([]) == []
        assert client.score_many([{"entity": "e"}] * 17_000)[-1]["n"] == 17_000


def test_send_splits_its_batches(tmp_path, monkeypatch):
    monkeypatch.setattr(Budget, "commit", 200_000)
    batch, log, out = label_batch("abcab" * 400, ["all"] * 2000), tmp_path / "x.csv", tmp_path / "o"
    log.write_text("\n".join("x" + "abcab" * 400))
    with serving(None, GIVEN) as server:
        where = ["--connect", server.service.endpoints["bind"], "--out", str(out)]
        assert main(["send", str(log), *where]) == 0
    assert list(map(json.loads, out.read_text().splitlines())) == expected(batch)


def test_a_client_that_leaves_large_replies_unread_is_told_what_was_ignored(monkeypatch, caplog):
    monkeypatch.setattr(Budget, "replies", 2_000_000)
    monkeypatch.setattr(Budget, "commit", 20_000_000)
    request = msgpack.packb({"events": as_events(LONG[:100])})
    with (
        serving(None, GIVEN) as server,
        connect(zmq.DEALER, server.service.endpoints["bind"], rcvhwm=1, rcvbuf=4096) as slow,
    ):
        for _ in range(30):
            slow.send(request)
        assert eventually(lambda: "not reading its replies" in caplog.text)
        answered = ignored = 0
        while answered + ignored < 30:
            reply = msgpack.unpackb(slow.recv())
            answered += reply["ok"]
            ignored += 0 if reply["ok"] else int(reply["error"]["message"].split()[2])
        assert server.call({"op": "stats"})["stats"]["position"] == 100 * answered < 3000


def test_subscribers_that_never_read_are_hung_up_on_and_the_others_come_back(monkeypatch, caplog):
    monkeypatch.setattr(Budget, "subscribers", 3_000_000)
    monkeypatch.setattr(publisher, "_MAX_FULL_SECONDS", 0.1)
    with serving(None, GIVEN) as server:
        endpoints = server.service.endpoints
        with (
            connect(zmq.SUB, endpoints["publish"], rcvhwm=1, rcvbuf=4096, subscribe=b"results"),
            Client(endpoints["bind"]) as client,
        ):
            assert eventually(lambda: server.publisher.is_wanted(b"results"))
            assert eventually(
                lambda: client.score_many(as_events(LONG[:200])) and "hanging up" in caplog.text
            )
            with Subscriber(endpoints["publish"], "alerts") as feed:
                assert feed.receive(30) is not None


def test_a_refit_takes_the_latest_events_that_fit(monkeypatch):
    with open_state(None, GIVEN) as state:
        state.load(label_batch("a" * 3000 + "bc" * 1000))
        assert len(state.retained().codes) == 5000
        monkeypatch.setattr(Budget, "refit", 200_000)
        assert set(state.retained().codes.ravel()) == {2, 3}
        monkeypatch.setattr(Budget, "refit", 1000)
        with pytest.raises(SettingsError, match="--memory"):
            state.retained()


def test_settings_that_can_outgrow_a_stated_limit_are_refused_before_anything_is_stored(tmp_path):
    wide = {"categorical": [f"c{i}" for i in range(20)]}
    with pytest.raises(SettingsError, match=r"can take 1,\d+ MB .* --max-labels"):
        open_state(tmp_path, wide, budget=Budget.of("400MB")).__enter__()
    with open_state(tmp_path, wide | {"max_labels": 3}, budget=Budget.of("500MB")) as state:
        assert 0 < state.budget.entities < Budget.of("500MB").entities


def test_no_population_outgrows_what_is_counted_for_it():
    engine = EngineCore(Settings(categorical=["x"], max_labels=20, timing=True))
    engine.step(label_batch(range(100)))
    largest = engine.population.model.parts["categorical:x"].largest_population()
    reached = engine.population.arrays["categorical:x"]
    assert {n: a.shape for n, a in reached.items()} == {n: a.shape for n, a in largest.items()}


def test_a_catalogue_takes_room_from_the_entities_and_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(residency, "_CHECK_SECONDS", 0)
    monkeypatch.setattr(residency, "resident_bytes", lambda: 300 * 10**6)
    given, budget = {"basket": ["cart"]}, Budget.of("400MB")
    carts = [{"entity": i, "cart": [f"item {i} {k}" for k in range(500)]} for i in range(200)]
    with open_state(tmp_path, given, budget=budget) as state:
        before = state.engine.entities.limit
        state.commit([Submission(*batch_from_events(carts, state.settings.inputs))])
        state.watch_memory()
        assert state.engine.entities.limit < before / 2
        monkeypatch.setattr(residency, "resident_bytes", lambda: 450 * 10**6)
        for _ in range(5):
            state.watch_memory()
        assert "the catalogue of 'cart'" in state.memory_notice
    monkeypatch.setattr(footprint, "BARE_PROGRAM_BYTES", 390 * 10**6)
    with pytest.raises(SettingsError, match="because of the catalogue of 'cart'"):
        open_state(tmp_path, {}, budget=budget).__enter__()


def test_a_shared_state_that_waits_in_a_file_comes_back_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(Budget, "unsaved", 1000)
    with open_state(tmp_path, GIVEN) as state:
        state.commit([Submission(LONG, [], [])])
        state.checkpoint()
        assert state.files.shared_state() == state.engine.shared_state()


def test_a_tight_limit_records_the_trees_as_off_and_says_so(tmp_path, caplog):
    given = {"measure": ["x"], "risk": "died"}
    for memory in ("500MB", "2GB"):
        with open_state(tmp_path / "tight", given, budget=Budget.of(memory)) as state:
            assert state.settings.risk.trees is False
    assert caplog.text.count("does without trees") == 1
    with open_state(tmp_path / "roomy", given, budget=Budget.of("2GB")) as state:
        assert state.settings.risk.trees is None
        assert state.engine.pages.limit == state.budget.pages > 0
