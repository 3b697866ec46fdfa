import json
from http.client import HTTPConnection
from urllib.parse import quote, urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from streamcat import Client
from streamcat.engine.settings import Settings
from streamcat.errors import ServiceError, SettingsError
from streamcat.web.live import Access, open_live
from tests.support.processes import ServeProcess

SETTINGS = Settings(categorical=["x"])
TOKEN = "0123456789abcdef"


def get(url, path, method="GET", **headers):
    connection = HTTPConnection(urlsplit(url).netloc, timeout=30)
    try:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode(), response.headers
    finally:
        connection.close()


def metrics(url):
    families = text_string_to_metric_families(get(url, "/metrics")[1])
    return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}


def healthy(message):
    return {"stats": {"store_error": None}}


def test_a_real_service_is_measured_and_forgets(tmp_path):
    secret = "p/1 ?&#é"
    with (
        ServeProcess(tmp_path, "--categorical", "x", "--count", "n", "--http", "0") as service,
        Client(service.endpoint) as client,
    ):
        url = service.listening()["http"]
        assert get(url, "/healthz")[:2] == (200, "ok\n")
        usual = {"entity": secret, "channels": {"x": "calm", "n": 1}}
        client.score_many([usual] * 6000)
        assert client.score(secret, {"x": "hidden-label", "n": "many"})["alerts"]
        client.forget("nobody")  # drops the answers that are shared for a moment

        found = metrics(url)
        assert found["streamcat_events_total",] == 6001
        assert found["streamcat_rejected_total",] == found["streamcat_entities",] == 1
        assert found["streamcat_alerts_total", "unlikely"] == 1
        assert found["streamcat_commit_seconds_count",] == 2
        served = client.stats(scores=True)["channels"]["x"]["models"]["served"]["log_loss"]
        assert found["streamcat_log_loss", "x", "served"] == pytest.approx(served)

        paths = ["/data/overview", "/data/search?text=P", f"/data/entity?name={quote(secret)}"]
        assert all(secret in get(url, path)[1] for path in paths)
        for text in (service.log(), get(url, "/metrics")[1]):
            assert not any(word in text for word in ("p/1", "p%2F1", "hidden-label", "many"))

        client.forget(secret)
        assert not any("p/1" in get(url, path)[1] for path in paths)
        for name in ("", "%20", "%ff%00", "x" * 5000):
            assert json.loads(get(url, f"/data/entity?name={name}")[1])["state"] is None


def test_it_is_unhealthy_when_the_loop_or_the_store_fails():
    def stuck(message):
        raise ServiceError("the service did not answer")

    with open_live(Access("127.0.0.1", 0), SETTINGS, stuck) as live:
        assert get(live.url, "/healthz")[:2] == (503, "the service did not answer\n")
        assert metrics(live.url)["streamcat_healthy",] == 0
    full = {"stats": {"store_error": "/secret/path is full"}}
    with open_live(Access("127.0.0.1", 0), SETTINGS, lambda message: full) as live:
        status, text, _ = get(live.url, "/healthz")
        assert status == 503
        assert "secret" not in text


def test_the_page_is_read_only_and_for_this_machine():
    with open_live(Access("127.0.0.1", 0), SETTINGS, healthy) as live:
        status, text, headers = get(live.url, "/")
        assert status == 200
        assert "not a certified medical device" in text
        assert headers["Content-Security-Policy"].startswith("default-src 'none'")
        assert "unsafe" not in headers["Content-Security-Policy"]
        assert get(live.url, "/", "HEAD")[:2] == (200, "")
        assert get(live.url, "/", "POST")[0] == 405
        assert get(live.url, "/../live.py")[0] == 404
        assert get(live.url, "/data/overview", Host="rebound.example")[0] == 403
        with pytest.raises(SettingsError, match="cannot listen"):
            open_live(Access("127.0.0.1", urlsplit(live.url).port), SETTINGS, healthy).__enter__()


def test_a_token_guards_all_but_the_health_check():
    with open_live(Access("127.0.0.1", 0, TOKEN), SETTINGS, healthy) as live:
        assert TOKEN not in live.url
        for path in ("/", "/metrics", "/data/overview", "/data/entity?name=a", "/absent"):
            assert get(live.url, path)[0] == 401
            assert get(live.url, path, Authorization="Bearer wrong")[0] == 401
        assert get(live.url, "/", Authorization=f"Bearer {TOKEN}")[0] == 200
        assert get(live.url, "/healthz")[0] == 200


def test_only_the_page_acknowledges_and_only_where_that_is_allowed():
    asked, own = [], {"Content-Type": "application/json", "X-Streamcat": "acknowledge"}

    def post(url, headers):
        connection = HTTPConnection(urlsplit(url).netloc, timeout=30)
        connection.request("POST", "/data/acknowledge", b"[3]", headers)
        status = connection.getresponse().status
        connection.close()
        return status

    def call(message):
        asked.append(message["alerts"])
        return {"acknowledged": message["alerts"]}

    with open_live(Access("127.0.0.1", 0), SETTINGS, call) as live:
        assert post(live.url, own) == 405
    with open_live(Access("127.0.0.1", 0, TOKEN), SETTINGS, call, may_acknowledge=True) as live:
        assert post(live.url, own) == 401
    with open_live(Access("127.0.0.1", 0), SETTINGS, call, may_acknowledge=True) as live:
        for change in (
            {"Content-Type": "text/plain"},
            {"X-Streamcat": ""},
            {"Origin": "http://elsewhere.example"},
            {"Sec-Fetch-Site": "same-site"},
            {"Host": "rebound.example"},
        ):
            assert post(live.url, own | change) == 403
        assert get(live.url, "/data/acknowledge")[0] == 404
        assert get(live.url, "/data/acknowledge", "OPTIONS")[0] == 501
        assert post(live.url, own | {"Origin": live.url.rstrip("/")}) == 200
    assert asked == [[3]]
