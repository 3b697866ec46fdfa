"""Telling a new observation from a repeat, a correction or a withdrawal of an earlier one.

The observations of one entity, code and time share a note, which has a record of each. One that
has an id or an order's number also has a note under that name, which says where its record is,
since a later version may come with another time or even another patient.
"""

from enum import Enum
from functools import lru_cache
from typing import Any, NamedTuple

from streamcat.formats.messages.content import Observation, Status, Version
from streamcat.formats.messages.memory import Memory, key_of, note_name
from streamcat.formats.units import usual
from streamcat.values.numbers import parse

_MAX_FORMER = 8  # values of one observation that are known again


class Change(Enum):
    """What a message does to an observation."""

    NEW = "new"
    NONE = "none"  # it is a repeat or an older version, or takes back what never came
    REPLACES = "replaces"
    WITHDRAWS = "withdraws"


class Record(NamedTuple):
    """The version of an observation that counts now."""

    entity: str
    time: float | None
    token: bytes  # the same for all its versions, and for no other observation
    name: bytes  # a digest, which is empty if it has no name
    status: int
    serial: float
    values: list[bytes]  # digests of its values so far, with the present one last


class Versions:
    """Keeps the record of every observation that could be told again."""

    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self._fresh: set[bytes] = set()  # the tokens of the present message

    def next_message(self) -> None:
        """Two values in one message are two observations, unless they have one id."""
        self._fresh.clear()

    def judge(
        self, observation: Observation, entity: str, channel: str
    ) -> tuple[Change, Record | None, Record | None]:
        """What the observation changes, its earlier record, and its record from now on."""
        version = observation.version
        is_gone = version.status >= Status.CANCELLED
        if not (version.name or version.dating):
            return Change.NONE if is_gone else Change.NEW, None, None
        family, what = _short_key(channel)[:2].hex(), (observation.names[0], version.part)
        name = _short_key(version.name) if version.name else b""
        value = _digest(observation.value, observation.unit)
        pointer = None
        if name and (version.is_unique or version.status != Status.UNVERIFIED):  # no monitor's
            owner = "" if version.is_unique else entity  # two senders may number their orders alike
            pointer = note_name(family, version.name, owner, *what)

        place = earlier_place = note_name(family, entity, repr(observation.time), *what)
        records = self._records(place)
        earlier = self._match(records, version, name, value) if records else None
        if earlier is None and pointer and (target := self._memory.read(pointer)):
            earlier_place = note_name(family, target[0], repr(target[1]), *what)
            named = [record for record in self._records(earlier_place) if record.name == name]
            if named and _may_have_moved(named[-1], version, entity):
                earlier = named[-1]

        change = _change(earlier, version, value, moved=earlier_place != place)
        if earlier and change is Change.NONE:
            if earlier.status < version.status <= Status.CORRECTED and value == earlier.values[-1]:
                self._update(earlier_place, earlier._replace(status=version.status))
            return change, earlier, earlier
        if earlier and change is Change.WITHDRAWS:
            gone = earlier._replace(status=Status.WITHDRAWN, serial=version.serial)
            self._update(earlier_place, gone)
            return change, earlier, None
        if is_gone and observation.value is None and not version.is_unique:
            return change, None, None  # such as a monitor that has no signal

        token = key_of([place, *(one.token.hex() for one in records), (name + value).hex()])[:8]
        values = [*(earlier.values[-_MAX_FORMER:] if earlier else ()), value]
        if earlier and earlier_place != place:
            self._update(earlier_place, earlier._replace(status=Status.WITHDRAWN))
        elif earlier:
            records.remove(earlier)
            token = earlier.token if change is Change.REPLACES else token
        status = Status.WITHDRAWN if is_gone else version.status
        record = Record(entity, observation.time, token, name, status, version.serial, values)
        self._memory.write(place, [*records, record])
        if pointer:
            self._memory.write(pointer, [entity, observation.time])
        self._fresh.add(token)
        return change, earlier, record

    def _records(self, place: str) -> list[Record]:
        return list(map(Record._make, self._memory.read(place)))

    def _update(self, place: str, record: Record) -> None:
        others = [one for one in self._records(place) if one.token != record.token]
        self._memory.write(place, [*others, record])

    def _match(
        self, records: list[Record], version: Version, name: bytes, value: bytes
    ) -> Record | None:
        """Among the records of one entity, code and time, that of this very observation."""
        named = [record for record in records if record.name == name and name]
        if version.is_unique:
            return named[-1] if named else None
        # Monitors repeat their last blood pressure under a new order's number in each message.
        alike = records if version.dating == 2 else [r for r in records if r.name == name]
        if repeated := [record for record in alike if value in record.values]:
            return repeated[-1]
        candidates = named or [record for record in records if not (record.name and name)]
        open_to_change = (
            record
            for record in reversed(candidates)
            if record.token not in self._fresh and _may_replace(record, version)
        )
        return next(open_to_change, None)


def _may_replace(record: Record, version: Version) -> bool:
    """Whether another value at the same time is a later version, and not a second reading."""
    if record.status == Status.WITHDRAWN:
        return version.status == Status.WITHDRAWN
    if version.status in (Status.CORRECTED, Status.WITHDRAWN):
        return True
    if version.status == Status.PRELIMINARY:  # if it comes after the final one, it is stale
        return bool(version.name)
    if record.status == Status.UNVERIFIED:
        return version.status == Status.FINAL and bool(version.name)
    return record.status == Status.PRELIMINARY


def _may_have_moved(record: Record, version: Version, entity: str) -> bool:
    """Whether an observation of the same name, at another time or patient, is this one."""
    is_amendment = version.status in (Status.CORRECTED, Status.WITHDRAWN)
    if version.is_unique:  # some senders give every Observation the same id
        is_later = is_amendment or version.serial != record.serial or not version.dating
        return is_later or (record.entity == entity and record.status != version.status)
    return is_amendment or (record.status == Status.PRELIMINARY and version.status >= Status.FINAL)


def _change(earlier: Record | None, version: Version, value: bytes, moved: bool) -> Change:
    is_gone = version.status >= Status.CANCELLED
    if earlier is None:
        return Change.NONE if is_gone else Change.NEW
    was_gone = earlier.status == Status.WITHDRAWN
    if version.serial and earlier.serial and version.serial != earlier.serial:
        is_stale = version.serial < earlier.serial
    elif version.status == Status.CORRECTED:
        is_stale = was_gone and value in earlier.values
    else:
        is_overtaken = version.status < Status.FINAL <= earlier.status
        is_stale = not is_gone and (is_overtaken or (value in earlier.values and not moved))
        is_stale |= not is_gone and earlier.status > version.status and version.is_unique
    if is_stale or (is_gone and was_gone):
        return Change.NONE
    if is_gone:
        was_result = earlier.status > Status.PRELIMINARY and not version.is_unique
        return (
            Change.NONE if version.status == Status.CANCELLED and was_result else Change.WITHDRAWS
        )
    if was_gone:
        return Change.NEW
    return Change.REPLACES if moved or value != earlier.values[-1] else Change.NONE


@lru_cache(maxsize=1024)
def _short_key(text: str) -> bytes:
    return key_of([text])[:4]


def _digest(value: Any, unit: str) -> bytes:
    """The same for `4.10` and 4.1, and for two spellings of a unit."""
    is_short = isinstance(value, str | int | float) and len(text := str(value)) < 40
    return _digest_of_text(text, unit[:64]) if is_short else key_of([repr(value), usual(unit)])[:4]


@lru_cache(maxsize=8192)
def _digest_of_text(text: str, unit: str) -> bytes:
    number = parse(text, ".")
    return key_of([repr(number if abs(number) < 1e308 else text), usual(unit)])[:4]
