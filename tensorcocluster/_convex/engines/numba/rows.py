"""A whole slice as one vector, for a kernel that is compiled for one width.

The vectors of `simd` end a slice with a masked step, which also touches the cache line after it.
A `Row` has exactly the slice's entries, and LLVM splits it into plain loads and stores.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_I32 = ir.IntType(32)


class Row(types.Type):
    """Numba's type for `width` numbers of one precision."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(name=f"Row({dtype}, {width})")


@register_model(Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, row: Row) -> None:
        element = manager.lookup(row.dtype).get_value_type()
        super().__init__(manager, row, ir.VectorType(element, row.width))


def _address(context: Any, builder: Any, kind: Any, array: Any, number: Any, row: Row) -> Any:
    start = context.make_array(kind)(context, builder, array).data
    first = builder.gep(start, [builder.mul(number, number.type(row.width))])
    return builder.bitcast(first, context.get_value_type(row).as_pointer())


def _picked(builder: Any, vector: Any, places: list[int]) -> Any:
    """Return the vector's entries at these places, with zero for a place beyond its end."""
    indices = [min(place, vector.type.count) for place in places]
    mask = ir.Constant(ir.VectorType(_I32, len(indices)), indices)
    return builder.shuffle_vector(vector, ir.Constant(vector.type, None), mask)


@intrinsic
def load_row(typing: Any, array: Any, number: Any, blank: Any) -> Any:
    """Return a row of a flat array, by its number. Rows are as long as the tuple `blank`."""
    row = Row(array.dtype, len(blank))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], values[1], row), align=1)

    return row(array, types.intp, blank), generate


@intrinsic
def store_row(typing: Any, array: Any, number: Any, row: Any) -> Any:
    """Write a row of a flat array, by its number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(
            values[2], _address(context, builder, array, values[0], values[1], row), align=1
        )

    return types.void(array, types.intp, row), generate


@intrinsic
def row_sum(typing: Any, row: Any) -> Any:
    """Return the sum of a row's entries, in their precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = values[0]
        for power in reversed(range((row.width - 1).bit_length())):
            low, high = (list(range(start, start + 2**power)) for start in (0, 2**power))
            sums = builder.fadd(_picked(builder, sums, low), _picked(builder, sums, high))
        return builder.extract_element(sums, _I32(0))

    return row.dtype(row), generate


def _define_operator(symbol: Any, instruction: str) -> None:
    """Define an operator between a `Row` and another or a number, entry by entry."""

    def typer(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, Row) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (row, kind), (left, right) = signature.args, values
        if kind != row:
            number = context.cast(builder, right, kind, row.dtype)
            first = builder.insert_element(ir.Constant(left.type, None), number, _I32(0))
            right = _picked(builder, first, [0] * row.width)
        return getattr(builder, instruction)(left, right)

    type_callable(symbol)(typer)
    lower_builtin(symbol, Row, types.Any)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
