"""A bridge's /healthz and /metrics."""

import json
import urllib.error
import urllib.request
from unittest import mock

from prometheus_client.parser import text_string_to_metric_families

from streamcat.feeds import remote, sink
from tests.logs.hospital import obx, oru
from tests.support.brokers import Webhook, event
from tests.support.serving import eventually


def get(bridge, path):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        reply = opener.open(bridge.http_url + path, timeout=60)
    except urllib.error.HTTPError as error:
        reply = error
    with reply:
        return reply.status, reply.read().decode()


def troubles(bridge):
    status, body = get(bridge, "/healthz")
    found = json.loads(body)["troubles"]
    assert status == (503 if found else 200)
    return found


def metric(bridge, name, **labels):
    families = text_string_to_metric_families(get(bridge, "/metrics")[1])
    samples = (sample for family in families for sample in family.samples)
    wanted = f"streamcat_bridge_{name}", labels
    return next((sample.value for sample in samples if sample[:2] == wanted), None)


def test_the_lag_grows_while_the_service_is_away(site, kafka):
    kafka.produce("in", [oru(obx("rhythm", "AF", kind="ST"), obx('sp"are', 1)), "junk"])
    with (
        mock.patch.object(remote, "_NOTICE_SECONDS", 0.1),
        site.bridge(f"{kafka.url}/in", "--http", ":0") as bridge,
    ):
        assert eventually(lambda: metric(bridge, "messages_total") == 2, 200)
        assert eventually(lambda: troubles(bridge) == [])
        assert eventually(lambda: metric(bridge, "lag_messages") == 0)
        assert (
            metric(bridge, "rejects_total") == metric(bridge, "unmapped_total", code='sp"are') == 1
        )
        site.stop()
        kafka.produce("in", [event()] * 4)
        kafka.produce("in", [event()] * 3, partition=2)
        assert eventually(lambda: troubles(bridge) == ["the service does not answer"])
        assert eventually(lambda: metric(bridge, "lag_messages") == 7)
        site.start()
        assert eventually(lambda: metric(bridge, "lag_messages") == 0 and not troubles(bridge))
        assert get(bridge, "/other")[0] == 404


def test_a_lost_broker_a_stuck_webhook_and_a_run_of_junk_are_troubles(site, mosquitto):
    broker = mosquitto()
    with (
        mock.patch.object(sink, "STUCK_SECONDS", 0.1),
        Webhook(*[500] * 1000) as hook,
        site.bridge(f"{broker.url}/in", "--http", ":0", "--alerts", hook.url) as bridge,
    ):
        try:
            broker.publish(("in", event(rhythm="VT")))
            assert site.reaches(1)
            broker.publish(*[("in", "junk")] * 100)
            assert eventually(lambda: metric(bridge, "messages_total") == 101)
            broker.stop()
            expected = [
                "the source is not connected",
                "the last 100 messages could not be read",
                f"{hook.url.removesuffix('/hook')} does not take messages",
            ]
            assert eventually(lambda: troubles(bridge) == expected)
        finally:
            hook.statuses.clear()
