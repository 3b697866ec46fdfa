"""The kinds of entry in the journal. Everything that changes a served state is one of these.

`Durable` writes an entry to the journal, and then `State.apply` carries it out. After a crash the
same entries are read back and go through the same `apply`. On the disk an entry is a tag and plain
data, as `to_plain` spells out.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from streamcat.store.cursors import Progress
from streamcat.store.producers import Event, Stamp, Submission, submission_from
from streamcat.values.events import Reader
from streamcat.values.rules import Input

_RUN_EVENTS = 2048  # that a recovery applies at once


class Events(NamedTuple):
    """Batches of events to score. `replayed` ones are history, and their alerts page nobody."""

    submissions: Sequence[Submission]
    replayed: bool = False


class Close(NamedTuple):
    """The end of an entity's episode."""

    entity: str
    stamp: Stamp | None = None
    progress: Progress | None = None


class Forget(NamedTuple):
    """The erasure of an entity."""

    entity: str


class Tick(NamedTuple):
    """The seconds that have passed on the wall clock, for silence. None is a service's start."""

    elapsed: float | None


class Acknowledge(NamedTuple):
    """Somebody has seen these alerts. The `note` says who, and when."""

    ids: list[int]
    note: dict[str, Any]


class NewGraph(NamedTuple):
    """A Granger graph that was fitted beside the stream."""

    graph: dict[str, Any]


# `Event` is a single event, which is far quicker to write and to score than a batch of one.
Entry = Events | Event | Close | Forget | Tick | Acknowledge | NewGraph


def to_plain(entry: Entry) -> list[Any]:
    """An entry as the journal stores it."""
    match entry:
        case Event():
            return ["event", [entry.entity, entry.time, entry.values, entry.problems, entry.stamp]]
        case Events(submissions, replayed):
            return ["replayed" if replayed else "events", [one.to_plain() for one in submissions]]
        case Close(entity, stamp, progress):
            return ["close", [entity, stamp, progress]]
        case Forget(entity):
            return ["forget", entity]
        case Tick(elapsed):
            return ["tick", elapsed]
        case Acknowledge(ids, note):
            return ["acknowledge", [ids, note]]
        case NewGraph(graph):
            return ["graph", graph]


def from_plain(plain: list[Any], inputs: Sequence[Input]) -> Entry:
    """The inverse of `to_plain`, for an entry that was written under these inputs."""
    match plain:
        case ["event", event]:
            return Event.from_plain(event)
        case ["events" | "replayed" as tag, submissions]:
            names = [item.name for item in inputs]
            return Events([Submission.from_plain(s, names) for s in submissions], tag == "replayed")
        case ["close", [entity, stamp, *more]]:
            progress = Progress(*more[0]) if any(more) else None
            return Close(entity, stamp and Stamp(*stamp), progress)
        case ["forget", entity]:
            return Forget(entity)
        case ["tick", elapsed]:
            return Tick(elapsed)
        case ["acknowledge", [ids, note]]:
            return Acknowledge(ids, note)
        case ["graph", graph]:
            return NewGraph(graph)
    raise ValueError(f"the journal has an entry of the unknown kind {plain[0]!r}")


def in_runs(entries: Iterable[Entry], reader: Reader) -> Iterator[Entry]:
    """The entries, with neighbouring events joined. That changes no result, and is far quicker."""
    run: list[Submission] = []
    run_events, run_is_replayed = 0, False
    for entry in entries:
        if isinstance(entry, Event):
            entry = Events([submission_from([entry], reader)])
        count, joins_run = 0, False
        if isinstance(entry, Events):
            count = sum(len(submission.batch) for submission in entry.submissions)
            joins_run = entry.replayed == run_is_replayed and run_events + count <= _RUN_EVENTS
        if run and not joins_run:
            yield Events(run, run_is_replayed)
            run, run_events = [], 0
        if isinstance(entry, Events):
            run += entry.submissions
            run_events, run_is_replayed = run_events + count, entry.replayed
        else:
            yield entry
    if run:
        yield Events(run, run_is_replayed)
