"""What an HL7 v2 message says: results, a discharge or its cancellation, or a merge of patients."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from streamcat.config.log_format import LogFormat
from streamcat.formats.messages.content import (
    Code,
    Content,
    Identifier,
    Observation,
    Patient,
    Status,
    Unreadable,
    Version,
)
from streamcat.formats.messages.memory import key_of
from streamcat.formats.messages.moments import dating_of, offset_of, read_moment
from streamcat.formats.messages.segments import Fields, read_segments
from streamcat.values.labels import as_text
from streamcat.values.plain import Unusable, shown

_RESULTS = ("ORU", "OUL", "ORF")
_MERGES = frozenset(f"ADT^A{number}" for number in (18, 30, 34, 36, 39, 40, 46, 47))
_STATUSES = {
    **dict.fromkeys("PS", Status.PRELIMINARY),
    "R": Status.UNVERIFIED,
    **dict.fromkeys("CAB", Status.CORRECTED),
    "X": Status.CANCELLED,
    **dict.fromkeys("DW", Status.WITHDRAWN),
}
_NO_RESULT = frozenset("INOU")  # OBX-11: pending, not asked, order detail, or unchanged
_CODED = frozenset(("CE", "CWE", "CNE", "CF"))
_NO_VALUE = frozenset(("ED", "RP", "NA", "MA", "CD"))  # documents, pointers and waveforms
_SEGMENT = re.compile(r"[A-Z][A-Z0-9]{2}")


def read_hl7(data: bytes, how: LogFormat) -> Content:
    r"""One message. Raises `Unreadable`.

    >>> lines = ["MSH|^~\\&|||||20240313||ORU^R01|1", "PID|||p17", "OBX||NM|8867-4||72|/min"]
    >>> read_hl7("\r".join(lines).encode(), LogFormat()).observations[0][1:5]
    (1710288000.0, ['8867-4'], '72', '/min')
    """
    return _Message(data, how).content()


@dataclass
class _Order:
    """What the segments before an OBX say of it."""

    number: str = ""
    status: str = ""
    times: dict[str, str] = field(default_factory=dict)  # by OBX-4 of groups; under "" its own


class _Message:
    def __init__(self, data: bytes, how: LogFormat) -> None:
        self._syntax, self._header, self._lines = read_segments(data, how.encoding)
        self._how, self._faults, self._passed = how, list[str](), list[str]()
        self._sent = self._syntax.first(self._header.at(7))
        self._offset = offset_of(self._sent)
        self._dated_by_header = False

    def content(self) -> Content:
        family, trigger, *_ = self._syntax.components(self._header.at(9), 2)
        if not family:
            raise Unreadable("MSH-9 does not say what kind of message it is")
        segments = list(self._segments())
        event = next((fields for fields in segments if fields[0] == "EVN"), Fields())
        kind = f"{family}^{trigger or self._syntax.first(event.at(1))}".upper().removesuffix("^")
        is_training = self._syntax.first(self._header.at(11)).upper() in ("T", "D")
        if is_training and not self._how.messages.test_data:
            return Content(passed=["training or debugging messages (MSH-11; see test_data)"])
        if family.upper() in _RESULTS:
            self._first_patient(segments)
            observations = list(self._observations(segments))
            return Content(observations, self._key(), self._faults, self._passed)
        if kind in ("ADT^A01", "ADT^A04"):
            with suppress(Unreadable):
                return Content(passed=[shown(kind)], admitted=self._first_patient(segments))
        if kind not in ("ADT^A03", "ADT^A13", *_MERGES):
            return Content(passed=[shown(kind)])
        self._dated_by_header = not (event.at(2) or event.at(6))
        content, patient = Content((), self._key(), self._faults), self._first_patient(segments)
        if kind in _MERGES:
            return content._replace(merges=self._merges(segments))
        if kind == "ADT^A13":
            return content._replace(readmitted=patient)
        return content._replace(discharged=patient)

    def _key(self) -> bytes:
        """Senders reuse MSH-10, and some stamp MSH-7 anew when they send a message again."""
        header = [self._header.at(number) for number in (3, 4, 9, 10)]
        return key_of([*header, self._sent if self._dated_by_header else "", *self._lines])

    def _segments(self) -> Iterator[Fields]:
        for line in self._lines:
            fields = Fields(line.split(self._syntax.field))
            if fields[0] == "MSH":
                raise Unreadable("it holds several messages")
            if _SEGMENT.fullmatch(fields[0]):
                yield fields
            elif not self._faults:
                self._faults.append(f"the line {shown(line)} is no segment")

    def _first_patient(self, segments: list[Fields]) -> Patient:
        faults = []
        for fields in (fields for fields in segments if fields[0] == "PID"):
            try:
                return self._patient(fields.at(3), "PID-3")
            except Unusable as error:
                faults.append(str(error))
        raise Unreadable(faults[0] if faults else "it has no PID segment to name the patient")

    def _patient(self, written: str, place: str) -> Patient:
        syntax, wanted, found = self._syntax, self._how.messages.identifier, []
        for identifier in written.split(syntax.repetition):
            text, _, _, _, kind, *_ = syntax.components(identifier, 5)
            authority = Fields(identifier.split(syntax.component)).at(3)
            # An authority has a local name, a universal id, or both.
            issuers = [syntax.plain(one).strip() for one in authority.split(syntax.subcomponent)]
            issuers = list(filter(None, issuers[:2])) or [""]
            if wanted in (None, kind, *issuers) and (number := as_text(text)):
                found += [Identifier(number, issuer[:128], kind[:32]) for issuer in issuers]
        if not found:
            raise Unusable(f"{place} has no identifier{f' of {wanted!r}' if wanted else ''}")
        return tuple(found)

    def _merges(self, segments: list[Fields]) -> list[tuple[Patient, Patient]]:
        merges, survivor = [], ""
        try:
            for fields in segments:
                survivor = fields.at(3) if fields[0] == "PID" else survivor
                if fields[0] == "MRG":
                    retired = self._patient(fields.at(1) or fields.at(4), "MRG-1")
                    merges.append((retired, self._patient(survivor, "PID-3")))
        except Unusable as error:
            raise Unreadable(f"the merge cannot be applied: {error}") from None
        if not merges:
            raise Unreadable("the merge has no MRG segment to name the retired patient")
        return merges

    def _observations(self, segments: list[Fields]) -> Iterator[Observation]:
        first, patient = self._syntax.first, Patient()
        fault, order, collected = "it comes before any PID segment", _Order(), ""
        for fields in segments:
            if fields[0] == "PID":
                order, collected = _Order(), ""
                try:
                    patient, fault = self._patient(fields.at(3), "PID-3"), ""
                except Unusable as error:
                    patient, fault = (), str(error)
            elif fields[0] == "SPM":  # in an OUL, a specimen comes before its orders
                collected = first(fields.at(17))
                order.times[""] = order.times.get("") or collected
            elif fields[0] == "OBR":
                number, time = first(fields.at(3)) or first(fields.at(2)), first(fields.at(7))
                order = _Order(number, first(fields.at(25)).upper(), {"": time or collected})
            elif fields[0] == "OBX" and (found := self._observation(fields, patient, order)):
                yield found._replace(fault=fault) if fault else found

    def _observation(self, obx: Fields, patient: Patient, order: _Order) -> Observation | None:
        syntax, kind = self._syntax, obx.at(2).strip().upper()
        written, part = syntax.first(obx.at(14)), obx.at(4)[:64]
        letter = syntax.first(obx.at(11)).upper() or order.status * (order.status in "PCX")
        status = _STATUSES.get(letter, Status.FINAL)
        if not kind and not obx.at(5) and status != Status.WITHDRAWN:
            # A device or a panel, whose time its members share.
            if written and (place := re.sub(r"(\.0)+$", "", part)):
                order.times[place] = written
            return None
        code, text, _, other, other_text, *_ = syntax.components(obx.at(3), 5)
        names = [name for name in (code, other, text, other_text) if name]
        if not names and kind not in _NO_VALUE and status < Status.CANCELLED:
            self._faults.append("an OBX segment has no code in OBX-3")
        if not names or letter in _NO_RESULT:
            return None
        flags = {syntax.first(f).upper() for f in obx.at(8).split(syntax.repetition) if f}
        if flags & {"DEMO", "TEST"} and not self._how.messages.test_data:
            self._passed.append("demo or test values (OBX-8; see test_data)")
            return None

        written = written or _inherited(order.times, part)
        own_id = syntax.first(obx.at(21))
        version = Version(status, own_id or order.number, bool(own_id), part, dating_of(written))
        unit = next(filter(None, syntax.components(obx.at(6))[:2]), "")
        time, value, fault = None, None, ""
        try:
            time = self._time(written)
            value = _beyond_scale(self._value(kind, obx.at(5)), flags)
        except Unusable as error:
            fault = str(error)
        return Observation(patient, time, names, value, unit, text, fault, version)

    def _time(self, written: str) -> float | None:
        if not written:
            written, self._dated_by_header = self._sent, True
        return read_moment(written, self._how.timezone, self._offset) if written else None

    def _value(self, kind: str, written: str) -> Any:
        if kind in _NO_VALUE:
            raise Unusable(f"a value of type {kind} is no label or number")
        values = [self._one_value(kind, text) for text in written.split(self._syntax.repetition)]
        values = [value for value in values if value]
        return values if len(values) > 1 else values[0] if values else None

    def _one_value(self, kind: str, text: str) -> str | Code | None:
        if kind in _CODED:
            code, words, _, other, other_words, *_ = self._syntax.components(text, 5)
            name = code or other or words or other_words
            return Code(name, words or other_words) if name else None
        # A structured number: a comparator, a number, a separator and another number.
        comparator, has_parts, _ = text.partition(self._syntax.component)
        if kind == "SN" or (has_parts and comparator in ("<", "<=", ">", ">=")):
            return "".join(self._syntax.components(text)).removeprefix("=")
        return self._syntax.plain(text.rstrip(self._syntax.component)).strip()


def _beyond_scale(value: Any, flags: set[str]) -> Any:
    """A number that OBX-8 flags as off the instrument's scale is a bound."""
    side = "".join(flags & {"<", ">"})
    return (
        side + value if len(side) == 1 and isinstance(value, str) and value[:1].isdigit() else value
    )


def _inherited(times: dict[str, str], place: str) -> str:
    """The time of the nearest group that holds this place in the tree of OBX-4."""
    while place and place not in times:
        place = place.rpartition(".")[0]
    return times.get(place, "")
