"""JSON documents: an array of records, indented records in a row, or records inside a wrapper.

A wrapper may hold several lists. The document is then walked twice: to choose one, and to read it.
"""

import json
import re
import tempfile
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from typing import Any

from streamcat.errors import InputError
from streamcat.formats.limits import BLOCK_BYTES, MAX_COLUMNS, MAX_HELD_VALUES, MAX_NESTING
from streamcat.formats.names import fold, shown
from streamcat.formats.nesting import TOO_DEEP, flatten
from streamcat.logs.files.json_cursor import Cursor
from streamcat.logs.reader import Request, no_such

Found = tuple[str, Any]  # the name of a list, and one of its records

_TOP, _COLUMNS = "", "."  # the outermost values as records, and as a table of columns
_WRAPPERS = {"events", "data", "results", "records", "rows", "value", "entry", "hits"}
_HEADERS = ("columns", "fields", "headers", "header")
_SURVEYED_RECORDS = 100


def is_document(head: bytes, request: Request) -> bool:
    """Whether JSON that starts like this, with its whole first line, is not JSON Lines."""
    if re.match(rb"\s*(\[\s*[{\[\]]|\{\s*\n)", head):
        return True
    line, ended, rest = head.lstrip().partition(b"\n")
    try:
        json.loads(line.strip().removesuffix(b","))
        survey = _Survey(_walk(Cursor(iter([line]))))
    except (ValueError, RecursionError):
        return bool(
            re.search(rb"[\[{,]\s*$", line) if ended else re.search(rb"\[\s*\{|:\s*\{", line)
        )
    lists = [name for name in survey.counts if name != _TOP and (not rest.strip() or _wraps(name))]
    own = survey.matched(_TOP, request) if request.names else -1
    return any(survey.matched(name, request) > own for name in lists)


def document_records(head: bytes, blocks: Iterator[bytes], request: Request) -> Iterator[Any]:
    """The records of the list that has the columns. `blocks` start with `head`."""
    if head.lstrip().startswith(b"["):
        yield from (record for _, record in _walk(Cursor(blocks)))
        return
    with tempfile.TemporaryFile(prefix="streamcat-") as copy:
        copy.writelines(blocks)

        def walk() -> Iterator[Found]:
            copy.seek(0)
            return _walk(Cursor(iter(lambda: copy.read(BLOCK_BYTES), b"")))

        chosen = _Survey(walk()).choose(request)
        yield from (record for name, record in walk() if name == chosen)


class _Survey:
    """How long each list is, and which columns its first records have."""

    def __init__(self, found: Iterable[Found]) -> None:
        self.counts: Counter[str] = Counter()
        self._columns: dict[str, set[str]] = {}
        for name, record in found:
            if name in self.counts or len(self.counts) < MAX_COLUMNS:
                self.counts[name] += 1
                columns = self._columns.setdefault(name, set())
                if self.counts[name] <= _SURVEYED_RECORDS and isinstance(record, dict):
                    columns.update(map(fold, _names(record)))

    def matched(self, name: str, request: Request) -> int:
        return len(self._columns.get(name, set()).intersection(map(fold, request.names)))

    def choose(self, request: Request) -> str:
        lists = [name for name in self.counts if name != _TOP]
        if (named := request.how.sheet) is not None and lists:
            if chosen := [name for name in lists if fold(name) == fold(named)]:
                return chosen[0]
            raise InputError(no_such("list", named, lists))
        in_a_row = self.counts[_TOP] > 1 and not any(map(_wraps, lists))

        def merit(name: str) -> tuple[int, ...]:
            expected = in_a_row == (name == _TOP)
            return self.matched(name, request), expected, name == "events", self.counts[name]

        best = max([_TOP, *lists], key=merit)
        rivals = [name for name in lists if name != best and merit(name)[:2] == merit(best)[:2]]
        if rivals:
            request.notice(
                f"reading only the list {shown(best)}; --sheet chooses another:"
                f" {', '.join(map(shown, rivals[:10]))}"
            )
        return best


def _names(record: dict[str, Any]) -> Iterable[str]:
    try:
        return [name for name, value in flatten(record).items() if not isinstance(value, dict)]
    except RecursionError:
        return ()


def _wraps(name: str) -> bool:
    return name.partition(".")[0].lower() in _WRAPPERS


def _walk(cursor: Cursor) -> Iterator[Found]:
    """Every record of every list in the document."""
    while start := cursor.peek():
        cursor.held = 0
        if start == "[":
            yield from _list(cursor, _TOP, None)
        elif start == "{":
            yield _TOP, (yield from _object(cursor, ()))
        else:
            yield _TOP, cursor.value()


def _object(cursor: Cursor, path: tuple[str, ...]) -> Generator[Found, None, dict[str, Any]]:
    """Gives the records inside an object, and returns what else it has."""
    if len(path) > MAX_NESTING:
        raise InputError(f"the document is {TOO_DEEP}")
    own: dict[str, Any] = {}
    for key in cursor.keys():  # noqa: SIM118
        if cursor.peek() == "{":
            own[key] = yield from _object(cursor, (*path, key))
        elif key not in _HEADERS and cursor.is_at_table():
            header = next((own[name] for name in _HEADERS if name in own), None)
            yield from _list(cursor, ".".join((*path, key)), header)
        else:
            own[key] = list(cursor.items()) if cursor.peek() == "[" else cursor.value()
            cursor.held += len(own[key]) if isinstance(own[key], list) else 1
        if cursor.held > MAX_HELD_VALUES:
            raise InputError(
                f"over {MAX_HELD_VALUES:,} values lie outside any list of records;"
                " save the log as JSON Lines"
            )
    yield from ((".".join(path) or _COLUMNS, record) for record in _transposed(own))
    return own


def _list(cursor: Cursor, name: str, header: Any) -> Iterator[Found]:
    """Rows that are arrays take their names from `header`, or else from the first of them."""
    if isinstance(header, list):
        header = [str(item.get("name") if isinstance(item, dict) else item) for item in header]
    for i, item in enumerate(cursor.items()):
        if not isinstance(item, list):
            yield name, item
        elif isinstance(header, list) and len(header) == len(item):
            yield name, dict(zip(header, item, strict=True))
        elif i == 0 and all(isinstance(cell, str) for cell in item):
            header = item
        else:
            yield name, item


def _transposed(own: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The records of an object that holds a table by its columns, or by a key for each row."""
    lists = {key: v for key, v in own.items() if isinstance(v, list) and key not in _HEADERS}
    if len(lists) > 1 and len(set(map(len, lists.values()))) == 1:
        rows = zip(*lists.values(), strict=True)
        yield from (dict(zip(lists, row, strict=True)) for row in rows)
    elif own and all(isinstance(value, dict) and value for value in own.values()):
        if all(key[:1].isdigit() for key in own):
            yield from ({"key": key} | record for key, record in own.items())
        elif all(key[:1].isdigit() for column in own.values() for key in column):
            for key in next(iter(own.values())):
                yield {"key": key} | {name: column.get(key) for name, column in own.items()}
