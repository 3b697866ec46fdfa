"""How a delimited file is laid out, judged from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from streamcat.logs.files.header import SAMPLE_ROWS, find_header
from streamcat.logs.files.shells import RULE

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
    rules: tuple[str, ...]  # the lines that are drawn above and below the header
    row_names: bool  # each row starts with a field that the header lacks


def sniff(head: bytes, names: Sequence[str], delimiter: str | None) -> Dialect | None:
    """The reading that finds most of the names, and then the most regular table."""
    lines = [line.decode() + "\n" for line in head.split(b"\n", SAMPLE_ROWS)[:-1]]
    declared = re.fullmatch(r'"?sep=([\t -~])"?\n', lines[0]) if lines else None  # Excel's
    spaced = bool(lines and re.fullmatch(r'"[^"]+"( "[^"]+")+\n', lines[0]))  # R's write.table
    usual = _DELIMITERS + " " * bool(names or spaced)
    candidates = delimiter or (declared and declared[1]) or usual
    dialects = [found for c in candidates if (found := _read_as(c, lines, names))]
    if not spaced and len(candidates) > 1:
        dialects = [d for d in dialects if d.delimiter != " " or d.matched > 1]
    return max(dialects, key=lambda d: (d.matched, d.agreeing, d.width), default=None)


def _read_as(delimiter: str, lines: list[str], names: Sequence[str]) -> Dialect | None:
    unruled = ("\n" if re.match(RULE, line) else line for line in lines)
    reader = csv.reader(unruled, delimiter=delimiter, skipinitialspace=delimiter != " ")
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
    end = lines_read[found.row]
    row_names = _has_row_names(header, body, quoted=lines[end - 1].startswith('"'))
    header = [""] * row_names + header
    width = _width(header, body)
    beside = [*lines[max(end - 2, 0) : end - 1], *lines[end : end + 1]]
    full = [row for row in body if len(row) == width]
    short = sum(len(row) < width for row in body)
    return Dialect(
        delimiter=delimiter if width > 1 else _NO_DELIMITER,
        header=header,
        matched=found.matched,
        header_row=found.row + 1,
        header_lines=end,
        width=width,
        ragged=short >= max(3, len(body) / 10) and all(row[-1].strip() for row in full),
        agreeing=len(full) + 1 if width > 1 else 0,
        rules=tuple(line for line in beside if re.match(RULE, line)),
        row_names=row_names,
    )


def _has_row_names(header: list[str], body: list[list[str]], quoted: bool) -> bool:
    """As R writes a table. Unquoted, they must not be rows whose last number has a comma."""
    if not body or any(len(row) != len(header) + 1 for row in body):
        return False
    names = [row[0] for row in body]
    if len(set(names)) < len(names) or not any(row[-1].strip() for row in body):
        return False
    split_number = all(re.fullmatch(r"-?\d+,\d+", ",".join(row[-2:])) for row in body)
    return quoted or (len(header) > 1 and all(map(str.isdigit, names)) and not split_number)


def _width(header: list[str], body: list[list[str]]) -> int:
    if not body:
        return len(header)
    usual = Counter(map(len, body)).most_common(1)[0][0]
    common = min(usual, len(header))
    surplus = (row[common:] for row in (header, *body) if row is header or len(row) == usual)
    return len(header) if any("".join(cells).strip() for cells in surplus) else usual
