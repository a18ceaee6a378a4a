"""The kernels of a sweep, which takes a mode's edges one after another.

Each maximises ⟨V, AᵀΔ⟩ − τ‖AᵀΔ‖²/2 over one edge's change Δ in turn, and takes τAᵀΔ from V. The
edges of a batch share no node, so all are measured before any is moved.
"""

import math
from typing import Any

import numpy as np

from ..._arrays import Floats, Integers
from ..._compiled import kernel, routine
from ..._compiled.simd import (
    LANES,
    larger,
    largest,
    like,
    load,
    magnitude,
    prefetch,
    smaller,
    store,
    total,
)
from ..._problem.norms.maximum import shrinkage

NARROW = 4
"""Up to this width, a loop of fixed length beats a vector that is mostly masked."""
_BATCH = 32

# The heads, the tails, each node's factor in A, each edge's sum of its two factors' squares, the
# radii, the duals, the separations to write, and for q = ∞ the last thresholds.
Edges = tuple[Integers, Integers, Floats, Floats, Floats, Floats, Floats, Floats]


@routine
def _scales(edges: Edges, first: int, end: int, tau: float, scales: Floats) -> None:
    """Turn a batch's sums of squares into the factors that project it."""
    reaches, radii, separations = edges[3][first:end], edges[4][first:end], edges[6][first:end]
    for edge in range(len(radii)):
        length, radius = np.sqrt(scales[edge]), radii[edge]
        separations[edge] = (length - radius) * (reaches[edge] * tau)
        scales[edge] = radius / (length if length > radius else radius)


@kernel
def sweep_narrow(
    edges: Edges, batches: Integers, V: Floats, scratch: Floats, row: tuple[int, ...], tau: Any
) -> None:
    """For q = 2 and slices as long as `row`, whose length is known when this is compiled."""
    heads, tails, factors, reaches, _, Z, _, _ = edges
    width, tau, index = np.uint64(len(row)), V.dtype.type(tau), np.uint64
    W, scales = scratch[_BATCH:], scratch[:_BATCH]
    for batch in range(len(batches) - 1):
        first, count = index(batches[batch]), index(batches[batch + 1] - batches[batch])
        for k in range(count):
            head, tail, squares = index(heads[first + k]), index(tails[first + k]), V.dtype.type(0)
            at_head, at_tail, reach = factors[head], factors[tail], tau * reaches[first + k]
            for c in range(width):
                gap = V[head * width + c] * at_head - V[tail * width + c] * at_tail
                W[k * width + c] = w = Z[(first + k) * width + c] + gap / reach
                squares += w * w
            scales[k] = squares
        _scales(edges, batches[batch], batches[batch + 1], tau, scales)
        for k in range(count):
            head, tail = index(heads[first + k]), index(tails[first + k])
            at_head, at_tail, scale = tau * factors[head], tau * factors[tail], scales[k]
            for c in range(width):
                new = W[k * width + c] * scale
                change = new - Z[(first + k) * width + c]
                Z[(first + k) * width + c] = new
                V[head * width + c] -= change * at_head
                V[tail * width + c] += change * at_tail


@kernel
def sweep_wide(
    edges: Edges, batches: Integers, V: Floats, scratch: Floats, width: int, q: float, tau: Any
) -> None:
    heads, tails, factors, reaches, radii, Z, separations, thresholds = edges
    tau, padded = V.dtype.type(tau), (width + LANES - 1) // LANES * LANES
    W, scales = scratch[_BATCH:], scratch[:_BATCH]
    for batch in range(len(batches) - 1):
        first, end = batches[batch], batches[batch + 1]
        for edge in range(first, end):
            head, tail, step = heads[edge], tails[edge], V.dtype.type(1) / (tau * reaches[edge])
            by_head, by_tail = factors[np.uint64(head)] * step, factors[np.uint64(tail)] * step
            size, row, place = like(V, 0), (edge - first) * padded, np.uint64(edge - first)
            for c in range(0, width, LANES):
                left = width - c
                prefetch(Z, edge * width + c + _BATCH * LANES)
                w = load(Z, edge * width + c, left) + load(V, head * width + c, left) * by_head
                w = w - load(V, tail * width + c, left) * by_tail
                store(W, row + c, LANES, w)
                size = larger(size, magnitude(w)) if q == 1 else size + w * w
            if q == 2:
                scales[place] = total(size)
            elif q == 1:
                separations[edge] = (largest(size) - radii[edge]) / step
            else:
                level, scale = shrinkage(W, row, row + padded, radii[edge], thresholds[edge])
                thresholds[edge], scales[place] = level, scale
                separations[edge] = level * width / step
        if q == 2:
            _scales(edges, first, end, tau, scales)
        for edge in range(first, end):
            head, tail, scale = heads[edge], tails[edge], scales[np.uint64(edge - first)]
            at_head, at_tail = tau * factors[np.uint64(head)], tau * factors[np.uint64(tail)]
            bound = 0.0 if q == 2 else radii[edge] if q == 1 else thresholds[edge]
            upper, lower = like(V, bound), like(V, -bound)
            for c in range(0, width, LANES):
                left, a, b = width - c, head * width + c, tail * width + c
                w = load(W, (edge - first) * padded + c, LANES)
                if q == 2:
                    new = w * scale
                else:
                    clipped = larger(smaller(w, upper), lower)
                    new = (w - clipped) * scale if q == math.inf else clipped
                change = new - load(Z, edge * width + c, left)
                moved_head = load(V, a, left) - change * at_head
                moved_tail = load(V, b, left) + change * at_tail
                store(Z, edge * width + c, left, new)
                store(V, a, left, moved_head)
                store(V, b, left, moved_tail)


def batch_size(width: int) -> int:
    """As many edges as stay in the first cache."""
    return max(min(_BATCH, 2048 // width), 1)


def sweep_scratch(width: int, dtype: Any) -> Floats:
    return np.empty(_BATCH + batch_size(width) * (width + LANES), dtype)
