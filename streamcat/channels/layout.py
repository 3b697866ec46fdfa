"""Named arrays, which the engine stores, moves and sums without knowing what they mean.

A `Layout` gives the type and shape of each array for one entity or one event. `Arrays` are the
arrays themselves, usually with a leading axis of entities or events.
"""

import math
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streamcat.kernels.simd import aligned_zeros
from streamcat.values.batch import Selection, places_of
from streamcat.values.limits import MAX_ITEMS

Array = NDArray[Any]
Arrays = dict[str, Array]
Layout = dict[str, tuple[DTypeLike, tuple[int, ...]]]

# An input or output so named has a row for each item, and not for each event. The one named `size`
# beside it says how many items each event has.
ITEM = "item."
_USUAL_ITEMS = 16  # for each event


def take(arrays: Arrays, events: Selection) -> Arrays:
    """The inputs or outputs of some events."""
    return {
        name: array[places_of(arrays["size"], events) if name.startswith(ITEM) else events]
        for name, array in arrays.items()
    }


def zeros(layout: Layout, *leading: int) -> Arrays:
    """Allocate a layout, with optional leading axes."""
    return {
        name: aligned_zeros((*leading, *shape), dtype) for name, (dtype, shape) in layout.items()
    }


def buffers(layout: Layout, events: int) -> Arrays:
    """Allocate inputs or outputs for so many events. Item arrays fit the largest basket."""
    items = max(events * _USUAL_ITEMS, MAX_ITEMS)
    return {
        name: aligned_zeros((items if name.startswith(ITEM) else events, *shape), dtype)
        for name, (dtype, shape) in layout.items()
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


def size_of(layout: Layout) -> int:
    """The bytes that a layout takes."""
    return sum(np.dtype(dtype).itemsize * math.prod(shape) for dtype, shape in layout.values())


def pick(group: Any, arrays: Arrays, prefix: str = "") -> Any:
    """Fill a named tuple with the arrays that its fields name."""
    return group._make([arrays[prefix + name] for name in group._fields])


def corner(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The index of the leading block of this shape."""
    return tuple(map(slice, shape))


def stable_hash(text: str) -> int:
    """64 bits that are the same in every process and release."""
    digest = blake2b(text.encode("utf-8", "surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little")
