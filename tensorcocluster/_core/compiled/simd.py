"""Vectors of eight or sixteen numbers for Numba kernels.

Slices are often 10 to 100 entries long, and there an auto-vectorised loop spends its time in
alias checks and scalar remainders. These vectors end a row with one masked step. LLVM lowers them
to whatever the processor has. Arrays are flat and contiguous, and nothing checks their bounds.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


def _has_avx512() -> bool:
    """Ask for the features that Numba compiles for, which a user may have set."""
    features = config.CPU_FEATURES
    return "+avx512f" in (get_host_cpu_features() if features is None else features)


# Without AVX-512 a masked store takes as long as a dozen plain ones, or is emulated.
_MASKS_ARE_FAST = _has_avx512()
# The numbers in a vector.
LANES = 16 if _MASKS_ARE_FAST else 8
# The side of the square that `transpose_square` copies.
SQUARE = 8
_HALVES = [LANES >> shift for shift in range(1, LANES.bit_length())]
_I32 = ir.IntType(32)
_INDICES = ir.VectorType(_I32, LANES)


def aligned(size: int, dtype: Any) -> Any:
    """Return an empty array that starts on a cache line. A load across two lines is slower."""
    room = np.empty(size + 64, dtype)
    start = -room.__array_interface__["data"][0] % 64 // room.itemsize
    return room[start : start + size]


class Vector(types.Type):
    """Numba's type for LANES numbers of one precision."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _suffix(vector: Any) -> str:
    return f"v{LANES}f{32 if isinstance(vector.element, ir.FloatType) else 64}"


def _call(builder: Any, name: str, returns: Any, arguments: list[Any], **options: Any) -> Any:
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, name), arguments, **options
    )


def _broadcast(builder: Any, value: Any) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, LANES), None)
    return builder.shuffle_vector(
        builder.insert_element(blank, value, _I32(0)), blank, ir.Constant(_INDICES, None)
    )


def _first_lanes(builder: Any, count: Any) -> Any:
    """Return the mask that selects the first `count` lanes."""
    limit = _broadcast(builder, builder.trunc(count, _I32))
    return builder.icmp_signed("<", ir.Constant(_INDICES, list(range(LANES))), limit)


def _address(
    context: Any, builder: Any, kind: Any, array: Any, index: Any, lanes: int = LANES
) -> tuple[Any, Any]:
    """Return a pointer to the vector at array[index], and that vector's LLVM type."""
    vector = ir.VectorType(context.get_value_type(kind.dtype), lanes)
    element = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(element, vector.as_pointer()), vector


def _read(builder: Any, pointer: Any, vector: Any, count: Any = None) -> Any:
    if count is None:
        return builder.load(pointer, align=1)
    arguments = [pointer, _I32(1), _first_lanes(builder, count), ir.Constant(vector, None)]
    return _call(builder, f"llvm.masked.load.{_suffix(vector)}.p0", vector, arguments)


def _write_in_pieces(builder: Any, pointer: Any, value: Any, count: Any) -> None:
    """Store the first `count` lanes without a mask, as one plain store for each bit of `count`."""
    at = builder.bitcast(pointer, value.type.element.as_pointer())
    for size in _HALVES:
        low, high = (
            builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_I32, size), lanes))
            for lanes in (list(range(size)), list(range(size, 2 * size)))
        )
        is_due = builder.icmp_signed("!=", builder.and_(count, count.type(size)), count.type(0))
        with builder.if_then(is_due):
            builder.store(low, builder.bitcast(at, low.type.as_pointer()), align=1)
        at = builder.gep(at, [builder.and_(count, count.type(size))])
        value = builder.select(is_due, high, low)


def _write(builder: Any, pointer: Any, value: Any, count: Any = None) -> None:
    if count is None:
        builder.store(value, pointer, align=1)
    elif not _MASKS_ARE_FAST:
        _write_in_pieces(builder, pointer, value, count)
    else:
        arguments = [value, pointer, _I32(1), _first_lanes(builder, count)]
        _call(builder, f"llvm.masked.store.{_suffix(value.type)}.p0", ir.VoidType(), arguments)


def _is_full(builder: Any, count: Any) -> Any:
    """Return the run-time test of whether `count` covers a whole vector."""
    return builder.icmp_signed(">=", count, count.type(LANES))


def _is_whole(count: Any) -> bool:
    """Return whether `count` is a literal that covers a whole vector, and so needs no mask."""
    return isinstance(count, types.IntegerLiteral) and count.literal_value >= LANES


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    if not isinstance(kind, Vector):
        return _broadcast(builder, context.cast(builder, value, kind, dtype))
    if kind.dtype == dtype:
        return value
    convert = builder.fpext if dtype == types.float64 else builder.fptrunc
    return convert(value, context.get_value_type(Vector(dtype)))


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """Return array[index : index + min(count, LANES)], padded with zeros."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, vector = _address(context, builder, array, *values[:2])
        if _is_whole(count):
            return _read(builder, pointer, vector)
        result = cgutils.alloca_once(builder, vector)
        with builder.if_else(_is_full(builder, values[2]), likely=True) as (full, partial):
            with full:
                builder.store(_read(builder, pointer, vector), result)
            with partial:
                builder.store(_read(builder, pointer, vector, values[2]), result)
        return builder.load(result)

    return Vector(array.dtype)(
        array, types.intp, count if _is_whole(count) else types.intp
    ), generate


@intrinsic(prefer_literal=True)
def store(typing: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """Write the first min(count, LANES) lanes of `value` from array[index] on, for a count ≥ 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, _ = _address(context, builder, array, *values[:2])
        lanes = _as_vector(context, builder, values[3], value, array.dtype)
        if _is_whole(count):
            return _write(builder, pointer, lanes)
        with builder.if_else(_is_full(builder, values[2]), likely=True) as (full, partial):
            with full:
                _write(builder, pointer, lanes)
            with partial:
                _write(builder, pointer, lanes, values[2])

    return types.void(array, types.intp, count if _is_whole(count) else types.intp, value), generate


@intrinsic
def like(typing: Any, array: Any, value: Any) -> Any:
    """Return a number or a vector as a vector in the precision of `array`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, values[1], value, array.dtype)

    return Vector(array.dtype)(array, value), generate


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for a cache line ahead of its use. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.bitcast(_address(context, builder, array, *values)[0], cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [pointer, _I32(0), _I32(2), _I32(1)])

    return types.void(array, types.intp), generate


def _lanewise(emit: Any) -> Any:
    """Return a kernel function of two vectors, or a vector and a number, that acts lane by lane.

    `emit` generates its code. The result has the precision of the first argument.
    """

    @intrinsic
    def function(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            other = _as_vector(context, builder, values[1], right, left.dtype)
            return emit(builder, values[0], other)

        return left(left, right), generate

    return function


def _overload_operator(symbols: list[Any], instruction: str) -> None:
    """Define Python operators on a `Vector` by one LLVM instruction.

    Numba's `overload` would compile a separate function for each operator and pair of types.
    """

    def typer(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, Vector) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = signature.args
        other = _as_vector(context, builder, values[1], right, left.dtype)
        return getattr(builder, instruction)(values[0], other)

    for symbol in symbols:
        type_callable(symbol)(typer)
        lower_builtin(symbol, Vector, types.Any)(generate)


_overload_operator([operator.add, operator.iadd], "fadd")
_overload_operator([operator.sub], "fsub")
_overload_operator([operator.mul], "fmul")
_overload_operator([operator.truediv], "fdiv")

larger = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
# 1 in each lane where the first is larger, and 0 elsewhere.
exceeds = _lanewise(lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(">", a, b), a.type))


@intrinsic
def magnitude(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.fabs.{_suffix(values[0].type)}", values[0].type, [*values])

    return vector(vector), generate


def _reduction(combine: Any) -> Any:
    """Return a kernel function that reduces a vector's lanes to one float64 by `combine`."""

    @intrinsic
    def function(typing: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            lanes = values[0]
            for half in _HALVES:
                halves = (
                    ir.Constant(ir.VectorType(_I32, half), list(range(start, start + half)))
                    for start in (0, half)
                )
                lanes = combine(builder, *(builder.shuffle_vector(lanes, lanes, h) for h in halves))
            first = builder.extract_element(lanes, _I32(0))
            return context.cast(builder, first, vector.dtype, types.float64)

        return types.float64(vector), generate

    return function


total = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def transpose_square(typing: Any, source: Any, origin: Any, target: Any, destination: Any) -> Any:
    """Copy SQUARE × SQUARE entries transposed. Origin and destination are (index, stride)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def lines(which: int) -> list[Any]:
            index, stride = cgutils.unpack_tuple(builder, values[which + 1])
            starts = (builder.add(index, builder.mul(stride, index.type(i))) for i in range(SQUARE))
            kind = signature.args[which]
            return [_address(context, builder, kind, values[which], at, SQUARE)[0] for at in starts]

        half = SQUARE // 2
        rows = [builder.load(line, align=1) for line in lines(0)]
        orders = ([start + i // 2 + SQUARE * (i % 2) for i in range(SQUARE)] for start in (0, half))
        zips = [ir.Constant(ir.VectorType(_I32, SQUARE), order) for order in orders]
        for _ in range(3):  # perfect shuffles
            rows = [
                builder.shuffle_vector(rows[i], rows[i + half], z)
                for i in range(half)
                for z in zips
            ]
        for line, row in zip(lines(2), rows, strict=True):
            builder.store(row, line, align=1)

    pair = types.UniTuple(types.intp, 2)
    return types.void(source, pair, target, pair), generate
