"""How a delimited file is laid out, judged from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from streamcat.logs.formats.header import SAMPLE_ROWS, find_header

_DELIMITERS = ",;\t|"
_NO_DELIMITER = "\x1f"  # in a file of one column a comma is part of the value


@dataclass(frozen=True)
class Dialect:
    """The delimiter, the header, and the habits of whatever wrote the file."""

    delimiter: str
    header: list[str]
    matched: int  # how many of the wanted names the header has
    header_row: int  # from 1, as a spreadsheet counts
    header_lines: int  # the lines up to the end of the header
    width: int  # fields in a row; not the header's, if only one of them ends in a delimiter
    ragged: bool  # rows leave out their trailing blank fields
    agreeing: int  # sampled rows that have `width` fields


def sniff(head: bytes, names: Sequence[str], delimiter: str | None) -> Dialect | None:
    """The reading that finds most of the names, and then the most regular table."""
    lines = [line.decode() + "\n" for line in head.split(b"\n", SAMPLE_ROWS)[:-1]]
    declared = re.fullmatch(r'"?sep=([\t -~])"?\n', lines[0]) if lines else None  # Excel's
    candidates = delimiter or (declared and declared[1]) or _DELIMITERS + " " * bool(names)
    dialects = [found for c in candidates if (found := _read_as(c, lines, names))]
    dialects = [d for d in dialects if d.delimiter != " " or d.matched > 1 or len(candidates) == 1]
    return max(dialects, key=lambda d: (d.matched, d.agreeing, d.width), default=None)


def _read_as(delimiter: str, lines: list[str], names: Sequence[str]) -> Dialect | None:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
    rows, lines_read = [], []
    with suppress(csv.Error):  # a very long field ends the sample
        for row in reader:
            rows.append(row)
            lines_read.append(reader.line_num)
    found = find_header(rows, names)
    if found is None:
        return None
    header = rows[found.row]
    body = [row for row in rows[found.row + 1 :] if "".join(row).strip()]
    width = _width(header, body)
    full = [row for row in body if len(row) == width]
    short = sum(len(row) < width for row in body)
    return Dialect(
        delimiter=delimiter if width > 1 else _NO_DELIMITER,
        header=header,
        matched=found.matched,
        header_row=found.row + 1,
        header_lines=lines_read[found.row],
        width=width,
        ragged=short >= max(3, len(body) / 10) and all(row[-1].strip() for row in full),
        agreeing=len(full) + 1 if width > 1 else 0,
    )


def _width(header: list[str], body: list[list[str]]) -> int:
    if not body:
        return len(header)
    usual = Counter(map(len, body)).most_common(1)[0][0]
    common = min(usual, len(header))
    surplus = (row[common:] for row in (header, *body) if row is header or len(row) == usual)
    return len(header) if any("".join(cells).strip() for cells in surplus) else usual
