"""Typed values as the text that a CSV file would hold, so that one reader serves every format."""

import json
import re
from collections.abc import Callable, Iterable
from datetime import timedelta
from numbers import Real
from typing import Any

import pyarrow as pa

from streamcat.formats.arrays import strings
from streamcat.values.batch import Problem
from streamcat.values.items import as_basket, as_list
from streamcat.values.labels import as_text, spelled
from streamcat.values.numbers import as_number
from streamcat.values.plain import Unusable, plain, unwrapped
from streamcat.values.times import start_of

Spell = Callable[[Any], str | None]  # raises `Unusable`

_PART = r"\s*((?:[<>]=?\s*)?[-\d.,]*)\s*"
_PAIR = re.compile(rf"{_PART}[/\\]{_PART}(?:[/(]{_PART}\)?)?\s*(?i:mm\s*hg)?\s*")


def spelled_column(
    values: Iterable[Any], rows: Iterable[int], name: str, spell: Spell, problems: list[Problem]
) -> pa.Array:
    """Python's values as a column of text. One that means nothing is added to `problems`."""
    texts = []
    for row, value in zip(rows, values, strict=True):
        try:
            texts.append(spell(value))
        except Unusable as error:
            texts.append(None)
            problems.append(Problem(row, name, str(error)))
    return strings(texts)


def label_cell(value: Any) -> str | None:
    """An entity or a label."""
    return value if value is None or type(value) is str else spelled(plain(value))


def number_cell(value: Any) -> str | None:
    """A number, written so that no point can seem to group digits."""
    if value is None or type(value) is str:
        return value
    meant = plain(value)
    if isinstance(meant, bool) or (isinstance(meant, str) and isinstance(value, Real)):
        meant = as_number(value)
    return f"{meant:.17e}" if isinstance(meant, float) and meant % 1 else spelled(meant)


def basket_cell(value: Any) -> str | None:
    """An item, or several as JSON. Each keeps its place, since a quantity may belong to it."""
    if isinstance(value, str) or as_list(value) is None:
        return label_cell(value)
    as_basket(value)  # which raises if it is no basket
    return json.dumps(list(map(as_text, as_list(value) or ())))


def split_items(value: Any, separator: str | None) -> Any:
    """The items of text such as `milk, tea`, if a separator is set. Any other value stays."""
    is_joined = separator and isinstance(value, str) and as_list(value) is None
    return value.split(separator) if is_joined else value


def split_pair(value: Any, count: int) -> list[Any]:
    """The numbers of a value such as a blood pressure. Other text is left for each to reject.

    >>> split_pair("120/80", 2), split_pair("120 / 80 (93) mmHg", 3), split_pair("120/80", 3)
    (['120', '80'], ['120', '80', '93'], ['120', '80', None])
    """
    found = _PAIR.fullmatch(value) if isinstance(value, str) and len(value) < 64 else None
    if found is None:
        is_number = value is not None and re.fullmatch(r"\s*[\d.,]+\s*", str(value)[:64])
        return [f"{value} alone" if is_number else value] * count
    return [(part or "").strip() or None for part in found.groups()][:count]


def time_cell(value: Any) -> str | None:
    """A time, or a part of one."""
    if value is None or type(value) is str:
        return value
    value = start_of(unwrapped(value))
    if isinstance(value, timedelta):
        return f"0 days {clock_text(value.total_seconds())}"  # not to pass for a time of day
    return label_cell(value) if isinstance(value, bool) else number_cell(value)


def clock_text(seconds: float) -> str:
    """Hours, minutes and seconds.

    >>> clock_text(92_220.5)
    '25:37:00.500000'
    """
    minutes, micros = divmod(round(abs(seconds) * 10**6), 60 * 10**6)
    return f"{'-' * (seconds < 0)}{minutes // 60:02}:{minutes % 60:02}:{micros / 1e6:09.6f}"
