"""What FHIR's JSON says: the Observations in a resource, a Bundle or an array of them."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from streamcat.config.log_format import LogFormat
from streamcat.formats.messages.content import Code, Content, Observation, Patient, Status, Version
from streamcat.formats.messages.fhir_elements import Json, names_of, object_in, objects_in, text_in
from streamcat.formats.messages.fhir_links import Entry, Links, entries_of
from streamcat.formats.messages.memory import key_of
from streamcat.formats.messages.moments import dating_of, read_moment
from streamcat.values.plain import Unusable, shown

_STATUSES = {
    "preliminary": Status.PRELIMINARY,
    **dict.fromkeys(("amended", "corrected"), Status.CORRECTED),
    "cancelled": Status.CANCELLED,
    "entered-in-error": Status.WITHDRAWN,
}
_TEST_TAGS = {"HTEST", "TRAIN", "test-data", "demo-data"}
_PLAIN_VALUES = ("valueString", "valueBoolean", "valueInteger", "valueTime", "valueDateTime")


def is_fhir(document: Any) -> bool:
    """Whether parsed JSON is a resource, or an array that starts with one."""
    first = document[0] if isinstance(document, list) and document else document
    return isinstance(first, dict) and "resourceType" in first


def read_fhir(document: Any, how: LogFormat) -> Iterator[tuple[Any, Content]]:
    """Each resource, and what it says."""
    entries = list(entries_of(document))
    links = Links(entries, how.messages.identifier)
    is_test = _is_test(object_in(document)) and not how.messages.test_data
    for entry in entries:
        resource = object_in(entry.resource)
        kind = text_in(resource.get("resourceType"))
        if not kind:
            content = Content(faults=["it is no FHIR resource"])
        elif is_test or (_is_test(resource) and not how.messages.test_data):
            content = Content(passed=["resources that are tagged as tests (see test_data)"])
        elif kind == "Observation":
            content = _observation(entry, links, how.timezone)
        elif kind == "Patient" and (merges := _merges(entry, links)):
            content = Content(merges=merges)
        else:
            content = Content(passed=[shown(kind)])
        yield entry.resource, content


def _is_test(resource: Json) -> bool:
    meta = object_in(resource.get("meta"))
    tags = [*objects_in(meta.get("security")), *objects_in(meta.get("tag"))]
    codes = [text_in(tag.get("code")) for tag in tags]
    for concept in objects_in(resource.get("interpretation")):
        codes += names_of(concept)[0]
    return not _TEST_TAGS.isdisjoint(codes)


def _merges(entry: Entry, links: Links) -> list[tuple[Patient, Patient]]:
    merges = []
    for link in objects_in(entry.resource.get("link")):
        with suppress(Unusable):
            this = links.patient(
                {"reference": f"Patient/{text_in(entry.resource.get('id'))}"}, entry
            )
            other = links.patient(link.get("other"), entry)
            if link.get("type") in ("replaced-by", "replaces") and other and "id" in entry.resource:
                pair = (this[:1], other[:1])
                merges.append(pair if link["type"] == "replaced-by" else pair[::-1])
    return merges


def _observation(entry: Entry, links: Links, zone: str | None) -> Content:
    resource, lineage = entry.resource, links.lineage(entry.resource)
    written = _written_time(lineage)
    version = _version(entry, lineage, written)
    if resource.get("status") == "registered":
        return Content()
    patient, time, fault = Patient(), None, ""
    try:
        subject = next(filter(None, (one.get("subject") for one in lineage)), None)
        if not (named := links.patient(subject, entry)):
            raise Unusable("the Observation has no subject")
        foci = (links.patient(focus, entry) for focus in objects_in(resource.get("focus")))
        if any(set(focus).isdisjoint(named) for focus in foci):
            return Content(passed=["Observations whose focus is not their subject"])
        patient = named
        if not written and version.status < Status.CANCELLED:
            raise Unusable("the Observation has no time")
        time = read_moment(written, zone) if written else None
    except Unusable as error:
        fault = str(error)

    components, found, faults = objects_in(resource.get("component")), list[Observation](), []
    is_panel = (components or "hasMember" in resource) and not _value_key(resource)
    for place, part in enumerate(components if is_panel else [resource, *components]):
        names, meaning = names_of(part.get("code"))
        if not names:
            faults.append("an Observation, or a component of one, has no code")
            continue
        is_twin = any(earlier.names[0] == names[0] for earlier in found[-8:])
        own_version = version._replace(part=str(place)) if is_twin else version
        observation = Observation(patient, time, names, None, "", meaning, fault, own_version)
        try:
            value, unit = _value(part)
            found.append(observation._replace(value=value, unit=unit))
        except Unusable as error:
            found.append(observation._replace(fault=fault or str(error)))
    key = key_of([repr(found)]) if version.name else None
    return Content(found, key, faults)


def _version(entry: Entry, lineage: list[Json], written_time: str) -> Version:
    resource, meta = entry.resource, object_in(entry.resource.get("meta"))
    status = _STATUSES.get(text_in(resource.get("status")), Status.FINAL)
    if lineage[-1].get("status") == "entered-in-error":
        status = Status.WITHDRAWN
    # An id that a sender makes up for each upload says nothing, but an identifier lasts.
    own_id = "" if entry.container or entry.url.startswith("urn:") else text_in(resource.get("id"))
    identifiers = [one for one in objects_in(resource.get("identifier")) if one.get("value")]
    name = own_id or min((f"{one.get('system')}|{one['value']}" for one in identifiers), default="")
    serial = 0.0
    if (number := text_in(meta.get("versionId"))).isdecimal() and len(number) < 16:
        serial = float(number)
    elif updated := text_in(meta.get("lastUpdated")):
        with suppress(Unusable):
            serial = read_moment(updated, None)
    return Version(status, name, bool(name), "", dating_of(written_time), serial)


def _written_time(lineage: list[Json]) -> str:
    """When the Observation, or else its report, says that it held; failing that, was issued."""
    times = []
    for resource in lineage:
        period = object_in(resource.get("effectivePeriod"))
        times += [resource.get("effectiveDateTime"), resource.get("effectiveInstant")]
        times += [period.get("start"), period.get("end")]
    times += [resource.get("issued") for resource in lineage]
    return next(filter(None, map(text_in, times)), "")


def _value(part: Json) -> tuple[Any, str]:
    """The value and its unit."""
    if (key := _value_key(part)) is None:
        return None, ""
    value, unit = part[key], ""
    if key == "valueCodeableConcept":
        names, meaning = names_of(value)
        return Code(names[0], meaning) if names else None, ""
    if key == "valueRange" and len(ends := {"low", "high"} & object_in(value).keys()) == 1:
        comparator = ">=" if "low" in ends else "<="
        key, value = "valueQuantity", object_in(value[ends.pop()]) | {"comparator": comparator}
    if key == "valueQuantity" and isinstance(quantity := value, dict):
        value, unit = quantity.get("value"), text_in(quantity.get("code") or quantity.get("unit"))
        if (comparator := text_in(quantity.get("comparator"))) and _is_plain(value):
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
