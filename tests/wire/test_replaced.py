"""Consumers and producers can tell that the state was replaced."""

import runpy
import shutil
from itertools import islice
from pathlib import Path

import pytest

from streamcat import Client, Subscriber
from streamcat.store.copies import backup
from streamcat.store.opening import open_state
from streamcat.wire.connection import Connection
from streamcat.wire.refusal import Refusal
from streamcat.wire.security import ClientKeys
from tests.support.processes import free_port
from tests.support.serving import serving
from tests.support.streams import MIXED, as_events, mixed_batch

GIVEN = MIXED.to_dict() | {"graph": {"every_events": 0}}
CONSUMER = Path(__file__).parents[2] / "services/patient_monitor/consumer.py"


def epoch(folder):
    with open_state(folder, GIVEN) as state:
        return state.epoch.id


def test_an_epoch_outlasts_restarts_and_renames_but_no_kind_of_copy(tmp_path):
    first = epoch(tmp_path / "state")
    state = (tmp_path / "state").rename(tmp_path / "renamed")
    assert epoch(state) == first
    backup(state, tmp_path / "backup")
    found = {first, epoch(shutil.copytree(state, tmp_path / "copy"))}
    for _ in range(2):
        found.add(epoch(shutil.copytree(tmp_path / "backup", state, dirs_exist_ok=True)))
    assert len(found) == 4


@pytest.fixture
def ports():
    return {name: f"tcp://127.0.0.1:{free_port()}" for name in ("bind", "publish")}


def test_the_shipped_consumer_pages_every_live_alert_across_a_restore(tmp_path, ports, caplog):
    def raise_alerts(seed):
        results = client.score_many(as_events(mixed_batch(600, seed=seed)))
        return [alert["reason"] for result in results for alert in result["alerts"]]

    def paged(count):
        return [alert["reason"] for alert in islice(live, count)]

    with open_state(tmp_path / "state", GIVEN) as state:
        state.load(mixed_batch(600))
        state.checkpoint()
        assert state.outputs.last_alert > 0
    with Client(ports["bind"]) as client, Subscriber(ports["publish"], "alerts") as feed:
        follow = runpy.run_path(str(CONSUMER))["follow"]
        alerts = follow(client, iter(lambda: feed.receive(30), None), 0, None)
        live = (alert for alert in alerts if not alert.get("replayed"))
        with serving(tmp_path / "state", {}, ports):
            backup(tmp_path / "state", tmp_path / "backup")
            before, first = raise_alerts(1), client.epoch
            assert paged(len(before)) == before != []
        with serving(tmp_path / "backup", {}, ports):
            after = raise_alerts(2) + raise_alerts(3)  # so that the ids pass the old ones
            assert paged(len(after)) == after
        assert client.epoch != first
    assert "lacks the last 1 of the requests" in caplog.text


def test_a_strict_producer_stops_only_if_the_new_state_lacks_its_events(tmp_path, ports):
    def score():
        event = {"entity": "e", "rhythm": "a"}
        return connection.submit("score", event, lambda reply: reply["result"]["n"]).result()

    connection = Connection(ports["bind"], ClientKeys(None, None), 30, stop_if_replaced=True)
    try:
        with serving(tmp_path / "state", GIVEN, ports):
            backup(tmp_path / "state", tmp_path / "old")
            assert score() == 1
        with serving(shutil.copytree(tmp_path / "state", tmp_path / "moved"), {}, ports):
            assert score() == 2
        with serving(tmp_path / "old", {}, ports) as server:
            for _ in range(2):
                with pytest.raises(Refusal, match="replaced"):
                    score()
            assert server.call({"op": "stats"})["stats"]["position"] == 0
    finally:
        connection.close()
