"""An archive as a log: the events that a service took, in the order in which it took them."""

from collections.abc import Callable, Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from streamcat.config.channel import Channel
from streamcat.engine.settings import Settings
from streamcat.errors import InputError
from streamcat.store.archive_scrub import TOMBSTONE
from streamcat.store.entries import Close, Dated, Events, Expire, decode, has_tag, join_events
from streamcat.store.producers import events_of
from streamcat.store.segments import read_header, read_records, segments_in
from streamcat.values.batch import Batch, Column, Problem
from streamcat.values.checks import did_you_mean
from streamcat.values.events import Reader, batch_from_events


def is_archive(path: str | PathLike[str]) -> bool:
    """Whether this is a folder that `serve --archive` has written to."""
    return Path(path).is_dir() and bool(segments_in(Path(path)))


def archived_settings(folder: str | PathLike[str]) -> Settings:
    """The settings under which the latest segment was written."""
    return Settings.from_dict(read_header(segments_in(Path(folder))[-1]).settings)


def archived_steps(
    folder: str | PathLike[str], channels: Sequence[Channel], notice: Callable[[str], None]
) -> Iterator[tuple[Batch | str, float]]:
    """Each batch of events, or the name of an entity to close, with the fraction read so far.

    The batches have exactly these `channels`. `notice` is told of gaps, and of channels that the
    service did not have at the time. Raises `InputError` at damage.
    """
    paths = segments_in(Path(folder))
    sizes = [path.stat().st_size for path in paths]
    _check_known(channels, paths)
    reached: dict[str, int] = {}  # the last entry of each epoch
    for place, path in enumerate(paths):
        header = read_header(path)
        if reached and header.epoch not in reached:
            notice(f"from {path.name} on, the service had a restored or a new state")
        last = reached.setdefault(header.epoch, header.first - 1)
        if header.first > last + 1:
            notice(f"it lacks entries {last + 1:,} to {header.first - 1:,}, before {path.name}")
        fraction = (sum(sizes[:place]) + sizes[place] / 2) / sum(sizes)
        inputs = Settings.from_dict(header.settings).inputs
        for step in _steps_of(path, reached):
            if isinstance(step, Batch):
                step = _with_channels(step, inputs, channels, notice)
            yield step, fraction


def _check_known(channels: Sequence[Channel], paths: list[Path]) -> None:
    all_inputs = (Settings.from_dict(read_header(path).settings).inputs for path in paths)
    known = {item.name for inputs in all_inputs for item in inputs}
    for name in (channel.name for channel in channels if channel.name not in known):
        raise InputError(
            f"the archive has no {name!r}{did_you_mean(name, known)}: it keeps only the values"
            f" that the service was set to read, which are {', '.join(sorted(known))}"
        )


def _with_channels(
    batch: Batch,
    inputs: Sequence[Channel],
    channels: Sequence[Channel],
    notice: Callable[[str], None],
) -> Batch:
    """A batch that was stored under `inputs`, as if it had been sent under other `channels`."""
    stored, columns, marks = {item.name: item for item in inputs}, {}, {}
    for channel in channels:
        name = channel.name
        if name not in stored:
            notice(f"the service did not always have {name!r}, so some events lack it")
            columns[name] = _read_again([None] * len(batch), channel)[0]
        elif stored[name] == channel:
            columns[name] = batch.channels[name]
        else:
            columns[name], problems = _read_again(batch.channels[name].tolist(), channel)
            if problems:
                notice(f"some values of {name!r} cannot be used under the new settings")
        if name in batch.marks:
            marks[name] = batch.marks[name]
    return Batch(batch.entity, batch.time, columns, marks)


def _read_again(values: list[Any], channel: Channel) -> tuple[Column, list[Problem]]:
    events = [{"entity": "any", "channels": {channel.name: value}} for value in values]
    batch, problems, _ = batch_from_events(events, [channel])
    return batch.channels[channel.name], problems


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
