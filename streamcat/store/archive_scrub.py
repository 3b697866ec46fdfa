"""Taking a forgotten entity out of an archive.

In place of the `Forget` entry, the archive keeps a *tombstone*: a digest of the name. A restore
uses it to forget the entity in an older backup too.
"""

import hashlib
import mmap
import os
from pathlib import Path
from typing import Any

import numpy as np

from streamcat.channels.layout import stable_hash
from streamcat.engine.codec import pack, unpack
from streamcat.store.journal import VOID
from streamcat.store.member import Sealed
from streamcat.store.producers import Submission
from streamcat.store.segments import read_header, read_records, record, segments_in
from streamcat.store.sqlite import sync

TOMBSTONE = "forgotten"  # the tag of its entry


def name_digest(entity: str) -> str:
    """What stands for a forgotten entity. Whoever knows the name can recognise it."""
    return hashlib.sha256(entity.encode()).hexdigest()


def scrub_archive(folder: Path, entity: str) -> None:
    """Rewrite each segment that holds the entity's name. A segment changes whole or not at all."""
    name, key = entity.encode(), stable_hash(entity).to_bytes(8, "little")  # lessons have the key
    for path in segments_in(folder):
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as content:
            if content.find(name) < 0 and content.find(key) < 0:
                continue
        draft, before = path.with_suffix(".new"), path.stat()
        try:
            draft.touch(0o600)
            with draft.open("wb") as copy:
                copy.write(read_header(path).to_bytes())
                for number, body, _ in read_records(path):
                    has_it = name in body or key in body
                    copy.write(record(number, _without(body, entity) if has_it else body))
            os.utime(draft, ns=(before.st_atime_ns, before.st_mtime_ns))  # its age is unchanged
            sync(draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    sync(folder)


def _without(body: bytes, entity: str) -> bytes:
    tag, content, *written_at = unpack(body)
    if tag == "event" and content[0] == entity:
        return VOID
    if tag in ("events", "replayed"):
        content = [_submission_without(plain, entity) for plain in content]
    elif tag == "close" and content[0] == entity:
        content[0] = ""  # closes nobody, and still moves the sender's cursors
    elif tag == "expire":
        content = [name for name in content if name != entity]
    elif tag == "learn":
        content[2] = pack(Sealed.from_plain(unpack(content[2])).without(entity))
    elif tag == "parcel":
        content[0] = b""  # it has been delivered, and its shards' archives have its events
    elif tag == "shard alerts":
        content[3] = [own if own and own["entity"] != entity else None for own in content[3]]
    return pack([tag, content, *written_at])


def _submission_without(plain: list[Any], entity: str) -> list[Any]:
    channels = [str(place) for place in range(len(plain[0]) - 2)]  # after the entity and the time
    submission = Submission.from_plain(plain, channels)
    batch, problems, dropped, *_ = submission
    if entity not in batch.entity.values:
        return plain
    gone = batch.entity.codes == batch.entity.values.index(entity)
    rows_in_request = np.delete(np.arange(len(batch) + len(dropped)), dropped)
    rows = set(rows_in_request[gone].tolist())
    return submission._replace(
        batch=batch[~gone].compact(),
        problems=[problem for problem in problems if problem.row not in rows],
        dropped=sorted(rows.union(dropped)),
    ).to_plain()
