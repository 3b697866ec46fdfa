"""Against librdkafka's own broker. `test_kills` has Tansu."""

import json
import shutil
from unittest import mock

import pytest
from confluent_kafka import Consumer, KafkaError, TopicPartition

from streamcat import Engine, ServiceError
from streamcat.feeds.address import Address
from streamcat.feeds.kafka import KafkaSink, KafkaSource
from streamcat.feeds.kafka.client import KafkaClient
from streamcat.feeds.rejects import RejectsFile
from streamcat.feeds.settings import Bridging
from streamcat.store.copies import backup
from streamcat.wire import window
from streamcat.wire.requests import Request
from tests.logs.hospital import discharge, obx, oru
from tests.support.brokers import Webhook, event
from tests.support.serving import eventually


class Crash(Exception):
    pass


def cursors(site):
    found = site.server.call({"op": "cursors", "prefix": "kafka/"})["cursors"]
    return {int(name.rpartition("/")[2]): at for name, at in found.items()}


def move(site, partition, to):
    (name,) = site.server.call({"op": "cursors", "prefix": "kafka/"})["cursors"]
    assert site.server.call({"events": [], "cursors": {name: [cursors(site)[partition], to]}})["ok"]


def test_records_of_every_shape_count_and_the_rest_is_set_aside(site, kafka):
    hl7 = oru(obx("rhythm", "VT", kind="ST"), patient="a")
    values = [event(), None, b"\xff", f"[{event()}, {event('b')}]", event(hr=[1]), hl7, hl7]
    kafka.produce("in", [*values, discharge("a"), event(), '{"rhythm": "AF"}'])
    outputs = ("--results", f"{kafka.url}/out", "--alerts", f"{kafka.url}/alerts")
    with site.bridge(f"{kafka.url}/in", *outputs):
        assert site.reaches(6)
    with kafka.reader("out", 4) as results, kafka.reader("alerts", 4) as alerts:
        assert eventually(lambda: len(results()) == 6 and alerts())
        assert [json.loads(r.value())["n"] for r in results() if r.key() == b"a"] == [1, 2, 3, 4, 1]
        assert [json.loads(alert.value())["kind"] for alert in alerts()] == ["limit"]
    assert [(r["place"].rpartition(" ")[2], r["column"]) for r in site.rejects()] == [
        ("2", ""),
        ("4", "hr"),
        ("9", ""),
    ]
    assert site.rejects()[0]["message_base64"] == "/w=="
    assert site.rejects_file.stat().st_mode & 0o077 == 0
    assert (cursors(site), site.client.stats()["rejected"]) == ({0: 10}, 3)


def test_a_record_that_was_applied_in_part_is_taken_up_at_its_next_event(site, kafka):
    events = [json.loads(event(rhythm=label)) for label in "abcdefg"]
    kafka.produce("in", [json.dumps(events[0]), json.dumps(events[1:])])

    def fail_after_the_second(request, pack=Request.pack):
        if request.start:
            request.job.fail(Crash())
        return pack(request)

    with (
        mock.patch.object(window, "MAX_EVENTS", 3),
        mock.patch.object(Request, "pack", fail_after_the_second),
        pytest.raises(Crash),
        site.bridge(f"{kafka.url}/in"),
    ):
        assert site.reaches(4)
    assert cursors(site) == {0: "1+3"}
    with site.bridge(f"{kafka.url}/in"):
        assert site.reaches(7)
    engine = Engine(categorical=["rhythm"], covariates=["hr"])
    engine.score_many(events)
    assert site.client.state("a") == engine.state("a")


def test_results_that_a_crash_kept_back_are_delivered_by_the_next_bridge(site, kafka):
    kafka.produce("in", [event()] * 3)
    flags = (f"{kafka.url}/in", "--results", f"{kafka.url}/out")
    with (
        mock.patch.object(KafkaSink, "deliver", side_effect=Crash),
        pytest.raises(Crash),
        site.bridge(*flags),
    ):
        assert site.reaches(3)
    site.start()
    for _ in range(2):
        with site.bridge(*flags):
            pass
    with kafka.reader("out", 4) as results:
        assert eventually(results)
        assert [json.loads(record.value())["n"] for record in results()] == [1, 2, 3]


def test_two_bridges_that_read_the_same_partitions_count_each_record_once(site, kafka, caplog):
    with site.bridge(f"{kafka.url}/in"), site.bridge(f"{kafka.url}/in"):
        for number in range(12):
            kafka.produce("in", [event(f"p{number % 4}")] * 5, number % 4)
        assert site.reaches(60)
        assert eventually(lambda: "going on from the stored cursors" in caplog.text)
    assert site.position() == 60


def test_a_group_shares_the_partitions_and_shows_its_offsets(site, kafka, caplog):
    caplog.set_level("INFO", "streamcat")
    flags = (f"{kafka.url}/in", "--group", "ward")
    config = '[bridge.kafka]\nheartbeat.interval.ms = 100\n"session.timeout.ms" = 4000'

    def feed_until(shares):
        def assigned():
            return [len(r.fields["partitions"]) for r in caplog.records if r.msg == "assigned"]

        def feed():
            kafka.produce("in", [event()], len(sent) % 4)
            sent.append(1)
            return assigned()[-len(shares) :] == shares

        assert eventually(feed, 60)
        assert site.reaches(len(sent))

    sent = []
    with site.bridge(*flags, config=config):
        feed_until([4])
        with site.bridge(*flags, config=config):
            feed_until([2, 2])
        feed_until([4])
    watcher = Consumer(kafka.config() | {"group.id": "ward"})
    shown = watcher.committed([TopicPartition("in", p) for p in range(4)], 30)
    watcher.close()
    assert all(0 < own.offset <= cursors(site)[own.partition] for own in shown)


def test_a_restored_state_is_fed_what_it_lacks_and_new_settings_are_followed(site, kafka):
    with site.bridge(f"{kafka.url}/in"):
        kafka.produce("in", [event()] * 2)
        assert site.reaches(2)
        backup(site.state, site.folder / "copy")
        kafka.produce("in", [event()] * 3)
        assert site.reaches(5)
        site.stop()
        shutil.rmtree(site.state)
        (site.folder / "copy").rename(site.state)
        site.start({"categorical": ["rhythm", "hr"], "covariates": []}, change_settings=print)
        assert site.reaches(5)
        kafka.produce("in", [event(hr="fast")])
        assert site.reaches(6)
    assert "hr" in site.client.state("a")["channels"]


def test_a_cursor_outside_its_partition(site, kafka, caplog):
    source, reset = f"{kafka.url}/in", '[bridge.kafka]\n"auto.offset.reset" = "{}"'
    kafka.produce("in", [event()] * 2)
    with site.bridge(source):
        assert site.reaches(2)
    move(site, 0, 50)
    with pytest.raises(ServiceError, match="ends at offset 2, and the service has read up to 50"):
        site.build(source).run()
    with site.bridge(source, config=reset.format("earliest")):
        assert site.reaches(4)

    for _ in range(8):  # more than the broker keeps
        kafka.produce("in", [event(padding="x" * 900_000)])
    with site.bridge(source):
        assert eventually(lambda: cursors(site)[0] == 10)
    assert f"dropped {12 - site.position()} offsets before they were read" in caplog.text


def test_a_broker_that_is_not_trusted_ends_the_bridge(site, certificates):
    with Webhook(certificates=certificates) as any_server:
        source = f"kafkas://127.0.0.1:{any_server.server_port}/in"
        with pytest.raises(ServiceError, match="verify failed"):
            site.build(source, "--tls-ca", certificates / "client.pem").run()


def test_a_new_state_can_begin_at_the_latest_records(site, kafka):
    kafka.produce("in", [event("old")])
    config = '[bridge.kafka]\nauto.offset.reset = "latest"'
    with site.bridge(f"{kafka.url}/in", config=config):
        pass
    kafka.produce("in", [event("new")])
    with site.bridge(f"{kafka.url}/in", config=config):
        assert site.reaches(1)
    assert [row["entity"] for row in site.client.entities()] == ["new"]


def test_json_in_the_schema_registrys_frame_is_read(site, kafka):
    kafka.produce("in", [b"\0" + (123).to_bytes(4) + event().encode(), event(), None] * 20)
    with site.bridge(f"{kafka.url}/in"):
        assert site.reaches(40)
    assert not site.rejects()


AVRO = b"\0\0\0\0\7\2a\4AF"


@pytest.mark.parametrize(
    ("record", "told"), [(AVRO, "Avro or Protobuf"), ('{"bed": 1, "rhythm": "AF"}', "no 'entity'")]
)
def test_a_topic_of_which_nothing_can_be_read_stops_the_bridge(site, kafka, record, told):
    kafka.produce("in", [record] * 30)
    with pytest.raises(ServiceError, match=told):
        site.build(f"{kafka.url}/in").run()
    assert cursors(site).get(0, 0) == len(site.rejects()) < 10
    with site.bridge(f"{kafka.url}/in", "--skip-unreadable"):
        assert eventually(lambda: cursors(site) == {0: 30})


def test_a_burst_of_junk_does_not_stop_a_feed_that_has_worked(site, kafka):
    for records, end in (([event()], 1), (["junk"] * 200, 201), ([event()], 202)):
        kafka.produce("in", records)
        with site.bridge(f"{kafka.url}/in"):
            assert eventually(lambda end=end: cursors(site) == {0: end}, 200)
    assert site.position() == 2


def test_a_partition_that_is_added_later_is_read_from_its_start(site, kafka):
    config = '[bridge.kafka]\nauto.offset.reset = "latest"'
    with (
        mock.patch.object(KafkaClient, "_ask_for_layout", three_partitions),
        site.bridge(f"{kafka.url}/in", config=config),
    ):
        assert cursors(site) == {0: 0, 1: 0, 2: 0}
    kafka.produce("in", [event()] * 3, partition=3)
    with site.bridge(f"{kafka.url}/in", config=config):
        assert site.reaches(3)


def three_partitions(client, ask=KafkaClient._ask_for_layout):
    layout = ask(client)
    return layout and (layout[0], layout[1][:3])


def test_a_truncated_log_is_reported_and_read_from_where_it_parts(site, kafka, caplog):
    """The mock broker cannot truncate, so librdkafka's report of that is put before the source."""
    words = "Partition log truncation detected at offset 5: broker end offset is 3 (offset leader"
    report = mock.Mock(partition=lambda: 0)
    report.error.return_value = KafkaError(KafkaError._AUTO_OFFSET_RESET, words)
    kafka.produce("in", [event()] * 5)
    with site.bridge(f"{kafka.url}/in"):
        assert site.reaches(5)

    def resume(source, refused, resume=KafkaSource.resume):
        source._failed(report)
        resume(source, refused)

    with mock.patch.object(KafkaSource, "resume", resume), site.bridge(f"{kafka.url}/in"):
        assert site.reaches(7)
    assert "was truncated at offset 3" in caplog.text


def test_a_batch_that_is_too_large_is_split_and_only_its_large_record_set_aside(kafka, tmp_path):
    """The mock broker has no limit, so its refusal of over 5,000 bytes at once is added."""

    def produce(sink, items, produce=KafkaSink._produce):
        too_large = KafkaError(KafkaError.MSG_SIZE_TOO_LARGE)
        fits = sum(len(body) for _, body in items) <= 5000
        return produce(sink, items) if fits else [(item, too_large) for item in items]

    bodies = [b"%0100d" % i for i in range(300)]
    address, rejects = Address.of(f"{kafka.url}/out", "", ["kafka"]), RejectsFile(f"{tmp_path}/r")
    sink = KafkaSink(address, Bridging(source="any"), rejects)
    with mock.patch.object(KafkaSink, "_produce", produce):
        sink.deliver([("a", body) for body in (*bodies[:77], b"x" * 6000, *bodies[77:])])
    with kafka.reader("out", 4) as records:
        assert eventually(lambda: len(records()) >= 300)
        assert ([record.value() for record in records()], rejects.count) == (bodies, 1)
