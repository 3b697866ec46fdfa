"""Alerts on their way to a webhook."""

import shutil
from unittest import mock

import pytest

from streamcat.cli.main import main
from streamcat.feeds import sink, webhook
from streamcat.feeds.address import Address
from streamcat.store.copies import backup
from tests.support import brokers
from tests.support.brokers import Webhook
from tests.support.serving import eventually


@pytest.fixture(autouse=True)
def _impatient():
    with mock.patch.multiple(sink, _FIRST_PAUSE_SECONDS=0.001, _LONGEST_PAUSE_SECONDS=0.5):
        yield


def alarm(site, *entities):
    for entity in entities:
        assert site.client.score(entity, {"rhythm": "VT"})["alerts"]


def paged(hook):
    return [alert["entity"] for alert in hook.taken]


def test_alerts_resume_after_a_gap_and_history_pages_nobody(site):
    alarm(site, "before")
    with Webhook() as hook:
        with site.bridge("--alerts", hook.url):
            alarm(site, "a")
        alarm(site, "b")
        site.stop()
        log = site.folder / "history.csv"
        log.write_text("bed,rhythm,hr\nhistory,VT,70\n")
        assert main(["replay", str(log), "--entity=bed", f"--state={site.state}"]) == 0
        site.start()
        alarm(site, "c")
        for _ in range(2):
            with site.bridge("--alerts", hook.url):
                pass
    assert [(alert["id"], alert["entity"]) for alert in hook.taken] == [
        (2, "a"),
        (3, "b"),
        (5, "c"),
    ]
    assert {alert["epoch"] for alert in hook.taken} == {site.client.epoch}


@pytest.mark.parametrize("replacement", ["backup", "new"])
def test_a_replaced_state_gives_ids_out_again_and_those_are_delivered(site, replacement):
    with Webhook(*[503] * 1000) as hook, site.bridge("--alerts", hook.url):
        backup(site.state, site.folder / "backup")
        alarm(site, "a")
        assert eventually(lambda: hook.requests)  # and it is taken only after the replacement
        site.stop()
        shutil.rmtree(site.state)
        site.state = site.folder / replacement
        site.start()
        alarm(site, "c")
        hook.statuses.clear()
    assert [(alert["id"], alert["entity"]) for alert in hook.taken] == [(1, "a"), (1, "c")]


def test_a_webhook_that_fails_redirects_or_hangs_is_tried_again(site, caplog):
    with (
        mock.patch.object(webhook, "_TIMEOUT_SECONDS", 1.0),
        Webhook(500, 302, 307, None, 401, 204, 400) as hook,
        site.bridge("--alerts", f"{hook.url}/s3cret?key=s3cret"),
    ):
        alarm(site, "a", "refused", "b")
    assert list(dict.fromkeys(paged(hook))) == ["a", "b"]
    assert {path for path, _ in hook.requests} == {"/hook/s3cret?key=s3cret"}
    (reject,) = site.rejects()
    assert ("HTTP 400" in reject["reason"], '"refused"' in reject["message"]) == (True, True)
    assert "HTTP 500" in caplog.text
    assert "s3cret" not in caplog.text + site.rejects_file.read_text()


def test_https_with_a_token(site, certificates, monkeypatch):
    monkeypatch.setenv("STREAMCAT_WEBHOOK_TOKEN", "t0ken")
    with (
        Webhook(certificates=certificates) as hook,
        site.bridge("--alerts", hook.url, "--tls-ca", certificates / "server.pem"),
    ):
        alarm(site, "a")
    assert [headers["Authorization"] for _, headers in hook.requests] == ["Bearer t0ken"]


def test_the_gravest_go_first_and_a_new_bridge_repeats_none(site):
    limits = [
        {"channel": "rhythm", "label": label, "severity": label}
        for label in ("low", "medium", "critical")
    ]
    site.start({"categorical": ["rhythm"], "alerts": {"limit": limits}})
    labels = ["low"] * 30 + ["medium", "critical", "low", "critical"]
    with Webhook() as hook:
        with site.bridge("--alerts", hook.url):
            pass
        site.client.score_many({"entity": f"e{i}", "rhythm": x} for i, x in enumerate(labels))
        with mock.patch("streamcat.feeds.alerts._PAGE", 7):
            for steps in (1, 3, 99):  # each bridge stops while others still wait
                short_run = mock.patch("streamcat.feeds.alerts.AlertRelay.run", relaying(steps))
                with short_run, site.bridge("--alerts", hook.url):
                    pass
    assert [alert["id"] for alert in hook.taken] == [32, 34, 31, *range(1, 31), 33]


def relaying(steps):
    return lambda relay, stopping: all(relay._relay() for _ in range(steps))


def test_a_webhook_is_left_alone_for_as_long_as_it_asks(site, monkeypatch):
    waits, send_header = [], brokers._Receiver.send_header

    def asking(receiver, name, value):
        send_header(receiver, *(("Retry-After", "120") if name == "Location" else (name, value)))

    monkeypatch.setattr(brokers._Receiver, "send_header", asking)
    monkeypatch.setattr(webhook, "time", mock.Mock(monotonic=lambda: 0.0, sleep=waits.append))
    with Webhook(429) as hook, site.bridge("--alerts", hook.url):
        alarm(site, "a")
    assert (waits, paged(hook)) == ([0.0, 120.0], ["a"])


@pytest.mark.parametrize("host", ["example.org", "example.org:8443", "[::1]"])
def test_the_host_header_has_no_default_port(host):
    assert webhook._host_of(Address.of(f"https://{host}/hook", "--alerts", ["http"])) == host
