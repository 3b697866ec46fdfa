"""Many kernels behind one crossing into compiled code.

Handing numba a hundred arrays costs far more than scoring an event. So a kernel's arguments are
written down once, as addresses and shapes, and a `Program` is a table of such calls that compiled
code walks by itself. One event and a full batch run the very same machine code.
"""

import itertools
import struct
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from streamcat.kernels.jit import dispatcher_of, entry_point, hot
from streamcat.kernels.numba_internals import populate_array
from streamcat.kernels.simd import intrinsic

_WORD = ir.IntType(64)


class Call(NamedTuple):
    """A kernel with its arguments, to be run as `kernel(count, *arguments)`.

    The arguments are contiguous arrays, numbers, and tuples of those.

    An argument may also be a `Program`, which the kernel gets as a number to give to `run`. So a
    long kernel is compiled in pieces, and only those that the settings use.
    """

    kernel: Callable[..., None]
    arguments: tuple[Any, ...]


class Program:
    """A list of calls that compiled code runs in order, without the GIL.

    The program holds the addresses of its calls' arrays, so they may only be changed in place.
    """

    def __init__(self, calls: Sequence[Call]) -> None:
        self._calls = calls  # keeps the arrays alive
        words = [len(calls), *[0] * 2 * len(calls)]  # then each call's function and arguments
        self._signatures: list[Signature] = []
        self._inner: list[Program] = []
        for i, (kernel, arguments) in enumerate(calls):
            words[2 + 2 * i] = 8 * len(words)
            self._signatures.append(Signature(kernel, _write(arguments, words, self._inner)))
        self._words = np.array(words, np.int64)
        self.address, self._run = address_of(self._words), None

    def run(self, count: int) -> None:
        """Run each call with this count. The first run loads or compiles the kernels."""
        (self._run or self._link())(self.address, count)

    def linked(self) -> int:
        """The program's address, ready for a kernel to give to `run`."""
        if not self._run:
            self._link()
        return self.address

    def signatures(self) -> list["Signature"]:
        """Every kernel that the program needs compiled, with those of its inner programs."""
        return [
            *self._signatures,
            *(signature for inner in self._inner for signature in inner.signatures()),
        ]

    def _link(self) -> Any:
        """Compile or load the kernels, and write their addresses into the table."""
        for inner in self._inner:
            inner._link()
        for i, signature in enumerate(self._signatures):
            self._words[1 + 2 * i] = signature.compile().address
        self._run = dispatcher_of(run)
        return self._run


class Signature(NamedTuple):
    """A kernel, with a description of its arguments from which their types follow."""

    kernel: Callable[..., None]
    description: Any

    def compile(self) -> Any:
        """The kernel as a C function of its arguments' address and the count."""
        return _function(*self)


def address_of(array: NDArray[Any]) -> int:
    """Where a contiguous array starts."""
    assert array.flags.c_contiguous, "kernels take contiguous arrays"
    return int(array.__array_interface__["data"][0])


def _write(value: Any, words: list[int], programs: list[Program]) -> Any:
    """Append the value's words and any programs among them, and return its description."""
    if isinstance(value, np.ndarray):
        words += (address_of(value), *value.shape)
        return value.dtype, value.ndim
    if isinstance(value, Program):
        programs.append(value)
        return _write(value.address, words, programs)
    if isinstance(value, tuple):
        return type(value), tuple(_write(item, words, programs) for item in value)
    is_float = isinstance(value, float)
    words.append(struct.unpack("q", struct.pack("d", value))[0] if is_float else int(value))
    return np.dtype(np.float64 if is_float else np.int64), None


def _type_of(description: Any) -> Any:
    """The numba type of a value, from the description that `_write` gave of it."""
    kind, inside = description
    if isinstance(inside, tuple):
        members = [_type_of(member) for member in inside]
        return types.BaseTuple.from_types(members, None if kind is tuple else kind)
    item = numba.from_dtype(kind)
    return item if inside is None else types.Array(item, inside, "C")


@cache
def _function(kernel: Callable[..., None], description: Any) -> Any:
    """Compile a kernel as a C function that reads its arguments from a program's table."""
    kind = _type_of(description)

    @intrinsic
    def read(_: Any, address: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            start, places = builder.inttoptr(args[0], _WORD.as_pointer()), itertools.count()

            def next_word() -> Any:
                return builder.load(builder.gep(start, [_WORD(next(places))]))

            return _read(context, builder, kind, next_word)

        return kind(types.int64), lower

    return entry_point(kernel, read, repr(description))


def _read(context: Any, builder: Any, kind: Any, word: Callable[[], Any]) -> Any:
    """Emit the instructions that rebuild a value from the words that `_write` wrote for it."""
    if hasattr(kind, "types"):  # a tuple
        members = [_read(context, builder, member, word) for member in kind.types]
        return context.make_tuple(builder, kind, members)
    if not isinstance(kind, types.Array):
        return builder.bitcast(word(), context.get_value_type(kind))
    item = context.get_data_type(kind.dtype)
    data, shape = builder.inttoptr(word(), item.as_pointer()), [word() for _ in range(kind.ndim)]
    strides = [_WORD(context.get_abi_sizeof(item))]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    return populate_array(array, data, shape, strides, strides[-1], None)._getvalue()


@intrinsic
def words_at(_: Any, address: Any) -> Any:
    """A pointer to the 64-bit words at this address."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], _WORD.as_pointer())

    return types.CPointer(types.int64)(types.int64), lower


@intrinsic
def _jump(_: Any, function: Any, arguments: Any, count: Any) -> Any:
    """Call the C function at an address, with the address of its arguments and the count."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [_WORD, _WORD])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), lower


@hot
def run(address: int, count: int) -> None:
    """Give every kernel of the program at this address this count."""
    words = words_at(address)
    for i in range(words[0]):
        _jump(words[1 + 2 * i], address + words[2 + 2 * i], count)
