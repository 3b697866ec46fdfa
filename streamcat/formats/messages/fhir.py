"""What FHIR's JSON says: the Observations in a resource, a Bundle or an array of them."""

import re
from collections.abc import Iterator
from typing import Any

from streamcat.config.log_format import LogFormat
from streamcat.formats.messages.content import Code, Content, Observation
from streamcat.formats.messages.moments import read_moment
from streamcat.formats.messages.repeats import key_of
from streamcat.values.labels import as_text
from streamcat.values.plain import Unusable

Json = dict[str, Any]

_NO_RESULT = ("entered-in-error", "cancelled", "registered")
_PLAIN_VALUES = ("valueString", "valueBoolean", "valueInteger", "valueTime", "valueDateTime")
_PATIENT = re.compile(r"(?:^|/)Patient/([^/]+)|^urn:(?:uuid|oid):(.+)|^Patient\?.*[=|](.+)")
_LONGEST_REFERENCE = 2048


def is_fhir(document: Any) -> bool:
    """Whether parsed JSON is a resource, or an array that starts with one."""
    first = document[0] if isinstance(document, list) and document else document
    return isinstance(first, dict) and "resourceType" in first


def read_fhir(document: Any, how: LogFormat) -> Iterator[tuple[Any, Content]]:
    """Each resource, and what it says."""
    patients: dict[str, str] = {}  # their ids, by what a Bundle's other entries call them
    waiting = document[::-1] if isinstance(document, list) else [document]
    while waiting:
        resource = waiting.pop()
        kind = _text(_object(resource).get("resourceType"))
        if kind == "Bundle":
            entries = [entry for entry in _objects(resource.get("entry")) if "resource" in entry]
            patients |= _patients(entries)
            waiting += [entry["resource"] for entry in reversed(entries)]
        elif kind == "Observation":
            yield resource, _observation(resource, patients, how.timezone)
        else:
            yield resource, Content(kind, faults=() if kind else ["it is no FHIR resource"])


def _patients(entries: list[Json]) -> dict[str, str]:
    named = ((_text(entry.get("fullUrl")), _object(entry["resource"])) for entry in entries)
    return {
        url: _text(resource.get("id"))
        for url, resource in named
        if url and resource.get("resourceType") == "Patient"
    }


def _observation(resource: Json, patients: dict[str, str], zone: str | None) -> Content:
    if resource.get("status") in _NO_RESULT:
        return Content("Observation")
    entity, time, fault = "", None, ""
    try:
        entity, time = _subject(_object(resource.get("subject")), patients), _time(resource, zone)
    except Unusable as error:
        fault = str(error)
    components, found, faults = _objects(resource.get("component")), [], []
    is_panel = (components or "hasMember" in resource) and not _value_key(resource)
    for part in components if is_panel else [resource, *components]:
        names, meaning = _names(_object(part.get("code")))
        if not names:
            faults.append("an Observation, or a component of one, has no code")
            continue
        try:
            found.append(Observation(entity, time, names, *_value(part), meaning, fault))
        except Unusable as error:
            found.append(Observation(entity, time, names, None, "", meaning, fault or str(error)))
    # Without an id, two equal Observations may well be two.
    key = key_of([name, repr(found)]) if (name := _text(resource.get("id"))) else None
    return Content("Observation", found, None, key, faults)


def _subject(subject: Json, patients: dict[str, str]) -> str:
    reference = _text(subject.get("reference"))[:_LONGEST_REFERENCE]
    parts = _PATIENT.search(reference)
    name = patients.get(reference) or (next(filter(None, parts.groups())) if parts else reference)
    if name.startswith("#"):  # a resource inside this one, whose name means nothing outside it
        name = ""
    entity = as_text(name or _text(_object(subject.get("identifier")).get("value")))
    if entity is None:
        raise Unusable("the Observation has no subject")
    return entity


def _time(resource: Json, zone: str | None) -> float:
    period = _object(resource.get("effectivePeriod"))
    own = resource.get("effectiveDateTime") or resource.get("effectiveInstant")
    written = own or period.get("start") or period.get("end") or resource.get("issued")
    if not _text(written):
        raise Unusable("the Observation has no time")
    return read_moment(_text(written), zone)


def _names(concept: Json) -> tuple[list[str], str]:
    """A concept's codes and then its texts, and the text that says best what it means."""
    codings = _objects(concept.get("coding"))
    texts = [_text(concept.get("text")), *(_text(coding.get("display")) for coding in codings)]
    texts = list(filter(None, texts))
    codes = filter(None, (_text(coding.get("code")) for coding in codings))
    return [*codes, *texts], texts[0] if texts else ""


def _value(part: Json) -> tuple[Any, str]:
    """The value and its unit."""
    if (key := _value_key(part)) is None:
        return None, ""
    value, unit = part[key], ""
    if key == "valueCodeableConcept":
        names, meaning = _names(_object(value))
        return Code(names[0], meaning) if names else None, ""
    if key == "valueQuantity" and isinstance(quantity := value, dict):
        value, unit = quantity.get("value"), _text(quantity.get("code") or quantity.get("unit"))
        if (comparator := _text(quantity.get("comparator"))) and _is_plain(value):
            value = f"{comparator}{value}"
    elif key not in _PLAIN_VALUES:
        raise Unusable(f"{key[:40]!r} holds no label or number")
    if value is not None and not _is_plain(value):
        raise Unusable(f"{key!r} holds several values instead of one")
    return value, unit


def _value_key(part: Json) -> str | None:
    return next((key for key in part if key.startswith("value")), None)


def _is_plain(value: Any) -> bool:
    return isinstance(value, str | int | float)


def _object(value: Any) -> Json:
    return value if isinstance(value, dict) else {}


def _objects(value: Any) -> list[Json]:
    return [item for item in value if isinstance(item, dict)] if isinstance(value, list) else []


def _text(value: Any) -> str:
    return value.strip() if isinstance(value, str) else str(value) if type(value) is int else ""
