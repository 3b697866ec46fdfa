"""How large results are, known before they are made. Each figure errs on the high side."""

import heapq
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

from streamcat.engine.engine import Engine
from streamcat.engine.results import Results
from streamcat.engine.settings import Settings
from streamcat.values.batch import Batch, Items, Text
from streamcat.values.limits import MAX_TEXT_BYTES

_COLUMN_COPIES = 6  # in the engine, as a kept reply, and as a message
_PLAIN_COPIES = 3  # msgpack's buffer grows by doubling, and is then copied


class EventSize(NamedTuple):
    """The bytes of one event's result."""

    columns: int
    plain: int  # as a map in a message, which spells out every listed label
    objects: int  # as Python's dicts

    @classmethod
    def listing(cls, channels: Iterable[Sequence[int]]) -> Self:
        """Given the bytes of each label that each channel lists."""
        columns, plain, objects = 40, 140, 700
        for labels in channels:
            columns += 100 + 8 * len(labels)
            plain += 200 + sum(labels) + 12 * len(labels) + max(labels, default=0)
            objects += 900 + 70 * len(labels)
        return cls(columns, plain, objects)

    @classmethod
    def at_worst(cls, settings: Settings) -> Self:
        """Under these settings, whatever the events."""
        return cls.listing(
            [MAX_TEXT_BYTES] * (len(channel.edges) + 1 if channel.edges else settings.max_labels)
            for channel in settings.channels
        )

    @classmethod
    def of(cls, results: Results) -> Self:
        """For the last of these results."""
        sets = (channel.label_sets for channel in results.channels.values())
        return cls.listing(lengths(own[-1] if own else ()) for own in sets)

    def memory(self, as_columns: bool) -> int:
        """What it takes on its way from the engine to a reply."""
        plain = 0 if as_columns else self.objects + _PLAIN_COPIES * self.plain
        return _COLUMN_COPIES * self.columns + plain


def reply_memory(engine: Engine, batch: Batch, as_columns: bool) -> tuple[int, int]:
    """The bytes that scoring and answering a batch would take: for each event, and for its text."""
    channels, label_sets = [], 0
    for name, listed in engine.listed().items():
        sizes, column = lengths(listed), batch.channels.get(name)
        if isinstance(column, Text):
            every = sizes + lengths(set(column.compact().values).difference(listed))
            sizes = heapq.nlargest(engine.settings.max_labels, every)
            label_sets += (1 + len(sizes) - len(listed)) * sum(sizes)  # one for each new label
        elif isinstance(column, Items):  # each item is named twice, and so are ten likely ones
            longest = max(lengths(column.labels.compact().values), default=0)
            sizes = [longest] * (10 + 2 * math.ceil(len(column.labels) / max(len(column), 1)))
        channels.append(sizes)
    text = label_sets + sum(lengths(batch.entity.values))
    return EventSize.listing(channels).memory(as_columns), _PLAIN_COPIES * text


def lengths(texts: Iterable[str]) -> list[int]:
    """In bytes."""
    return list(map(len, map(str.encode, texts)))
