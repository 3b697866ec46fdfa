"""The checkpoint file: the engine as it stood at one journal position."""

import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, filterfalse
from pathlib import Path
from typing import Any

from streamcat.engine.codec import pack, unpack
from streamcat.store.failures import damaged, reading, verified, writing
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

Blobs = dict[str, bytes | None]  # None deletes


@dataclass
class Checkpoint:
    """What changed since the one before."""

    meta: dict[str, Any]  # its `journal` is the last entry that it covers
    entities: Spool
    replies: Spool
    producers: Blobs
    alerts: list[dict[str, Any]]
    graphs: list[dict[str, Any]]
    forgotten: list[str]


class Checkpoints:
    """`write` may run in another thread. Reads see the last whole checkpoint."""

    def __init__(self, path: Path | None, copy: sqlite3.Connection | None = None) -> None:
        """`copy` is a temporary copy of some checkpoint file, to use in place of a file."""
        self.folder, self._path = path and path.parent, path
        self._writer = self._reader = self._committed = copy or connect(path, SCHEMA, _PAGE_BYTES)
        try:
            with writing(path, self._writer):
                migrate(self._writer)
            if path:
                self._reader = self._committed = connect(path, SCHEMA)
        except BaseException:
            self._writer.close()
            raise

    def meta(self) -> dict[str, Any]:
        """The last checkpoint's `meta`. Empty before the first."""
        return read_meta(self._reader, self._path)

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
            self._put_meta(meta)
            self._writer.execute("COMMIT")

    def stage(self, entities: Spool, alerts: list[dict[str, Any]]) -> None:
        """Write these into the next checkpoint's transaction, and read them back from there."""
        self._reader = self._writer
        with writing(self._path, self._writer):
            self._begin()
            self._put_entities(entities)
            self._put_alerts(alerts)

    def write(self, checkpoint: Checkpoint) -> None:
        """All of it in one transaction."""
        run, meta = self._writer.execute, checkpoint.meta
        with writing(self._path, self._writer):
            self._begin()
            self._put_meta(meta)
            self._put_entities(checkpoint.entities)
            self._put("replies", checkpoint.replies)
            self._put("producers", checkpoint.producers)
            for entity in checkpoint.forgotten:
                run("DELETE FROM alerts WHERE entity = ?", (entity,))
            self._put_alerts(checkpoint.alerts)
            for graph in checkpoint.graphs:
                run("INSERT OR REPLACE INTO graphs VALUES (?, ?)", (graph["version"], pack(graph)))
            run("DELETE FROM alerts WHERE id <= ?", (meta["last_alert"] - MAX_ALERTS,))
            run("DELETE FROM graphs WHERE version <= ?", (meta["last_graph"] - MAX_GRAPHS,))
            for table in _NAMING_TABLES if checkpoint.forgotten else ():
                rewrite(self._writer, table)
            run("COMMIT")

    def empty_log(self) -> None:
        """See `sqlite.empty_log`. No `write` may be under way."""
        empty_log(self._writer, self._path)

    def close(self) -> None:
        """Release the file. Whatever was only staged is dropped."""
        self._committed.close()
        self._writer.close()

    def _begin(self) -> None:
        if not self._writer.in_transaction:
            self._writer.execute("BEGIN IMMEDIATE")

    def _put_meta(self, meta: Mapping[str, Any]) -> None:
        self._put("meta", {name: zlib.compress(pack(value), 1) for name, value in meta.items()})

    def _put(self, table: str, blobs: Blobs | Spool) -> None:
        for name in sorted(blobs):
            if (blob := blobs[name]) is None:
                self._writer.execute(f"DELETE FROM {table} WHERE name = ?", (name,))
            else:
                insert = f"INSERT INTO {table} VALUES (?, ?, ?) ON CONFLICT (name) {_REPLACE}"
                self._writer.execute(insert, (name, zlib.crc32(blob), blob))

    def _put_entities(self, entities: Spool) -> None:
        run, own_id = self._writer.executemany, "(SELECT id FROM names WHERE name = ?)"
        deleted = entities.deleted()
        names, gone = (
            sorted(filterfalse(deleted.__contains__, entities)),
            [(name,) for name in sorted(deleted)],
        )
        run(f"DELETE FROM entities WHERE id = {own_id}", gone)
        run("DELETE FROM names WHERE name = ?", gone)
        (last,) = self._writer.execute("SELECT ifnull(max(id), 0) FROM entities").fetchone()
        # Many rows a statement, since each takes the GIL back from the thread that scores.
        for start in range(0, len(names), _ROWS_PER_INSERT):
            some = names[start : start + _ROWS_PER_INSERT]
            blobs = [entities[name] or b"" for name in some]
            self._insert(
                "OR IGNORE INTO names (id, name)", "?, ?", enumerate(some, last + 1 + start)
            )
            rows = zip(some, map(zlib.crc32, blobs), blobs, strict=True)
            self._insert("INTO entities", f"{own_id}, ?, ?", rows, f"ON CONFLICT (id) {_REPLACE}")

    def _insert(self, into: str, row: str, rows: Iterable[Iterable[Any]], end: str = "") -> None:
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


def read_meta(connection: sqlite3.Connection, path: Path | None) -> dict[str, Any]:
    """See `Checkpoints.meta`."""
    blobs = _read_blobs(connection, path, "SELECT * FROM meta")
    meta = {name: unpack(zlib.decompress(blob)) for name, blob in blobs.items()}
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
