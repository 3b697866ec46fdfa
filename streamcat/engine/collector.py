"""Putting together the arrays that come from several workers or segments."""

from collections.abc import Callable, Container, Sequence
from functools import reduce
from itertools import repeat

import numpy as np

from streamcat.channels.layout import ITEM, Array, take
from streamcat.channels.part import LARGEST
from streamcat.engine.model import Parts

_LARGE_EVENTS = 2048


def add_up(answers: Sequence[Parts]) -> Parts:
    """The sum of the workers' statistics."""
    return _combine(
        answers, lambda name, arrays: reduce(np.maximum if LARGEST in name else np.add, arrays)
    )


def interleave(answers: Sequence[Parts], picks: Sequence[Array]) -> Parts:
    """Columns in event order, given which events each worker had."""
    if len(answers) == 1:
        return answers[0]
    places = np.concatenate(picks)
    order = np.empty_like(places)
    order[places] = np.arange(len(places))
    joined = _combine(answers, lambda _, arrays: np.concatenate(arrays))
    return {part: take(own, order) for part, own in joined.items()}


class Collector:
    """A batch's columns, filled one segment after another.

    Those with a value per label are padded with zeros as labels are added.
    """

    def __init__(self, size: int) -> None:
        self._size, self._filled = size, 0
        self._columns: Parts = {}
        self._items: dict[tuple[str, str], list[Array]] = {}

    def reserve(self, like: Parts, count: int, passing: Container[str]) -> Parts:
        """Columns for the next `count` events, which `add` need not copy. It keeps no `passing`."""
        apart = {p: {n: a for n, a in own.items() if n in passing} for p, own in like.items()}
        self._fit(
            {p: {n: a for n, a in own.items() if n not in passing} for p, own in like.items()}
        )
        rows, segment = slice(self._filled, self._filled + count), _allocate(apart, count)
        for part, own in like.items():
            segment[part] |= {n: self._columns[part][n][rows] for n in own if n not in passing}
        return segment

    def add(self, segment: Parts, count: int) -> None:
        """Take the columns of the next `count` events."""
        if count == self._size and not self._columns:
            self._columns = {p: {n: a.copy() for n, a in own.items()} for p, own in segment.items()}
            return
        self._fit(segment)
        rows = slice(self._filled, self._filled + count)
        for part, own in segment.items():
            for name, array in own.items():
                if name.startswith(ITEM):
                    self._items.setdefault((part, name), []).append(array.copy())
                else:
                    self._columns[part][name][rows] = array  # numpy skips a copy onto itself
        self._filled += count

    def result(self) -> Parts:
        """All the columns."""
        for (part, name), pieces in self._items.items():
            self._columns[part][name] = np.concatenate(pieces)
        return self._columns

    def _fit(self, like: Parts) -> None:
        self._columns = self._columns or _allocate(like, self._size)
        for part, own in like.items():
            columns = self._columns[part]
            for name, array in own.items():
                if name.startswith(ITEM) or array.ndim == 1:
                    continue
                if more := array.shape[1] - columns[name].shape[1]:
                    columns[name] = np.pad(columns[name], ((0, 0), (0, more)))


def _allocate(like: Parts, size: int) -> Parts:
    """Empty columns for so many events, but for those that have a row for each item.

    Large ones share one block, which the system can give in huge pages: far fewer faults.
    """
    wanted = [
        (p, n, a) for p, own in like.items() for n, a in own.items() if not n.startswith(ITEM)
    ]
    columns: Parts = {part: {} for part in like}
    sizes = [size * array[0].nbytes for *_, array in wanted] if size >= _LARGE_EVENTS else []
    blocks = np.split(np.empty(sum(sizes), np.uint8), np.cumsum(sizes)) if sizes else repeat(None)
    for (part, name, array), block in zip(wanted, blocks, strict=False):
        columns[part][name] = np.ndarray((size, *array.shape[1:]), array.dtype, block)
    return columns


def _combine(many: Sequence[Parts], how: Callable[[str, list[Array]], Array]) -> Parts:
    if len(many) == 1:
        return many[0]
    return {
        part: {name: how(name, [one[part][name] for one in many]) for name in own}
        for part, own in many[0].items()
    }
