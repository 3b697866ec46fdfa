"""From observations to events: which channel a code means, and which values go together."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from streamcat.config.messages import MessageSettings
from streamcat.formats.messages.content import Code, Content, Observation
from streamcat.formats.messages.units import Units
from streamcat.formats.names import WHOLE_ROW, fold
from streamcat.values.batch import Problem
from streamcat.values.limits import MAX_ITEMS, MAX_TEXT_BYTES
from streamcat.values.marks import UNUSABLE, read_marked
from streamcat.values.numbers import as_number
from streamcat.values.plain import Unusable
from streamcat.values.rules import BASKET, OFFERS, Input


class Value(NamedTuple):
    """An observation that has found its channel, and has been checked."""

    entity: str
    time: float | None
    channel: str
    value: Any  # None if it is missing
    mark: int = 0  # see `values/marks.py`


class Mapper:
    """Its only state is the unit of each channel."""

    def __init__(
        self, inputs: Sequence[Input], settings: MessageSettings, units: Mapping[str, str]
    ) -> None:
        self._settings, self._inputs = settings, {item.name: item for item in inputs}
        self._rules = {item.name: item.rule for item in inputs if item.rule != OFFERS}
        self._folded = {fold(name): name for name in self._rules}
        self._mapped = {fold(code): name for code, name in settings.channels.items()}
        self.units = Units({self._named(n) or n: u for n, u in settings.units.items()}, units)

    def values(self, content: Content, problems: list[Problem], row: int = 0) -> Iterator[Value]:
        """Those that a channel wants. What is lost is added to `problems`."""
        problems += [Problem(row, WHOLE_ROW, fault) for fault in content.faults]
        for observation in content.observations:
            if (channel := self.channel_of(observation.names)) is None:
                continue
            if observation.fault:
                problems.append(Problem(row, channel, observation.fault))
                continue
            try:
                value, mark = self._checked(channel, observation)
            except Unusable as error:
                value, mark = None, UNUSABLE
                problems.append(Problem(row, channel, str(error)))
            yield Value(observation.entity, observation.time, channel, value, mark)

    def channel_of(self, names: Sequence[str]) -> str | None:
        """The channel that the settings give one of these names, or else one that has it."""
        names = [name for name in names if len(name) <= MAX_TEXT_BYTES]
        for name in names if self._mapped else ():
            if (mapped := self._mapped.get(fold(name))) and (channel := self._named(mapped)):
                return channel
        return next(filter(None, map(self._named, names)), None)

    def events(self, values: Iterable[Value]) -> list[dict[str, Any]]:
        """An event for each entity and time. A channel's second value starts a second event."""
        events: list[dict[str, Any]] = []
        moments: dict[tuple[str, float | None], list[dict[str, Any]]] = {}
        counts: dict[tuple[str, float | None, str], int] = {}
        for entity, time, channel, value, mark in values:
            at_moment = moments.setdefault((entity, time), [])
            place = counts.get((entity, time, channel), 0)
            if place and self._rules[channel] == BASKET:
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

    def _named(self, name: str) -> str | None:
        return name if name in self._rules else self._folded.get(fold(name))

    def _checked(self, channel: str, observation: Observation) -> tuple[Any, int]:
        given = observation.value
        value = list(map(self._label, given)) if isinstance(given, list) else self._label(given)
        if value is None or self._is_no_signal(value):
            return None, 0
        value, mark, fault = read_marked(self._inputs[channel], value)
        if fault:
            raise Unusable(fault)
        if value is None or value != value:
            return None, 0
        if observation.unit:
            self.units.check(channel, observation.unit)
        return value, mark

    def _label(self, value: Any) -> Any:
        labels = self._settings.labels
        if isinstance(value, Code):
            return labels.get(value.code) or labels.get(value.text) or value.code
        return labels.get(value, value) if isinstance(value, str) else value

    def _is_no_signal(self, value: Any) -> bool:
        try:
            return type(value) in (str, int, float) and as_number(value) in self._settings.no_signal
        except Unusable:
            return False
