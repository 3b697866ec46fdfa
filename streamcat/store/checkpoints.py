"""The checkpoint file: the engine as it stood at one journal position."""

import sqlite3
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from streamcat.engine.codec import pack, unpack
from streamcat.store.sqlite import connect, damaged, reading, verified, writing

FILE_NAME = "state.db"
MAX_ALERTS = 100_000
MAX_GRAPHS = 100

_SCHEMA = """
CREATE TABLE meta (name TEXT PRIMARY KEY, crc INTEGER, body BLOB);
CREATE TABLE entities (name TEXT PRIMARY KEY, crc INTEGER, body BLOB);
CREATE TABLE producers (name TEXT PRIMARY KEY, crc INTEGER, body BLOB);
CREATE TABLE alerts (id INTEGER PRIMARY KEY, entity TEXT, body BLOB);
CREATE TABLE graphs (version INTEGER PRIMARY KEY, body BLOB);
"""
_BLOB_TABLES = ("meta", "entities", "producers")
_NAMES_PER_QUERY = 500

Blobs = dict[str, bytes | None]  # None deletes


@dataclass
class Checkpoint:
    """What changed since the one before."""

    journal: int  # the last entry that it covers
    meta: dict[str, Any]
    entities: Blobs
    producers: Blobs
    alerts: list[dict[str, Any]]
    graphs: list[dict[str, Any]]
    forgotten: list[str] = field(default_factory=list)


class Checkpoints:
    """`write` may run in another thread. Reads see the last whole checkpoint."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._writer = connect(path, _SCHEMA)
        self._reader = connect(path, _SCHEMA) if path else self._writer

    def meta(self) -> dict[str, Any]:
        """The last checkpoint's `meta`, with its `journal`. Empty before the first."""
        return read_meta(self._reader, self._path)

    def producers(self) -> dict[str, bytes]:
        """Every stored producer."""
        return _read_blobs(self._reader, self._path, "SELECT * FROM producers")

    def entities(self, names: Sequence[str]) -> dict[str, bytes]:
        """Those of these entities that are stored."""
        found: dict[str, bytes] = {}
        for start in range(0, len(names), _NAMES_PER_QUERY):
            some = names[start : start + _NAMES_PER_QUERY]
            query = f"SELECT * FROM entities WHERE name IN ({','.join('?' * len(some))})"
            found |= _read_blobs(self._reader, self._path, query, some)
        return found

    def alerts(self, after: int, limit: int) -> list[dict[str, Any]]:
        """The oldest stored alerts whose id is over `after`."""
        return self._documents(
            "SELECT body FROM alerts WHERE id > ? ORDER BY id LIMIT ?", after, limit
        )

    def graph(self, version: int) -> dict[str, Any] | None:
        """One stored graph."""
        found = self._documents("SELECT body FROM graphs WHERE version = ?", version)
        return found[0] if found else None

    def stage(self, entities: Blobs) -> None:
        """Write entities into the next checkpoint's transaction, and read them back from there."""
        self._reader = self._writer
        with writing(self._writer, self._path):
            self._begin()
            self._put("entities", entities.items())

    def write(self, checkpoint: Checkpoint) -> None:
        """All of it in one transaction."""
        run, meta = self._writer.execute, checkpoint.meta | {"journal": checkpoint.journal}
        with writing(self._writer, self._path):
            self._begin()
            self._put("meta", ((k, zlib.compress(pack(v), 1)) for k, v in meta.items()))
            self._put("entities", checkpoint.entities.items())
            self._put("producers", checkpoint.producers.items())
            for entity in checkpoint.forgotten:
                run("DELETE FROM alerts WHERE entity = ?", (entity,))
            alerts = ((alert["id"], alert["entity"], pack(alert)) for alert in checkpoint.alerts)
            self._writer.executemany("INSERT OR REPLACE INTO alerts VALUES (?, ?, ?)", alerts)
            for graph in checkpoint.graphs:
                run("INSERT OR REPLACE INTO graphs VALUES (?, ?)", (graph["version"], pack(graph)))
            run("DELETE FROM alerts WHERE id <= ?", (meta["last_alert"] - MAX_ALERTS,))
            run("DELETE FROM graphs WHERE version <= ?", (meta["last_graph"] - MAX_GRAPHS,))
            run("COMMIT")
            if checkpoint.forgotten:
                run("PRAGMA wal_checkpoint(TRUNCATE)")

    def close(self) -> None:
        """Release the file. Whatever was only staged is dropped."""
        self._reader.close()
        self._writer.close()

    def _begin(self) -> None:
        if not self._writer.in_transaction:
            self._writer.execute("BEGIN IMMEDIATE")

    def _put(self, table: str, blobs: Iterable[tuple[str, bytes | None]]) -> None:
        rows = sorted(blobs)  # in the index's order, which touches fewer pages
        gone = ((name,) for name, blob in rows if blob is None)
        self._writer.executemany(f"DELETE FROM {table} WHERE name = ?", gone)
        self._writer.executemany(
            f"INSERT INTO {table} VALUES (?, ?, ?)"
            " ON CONFLICT (name) DO UPDATE SET crc = excluded.crc, body = excluded.body",
            ((name, zlib.crc32(blob), blob) for name, blob in rows if blob is not None),
        )

    def _documents(self, query: str, *values: int) -> list[dict[str, Any]]:
        with reading(self._path):
            return [unpack(body) for (body,) in self._reader.execute(query, values).fetchall()]


def read_meta(connection: sqlite3.Connection, path: Path | None) -> dict[str, Any]:
    """See `Checkpoints.meta`."""
    blobs = _read_blobs(connection, path, "SELECT * FROM meta")
    meta = {name: unpack(zlib.decompress(blob)) for name, blob in blobs.items()}
    if meta and not {"settings", "engine", "journal", "last_alert", "last_graph"} <= meta.keys():
        raise damaged(path, "part of its checkpoint is missing")
    return meta


def check_blobs(connection: sqlite3.Connection, path: Path) -> None:
    """Compare every stored blob with its checksum."""
    for table in _BLOB_TABLES:
        for _, crc, blob in connection.execute(f"SELECT * FROM {table}"):
            verified(path, f"a row of {table}", crc, blob)


def _read_blobs(
    connection: sqlite3.Connection, path: Path | None, query: str, values: Sequence[str] = ()
) -> dict[str, bytes]:
    with reading(path):
        rows = connection.execute(query, values).fetchall()
    return {name: verified(path, "a row", crc, blob) for name, crc, blob in rows}


class StoredEntities:
    """The engine's entity store: entities wait in memory until a checkpoint takes them."""

    def __init__(self, checkpoints: Checkpoints) -> None:
        self._checkpoints = checkpoints
        self.waiting: Blobs = {}
        self.sealed: Blobs = {}  # those of the checkpoint under way
        self.waiting_bytes = 0

    def get(self, names: Sequence[str]) -> Mapping[str, bytes]:
        found: Blobs = {}
        for layer in (self.sealed, self.waiting):
            found |= {name: layer[name] for name in names if name in layer}
        stored = self._checkpoints.entities([name for name in names if name not in found])
        return stored | {name: blob for name, blob in found.items() if blob is not None}

    def put(self, entities: Mapping[str, bytes]) -> None:
        self.waiting.update(entities)
        self.waiting_bytes += sum(map(len, entities.values()))

    def delete(self, name: str) -> None:
        self.waiting[name] = None

    def seal(self) -> Blobs:
        """Hand what is waiting to a checkpoint, along with what a failed one left."""
        self.sealed |= self.waiting
        self.waiting, self.waiting_bytes = {}, 0
        return self.sealed
