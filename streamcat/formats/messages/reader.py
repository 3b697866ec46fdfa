"""Any message's bytes as events."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from streamcat.config.log_format import LogFormat
from streamcat.formats.messages.content import Content, Message, Observation, Unreadable
from streamcat.formats.messages.fhir import is_fhir, read_fhir
from streamcat.formats.messages.hl7 import read_hl7
from streamcat.formats.messages.json_events import JsonEvents
from streamcat.formats.messages.mapping import Mapper
from streamcat.formats.messages.parsing import parse_json
from streamcat.formats.messages.repeats import Repeats, key_of
from streamcat.formats.messages.segments import trimmed
from streamcat.values.batch import Batch, Problem
from streamcat.values.rules import Input, Unusable


class MessageReader:
    """Reads HL7 v2, FHIR and JSON for these inputs. `units` are those of an earlier reader.

    >>> from streamcat import Settings
    >>> reader = MessageReader(Settings(measure=["hr"]).inputs, LogFormat(entity="bed"))
    >>> reader.read(b'{"bed": 7, "HR": "72", "ward": "east"}').events
    [{'entity': '7', 'time': None, 'channels': {'hr': 72.0}}]
    """

    def __init__(
        self, inputs: Sequence[Input], how: LogFormat, units: Mapping[str, str] | None = None
    ) -> None:
        self._how, self._json = how, JsonEvents(inputs, how)
        self._mapper = Mapper(inputs, how.messages, units or {})

    @property
    def units(self) -> dict[str, str]:
        """The first unit that each channel came in: all that a reader remembers."""
        return self._mapper.units.seen

    def read(self, data: bytes, entity: str | None = None, channel: str | None = None) -> Message:
        """One message. Raises `Unreadable` if nothing in it can be used.

        `entity` and `channel` are what a topic says of JSON. With `channel`, it is one value.
        """
        problems: list[Problem] = []
        if re.match(rb"MSH\W", trimmed(data)) or self._how.input_format == "hl7":
            return self._mapped([read_hl7(data, self._how)], problems)
        if channel is not None:
            return self._mapped([self._lone_value(data, entity, channel, problems)], problems)
        document = parse_json(data)
        if not is_fhir(document):
            return Message(self._json.events(document, entity, problems), None, problems, None)
        repeats, contents = Repeats(), (own for _, own in read_fhir(document, self._how))
        return self._mapped([own for own in contents if not repeats.seen(own.key)], problems)

    def read_lot(self, payloads: Sequence[bytes]) -> tuple[Batch, list[Problem]] | None:
        """`read` for many at once, far sooner. None unless each is one plain JSON event."""
        return None if self._how.input_format == "hl7" else self._json.lot(payloads)

    def _mapped(self, contents: list[Content], problems: list[Problem]) -> Message:
        mapper = self._mapper
        events = mapper.events(v for own in contents for v in mapper.values(own, problems))
        close = contents[0].close if contents else None
        if problems and not events and close is None:
            _, column, reason = problems[0]
            raise Unreadable(f"{column!r}: {reason}" if column else reason)
        keys = [own.key for own in contents if own.observations or own.close]
        known = [key.hex() for key in keys if key]
        key = key_of(known) if known and len(known) == len(keys) else None
        return Message(events, close, problems, key)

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
        return Content("value", [found])
