"""Unfolding by rotation: the leading modes of a tensor move to its end.

That is one matrix transposition, whatever the order. Once mode j leads, its slices are rows, whose
columns run through the modes after j and then those before it.
"""

import torch
import triton
import triton.language as tl

from .launching import TILE, launch

# The sides that a tile may have. A side of 32 fills a cache line.
_SIDES = (4, 32)


@triton.jit
def _transpose(
    source: tl.tensor,
    target: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    ADDS: tl.constexpr,
) -> None:
    across = (width + COLUMNS - 1) // COLUMNS
    rows = ((tl.program_id(0) // across).to(tl.int64) * ROWS + tl.arange(0, ROWS))[:, None]
    columns = ((tl.program_id(0) % across).to(tl.int64) * COLUMNS + tl.arange(0, COLUMNS))[None, :]
    mask = (rows < height) & (columns < width)
    entries = tl.load(source + rows * width + columns, mask, 0.0)
    places = target + columns * height + rows
    if ADDS:
        entries += tl.load(places, mask, 0.0)
    tl.store(places, entries, mask)


def rotate(source: torch.Tensor, n_leading: int, target: torch.Tensor, adds: bool = False) -> None:
    """Write or add `source` to `target`, with modes of `n_leading` entries in all moved to the end.

    Both must be contiguous. Their own shapes do not matter.
    """
    height, width = n_leading, source.numel() // n_leading
    short = _SIDES[min(height, width) > _SIDES[0]]
    rows, columns = (short, TILE // short) if height <= width else (TILE // short, short)
    n_programs = triton.cdiv(height, rows) * triton.cdiv(width, columns)
    launch(_transpose, n_programs, source, target, height, width, rows, columns, adds)


def rotated_modes(mode: int, order: int) -> list[int]:
    """Return the modes of a tensor in their order once `mode` leads."""
    return [*range(mode, order), *range(mode)]
