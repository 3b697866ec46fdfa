"""Events given one at a time as plain data, checked and turned into a batch."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from streamcat.values.batch import Batch, Marks, Problem, Text
from streamcat.values.checks import did_you_mean
from streamcat.values.event_columns import in_columns
from streamcat.values.items import TOO_MANY
from streamcat.values.limits import MAX_ITEMS
from streamcat.values.marks import MarkedValues, read_marked
from streamcat.values.rules import LABEL, NUMBER, OFFERS, Input, Unusable, as_text, as_time, shown

_FIELDS = ("entity", "time", "channels")
_MANY_EVENTS = 64  # for which columns are the quicker way


class Reader:
    """Checks one event at a time. Every live event passes through it, so it is kept lean."""

    def __init__(self, inputs: Sequence[Input]) -> None:
        self._inputs = inputs
        self._places = {
            item.name: (
                i,
                as_text if item.rule == LABEL else item.rule.read,
                *item.rule.plain_range,
            )
            for i, item in enumerate(inputs)
        }
        self._offers = {f"{item.name}.": i for i, item in enumerate(inputs) if item.rule == OFFERS}
        self._offered = lru_cache(4096)(self._offer_named)
        self._missing = [item.rule.read(None) for item in inputs]

    def read(
        self, time: Any, given: Mapping[Any, Any], problems: list[Problem], row: int = 0
    ) -> tuple[float, list[Any]]:
        """The time in seconds, and a value for each input. Faults are added to `problems`.

        The values are a `MarkedValues` list if any of them has a mark.
        """
        try:
            seconds = math.nan if time is None else as_time(time)
        except Unusable as error:
            seconds = math.nan
            problems.append(Problem(row, "time", str(error)))
        values, places = self._missing.copy(), self._places
        unknown: tuple[Any, ...] = ()
        for name, value in given.items():
            try:
                if known := places.get(name):
                    place, read, low, high = known
                    is_plain = type(value) is float and low <= value <= high
                    values[place] = value + 0.0 if is_plain else read(value)
                elif offer := self._offered(name):
                    _add_offer(values, *offer, NUMBER.read(value))
                else:
                    unknown = unknown or (name,)
            except Unusable as error:
                fault: str | None = str(error)
                if known:
                    values, fault = self._read_marked(values, known[0], value)
                if fault:
                    problems.append(Problem(row, name, fault))
        if unknown:
            problems.append(unknown_channel(row, unknown[0], places))
        return seconds, values

    def batch(self, entities: list[str], times: list[float], rows: list[list[Any]]) -> Batch:
        """Events that `read` has checked, in columns."""
        values = zip(*rows, strict=True) if rows else [()] * len(self._inputs)
        pairs = zip(self._inputs, values, strict=True)
        columns = {item.name: item.rule.column(column) for item, column in pairs}
        marked = MarkedValues in map(type, rows)
        marks = _marks_in_columns([getattr(row, "marks", {}) for row in rows]) if marked else {}
        return Batch(Text.of(entities), np.array(times, np.float64), columns, marks)

    def _read_marked(self, values: list[Any], place: int, given: Any) -> tuple[Any, str | None]:
        """Put in a value that is not ordinary. Returns the values, and why if it is rejected."""
        if not isinstance(values, MarkedValues):
            values = MarkedValues(values)
            values.marks = {}
        item = self._inputs[place]
        values[place], values.marks[item.name], fault = read_marked(item, given)
        return values, fault

    def _offer_named(self, name: Any) -> tuple[int, str] | None:
        """The input and the label of a name such as `price.LABEL`."""
        for prefix in sorted(self._offers, key=len, reverse=True):
            if isinstance(name, str) and name.startswith(prefix):
                label = as_text(name.removeprefix(prefix))
                return (self._offers[prefix], label) if label else None
        return None


def batch_from_checked(events: Sequence[Mapping[str, Any]], inputs: Sequence[Input]) -> Batch:
    """Events that a reader of messages has checked, in columns.

    Each has an `entity`, a `time` and `channels`, and may have `marks` by channel.
    """
    columns = {}
    for item in inputs:
        columns[item.name] = item.rule.column(
            [event["channels"].get(item.name) for event in events]
        )
    return Batch(
        Text.of(event["entity"] for event in events),
        np.array([event["time"] for event in events], np.float64),
        columns,
        _marks_in_columns([event.get("marks", {}) for event in events]),
    )


def _marks_in_columns(rows: Sequence[Mapping[str, int]]) -> Marks:
    marks: Marks = {}
    for row, by_name in enumerate(rows):
        for name, mark in by_name.items():
            if name not in marks:
                marks[name] = np.zeros(len(rows), np.uint8)
            marks[name][row] = mark
    return marks


def _add_offer(values: list[Any], place: int, label: str, number: float) -> None:
    if number != number:
        return
    if values[place] is None:
        values[place] = {}
    elif len(values[place]) >= MAX_ITEMS:
        raise Unusable(f"the event {TOO_MANY}")
    values[place][label] = number


def batch_from_events(
    events: Sequence[Any], inputs: Sequence[Input]
) -> tuple[Batch, list[Problem], list[int]]:
    """Check events shaped `{"entity": ..., "time": ..., "channels": {name: value}}`.

    An event without a usable entity is dropped. Any other fault costs it only that value.
    Returns the batch, the faults, and the positions of the dropped events.
    """
    reader, problems = Reader(inputs), list[Problem]()
    if len(events) >= _MANY_EVENTS and (found := _regular(events, inputs)):
        for row in found[1]:
            reader.read(events[row].get("time"), open_event(events[row])[1], problems, row)
        return found[0], problems, []
    entities, times, rows, dropped = [], [], [], []
    for row, event in enumerate(events):
        try:
            entity, given = open_event(event)
        except Unusable as error:
            problems.append(Problem(row, "entity", str(error)))
            dropped.append(row)
            continue
        time, values = reader.read(event.get("time"), given, problems, row)
        entities.append(entity)
        times.append(time)
        rows.append(values)
    return reader.batch(entities, times, rows), problems, dropped


def _regular(events: Sequence[Any], inputs: Sequence[Input]) -> tuple[Batch, list[int]] | None:
    """`in_columns`, if all the events are dicts of one of the two shapes."""
    if set(map(type, events)) != {dict}:
        return None
    given, known = events, {item.name for item in inputs}
    keys: set[Any] = set().union(*events)
    if "channels" in keys:
        given = [event.get("channels") for event in events]
        if set(map(type, given)) != {dict} or not keys.issubset(_FIELDS):
            return None
        keys = set().union(*given)
    elif known.isdisjoint(_FIELDS):
        known.update(_FIELDS)
    else:
        return None
    entities = [event.get("entity") for event in events]
    found = in_columns(entities, [event.get("time") for event in events], given, inputs)
    if found is None or keys <= known:
        return found
    strays = (row for row, values in enumerate(given) if not known.issuperset(values))
    return found[0], sorted({*found[1], *strays})


def attach_problems(
    results: Sequence[dict[str, Any] | None], problems: Sequence[Mapping[str, Any]]
) -> list[dict[str, Any]]:
    """Give each result its own `problems`. That is all that a dropped event's result has."""
    attached = [result or {} for result in results]
    for problem in problems:
        fault = {"column": problem["column"], "reason": problem["reason"]}
        attached[problem["row"]].setdefault("problems", []).append(fault)
    return attached


def unknown_channel(row: int, name: Any, known: Mapping[str, Any]) -> Problem:
    """The fault of naming a channel that the settings lack."""
    name = str(name)[:80]
    return Problem(row, name, f"there is no such channel{did_you_mean(name, known)}")


def open_event(event: Any) -> tuple[str, Mapping[Any, Any]]:
    """The event's entity and values. Without a `channels` map, its other keys are the values."""
    if type(event) is not dict and not isinstance(event, Mapping):  # the first is far quicker
        raise Unusable(f"an event is a map, not {type(event).__name__}")
    entity = as_text(event.get("entity"))
    if entity is None:
        raise Unusable("the event has no entity")
    if "channels" not in event:
        return entity, {name: value for name, value in event.items() if name not in _FIELDS}
    if type(event["channels"]) is not dict and not isinstance(event["channels"], Mapping):
        raise Unusable("channels must be a map from names to values")
    for name in event:
        if name not in _FIELDS:
            raise Unusable(f"an event has entity, time and channels, but no {shown(name)}")
    return entity, event["channels"]
