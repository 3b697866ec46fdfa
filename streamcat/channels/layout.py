"""What a kind of channel must provide to take part in the engine.

All of a processor's data is named arrays, which the engine stores, moves and sums without
knowing what they mean:

- *state* has one row per entity. A row of zeros is an entity that has seen nothing.
- *population* is frozen while events are stepped, and changes only in `merge`.
- *statistics* are int64 sums. Integer addition is exact in any order, so the statistics of key
  groups add up to the same bits however they are spread over workers and batches. Those
  whose name starts with `SCORE` feed the summary instead of the population, and outlast merges.
"""

from collections.abc import Callable
from hashlib import blake2b
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streamcat.kernels.simd import aligned_zeros

Array = NDArray[Any]
Arrays = dict[str, Array]
Layout = dict[str, tuple[DTypeLike, tuple[int, ...]]]

SCORE = "score."


class Events(NamedTuple):
    """What every channel may know of the E events being stepped."""

    row: NDArray[np.int64]  # (E,) the entity's row in the state arrays
    key: NDArray[np.uint64]  # (E,) the entity's hash, from which its random numbers derive
    context: NDArray[np.uint8]  # (E, channels) each channel's latest code, this event included


Step = Callable[[Events, Arrays], Arrays]


class Processor(Protocol):
    """The models of one channel. It holds settings only, so any worker can have a copy."""

    def new_population(self) -> Arrays:
        """The population model before any event."""

    def state_layout(self, population: Arrays) -> Layout:
        """The type and shape of one entity's arrays."""

    def statistics_layout(self, population: Arrays) -> Layout:
        """The int64 arrays that a step adds to."""

    def bind(self, state: Arrays, population: Arrays, statistics: Arrays) -> Step:
        """The function that scores, learns and forecasts on these arrays, in one kernel call.

        It takes the channel's values and returns columns with a row per event. Among them are `p`
        and `tail`, both NaN where the event lacks the channel, and `evidence`, a likelihood ratio
        against the forecast whose expectation is at most 1.
        """

    def merge(self, population: Arrays, statistics: Arrays) -> None:
        """Fold the statistics gathered since the last merge into the population, in place."""

    def describe(self, entity: Arrays, population: Arrays) -> dict[str, Any]:
        """One entity's forecast and parameters as plain data."""


def zeros(layout: Layout, *leading: int) -> Arrays:
    """Allocate a layout, with optional leading axes."""
    return {
        name: aligned_zeros((*leading, *shape), dtype) for name, (dtype, shape) in layout.items()
    }


def widen(arrays: Arrays, layout: Layout, *leading: int) -> Arrays:
    """The arrays in a layout at least as large, padded with zeros. Unchanged ones are shared."""
    wider = {}
    for name, (dtype, shape) in layout.items():
        old = arrays.get(name)
        if old is not None and old.shape == (*leading, *shape):
            wider[name] = old
            continue
        wider[name] = aligned_zeros((*leading, *shape), dtype)
        if old is not None:
            wider[name][corner(old.shape)] = old
    return wider


def corner(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The index of the leading block of this shape."""
    return tuple(map(slice, shape))


def stable_hash(text: str) -> int:
    """64 bits that are the same in every process and release."""
    digest = blake2b(text.encode("utf-8", "surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little")
