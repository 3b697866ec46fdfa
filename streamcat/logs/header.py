"""Finding the header of a table that may have a title above it."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

from streamcat.logs.limits import MAX_TITLE_ROWS
from streamcat.logs.reader import fold

SAMPLE_ROWS = 3 * MAX_TITLE_ROWS


class Header(NamedTuple):
    """The likeliest header among the first rows."""

    row: int  # from 0
    matched: int  # how many of the wanted names it has


def find_header(rows: Sequence[Sequence[str]], names: Sequence[str]) -> Header | None:
    """The row with most of the names, or else the first that is as full as the table's rows."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    candidates = [i for i in range(min(len(rows), MAX_TITLE_ROWS + 1)) if filled[i]]
    if not candidates:
        return None
    usual = statistics.median_high(count for count in filled if count)
    wanted = set(map(fold, names))

    def merit(i: int) -> tuple[int, bool, int]:
        unnamed_index = not rows[i][0].strip() and filled[i] > 1  # as pandas and R write it
        return len(wanted & set(map(fold, rows[i]))), filled[i] + unnamed_index >= usual, -i

    best = max(candidates, key=merit)
    return Header(best, merit(best)[0])
