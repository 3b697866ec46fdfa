"""From observations to events, in three steps.

1. `Mapper.select` finds each observation's channel and entity, and drops repeats.
2. `Mapper.check` converts a value's unit and reads it by its channel's rule.
3. `Mapper.events` joins the values of one entity and time.

A feed takes each message through all three at once. A file takes all its messages through the
first before any goes on, so that what a later message corrects is never scored.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from streamcat.config.log_format import LogFormat
from streamcat.formats.cells import split_items, split_pair
from streamcat.formats.messages.content import Code, Content, Observation, Patient, Status
from streamcat.formats.messages.memory import Memory
from streamcat.formats.messages.patients import Patients
from streamcat.formats.messages.unit_votes import UnitVotes
from streamcat.formats.messages.versions import Change, Versions
from streamcat.formats.names import WHOLE_ROW, Notice, fold, shown
from streamcat.formats.placeholders import PLACEHOLDERS, pooling_notice
from streamcat.formats.units import conversion, usual
from streamcat.values.batch import Problem
from streamcat.values.limits import MAX_ITEMS, MAX_TEXT_BYTES
from streamcat.values.marks import (
    CORRECTED,
    UNUSABLE,
    WITHDRAWN,
    comparator_of,
    read_marked,
    split_bound,
)
from streamcat.values.numbers import as_number
from streamcat.values.plain import Unusable
from streamcat.values.rules import BASKET, OFFERS, Input

MAX_COUNTED = 1000  # different codes or kinds of message that are passed over


class Selected(NamedTuple):
    """An observation that has found its channel and its entity. All its fields are plain data."""

    entity: str
    time: float | None
    channel: str
    value: Any
    mark: int = 0  # CORRECTED or WITHDRAWN, or 0
    token: bytes | None = None  # the same for all the versions of an observation
    unit: str = ""
    names: tuple[str, ...] = ()
    fault: str = ""


class Value(NamedTuple):
    """A checked value, which is None if it is missing."""

    entity: str
    time: float | None
    channel: str
    value: Any
    mark: int = 0


class Mapper:
    """Maps the messages of one file or feed. `units` are those that a state has settled on.

    `counts` says how often it did each thing that a user should hear of, and `codes` how often
    each code came that no channel takes.
    """

    def __init__(
        self,
        inputs: Sequence[Input],
        how: LogFormat,
        memory: Memory,
        notice: Notice,
        units: Mapping[str, str] | None = None,
    ) -> None:
        self._how, self._settings, self._notice = how, how.messages, notice
        self._inputs = {item.name: item for item in inputs if item.rule != OFFERS}
        self._folded = {fold(name): name for name in self._inputs}
        self._mapped = {fold(code): name for code, name in how.messages.channels.items()}
        self._pairs = {fold(code): names for code, names in how.pairs.items()}
        declared = {self._named(name) or name: unit for name, unit in how.messages.units.items()}
        self._units = UnitVotes(memory, declared, units or {}, notice)
        self._versions = Versions(memory)
        self._channels_of = lru_cache(MAX_COUNTED)(self._find_channels)
        self.patients = Patients(memory, how.messages.issuers, notice)
        self.counts, self.codes = Counter[str](), Counter[str]()

    def select(self, content: Content, problems: list[Problem], row: int = 0) -> list[Selected]:
        """The observations that a channel wants, less the repeats. Faults go to `problems`."""
        problems += [Problem(row, WHOLE_ROW, fault) for fault in content.faults]
        for what in content.passed:
            self.count(f"passed over {{}} {what}")
        self._versions.next_message()
        entities: dict[Patient | str, str] = {}
        selected: list[Selected] = []
        for channel, observation in self._with_channels(content.observations):
            if not (patient := observation.patient):
                problems.append(Problem(row, channel, observation.fault))
                continue
            if patient not in entities:
                entities[patient] = self.entity_of(patient)
            if entities[patient] in self._how.no_entity:
                self.count("passed over {} of entities that are listed under no_entity")
            else:
                selected += self._changes(observation, entities[patient], channel)
        return selected

    def entity_of(self, patient: Patient | str) -> str:
        """The name of the entity that a message is about."""
        entity = patient if isinstance(patient, str) else self.patients.entity_of(patient)
        if entity in PLACEHOLDERS and entity not in self._how.no_entity:
            self._notice(pooling_notice(entity))
        return entity

    def check(self, selected: Selected, problems: list[Problem], row: int = 0) -> Value:
        """The value as its channel holds it. If it is rejected, that is added to `problems`."""
        entity, time, channel, given, mark, *_, fault = selected
        value = None
        if given is not None and not fault:
            try:
                given = self._converted(selected) if selected.unit else given
                value, read_mark, fault = read_marked(self._inputs[channel], given)  # type: ignore[assignment]
                mark |= read_mark
            except Unusable as error:
                fault = str(error)
        if fault:
            problems.append(Problem(row, channel, fault))
            mark |= UNUSABLE
        return Value(entity, time, channel, value if value == value else None, mark)

    def events(self, values: Iterable[Value]) -> list[dict[str, Any]]:
        """An event for each entity and time. A channel's second value starts a second event."""
        events: list[dict[str, Any]] = []
        moments: dict[tuple[str, float | None], list[dict[str, Any]]] = {}
        counts: dict[tuple[str, float | None, str], int] = {}
        for entity, time, channel, value, mark in values:
            at_moment = moments.setdefault((entity, time), [])
            place = counts.get((entity, time, channel), 0)
            if place and self._inputs[channel].rule == BASKET:
                channels = at_moment[0]["channels"]
                items = [*(channels[channel] or ()), *(value or ())]
                channels[channel] = list(dict.fromkeys(items))[:MAX_ITEMS] or None
                continue
            if place == len(at_moment):
                at_moment.append({"entity": entity, "time": time, "channels": {}})
                events.append(at_moment[place])
            at_moment[place]["channels"][channel], counts[entity, time, channel] = value, place + 1
            if mark:
                at_moment[place].setdefault("marks", {})[channel] = mark
        return sorted(events, key=lambda event: event["time"] or 0.0)

    def count(self, sentence: str) -> None:
        """Count something that a user should hear of. The sentence has `{}` for its count."""
        if sentence in self.counts or len(self.counts) < MAX_COUNTED:
            self.counts[sentence] += 1

    def _with_channels(self, given: Iterable[Observation]) -> Iterator[tuple[str, Observation]]:
        """Each observation that a channel wants, with a pair such as 120/80 taken apart."""
        for observation in given:
            names = tuple([name for name in observation.names if len(name) <= MAX_TEXT_BYTES])
            channel, parts = self._channels_of(names)
            if channel:
                yield channel, observation
            if parts:
                for part, value in zip(
                    parts, split_pair(observation.value, len(parts)), strict=True
                ):
                    if part:
                        yield part, observation._replace(value=value)
            elif not channel:
                code = observation.names[0][:80]
                if code in self.codes or len(self.codes) < MAX_COUNTED:
                    self.codes[code] += 1

    def _find_channels(self, names: Sequence[str]) -> tuple[str | None, list[str | None]]:
        """The channel that takes an observation with these names, and those that take its parts."""
        names = [*(self._mapped[fold(n)] for n in names if fold(n) in self._mapped), *names]
        pair = next(filter(None, (self._pairs.get(fold(name)) for name in names)), ())
        return next(filter(None, map(self._named, names)), None), list(map(self._named, pair))

    def _changes(self, observation: Observation, entity: str, channel: str) -> Iterator[Selected]:
        """What an observation adds, replaces or takes back."""
        change, earlier, record = self._versions.judge(observation, entity, channel)
        status = observation.version.status
        if change is Change.NONE:
            if earlier:
                self.count("passed over {} observations that had come before")
            elif status == Status.WITHDRAWN:
                self.count(
                    "passed over {} withdrawn observations whose earlier version is not known"
                )
            return
        mark = CORRECTED if status == Status.CORRECTED and not earlier else 0
        if earlier and change is not Change.NEW:
            self.count(f"applied {{}} {'corrections' if record else 'withdrawals'}")
            if record and record.token == earlier.token:
                mark = CORRECTED
            else:
                owner = self.patients.follow(earlier.entity)
                yield Selected(owner, earlier.time, channel, None, WITHDRAWN, earlier.token)
        if change is Change.WITHDRAWS:
            return
        value, unit = self._plain(observation.value, channel), usual(observation.unit)
        if value is not None and unit and not observation.fault and self._fits(value, channel):
            self._units.vote(channel, unit, entity)
        token, names = record.token if record else None, (*observation.names, channel)
        yield Selected(
            entity, observation.time, channel, value, mark, token, unit, names, observation.fault
        )

    def _fits(self, value: Any, channel: str) -> bool:
        """Whether a value is in its channel's valid range, so that its unit may be right."""
        item = self._inputs[channel]
        return not item.rule.valid or read_marked(item, value)[2] is None

    def _named(self, name: str) -> str | None:
        return name if name in self._inputs else self._folded.get(fold(name))

    def _plain(self, given: Any, channel: str) -> Any:
        """The value with codes as their labels, and None if it stands for no signal."""
        value = list(map(self._label, given)) if isinstance(given, list) else self._label(given)
        if self._inputs[channel].rule == BASKET:
            return split_items(value, self._how.item_separator)
        try:
            is_number = type(value) in (str, int, float)
            return None if is_number and as_number(value) in self._settings.no_signal else value
        except Unusable:
            return value

    def _label(self, value: Any) -> Any:
        labels = self._settings.labels
        if isinstance(value, Code):
            return labels.get(value.code) or labels.get(value.text) or value.code
        return labels.get(value, value) if isinstance(value, str) else value

    def _converted(self, selected: Selected) -> Any:
        """The value in its channel's unit. Raises `Unusable` if it cannot be brought into that."""
        wanted = self._units.unit_of(selected.channel)
        if selected.unit in wanted or not wanted:
            return selected.value
        convert = conversion(selected.unit, wanted, selected.names)
        side, text = split_bound(selected.value) or (0, selected.value)
        if not abs(number := as_number(text)) < 1e300:
            return selected.value
        self.count(
            f"converted {{}} values of {shown(selected.channel)} from {shown(selected.unit)}"
            f" to {shown(wanted[0])}"
        )
        return f"{comparator_of(side)}{convert(number):.5e}" if side else convert(number)


def worded(sentence: str, count: int) -> str:
    """One of `Mapper.counts` as it is told."""
    return sentence.replace("{}", f"{count:,}", 1)
