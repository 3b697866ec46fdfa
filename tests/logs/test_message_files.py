"""Files of HL7 v2 messages and of FHIR resources."""

import gzip
import json
import tomllib

import pytest

from streamcat import Settings
from streamcat.cli.main import main
from streamcat.errors import InputError
from streamcat.logs import open_log
from tests.logs.hospital import bundle, discharge, observation, obx, oru
from tests.support.serving import serving

EIGHT = 1710316800.0
MESSAGES = [
    oru(obx("hr", 70 + i), patient=f"é{i % 2}", sent=f"2024031308{3 - i:02}") for i in range(4)
]
EVENTS = [(f"é{i % 2}", EIGHT + 60 * (3 - i), 70 + i) for i in range(4)]
TEXT = "".join(MESSAGES)
RESOURCES = [
    observation("hr", 70 + i, patient=f"é{i % 2}", time=f"2024-03-13T08:{3 - i:02}:00Z", id=str(i))
    for i in range(4)
]
LINES = "".join(json.dumps(one) + "\n" for one in RESOURCES)


@pytest.fixture(params=["whole", "in small blocks"])
def blocks(request, monkeypatch):
    if request.param != "whole":
        monkeypatch.setattr("streamcat.logs.source.BLOCK_BYTES", 61)


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.replace("\r", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\r", "\n").encode("utf-16"),
        TEXT.encode("cp1252"),
        gzip.compress(TEXT.encode()),
        "\n\n".join(MESSAGES),
        "".join(message.rstrip() for message in MESSAGES),
        "".join(f"\x0b{message}\x1c\r" for message in MESSAGES),
        f"FHS|^~\\&|x\rBHS|^~\\&|x\r{TEXT}BTS|4\rFTS|1\r",
        TEXT + MESSAGES[1] + oru(kind="ADT^A08"),
    ],
    ids=range(10),
)
def test_hl7_is_read_in_file_order_however_it_is_packed(read, blocks, content):
    log = read(content, numbers=["hr"])
    assert (log.events, log.rejected) == (EVENTS, 0)


@pytest.mark.parametrize(
    "content",
    [
        LINES,
        LINES.replace("\n", "\r\n\r\n").encode("utf-16"),
        LINES + LINES,
        json.dumps(bundle(*RESOURCES)),
        json.dumps(bundle(*RESOURCES), indent=0),
        "[\n" + ",\n".join(map(json.dumps, RESOURCES)) + "\n]",
        "".join(json.dumps(one, indent=2) for one in RESOURCES),
        "\n".join(json.dumps(bundle(one), indent=2) for one in RESOURCES),
    ],
    ids=range(8),
)
def test_fhir_is_read_in_time_order_however_it_is_packed(read, content):
    log = read(content, numbers=["hr"])
    assert (log.events, log.rejected) == (EVENTS[::-1], 0)


def test_fhir_is_cut_right_across_blocks(read, small_blocks):
    for text in (LINES, "\n".join(json.dumps(one, indent=2) for one in RESOURCES)):
        assert read(text, numbers=["hr"], input_format="fhir").events == EVENTS[::-1]


def test_fhir_is_plain_json_to_whoever_names_its_elements(read):
    log = read(LINES, numbers=["valueQuantity.value"], entity="subject.reference")
    assert log.events[0] == ("Patient/é0", None, 70)
    assert read(LINES, numbers=["hr"], entity="bed", time="time").events == EVENTS[::-1]


def test_a_discharge_comes_between_the_batches(tmp_path):
    (path := tmp_path / "log").write_text(MESSAGES[0] + discharge("é0") * 2 + MESSAGES[2])
    with open_log(path, Settings(measure=["hr"]).inputs) as log:
        steps = [step if isinstance(step, str) else len(step) for step in log.steps()]
    assert steps == [1, "é0", 1]


def test_bad_messages_are_saved_and_the_rest_count(read, tmp_path):
    changed = oru(obx("hr", 1, "/min")) + oru(obx("hr", 2, "kg"))
    text = f"{changed}MSH|^~\\&|x\r\x0b{MESSAGES[0][:-20]}"
    log = read(text, numbers=["hr"], options={"rejects": tmp_path / "bad.jsonl"})
    saved = list(map(json.loads, (tmp_path / "bad.jsonl").read_text().splitlines()))
    assert (log["hr"], [row["row"] for row in saved]) == ([1, None], [2, 3, 4])
    assert "cannot be converted" in saved[0]["reason"]
    assert "|kg|" in saved[0]["record"]
    assert "truncated" in saved[2]["reason"]
    with pytest.raises(InputError, match="row 2, column 'hr'"):
        read(text, numbers=["hr"], options={"strict": True})


def test_a_cut_file_says_so(read):
    log = read(TEXT[: TEXT.rindex("73") + 1], numbers=["hr"])
    assert "may be truncated" in log.report
    log = read(LINES[:-30], numbers=["hr"])
    assert (len(log.events), log.rejected, "may be truncated" in log.report) == (3, 1, True)
    with pytest.raises(InputError, match="none of its rows"):
        read(json.dumps(bundle(*RESOURCES), indent=1)[:-30], numbers=["hr"])


def test_a_stray_byte_in_fhir_costs_no_other_value(read):
    text = json.dumps(bundle(*RESOURCES), ensure_ascii=False).encode().replace(b"org", b"\xff", 1)
    assert read(text, numbers=["hr"]).events == EVENTS[::-1]


def test_a_channel_that_never_comes_is_named(read):
    assert "no value came for 'spo2'" in read(TEXT, numbers=["hr", "spo2"]).report
    with pytest.raises(InputError, match="no code 'hrs'; did you mean 'hr'"):
        read(TEXT, numbers=["hrs"])


def test_init_names_the_codes_and_declares_their_units(tmp_path, capsys):
    rhythm = obx("r.1", "1^Sinus", kind="CWE")
    (path := tmp_path / "log").write_text(oru(obx("8867-4^Heart rate", 72, "bpm"), rhythm))
    assert not main(["init", str(path), "--out", "-"])
    settings = tomllib.loads(capsys.readouterr().out)
    assert (settings["measure"], settings["categorical"]) == (["8867-4"], ["r.1"])
    assert settings["messages"] == {"channels": {}, "units": {"8867-4": "/min"}}


def test_send_and_replay_close_a_discharged_patient_alike(tmp_path, capsys):
    stay = [oru(obx("x", "ab"[i % 2], kind="ST"), control=i) for i in range(5)]
    text = "".join([*stay[:3], stay[1], discharge(), *stay[3:], discharge(control=2)])
    (path := tmp_path / "log.hl7").write_text(text)
    flags = [str(path), "--categorical", "x", "--out"]
    assert not main(["replay", *flags, str(tmp_path / "r.jsonl"), "--json", "--no-graph"])
    assert json.loads(capsys.readouterr().out)["entities"] == 1
    with serving(tmp_path / "state", {"categorical": ["x"]}) as server:
        endpoint = server.service.endpoints["bind"]
        assert not main(["send", *flags, str(tmp_path / "s.jsonl"), "--connect", endpoint])
        assert server.call({"op": "state", "entity": "p1"})["state"] is None
    replayed, sent = ((tmp_path / name).read_text() for name in ("r.jsonl", "s.jsonl"))
    assert [json.loads(line)["n"] for line in replayed.splitlines()] == [1, 2, 3, 1, 2]
    assert replayed == sent


def test_public_samples(read, data):
    folder = data / "messages"
    pressure = read(folder / "ipf-pcd01.hl7", numbers=["150021", "MDC_PRESS_BLD_NONINV_DIA"])
    assert pressure.events == [("789567", 1250139435.0, 120, 80)]
    assert read(folder / "ipf-oximeter.hl7", numbers=["150456"])["150456"] == [80.5]
    assert read(folder / "ms-ORU-R01-01.hl7", categorical=["625-4"])["625-4"] == ["27268008"]
    absent = read(folder / "uscore-bp-data-absent.json", numbers=["8480-6", "8462-4"])
    assert absent.events == [("example", 930873600.0, 109, None)]
    lines, whole = (
        read(folder / name, numbers=["8480-6", "29463-7"], categorical=["72166-2"]).events
        for name in ("synthea-observations.ndjson", "synthea-bundle.json")
    )
    assert lines == whole
    assert all(None not in event for event in lines)
