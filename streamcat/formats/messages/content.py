"""What a message says, before and after it is mapped to channels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from streamcat.errors import InputError
from streamcat.values.batch import Problem


class Unreadable(InputError):
    """Nothing in a message can be used, for the reason given."""


class Code(NamedTuple):
    """A coded value."""

    code: str
    text: str


class Observation(NamedTuple):
    """One value, as its sender names it."""

    entity: str
    time: float | None
    names: Sequence[str]  # its codes and then its texts, at least one
    value: Any  # None if it is absent; a list if there are several
    unit: str = ""
    meaning: str = ""  # the code's text
    fault: str = ""  # why it cannot be used, which matters only if a channel wants it


class Content(NamedTuple):
    """An HL7 message or a FHIR resource."""

    kind: str  # such as ORU^R01 or Observation
    observations: Sequence[Observation] = ()
    close: str | None = None
    key: bytes | None = None
    faults: Sequence[str] = ()  # of no one observation


class Message(NamedTuple):
    """What a service is to be told: checked events, or else an entity to close."""

    events: list[dict[str, Any]]
    close: str | None
    problems: list[Problem]  # the values that were lost
    key: bytes | None  # the same for a message that is sent again, where that can be told
