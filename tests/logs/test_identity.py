"""Whose a message is, in a file and in a feed whose reader is restarted after every message."""

import json
import random

import pytest

from streamcat.cli.main import main
from tests.logs.hospital import adt, bundle, feed, observation, obx, result
from tests.support.serving import serving


def pulses(*patients):
    return [result(pid, obx("hr", 60 + i), control=i) for i, pid in enumerate(patients)]


def entities(read, messages, /, **how):
    """Each event's entity, on which a file and a feed must agree."""
    in_file = read("\n".join(messages), numbers=["hr"], **how).entity
    assert [event["entity"] for event in feed(messages, **how).events] == in_file
    return in_file


@pytest.mark.parametrize(
    ("patients", "expected"),
    [
        (["1^^^N", "1^^^S", "1^^^N", "1^^^S", "2^^^S"], ["1", "1@S", "1", "1@S", "2"]),
        (["1^^^&1.2.3&ISO", "1^^^&1.2.4&ISO"], ["1", "1@1.2.4"]),
        (["1^^^N&1.2.3&ISO", "1^^^&1.2.3&ISO", "1^^^N", "1^^^n", "1"], ["1"] * 5),
        (["1", "1^^^N", "1^^^S"], ["1", "1", "1@S"]),
        (["7^^^N^MR~55^^^NHS^NH", "55^^^NHS^NH~7^^^N^MR", "55^^^NHS^NH"], ["7"] * 3),
        (["7^^^N^MR~55^^^NHS^NH", "9^^^S^MR~55^^^NHS^NH"], ["7", "7"]),
        # A mother and her baby share an account, and strangers share a filler.
        (["7^^^N^MR~55^^^N^AN", "8^^^N^MR~55^^^N^AN"], ["7", "8"]),
        (["7^^^N^MR~999-99-9999^^^US^SS", "8^^^S^MR~999-99-9999^^^US^SS"], ["7", "8"]),
        # One issuer's record number may equal somebody else's visit or account number.
        (["7^^^N^MR~8^^^N^VN", "8^^^N^MR~9^^^N^VN"], ["7", "8"]),
        (["7~8", "9~8"], ["7", "9"]),
        (["7^^^N^MR~55^^^P^AN", "8^^^S^MR~55^^^P^AN"], ["7", "8"]),
    ],
)
def test_identifiers_lead_to_entities(read, patients, expected):
    assert entities(read, pulses(*patients)) == expected


def test_two_names_of_one_issuer_can_be_declared(read):
    messages = pulses("1^^^NORTH", "1^^^LAB")
    assert "[messages.issuers]" in read("".join(messages), numbers=["hr"]).report
    assert entities(read, messages, messages={"issuers": {"LAB": "NORTH"}}) == ["1", "1"]


@pytest.mark.parametrize("seed", range(5))
def test_entities_are_people_whatever_the_order_of_their_identifiers(read, seed):
    rng = random.Random(seed)
    people = [
        [f"{number}^^^{site}^MR", f"{100 + 10 * i + number}^^^NHS^NH"]
        for i, site in enumerate("NS")
        for number in range(1, 6)
    ]
    truth = [rng.randrange(len(people)) for _ in range(80)]
    found = entities(read, pulses(*("~".join(rng.sample(people[i], 2)) for i in truth)))
    assert len(set(zip(truth, found, strict=True))) == len(set(truth)) == len(set(found))


def upload(url, number, system="urn:oid:1.2.3", minute=0):
    patient = {"resourceType": "Patient", "identifier": [{"system": system, "value": number}]}
    time = f"2024-03-13T08:{minute:02}:00Z"
    resources = bundle(observation("hr", 70, subject={"reference": url}, time=time))
    resources["entry"].append({"fullUrl": url, "resource": patient})
    return json.dumps(resources)


def test_a_patient_under_fresh_uuids_is_one_entity(read):
    uploads = [upload(f"urn:uuid:u{i}", "555", minute=i) for i in range(12)]
    other = upload("urn:uuid:x", "555", "urn:oid:9.9", minute=20)
    *same, last = entities(read, [*uploads, other])
    assert set(same) == {"u0"}
    assert last != same[0]


def test_two_servers_patient_1_are_two_people(read):
    subjects = [{"reference": f"https://{host}.example/fhir/Patient/1"} for host in "aba"]
    sent = [
        json.dumps(observation("hr", 70, subject=subject, time=f"2024-03-13T08:0{i}:00Z"))
        for i, subject in enumerate(subjects)
    ]
    assert entities(read, sent) == ["1", "1@b.example/fhir", "1"]


def test_an_observation_with_a_focus_is_not_the_subjects(read):
    fetal = observation("hr", 145, focus=[{"display": "fetus"}])
    own = observation("hr", 70, focus=[{"reference": "Patient/p1"}])
    log = read(json.dumps(bundle(fetal, own)), numbers=["hr"])
    assert log["hr"] == [70]
    assert "1 Observations whose focus is not their subject" in log.report


MERGE = adt("A40", "2^^^N", "MRG|1^^^N")


def test_a_file_gives_a_merged_patients_events_to_the_survivor(read):
    before, between, after, stale = pulses("1^^^N", "2^^^N", "2^^^N", "1^^^N")
    log = read(before + between + MERGE + after + stale, numbers=["hr"])
    assert log.entity == ["2"] * 4
    assert "applied 1 merges" in log.report


def test_a_feed_keeps_one_history_after_a_merge():
    first, second, third, fourth = pulses("1^^^N", "2^^^N", "2^^^N", "1^^^N")
    only_retired = feed([first, MERGE, third, fourth])
    assert ([event["entity"] for event in only_retired.events], only_retired.closes) == (
        ["1"] * 3,
        [],
    )
    both = feed([first, second, MERGE, third, fourth, MERGE])
    assert ([event["entity"] for event in both.events], both.closes) == (list("1222"), ["1"])


def test_a_merge_that_is_reversed_ends_with_one_entity(read):
    first, second, third, fourth = pulses("1^^^N", "2^^^N", "2^^^N", "1^^^N")
    messages = [first, second, MERGE, adt("A40", "1^^^N", "MRG|2^^^N"), third, fourth]
    assert len(set(read("".join(messages), numbers=["hr"]).entity)) == 1
    assert len({event["entity"] for event in feed(messages).events[2:]}) == 1


def replayed(tmp_path, text, *flags):
    (path := tmp_path / "log.hl7").write_text(text)
    out = tmp_path / "out.jsonl"
    assert not main(["replay", str(path), "--bins=hr=0", "--no-graph", f"--out={out}", *flags])
    return [(row["entity"], row["n"]) for row in map(json.loads, out.read_text().splitlines())]


def test_a_cancelled_discharge_keeps_the_history_and_a_later_one_ends_it(tmp_path):
    one, two, three = pulses("1", "1", "1")
    text = one + adt("A03", "1") + adt("A13", "1") + two + adt("A03", "1", control=9) + three
    assert replayed(tmp_path, text) == [("1", 1), ("1", 2), ("1", 1)]


def test_a_state_remembers_who_kept_the_bare_number(tmp_path):
    north, south, again = pulses("1^^^N", "1^^^S", "1^^^N")
    state = f"--state={tmp_path / 'state'}"
    assert replayed(tmp_path, north, state) == [("1", 1)]
    assert replayed(tmp_path, south + again, state) == [("1@S", 1), ("1", 2)]


def test_send_teaches_the_service_who_is_who_and_what_has_counted(tmp_path, capsys):
    timed = obx("hr", 70, time="202403130800")
    with serving(tmp_path / "state", {"bins": {"hr": [0]}}) as server:
        connect = f"--connect={server.service.endpoints['bind']}"
        for text in (result("1^^^N", timed), result("1^^^S", timed) + result("1^^^N", timed)):
            (path := tmp_path / "log.hl7").write_text(text)
            assert not main(["send", str(path), connect])
        states = [server.call({"op": "state", "entity": name})["state"] for name in ("1", "1@S")]
    assert [state["n"] for state in states] == [1, 1]
    assert "passed over 1 observations that had come before" in capsys.readouterr().err


def test_training_and_demo_messages_are_passed_over(read):
    real, training = result("1", obx("hr", 70)), result("1", obx("hr", 190), mode="T")
    demo = result("1", "OBX|1|NM|hr||191|||DEMO|||R")
    log = read(training + demo + real, numbers=["hr"])
    assert (log["hr"], log.report.count("see test_data")) == ([70], 2)
    tagged = observation("hr", 192, meta={"security": [{"code": "HTEST"}]})
    assert not feed([training, demo, json.dumps(tagged)]).events
    assert len(feed([training, demo], messages={"test_data": True}).events) == 2


def test_a_test_systems_file_can_be_tried_but_not_added_to_a_state(tmp_path, capsys):
    training = result("1", obx("hr", 190), mode="T")
    assert replayed(tmp_path, training) == [("1", 1)]
    assert "only test messages" in capsys.readouterr().err
    assert replayed(tmp_path, training, f"--state={tmp_path / 'state'}") == []


def test_a_placeholder_in_messages_is_named_and_can_be_left_out(read):
    messages = pulses("UNKNOWN", "7")
    assert "'UNKNOWN' may stand for many people" in read("".join(messages), numbers=["hr"]).report
    assert entities(read, messages, no_entity=["UNKNOWN"]) == ["7"]
    guest = '{"entity": "guest", "hr": 1}'
    assert "many people" in feed([guest]).notices[0]
    assert not feed([guest], no_entity="guest").events
