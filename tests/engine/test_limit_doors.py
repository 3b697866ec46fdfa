"""A bound, an unusable value and a withdrawal reach the limits through every kind of input."""

import json
import socket

import pytest

from streamcat import Client
from streamcat.cli.main import main
from tests.support.processes import Process, ServeProcess, free_port

SETTINGS = """
measure = ["lactate"]
messages.units.lactate = "mmol/L"
alerts.limit = [{channel = "lactate", above = 4, severity = "critical"}]
"""
EXPECTED = [
    ("sure", "limit", "critical"),
    ("maybe", "unreadable", "critical"),
    ("unusable", "unreadable", "medium"),
]
VALUES = {"low": "<0.01", "sure": ">15", "maybe": ">3", "unusable": "haemolysed"}


def hl7(patient, observation, status="F", hour=9):
    return (
        f"MSH|^~\\&|LAB|H|SC|H|2024030112||ORU^R01|{patient}{status}{hour}|P|2.5\r"
        f"PID|1||{patient}\rOBR|1||{hour}|K|||20240301{hour:02}00\rOBX|1|{observation}|||||{status}\r"
    )


def fhir(patient, **quantity):
    return {
        "resourceType": "Observation",
        "status": "final",
        "code": {"coding": [{"code": "lactate"}]},
        "subject": {"reference": f"Patient/{patient}"},
        "effectiveDateTime": "2024-03-01T09:00:00Z",
        "valueQuantity": {"unit": "mmol/L", **quantity},
    }


HL7 = [
    hl7("low", "SN|lactate||<^0.01|mmol/L"),
    hl7("sure", "SN|lactate||>^15|mmol/L"),
    hl7("maybe", "ST|lactate||>3|mmol/L"),
    hl7("unusable", "NM|lactate||2|%"),
]
FHIR = [
    fhir("low", value=0.01, comparator="<"),
    fhir("sure", value=15, comparator=">"),
    fhir("maybe", value=3, comparator=">"),
    fhir("unusable", value=2, unit="%"),
]
FILES = {
    "log.csv": "entity,lactate\n" + "".join(f"{e},{v}\n" for e, v in VALUES.items()),
    "log.jsonl": "".join(json.dumps({"entity": e, "lactate": v}) + "\n" for e, v in VALUES.items()),
    "log.hl7": "\n".join(HL7),
    "log.ndjson": "".join(json.dumps(resource) + "\n" for resource in FHIR),
}


@pytest.fixture
def config(tmp_path):
    (tmp_path / "s.toml").write_text(SETTINGS)
    return ["--config", str(tmp_path / "s.toml")]


@pytest.mark.parametrize("name", FILES)
def test_from_a_file(tmp_path, config, name):
    (tmp_path / name).write_text(FILES[name])
    entity = ["--entity", "entity"] * name.endswith(("csv", "jsonl"))
    out = ["--no-graph", "--out", str(tmp_path / "out.jsonl")]
    assert main(["replay", str(tmp_path / name), *config, *entity, *out]) == 0
    results = map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines())
    found = [(r["entity"], a["kind"], a["severity"]) for r in results for a in r["alerts"]]
    assert found == EXPECTED


def test_from_a_client_and_a_bridge_and_after_a_crash(tmp_path, config):
    withdrawn = [hl7("w", f"NM|lactate||{v}|mmol/L", *when) for v, *when in ((9, "F"), (9, "W"))]
    messages, port = [*HL7, *withdrawn, hl7("w", "NM|lactate||7|mmol/L", hour=10)], free_port()
    with ServeProcess(tmp_path, *config) as service, Client(service.endpoint) as client:
        for entity, value in VALUES.items():
            client.score(entity, {"lactate": value})
            client.close(entity)
        command = ["bridge", f"mllp://127.0.0.1:{port}", "--connect", service.endpoint, *config]
        with (
            Process(tmp_path / "bridge.log", command, cwd=tmp_path),
            socket.create_connection(("127.0.0.1", port), 60) as line,
        ):
            for message in messages:
                line.sendall(f"\x0b{message}\x1c\r".encode())
                assert b"MSA|" in line.recv(65_536)
        alerts = client.alerts()
        service.kill()
        service.start()
        assert client.alerts() == alerts
    found = [(alert["entity"], alert["kind"], alert["severity"]) for alert in alerts]
    again = ("w", "limit", "critical")
    assert found == [*EXPECTED, *EXPECTED, again, ("w", "correction", "medium"), again]
    assert "withdrawn" in alerts[-3]["corrected"]["reason"]
