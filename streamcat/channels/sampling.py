"""A random sample that workers draw without seeing each other's values.

Each value bids a random priority for a random slot, and the highest bid holds it, in whatever order
the bids came. The slots are statistics whose name starts with `LARGEST`; an empty one is 0,
and their number is a power of two.
"""

import numpy as np

from streamcat.channels.layout import Array
from streamcat.kernels.jit import hot


@hot
def bid(slots: Array, key: np.uint64, value: float) -> None:
    """Offer a value to the sample. The random `key` decides its slot and its priority.

    A slot holds 15 bits of priority above the value's leading 48 bits, so the maximum picks the
    winner.
    """
    priority = np.int64(key >> np.uint64(49)) | 1
    word = priority << 48 | np.int64(np.float64(value).view(np.uint64) >> np.uint64(16))
    slot = np.int64(key & np.uint64(len(slots) - 1))
    slots[slot] = max(slots[slot], word)


@hot
def value_of(slot: int) -> float:
    """The value that a slot holds, to eleven digits."""
    return float(np.uint64(slot << 16).view(np.float64))
