"""An observation counts once, as its last version, in a file and in a feed."""

import json
import random

import pytest

from streamcat.cli.main import main
from streamcat.values.marks import CORRECTED, WITHDRAWN
from tests.logs.hospital import bundle, feed, observation, obx, result

EIGHT = 1710316800.0


def lab(value, status="F", order="o1", minute=0, patient="1", **about):
    obr = f"OBR|1||{order}||||2024031308{minute:02}"
    return result(patient, obr, obx("hr", value, status=status), **about)


def numbered(*messages):
    """The messages with control ids of their own, so that none is a mere repeat."""
    return [text.replace("|1|P|", f"|{i}|P|", 1) for i, text in enumerate(messages)]


def standing(events):
    """What a feed's events leave standing once their marks are obeyed."""
    values = []
    for event in events:
        place, mark = (event["entity"], event["time"]), event.get("marks", {}).get("hr", 0)
        if mark & (CORRECTED | WITHDRAWN):
            values = [one for one in values if one[:2] != place]
        values += [(*place, event["channels"]["hr"])] * (not mark & WITHDRAWN)
    return sorted(values)


@pytest.mark.parametrize(
    ("messages", "expected"),
    [
        ([lab(72, "P"), lab(72), lab("72.0")], [(0, 72)]),
        ([lab(70, "P"), lab(72)], [(0, 72)]),
        ([lab(72), lab(70, "P")], [(0, 72)]),
        ([lab(190), lab(90, "C"), lab(190), lab(90, "C")], [(0, 90)]),
        ([lab(190), lab(90, "C"), lab(190, "C")], [(0, 190)]),
        ([lab(190), lab(190, "W"), lab(190)], []),
        ([lab(190), lab("", "D"), lab(74, order="o2", minute=5)], [(5, 74)]),
        ([lab(190, "P"), lab("", "X")], []),
        ([lab(72), lab(72, "C", minute=3)], [(3, 72)]),
        ([lab(72), lab(72, order="o2", minute=1)], [(0, 72), (1, 72)]),
        ([lab(72), lab(75, order="o2")], [(0, 72), (0, 75)]),
        ([lab(72, "R"), lab(72, "R", "o2"), lab(72, "R", minute=1)], [(0, 72), (1, 72)]),
        ([lab(190, order=""), lab(90, "C", order="")], [(0, 90)]),
        ([lab(7, kind="OUL^R22")], [(0, 7)]),
    ],
)
def test_hl7_versions(read, messages, expected):
    messages = numbered(*messages)
    truth = [("1", EIGHT + 60 * minute, value) for minute, value in expected]
    assert sorted(read("".join(messages), numbers=["hr"]).events) == truth
    assert standing(feed(messages).events) == truth


@pytest.mark.parametrize("kind", ["hl7", "fhir"])
@pytest.mark.parametrize("seed", range(4))
def test_only_the_last_version_of_each_observation_stands(read, kind, seed):
    rng, truth, stories = random.Random(seed), [], []
    statuses = {"P": "preliminary", "F": "final", "C": "corrected", "W": "entered-in-error"}
    for minute in range(40):
        patient, story, value = rng.choice("abc"), [], 100 * minute
        for status in rng.choice(["F", "PF", "FC", "PFCC", "FW", "PW", "FCW"]):
            value += status == "C" or (status == "F" and rng.random() < 0.5)
            time, name = f"2024-03-13T08:{minute:02}:00Z", f"o{minute}"
            resource = observation("hr", value, "", patient, time, id=name, status=statuses[status])
            text = lab(value, status, name, minute, patient)
            story += [text if kind == "hl7" else json.dumps(bundle(resource))] * rng.choice([1, 2])
        truth += [(patient, EIGHT + 60 * minute, value)] * (status != "W")
        stories.append(story)
    messages = []
    while stories := list(filter(None, stories)):
        messages.append(rng.choice(stories).pop(0))
    messages = numbered(*messages)
    assert sorted(read("\n".join(messages), numbers=["hr"]).events) == sorted(truth)
    assert standing(feed(messages).events) == sorted(truth)


def test_overlapping_bundles_count_each_observation_once(read):
    times = [f"2024-03-13T08:0{i}:00Z" for i in range(4)]
    for named in (True, False):
        each = [observation("hr", 70, time=t, **{"id": t} if named else {}) for t in times]
        bundles = [json.dumps(bundle(*each[:stop])) for stop in (2, 3, 4)]
        assert (
            len(feed(bundles).events) == len(read("\n".join(bundles), numbers=["hr"]).events) == 4
        )


def test_a_history_that_lists_the_newest_version_first(read):
    versions = [observation("hr", 70 + n, id="a", meta={"versionId": str(n)}) for n in (3, 2, 1)]
    assert read(json.dumps(bundle(*versions)), numbers=["hr"])["hr"] == [73]


def test_a_result_that_was_filed_under_the_wrong_patient_moves(read):
    wrong = observation("hr", 190, id="a")
    right = observation("hr", 190, id="a", patient="p2", status="corrected")
    messages = [json.dumps(wrong), json.dumps(right)]
    assert read("\n".join(messages), numbers=["hr"]).events == [("p2", EIGHT, 190)]
    assert standing(feed(messages).events) == [("p2", EIGHT, 190)]


def test_an_observation_takes_its_time_and_subject_from_its_report(read):
    listed = observation("hr", 70, time=None, subject=None, id="a")
    report = {
        "resourceType": "DiagnosticReport",
        "subject": {"reference": "Patient/p9"},
        "effectiveDateTime": "2024-03-13T08:00:00Z",
        "result": [{"reference": "Observation/a"}],
    }
    inside = report | {"contained": [listed], "result": [{"reference": "#a"}]}
    for document in (bundle(listed, report), inside):
        assert read(json.dumps(document), numbers=["hr"]).events == [("p9", EIGHT, 70)]


def test_a_later_file_amends_what_a_state_has_scored(tmp_path):
    def replay(*messages):
        (path := tmp_path / "log.hl7").write_text("".join(numbered(*messages)))
        out = tmp_path / "out.jsonl"
        flags = ["--bins=hr=100", "--no-graph", f"--out={out}", f"--state={tmp_path / 'state'}"]
        assert not main(["replay", str(path), *flags])
        return [json.loads(line)["time"] - EIGHT for line in out.read_text().splitlines()]

    other = lab(72, order="o2", minute=1)
    assert replay(lab(190), other) == [0, 60]
    assert replay(other, lab(190, "W"), lab(190, "W")) == [0]


def test_a_value_with_an_unreadable_time_keeps_a_fhir_file_in_order(read, monkeypatch):
    monkeypatch.setattr("streamcat.logs.order.MEMORY_BYTES", 300)
    monkeypatch.setattr("streamcat.logs.message_log.CHUNK_RECORDS", 3)
    times = [f"2024-03-13T08:{59 - i:02}:00Z" if i % 7 else "soon" for i in range(30)]
    lines = (json.dumps(observation("hr", i, time=time)) for i, time in enumerate(times))
    log = read("\n".join(lines), numbers=["hr"])
    assert [value for value in log["hr"] if value] == [i for i in range(29, 0, -1) if i % 7]
    assert (len(log.events), log.rejected) == (30, 5)
