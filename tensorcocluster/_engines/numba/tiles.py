"""Move a few columns of a mode's unfolding between a flat tensor and a tile that fits in cache.

Seen from one mode a tensor has the shape (outer, length, inner), and column c of its unfolding is
outer index c // inner with inner index c % inner. A tile has `length` rows, `stride` apart.
"""

from ..._arrays import Floats
from ..._compiled import kernel, routine
from ..._compiled.simd import LANES, add_transposed, copy_transposed, load, store

# The length and the inner size, the first column and the count of them, and the tile's stride.
Columns = tuple[int, int, int, int, int]
_FILL, _ADD, _PUT = range(3)


@routine
def _move_runs(tile: Floats, tensor: Floats, columns: Columns, how: int) -> None:
    """Within one outer index, a slice's columns are contiguous on both sides."""
    (length, inner, first, count, stride), done = columns, 0
    while done < count:
        outer, offset = divmod(first + done, inner)
        run = min(inner - offset, count - done)
        for i in range(length):
            far, near = (outer * length + i) * inner + offset, i * stride + done
            for c in range(0, run, LANES):
                if how == _FILL:
                    store(tile, near + c, run - c, load(tensor, far + c, run - c))
                else:
                    entries = load(tile, near + c, run - c)
                    if how == _ADD:
                        entries += load(tensor, far + c, run - c)
                    store(tensor, far + c, run - c, entries)
        done += run


@kernel
def fill_tile(tile: Floats, tensor: Floats, columns: Columns) -> None:
    length, inner, first, count, stride = columns
    if inner > 1:
        _move_runs(tile, tensor, columns, _FILL)
        return
    for c in range(0, count, LANES):
        for i in range(0, length, LANES):
            origin, destination = ((first + c) * length + i, length), (i * stride + c, stride)
            copy_transposed(tensor, origin, tile, destination, (count - c, length - i))


@kernel
def empty_tile(tile: Floats, tensor: Floats, columns: Columns, adding: bool) -> None:
    """Add a tile to the tensor, or write it there."""
    length, inner, first, count, stride = columns
    if inner > 1:
        _move_runs(tile, tensor, columns, _ADD if adding else _PUT)
        return
    for c in range(0, count, LANES):
        for i in range(0, length, LANES):
            origin, destination = (i * stride + c, stride), ((first + c) * length + i, length)
            if adding:
                add_transposed(tile, origin, tensor, destination, (length - i, count - c))
            else:
                copy_transposed(tile, origin, tensor, destination, (length - i, count - c))
