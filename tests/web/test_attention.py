"""The documents behind the page, from a service in this process and without a browser."""

import json
from contextlib import contextmanager
from urllib.request import ProxyHandler, build_opener

import pytest

from streamcat import Client, Settings
from streamcat.web import attention
from streamcat.web.about import about
from streamcat.web.live import Access, open_live
from tests.support.serving import eventually, serving

START = 1.9e9
LIMIT = {"channel": "spo2", "below": 88, "severity": "critical"}


@contextmanager
def watched(given):
    """Yields a client, and a function that reads an address of the page."""
    with serving(None, given) as server, Client(server.service.endpoints["bind"]) as client:
        state = server.service.state
        address = Access("127.0.0.1", 0)
        with open_live(address, state.settings, server.call, engine=lambda: state.engine) as live:
            server.service.observers.append(live)

            def read(path):
                live.acknowledged([], None)  # drops the answers that are shared for a moment
                with build_opener(ProxyHandler({})).open(live.url + path) as response:
                    return json.load(response) if path.startswith("data") else response.read()

            yield client, read


def test_the_next_patients_banner_lacks_the_alerts_of_the_last():
    with watched({"measure": ["spo2"], "alerts": {"limit": [LIMIT]}}) as (client, read):
        for minute, value in enumerate((80, 97)):
            client.score("bed", {"spo2": value}, START + 60 * minute)
        client.score("other", {"spo2": 80}, START)
        client.score("other", {"spo2": 97}, START + 60)
        client.close("bed")
        client.score_many([{"entity": "bed", "time": START + 3600, "spo2": 97}] * 3)
        assert read("data/entity?name=bed")["banner"] == []
        assert [item["id"] for item in read("data/entity?name=other")["banner"]] == [2]
        assert read("data/alerts")["open"]["critical"] == 2


def test_a_crowd_of_lesser_troubles_hides_no_grave_one_and_is_told(monkeypatch):
    monkeypatch.setattr(attention, "_TROUBLED_ROWS", 20)
    limits = [LIMIT, {"channel": "spo2", "below": 95, "severity": "low"}]
    with watched({"measure": ["spo2"], "alerts": {"limit": limits}}) as (client, read):
        client.score_many([{"entity": f"calm {i}", "spo2": 96 + i % 4} for i in range(2000)] * 3)
        client.score("grave", {"spo2": 80})
        client.score_many([{"entity": f"mild {i}", "spo2": 94} for i in range(1500)])
        overview = read("data/overview")
        assert overview["ranking"][0]["entity"] == "grave"
        assert overview["ranking"][0]["values"][0]["text"] == "80"
        assert any("than the list can hold" in notice for notice in overview["notices"])


def test_a_silence_that_no_event_reveals_is_listed_and_counted():
    with watched({"measure": ["spo2"], "alerts": {"silence": "0.3s"}}) as (client, read):
        client.score("bed", {"spo2": 97})
        assert eventually(lambda: b'alerts_total{kind="silence"} 1.0' in read("metrics"))
        (row,) = read("data/overview")["ranking"]
        assert [(trouble["kind"], trouble["id"]) for trouble in row["troubles"]] == [("silence", 1)]


@pytest.mark.parametrize(
    ("given", "is_clinical"),
    [
        ({"measure": ["v"]}, True),
        ({"basket": ["drug"], "words": {"entity": "ICU stay"}}, True),
        ({"basket": ["item"]}, False),
        ({"measure": ["v"], "words": {"entity": "turbine"}}, False),
    ],
)
def test_only_what_may_be_a_ward_is_told_of_medical_devices(given, is_clinical):
    assert about(Settings(**given))["clinical"] is is_clinical
