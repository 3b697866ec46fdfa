"""Events given one at a time as plain data, checked and turned into a batch."""

import math
from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime
from numbers import Real
from typing import Any

import numpy as np

from streamcat.engine.batch import Batch, Column, Problem, Text
from streamcat.engine.limits import MAX_COUNT, MAX_TEXT_BYTES
from streamcat.engine.settings import Channel, did_you_mean
from streamcat.errors import InputError

_FIELDS = ("entity", "time", "channels")


class Unusable(InputError):
    """A value cannot be used, for the reason in the message."""


def batch_from_events(
    events: Sequence[Any], channels: Sequence[Channel]
) -> tuple[Batch, list[Problem], list[int]]:
    """Check events shaped `{"entity": ..., "time": ..., "channels": {name: value}}`.

    An event without a usable entity is dropped. Any other fault costs it only that value.
    Returns the batch, the faults, and the positions of the dropped events.
    """
    kinds = {channel.name: channel.kind for channel in channels}
    values: dict[str, list[Any]] = {name: [] for name in kinds}
    entities, times, dropped, problems = [], [], [], []

    def read(convert: Any, value: Any, column: str) -> Any:
        try:
            return convert(value)
        except Unusable as error:
            problems.append(Problem(row, column, str(error)))
            return convert(None)

    for row, event in enumerate(events):
        try:
            entity, given = _open(event)
        except Unusable as error:
            problems.append(Problem(row, "entity", str(error)))
            dropped.append(row)
            continue
        entities.append(entity)
        times.append(read(as_time, event.get("time"), "time"))
        for name, kind in kinds.items():
            values[name].append(read(CONVERTERS[kind], given.get(name), name))
        if unknown := [name for name in given if name not in kinds]:
            problems.append(unknown_channel(row, unknown[0], kinds))

    columns: dict[str, Column] = {
        name: Text.of(items) if kinds[name] == "categorical" else np.array(items, np.float64)
        for name, items in values.items()
    }
    return Batch(Text.of(entities), np.array(times, np.float64), columns), problems, dropped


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


def as_text(value: Any) -> str | None:
    """A label or an entity. Numbers and booleans are written as JSON writes them."""
    if type(value) is not str:
        if value is None or (isinstance(value, Real) and value != value):
            return None
        if isinstance(value, bool | np.bool_):
            return "true" if value else "false"
        if not isinstance(value, str | Real):
            raise Unusable(f"expected text, not {type(value).__name__}")
        number: Any = value
        value = str(int(number) if isinstance(value, Real) and number % 1 == 0 else value)
    try:
        size = len(value.encode())
    except UnicodeEncodeError:
        raise Unusable("the text is not valid Unicode") from None
    if size > MAX_TEXT_BYTES:
        raise Unusable(f"the text is over the limit of {MAX_TEXT_BYTES:,} bytes")
    return value.strip() or None


def as_number(value: Any) -> float:
    """A finite number, or NaN for a missing one."""
    if value is None or (isinstance(value, str) and not value.strip()):
        return math.nan
    try:
        number = float(value if not isinstance(value, bytes) else "")
    except (TypeError, ValueError, OverflowError):
        raise Unusable(f"{_shown(value)} is not a number") from None
    if math.isinf(number):
        raise Unusable("the number is not finite")
    return number


def as_count(value: Any) -> float:
    """A whole number that is not negative, or NaN for a missing one."""
    number = as_number(value)
    if number == number and not (0 <= number <= MAX_COUNT and number % 1 == 0):
        raise Unusable(f"{number:g} is not a count, which is a whole number from 0 to 2^53")
    return number


def as_time(value: Any) -> float:
    """Seconds, from a number, a datetime or ISO 8601 text. A time without a zone is UTC."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, date):
        value = None if value != value else value.isoformat()
    try:
        return as_number(value)
    except Unusable:
        try:
            moment = datetime.fromisoformat(value.strip())
        except (AttributeError, TypeError, ValueError):
            raise Unusable(f"{_shown(value)} is neither seconds nor an ISO 8601 time") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


CONVERTERS = {"categorical": as_text, "bins": as_number, "count": as_count}


def _open(event: Any) -> tuple[str, Mapping[Any, Any]]:
    """The event's entity and values. Without a `channels` map, its other keys are the values."""
    if not isinstance(event, Mapping):
        raise Unusable(f"an event is a map, not {type(event).__name__}")
    entity = as_text(event.get("entity"))
    if entity is None:
        raise Unusable("the event has no entity")
    if "channels" not in event:
        return entity, {name: value for name, value in event.items() if name not in _FIELDS}
    if not isinstance(event["channels"], Mapping):
        raise Unusable("channels must be a map from names to values")
    if stray := [name for name in event if name not in _FIELDS]:
        raise Unusable(f"an event has entity, time and channels, but no {_shown(stray[0])}")
    return entity, event["channels"]


def _shown(value: Any) -> str:
    return repr(value[:40]) if isinstance(value, str) else f"a value of type {type(value).__name__}"
