"""The kernels of a certificate. They sum in double precision, and read the caller's own data.

`units` is (1 / scale, centre / scale), so x in standard units is x × units[0] − units[1].
"""

import math

import numpy as np

from ...._core.arrays import Floats, Integers
from ...._core.compiled import kernel
from ...._core.compiled.simd import LANES, larger, largest, like, load, magnitude, store, total
from ..base import Pair

# How mode 0's unfolding falls into blocks: the rows sorted by cluster, where each cluster starts
# among them, each column's block, and the square roots of the rows' and of the columns' masses.
# The columns' blocks are left empty if each column is its own.
Grouping = tuple[Integers, Integers, Integers, Floats, Floats]
# The heads, the tails, and each node's cluster.
Ends = tuple[Integers, Integers, Integers]


@kernel
def block_means(
    first: int,
    end: int,
    grouping: Grouping,
    U: Floats,
    masses: tuple[Floats, Floats],
    units: Pair,
    blocks: Floats,
    row: Floats,
    sums: Floats,
) -> None:
    """Write U's block means to `blocks`, in the caller's units.

    It does the clusters `first` to `end` of mode 0. `row` and `sums` are scratch space, with room
    for a vector beyond the columns and beyond the blocks.
    """
    members, starts, column_blocks, row_roots, column_roots = grouping
    width = len(column_roots)
    n_blocks = len(masses[1])
    scale = 1 / units[0]
    for cluster in range(first, end):
        for c in range(0, width, LANES):
            store(row, c, LANES, 0.0)
        for c in range(0, n_blocks, LANES):
            store(sums, c, LANES, 0.0)
        for member in members[starts[cluster] : starts[cluster + 1]]:
            for c in range(0, width, LANES):
                u = like(row, load(U, member * width + c, width - c)) * row_roots[member]
                store(row, c, LANES, load(row, c, LANES) + u)
        for c in range(0, width, LANES):
            store(row, c, LANES, load(row, c, LANES) * load(column_roots, c, width - c))
        for c in range(len(column_blocks)):
            sums[np.uint64(column_blocks[c])] += row[c]
        for c in range(0, n_blocks, LANES):
            mass = load(masses[1], c, n_blocks - c) * masses[0][cluster]
            means = load(sums if len(column_blocks) else row, c, LANES) / mass
            store(blocks, cluster * n_blocks + c, n_blocks - c, (means + units[1]) * scale)


@kernel
def squared_error(
    first: int,
    end: int,
    grouping: Grouping,
    values: Floats,
    units: Pair,
    blocks: Floats,
    n_blocks: int,
    row: Floats,
) -> float:
    """Return ‖X − U‖² over clusters `first` to `end` of mode 0. `row` is as above."""
    members, starts, column_blocks, row_roots, column_roots = grouping
    width = len(column_roots)
    squares = 0.0
    for cluster in range(first, end):
        means = blocks[cluster * n_blocks :]
        for c in range(len(column_blocks)):
            row[c] = means[np.uint64(column_blocks[c])]
        for c in range(0, width, LANES):
            u = (
                load(row, c, width - c)
                if len(column_blocks)
                else like(row, load(means, c, width - c))
            )
            store(row, c, LANES, u * units[0] * load(column_roots, c, width - c))
        for member in members[starts[cluster] : starts[cluster + 1]]:
            square = like(row, 0)
            for c in range(0, width, LANES):
                x = like(row, load(values, member * width + c, width - c)) * units[0]
                error = x - load(row, c, LANES) * row_roots[member]
                square += error * error
            squares += total(square)
    return squares


@kernel
def difference_sizes(
    rows: Floats, column_masses: Floats, ends: Ends, unit: float, q: float, sizes: Floats
) -> None:
    """Add to each edge's size Σ mass × |difference|^q of two rows, or take the maximum if q = ∞."""
    heads, tails, labels = ends
    width = len(column_masses)
    for edge in range(len(sizes)):
        a, b = labels[np.uint64(heads[edge])] * width, labels[np.uint64(tails[edge])] * width
        if a != b:
            size, before = like(sizes, 0), sizes[edge]
            for c in range(0, width, LANES):
                head = like(sizes, load(rows, a + c, width - c)) * unit
                gap = magnitude(head - like(sizes, load(rows, b + c, width - c)) * unit)
                terms = (gap * gap if q == 2 else gap) * load(column_masses, c, width - c)
                size = larger(size, gap) if q == math.inf else size + terms
            sizes[edge] = max(before, largest(size)) if q == math.inf else before + total(size)


@kernel
def row_sizes(W: Floats, width: int, p: float, sizes: Floats) -> None:
    """Write each row's Σ |w|^p for p = 1 or 2, or its maximum for p = ∞."""
    for row in range(len(sizes)):
        size = like(sizes, 0)
        end = (row + 1) * width
        for at in range(row * width, end, LANES):
            w = magnitude(like(sizes, load(W, at, end - at)))
            size = larger(size, w) if p == math.inf else size + (w * w if p == 2 else w)
        sizes[row] = largest(size) if p == math.inf else total(size)


@kernel
def plain_bound(P: Floats, values: Floats, units: Pair) -> float:
    """Return ⟨P, X⟩ − ½‖P‖² over a run of entries."""
    bound = 0.0
    for at in range(0, len(P), 1024):
        terms = like(P, 0)
        for c in range(at, min(at + 1024, len(P)), LANES):
            p = load(P, c, len(P) - c)
            terms += p * (like(P, load(values, c, len(P) - c)) * units[0] - units[1] - p * 0.5)
        bound += total(terms)
    return bound
