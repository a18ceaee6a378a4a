"""Move a few columns of a mode's unfolding between a flat tensor and a tile that fits in cache.

Seen from one mode a tensor has the shape (outer, length, inner), and column c of its unfolding is
outer index c // inner with inner index c % inner. A tile is (length, count), row by row.
"""

from ..._arrays import Floats
from ..._compiled import routine
from ..._compiled.simd import LANES, add_transposed, copy_transposed, load, store


@routine
def _move_runs(
    tile: Floats, tensor: Floats, length: int, inner: int, first: int, count: int, adding: bool
) -> None:
    """Within one outer index, a slice's columns are contiguous on both sides."""
    done = 0
    while done < count:
        outer, offset = divmod(first + done, inner)
        run = min(inner - offset, count - done)
        for i in range(length):
            far, near = (outer * length + i) * inner + offset, i * count + done
            for c in range(0, run, LANES):
                entries = load(tensor, far + c, run - c)
                if adding:
                    store(tensor, far + c, run - c, entries + load(tile, near + c, run - c))
                else:
                    store(tile, near + c, run - c, entries)
        done += run


@routine
def fill_tile(
    tile: Floats, tensor: Floats, length: int, inner: int, first: int, count: int
) -> None:
    if inner > 1:
        _move_runs(tile, tensor, length, inner, first, count, False)
        return
    for c in range(0, count, LANES):
        for i in range(0, length, LANES):
            origin, destination = ((first + c) * length + i, length), (i * count + c, count)
            copy_transposed(tensor, origin, tile, destination, (count - c, length - i))


@routine
def add_tile(tile: Floats, tensor: Floats, length: int, inner: int, first: int, count: int) -> None:
    if inner > 1:
        _move_runs(tile, tensor, length, inner, first, count, True)
        return
    for c in range(0, count, LANES):
        for i in range(0, length, LANES):
            origin, destination = (i * count + c, count), ((first + c) * length + i, length)
            add_transposed(tile, origin, tensor, destination, (length - i, count - c))
