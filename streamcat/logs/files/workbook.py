"""Excel and OpenDocument workbooks, read by calamine."""

import json
import re
import zipfile
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from streamcat.errors import InputError
from streamcat.formats.arrays import strings
from streamcat.formats.cells import label_cell
from streamcat.formats.limits import BLOCK_BYTES, CHUNK_RECORDS, MAX_SHEET_CELLS, MAX_WORKBOOK_BYTES
from streamcat.formats.names import fold, shown
from streamcat.logs.files.header import SAMPLE_ROWS, Header, find_header
from streamcat.logs.reader import Chunk, Request, find_columns, no_such

Row = list[Any]


def read(request: Request) -> Iterator[Chunk]:
    """Rows are numbered as the sheet shows them."""
    file = request.source.seekable()
    try:
        _check_size(file)
        file.seek(0)
        sheet, header = _choose_sheet(CalamineWorkbook.from_filelike(file), request)
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise InputError(f"the workbook is truncated, damaged or locked ({error})") from None
    rows = enumerate(_unmerged(sheet), 1)
    names = _texts(next(islice(rows, header.row, None))[1])
    places = find_columns(request.names, names)
    filled = ((number, row) for number, row in rows if any(str(cell).strip() for cell in row))
    while some := dict(islice(filled, CHUNK_RECORDS)):
        request.source.fraction = max(some) / (sheet.end[0] + 1)
        yield _chunk(some, places, request)


def _chunk(rows: dict[int, Row], places: dict[str, int], request: Request) -> Chunk:
    columns = {
        name: strings(list(map(request.spell(name), (row[place] for row in rows.values()))))
        for name, place in places.items()
    }
    numbers = np.array(list(rows), np.int64)
    return Chunk(columns, numbers, lambda row: json.dumps(_texts(rows[row]), ensure_ascii=False))


def _choose_sheet(book: CalamineWorkbook, request: Request) -> tuple[Any, Header]:
    """The sheet that was named, or else the visible one that has most of the columns."""
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    if request.how.sheet is not None:
        names = [sheet.name for sheet in sheets if fold(sheet.name) == fold(request.how.sheet)]
        if not names:
            raise InputError(no_such("sheet", request.how.sheet, book.sheet_names))
    tables = []
    for sheet in map(book.get_sheet_by_name, names):
        if sheet.end is not None:
            head = [_texts(row) for row in islice(sheet.iter_rows(), SAMPLE_ROWS)]
            if header := find_header(head, request.names):
                tables.append((sheet, header))
    if not tables:
        raise InputError("the workbook is empty")
    best = max(tables, key=lambda t: t[1].matched if request.names else t[0].height)
    rivals = [t[0].name for t in tables if t is not best and t[1].matched == best[1].matched]
    if rivals:
        request.notice(
            f"reading only the sheet {shown(best[0].name)}; --sheet chooses another,"
            f" such as {shown(rivals[0])}"
        )
    return best


def _unmerged(sheet: Any) -> Iterator[Row]:
    """Every row from the first, with a cell that is merged downwards repeated in each."""
    left = sheet.start[1]
    starts: dict[int, list[tuple[int, int]]] = {}
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        if bottom > top and 0 <= column - left < sheet.width:
            starts.setdefault(top, []).append((column - left, bottom))
    carried: dict[int, tuple[int, Any]] = {}
    for number, row in enumerate(sheet.iter_rows()):
        for place, (bottom, value) in carried.items():
            if number <= bottom:
                row[place] = value
        carried |= {place: (bottom, row[place]) for place, bottom in starts.get(number, ())}
        yield row


def _texts(row: Row) -> list[str]:
    return [label_cell(cell) or "" for cell in row]


def _check_size(file: IO[bytes]) -> None:
    """A sheet is held as a full grid, so one far-off cell in a small file could take all memory."""
    if not zipfile.is_zipfile(file):
        return
    with zipfile.ZipFile(file) as archive:
        if sum(item.file_size for item in archive.infolist()) > MAX_WORKBOOK_BYTES:
            raise InputError(
                f"the workbook unpacks to over {MAX_WORKBOOK_BYTES:,} bytes; save it as CSV"
            )
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                with archive.open(name) as sheet:
                    if _cells_spanned(sheet) > MAX_SHEET_CELLS:
                        raise InputError(
                            f"a sheet spans over {MAX_SHEET_CELLS:,} cells; save it as CSV"
                        )


def _cells_spanned(sheet: IO[bytes]) -> int:
    width, height, tail = 26, 1, b""
    while block := sheet.read(BLOCK_BYTES):
        # A cell that closes itself has only a style, and takes no room.
        for letters, row in re.findall(rb' r="([A-Z]{1,7})(\d{1,10})"[^>/]*>', tail + block):
            height = max(height, int(row))
            if len(letters) > 1:
                width = max(width, sum((c - 64) * 26**i for i, c in enumerate(letters[::-1])))
        tail = block[-200:]
    return width * height
