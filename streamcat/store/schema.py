"""The tables of the checkpoint file, and the way to them from format 1."""

import sqlite3
import zlib

from streamcat.engine.codec import pack, unpack
from streamcat.store.sqlite import rewrite, tables

CREDITS = 16  # the batches that a producer may have unanswered, and so the replies kept for it

# Names are apart from the entities' bulk, so that erasing one rewrites only small tables.
_SINCE_FORMAT_2 = """
CREATE TABLE names (name TEXT PRIMARY KEY, id INTEGER) WITHOUT ROWID;
CREATE TABLE entities (id INTEGER PRIMARY KEY, crc INTEGER, body BLOB);
CREATE TABLE replies (name TEXT PRIMARY KEY, crc INTEGER, body BLOB);
"""
SCHEMA = f"""
CREATE TABLE meta (name TEXT PRIMARY KEY, crc INTEGER, body BLOB);
CREATE TABLE producers (name TEXT PRIMARY KEY, crc INTEGER, body BLOB);
CREATE TABLE alerts (id INTEGER PRIMARY KEY, entity TEXT, body BLOB);
CREATE TABLE graphs (version INTEGER PRIMARY KEY, body BLOB);
{_SINCE_FORMAT_2}"""

_MOVE_ENTITIES = """
BEGIN IMMEDIATE;
INSERT INTO names SELECT name, rowid FROM old_entities WHERE rowid <= {upto:d};
INSERT INTO entities SELECT rowid, crc, body FROM old_entities WHERE rowid <= {upto:d};
DELETE FROM old_entities WHERE rowid <= {upto:d};
COMMIT;
"""
_ENTITIES_PER_MOVE = 2000


def reply_key(producer: str, seq: int) -> str:
    """A kept reply's name. Each producer has `CREDITS` of them, which it uses in turn."""
    return f"{producer}/{seq % CREDITS}"


def migrate(connection: sqlite3.Connection) -> None:
    """Bring a file up to date, in small transactions: it needs little room, and can be resumed."""
    if "names" not in tables(connection):
        connection.executescript(
            f"BEGIN IMMEDIATE; ALTER TABLE entities RENAME TO old_entities; {_SINCE_FORMAT_2}"
        )
        _move_replies(connection)
        rewrite(connection, "producers")
        connection.execute("COMMIT")
    if "old_entities" in tables(connection):
        query = "SELECT min(rowid) FROM old_entities"
        while (first := connection.execute(query).fetchone()[0]) is not None:
            connection.executescript(_MOVE_ENTITIES.format(upto=first + _ENTITIES_PER_MOVE - 1))
        connection.execute("DROP TABLE old_entities")


def _move_replies(connection: sqlite3.Connection) -> None:
    """A producer's row held its replies, and now only lists them."""

    def put(table: str, name: str, blob: bytes) -> None:
        row = (name, zlib.crc32(blob), blob)
        connection.execute(f"INSERT OR REPLACE INTO {table} VALUES (?, ?, ?)", row)

    for (name,) in connection.execute("SELECT name FROM producers").fetchall():
        query = "SELECT crc, body FROM producers WHERE name = ?"
        crc, blob = connection.execute(query, (name,)).fetchone()
        if zlib.crc32(blob) != crc:
            continue  # it is refused when it is read
        last, active_at, replies = unpack(blob)
        for seq, _, reply in replies:
            put("replies", reply_key(name, seq), reply)
        listed = [(seq, digest, len(reply)) for seq, digest, reply in replies]
        put("producers", name, pack([last, active_at, listed]))
