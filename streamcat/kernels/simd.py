"""Sixteen float32 values as one number, for use inside kernels.

LLVM's loop vectoriser does poorly on short loops and cannot vectorise `exp` or `log`. A `Lanes`
value is an explicit vector instead, which LLVM maps to whatever registers the CPU has. It takes
`+ - * /` with another one or with a scalar. Nothing here checks bounds: arrays are contiguous,
and their length is a multiple of `LANES`. A *table* is a two-dimensional array of `LANES` columns,
and is indexed by its row.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from streamcat.kernels.numba_internals import cgutils, cpu_description

LANES = 16
LINE_BYTES = 64
NEAR = 64
Lanes = Any  # exists only in compiled code

intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic

_PREFETCH_BYTES = 1152
_STEPS = (1, 2, 4, 8)
_I32 = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(_I32, LANES)
_SHORTS = ir.VectorType(ir.IntType(16), LANES)
_LONGS = ir.VectorType(ir.IntType(64), LANES)


class _LanesType(types.Type):
    """The numba type of a `Lanes` value."""

    pass


_lanes = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    """Tells numba that a `Lanes` value is an LLVM vector of floats."""

    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, _FLOATS)


def _all(vector: ir.VectorType, value: float) -> ir.Constant:
    return ir.Constant(vector, [value] * LANES)


def _shuffle(builder: Any, first: Any, second: Any, picks: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(_INTS, list(picks)))


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """The value as a vector: a scalar is repeated in every lane."""
    if kind == _lanes:
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    vector = builder.insert_element(_all(_FLOATS, 0.0), scalar, _I32(0))
    return _shuffle(builder, vector, vector, [0] * LANES)


def _register_arithmetic(function: Any, instruction: str) -> None:
    """Make a Python operator work on lanes, by this LLVM instruction."""

    def typer(left, right):  # type: ignore[no-untyped-def]  # numba matches the bare signature
        return _lanes if _lanes in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return getattr(builder, instruction)(*(_widen(context, builder, *pair) for pair in pairs))

    type_callable(function)(lambda context: typer)
    for kinds in ((_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes)):
        lower_builtin(function, *kinds)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _register_arithmetic(getattr(operator, _name), _instruction)
    _register_arithmetic(getattr(operator, "i" + _name), _instruction)


def _operation(emit: Callable[..., Any], result: Any, *kinds: Any) -> tuple[Any, Any]:
    """Type a call and lower it by `emit(builder, *operands)`.

    Among the operands a number becomes lanes, and an array with the index after it an address.
    """

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands, pairs = [], zip(args, signature.args, strict=True)
        for value, kind in pairs:
            if isinstance(kind, types.Array):
                start = context.cast(builder, *next(pairs), types.intp)
                start = builder.mul(start, start.type(LANES if kind.ndim == 2 else 1))
                data = context.make_array(kind)(context, builder, value).data
                vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
                operands.append(builder.bitcast(builder.gep(data, [start]), vector.as_pointer()))
            else:
                operands.append(_widen(context, builder, value, kind))
        value = emit(builder, *operands)
        return context.get_dummy_value() if result == types.void else value

    if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in kinds):
        raise TypeError("lanes need contiguous arrays")
    return result(*kinds), lower


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _round(builder: Any, x: Any) -> Any:
    return _call(builder, "llvm.rint.v16f32", _FLOATS, x)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _clipped(builder: Any, x: Any, low: Any, high: Any) -> Any:
    x = _larger(builder, x, low)
    return builder.select(builder.fcmp_ordered("<", x, high), x, high)


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    value = _all(_FLOATS, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = builder.fadd(builder.fmul(value, x), _all(_FLOATS, coefficient))
    return value


def _fold(builder: Any, x: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Reduce the lanes to one number, by combining pairs of lanes in four rounds."""
    for step in reversed(_STEPS):
        x = combine(x, _shuffle(builder, x, x, [lane ^ step for lane in range(LANES)]))
    return builder.extract_element(x, _I32(0))


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """The same value in every lane."""
    return _operation(lambda builder, x: x, _lanes, value)


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Read `array[start:start + LANES]`, or row `start` of a table. See `store` for the types."""

    def emit(builder: Any, place: Any) -> Any:
        x = builder.load(place, align=array.dtype.bitwidth // 8)
        if array.dtype == types.uint16:
            return builder.bitcast(builder.shl(builder.zext(x, _INTS), _all(_INTS, 16)), _FLOATS)
        return x if array.dtype == types.float32 else builder.sitofp(x, _FLOATS)

    return _operation(emit, _lanes, array, start)


@intrinsic
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    """Write lanes to an array: as float32, the nearest int16, or a truncated wider integer.

    A uint16 is a float32's rounded upper half, which keeps its range and two or three digits.
    """

    def emit(builder: Any, place: Any, x: Any) -> None:
        if array.dtype == types.int16:
            x = _round(builder, _clipped(builder, x, _all(_FLOATS, -32767), _all(_FLOATS, 32767)))
            x = builder.trunc(builder.fptosi(x, _INTS), _SHORTS)
        elif array.dtype == types.uint16:
            x = builder.add(builder.bitcast(x, _INTS), _all(_INTS, 2**15))
            x = builder.trunc(builder.lshr(x, _all(_INTS, 16)), _SHORTS)
        elif array.dtype != types.float32:
            x = builder.fptosi(x, _INTS if array.dtype == types.int32 else _LONGS)
        builder.store(x, place, array.dtype.bitwidth // 8)

    return _operation(emit, types.void, array, start, value)


@intrinsic
def tally(_: Any, array: Any, start: Any, value: Any) -> Any:
    """Add the value, rounded, to `LANES` places of an int64 array."""

    def emit(builder: Any, place: Any, x: Any) -> None:
        whole = builder.fptosi(_round(builder, x), _LONGS)
        builder.store(builder.add(builder.load(place, align=8), whole), place, 8)

    return _operation(emit, types.void, array, start, value)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """The larger value in each lane."""
    return _operation(_larger, _lanes, a, b)


@intrinsic
def clip(_: Any, value: Any, low: Any, high: Any) -> Any:
    """Limit each lane to [low, high]. NaN becomes `low`."""
    return _operation(_clipped, _lanes, value, low, high)


@intrinsic
def at_least(_: Any, a: Any, b: Any) -> Any:
    """1 in the lanes where a >= b, else 0."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        return builder.uitofp(builder.fcmp_ordered(">=", x, y), _FLOATS)

    return _operation(emit, _lanes, a, b)


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """The square root of each lane."""
    return _operation(lambda b, x: _call(b, "llvm.sqrt.v16f32", _FLOATS, x), _lanes, value)


@intrinsic
def exp(_: Any, value: Any) -> Any:
    """e^x to a relative 1e-5, for |x| < 87: 2^k from exponent bits, times a series for the rest."""

    def emit(builder: Any, x: Any) -> Any:
        power = builder.fmul(x, _all(_FLOATS, 1 / math.log(2)))
        whole = _round(builder, power)
        series = [math.log(2) ** k / math.factorial(k) for k in range(6)]
        rest = _polynomial(builder, builder.fsub(power, whole), series)
        exponent = builder.shl(builder.fptosi(whole, _INTS), _all(_INTS, 23))
        return builder.bitcast(builder.add(builder.bitcast(rest, _INTS), exponent), _FLOATS)

    return _operation(emit, _lanes, value)


@intrinsic
def log(_: Any, value: Any) -> Any:
    """ln x for x > 0: with x = 2^k m and m near 1, it is k ln 2 + 2 artanh((m − 1) / (m + 1))."""
    root_half_bits = 0x3F3504F3

    def emit(builder: Any, x: Any) -> Any:
        bits, one = builder.bitcast(x, _INTS), _all(_FLOATS, 1.0)
        k = builder.ashr(builder.sub(bits, _all(_INTS, root_half_bits)), _all(_INTS, 23))
        m = builder.bitcast(builder.sub(bits, builder.shl(k, _all(_INTS, 23))), _FLOATS)
        s = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
        rest = builder.fmul(s, _polynomial(builder, builder.fmul(s, s), [2, 2 / 3, 2 / 5, 2 / 7]))
        whole = builder.fmul(builder.sitofp(k, _FLOATS), _all(_FLOATS, math.log(2)))
        return builder.fadd(whole, rest)

    return _operation(emit, _lanes, value)


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""
    return _operation(lambda builder, x: _fold(builder, x, builder.fadd), types.float32, value)


@intrinsic
def first(_: Any, value: Any) -> Any:
    """The value of lane 0."""
    return _operation(lambda builder, x: builder.extract_element(x, _I32(0)), types.float32, value)


@intrinsic
def running_total(_: Any, value: Any) -> Any:
    """The cumulative sum along the lanes."""

    def emit(builder: Any, x: Any) -> Any:
        # Rotating and masking, since shifting zeros in becomes an instruction that is slow on AMD.
        for step in _STEPS:
            turned = _shuffle(builder, x, x, [(lane - step) % LANES for lane in range(LANES)])
            mask = ir.Constant(_FLOATS, [float(lane >= step) for lane in range(LANES)])
            x = builder.fadd(x, builder.fmul(turned, mask))
        return x

    return _operation(emit, _lanes, value)


@intrinsic
def running_maximum(_: Any, value: Any) -> Any:
    """The cumulative maximum along the lanes."""

    def emit(builder: Any, x: Any) -> Any:
        for step in _STEPS:
            earlier = _shuffle(builder, x, x, [max(lane - step, 0) for lane in range(LANES)])
            x = _larger(builder, x, earlier)
        return x

    return _operation(emit, _lanes, value)


def picker(sources: Sequence[int]) -> Any:
    """Make the function whose lane i is its argument's lane `sources[i]`."""

    @intrinsic
    def pick(_: Any, value: Any) -> Any:
        return _operation(lambda builder, x: _shuffle(builder, x, x, sources), _lanes, value)

    return pick


last = picker([LANES - 1] * LANES)


@intrinsic
def copy_near(_: Any, target: Any, at: Any, source: Any, start: Any, places: Any) -> Any:
    """`target[at + lane] = source[start + places[lane]]` for int16, with places below `NEAR`.

    Where one instruction can do that, it reads all of `source[start:start + NEAR]`.
    """

    def shuffled(builder: Any, new: Any, old: Any, picks: Any) -> None:
        half = ir.VectorType(_SHORTS.element, NEAR // 2)
        old = builder.bitcast(old, half.as_pointer())
        low, high = (builder.load(builder.gep(old, [_I32(i)]), align=2) for i in range(2))
        picks = builder.trunc(builder.fptosi(picks, _INTS), _SHORTS)
        twice = ir.Constant(ir.VectorType(_I32, half.count), [*range(LANES)] * 2)
        picks = builder.shuffle_vector(picks, picks, twice)
        found = _call(builder, "llvm.x86.avx512.vpermi2var.hi.512", half, low, picks, high)
        builder.store(_shuffle(builder, found, found, range(LANES)), new, 2)

    def one_by_one(builder: Any, new: Any, old: Any, picks: Any) -> None:
        new, old = (builder.bitcast(end, _SHORTS.element.as_pointer()) for end in (new, old))
        picks = builder.fptosi(picks, _INTS)
        for lane in map(_I32, range(LANES)):
            value = builder.load(builder.gep(old, [builder.extract_element(picks, lane)]))
            builder.store(value, builder.gep(new, [lane]))

    wide = "+avx512bw" in cpu_description()
    emit = shuffled if wide else one_by_one
    return _operation(emit, types.void, target, at, source, start, places)


@intrinsic
def prefetch_row(_: Any, array: Any, row: Any) -> Any:
    """Begin to bring the row's first cache lines closer. The hardware follows on from there."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = context.make_array(array)(context, builder, args[0])
        size = builder.extract_value(whole.strides, 0)
        start = builder.gep(
            builder.bitcast(whole.data, cgutils.voidptr_t), [builder.mul(args[1], size)]
        )
        most = size.type(_PREFETCH_BYTES)
        stop = builder.select(builder.icmp_signed("<", size, most), size, most)
        with cgutils.for_range_slice(builder, size.type(0), stop, size.type(LINE_BYTES)) as (at, _):
            line = builder.gep(start, [at])
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), line, _I32(0), _I32(3), _I32(1))
        return context.get_dummy_value()

    return types.void(array, types.intp), lower


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no group of lanes straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + LINE_BYTES, np.uint8)
    start = -raw.__array_interface__["data"][0] % LINE_BYTES
    return raw[start : start + size].view(dtype).reshape(shape)
