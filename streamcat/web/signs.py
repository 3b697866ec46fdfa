"""Each entity's latest value of every sign, although each event may bring only some of them.

A sign is a channel, or another input with one value an event, such as a covariate or an amount.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array
from streamcat.results.events import WILD_TIME, Results
from streamcat.values.batch import Column, Items, Text
from streamcat.values.marks import WITHDRAWN, comparator_of
from streamcat.web.recent import Block, Wanted

__all__ = ["RARE", "brought_up_to_date", "said"]

Document = dict[str, Any]

RARE = 0.01  # a value whose tail is below this is marked as unusual


class _Reading(NamedTuple):
    entity: str
    name: str
    sign: Document  # `text`, `n`, `time` and `rare`
    is_late: bool
    is_withdrawn: bool


def brought_up_to_date(
    known: Mapping[str, Document], newest_first: list[Block], end: int, skipped: Collection[str]
) -> dict[str, Document]:
    """These entities' records after the blocks, which reach the position `end`.

    A record has the `position` that it has reached, and its `signs` by name. The inputs that are
    `skipped` are no signs.
    """
    wanted = Wanted({entity: record["position"] for entity, record in known.items()})
    settled: dict[str, Array] = {}  # by sign: the entities for which no older event matters
    readings: list[_Reading] = []
    for block in newest_first:
        rows, owners = wanted.take(block)
        for name, column, is_given in _columns(block.results, rows, skipped):
            done = settled.setdefault(name, np.zeros(len(wanted.names), bool))
            places = _that_matter(owners, is_given, block.results.flags[rows] != 0, done)
            for row, owner in zip(rows[places].tolist(), owners[places].tolist(), strict=True):
                readings.append(_reading(wanted.names[owner], name, column, block.results, row))

    signs = {e: {} if e in wanted.begun else dict(record["signs"]) for e, record in known.items()}
    for reading in reversed(readings):
        _apply(signs[reading.entity], reading)
    return {entity: {"position": end, "signs": own} for entity, own in signs.items()}


def said(value: Any, mark: int = 0) -> str:
    """A value as a row shows it. A reading keeps its digits, since a limit may turn on them.

    >>> said(87.96), said(15.0, 1), said(["tea", "jam", "oil", "rye"])
    ('87.96', '>15', 'tea, jam and 2 more')
    """
    if isinstance(value, list):
        return ", ".join(value[:2]) + f" and {len(value) - 2} more" * (len(value) > 2)
    if isinstance(value, str):
        return value
    return comparator_of(mark) + (f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:,.6g}")


def _columns(
    results: Results, rows: Array, skipped: Collection[str]
) -> Iterator[tuple[str, Column, Array]]:
    """Each sign's name and column, and which of these rows give it or withdraw it."""
    for name, channel in results.channels.items() if len(rows) else ():
        is_given = channel.p[rows] >= 0.0
        if name in results.marks:
            is_given |= results.marks[name][rows] & WITHDRAWN != 0
        yield name, channel.value, is_given
    for name, column in results.inputs.items() if len(rows) else ():
        if name in skipped or isinstance(column, Items):
            continue
        if isinstance(column, Text):
            yield name, column, column.codes[rows] >= 0
        else:
            yield name, column, ~np.isnan(column[rows])


def _that_matter(owners: Array, is_given: Array, is_late: Array, settled: Array) -> Array:
    """The places, latest first, of each entity's last value on time and of any that follow it.

    The entities that have such a value are then marked as `settled`.
    """
    places = np.flatnonzero(is_given & ~settled[owners])
    on_time = places[~is_late[places]]
    last_on_time = np.full(len(settled), -1)
    np.maximum.at(last_on_time, owners[on_time], on_time)
    settled |= last_on_time >= 0
    return places[places >= last_on_time[owners[places]]][::-1]


def _reading(entity: str, name: str, column: Column, results: Results, row: int) -> _Reading:
    mark = int(results.marks[name][row]) if name in results.marks else 0
    flags, time = int(results.flags[row]), float(results.time[row])
    columns = results.channels[name].columns if name in results.channels else {}
    tails = columns.get("own_tail", columns.get("tail"))
    sign = {
        "text": "withdrawn" if mark & WITHDRAWN else said(column[row : row + 1].tolist()[0], mark),
        "n": int(results.n[row]),
        "time": None if math.isnan(time) or flags & WILD_TIME else time,
        "rare": tails is not None and bool(tails[row] < RARE),
    }
    return _Reading(entity, name, sign, bool(flags), bool(mark & WITHDRAWN))


def _apply(signs: Document, reading: _Reading) -> None:
    """A reading that is dated before the one shown does not replace it, and is kept as `late`.

    Either of the two times may be the wrong one, so the page shows both values.
    """
    shown, sign = signs.get(reading.name), reading.sign
    if reading.is_withdrawn:
        if shown and shown["time"] == sign["time"]:
            signs[reading.name] = sign
    elif shown and reading.is_late and (sign["time"] or -math.inf) < (shown["time"] or -math.inf):
        signs[reading.name] = shown | {"late": sign}
    else:
        signs[reading.name] = sign
