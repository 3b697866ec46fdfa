"""Finding the slots of many names at once, several times quicker than a dict does."""

from collections.abc import Mapping, Sequence
from itertools import repeat

import numpy as np

from streamcat.channels.layout import Array
from streamcat.kernels.jit import hot
from streamcat.values.joined import join

FEWEST_NAMES = 128  # that are worth a call of the kernel

_WIDTH = 48  # bytes: a name's length, and then the name. A longer one is left to the dict
_CELLS_PER_SLOT = 4


class Lookup:
    """A cache before the dict of so many slots. A hit has been compared byte for byte.

    >>> names = [f"bed {i}" for i in range(200)]
    >>> Lookup(2).find(names, {"bed 1": 0, "bed 2": 1})[:4].tolist()
    [-1, 0, 1, -1]
    """

    def __init__(self, slots: int) -> None:
        self._cells = np.zeros(2 << (_CELLS_PER_SLOT * slots // 2).bit_length(), np.int32)
        self._spelled = np.zeros((slots + 1, _WIDTH), np.uint8)

    def find(self, names: Sequence[str], index: Mapping[str, int]) -> Array:
        """Each name's slot in the index, or -1."""
        if len(names) < FEWEST_NAMES:
            return _ask(index, names)
        data, slots = np.frombuffer(join(names) + b"\0", np.uint8), np.empty(len(names), np.int64)
        spans = np.empty((len(names), 3), np.int64)
        if not _recall(data, self._cells, self._spelled, spans, slots):
            return _ask(index, names)
        missed = (slots < 0).nonzero()[0]
        slots[missed] = _ask(index, [names[i] for i in missed.tolist()])
        _remember(data, self._cells, self._spelled, spans[missed], slots[missed])
        return slots

    def drop(self, slots: Array) -> None:
        """These slots have lost their names."""
        self._spelled[slots] = 0


def _ask(index: Mapping[str, int], names: Sequence[str]) -> Array:
    return np.fromiter(map(index.get, names, repeat(-1)), np.int64, len(names))


@hot
def _recall(data: Array, cells: Array, spelled: Array, spans: Array, slots: Array) -> bool:
    """Fill `slots`, and `spans` with each name's start, size and cell. False if one holds a 0."""
    count, start, digest = 0, 0, np.uint64(0)
    for i in range(len(data)):
        if data[i]:
            digest = (digest + np.uint64(data[i])) * np.uint64(0x9E3779B97F4A7C15)
            continue
        if count == len(spans):
            return False
        cell = np.int64(digest >> np.uint64(32)) & (len(cells) - 1)
        spans[count, 0], spans[count, 1], spans[count, 2] = start, i - start, cell
        count, start, digest = count + 1, i + 1, np.uint64(0)
    for n in range(count):  # apart from the rest, so that the waits for memory overlap
        slots[n] = cells[spans[n, 2]]
    for n in range(count):
        name = data[spans[n, 0] : spans[n, 0] + spans[n, 1]]
        if not _is_spelled(spelled[slots[n]], name):
            second = cells[spans[n, 2] ^ 1]
            slots[n] = second if _is_spelled(spelled[second], name) else -1
    return True


@hot
def _is_spelled(entry: Array, name: Array) -> bool:
    if entry[0] != len(name) or not len(name):
        return False
    differ = 0
    for i in range(len(name)):
        differ |= entry[1 + i] ^ name[i]
    return not differ


@hot
def _remember(data: Array, cells: Array, spelled: Array, spans: Array, slots: Array) -> None:
    """A name takes its cell, and whoever had that moves to the one beside it."""
    for n in range(len(slots)):
        start, size, cell = spans[n, 0], spans[n, 1], spans[n, 2]
        if slots[n] >= 0 and size < _WIDTH:
            if cells[cell]:
                cells[cell ^ 1] = cells[cell]
            cells[cell], spelled[slots[n], 0] = slots[n], size
            for i in range(size):
                spelled[slots[n], 1 + i] = data[start + i]
