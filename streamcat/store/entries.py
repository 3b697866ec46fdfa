"""The kinds of entry in the journal. Everything that changes a served state is one of these.

`Durable` writes an entry to the journal, and then `State.apply` carries it out. After a crash, and
on a standby, the same entries are read back and go through the same `apply`. On the disk an entry
is a tag, plain data, and the time on the wall clock at which it was written.

A new kind needs a class here, a case in `to_plain` and in `from_plain`, and one in `State.apply`.
If it names an entity, it also needs one in `archive_scrub.py`, so that `forget` reaches it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from streamcat.engine.codec import pack, unpack
from streamcat.engine.settings import Settings
from streamcat.errors import StateError
from streamcat.store.cursors import Progress
from streamcat.store.lineage import Run
from streamcat.store.member import Place
from streamcat.store.producers import Event, Stamp, Submission, submission_from
from streamcat.values.events import Reader
from streamcat.values.rules import Input

_JOINED_EVENTS = 2048  # that a recovery or a standby scores at once


class Events(NamedTuple):
    """Batches of events to score. `replayed` ones are history, and their alerts page nobody."""

    submissions: Sequence[Submission]
    replayed: bool = False
    written_at: Sequence[float] = ()  # of each submission, where several entries were joined

    @property
    def is_partitioned(self) -> bool:
        """Whether they come from a source whose partitions may be read one after another."""
        moved = (name for one in self.submissions if one.progress for name in one.progress.cursors)
        return any(name.startswith("kafka/") for name in moved)


class Close(NamedTuple):
    """The end of an entity's episode."""

    entity: str
    stamp: Stamp | None = None
    progress: Progress | None = None


class Expire(NamedTuple):
    """The end of the episodes of entities that have long been idle."""

    entities: list[str]


class Forget(NamedTuple):
    """The erasure of an entity."""

    entity: str


class Tick(NamedTuple):
    """The seconds that have passed on the wall clock, for silence. None is a service's start."""

    elapsed: float | None


class Acknowledge(NamedTuple):
    """Somebody has seen these alerts. The `note` says who and when, and None undoes that."""

    ids: list[int]
    note: dict[str, Any] | None


class Rearm(NamedTuple):
    """Each limit that is still broken is to alert once more, as after a restore."""


class NewGraph(NamedTuple):
    """A Granger graph that was fitted beside the stream."""

    graph: dict[str, Any]


class NewSettings(NamedTuple):
    """A change of the settings. The archive needs those `before` to read the earlier entries."""

    before: Settings
    after: Settings


class UseModel(NamedTuple):
    """A change to the model in a file. `token` tells a request that comes again from a new one."""

    file: bytes
    by: str
    token: str


class Exchange(NamedTuple):
    """A shard adopts the learner's packed `Bulletin`, if there is one. See `member.py`."""

    bulletin: bytes | None


class Learn(NamedTuple):
    """The learner takes a shard's packed `Sealed` lessons."""

    shard: int
    epoch: str
    sealed: bytes


class Parcel(NamedTuple):
    """The gateway moves cursors, and promises to deliver a request. See `gateway_book.py`."""

    request: bytes
    stamp: Stamp | None
    progress: Progress | None


class Delivered(NamedTuple):
    """The shards have the parcels with these numbers."""

    numbers: list[int]


class ShardAlerts(NamedTuple):
    """The gateway copies a shard's alerts up to an id. None stands for a forgotten entity's."""

    shard: int
    epoch: str
    upto: int
    alerts: list[dict[str, Any] | None]


class Check(NamedTuple):
    """The primary's `State.digest` for this entity, which a standby compares with its own."""

    entity: str | None
    digest: int


class Padding(NamedTuple):
    """Bytes that change nothing. They test whether the disk, or the standby, takes entries."""

    size: int


# `Event` is a single event, which is far quicker to write and to score than a batch of one.
# `Run` says that a node of a pair has begun to write as the primary.
# `Place` makes a new state a part of a sharded one.
Entry = (
    Events
    | Event
    | Close
    | Expire
    | Forget
    | Tick
    | Acknowledge
    | Rearm
    | NewGraph
    | NewSettings
    | UseModel
    | Place
    | Exchange
    | Learn
    | Parcel
    | Delivered
    | ShardAlerts
    | Run
    | Check
    | Padding
)
Dated = tuple[Entry, float]  # an entry, and when it was written

# These reach into what a checkpoint is copying, so none may be under way when they are applied.
SWEEPING = (Forget, NewSettings, UseModel)
_SWEEPING_TAGS = (pack("forget"), pack("settings"), pack("model"))
# The tags of the kinds whose data is simply their fields.
_TAGS: dict[Any, str] = {
    **{Place: "place", Exchange: "exchange", Learn: "learn"},
    **{Parcel: "parcel", Delivered: "delivered", ShardAlerts: "shard alerts"},
}
_KINDS = {tag: kind for kind, tag in _TAGS.items()}


def to_plain(entry: Entry) -> list[Any]:
    """An entry's tag and data."""
    match entry:
        case Event():
            return ["event", [entry.entity, entry.time, entry.values, entry.problems, entry.stamp]]
        case Events(submissions, replayed):
            return ["replayed" if replayed else "events", [one.to_plain() for one in submissions]]
        case Close(entity, stamp, progress):
            return ["close", [entity, stamp, progress]]
        case Expire(entities):
            return ["expire", entities]
        case Forget(entity):
            return ["forget", entity]
        case Tick(elapsed):
            return ["tick", elapsed]
        case Acknowledge(ids, note):
            return ["acknowledge", [ids, note]]
        case Rearm():
            return ["rearm", None]
        case NewGraph(graph):
            return ["graph", graph]
        case NewSettings(before, after):
            return ["settings", [before.to_dict(), after.to_dict()]]
        case UseModel(file, by, token):
            return ["model", [file, by, token]]
        case Run(first, token, term):
            return ["run", [first, token, term]]
        case Check(entity, digest):
            return ["check", [entity, digest]]
        case Padding(size):
            return ["padding", bytes(size)]
    return [_TAGS[type(entry)], list(entry)]


def from_plain(plain: list[Any], inputs: Sequence[Input]) -> Entry:
    """The inverse of `to_plain`, for an entry that was written under these inputs."""
    match plain[:2]:
        case ["event", event]:
            return Event.from_plain(event)
        case ["events" | "replayed" as tag, submissions]:
            names = [item.name for item in inputs]
            return Events([Submission.from_plain(s, names) for s in submissions], tag == "replayed")
        case ["close", [entity, stamp, *later_fields]]:  # format 1 has no progress
            progress = Progress(*later_fields[0]) if any(later_fields) else None
            return Close(entity, stamp and Stamp(*stamp), progress)
        case ["expire", entities]:
            return Expire(entities)
        case ["forget", entity]:
            return Forget(entity)
        case ["tick", elapsed]:
            return Tick(elapsed)
        case ["acknowledge", [ids, note]]:
            return Acknowledge(ids, note)
        case ["rearm", _]:
            return Rearm()
        case ["graph", graph]:
            return NewGraph(graph)
        case ["settings", [before, after]]:
            return NewSettings(Settings.from_dict(before), Settings.from_dict(after))
        case ["model", change]:
            return UseModel(*change)
        case ["run", run]:
            return Run(*run)
        case ["check", [entity, digest]]:
            return Check(entity, digest)
        case ["padding", zeros]:
            return Padding(len(zeros))
        case ["parcel", [request, stamp, progress]]:
            return Parcel(request, stamp and Stamp(*stamp), progress and Progress(*progress))
        case [tag, fields] if tag in _KINDS:
            return _KINDS[tag](*fields)
    raise StateError(f"the journal has an entry of the kind {plain[0]!r}; upgrade streamcat")


def decode(body: bytes, inputs: Sequence[Input], undated: float) -> Dated | None:
    """A stored entry, or None for a void one. Earlier releases left theirs `undated`."""
    plain = unpack(body)
    if plain is None:
        return None
    return from_plain(plain, inputs), plain[2] if len(plain) > 2 else undated


def has_tag(body: bytes, tag: str) -> bool:
    """Whether a stored entry is of this kind, without unpacking all of it."""
    return body.startswith(pack(tag), 1)


def is_sweeping(body: bytes) -> bool:
    """Whether a stored entry is one of the `SWEEPING` kinds."""
    return body.startswith(_SWEEPING_TAGS, 1)


def join_events(entries: Iterable[Dated], reader: Callable[[], Reader]) -> Iterator[Dated]:
    """The entries, with neighbouring events joined. That changes no result, and is far quicker.

    `reader` gives the engine's reader, which a change of settings among the entries replaces.
    """
    submissions: list[Submission] = []
    times: list[float] = []
    events, replayed, partitioned = 0, False, False
    for entry, written_at in entries:
        if isinstance(entry, Event):
            entry = Events([submission_from([entry], reader())])
        count, fits = 0, False
        if isinstance(entry, Events):
            count = sum(len(submission.batch) for submission in entry.submissions)
            is_alike = (entry.replayed, entry.is_partitioned) == (replayed, partitioned)
            fits = is_alike and events + count <= _JOINED_EVENTS
        if submissions and not fits:
            yield Events(submissions, replayed, times), times[-1]
            submissions, times, events = [], [], 0
        if isinstance(entry, Events):
            submissions += entry.submissions
            times += [written_at] * len(entry.submissions)
            events, replayed, partitioned = events + count, entry.replayed, entry.is_partitioned
        else:
            yield entry, written_at
    if submissions:
        yield Events(submissions, replayed, times), times[-1]
