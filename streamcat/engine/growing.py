"""Adding rows to a large array without copying it.

A worker's arrays double whenever its entities fill them, and copying a hundred thousand entities
would hold one event up for a large part of a second. On Linux a large array therefore lives in a
memory map of its own, which the system can lengthen by moving its page table.
"""

import math
import mmap
import sys
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike

from streamcat.channels.layout import Array, Arrays, corner, widen

_LEAST_MAPPED_BYTES = 2**17
_LEAST_HUGE_BYTES = 2**22  # from which huge pages are asked for, as NumPy does


def grow(arrays: Arrays, name: str, dtype: DTypeLike, shape: tuple[int, ...]) -> None:
    """Give the array of this name a shape at least as large, padded with zeros.

    It is copied if its rows widen, or if anything besides `arrays` still refers to it.

    >>> arrays = {"counts": np.ones((2, 8))}
    >>> for rows in (4096, 8192):
    ...     grow(arrays, "counts", np.float64, (rows, 8))
    >>> arrays["counts"].shape, float(arrays["counts"].sum())
    ((8192, 8), 16.0)
    """
    size, old = math.prod(shape) * np.dtype(dtype).itemsize, arrays.get(name)
    if size < _LEAST_MAPPED_BYTES or sys.platform != "linux":
        arrays |= widen(arrays, {name: (dtype, shape)})
        return
    if old is not None and old.shape == shape:
        return
    if old is not None and old.shape[1:] == shape[1:] and (block := _map_of(old)):
        old_shape, old = old.shape, None
        arrays[name] = np.zeros(0)  # which lets go of the map, and keeps the name in its place
        try:
            block.resize(size)
        except (BufferError, OSError):
            old = arrays[name] = np.frombuffer(block, dtype).reshape(old_shape)
        else:
            arrays[name] = _array_in(block, dtype, shape)
            return
    arrays[name] = _array_in(mmap.mmap(-1, size, mmap.MAP_PRIVATE), dtype, shape)
    if old is not None:
        arrays[name][corner(old.shape)] = old


def _array_in(block: mmap.mmap, dtype: DTypeLike, shape: tuple[int, ...]) -> Array:
    """`frombuffer` locks the map, so that it cannot move while any view of the array is alive."""
    if len(block) >= _LEAST_HUGE_BYTES:
        with suppress(OSError, AttributeError):  # the system may have no huge pages
            block.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(block, dtype).reshape(shape)


def _map_of(array: Array) -> mmap.mmap | None:
    """The map in which `_array_in` made this array, if it did."""
    holder = getattr(array.base, "base", None)
    return holder.obj if isinstance(holder, memoryview) and type(holder.obj) is mmap.mmap else None
