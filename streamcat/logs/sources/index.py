"""What the tables say of each entity, in a temporary database, so that memory does not grow."""

import json
import sqlite3
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from streamcat.errors import InputError

_NAMED = 3  # examples in a notice
_SCHEMA = """
PRAGMA journal_mode = OFF;
PRAGMA cache_size = -16000;
CREATE TABLE entities (name TEXT PRIMARY KEY, tables INT, first REAL, last REAL) WITHOUT ROWID;
CREATE TABLE facts (
    name TEXT, channel TEXT, value, differs INT DEFAULT 0, PRIMARY KEY (name, channel)
) WITHOUT ROWID;
CREATE TABLE lookups (
    lookup TEXT, key TEXT, entity TEXT, time REAL, PRIMARY KEY (lookup, key, entity)
) WITHOUT ROWID;
"""
_AMONG = "IN (SELECT value FROM json_each(?))"


class EntityIndex:
    """Three tables on the disk.

    - `entities` has a bit for each table that names an entity, and the times of its events.
    - `facts` has the values from the tables without a time.
    - `lookups` lead from a key, such as a payment's id, to entities, each with a time.
    """

    def __init__(self) -> None:
        self._database = sqlite3.connect("", check_same_thread=False)  # a replay reads ahead
        self._database.executescript(_SCHEMA)

    def close(self) -> None:
        """Remove the database."""
        self._database.close()

    def add_entities(self, table: int, spans: Iterable[tuple[str, float, float]]) -> None:
        """Note that a table has these entities, with events from the first time to the last."""
        self._write(
            f"INSERT INTO entities VALUES (?, {1 << table}, ?, ?) ON CONFLICT (name) DO UPDATE SET"
            " tables = tables | excluded.tables,"
            " first = min(first, excluded.first), last = max(last, excluded.last)",
            spans,
        )

    def unmatched(self, table: int) -> tuple[int, int, list[str]]:
        """How many entities a table has, how many of them no other has, and some of those."""
        bit = 1 << table
        counts = f"SELECT count(*), total(tables = {bit}) FROM entities WHERE tables & {bit}"
        total, alone = self._database.execute(counts).fetchone()
        names = f"SELECT name FROM entities WHERE tables = {bit} LIMIT {_NAMED}"
        return total, int(alone), [name for (name,) in self._database.execute(names)]

    def add_facts(self, channel: str, values: Iterable[tuple[str, Any]]) -> None:
        """Note entities' values. An entity's first one stands."""
        self._write(
            "INSERT INTO facts (name, value, channel) VALUES (?, ?, ?) ON CONFLICT (name, channel)"
            " DO UPDATE SET differs = 1 WHERE value != excluded.value",
            ((*pair, channel) for pair in values),
        )

    def conflicts(self) -> list[tuple[str, int, str]]:
        """Each channel in which entities have differing facts, their number, and one of them."""
        query = "SELECT channel, count(*), min(name) FROM facts WHERE differs GROUP BY channel"
        return self._database.execute(query).fetchall()

    def facts(self, names: Sequence[str]) -> dict[str, dict[str, Any]]:
        """These entities' values, by channel and then by entity."""
        found = defaultdict[str, dict[str, Any]](dict)
        query = f"SELECT channel, name, value FROM facts WHERE name {_AMONG}"
        for channel, name, value in self._database.execute(query, [json.dumps(names)]):
            found[channel][name] = value
        return found

    def spans(self, names: Sequence[str]) -> dict[str, tuple[float, float]]:
        """The times of these entities' first and last events."""
        query = f"SELECT name, first, last FROM entities WHERE name {_AMONG}"
        rows = self._database.execute(query, [json.dumps(names)])
        return {name: (first, last) for name, first, last in rows}

    def add_lookups(self, lookup: str, rows: Iterable[tuple[str, str, float]]) -> None:
        """Note keys, each with an entity and a time. A key keeps an entity's earliest time."""
        self._write(
            "INSERT INTO lookups (key, entity, time, lookup) VALUES (?, ?, ?, ?)"
            " ON CONFLICT (lookup, key, entity) DO UPDATE SET time = min(time, excluded.time)",
            ((*row, lookup) for row in rows),
        )

    def look_up(self, lookup: str, keys: Sequence[str]) -> dict[str, list[tuple[float, str]]]:
        """The times and entities of those keys that have any, the earliest first."""
        found = defaultdict[str, list[tuple[float, str]]](list)
        query = f"SELECT key, time, entity FROM lookups WHERE lookup = ? AND key {_AMONG}"
        for key, time, entity in self._database.execute(query, [lookup, json.dumps(keys)]):
            found[key].append((time, entity))
        return {key: sorted(own) for key, own in found.items()}

    def _write(self, statement: str, rows: Iterable[Sequence[Any]]) -> None:
        with _naming_the_disk():
            self._database.executemany(statement, rows)


@contextmanager
def _naming_the_disk() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise InputError(
            f"cannot join the tables in {tempfile.gettempdir()}: {error};"
            " set TMPDIR to a folder with room"
        ) from None
