"""Taking chosen rows of long columns through a program, in turns that any thread may take."""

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
    """Rows in runs, each of which is taken once."""

    rows: Ints
    starts: Ints  # of each turn in `rows`, and then their end
    taken: Ints  # one counter

    @classmethod
    def of(cls, rows: Ints, groups: NDArray[np.uint16], size: int) -> Self:
        """Of about this size. The rows of a group stay in one turn, and in their order.

        >>> turns = Turns.of(np.arange(5), np.array([7, 2, 7, 7, 1], np.uint16), 2)
        >>> [turn.tolist() for turn in np.split(turns.rows, turns.starts) if len(turn)]
        [[4, 1], [0, 2, 3]]
        """
        order = np.argsort(groups, kind="stable")
        ordered = groups.take(order)
        starts = np.append(ordered.searchsorted(ordered[::size]), len(rows))
        return cls(rows.take(order), starts, np.zeros(1, np.int64))


class Columns:
    """Contiguous arrays with a row for each event."""

    def __init__(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> None:
        self._arrays = (*inputs, *outputs)  # kept alive
        self.forms = _forms(self._arrays)
        self.addresses = np.array(list(map(address_of, self._arrays)), np.int64)


class BatchRunner:
    """A program, with the buffers of `room` rows that it reads and those that it writes."""

    def __init__(
        self, program: Program, room: int, inputs: Sequence[Array], outputs: Sequence[Array]
    ) -> None:
        self._program, self._room, self._inputs = program, room, len(inputs)
        self._forms = _forms((*inputs, *outputs))
        table = [(address_of(a[:1]), a.strides[0], a[:1].nbytes) for a in (*inputs, *outputs)]
        self._table = np.array(table, np.int64).reshape(-1, 3)

    def run(self, turns: Turns, columns: Columns) -> None:
        """Take turns until none is left, without the GIL."""
        assert columns.forms == self._forms, "each column must match its buffer"
        program = self._program.linked()
        _take_turns(program, self._room, self._table, columns.addresses, self._inputs, *turns)


def _forms(arrays: Sequence[Array]) -> list[Any]:
    return [(array.dtype, array.shape[1:]) for array in arrays]


@intrinsic
def _count_up(_: Any, counter: Any) -> Any:
    """Add 1 to the first number, and return what it was. No two threads get the same."""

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
    turn = _count_up(taken)
    while turn < len(starts) - 1:
        for start in range(starts[turn], starts[turn + 1], room):
            some = rows[start : min(start + room, starts[turn + 1])]
            _exchange(table[:inputs], columns[:inputs], some, True)
            run(program, len(some))
            _exchange(table[inputs:], columns[inputs:], some, False)
        turn = _count_up(taken)


@hot
def _exchange(table: Ints, columns: Ints, rows: Ints, inward: bool) -> None:
    for k in range(len(table)):
        buffer, stride, size, column = table[k, 0], table[k, 1], table[k, 2], columns[k]
        for i in range(len(rows) if size else 0):
            near, far = buffer + i * stride, column + rows[i] * size
            target, source = (near, far) if inward else (far, near)
            if size == 8:  # a size that is known beforehand takes no call
                move(target, source, 8)
            else:
                move(target, source, size)
