"""Move a few columns of a mode's unfolding between a flat tensor and a tile that fits in cache.

Seen from one mode a tensor has the shape (outer, length, inner), and column c of its unfolding is
outer index c // inner with inner index c % inner. A tile has `length` rows, `stride` apart.
"""

import math

import numpy as np

from ...._core.arrays import Floats
from ...._core.compiled import kernel
from ...._core.compiled.simd import LANES, SQUARE, load, store, transpose_square

# The length and the inner size, the first column and the count of them, and the tile's stride.
Columns = tuple[int, int, int, int, int]
# The two directions of `move_tile`. With Python's True and False, Numba would compile it twice.
FILL, EMPTY = np.True_, np.False_


@kernel
def move_tile(tile: Floats, tensor: Floats, columns: Columns, filling: bool) -> None:
    """Copy some columns from the tensor to the tile if `filling`, and otherwise back."""
    length, inner, first, count, stride = columns
    source, target = (tensor, tile) if filling else (tile, tensor)
    if inner == 1 and length >= SQUARE and count >= SQUARE:
        for column in range(0, count, SQUARE):
            for row in range(0, length, SQUARE):
                # The last square overlaps the one before it.
                c, i = min(column, count - SQUARE), min(row, length - SQUARE)
                far = ((first + c) * length + i, length)
                near = (i * stride + c, stride)
                transpose_square(source, far if filling else near, target, near if filling else far)
        return
    if inner == 1:
        read, written = (length, 1) if filling else (1, length)
        for i in range(length):
            outside = first * length + i
            inside = i * stride
            origin, destination = (outside, inside) if filling else (inside, outside)
            for c in range(count):
                target[np.uint64(destination + c * written)] = source[np.uint64(origin + c * read)]
        return
    done = 0
    outer = first // inner
    offset = first % inner
    while done < count:
        # Within one outer index, a slice's columns are contiguous on both sides.
        run = min(inner - offset, count - done)
        for i in range(length):
            outside = (outer * length + i) * inner + offset
            inside = i * stride + done
            origin, destination = (outside, inside) if filling else (inside, outside)
            for c in range(0, run, LANES):
                store(target, destination + c, run - c, load(source, origin + c, run - c))
        done = done + run
        outer = outer + 1
        offset = 0


def unfolded(tensor: Floats, mode: int) -> Floats:
    """Return a mode's slices end to end. NumPy transposes several times more slowly."""
    if not mode:
        return tensor.ravel()
    rows = np.empty(tensor.size, tensor.dtype)
    length = tensor.shape[mode]
    inner = math.prod(tensor.shape[mode + 1 :])
    width = tensor.size // length
    move_tile(rows, tensor.ravel(), (length, inner, 0, width, width), FILL)
    return rows
