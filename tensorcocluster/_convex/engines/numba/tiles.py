"""Move a few columns of a mode's unfolding between a flat tensor and a tile that fits in cache.

Seen from one mode a tensor has the shape (outer, length, inner), and column c of its unfolding is
outer index c // inner with inner index c % inner. A tile has `length` rows, `stride` apart.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...._core.arrays import Floats
from ...._core.compiled import kernel
from ...._core.compiled.simd import LANES, SQUARE, aligned, load, store, transpose_square

# The length and the inner size, the first column and the count of them, and the tile's stride.
Columns = tuple[int, int, int, int, int]
# The two directions of `move_tile`. With Python's True and False, Numba would compile it twice.
FILL, EMPTY = np.True_, np.False_
# `unfolded_tiles` makes tiles of about this many entries, but with at least this many columns.
_TILE_ENTRIES, _FEWEST_COLUMNS = 2**15, 64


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


def unfolded_tiles(
    tensor: Floats, mode: int, start: int, end: int
) -> Iterator[tuple[slice, Floats]]:
    """Yield runs of some columns of a mode's unfolding, each in a tile that the next overwrites."""
    length = tensor.shape[mode]
    inner = math.prod(tensor.shape[mode + 1 :])
    run = max(_TILE_ENTRIES // length // LANES * LANES, _FEWEST_COLUMNS)
    tile = aligned(length * min(run, end - start), tensor.dtype)
    for first in range(start, end, run):
        count = min(run, end - first)
        move_tile(tile, tensor.ravel(), (length, inner, first, count, count), FILL)
        yield slice(first, first + count), tile
