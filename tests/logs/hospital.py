"""Invented HL7 v2 messages and FHIR resources, and a feed that reads them."""

from types import SimpleNamespace

from streamcat import Settings
from streamcat.formats.messages import MessageReader
from streamcat.formats.messages.memory import Memory
from streamcat.logs import LogFormat


def header(kind="ORU^R01", control="1", sent="20240313080000", charset="", app="monitor"):
    return f"MSH|^~\\&|{app}|ICU|||{sent}||{kind}|{control}|P|2.6||||||{charset}"


def obx(code, value, unit="", kind="NM", status="F", time="", place=""):
    return f"OBX|1|{kind}|{code}|{place}|{value}|{unit}|||||{status}|||{time}"


def oru(*segments, patient="p1", **about):
    lines = [header(**about), f"PID|||{patient}^^^Ward^MR", *segments]
    return "".join(f"{line}\r" for line in lines)


def result(identifiers, *segments, mode="P", **about):
    """A message whose PID-3 is given whole."""
    lines = [header(**about).replace("|P|", f"|{mode}|"), f"PID|||{identifiers}", *segments]
    return "".join(f"{line}\r" for line in lines)


def adt(trigger, identifiers, *segments, **about):
    return result(identifiers, *segments, kind=f"ADT^{trigger}", **about)


def discharge(patient="p1", **about):
    return oru(patient=patient, kind="ADT^A03", **about)


def observation(code, value=None, unit="/min", patient="p1", time="2024-03-13T08:00:00Z", **more):
    quantity = {} if value is None else {"valueQuantity": {"value": value, "code": unit}}
    return {
        "resourceType": "Observation",
        "status": "final",
        "code": {"coding": [{"system": "http://loinc.org", "code": code}]},
        "subject": {"reference": f"Patient/{patient}"},
        "effectiveDateTime": time,
        **quantity,
        **more,
    }


def bundle(*resources):
    return {"resourceType": "Bundle", "entry": [{"resource": one} for one in resources]}


def feed(messages, /, **how):
    """Read each message with a new reader, which knows only what the last ones have stored."""
    inputs, stored = Settings(measure=["hr", "temp"]).inputs, {}
    found = SimpleNamespace(events=[], closes=[], notices=[])
    for text in messages:
        reader = MessageReader(inputs, LogFormat(**how), Memory(stored), found.notices.append)
        message = reader.read(text.encode())
        found.events += message.events
        found.closes += message.closes
        stored |= {name: note for name, (_, note) in reader.memory.take_moves().items()}
    return found
