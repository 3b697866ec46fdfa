"""Closing an episode, listing the entities, and exporting them."""

import asyncio
import csv
import json

import pyarrow.parquet as pq
import pytest

from streamcat import AsyncClient, Client, Engine, ServiceError
from streamcat.cli.main import main
from streamcat.store.opening import open_state
from streamcat.store.producers import Submission
from streamcat.values.events import batch_from_events
from tests.support.serving import serving
from tests.support.simulator import RISKY, risky_batch
from tests.support.streams import as_events

FORMULA = '=HYPERLINK("x");\r\n@é'


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """Entities are in the checkpoint, on their way there and in memory. Some are gone."""
    folder = tmp_path_factory.mktemp("operations") / "state"
    events = as_events(risky_batch(900, entities=260))
    with serving(folder, RISKY.to_dict(), max_entities=20) as server:
        endpoint = server.service.endpoints["bind"]
        with Client(endpoint, timeout=None) as client:
            client.score_many(events[:500])
            assert client.forget(events[0]["entity"])
            client.score_many([*events[500:], {"entity": FORMULA, "rhythm": "-cmd"}])
            assert client.close(events[1]["entity"])
            names = {event["entity"] for event in events} | {FORMULA}
            states = [state for name in sorted(names) if (state := client.state(name))]
        yield folder, endpoint, states


def test_the_listing_has_every_open_entity_once_and_in_order(running):
    _, endpoint, states = running

    async def listed():
        async with AsyncClient(endpoint) as client:
            return [row async for row in client.entities()]

    with Client(endpoint) as client:
        rows = list(client.entities())
    assert rows == asyncio.run(listed())
    assert len(rows) == len(states) > 200
    for row, state in zip(rows, states, strict=True):
        assert row | {"channels": None} == state | {"channels": None}
        assert {name: own["next"] for name, own in row["channels"].items()} == {
            name: own["next"] for name, own in state["channels"].items()
        }


@pytest.mark.parametrize("source", ["--state", "--connect"])
def test_export_reads_a_running_service(running, tmp_path, source):
    folder, endpoint, states = running
    for name in ("a.jsonl", "a.csv", "a.parquet"):
        where = str(folder) if source == "--state" else endpoint
        assert main(["export", source, where, "--out", str(tmp_path / name)]) == 0
    with Client(endpoint) as client, (tmp_path / "a.jsonl").open() as lines:
        assert list(map(json.loads, lines)) == list(client.entities())

    table = pq.read_table(tmp_path / "a.parquet")
    assert table.column_names[:5] == ["entity", "n", "time", "concern", "risk.p"]
    with (tmp_path / "a.csv").open(newline="", encoding="utf-8") as file:
        cells = list(csv.DictReader(file))
    assert cells[0]["entity"] == "'=HYPERLINK(\"x\");'\r'\n'@é"
    for state, row, text in zip(states, table.to_pylist(), cells, strict=True):
        assert (row["entity"], row["risk.p"]) == (state["entity"], state["risk"]["p"])
        if alarms := state["channels"].get("alarms"):
            assert row["alarms.next_q95"] == int(text["alarms.next_q95"]) == alarms["next"]["q95"]
        if rhythm := state["channels"].get("rhythm"):
            labels = json.loads(text["rhythm.next_labels"])
            assert dict(zip(labels, json.loads(text["rhythm.next"]), strict=True)) == rhythm["next"]


def test_export_names_what_it_cannot_use(running, tmp_path, capsys):
    assert main(["export", "--state", str(tmp_path), "--out", str(tmp_path / "a.csv")]) == 2
    assert "holds no streamcat state" in capsys.readouterr().err
    assert main(["export", "--state", str(running[0]), "--out", str(running[0] / "state.db")]) == 2
    assert "cannot tell the format" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_closed_bed_starts_afresh_and_keeps_its_alerts(running):
    with Client(running[1]) as client:
        alerts = client.alerts()
        bed = next(alert["entity"] for alert in alerts if client.state(alert["entity"]))
        assert [client.close(bed), client.close(bed), client.state(bed)] == [True, False, None]
        assert client.score(bed, {"rhythm": "r0"})["n"] == 1
        assert client.alerts()[: len(alerts)] == alerts
        with pytest.raises(ServiceError, match="needs an entity"):
            client.close(None)


def test_forecasts_and_the_risks_summary_are_the_engines():
    with (
        serving(None, {"measure": ["rate"], "risk": "onset"}) as server,
        Client(server.service.endpoints["bind"], timeout=None) as client,
    ):
        events = [{"entity": "e", "time": 60 * i, "rate": 70 + i % 5} for i in range(50)]
        engine = Engine(measure=["rate"], risk="onset")
        assert client.score_many(events) == engine.score_many(events)
        assert client.forecast("e", 9000, {"typo": 1}) == engine.forecast("e", 9000, {"typo": 1})
        assert client.forecast("e")["channels"]["rate"]["next"]["q05"] > 60
        assert client.stats(scores=True)["risk"] == engine.risk()


def test_a_verdict_after_a_close_and_a_restart_still_reaches_its_episode(tmp_path):
    given = {"measure": ["rate"], "risk": "died"}
    with open_state(tmp_path, given) as state:
        for bed in range(40):
            events = [{"entity": bed, "rate": 60 + 50 * (bed % 2) + i} for i in range(3)]
            state.commit([Submission(*batch_from_events(events, state.settings.inputs))])
            assert state.close_episode(str(bed))
    with serving(tmp_path, {}) as server, Client(server.service.endpoints["bind"]) as client:
        client.score_many({"entity": bed, "died": bed % 2} for bed in range(40))
        client.score_many([{"entity": "other", "rate": 80}] * 100)  # learning comes in rounds
        risks = [client.peek("new", {"rate": rate})["risk"]["p"] for rate in (61, 111)]
    assert risks[0] < 0.5 < risks[1]


def test_a_bug_in_a_question_costs_only_its_answer(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("streamcat.wire.service.page", lambda *_: {}["patient-90210"])
    with serving(tmp_path, {"count": ["n"]}) as server:
        assert server.call({"op": "entities"})["error"]["code"] == "failed"
        assert server.call({"entity": "a", "n": 1}, 120)["ok"]
    assert ("KeyError" in caplog.text, "90210" in caplog.text) == (True, False)
