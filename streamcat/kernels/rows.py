"""Moving the rows of many arrays in one call, whatever their types."""

from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from streamcat.kernels.jit import hot
from streamcat.kernels.numba_internals import cgutils
from streamcat.kernels.program import Call, address_of, words_at
from streamcat.kernels.simd import intrinsic

Array = NDArray[Any]
Ints = NDArray[np.int64]


def copy_rows(sources: list[Array], targets: list[Array], rows: Array) -> Call:
    """A call that copies row `rows[i]` of each source to row i of its target.

    A negative row gives zeros. Afterwards `rows[i]` is i, which is where that row now is.

    >>> from streamcat.kernels.program import Program
    >>> source, target = np.arange(8, dtype=np.uint8).reshape(4, 2), np.zeros((1, 2), np.uint8)
    >>> Program([copy_rows([source], [target], np.array([3]))]).run(1)
    >>> target.tolist()
    [[6, 7]]
    """
    pairs = zip(sources, targets, strict=True)
    table = [(address_of(old), address_of(new), new[:1].nbytes) for old, new in pairs]
    return Call(_copy_rows, (np.array(table, np.int64).reshape(-1, 3), rows))


def joined_rows(arrays: list[Array], rows: Array) -> NDArray[np.uint8]:
    """For each of these rows, its bytes from one array after another."""
    table = np.array([(address_of(array), array[:1].nbytes) for array in arrays], np.int64)
    joined = np.empty((len(rows), table[:, 1].sum()), np.uint8)
    _join_rows(table, np.array(rows, np.int64), address_of(joined))
    return joined


def fill_rows(fills: list[tuple[Array, float]]) -> Call:
    """A call that fills the first `count` rows of each array with the value paired with it."""
    table = []
    for array, value in fills:
        assert array[:1].nbytes % 8 == 0, "a row must be a multiple of 8 bytes"
        word = np.full(8 // array.itemsize, value, array.dtype).view(np.int64)[0]
        table.append((address_of(array), array[:1].nbytes // 8, word))
    return Call(_fill_rows, (np.array(table, np.int64).reshape(-1, 3),))


@intrinsic
def move(_: Any, target: Any, source: Any, size: Any) -> Any:
    """Copy bytes between addresses. A source of 0 stands for zeros."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        new, old = (builder.inttoptr(address, cgutils.voidptr_t) for address in args[:2])
        with builder.if_else(cgutils.is_null(builder, old)) as (zeroing, copying):
            with zeroing:
                cgutils.memset(builder, new, args[2], 0)
            with copying:
                cgutils.raw_memcpy(builder, new, old, args[2], 1)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), lower


@hot
def _copy_rows(count: int, table: Ints, rows: Ints) -> None:
    for i in range(count):
        for k in range(len(table)):
            source, target, size = table[k, 0], table[k, 1], table[k, 2]
            move(target + i * size, (source + rows[i] * size) * (rows[i] >= 0), size)
        rows[i] = i


@hot
def _join_rows(table: Ints, rows: Ints, target: int) -> None:
    for row in rows:
        for k in range(len(table)):
            move(target, table[k, 0] + row * table[k, 1], table[k, 1])
            target += table[k, 1]


@hot
def _fill_rows(count: int, table: Ints) -> None:
    for k in range(len(table)):
        words, word = words_at(table[k, 0]), table[k, 2]
        for i in range(count * table[k, 1]):
            words[i] = word
