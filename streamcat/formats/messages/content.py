"""What a message says, before and after it is mapped to channels."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

from streamcat.errors import InputError
from streamcat.values.batch import Problem


class Unreadable(InputError):
    """Nothing in a message can be used, for the reason given."""


class Code(NamedTuple):
    """A coded value."""

    code: str
    text: str


class Identifier(NamedTuple):
    """One of the ways in which a sender names a patient."""

    number: str
    issuer: str = ""  # HL7's assigning authority, or FHIR's system or server
    kind: str = ""  # such as MR, for a medical record number


Patient = tuple[Identifier, ...]  # the first of which gives a new entity its name


class Status(IntEnum):
    """Which version of an observation a message has. The numbers are stored."""

    PRELIMINARY = 0
    UNVERIFIED = 1  # as monitors send all their readings
    FINAL = 2
    CORRECTED = 3
    CANCELLED = 4  # there will be no result
    WITHDRAWN = 5  # the result was wrong


class Version(NamedTuple):
    """What tells one observation from another, and its versions from each other."""

    status: Status = Status.FINAL
    name: str = ""  # the observation's own id, or else the number of its order
    is_unique: bool = False  # whether the name is its own id
    part: str = ""  # tells apart those of one order and code
    dating: int = 0  # 0 if only the message gave it a time, 1 for its own date, 2 with a clock
    serial: float = 0.0  # rises from version to version, if the sender says


class Observation(NamedTuple):
    """One value, as its sender names it."""

    patient: Patient | str  # text is an entity's name as it stands
    time: float | None
    names: Sequence[str]  # its codes and then its texts, at least one
    value: Any  # None if it is absent; a list if there are several
    unit: str = ""
    meaning: str = ""  # the code's text
    fault: str = ""  # why it cannot be used, which matters only if a channel wants it
    version: Version = Version()


class Content(NamedTuple):
    """An HL7 message or a FHIR resource."""

    observations: Sequence[Observation] = ()
    key: bytes | None = None  # the same for a message that is sent again, where that can be told
    faults: Sequence[str] = ()  # of no one observation
    passed: Sequence[str] = ()  # what is passed over, in words that can follow a count
    discharged: Patient = ()
    admitted: Patient = ()
    readmitted: Patient = ()  # whose discharge is cancelled
    merges: Sequence[tuple[Patient, Patient]] = ()  # who is retired, and who survives


class Message(NamedTuple):
    """What a service is to be told: checked events, and then the entities to close."""

    events: list[dict[str, Any]]  # as `batch_from_checked` takes them
    closes: Sequence[str]
    problems: list[Problem]  # the values that were lost
    key: bytes | None  # the same for a message that is sent again, where that can be told
