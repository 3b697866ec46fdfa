"""Finding the header of a table that may have a title above it."""

import re
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from streamcat.formats.limits import MAX_TITLE_ROWS
from streamcat.formats.names import fold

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

    def is_full(i: int) -> bool:
        unnamed_index = not rows[i][0].strip() and filled[i] > 1  # as pandas and R write it
        return filled[i] + unnamed_index >= usual

    def matched(i: int) -> int:
        found = wanted & set(map(fold, rows[i]))
        return 0 if found and i > first_full and _is_data(rows, i, found) else len(found)

    first_full = next(filter(is_full, candidates), len(rows))
    best = max(candidates, key=lambda i: (matched(i), is_full(i), -i))
    return Header(best, matched(best))


def _is_data(rows: Sequence[Sequence[str]], i: int, names: set[str]) -> bool:
    """Whether row i only has the names among its values, as the rows of a long log do."""
    own = [fold(cell) for cell in rows[i]]
    if any(cell not in names and re.fullmatch(r"-?\d[\d.,:/ tz+-]*", cell) for cell in own):
        return True
    place = next(place for place, cell in enumerate(own) if cell in names)
    alike = (row for row in rows if len(row) == len(own) and fold(row[place]) == own[place])
    return any(list(map(fold, row)) != own for row in alike)
