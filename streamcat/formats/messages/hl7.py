"""What an HL7 v2 message says: the observations of an ORU, or the discharge of an ADT^A03."""

import re
from collections.abc import Iterator
from typing import Any

from streamcat.config.log_format import LogFormat
from streamcat.formats.messages.content import Code, Content, Observation, Unreadable
from streamcat.formats.messages.moments import offset_of, read_moment
from streamcat.formats.messages.repeats import key_of
from streamcat.formats.messages.segments import Fields, read_segments
from streamcat.values.labels import as_text
from streamcat.values.plain import Unusable, shown

# OBX-11: deleted, pending, not asked, order detail, unchanged, wrong, or not obtained.
_NO_RESULT = frozenset("DINOUWX")
_CODED = frozenset(("CE", "CWE", "CNE", "CF"))
_NO_VALUE = frozenset(("ED", "RP", "NA", "MA", "CD"))  # documents, pointers and waveforms
_SEGMENT = re.compile(r"[A-Z][A-Z0-9]{2}")


def read_hl7(data: bytes, how: LogFormat) -> Content:
    r"""One message. Raises `Unreadable`.

    >>> lines = ["MSH|^~\\&|||||20240313||ORU^R01|1", "PID|||p17", "OBX||NM|8867-4||72|/min"]
    >>> read_hl7("\r".join(lines).encode(), LogFormat()).observations[0][:5]
    ('p17', 1710288000.0, ['8867-4'], '72', '/min')
    """
    return _Message(data, how).content()


class _Message:
    def __init__(self, data: bytes, how: LogFormat) -> None:
        self._syntax, self._header, self._lines = read_segments(data, how.encoding)
        self._how, self._faults = how, list[str]()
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
        if family.upper() == "ORU":
            self._first_patient(segments)
            observations = list(self._observations(segments))
            return Content(kind, observations, None, self._key(), self._faults)
        if kind == "ADT^A03":
            self._dated_by_header = not (event.at(2) or event.at(6))
            return Content(kind, (), self._first_patient(segments), self._key(), self._faults)
        return Content(kind)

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

    def _first_patient(self, segments: list[Fields]) -> str:
        faults = []
        for fields in (fields for fields in segments if fields[0] == "PID"):
            try:
                return self._patient(fields)
            except Unusable as error:
                faults.append(str(error))
        raise Unreadable(faults[0] if faults else "it has no PID segment to name the patient")

    def _patient(self, pid: Fields) -> str:
        wanted = self._how.messages.identifier
        for identifier in pid.at(3).split(self._syntax.repetition):
            number, _, _, authority, kind, *_ = self._syntax.components(identifier, 5)
            if wanted in (None, authority, kind) and (entity := as_text(number)):
                return entity
        raise Unusable(f"PID-3 has no identifier{f' of {wanted!r}' if wanted else ''}")

    def _observations(self, segments: list[Fields]) -> Iterator[Observation]:
        entity, fault = "", "it comes before any PID segment"
        times: dict[str, str] = {}  # by OBX-4 of the groups; under "" that of the order
        for fields in segments:
            if fields[0] == "PID":
                times = {}
                try:
                    entity, fault = self._patient(fields), ""
                except Unusable as error:
                    entity, fault = "", str(error)
            elif fields[0] == "OBR":
                times = {"": self._syntax.first(fields.at(7))}
            elif fields[0] == "OBX" and (found := self._observation(fields, entity, times)):
                yield found._replace(fault=fault) if fault else found

    def _observation(self, obx: Fields, entity: str, times: dict[str, str]) -> Observation | None:
        syntax, kind = self._syntax, obx.at(2).strip().upper()
        written = syntax.first(obx.at(14))
        if not kind and not obx.at(5):  # a device or a panel, whose time its members share
            if written and (place := re.sub(r"(\.0)+$", "", obx.at(4)[:64])):
                times[place] = written
            return None
        if syntax.first(obx.at(11)).upper() in _NO_RESULT:
            return None
        code, text, _, other, other_text, *_ = syntax.components(obx.at(3), 5)
        names = [name for name in (code, other, text, other_text) if name]
        if not names:
            if kind not in _NO_VALUE:
                self._faults.append("an OBX segment has no code in OBX-3")
            return None
        unit = next(filter(None, syntax.components(obx.at(6))[:2]), "")
        try:
            time = self._time(written or _inherited(times, obx.at(4)[:64]))
            return Observation(entity, time, names, self._value(kind, obx.at(5)), unit, text)
        except Unusable as error:
            return Observation(entity, None, names, None, unit, text, str(error))

    def _time(self, written: str) -> float | None:
        if not written:
            written, self._dated_by_header = self._sent, True
        return read_moment(written, self._how.timezone, self._offset) if written else None

    def _value(self, kind: str, field: str) -> Any:
        if kind in _NO_VALUE:
            raise Unusable(f"a value of type {kind} is no label or number")
        values = [self._one_value(kind, text) for text in field.split(self._syntax.repetition)]
        values = [value for value in values if value]
        return values if len(values) > 1 else values[0] if values else None

    def _one_value(self, kind: str, text: str) -> str | Code | None:
        if kind in _CODED:
            code, words, _, other, other_words, *_ = self._syntax.components(text, 5)
            name = code or other or words or other_words
            return Code(name, words or other_words) if name else None
        if kind == "SN":  # a comparator, a number, a separator and another number
            return "".join(self._syntax.components(text)).removeprefix("=")
        return self._syntax.plain(text.rstrip(self._syntax.component)).strip()


def _inherited(times: dict[str, str], place: str) -> str:
    """The time of the nearest group that holds this place in the tree of OBX-4."""
    while place and place not in times:
        place = place.rpartition(".")[0]
    return times.get(place, "")
