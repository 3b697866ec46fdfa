"""One message at a time: HL7 v2, FHIR and JSON as events."""

import json
import random

import msgpack
import pytest

from streamcat import Settings
from streamcat.errors import SettingsError
from streamcat.formats.messages import (
    MessageReader,
    Unreadable,
    acknowledgement,
    split_hl7,
)
from streamcat.logs import LogFormat
from streamcat.values.events import batch_from_checked, batch_from_events
from streamcat.values.marks import UNUSABLE
from streamcat.values.recent import RecentKeys
from streamcat.wire.columns import write_columns
from tests.logs.hospital import bundle, discharge, header, observation, obx, oru

EIGHT = 1710316800.0  # 2024-03-13 08:00 UTC
INPUTS = Settings(
    measure=["hr", "temp"],
    categorical=["rhythm"],
    count=["alarms"],
    basket=["drugs"],
    valid={"hr": [0, 300]},
).inputs


def reader(units=None, **how):
    return MessageReader(INPUTS, LogFormat(**how), units=units)


def read(message, encoding="utf-8", **how):
    text = message if isinstance(message, str) else json.dumps(message)
    return reader(**how).read(text.encode(encoding))


def values(message, **how):
    return [event["channels"] for event in read(message, **how).events]


def test_an_oru_is_an_event_of_its_patient():
    message = read(
        oru(obx("hr", 72), obx("other", 1), obx("rhythm", "AF", kind="ST"), patient="07")
    )
    channels = {"hr": 72.0, "rhythm": "AF"}
    assert message.events == [{"entity": "07", "time": EIGHT, "channels": channels}]
    assert (message.closes, message.problems) == ([], [])


def test_codes_and_labels_are_mapped_by_any_of_their_names():
    mapping = {"channels": {"8867-4": "hr", "8884-9": "rhythm"}, "labels": {"164889003": "AF"}}
    coded = obx("8884-9", "164889003^Atrial fibrillation^SCT", kind="CWE")
    message = oru(obx("X1^Pulse^L^8867-4^^LN", 72), coded, obx("8310-5^TEMP", 37))
    assert values(message, messages=mapping) == [{"hr": 72, "rhythm": "AF", "temp": 37}]
    assert (
        values(oru(coded), messages={"channels": mapping["channels"]})[0]["rhythm"] == "164889003"
    )


def test_the_settings_choose_among_identifiers():
    message = oru(obx("hr", 72), patient="v9^^^Ward^VN~m3")
    assert read(message).events[0]["entity"] == "v9"
    assert read(message, messages={"identifier": "MR"}).events[0]["entity"] == "m3"
    with pytest.raises(Unreadable, match="no identifier of 'SS'"):
        read(message, messages={"identifier": "SS"})


def test_only_a_discharge_closes():
    assert read(discharge("p7"))[:2] == ([], ["p7"])
    assert read(f"{header('ADT')}\rEVN|A03\rPID|||p7").closes == ["p7"]
    assert read(oru(obx("hr", 72), kind="ADT^A01"))[:2] == ([], [])


@pytest.mark.parametrize("end", ["\r", "\n", "\r\n", "\r\r\n"])
def test_any_line_end_gives_the_same_message(end):
    message = oru(obx("hr", 72))
    assert read(f"\x0b{message.replace(chr(13), end)}\x1c\r") == read(message)


def test_escapes_and_other_delimiters():
    text = obx("rhythm", r"a\F\b\S\c\T\d\R\e\E\f\XC3A9\\.br\\H\g\N\\Zq\ ", kind="ST")
    assert values(oru(text)) == [{"rhythm": "a|b^c&d~e\\fé g\\Zq\\"}]
    assert values(oru(obx("rhythm", "two\nlines", kind="TX"))) == [{"rhythm": "two\nlines"}]
    other = oru(obx("hr^Pulse", 72)).translate(str.maketrans("|^~\\&", "#$*!@"))
    assert values(other) == [{"hr": 72}]


@pytest.mark.parametrize(
    ("charset", "encoding", "label"),
    [
        ("8859/2", "iso8859-2", "żółć"),
        ("UNICODE UTF-8", "utf-8", "洞調律"),
        ("BIG-5", "big5", "功會"),  # whose second bytes are delimiters
        ("~ISO IR87", "iso2022_jp", "洞調律"),
        ("", "utf-8", "régulier"),
        ("", "cp1252", "régulier"),
    ],
)
def test_character_sets(charset, encoding, label):
    message = oru(obx("rhythm", label, kind="ST"), charset=charset)
    assert read(message, encoding).events[0]["channels"] == {"rhythm": label}


def test_bytes_outside_the_stated_set_cost_only_their_value():
    message = read(oru(obx("rhythm", "é", kind="ST"), obx("hr", 7), charset="UTF-8"), "cp1252")
    assert message.events[0]["channels"] == {"rhythm": None, "hr": 7}
    assert [problem.column for problem in message.problems] == ["rhythm"]


@pytest.mark.parametrize(
    ("segments", "sent", "zone", "seconds"),
    [
        ([obx("hr", 1, time="20240313090000.25+0100")], "2020", None, 0.25),
        ([obx("hr", 1, time="202403130300")], "202403130301-0500", "Asia/Tokyo", 0),
        ([obx("hr", 1, time="2024031309")], "20240313", "Europe/Paris", 0),
        (["OBR|1||||||202403130801", obx("hr", 1)], "2020", None, 60),
        (
            [obx("bp", "", kind="", time="202403130802", place="1.0"), obx("hr", 1, place="1.0.1")],
            "2020",
            None,
            120,
        ),
    ],
)
def test_times(segments, sent, zone, seconds):
    assert read(oru(*segments, sent=sent), timezone=zone).events[0]["time"] == EIGHT + seconds


def test_several_patients_and_times():
    later, earlier = obx("hr", 2, time="202403130802"), obx("hr", 1, time="202403130801")
    message = read(oru(later, earlier, obx("hr", 3, time="202403130802"), "PID|||p2", obx("hr", 4)))
    found = [(e["entity"], e["time"] - EIGHT, e["channels"]["hr"]) for e in message.events]
    assert found == [("p2", 0, 4), ("p1", 60, 1), ("p1", 120, 2), ("p1", 120, 3)]


def test_values_never_go_to_the_patient_before_a_nameless_one():
    message = read(oru(obx("hr", 1), "PID|||", obx("hr", 2)))
    assert [event["channels"] for event in message.events] == [{"hr": 1}]
    assert message.problems[0].reason == "PID-3 has no identifier"


def test_statuses_and_absent_values():
    taken = [status for status in "CDFINOPRSUWX" if values(oru(obx("hr", 1, status=status)))]
    assert taken == list("CFPRS")
    for absent in ("-999", "-999.0", '""', ""):
        message = read(oru(obx("hr", absent), obx("temp", 37)))
        assert (message.events[0]["channels"], message.problems) == ({"hr": None, "temp": 37}, [])
    assert values(oru(obx("temp", -999)), messages={"no_signal": []}) == [{"temp": -999}]


@pytest.mark.parametrize(
    ("segment", "reason"),
    [
        (obx("hr", "fast"), "not a number"),
        (obx("hr", 400), "outside the valid range"),
        (obx("hr", "^1^:^20", kind="SN"), "'1:20' is not a number"),
        (obx("hr", "60~120"), "several values"),
        (obx("hr", "1^2^3", kind="NA"), "type NA"),
        (obx("hr", 1, time="20241313"), "'20241313' is not a time"),
    ],
)
def test_a_bad_value_costs_only_itself(segment, reason):
    message = read(oru(segment, obx("temp", "=^37", kind="SN")))
    assert message.events[-1]["channels"]["temp"] == 37
    assert [(p.column, reason in p.reason) for p in message.problems] == [("hr", True)]


def test_a_basket_takes_every_value_of_its_time():
    message = oru(obx("drugs", "a~b", kind="ST"), obx("drugs", "c^Cee", kind="CE"))
    assert values(message) == [{"drugs": ["a", "b", "c"]}]


def test_a_repeat_has_the_same_key_and_nothing_else_has():
    timed = obx("hr", 72, time="202403130800")
    assert read(oru(timed)).key == read(oru(timed, sent="20240313090000")).key
    others = [
        oru(timed),
        oru(timed, control="2"),
        oru(timed, app="another"),
        oru(timed, patient="p2"),
        oru(obx("hr", 72)),
        oru(obx("hr", 72), sent="20240313090000"),
        discharge(),
        discharge(sent="20240314"),
    ]
    assert len({read(message).key for message in others} - {None}) == len(others)


def test_the_oldest_key_is_forgotten(monkeypatch):
    monkeypatch.setattr("streamcat.values.recent.MAX_KEYS", 2)
    seen = list(map(RecentKeys().seen, [b"a", b"b", b"a", b"c", b"b", b"a"]))
    assert seen == [False, False, True, False, True, False]


def test_a_declared_unit_wins_over_one_that_the_second_release_stored():
    stored = {"temp": "[degF]"}
    own = reader(stored, messages={"units": {"temp": ["Cel", "Grad"]}})
    sent = [(98.6, "degF"), (37, "Grad"), (37, "268192^MDC_DIM_DEGC^MDC"), (37, ""), (37, "kg")]
    found = [own.read(oru(obx("temp", *one)).encode()).events[0]["channels"] for one in sent]
    assert [channels["temp"] for channels in found] == [37, 37, 37, 37, None]
    (event,) = reader(stored).read(oru(obx("temp", 37, "Cel")).encode()).events
    assert event["channels"] == {"temp": 98.6}


@pytest.mark.parametrize(
    "table",
    [{"units": {"hr": 1}}, {"channels": {"1": {"2": "x"}}}, {"no_signal": -999}, {"unit": {}}],
)
def test_bad_settings_are_named(table):
    with pytest.raises(SettingsError, match=f"messages.{next(iter(table))}"):
        LogFormat(messages=table)


def test_an_acknowledgement_is_read_by_another_library():
    hl7 = pytest.importorskip("hl7")
    ack = hl7.parse(acknowledgement(oru(control="c9").encode(), "AE", "a|b\rc", now=0).decode())
    found = [ack[key] for key in ("MSH.F5", "MSH.F9.R1.C2", "MSA.F1", "MSA.F2", "MSA.F3")]
    assert found == ["monitor", "R01", "AE", "c9", "a|b c"]
    assert b"\rMSA|AR|\r" in acknowledgement(b"\xff", "AR", now=0)


def test_a_batch_is_split():
    messages = [oru(obx("hr", i), app="MSH") for i in range(3)]
    batch = "FHS|^~\\&\rBHS|^~\\&\r" + "".join(messages) + "BTS|3\rFTS|1"
    assert [reader().read(part) for part in split_hl7(batch.encode())] == list(map(read, messages))
    with pytest.raises(Unreadable, match="several messages"):
        read("".join(messages))


def test_fhir_components_and_absent_values():
    parts = [observation("hr", 72), observation("temp", dataAbsentReason={"text": "unknown"})]
    message = read(observation("panel", component=parts))
    channels = {"hr": 72, "temp": None}
    assert message.events == [{"entity": "p1", "time": EIGHT, "channels": channels}]
    assert not message.problems


def test_a_bundle_is_put_in_order_and_its_times_are_joined():
    coded = observation("rhythm", valueCodeableConcept={"coding": [{"code": "AF"}]})
    once = observation("hr", 2, time="2024-03-13T09:01:00+01:00", id="a")
    wrong = observation("hr", 9, status="entered-in-error")
    resources = bundle(
        once, once, wrong, bundle(observation("hr", 1)), {"resourceType": "X"}, coded
    )
    assert values(resources) == [{"hr": 1, "rhythm": "AF"}, {"hr": 2}]


@pytest.mark.parametrize(
    "subject",
    [
        {"reference": "https://example.org/fhir/Patient/p7/_history/2"},
        {"reference": "urn:uuid:p7"},
        {"reference": "urn:uuid:in-the-bundle"},
        {"reference": "Patient?identifier=ward|p7"},
        {"identifier": {"value": "p7"}},
    ],
)
def test_the_subject_of_an_observation(subject):
    resources = bundle(observation("hr", 1, subject=subject))
    patient = {"resourceType": "Patient", "id": "p7"}
    resources["entry"].append({"fullUrl": "urn:uuid:in-the-bundle", "resource": patient})
    assert read(resources).events[0]["entity"] == "p7"


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (observation("hr", 1, subject={}), "no subject"),
        (header() + "\r" + obx("hr", 1), "no PID segment"),
        ('{"hr": 1}', "no 'entity'"),
        ('{"entity": "a", ', "not JSON"),
        ("[1]", "an event is a JSON object"),
    ],
)
def test_what_cannot_be_read_says_why(message, reason):
    with pytest.raises(Unreadable, match=reason):
        read(message)


@pytest.mark.parametrize("fault", [{"time": None}, {"time": "soon"}, {"valueRange": {}}])
def test_an_observation_that_cannot_be_used_is_marked_for_the_alert_rules(fault):
    message = read(observation("hr", 1 if "time" in fault else None, **fault))
    assert [event["marks"] for event in message.events] == [{"hr": UNUSABLE}]
    assert len(message.problems) == 1


def test_a_long_number_that_names_an_entity_keeps_its_digits():
    payload = b'{"entity":89014103211118510721,"hr":1}'
    assert reader().read(payload).events[0]["entity"] == "89014103211118510721"
    assert reader().read_batch([payload])[0].entity.values == ["89014103211118510721"]


def test_json_is_named_as_in_a_log():
    record = {"Bed": {"id": 7}, "at": "2024-03-13 09:00", "channels": {"HR": {"value": 72}}, "x": 1}
    message = read([record, {}], entity="bed.id", time="at", timezone="Europe/Paris")
    assert message.events == [{"entity": "7", "time": EIGHT, "channels": {"hr": 72}}]
    assert (message.key, [problem.row for problem in message.problems]) == (None, [1])


@pytest.mark.parametrize(
    ("channel", "payload", "value"),
    [
        ("hr", b"72\n", 72),
        ("rhythm", b"007", "007"),
        ("rhythm", b'"AF"', "AF"),
        ("hr", b'{"value": 7}', 7),
    ],
)
def test_a_topic_may_name_the_entity_and_the_channel(channel, payload, value):
    events = reader().read(payload, "p1", channel).events
    assert events == [{"entity": "p1", "time": None, "channels": {channel: value}}]


ODD = [
    None,
    "",
    " a ",
    "007",
    "7",
    7,
    7.0,
    -1,
    2.5,
    1e15,
    2**62,
    True,
    "x" * 2000,
    ["a", "b"],
    -0.0,
]


def random_event(rng, nested):
    names = rng.sample(["hr", "temp", "rhythm", "alarms", "drugs"], rng.randint(1, 5))
    odd = rng.sample(ODD, 2) if rng.random() < 0.01 else []
    channels = {name: rng.choice([1, 2, *odd]) for name in names}
    channels |= {"unknown": 1} if rng.random() < 0.01 else {}
    head = {"entity": rng.choice(["a", "b ", 3]), "time": rng.choice([1.5, 2, *odd])}
    return head | ({"channels": channels} if nested else channels)


def packed(batch):
    return msgpack.packb(write_columns(batch))


@pytest.mark.parametrize("nested", [False, True])
def test_many_events_at_once_are_read_as_each_alone(nested, monkeypatch):
    rng, own = random.Random(nested), reader()
    for _ in range(40):
        events = [random_event(rng, nested) for _ in range(100)]
        payloads = [json.dumps(event).encode() for event in events]
        alone = list(map(own.read, payloads))
        batch, problems = own.read_batch(payloads)
        together = batch_from_events(events, INPUTS)
        with monkeypatch.context() as patch:
            patch.setattr("streamcat.values.events._MANY_EVENTS", 1000)
            expected = batch_from_checked([one.events[0] for one in alone], INPUTS)
            one_by_one = batch_from_events(events, INPUTS)
        assert packed(batch) == packed(expected)
        assert problems == [p._replace(row=i) for i, m in enumerate(alone) for p in m.problems]
        assert (packed(together[0]), together[1:]) == (packed(one_by_one[0]), one_by_one[1:])


@pytest.mark.parametrize(
    "odd",
    [
        b"MSH",
        b"[]",
        b'{"hr":1}',
        b'{"entity":1,"HR":1,"temp":1}',
        b'{"entity":1,"hr":{"$numberInt":"1"}}',
    ],
)
def test_a_lot_with_an_unusual_message_is_left_to_be_read_one_by_one(odd):
    assert reader().read_batch([b'{"entity":1,"hr":1}', odd]) is None
