"""Running a program over a batch, which several threads may share.

A batch is a set of long columns, while a program is bound to short buffers. `BatchRunner` copies
some rows into the buffers, runs the program, and copies the results out. The rows are divided into
*turns*, and each thread takes the next free turn until none is left.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numba import types
from numpy.typing import NDArray

from streamcat.kernels.jit import hot
from streamcat.kernels.program import Program, address_of, run
from streamcat.kernels.rows import Array, Ints, move
from streamcat.kernels.simd import intrinsic


class Turns(NamedTuple):
    """The rows of a batch, divided into turns. Each turn is taken by exactly one thread."""

    rows: Ints
    starts: Ints  # of each turn in `rows`, and then their end
    taken: Ints  # a single counter of the turns taken, which the threads share

    @classmethod
    def of(cls, rows: Ints, groups: NDArray[np.uint16], size: int) -> Self:
        """Divide rows into turns of about `size`. A group's rows stay in one turn, in order.

        >>> turns = Turns.of(np.arange(5), np.array([7, 2, 7, 7, 1], np.uint16), 2)
        >>> [turn.tolist() for turn in np.split(turns.rows, turns.starts) if len(turn)]
        [[4, 1], [0, 2, 3]]
        """
        order = np.argsort(groups, kind="stable")
        ordered = groups.take(order)
        starts = np.append(ordered.searchsorted(ordered[::size]), len(rows))
        return cls(rows.take(order), starts, np.zeros(1, np.int64))


class Columns:
    """A batch's inputs and outputs, as contiguous arrays with a row for each event."""

    def __init__(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> None:
        self._arrays = (*inputs, *outputs)  # kept alive
        self.row_types = _row_types(self._arrays)
        self.addresses = np.array(list(map(address_of, self._arrays)), np.int64)


class BatchRunner:
    """A program together with its input and output buffers, which hold `room` rows each."""

    def __init__(
        self, program: Program, room: int, inputs: Sequence[Array], outputs: Sequence[Array]
    ) -> None:
        self._program, self._room, self._inputs = program, room, len(inputs)
        self._row_types = _row_types((*inputs, *outputs))
        table = [(address_of(a[:1]), a.strides[0], a[:1].nbytes) for a in (*inputs, *outputs)]
        self._table = np.array(table, np.int64).reshape(-1, 3)

    def run(self, turns: Turns, columns: Columns) -> None:
        """Take turns until none is left, without the GIL."""
        assert columns.row_types == self._row_types, "each column must match its buffer"
        program = self._program.linked()
        _take_turns(program, self._room, self._table, columns.addresses, self._inputs, *turns)


def _row_types(arrays: Sequence[Array]) -> list[Any]:
    return [(array.dtype, array.shape[1:]) for array in arrays]


@intrinsic
def _count_up(_: Any, counter: Any) -> Any:
    """Atomically add 1 to `counter[0]`, and return its former value."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(counter)(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(counter), lower


@hot
def _take_turns(
    program: int,
    room: int,
    table: Ints,
    columns: Ints,
    inputs: int,
    rows: Ints,
    starts: Ints,
    taken: Ints,
) -> None:
    """Take turns until none is left, and run each through the program, `room` rows at a time.

    `table` has the address, stride and row size of each buffer, and `columns` the address of the
    matching column. The first `inputs` of both are inputs, and the rest are outputs.
    """
    turn = _count_up(taken)
    while turn < len(starts) - 1:
        for start in range(starts[turn], starts[turn + 1], room):
            chunk = rows[start : min(start + room, starts[turn + 1])]
            _copy_columns(table[:inputs], columns[:inputs], chunk, True)
            run(program, len(chunk))
            _copy_columns(table[inputs:], columns[inputs:], chunk, False)
        turn = _count_up(taken)


@hot
def _copy_columns(table: Ints, columns: Ints, rows: Ints, inward: bool) -> None:
    """Copy these rows from the columns to the buffers if `inward`, and otherwise back."""
    for k in range(len(table)):
        buffer, stride, size, column = table[k, 0], table[k, 1], table[k, 2], columns[k]
        for i in range(len(rows) if size else 0):
            in_buffer, in_column = buffer + i * stride, column + rows[i] * size
            target, source = (in_buffer, in_column) if inward else (in_column, in_buffer)
            if size == 8:  # a size that is known beforehand takes no call
                move(target, source, 8)
            else:
                move(target, source, size)
