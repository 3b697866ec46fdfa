"""An archive as a log: the events that a service took, in the order in which it took them."""

import logging
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

from streamcat.engine.settings import Settings
from streamcat.store.archive_scrub import TOMBSTONE
from streamcat.store.entries import Close, Dated, Events, Expire, decode, has_tag, join_events
from streamcat.store.producers import events_of
from streamcat.store.segments import read_header, read_records, segments_in
from streamcat.values.batch import Batch
from streamcat.values.events import Reader

log = logging.getLogger(__name__)


def is_archive(path: str | PathLike[str]) -> bool:
    """Whether this is a folder that `serve --archive` has written to."""
    return Path(path).is_dir() and bool(segments_in(Path(path)))


def archived_settings(folder: str | PathLike[str]) -> Settings:
    """The settings under which the latest segment was written."""
    return Settings.from_dict(read_header(segments_in(Path(folder))[-1]).settings)


def archived_steps(folder: str | PathLike[str]) -> Iterator[tuple[Batch | str, float]]:
    """Each batch of events, or the name of an entity to close, with the fraction read so far.

    A batch has the channels that the service had at the time. Raises `InputError` at damage.
    """
    paths = segments_in(Path(folder))
    reached: dict[str, int] = {}  # the last entry of each epoch
    for place, path in enumerate(paths):
        header = read_header(path)
        if reached and header.epoch not in reached:
            log.warning("from %s on, the service had a restored or a new state", path)
        last = reached.setdefault(header.epoch, header.first - 1)
        if header.first > last + 1:
            log.warning(
                "the archive lacks entries %d to %d, before %s", last + 1, header.first - 1, path
            )
        for step in _steps_of(path, reached):
            yield step, (place + 0.5) / len(paths)


def _steps_of(path: Path, reached: dict[str, int]) -> Iterator[Batch | str]:
    header = read_header(path)
    inputs = Settings.from_dict(header.settings).inputs  # a change of them ends a segment
    reader = Reader(inputs)

    def entries() -> Iterator[Dated]:
        for number, body, _ in read_records(path):
            if number <= reached[header.epoch]:  # an earlier segment has it too
                continue
            reached[header.epoch] = number
            if not has_tag(body, TOMBSTONE) and (dated := decode(body, inputs, 0.0)):
                yield dated

    for entry, _ in join_events(entries(), lambda: reader):
        if isinstance(entry, Events) and (batch := events_of(entry.submissions)):
            yield batch
        elif isinstance(entry, Close) and entry.entity:
            yield entry.entity
        elif isinstance(entry, Expire):
            yield from entry.entities
