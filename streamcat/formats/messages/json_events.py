"""Events as JSON, named as the columns of a JSON Lines log are."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson

from streamcat.config.channel import VERDICT_TIME
from streamcat.config.log_format import LogFormat
from streamcat.errors import InputError
from streamcat.formats.cells import spelled_column, split_items, split_pair, time_cell
from streamcat.formats.columns.time_parts import TimeParts
from streamcat.formats.columns.times import Times
from streamcat.formats.limits import MAX_NESTING
from streamcat.formats.messages.content import Unreadable
from streamcat.formats.messages.mapping import Mapper
from streamcat.formats.messages.parsing import collector_paused, has_long_number, parse_json
from streamcat.formats.names import WHOLE_ROW, fold
from streamcat.formats.nesting import TOO_DEEP, flatten
from streamcat.formats.placeholders import PLACEHOLDERS
from streamcat.formats.returns import RETURNS_PASSED, without_returns
from streamcat.values.batch import Batch, Problem
from streamcat.values.event_columns import in_columns
from streamcat.values.events import Reader
from streamcat.values.limits import MAX_TEXT_BYTES
from streamcat.values.marks import MarkedValues
from streamcat.values.rules import BASKET, OFFERS, Input, Unusable, as_text, as_time, shown
from streamcat.values.times import MOST_SECONDS, TIME_UNITS


class JsonEvents:
    """Finds an event's entity, time and values, and passes over its other keys."""

    def __init__(self, inputs: Sequence[Input], how: LogFormat, mapper: Mapper) -> None:
        self._mapper = mapper
        self._inputs, self._reader, self._how = inputs, Reader(inputs), how
        self._entity, self._times = how.entity or "entity", how.time_columns or ["time"]
        self._channels = [item.name for item in inputs if item.rule != OFFERS]
        self._offers = [f"{item.name}." for item in inputs if item.rule == OFFERS]
        self._baskets = [item.name for item in inputs if item.rule == BASKET]
        self._names = {self._entity, *self._times, *self._channels, *how.pairs}
        self._names |= {name for name in (how.quantity, how.verdict_time) if name}
        # Whether any setting changes values, which only the way of one event at a time does.
        self._reshapes = bool(how.pairs or how.item_separator or how.quantity or how.verdict_time)
        self._folded = {fold(name): name for name in sorted(self._names)}

    def events(
        self, document: Any, entity: str | None, problems: list[Problem]
    ) -> list[dict[str, Any]]:
        """Of an event, an array of them, or an object that has them under `events`."""
        if isinstance(document, dict) and isinstance(document.get("events"), list):
            document = [document] if "events" in self._names else document["events"]
        events: list[dict[str, Any]] = []
        for row, record in enumerate(document if isinstance(document, list) else [document]):
            try:
                events += filter(None, [self._event(record, entity, problems, row)])
            except Unusable as error:
                problems.append(Problem(row, WHOLE_ROW, str(error)))
        if problems and not events:
            raise Unreadable(problems[0].reason)
        return events

    def head(
        self, record: Any, entity: str | None, problems: list[Problem], row: int = 0
    ) -> tuple[str, float | None, dict[str, Any]]:
        """A record's entity and time, and all its values by name. Raises `Unusable`."""
        if not isinstance(record, dict):
            raise Unusable(f"an event is a JSON object, not {shown(record)}")
        try:
            flat = flatten(record)
        except RecursionError:
            raise Unusable(f"the event is {TOO_DEEP}") from None
        for key in [key for key in flat if key not in self._names]:
            if name := self._meant_by(key):
                flat.setdefault(name, flat[key])
        if (name := as_text(flat.get(self._entity) if entity is None else entity)) is None:
            raise Unusable(f"the event has no {self._entity!r} to say whose it is")
        try:
            time = self._time([flat.get(key) for key in self._times])
        except Unusable as error:
            time = None
            problems.append(Problem(row, "time", str(error)))
        return name, time, flat

    @collector_paused()
    def batch(self, payloads: Sequence[bytes]) -> tuple[Batch, list[Problem]] | None:
        """What `events` gives for each payload, if all are single events of the usual shapes."""
        if self._reshapes:
            return None
        parse = parse_json if has_long_number(b" ".join(payloads)) else orjson.loads
        try:
            records = list(map(parse, payloads))
        except (orjson.JSONDecodeError, Unreadable):
            return None
        if (given := self._values_of(records, payloads)) is None:
            return None
        entities = [record.get(self._entity) for record in records]
        times = [[record.get(key) for record in records] for key in self._times]
        seconds: list[Any] | None = times[0]
        if not self._are_plain(times):
            seconds = self._stated_times(times) if self._stand_alone(times) else None
        found = None if seconds is None else in_columns(entities, seconds, given, self._inputs)
        if found is None or (np.abs(found[0].time) >= MOST_SECONDS).any():
            return None
        names = found[0].entity.values
        if not set(self._how.no_entity).isdisjoint(names):
            return None
        for name in PLACEHOLDERS.intersection(names):
            self._mapper.entity_of(name)  # which tells the user
        problems: list[Problem] = []
        for row in found[1]:
            if dict in map(type, [*given[row].values(), seconds[row]]):  # type: ignore[index]
                return None
            self._event(records[row], None, problems, row)
        return found[0], problems

    def _values_of(self, records: list[Any], payloads: Sequence[bytes]) -> list[Any] | None:
        """Each record's map of values, if every name is just where it is first looked for."""
        if set(map(type, records)) != {dict}:
            return None
        keys: set[str] = set().union(*records)
        given, inner = records, set[str]()
        if "channels" in keys:
            given = [record.get("channels") for record in records]
            if set(map(type, given)) != {dict} or not keys.isdisjoint(self._channels):
                return None
            inner = set().union(*given)
        others = (keys - {"channels"} | inner) - self._names
        nested = {fold(name).partition(".")[0] for name in self._names if "." in name}
        if (
            not inner.isdisjoint([self._entity, *self._times])
            or not others.isdisjoint(("resourceType", "events"))
            or any(map(self._meant_by, others))
            or any(fold(key[:MAX_TEXT_BYTES]) in nested for key in keys | inner)
            or any(map(set(self._channels).isdisjoint, given))
            or (others and any(p.count(b"{") + p.count(b"[") > MAX_NESTING for p in payloads))
        ):
            return None
        return given

    def _event(
        self, record: Any, entity: str | None, problems: list[Problem], row: int
    ) -> dict[str, Any] | None:
        """None for a record that the settings pass over."""
        name, time, flat = self.head(record, entity, problems, row)
        if self._mapper.entity_of(name) in self._how.no_entity:
            self._mapper.count("passed over {} of entities that are listed under no_entity")
            return None
        if self._reshapes and not self._reshape(flat):
            self._mapper.count(RETURNS_PASSED)
            return None
        given = {key: flat[key] for key in self._channels if key in flat}
        for prefix in self._offers:
            whole = flat.get(prefix[:-1])
            given |= {prefix + k: v for k, v in whole.items()} if isinstance(whole, dict) else {}
            given |= {key: value for key, value in flat.items() if key.startswith(prefix)}
        if not given:
            problems.append(Problem(row, WHOLE_ROW, "none of the event's keys is a channel"))
        values = self._reader.read(None, given, problems, row)[1]
        pairs = zip(self._inputs, values, strict=True)
        channels = {
            item.name: value for item, value in pairs if value is not None and value == value
        }
        event = {"entity": name, "time": time, "channels": channels}
        return event | {"marks": values.marks} if isinstance(values, MarkedValues) else event

    def _reshape(self, flat: dict[str, Any]) -> bool:
        """Take joined values apart. Returns false if the record is nothing but a return."""
        how = self._how
        for key in how.pairs.keys() & flat.keys():
            flat |= zip(how.pairs[key], split_pair(flat[key], len(how.pairs[key])), strict=True)
        for key in flat.keys() & self._baskets:
            flat[key] = split_items(flat[key], how.item_separator)
        if how.verdict_time and flat.get(how.verdict_time) not in (None, ""):
            flat[VERDICT_TIME] = self._time([flat[how.verdict_time]])
        baskets = {key: flat.get(key) for key in self._baskets}
        bought = without_returns(baskets, flat.get(how.quantity or ""))
        flat |= bought or {}
        return bought is not None

    def _meant_by(self, key: str) -> str | None:
        return self._folded.get(fold(key)) if len(key) <= MAX_TEXT_BYTES else None

    def _time(self, parts: list[Any]) -> float | None:
        if all(part is None for part in parts):
            return None
        if self._are_plain([[part] for part in parts]):
            seconds = as_time(parts[0])
            return seconds if seconds == seconds else None
        if (stated := self._stated_times([[part] for part in parts])) is None:
            raise Unusable(f"{shown(parts[0])} is not a time as the settings describe it")
        return stated[0]

    def _are_plain(self, times: list[list[Any]]) -> bool:
        """Whether the settings have nothing to say about these times."""
        if len(times) > 1 or self._how.time_format:
            return False
        return not (self._how.timezone and str in map(type, times[0]))

    def _stand_alone(self, times: list[list[Any]]) -> bool:
        """Whether each time is sure to mean the same beside the others as it does alone."""
        if len(times) > 1:
            return False
        if self._how.time_format in TIME_UNITS:
            return set(map(type, times[0])) <= {int, float}
        is_pattern = "%Y" in (self._how.time_format or "")
        return all(type(t) is str and (is_pattern or t[4:8:3] == "--") for t in times[0])

    def _stated_times(self, columns: list[list[Any]]) -> list[float] | None:
        """Times in a zone, a format or several keys, as files read them. None if any is not."""
        faults: list[Problem] = []
        rows = range(len(columns[0]))
        texts = [spelled_column(column, rows, "time", time_cell, faults) for column in columns]
        try:
            column = TimeParts(self._how).join(texts)
            seconds = Times(self._how, lambda _: None, lambda: [column]).read(column)
        except InputError:
            return None
        return None if faults or np.isnan(seconds).any() else seconds.tolist()
