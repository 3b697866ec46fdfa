"""Alerts on their way to a webhook."""

import shutil
from unittest import mock

import pytest

from streamcat.cli.main import main
from streamcat.feeds import sink, webhook
from streamcat.store.copies import backup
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
