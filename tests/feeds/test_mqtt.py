"""Against mosquitto."""

import json
import socket
import subprocess
import threading
from contextlib import closing, contextmanager
from unittest import mock

import pytest
from paho.mqtt.client import Client

from streamcat import ServiceError
from streamcat.feeds.address import Address
from streamcat.feeds.mqtt import MqttSink
from streamcat.feeds.mqtt.client import MqttClient
from streamcat.feeds.rejects import RejectsFile
from streamcat.feeds.settings import Bridging
from tests.support.brokers import event
from tests.support.processes import free_port
from tests.support.serving import Line, eventually


@contextmanager
def speaking(version):
    def connect(client, *arguments, connect=MqttClient.connect, **options):
        client.modern = version == 5
        return connect(client, *arguments, **options)

    with mock.patch.object(MqttClient, "connect", connect):
        yield


def test_a_topic_names_the_entity_and_the_channel(site, mosquitto):
    broker = mosquitto()
    flags = (
        f"{broker.url}/ward/{{entity}}/{{channel}}",
        "--results",
        f"{broker.url}/out/{{entity}}",
    )
    with broker.client("out/#") as listener, site.bridge(*flags):
        values = ["007", '"AF"', '{"value": "VT", "time": 1700000000}', "{", ""]
        broker.publish(*(("ward/bed 7/rhythm", value) for value in values))
        broker.publish(("ward/bed 7/battery", "9"), ("ward/50%/rhythm", "AF"), qos=0)
        assert eventually(lambda: len(listener.heard) == 4, 200)
    assert [message.topic for message in listener.heard] == [*["out/bed 7"] * 3, "out/50%25"]
    results = [json.loads(message.payload) for message in listener.heard]
    assert [result["channels"]["rhythm"]["value"] for result in results] == [
        "007",
        "AF",
        "VT",
        "AF",
    ]
    assert results[2]["time"] == 1_700_000_000
    assert [(r["place"], r["message"]) for r in site.rejects()] == [("ward/bed 7/rhythm", "{")]


@pytest.mark.parametrize("version", [5, 3])
def test_retained_and_redelivered_messages_count_once_and_equal_readings_each(
    site, mosquitto, version
):
    broker = mosquitto()
    source, reading = f"{broker.url}/ward/#", ("ward/a", event())
    with speaking(version):
        with mock.patch.object(Client, "ack"), site.bridge(source):  # as if it died just before
            broker.publish(reading, reading, retain=True)
            assert site.reaches(2)
        broker.publish(reading)  # while no bridge is there
        site.start()
        for total in (4, 5):
            with site.bridge(source):
                broker.publish(("ward/b", event("b")))
                assert eventually(lambda: site.client.state("b") and site.position() >= total)  # noqa: B023
    assert (site.client.state("a")["n"], site.position()) == (3, 5)


def test_nothing_is_acknowledged_while_the_service_is_away(site, mosquitto):
    broker, acknowledged = mosquitto(), []

    def ack(client, number, qos, ack=Client.ack):
        acknowledged.append(number)
        return ack(client, number, qos)

    with mock.patch.object(Client, "ack", ack), site.bridge(f"{broker.url}/in"):
        site.stop()
        broker.publish(*[("in", event())] * 600)
        assert not acknowledged
        site.start()
        assert site.reaches(600)
    assert len(acknowledged) == 600


def test_lost_acknowledgements_hold_the_feed_back_so_that_none_counts_twice(site, mosquitto):
    broker = mosquitto("max_inflight_messages 0")
    lost = mock.patch.multiple(Client, ack=mock.DEFAULT, unsubscribe=lambda *_: (0, 1))
    with speaking(3), lost, site.bridge(f"{broker.url}/in"):
        broker.publish(*[("in", event())] * 1000)
        assert site.reaches(256)
    with site.bridge(f"{broker.url}/in"):
        broker.publish(("in", event("last")))
        assert eventually(lambda: site.client.state("last"))
    assert site.position() == 1001


def test_a_broken_connection_loses_and_repeats_nothing(site, mosquitto):
    broker = mosquitto()
    with (
        Line(broker.url, 200_000) as line,
        site.bridge(f"{line.endpoint.replace('tcp', 'mqtt')}/in"),
    ):
        broker.publish(*[("in", event())] * 2000)
        assert eventually(site.position, 200)
        line.cut()
        broker.publish(*[("in", event())] * 300, ("in", event("last")))
        assert eventually(lambda: site.client.state("last"))
    assert (site.position(), line.connections) == (2301, 2)


def test_a_broker_that_restarts_is_subscribed_to_again(site, mosquitto, caplog):
    broker = mosquitto()
    with site.bridge(f"{broker.url}/in", "--results", f"{broker.url}/out"):
        broker.publish(("in", event()))
        assert site.reaches(1)
        broker.stop()
        broker.start()
        assert eventually(lambda: "has lost this bridge's session" in caplog.text)
        with broker.client("out") as listener:
            broker.publish(("in", event()))
            assert eventually(lambda: b'"n":2' in b"".join(m.payload for m in listener.heard))


def test_a_broker_that_refuses_version_5_is_asked_in_version_3(site):
    def refuse():
        for code in (1, 5):  # the version, and then the user
            with server.accept()[0] as line:
                levels.append(line.recv(1000).partition(b"MQTT")[2][0])
                line.sendall(bytes([0x20, 2, 0, code]))

    levels = []
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=refuse, daemon=True).start()
        with pytest.raises(ServiceError, match="Not authorized"):
            site.build(f"mqtt://127.0.0.1:{server.getsockname()[1]}/in").run()
    assert levels == [5, 4]


def test_tls_and_a_password(site, mosquitto, certificates, tmp_path, caplog, monkeypatch):
    caplog.set_level("DEBUG")
    users, port = tmp_path / "users", free_port()
    users.write_text("icu:open sesame\n")
    subprocess.run(["mosquitto_passwd", "-U", users], check=True, capture_output=True)
    keys = (f"certfile {certificates}/server.pem", f"keyfile {certificates}/server.key")
    broker = mosquitto(f"listener {port} 127.0.0.1", *keys, f"password_file {users}")
    source, trust = f"mqtts://icu@127.0.0.1:{port}/in", ("--tls-ca", certificates / "server.pem")

    monkeypatch.setenv("STREAMCAT_BROKER_PASSWORD", "open barley")
    with pytest.raises(ServiceError, match="is not trusted"):
        site.build(source).run()
    for flags in ([source], ["--alerts", source]):
        with pytest.raises(ServiceError, match="refused the connection: Not authorized"):
            site.build(*flags, *trust).run()
    (tmp_path / "password").write_text("open sesame\n")
    with site.bridge(source, *trust, "--password-file", tmp_path / "password"):
        broker.publish(("in", event()))
        assert site.reaches(1)
    assert "open " not in caplog.text


def test_a_broker_that_just_closes_on_version_5_is_asked_in_version_3(site):
    def answer():
        for reply in (b"", bytes([0x20, 2, 0, 5])):
            with server.accept()[0] as line:
                levels.append(line.recv(1000).partition(b"MQTT")[2][0])
                line.sendall(reply)

    levels = []
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=answer, daemon=True).start()
        with pytest.raises(ServiceError, match="Not authorized"):
            site.build(f"mqtt://127.0.0.1:{server.getsockname()[1]}/in").run()
    assert levels == [5, 4]


def sink_to(broker, tmp_path):
    rejects = RejectsFile(str(tmp_path / "rejects"))
    address = Address.of(f"{broker.url}/out", "", ["mqtt"])
    return closing(MqttSink(address, Bridging(source="any"), rejects)), rejects


@pytest.mark.parametrize(
    ("version", "limit"),
    [(5, "max_packet_size 700"), (5, "message_size_limit 700"), (3, "max_packet_size 700")],
)
def test_a_message_that_is_too_large_holds_up_no_other(mosquitto, tmp_path, version, limit):
    broker, bodies = mosquitto(limit), [b"a", b"b" * 680, b"x" * 800, b"c", b"d"]
    opening, rejects = sink_to(broker, tmp_path)
    with broker.client("out") as listener, speaking(version), opening as sink:
        sink.deliver([("e", body) for body in bodies])
        assert eventually(lambda: any(message.payload == b"d" for message in listener.heard))
    heard = list(dict.fromkeys(message.payload for message in listener.heard))
    assert (heard, rejects.count) == ([*bodies[:2], *bodies[3:]], 1)


def test_no_more_are_unacknowledged_than_the_broker_allows(mosquitto, tmp_path):
    broker, unanswered = mosquitto("max_inflight_messages 3"), []

    def publish(client, *message, publish=Client.publish):
        unanswered.append(len(client._out_messages))
        return publish(client, *message)

    opening, rejects = sink_to(broker, tmp_path)
    with mock.patch.object(Client, "publish", publish), opening as sink:
        sink.deliver([("e", b"%d" % i) for i in range(60)])
    assert (len(unanswered), rejects.count) == (60, 0)
    assert max(unanswered) <= 3
