"""CSV, TSV and their relatives, parsed by Arrow."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.names import WHOLE_ROW
from streamcat.logs.files.backslashes import unescaped
from streamcat.logs.files.decoding import Lines, line_ends, utf8_blocks, whole_lines
from streamcat.logs.files.dialect import Dialect, sniff
from streamcat.logs.files.header import SAMPLE_ROWS
from streamcat.logs.files.quoting import Rows, whole_rows
from streamcat.logs.files.shells import FOOTER, RULE, column_starts, with_tabs
from streamcat.logs.reader import CUT_SHORT, Chunk, IfPresent, Prefix, Request, find_columns
from streamcat.values.batch import Problem


def read(request: Request) -> Iterator[Chunk]:
    """The rows under the header, numbered as a spreadsheet would show them."""
    blocks = unescaped(whole_lines(utf8_blocks(request)), request.notice)
    dialect, head = _read_head(blocks, request, request.how.delimiter)
    if starts := column_starts("".join(dialect.rules[-1:])):
        blocks = (with_tabs(lines, starts) for lines in itertools.chain([head], blocks))
        dialect, head = _read_head(blocks, request, "\t")
    if dialect.row_names:
        request.notice("rows have one field more than the header; the first is taken as a row name")
    parser = _Parser(dialect, head, request)
    start = int(head.ends[dialect.header_lines - 1])
    body = Lines(head.data[start:], head.ends[dialect.header_lines :] - start, head.unfinished)
    first = dialect.header_row + 1
    for rows in whole_rows(itertools.chain([body], blocks), dialect.delimiter):
        yield parser.chunk(rows, first)
        first += len(rows.text)


def _read_head(
    blocks: Iterator[Lines], request: Request, delimiter: str | None
) -> tuple[Dialect, Lines]:
    """Read just enough to know the layout: a pipe must not wait for rows that are yet to come."""
    data, unfinished, dialect = b"", False, None
    names = [name for name in request.names if not isinstance(name, Prefix)]
    for block in blocks:
        data, unfinished = data + block.data, block.unfinished
        dialect = sniff(data, names, delimiter)
        needed = sum(not isinstance(name, IfPresent) for name in names)
        sure = request.source.is_pipe and dialect and dialect.matched > needed / 2
        if sure or data.count(b"\n") >= SAMPLE_ROWS:
            break
    if dialect is None:
        raise InputError("it is empty, or has no header among its first rows")
    return dialect, Lines(data, line_ends(data), unfinished)


class _Parser:
    def __init__(self, dialect: Dialect, head: Lines, request: Request) -> None:
        self._dialect, self._notice = dialect, request.notice
        self._places = find_columns(request.names, dialect.header)
        # Files that were joined together repeat their header, and so do the pages of a shell.
        header = arrays.cut(head.data, head.ends)[dialect.header_lines - 1]
        self._repeats = [*[header] * (dialect.width > 1), *map(arrays.scalar, dialect.rules)]
        self._blank = rf'^[\s\x{{a0}}"\x{{{ord(dialect.delimiter):x}}}]*$|{FOOTER}'
        self._fields = [str(place) for place in range(dialect.width)]
        wanted = [str(place) for place in sorted(set(self._places.values()))]
        self._convert = pa.csv.ConvertOptions(
            include_columns=wanted,
            column_types=dict.fromkeys(wanted, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
            check_utf8=False,
        )

    def chunk(self, rows: Rows, first: int) -> Chunk:
        text = rows.text
        keep = arrays.sizes(text) > 1
        for line in self._repeats:
            keep &= ~arrays.to_mask(pc.equal(text, line))
        if self._dialect.rules and self._dialect.width == 1:  # elsewhere its width gives it away
            keep &= ~arrays.matches(text, FOOTER)
        keep[rows.unclosed] = False
        faults = dict.fromkeys(rows.unclosed.tolist(), "a quote opens and never closes")
        table, kept = self._parse_mending(rows, np.flatnonzero(keep), faults)
        columns = {name: arrays.single(table[str(i)]) for name, i in self._places.items()}
        empty = self._empty_rows(columns, text, kept)
        if empty.any():
            columns = {name: c.filter(arrays.to_arrow(~empty)) for name, c in columns.items()}
        columns = {name: self._without_nulls(column) for name, column in columns.items()}
        if rows.unfinished and not re.match(f"{RULE}|{FOOTER}", text[-1].as_py()):
            self._warn_of_truncation(len(text) - 1, first, faults)
        return Chunk(
            columns,
            first + kept[~empty],
            lambda row: text[row - first].as_py().removesuffix("\n"),
            [Problem(first + i, WHOLE_ROW, reason) for i, reason in faults.items()],
            self._dialect.delimiter,
        )

    def _without_nulls(self, column: pa.Array) -> pa.Array:
        if b"\\" not in arrays.uncut(column)[0]:
            return column
        nulls = arrays.to_mask(pc.equal(column, arrays.scalar("\\N")))
        if nulls.any():
            self._notice("\\N is taken as a missing value, as databases write it")
        return arrays.blank_out(column, nulls)

    def _parse_mending(
        self, rows: Rows, kept: NDArray[np.int64], faults: dict[int, str]
    ) -> tuple[pa.Table, NDArray[np.int64]]:
        """Parse the kept rows. One of the wrong width is mended, or else added to the faults."""
        text = rows.text if len(kept) == len(rows.text) else rows.text.take(arrays.to_arrow(kept))
        table, odd = self._parse(text)
        if not odd:
            return table, kept
        blank = arrays.matches(text.take(arrays.to_arrow(np.array(list(odd)))), self._blank)
        mended, usable = {}, np.ones(len(kept), np.bool_)
        for (i, fields), is_blank in zip(odd.items(), blank, strict=True):
            cut_short = rows.unfinished and kept[i] == len(rows.text) - 1
            if line := None if is_blank else self._mend(text[i].as_py(), fields, cut_short):
                mended[i] = line
                continue
            usable[i] = False
            if not is_blank:
                faults[int(kept[i])] = (
                    f"{fields} field{'s' * (fields != 1)} instead of {self._dialect.width}"
                )
        if mended:
            lines = [mended.get(i, line) for i, line in enumerate(text.to_pylist()) if usable[i]]
            table, _ = self._parse(arrays.strings(lines))
        return table, kept[usable]

    def _mend(self, line: str, fields: int, cut_short: bool) -> str | None:
        """Add or remove blank fields at the end, if that cannot hide a shift of the others."""
        dialect = self._dialect
        missing = dialect.width - fields
        if missing > 0:
            unnamed = not "".join(dialect.header[fields:]).strip()
            harmless = unnamed or (dialect.ragged and not cut_short)
            return line[:-1] + dialect.delimiter * missing + "\n" if harmless else None
        mark = re.escape(dialect.delimiter)
        if '"' not in line and line.count("\\" + dialect.delimiter) == -missing:  # MySQL's escape
            cells = (
                re.sub(rf"\\({mark})", r"\1", c) for c in re.split(rf"(?<!\\){mark}", line[:-1])
            )
            return dialect.delimiter.join(f'"{cell}"' for cell in cells) + "\n"
        # Were the last named field blank too, an unquoted delimiter could have pushed it out.
        surplus = re.search(rf"(?<=[^\s{mark}]) *(?:{mark} *){{{-missing}}}\n\Z", line[-1000:])
        return line[: -len(surplus[0])] + "\n" if surplus else None

    def _parse(self, text: pa.Array) -> tuple[pa.Table, dict[int, int]]:
        """The table, and the number of fields in each row that Arrow left out of it."""
        odd = {}

        def skip(row: Any) -> str:
            odd[row.number - 1] = row.actual_columns
            return "skip"

        data = arrays.uncut(text)[0] or b"\n"
        table = pa.csv.read_csv(
            pa.BufferReader(data),
            pa.csv.ReadOptions(
                column_names=self._fields, use_threads=False, block_size=len(data) + 1
            ),
            pa.csv.ParseOptions(
                delimiter=self._dialect.delimiter, newlines_in_values=True, invalid_row_handler=skip
            ),
            self._convert,
        )
        return table, odd

    def _empty_rows(
        self, columns: dict[str, pa.Array], text: pa.Array, kept: NDArray[np.int64]
    ) -> arrays.Mask:
        """Rows of nothing but delimiters, as spreadsheets leave them."""
        empty = np.ones(len(kept), np.bool_)
        for column in columns.values():
            empty &= arrays.sizes(pc.ascii_ltrim_whitespace(column)) == 0
            if not empty.any():
                return empty
        empty[empty] = arrays.matches(text.take(arrays.to_arrow(kept[empty])), self._blank)
        return empty

    def _warn_of_truncation(self, last: int, first: int, faults: dict[int, str]) -> None:
        if last in faults:
            faults[last] += CUT_SHORT
        elif last >= 0 and self._dialect.width - 1 in self._places.values():
            self._notice(
                f"row {first + last:,} has no line end; if the file is truncated,"
                " its last value is incomplete"
            )
