"""Many events checked a column at a time, which is several times as quick as one by one."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcat.values.batch import Batch, Column, Marks, Text
from streamcat.values.labels import are_labels
from streamcat.values.marks import read_marked
from streamcat.values.rules import OFFERS, Input, Rule, Unusable, as_text, as_time
from streamcat.values.times import MOST_SECONDS

_NUMBERS = {float, int, type(None)}
_DISTINCT = {str, int, type(None)}  # no value of one of these types equals one of another


def in_columns(
    entities: Sequence[Any],
    times: Sequence[Any],
    given: Sequence[Mapping[Any, Any]],
    inputs: Sequence[Input],
) -> tuple[Batch, list[int]] | None:
    """The batch that `events.Reader` would give, and the rows that may have lost a value or time.

    None if an event has no entity, or if there are offers, which have no one name to look up.
    """
    if any(item.rule == OFFERS for item in inputs):
        return None
    faulty: set[int] = set()
    entity = _text(entities, faulty)
    if entity.codes.min(initial=0) < 0:
        return None
    columns, marks = {}, Marks()
    for item in inputs:
        values, odd = [event.get(item.name) for event in given], set[int]()
        columns[item.name] = _column(item.rule, values, odd)
        if odd:
            checked, marks[item.name] = columns[item.name].tolist(), np.zeros(len(given), np.uint8)
            for row in odd:
                checked[row], marks[item.name][row], _ = read_marked(item, values[row])
            columns[item.name] = item.rule.column(checked)
            faulty |= odd
    return Batch(entity, _times(times, faulty), columns, marks), sorted(faulty)


def _column(rule: Rule, values: Sequence[Any], faulty: set[int]) -> Column:
    if rule.text and not rule.many:
        return _text(values, faulty)
    if not rule.many and (numbers := _floats(values)) is not None:
        faulty.update(rule.reject(numbers))
        return numbers
    return rule.column(_each(rule.read, values, faulty))


def _text(values: Sequence[Any], faulty: set[int]) -> Text:
    if not set(map(type, values)) <= _DISTINCT:
        return Text.of(_each(as_text, values, faulty))
    places: dict[Any, int] = defaultdict(itertools.count().__next__)
    which = np.fromiter(map(places.__getitem__, values), np.int32, len(values))
    distinct, unusable = list(places), set[int]()
    if are_labels(distinct):
        return Text(distinct, which)
    clean = Text.of(_each(as_text, distinct, unusable))
    if unusable:
        faulty.update(np.flatnonzero(np.isin(which, list(unusable))).tolist())
    return clean[which]


def _times(values: Sequence[Any], faulty: set[int]) -> NDArray[np.float64]:
    seconds = _floats(values)
    if seconds is not None and not (np.abs(seconds) >= MOST_SECONDS).any():
        return seconds + 0.0
    return np.array(_each(as_time, values, faulty), np.float64)


def _floats(values: Sequence[Any]) -> NDArray[np.float64] | None:
    if set(map(type, values)) <= _NUMBERS:
        with suppress(OverflowError):
            numbers = np.array(values, np.float64)
            numbers[np.isnan(numbers)] = np.nan  # one bit pattern for all that are missing
            return numbers
    return None


def _each(read: Callable[[Any], Any], values: Sequence[Any], faulty: set[int]) -> list[Any]:
    with suppress(Unusable):
        return list(map(read, values))
    checked = []
    for row, value in enumerate(values):
        try:
            checked.append(read(value))
        except Unusable:
            checked.append(read(None))
            faulty.add(row)
    return checked
