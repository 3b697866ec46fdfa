"""Which column says whose event a row is."""

from typing import NamedTuple

import numpy as np

from streamcat.logs.files.xes import TRACE
from streamcat.logs.guess import names
from streamcat.logs.guess.sample import Codes, Column, Sample, count_groups, decides

_NOT_AN_ENTITY = (
    names.KIND
    | names.ITEM
    | names.CHANNEL
    | names.CALENDAR
    | names.TRAIT
    | names.VALUE
    | names.UNIT
)
_SURE = 3  # the least merit of a column whose name leaves little doubt


class Candidate(NamedTuple):
    """A column that could be the entity."""

    column: Column
    merit: float

    @property
    def is_sure(self) -> bool:
        """Whether its name speaks for it, and not only its values."""
        return self.merit >= _SURE


def find_entities(
    sample: Sample, when: Codes | None, times: set[str], is_long: bool
) -> list[Candidate]:
    """The candidates, the best first. `when` groups the rows by time, from the columns `times`."""
    columns = [column for title, column in sample.columns.items() if title not in times]
    if len(columns) + len(sample.lists) + is_long < 2:  # one must be left to be a channel
        return []
    is_process = any(column.name.head == "activity" for column in columns)
    first = next((column for column in columns if column.kinds < column.filled), None)
    found = [
        Candidate(column, merit)
        for column in columns
        if (merit := _merit(column, column is first, when, is_process))
    ]
    # If all else follows from a column, it is the kind of event, and would leave nothing to learn.
    found = [
        one
        for one in found
        if one.is_sure
        or sample.lists
        or is_long
        or not all(decides(one.column.codes, c.codes) for c in columns)
    ]
    return sorted(found, key=lambda one: (one.merit, one.column.fullness > 0.98), reverse=True)


def _merit(column: Column, is_first: bool, when: Codes | None, is_process: bool) -> float:
    name, head = column.name, column.name.head
    if column.title == TRACE:
        return 7
    if column.fullness < 0.5 or column.kinds == column.filled:
        return 0
    fractional = column.is_numeric and column.share(r"[.,]\d*[1-9]") > 0
    if fractional and not name.is_id:
        return 0
    by_name = 0.5 * (name.last == "name" and len(name.words) > 1)  # two people may share one
    if is_process and head in names.CASE:
        return 6
    if head in names.PERSON:
        return 5 - by_name
    if head in names.THING:
        # A `device` that is a phone or a tablet is a label, where there is anything better.
        return 4 - by_name if name.is_id or column.kinds > 3 or column.share(r"\d") else 1.9
    if column.kinds < 2 or column.kinds > 0.8 * column.filled:
        return 0
    if head == "id" or (head in names.PLACE and name.is_id):
        return 3
    if head in names.PASSING:
        return 2.5 if name.is_id or not column.is_numeric else 0
    if head in _NOT_AN_ENTITY - names.PLACE or head in names.MEASURE or "code" in name.words[:1]:
        return 0
    return _merit_by_values(column, is_first, when)


def _merit_by_values(column: Column, is_first: bool, when: Codes | None) -> float:
    in_blocks = np.count_nonzero(np.diff(column.codes)) == column.kinds - 1
    is_text = not column.is_numeric
    # In a panel, each entity has one row at each time.
    is_panel = (
        when is not None
        and count_groups(when) < 0.6 * len(when)
        and count_groups(when, column.codes) > 0.98 * column.filled
        and (in_blocks or count_groups(when) * column.kinds < 3 * column.filled)
    )
    if (is_panel and (is_text or is_first or in_blocks)) or (in_blocks and is_first):
        return 2 + 0.1 * is_panel
    if column.name.is_id:
        return 1.5
    # First among the columns, with values such as `p17` that are names and not words.
    is_place = column.name.head in names.PLACE - names.KIND
    return 1 if is_first and is_text and (is_place or column.share(r"\d") > 0.9) else 0
