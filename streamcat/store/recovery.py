"""The journal's entries as the steps of a recovery."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from streamcat.engine.settings import Settings
from streamcat.store.producers import Event, Submission, submission_from
from streamcat.values.events import Reader

_RUN_EVENTS = 2048


class Step(NamedTuple):
    """One entry, or a run of entries of events."""

    kind: str
    content: Any  # for a run, its submissions
    last_entry: int = 0  # how many of them come from its last entry


def steps(entries: Iterator[Any], settings: Settings) -> Iterator[Step]:
    """Batching changes no result, so small entries are applied together, which is far quicker."""
    names, reader = [item.name for item in settings.inputs], Reader(settings.inputs)
    run, events = Step("", []), 0
    for kind, content in entries:
        fresh = []
        if kind == "event":
            kind, fresh = "events", [submission_from([Event.from_plain(content)], reader)]
        elif kind in ("events", "replayed"):
            fresh = [Submission.from_plain(plain, names) for plain in content]
        count = sum(len(submission.batch) for submission in fresh)
        if run.content and (kind != run.kind or events + count > _RUN_EVENTS):
            yield run
            run, events = Step("", []), 0
        if fresh:
            run.content.extend(fresh)
            run, events = Step(kind, run.content, len(fresh)), events + count
        else:
            yield Step(kind, content)
    if run.content:
        yield run
