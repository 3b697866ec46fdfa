"""Records of Python values, as JSON, msgpack and XES have them, turned into columns."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from streamcat.errors import InputError
from streamcat.formats.cells import spelled_column
from streamcat.formats.limits import CHUNK_RECORDS, MAX_COLUMNS
from streamcat.formats.names import WHOLE_ROW, fold
from streamcat.formats.nesting import TOO_DEEP, flatten
from streamcat.logs.files.decoding import marked_encoding
from streamcat.logs.reader import Chunk, IfPresent, Prefix, Request, no_such
from streamcat.logs.source import Source
from streamcat.values.batch import Problem

_FAIR_SAMPLE = 500


class Records:
    """Gathers the wanted columns. There is no header: any record may bring a new one."""

    def __init__(self, request: Request, aliases: dict[str, str] | None = None) -> None:
        self._request, self._aliases = request, aliases or {}
        self._keys: dict[str, None] = {}
        self._unseen = dict.fromkeys(n for n in request.names if not isinstance(n, IfPresent))
        self._rows = 0

    def chunks(self, records: Iterable[Any]) -> Iterator[Chunk]:
        """Chunks of records that are numbered from 1."""
        records = iter(records)
        while some := list(islice(records, CHUNK_RECORDS)):
            yield self.chunk(some)

    def chunk(self, records: Sequence[Any], rows: Sequence[int] | None = None) -> Chunk:
        """The columns of some records. An exception stands for one that could not be read."""
        rows = rows or range(self._rows + 1, self._rows + len(records) + 1)
        flats, problems = {}, []
        for row, record in zip(rows, records, strict=True):
            try:
                if not isinstance(record, dict):
                    reason = record if isinstance(record, Exception) else "not a record of names"
                    problems.append(Problem(row, WHOLE_ROW, str(reason)))
                elif record:
                    flats[row] = flatten(record)
            except RecursionError:
                problems.append(Problem(row, WHOLE_ROW, TOO_DEEP))
        keys = dict.fromkeys(key for flat in flats.values() for key in flat)
        if len(self._keys) < MAX_COLUMNS:
            self._keys |= keys
        columns: dict[str, pa.Array] = {}
        for name in self._request.names or list(keys)[:MAX_COLUMNS]:
            if isinstance(name, Prefix):
                listed = list(keys)
                wanted = {own: [listed[i]] for own, i in name.expand(listed).items()}
            else:
                wanted = {name: self._spellings(name, keys, flats)}
            if any(wanted.values()):
                self._unseen.pop(name, None)
            elif isinstance(name, IfPresent):
                continue
            columns |= {n: self._column(n, own, flats, problems) for n, own in wanted.items()}
        if self._unseen and self._rows < _FAIR_SAMPLE <= self._rows + len(records):
            self._doubt_the_unseen()
        self._rows += len(records)
        by_row = dict(zip(rows, records, strict=True))
        return Chunk(
            columns, np.array(list(flats), np.int64), lambda r: record_text(by_row[r]), problems
        )

    def finish(self) -> None:
        """Refuse a name that no record had."""
        if self._unseen and self._keys:
            raise InputError(self._missing())

    def _missing(self) -> str:
        return no_such("column", next(iter(self._unseen)), self._keys)

    def _doubt_the_unseen(self) -> None:
        """A rare column may yet come, but a misspelt one should not cost a whole run."""
        for name in self._unseen:
            if fold(name) not in self._aliases and not _may_mention(self._request.source, name):
                raise InputError(no_such("column", name, self._keys))
        self._request.notice(f"so far {self._missing()}")

    def _column(
        self, name: str, spellings: list[str], flats: dict[int, Any], problems: list[Problem]
    ) -> pa.Array:
        values = [None] * len(flats)
        for key in spellings:
            values = [flat.get(key, old) for flat, old in zip(flats.values(), values, strict=True)]
        return spelled_column(values, flats, name, self._request.spell(name), problems)

    def _spellings(self, name: str, keys: dict[str, None], flats: dict[int, Any]) -> list[str]:
        """The keys that mean `name`, which need not be spelled alike in every record."""
        if not self._request.names:
            return [name]
        others = set(self._request.names) - {name}
        alike = [key for key in keys if fold(key) == fold(name) and key not in others]
        if len(alike) > 1 and any(sum(key in f for key in alike) > 1 for f in flats.values()):
            if name not in alike:
                raise InputError(f"{name!r} could be column {alike[0]!r} or {alike[1]!r}")
            return [name]
        alias = self._aliases.get(fold(name))
        return alike or ([alias] if alias in keys else [])


def _may_mention(source: Source, name: str) -> bool:
    """False only if a search of the file's bytes shows that no key can be `name`."""
    word = max(re.findall(r"[a-z0-9_]*", name.lower()), key=len).encode()
    if source.is_pipe or marked_encoding(source.head):
        return True
    tail = b""
    for block in source.blocks():
        if word in (tail + block).lower():
            return True
        tail = (tail + block)[-len(word) :]
    return False


def record_text(record: Any) -> str:
    """A record as JSON, for the file of rejects."""
    try:
        return json.dumps(record, ensure_ascii=False, default=str, skipkeys=True)
    except RecursionError:
        return ""
