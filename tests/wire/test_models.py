"""`streamcat model` on a running service, and looking up a decision."""

import json
import random
from urllib.error import HTTPError
from urllib.request import urlopen

import pytest

from streamcat import Client, Engine, ServiceError
from streamcat.cli import model
from streamcat.cli.main import main
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.store.models import MAX_KEPT
from streamcat.store.opening import open_state
from streamcat.values.events import batch_from_events
from streamcat.wire import models
from streamcat.wire.greeting import shown_settings
from tests.support.pairs import running_pair
from tests.support.processes import ServeProcess
from tests.support.serving import serving

GIVEN = {"measure": ["x"], "risk": {"outcome": "died", "trees": False}}


def visits(seed, count=1500, sign=1):
    """Simulated entities of one reading and a verdict, which is yes when `sign * x` is high."""
    rng, events = random.Random(seed), []
    for number in range(count):
        x, entity = rng.gauss(0, 1), f"{seed}-{number}"
        events.append({"entity": entity, "channels": {"x": x}})
        events.append({"entity": entity, "channels": {"died": sign * x + rng.gauss(0, 0.5) > 1}})
    return events


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Two models that have learned opposite things."""
    folder = tmp_path_factory.mktemp("models")
    for name, sign in (("high", 1), ("low", -1)):
        engine = Engine(**GIVEN)
        engine.score_many(visits(0, sign=sign))
        engine.save_model(folder / name)
    return folder / "high", folder / "low"


def command(*words):
    return main(["model", *map(str, words)])


def test_a_change_and_its_undoing_reach_the_standby_and_lose_no_event(tmp_path, files, capsys):
    (high, low), twin = files, EngineCore(Settings.from_dict(GIVEN | {"frozen": True}))

    def score(seed):
        events = visits(seed, 20)
        expected = twin.step(batch_from_events(events, twin.settings.inputs)[0]).to_dicts()
        assert client.score_many(events) == expected
        return client.peek("new", {"x": 2.0})["risk"]

    with (
        running_pair(tmp_path, "--from-model", high, "--frozen") as (first, second),
        Client([first.endpoint, second.endpoint]) as client,
    ):
        both = f"{first.endpoint},{second.endpoint}"
        twin.use_model(high.read_bytes())
        before, earlier_file = score(1), twin.model_file()
        assert command("use", low, "--connect", both) == 0
        twin.use_model(low.read_bytes())
        changed = score(2)
        assert (changed["p"] < 0.1 < 0.5 < before["p"], changed["model"] != before["model"]) == (
            1,
            1,
        )
        assert [line["action"] for line in first.audit()] == ["use model"] * 2

        first.kill()
        assert main(["promote", "--connect", second.endpoint]) == 0
        assert score(3) == changed
        assert command("undo", "--connect", both) == 0
        twin.use_model(earlier_file)
        assert score(4) == before
        capsys.readouterr()
        assert command("list", "--json", "--connect", both) == 0
        listed = json.loads(capsys.readouterr().out)["changes"]
        assert [c["models"]["died"] for c in listed] == [changed["model"], before["model"]]
        assert client.stats()["entities"] == len(list(client.entities())) == 80


def test_files_travel_in_parts_and_every_way_of_saving_gives_the_same(tmp_path, files, monkeypatch):
    for module in (model, models):
        monkeypatch.setattr(module, "PART_BYTES", 3000)
    with serving(tmp_path / "state", GIVEN) as server:
        endpoint = server.service.endpoints["bind"]
        with Client(endpoint) as client:
            client.score_many(visits(1, 50))
            assert command("use", files[0], "--connect", endpoint) == 0
            loaded = Engine.load(tmp_path / "state")
            loaded.save(tmp_path / "engine")
            sources = ["--connect", endpoint], ["--state", tmp_path / "state"]
            for number, source in enumerate([*sources, ["--state", tmp_path / "engine"]]):
                assert command("save", *source, "--out", tmp_path / f"{number}.model") == 0
            assert client.score_many(visits(2, 50)) == loaded.score_many(visits(2, 50))
    saved = {path.read_bytes() for path in tmp_path.glob("*.model")}
    assert (len(saved), len(saved.pop()) > 3000) == (1, True)


def test_what_does_not_fit_is_refused_and_a_request_that_comes_again_counts_once(tmp_path, files):
    Engine(count=["n"]).save_model(tmp_path / "other")
    file = files[0].read_bytes()
    with serving(tmp_path / "state", GIVEN) as server:

        def use(token, **body):
            reply = server.call({"op": "use_model", "token": token, **body}, 60)
            return reply["change"]["number"] if reply["ok"] else reply["error"]["message"]

        server.call({"entity": "a", "x": 1}, 60)
        assert "has not been changed" in use("a", undo=None)
        assert "does not fit" in use("b", part=(tmp_path / "other").read_bytes())
        assert "damaged" in use("c", part=file[:-1])
        assert "earlier parts" in use("d", part=file[10:], offset=10, total=len(file))
        assert [use(token, part=file) for token in "eefghij"] == [1, 1, 2, 3, 4, 5, 6]
        assert "only the changes 2, 3" in use("k", undo=1)
    with open_state(tmp_path / "state", {}) as state:
        assert len(state.models.changes) == MAX_KEPT
        assert state.models.replaced_by(state.engine, 2)
        assert state.names("", 10) == ["a"]


def test_a_decision_is_looked_up_by_its_events_id(tmp_path):
    flags = ("--risk", "fraud", "--event-id", "payment", "--amount", "amount", "--http", 0)
    with ServeProcess(tmp_path, *flags) as service, Client(service.endpoint) as client:
        twin = Engine(amount="amount", risk={"outcome": "fraud", "event_id": "payment"})
        for scorer in (client, twin):
            scorer.score("card", {"payment": "t 1", "amount": 31.5}, 1.7e9)
            scorer.score("card", {"payment": "t 1", "fraud": True}, 1.7e9 + 60)
        url = service.listening()["http"] + "decision?event_id="
        decision = client.decision("t 1")
        assert decision == twin.decision("t 1") == json.load(urlopen(url + "t+1"))["decision"]
        assert decision["verdict"]
        assert client.decision("t2") is None
        for query, status in (("t2", "404"), ("", "400")):
            with pytest.raises(HTTPError, match=status):
                urlopen(url + query)
        with pytest.raises(ServiceError, match="no channels"):
            client.refit()
        assert client.stats()["risk_warnings"] == 0


def test_the_greeting_has_no_key_that_the_second_release_lacks_unless_it_is_used():
    limit = {"channel": "x", "above": 3}
    shown = shown_settings(Settings(measure=["x"], risk="died", alerts={"limit": [limit]}))
    assert shown["alerts"]["limit"] == [limit | {"severity": "high"}]
    assert not shown.keys() & {"words", "parties", "amount", "frozen", "shadow"}
