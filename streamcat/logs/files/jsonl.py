"""JSON Lines. A JSON document is handed to `document`.

Python reads the first lines, which shows where each column is and what type it has. Arrow then
reads whole blocks, and hands back to Python any block that does not follow the pattern.
"""

import dataclasses
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from streamcat.formats import arrays
from streamcat.formats.limits import MAX_NESTING
from streamcat.formats.messages.framing import first_line
from streamcat.formats.names import fold
from streamcat.formats.nesting import TOO_DEEP
from streamcat.logs.files.decoding import Lines, utf8_blocks, whole_lines
from streamcat.logs.files.document import document_records, is_document
from streamcat.logs.files.records import Records
from streamcat.logs.reader import CUT_SHORT, Chunk, IfPresent, Prefix, Request

KeyPath = tuple[str, ...]

_FIRST_LINES = 1000
_TYPES = {str: pa.string(), bool: pa.bool_(), int: pa.int64()}


def read(request: Request) -> Iterator[Chunk]:
    """Rows are lines, or the records of a document counted from 1."""
    blocks = utf8_blocks(request)
    head = first_line(blocks)
    blocks = itertools.chain([head], blocks)
    records = Records(request)
    if is_document(head, request):
        yield from records.chunks(document_records(head, blocks, request))
    else:
        yield from _line_chunks(whole_lines(blocks), records, request)
    records.finish()


def _line_chunks(blocks: Iterator[Lines], records: Records, request: Request) -> Iterator[Chunk]:
    places: dict[str, tuple[KeyPath, pa.DataType]] = {}
    first = 1
    for lines in _small_start(blocks):
        chunk = _by_arrow(lines, first, places, request)
        if chunk is None:
            texts = lines.data.decode().split("\n")
            rows = [first + i for i, text in enumerate(texts) if text.strip()]
            parsed = [_parse(texts[row - first], lines.unfinished) for row in rows]
            chunk = records.chunk(parsed, rows)
            places |= _locate(parsed, request)
        yield dataclasses.replace(chunk, record=partial(_line, lines, first))
        first += len(lines.ends)


def _line(lines: Lines, first: int, row: int) -> str:
    i = row - first
    return lines.data[lines.ends[i - 1] if i else 0 : lines.ends[i] - 1].decode()


def _small_start(blocks: Iterator[Lines]) -> Iterator[Lines]:
    for lines in itertools.islice(blocks, 1):
        if len(lines.ends) > _FIRST_LINES:
            stop = lines.ends[_FIRST_LINES - 1]
            yield Lines(lines.data[:stop], lines.ends[:_FIRST_LINES])
            lines = Lines(lines.data[stop:], lines.ends[_FIRST_LINES:] - stop)
        yield lines
    yield from blocks


def _parse(line: str, unfinished: bool) -> Any:
    try:
        return json.loads(line.strip().removesuffix(","))
    except json.JSONDecodeError as error:
        reason = f"not JSON: {error.msg.removesuffix(' at')} at character {error.pos + 1}"
        return ValueError(reason + CUT_SHORT * unfinished)
    except ValueError:
        return ValueError("holds a number that is too long")
    except RecursionError:
        return ValueError(TOO_DEEP)


def _locate(parsed: Sequence[Any], request: Request) -> dict[str, tuple[KeyPath, pa.DataType]]:
    """The path and type of each column, by the last record that has a value for it."""
    places = {}
    for name in (name for name in request.names if not isinstance(name, Prefix)):
        for record in reversed(parsed):
            path, value = _follow(record, ["channels", name, "value"])
            for keys in (["channels", name], [name], name.split(".")):
                if value is None:
                    path, value = _follow(record, keys)
            number = type(value) in (int, float) and name in request.numeric
            if number or type(value) in _TYPES:
                places[name] = path, pa.float64() if number else _TYPES[type(value)]
                break
    return places


def _follow(value: Any, keys: Sequence[str]) -> tuple[KeyPath, Any]:
    path = []
    for key in keys:
        if not isinstance(value, dict):
            return (), None
        path.append(key if key in value else next((k for k in value if fold(k) == fold(key)), key))
        value = value.get(path[-1])
    return tuple(path), value


def _by_arrow(
    lines: Lines, first: int, places: dict[str, tuple[KeyPath, pa.DataType]], request: Request
) -> Chunk | None:
    unplaced = [name for name in request.names if name not in places]
    if not places or not all(_is_absent(name, lines.data) for name in unplaced):
        return None
    chars = np.frombuffer(lines.data, np.uint8)
    starts = np.concatenate([[0], lines.ends[:-1]])
    used = np.flatnonzero(chars[starts] != ord("\n"))
    brackets = np.searchsorted(np.flatnonzero(chars | 32 == ord("{")), lines.ends)  # and [
    objects = (chars[starts[used]] == ord("{")) & (chars[starts[used] + 1] != ord("}"))
    if not objects.all() or np.diff(brackets, prepend=0).max() > MAX_NESTING:
        return None
    try:
        table = pa.json.read_json(
            pa.BufferReader(lines.data),
            pa.json.ReadOptions(use_threads=False, block_size=len(lines.data) + 1),
            pa.json.ParseOptions(pa.schema(_fields(list(places.values()))), False, "ignore"),
        )
        table.validate(full=True)
    except pa.ArrowException:
        return None
    columns = {name: _leaf(table, path) for name, (path, _) in places.items()}
    if len(table) != len(used) or any(
        _overlooked(lines.data, places[name][0], column) for name, column in columns.items()
    ):
        return None
    return Chunk(columns, first + used, str)


def _is_absent(name: str, data: bytes) -> bool:
    """Whether it is a column that the log may lack, and that these lines surely do lack."""
    word = max(re.findall(r"[a-z0-9_]*", name.lower()), key=len).encode()
    return isinstance(name, IfPresent) and word not in data.lower()


def _fields(places: Sequence[tuple[KeyPath, pa.DataType]]) -> list[pa.Field]:
    fields = []
    for key in dict.fromkeys(path[0] for path, _ in places):
        under = [(path[1:], kind) for path, kind in places if path[0] == key]
        nested = [place for place in under if place[0]]
        fields.append(pa.field(key, pa.struct(_fields(nested)) if nested else under[0][1]))
    return fields


def _leaf(table: pa.Table, path: KeyPath) -> pa.Array:
    column = arrays.single(table[path[0]])
    for key in path[1:]:
        column = pc.struct_field(column, column.type.get_field_index(key))
    return column


def _overlooked(data: bytes, path: KeyPath, column: pa.Array) -> bool:
    """Whether some lines have the column in another case or place, where Arrow saw nothing."""
    if not column.null_count:
        return False
    key = path[1] if path[0] == "channels" and len(path) > 1 else path[-1]
    data, quoted = data.lower(), b'"%b":' % key.encode("utf-8", arrays.AS_NUL).lower()
    surplus = data.count(quoted) - (len(column) - column.null_count)
    return surplus > 0 and surplus > data.count(quoted + b"null") + data.count(quoted + b" null")
