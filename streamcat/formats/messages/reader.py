"""A feed's messages as events, each as soon as it comes."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from streamcat.config.log_format import LogFormat
from streamcat.formats.messages.content import Content, Message, Observation, Patient, Unreadable
from streamcat.formats.messages.discharges import WaitingDischarges
from streamcat.formats.messages.fhir import is_fhir, read_fhir
from streamcat.formats.messages.hl7 import read_hl7
from streamcat.formats.messages.json_events import JsonEvents
from streamcat.formats.messages.mapping import Mapper
from streamcat.formats.messages.memory import Memory, key_of
from streamcat.formats.messages.parsing import parse_json
from streamcat.formats.messages.segments import trimmed
from streamcat.formats.names import Notice, shown
from streamcat.values.batch import Batch, Problem
from streamcat.values.rules import Input, Unusable


class MessageReader:
    """Reads HL7 v2, FHIR and JSON for these inputs.

    `memory` is what earlier readers knew of patients, observations and units, and `units` are
    those that a state of the second release has stored. Only a reader with a `clock` lets
    discharges wait, and its owner must then close the episodes that are due.

    >>> from streamcat import Settings
    >>> reader = MessageReader(Settings(measure=["hr"]).inputs, LogFormat(entity="bed"))
    >>> reader.read(b'{"bed": 7, "HR": "72", "ward": "east"}').events
    [{'entity': '7', 'time': None, 'channels': {'hr': 72.0}}]
    """

    def __init__(
        self,
        inputs: Sequence[Input],
        how: LogFormat,
        memory: Memory | None = None,
        notice: Notice = lambda _: None,
        units: Mapping[str, str] | None = None,
        clock: Callable[[], float] | None = None,
    ) -> None:
        self._how, self._notice, self.memory = how, notice, memory or Memory()
        self.mapper = Mapper(inputs, how, self.memory, notice, units)
        self._json = JsonEvents(inputs, how, self.mapper)
        wait = how.messages.discharge_wait or 0.0
        self.discharges = WaitingDischarges(self.memory, wait, clock) if clock else None

    def read(self, data: bytes, entity: str | None = None, channel: str | None = None) -> Message:
        """One message. Raises `Unreadable` if nothing in it can be used.

        `entity` and `channel` are what a topic says of JSON. With `channel`, it is one value.
        """
        problems: list[Problem] = []
        if re.match(rb"MSH\W", trimmed(data)) or self._how.input_format == "hl7":
            return self.mapped([read_hl7(data, self._how)], problems)
        if channel is not None:
            return self.mapped([self._lone_value(data, entity, channel, problems)], problems)
        document = parse_json(data)
        if not is_fhir(document):
            return Message(self._json.events(document, entity, problems), (), problems, None)
        return self.mapped([content for _, content in read_fhir(document, self._how)], problems)

    def read_batch(self, payloads: Sequence[bytes]) -> tuple[Batch, list[Problem]] | None:
        """`read` for many at once, far sooner. None unless each is one plain JSON event."""
        return None if self._how.input_format == "hl7" else self._json.batch(payloads)

    def mapped(self, contents: list[Content], problems: list[Problem]) -> Message:
        """What the service is to be told of one message's contents."""
        mapper, values, closes = self.mapper, [], []
        for content in contents:
            values += [mapper.check(one, problems) for one in mapper.select(content, problems)]
            closes += self.closes(content)
        events = mapper.events(values)
        if problems and not events and not closes:
            _, column, reason = problems[0]
            raise Unreadable(f"{column!r}: {reason}" if column else reason)
        keys = [content.key for content in contents if content.observations or content.discharged]
        known = [key.hex() for key in keys if key]
        return Message(events, closes, problems, key_of(known) if known and all(keys) else None)

    def closes(self, content: Content) -> list[str]:
        """Apply a message's merges, and return the entities whose episodes it ends."""
        closes = [name for pair in content.merges if (name := self._merge(*pair))]
        waiting, patients = self.discharges, self.mapper.patients
        if content.discharged and waiting and self._how.messages.discharge_wait:
            waiting.hold(self.mapper.entity_of(content.discharged), content.key)
        elif content.discharged:
            closes.append(self.mapper.entity_of(content.discharged))
        if content.admitted and waiting and (entity := patients.find(content.admitted)):
            closes += [entity] * waiting.release(entity)  # a new stay has begun
        if content.readmitted:
            self._cancel_discharge(self.mapper.entity_of(content.readmitted))
        return closes

    def _cancel_discharge(self, entity: str) -> None:
        if self.discharges and self.discharges.release(entity):
            self.mapper.count("applied {} cancelled discharges")
            return
        self.mapper.count("could not apply {} cancelled discharges")
        self._notice(
            f"the discharge of {shown(entity)} was cancelled (ADT^A13) after its episode had been"
            " closed, so that patient starts afresh; messages.discharge_wait lets a bridge wait"
        )

    def _merge(self, retired: Patient, survivor: Patient) -> str | None:
        """Have both patients' messages go to one entity. Returns the other, if there were two.

        What has been scored cannot be renamed. So if only the retired patient has a history, the
        survivor's messages carry on under that name.
        """
        patients = self.mapper.patients
        old, new = patients.find(retired), patients.find(survivor)
        kept = new or old or patients.entity_of(survivor)
        if old and old != kept:
            patients.merge(old, kept)
        patients.assign(survivor, kept)
        patients.assign(retired, kept)
        if old is None or old != new:
            self.mapper.count("applied {} merges of patients")
        if old and not new:
            self._notice(f"after a merge, {shown(survivor[0].number)} goes on as {shown(old)}")
        return old if old != kept else None

    def _lone_value(
        self, data: bytes, entity: str | None, channel: str, problems: list[Problem]
    ) -> Content:
        record: Any = data.decode(errors="surrogateescape").strip()  # so that 007 stays 007
        if record.startswith(("{", "[", '"')):
            record = parse_json(data)
        if not isinstance(record, dict):
            record = {"value": record}
        try:
            name, time, flat = self._json.head(record, entity, problems)
        except Unusable as error:
            raise Unreadable(str(error)) from None
        if "value" not in flat and channel not in flat:
            raise Unreadable("the object has no 'value'")
        value, unit = flat.get("value", flat.get(channel)), flat.get("unit")
        found = Observation(name, time, [channel], value, unit if isinstance(unit, str) else "")
        return Content([found])
