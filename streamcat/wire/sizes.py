"""How large results are, known before they are made. Each figure errs on the high side."""

import heapq
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.results.events import Results
from streamcat.results.reasons import REASONS
from streamcat.values.batch import Batch, Items, Text
from streamcat.values.joined import join
from streamcat.values.limits import MAX_TEXT_BYTES

_COLUMN_COPIES = 6  # in the engine, as a kept reply, and as a message
_PLAIN_COPIES = 3  # msgpack's buffer grows by doubling, and is then copied


class EventSize(NamedTuple):
    """The bytes of one event's result."""

    columns: int
    plain: int  # as a map in a message, which spells out every listed label
    objects: int  # as Python's dicts

    @classmethod
    def listing(cls, channels: Iterable[Sequence[int]], risks: int) -> Self:
        """Given the bytes of each label that each channel lists, and the number of risks."""
        columns, plain, objects, longest = 40, 140, 700, 0
        for labels in channels:
            longest = max([longest, *labels])
            columns += 100 + 8 * len(labels)
            plain += 200 + sum(labels) + 12 * len(labels) + max(labels, default=0)
            objects += 900 + 70 * len(labels)
        entries = risks + (risks > 0)  # the first may also be among `risks`
        words = entries * REASONS * (150 + longest)  # each reason may quote a label
        return cls(columns + 160 * entries, plain + words, objects + 1000 * entries + words)

    @classmethod
    def at_worst(cls, settings: Settings) -> Self:
        """Under these settings, whatever the events."""
        counts = (len(c.edges) + 1 if c.edges else settings.max_labels for c in settings.channels)
        return cls.listing(([MAX_TEXT_BYTES] * count for count in counts), len(settings.risks))

    @classmethod
    def of(cls, results: Results) -> Self:
        """For the last of these results."""
        channels = (
            lengths(channel.label_sets[-1]) if channel.label_sets else _items(channel.value)
            for channel in results.channels.values()
        )
        return cls.listing(channels, len(results.risks) or bool(results.risk))

    def memory(self, as_columns: bool) -> int:
        """What it takes on its way from the engine to a reply."""
        plain = 0 if as_columns else self.objects + _PLAIN_COPIES * self.plain
        return _COLUMN_COPIES * self.columns + plain


def reply_memory(engine: EngineCore, batch: Batch, as_columns: bool) -> tuple[int, int]:
    """The bytes that scoring and answering a batch would take: for each event, and for its text."""
    channels, label_sets = [], 0
    for name, listed in engine.queries.listed().items():
        sizes, column = lengths(listed), batch.channels.get(name)
        if isinstance(column, Text):
            every = sizes + lengths(set(column.compact().values).difference(listed))
            sizes = heapq.nlargest(engine.settings.max_labels, every)
            label_sets += (1 + len(sizes) - len(listed)) * sum(sizes)  # one for each new label
        channels.append(sizes + _items(column))
    text = label_sets + len(join(batch.entity.values))
    return EventSize.listing(channels, len(engine.settings.risks)).memory(
        as_columns
    ), _PLAIN_COPIES * text


def _items(column: object) -> list[int]:
    """What a basket's result lists: each item twice, and ten likely ones."""
    if not isinstance(column, Items):
        return []
    longest = max(lengths(column.labels.compact().values), default=0)
    return [longest] * (10 + 2 * math.ceil(len(column.labels) / max(len(column), 1)))


def lengths(texts: Iterable[str]) -> list[int]:
    """In bytes."""
    return list(map(len, map(str.encode, texts)))
