"""The references between FHIR resources: who a subject is, and which report lists a result."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote

from streamcat.formats.messages.content import Identifier, Patient
from streamcat.formats.messages.fhir_elements import Json, names_of, object_in, objects_in, text_in
from streamcat.formats.messages.patients import RESOURCE_ID
from streamcat.values.labels import as_text

_BY_ID = re.compile(r"(?:(.*)/)?Patient/([^/]+)(?:/_history/.*|/)?|urn:(?:uuid|oid):(.+)")
_BY_SEARCH = re.compile(r"Patient\?.*=(?:(.*)\|)?(.+)")
_SERVER = re.compile(r"(https?://.+)/[A-Z][A-Za-z]+/[^/]+(?:/_history/.*)?")
_LONGEST_REFERENCE = 2048
_DEEPEST_PANEL = 4


class Entry(NamedTuple):
    """A resource, with where it was found."""

    resource: Any
    url: str = ""  # its `fullUrl` in a Bundle
    container: Json | None = None  # the resource that has it under `contained`

    @property
    def server(self) -> str:
        """The base of its address, against which its relative references are read."""
        found = _SERVER.fullmatch(self.url[:_LONGEST_REFERENCE])
        return _server_name(found[1]) if found else ""


def entries_of(document: Any) -> Iterator[Entry]:
    """Every resource in a document but the Bundles, in order."""
    waiting = [
        Entry(one) for one in reversed(document if isinstance(document, list) else [document])
    ]
    while waiting:
        entry = waiting.pop()
        resource = object_in(entry.resource)
        if resource.get("resourceType") == "Bundle":
            inner = (
                one for one in reversed(objects_in(resource.get("entry"))) if "resource" in one
            )
            waiting += [Entry(one["resource"], text_in(one.get("fullUrl"))) for one in inner]
            continue
        yield entry
        if resource.get("resourceType") == "DiagnosticReport":
            contained = objects_in(resource.get("contained"))
            results = (one for one in contained if one.get("resourceType") == "Observation")
            yield from (Entry(one, entry.url, resource) for one in results)


class Links:
    """Follows the references among the entries of one document.

    `wanted` is the type or the system of the identifiers that name patients, if only some do.
    """

    def __init__(self, entries: list[Entry], wanted: str | None) -> None:
        self._wanted = wanted
        self._targets: dict[str, Entry] = {}
        self._parents: dict[int, Json] = {}  # by the `id()` of a resource that they list
        for entry in entries if len(entries) > 1 else ():
            resource = object_in(entry.resource)
            if entry.url and not entry.container:
                self._targets[entry.url] = entry
            if (own_id := text_in(resource.get("id"))) and not entry.container:
                self._targets[f"{entry.server} {resource.get('resourceType')}/{own_id}"] = entry
        for entry in entries if len(entries) > 1 else ():
            resource = object_in(entry.resource)
            if entry.container:
                self._parents.setdefault(id(resource), entry.container)
            for member in objects_in(resource.get("result") or resource.get("hasMember")):
                if target := self._target(member, entry):
                    self._parents[id(target.resource)] = resource

    def lineage(self, resource: Json) -> list[Json]:
        """The resource, then the panel that lists it, and so on up to the report."""
        lineage = [resource]
        while len(lineage) <= _DEEPEST_PANEL and id(lineage[-1]) in self._parents:
            lineage.append(self._parents[id(lineage[-1])])
        return lineage

    def patient(self, reference: Any, entry: Entry) -> Patient:
        """The identifiers of whoever a reference in this entry points to. Raises `Unusable`."""
        reference = object_in(reference)
        written = text_in(reference.get("reference"))[:_LONGEST_REFERENCE]
        target, found = self._target(reference, entry), list[Identifier]()
        if target and object_in(target.resource).get("resourceType") == "Patient":
            found = list(self.identifiers(target))
        if by_id := _BY_ID.fullmatch(written):
            server = _server_name(by_id[1]) if by_id[1] else "" if by_id[3] else entry.server
            # The reference names a Patient that has no id, unless the settings want another name.
            is_first = found and found[0].kind != RESOURCE_ID and not self._wanted
            place = 0 if is_first else len(found)
            found.insert(place, Identifier(by_id[2] or by_id[3], server, RESOURCE_ID))
        elif by_search := _BY_SEARCH.fullmatch(unquote(written)):
            found.append(Identifier(by_search[2], _system_name(by_search[1])))
        elif written and not written.startswith("#"):  # such as a group or a device
            found.append(Identifier(written))
        found += self._business_identifiers([reference.get("identifier")])
        usable = (one._replace(number=name) for one in found if (name := as_text(one.number)))
        return tuple(dict.fromkeys(usable))

    def identifiers(self, entry: Entry) -> Patient:
        """Those of a Patient resource. The id of a contained one means nothing outside."""
        own_id = "" if entry.container else text_in(entry.resource.get("id"))
        named = [Identifier(own_id, entry.server, RESOURCE_ID)] if own_id else []
        return (*named, *self._business_identifiers(entry.resource.get("identifier")))

    def _business_identifiers(self, given: Any) -> list[Identifier]:
        found, wanted = [], []
        for identifier in objects_in(given):
            system, kinds = text_in(identifier.get("system")), names_of(identifier.get("type"))[0]
            if number := text_in(identifier.get("value")):
                found.append(Identifier(number, _system_name(system), [*kinds, ""][0][:32]))
                wanted += found[-1:] * (self._wanted in (system, found[-1].issuer, *kinds))
        return wanted or found

    def _target(self, reference: Json, entry: Entry) -> Entry | None:
        written = text_in(reference.get("reference"))
        if not written.startswith("#"):
            return self._targets.get(written) or self._targets.get(f"{entry.server} {written}")
        container = entry.container or entry.resource
        contained = objects_in(container.get("contained"))
        found = next((one for one in contained if one.get("id") == written[1:]), None)
        return None if found is None else Entry(found, entry.url, container)


def _server_name(base: str) -> str:
    return re.sub(r"^https?://", "", base)[:128]


def _system_name(system: str | None) -> str:
    """An OID is written bare, as HL7 v2 has it."""
    return _server_name((system or "").removeprefix("urn:oid:"))
