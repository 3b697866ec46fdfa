"""Names to be kept for a while, as one string of bytes.

Were a batch's thousands of strings kept, the next batches' would be scattered over cold memory,
which slows all that the service does with them.
"""

from array import array
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from streamcat.values.joined import join

__all__ = ["packed", "size_of"]


def packed(names: Sequence[str]) -> Sequence[str]:
    """The same names.

    >>> names = packed(["bed 1", "é"])
    >>> len(names), names[1], names.index("é"), "bed" in names
    (2, 'é', 1, False)
    """
    data = join(names)
    breaks = len(data) - np.count_nonzero(np.frombuffer(data, np.uint8))
    return _Packed(data, len(names)) if breaks == len(names) - 1 else names


def size_of(names: Sequence[str]) -> int:
    """About their bytes, packed or not."""
    if isinstance(names, _Packed):
        return len(names.data) + 4 * len(names)
    sample = names[:: len(names) // 16 + 1]
    return len(names) * (64 + sum(map(len, sample)) // max(len(sample), 1))


class _Packed(Sequence[str]):
    def __init__(self, data: bytes, count: int) -> None:
        self.data, self._count = data, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, place: Any) -> Any:
        """One name; it takes no slice."""
        breaks, i = self._breaks, range(self._count)[place]
        return self.data[breaks[i] + 1 : breaks[i + 1]].decode()

    def __iter__(self) -> Iterator[str]:
        return iter(self.data.decode().split("\0"))

    @cached_property
    def _breaks(self) -> Sequence[int]:
        inner = np.flatnonzero(np.frombuffer(self.data, np.uint8) == 0)
        return array("i", np.concatenate([[-1], inner, [len(self.data)]], dtype=np.intc).tobytes())
