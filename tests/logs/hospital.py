"""Invented HL7 v2 messages and FHIR resources."""


def header(kind="ORU^R01", control="1", sent="20240313080000", charset="", app="monitor"):
    return f"MSH|^~\\&|{app}|ICU|||{sent}||{kind}|{control}|P|2.6||||||{charset}"


def obx(code, value, unit="", kind="NM", status="F", time="", place=""):
    return f"OBX|1|{kind}|{code}|{place}|{value}|{unit}|||||{status}|||{time}"


def oru(*segments, patient="p1", **about):
    lines = [header(**about), f"PID|||{patient}^^^Ward^MR", *segments]
    return "".join(f"{line}\r" for line in lines)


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
