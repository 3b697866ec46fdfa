"""The checkpoint file: the engine as it stood at one journal position."""

import json
import sqlite3
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, filterfalse
from pathlib import Path
from typing import Any

from streamcat.engine.codec import pack, unpack
from streamcat.store.failures import damaged, reading, verified, writing
from streamcat.store.frozen import Frozen
from streamcat.store.schema import SCHEMA, migrate
from streamcat.store.spool import Spool
from streamcat.store.sqlite import connect, empty_log, rewrite, tables

FILE_NAME = "state.db"
MAX_ALERTS = 100_000
MAX_GRAPHS = 100

_BLOB_TABLES = {"meta", "entities", "producers", "replies"}
_NAMING_TABLES = ("names", "alerts", "replies", "meta")  # the only ones with entities' names
_NAMES_PER_QUERY = 500
_ROWS_PER_INSERT = 64
_PAGE_BYTES = 8192  # larger pages take fewer system calls, but cost more for a few entities
_REPLACE = "DO UPDATE SET crc = excluded.crc, body = excluded.body"
_DROP_OLD_ALERTS = "DELETE FROM alerts WHERE id <= ? AND id NOT IN (SELECT value FROM json_each(?))"

Blobs = dict[str, bytes | None]  # None deletes


@dataclass
class Checkpoint:
    """What has changed since the checkpoint before."""

    meta: dict[str, Any]  # its `journal` is the last entry that it covers
    entities: Spool
    replies: Spool
    producers: Blobs
    alerts: list[dict[str, Any]]
    graphs: list[dict[str, Any]]
    forgotten: list[str]


class Checkpoints:
    """Reads and writes the checkpoint file.

    Its `meta` is a small table of everything that is not an entity, a producer, an alert or a
    graph: the settings, the population model, the cursors, and the last entry that it covers.
    `write` may run in another thread, and reads see the last whole checkpoint meanwhile.
    """

    def __init__(self, path: Path | None, copy: sqlite3.Connection | None = None) -> None:
        """`copy` is a temporary copy of some checkpoint file, to use in place of a file."""
        self.folder, self._path = path and path.parent, path
        self._writer = self._reader = self._committed = copy or connect(path, SCHEMA, _PAGE_BYTES)
        try:
            with writing(path, self._writer):
                migrate(self._writer)
                columns = self._writer.execute("SELECT name FROM pragma_table_info('names')")
                self._keeps_activity = ("active_at",) in columns.fetchall()
            if path:
                self._reader = self._committed = connect(path, SCHEMA)
        except BaseException:
            self._writer.close()
            raise

    def meta(self) -> dict[str, Any]:
        """The last checkpoint's `meta` but for the `shared_state`. Empty before the first."""
        return _meta_items(self._reader, self._path, "WHERE name != 'engine'")

    def shared_state(self) -> bytes | None:
        """The engine's, which may be large. None before the first checkpoint."""
        shared: bytes | None = _meta_items(self._reader, self._path, "WHERE name = 'engine'")[
            "engine"
        ]
        return shared

    def producers(self) -> dict[str, bytes]:
        """Every stored producer."""
        return _read_blobs(self._reader, self._path, "SELECT * FROM producers")

    def replies(self, keys: Sequence[str]) -> dict[str, bytes]:
        """Those of these replies that are stored."""
        return self._named("SELECT * FROM replies", keys)

    def entities(self, names: Sequence[str]) -> dict[str, bytes]:
        """Those of these entities that are stored."""
        return self._named("SELECT name, crc, body FROM names LEFT JOIN entities USING (id)", names)

    def names(self, after: str) -> Iterator[str]:
        """The stored entities whose names sort after this one, in order."""
        query = f"SELECT name FROM names WHERE name > ? ORDER BY name LIMIT {_NAMES_PER_QUERY}"
        while rows := self._rows(query, after):
            yield from (name for (name,) in rows)
            (after,) = rows[-1]

    def keep_activity(self) -> None:
        """From now on, stamp each entity with the time of the last checkpoint that wrote it."""
        if not self._keeps_activity:
            with writing(self._path, self._writer):
                self._writer.execute(f"ALTER TABLE names ADD active_at DEFAULT {time.time():.3f}")
            self._keeps_activity = True

    def activity(self, after: str) -> list[tuple[str, float]]:
        """The next few stored entities after this name, each with its stamp."""
        query = "SELECT name, active_at FROM names WHERE name > ? ORDER BY name LIMIT ?"
        return self._rows(query, after, _NAMES_PER_QUERY)

    def alerts(self, after: int, limit: int) -> list[dict[str, Any]]:
        """The oldest stored alerts whose id is over `after`."""
        query = "SELECT body FROM alerts WHERE id > ? ORDER BY id LIMIT ?"
        return [unpack(body) for (body,) in self._rows(query, after, limit)]

    def graph(self, version: int) -> dict[str, Any] | None:
        """One stored graph."""
        found = self._rows("SELECT body FROM graphs WHERE version = ?", version)
        return unpack(found[0][0]) if found else None

    def write_meta(self, meta: Mapping[str, Any]) -> None:
        """Store some items of `meta` by themselves."""
        with writing(self._path, self._writer):
            self._begin()
            put_meta(self._writer, meta)
            self._writer.execute("COMMIT")

    def stage(self, entities: Spool, alerts: list[dict[str, Any]]) -> None:
        """Write these into the next checkpoint's transaction, and read them back from there."""
        self._reader = self._writer
        with writing(self._path, self._writer):
            self._begin()
            self._put_entities(entities)
            self._put_alerts(alerts)

    def write(self, checkpoint: Checkpoint) -> None:
        """Store a checkpoint, in one transaction."""
        run, meta = self._writer.execute, checkpoint.meta
        still_open = meta.get("open_critical", [])  # alerts that are kept however old they are
        with writing(self._path, self._writer):
            self._begin()
            put_meta(self._writer, meta)
            self._put_entities(checkpoint.entities)
            _put(self._writer, "replies", checkpoint.replies)
            _put(self._writer, "producers", checkpoint.producers)
            for entity in checkpoint.forgotten:
                run("DELETE FROM alerts WHERE entity = ?", (entity,))
            self._put_alerts(checkpoint.alerts)
            for graph in checkpoint.graphs:
                run("INSERT OR REPLACE INTO graphs VALUES (?, ?)", (graph["version"], pack(graph)))
            run(_DROP_OLD_ALERTS, (meta["last_alert"] - MAX_ALERTS, json.dumps(still_open)))
            run("DELETE FROM graphs WHERE version <= ?", (meta["last_graph"] - MAX_GRAPHS,))
            for table in _NAMING_TABLES if checkpoint.forgotten else ():
                rewrite(self._writer, table)
            run("COMMIT")

    def empty_log(self) -> None:
        """Erase the old pages in the write-ahead log. No `write` may be under way."""
        empty_log(self._writer, self._path)

    def close(self) -> None:
        """Release the file. Whatever was only staged is dropped."""
        self._committed.close()
        self._writer.close()

    def _begin(self) -> None:
        if not self._writer.in_transaction:
            self._writer.execute("BEGIN IMMEDIATE")

    def _put_entities(self, entities: Spool) -> None:
        id_of_name = "(SELECT id FROM names WHERE name = ?)"
        deleted = entities.deleted()
        gone = [(name,) for name in sorted(deleted)]
        self._writer.executemany(f"DELETE FROM entities WHERE id = {id_of_name}", gone)
        self._writer.executemany("DELETE FROM names WHERE name = ?", gone)

        names = sorted(filterfalse(deleted.__contains__, entities))
        (last_id,) = self._writer.execute("SELECT ifnull(max(id), 0) FROM entities").fetchone()
        into_names, name_row, if_known = "INTO names (id, name)", "?, ?", "DO NOTHING"
        if self._keeps_activity:
            into_names, name_row = "INTO names (id, name, active_at)", f"?, ?, {time.time():.3f}"
            if_known = "DO UPDATE SET active_at = excluded.active_at"
        # Many rows a statement, since each takes the GIL back from the thread that scores.
        for start in range(0, len(names), _ROWS_PER_INSERT):
            some = names[start : start + _ROWS_PER_INSERT]
            numbered = enumerate(some, last_id + 1 + start)
            self._insert(into_names, name_row, numbered, f"ON CONFLICT (name) {if_known}")
            blobs = [entities[name] or b"" for name in some]
            rows = zip(some, map(zlib.crc32, blobs), blobs, strict=True)
            self._insert(
                "INTO entities", f"{id_of_name}, ?, ?", rows, f"ON CONFLICT (id) {_REPLACE}"
            )

    def _insert(self, into: str, row: str, rows: Iterable[Iterable[Any]], end: str) -> None:
        values = list(chain.from_iterable(rows))
        marks = ", ".join([f"({row})"] * (len(values) // row.count("?")))
        self._writer.execute(f"INSERT {into} VALUES {marks} {end}", values)

    def _put_alerts(self, alerts: list[dict[str, Any]]) -> None:
        rows = ((alert["id"], alert["entity"], pack(alert)) for alert in alerts)
        self._writer.executemany("INSERT OR REPLACE INTO alerts VALUES (?, ?, ?)", rows)

    def _named(self, select: str, names: Sequence[str]) -> dict[str, bytes]:
        found: dict[str, bytes] = {}
        for start in range(0, len(names), _NAMES_PER_QUERY):
            some = names[start : start + _NAMES_PER_QUERY]
            query = f"{select} WHERE name IN ({','.join('?' * len(some))})"
            found |= _read_blobs(self._reader, self._path, query, some)
        return found

    def _rows(self, query: str, *values: Any) -> list[Any]:
        with reading(self._path):
            return self._reader.execute(query, values).fetchall()


def put_meta(connection: sqlite3.Connection, meta: Mapping[str, Any]) -> None:
    """Store some items of a checkpoint file's `meta`, within the open transaction."""
    _put(connection, "meta", {name: _stored(value) for name, value in meta.items()})


def _stored(value: Any) -> bytes:
    return value.stored() if isinstance(value, Frozen) else zlib.compress(pack(value), 1)


def _meta_items(connection: sqlite3.Connection, path: Path | None, where: str) -> dict[str, Any]:
    blobs = _read_blobs(connection, path, f"SELECT * FROM meta {where}")
    return {name: unpack(zlib.decompress(blob)) for name, blob in blobs.items()}


def is_entity(name: str) -> bool:
    """The table of entities also holds ledgers' pages and kept models, named with a space first."""
    return not name.startswith(" ")


def _put(connection: sqlite3.Connection, table: str, blobs: Blobs | Spool) -> None:
    for name in sorted(blobs):
        if (blob := blobs[name]) is None:
            connection.execute(f"DELETE FROM {table} WHERE name = ?", (name,))
        else:
            insert = f"INSERT INTO {table} VALUES (?, ?, ?) ON CONFLICT (name) {_REPLACE}"
            connection.execute(insert, (name, zlib.crc32(blob), blob))


def read_meta(connection: sqlite3.Connection, path: Path | None) -> dict[str, Any]:
    """The `meta` of a checkpoint file, which is empty before its first checkpoint."""
    meta = _meta_items(connection, path, "")
    if meta and not {"settings", "engine", "journal", "last_alert", "last_graph"} <= meta.keys():
        raise damaged(path, "part of its checkpoint is missing")
    return meta


def check_blobs(connection: sqlite3.Connection, path: Path) -> None:
    """Compare every stored blob with its checksum, in a file of any format."""
    for table in _BLOB_TABLES & tables(connection):
        for crc, blob in connection.execute(f"SELECT crc, body FROM {table}"):
            verified(path, f"a row of {table}", crc, blob)


def _read_blobs(
    connection: sqlite3.Connection, path: Path | None, query: str, values: Sequence[str] = ()
) -> dict[str, bytes]:
    with reading(path):
        rows = connection.execute(query, values).fetchall()
    return {name: verified(path, "a row", crc, blob) for name, crc, blob in rows}
