"""The kernels of a sweep, which updates a mode's duals one edge after another.

For each edge they find the change Δ of its dual that maximises ⟨V, AᵀΔ⟩ − τ‖AᵀΔ‖²/2ω within its
ball, and subtract τAᵀΔ from V. ω is the `relaxation`. The edges of a batch share no node, so a
kernel can compute all their norms before it updates any. Each thread calls the kernel, which takes
batches from the `schedule`. It returns False if it has given way before the last was taken.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...._core.arrays import Floats, Integers
from ...._core.compiled import kernel, routine
from ...._core.compiled.simd import (
    LANES,
    aligned,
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
from ...._core.graph import Graph
from ...problem.norms.maximum import shrinkage
from .rows import load_row, row_sum, store_row
from .schedule import NONE_LEFT, START, Schedule, next_batch

# Up to this width, several edges' duals share a cache line, and there are few widths to compile.
_NARROW = 4
# A kernel is compiled for one fixed width only if a mode has at least this many edges.
_MANY_EDGES = 4000
# The widest slices for which that pays.
_WIDEST_FIXED = 64
# The most edges in a batch.
_BATCH = 32

# The heads, the tails, the radii, the duals, and the separations to write.
Edges = tuple[Integers, Integers, Floats, Floats, Floats]
# In a contracted mode, a row for each edge: its ends' factors in A, and their sum of squares.
Factors = Floats | None


@routine
def _factors(factors: Factors, edge: Any, one: float) -> tuple[float, float, float]:
    """Return an edge's row of `Factors`, which is (1, 1, 2) unless the mode is contracted."""
    if factors is None:
        return one, one, one + one
    return factors[edge, 0], factors[edge, 1], factors[edge, 2]


@kernel
def sweep_fixed(
    edges: Edges,
    batches: Integers,
    schedule: Schedule,
    V: Floats,
    scales: Floats,
    factors: Factors,
    blank: tuple[int, ...],
    tau: Any,
    relaxation: float,
) -> bool:
    """Sweep for q = 2, compiled for one width.

    The width is passed as the length of the tuple `blank`, which makes it a compile-time constant.
    """
    heads, tails, radii, Z, separations = edges
    width = len(blank)
    rho, tau = V.dtype.type(relaxation / tau), V.dtype.type(tau)
    one = V.dtype.type(1)
    index = np.uint64
    batch = next_batch(schedule, np.int64(START))
    while batch >= 0:
        first = index(batches[batch])
        count = index(batches[batch + 1] - batches[batch])
        for k in range(count):
            edge = first + k
            at_head, at_tail, factor_squares = _factors(factors, edge, one)
            head, tail = load_row(V, heads[edge], blank), load_row(V, tails[edge], blank)
            step = rho / factor_squares
            w = load_row(Z, edge, blank) + (head * at_head - tail * at_tail) * step
            scales[k] = row_sum(w * w)
        for k in range(count):
            edge = first + k
            length = np.sqrt(scales[k])
            radius = radii[edge]
            separations[edge] = (length - radius) * (_factors(factors, edge, one)[2] / rho)
            scales[k] = radius / (length if length > radius else radius)
        for k in range(count):
            edge = first + k
            if width > _NARROW:
                for c in range(0, width, LANES):
                    prefetch(Z, np.int64(edge + count) * width + c)
            a, b = heads[edge], tails[edge]
            at_head, at_tail, factor_squares = _factors(factors, edge, one)
            old, head, tail = load_row(Z, edge, blank), load_row(V, a, blank), load_row(V, b, blank)
            step = rho / factor_squares
            new = (old + (head * at_head - tail * at_tail) * step) * scales[k]
            change = (new - old) * tau
            store_row(Z, edge, new)
            store_row(V, a, head - change * at_head)
            store_row(V, b, tail + change * at_tail)
        batch = next_batch(schedule, batch)
    return batch == NONE_LEFT


@kernel
def sweep_wide(
    edges: Edges,
    batches: Integers,
    schedule: Schedule,
    V: Floats,
    scales: Floats,
    factors: Factors,
    width: int,
    tau: Any,
    relaxation: float,
) -> bool:
    """Sweep for q = 2, for any width.

    An edge that was inside its ball is likely to stay there, so the pass that finds its norm also
    takes its step. It needs the second pass only if it has left the ball.
    """
    heads, tails, radii, Z, separations = edges
    rho, tau = V.dtype.type(relaxation / tau), V.dtype.type(tau)
    one = V.dtype.type(1)
    index = np.uint64
    batch = next_batch(schedule, np.int64(START))
    while batch >= 0:
        first = batches[batch]
        count = batches[batch + 1] - batches[batch]
        for k in range(count):
            edge = index(first + k)
            squares = like(V, 0)
            z = (first + k) * width
            a = heads[edge] * width
            b = tails[edge] * width
            at_head, at_tail, factor_squares = _factors(factors, edge, one)
            step = rho / factor_squares
            was_inside = separations[edge] < 0
            for c in range(0, width, LANES):
                remaining = width - c
                old = load(Z, z + c, remaining)
                head = load(V, a + c, remaining)
                tail = load(V, b + c, remaining)
                w = old + (head * at_head - tail * at_tail) * step
                squares += w * w
                if was_inside:
                    prefetch(Z, z + c + _BATCH * LANES)
                    store(Z, z + c, remaining, w)
                    store(V, a + c, remaining, head - (w - old) * (tau * at_head))
                    store(V, b + c, remaining, tail + (w - old) * (tau * at_tail))
            scales[index(k)] = total(squares)
        for k in range(count):
            edge = index(first + k)
            z = (first + k) * width
            a = heads[edge] * width
            b = tails[edge] * width
            at_head, at_tail, factor_squares = _factors(factors, edge, one)
            length = np.sqrt(scales[index(k)])
            radius = radii[edge]
            was_inside = separations[edge] < 0
            separations[edge] = (length - radius) * (factor_squares / rho)
            if was_inside and length <= radius:
                continue
            scale = radius / (length if length > radius else radius)
            step = V.dtype.type(0) if was_inside else scale * rho / factor_squares
            for c in range(0, width, LANES):
                remaining = width - c
                prefetch(Z, z + c + count * width)
                old = load(Z, z + c, remaining)
                head = load(V, a + c, remaining)
                tail = load(V, b + c, remaining)
                # Forming W again is faster than storing it.
                new = old * scale + (head * at_head - tail * at_tail) * step
                store(Z, z + c, remaining, new)
                store(V, a + c, remaining, head - (new - old) * (tau * at_head))
                store(V, b + c, remaining, tail + (new - old) * (tau * at_tail))
        batch = next_batch(schedule, batch)
    return batch == NONE_LEFT


@kernel
def sweep_polyhedral(
    edges: Edges,
    batches: Integers,
    schedule: Schedule,
    V: Floats,
    scratch: Floats,
    width: int,
    thresholds: Any,
    tau: Any,
    relaxation: float,
) -> bool:
    """Sweep for q = 1 or q = ∞, in a problem that is not contracted.

    `thresholds` is None for q = 1. For q = ∞ it has each edge's last soft threshold, from which the
    search for the next one starts. They are kept divided by the step, since they grow with it.
    """
    heads, tails, radii, Z, separations = edges
    step, per_step = V.dtype.type(relaxation / (2 * tau)), 2 * tau / relaxation
    tau = V.dtype.type(tau)
    padded = (width + LANES - 1) // LANES * LANES
    scales, bounds, W = scratch[:_BATCH], scratch[_BATCH:], scratch[2 * _BATCH :]
    index = np.uint64
    batch = next_batch(schedule, np.int64(START))
    while batch >= 0:
        first = batches[batch]
        count = batches[batch + 1] - first
        for k in range(count):
            edge = index(first + k)
            z, a, b = (first + k) * width, heads[edge] * width, tails[edge] * width
            peak = like(V, 0)
            for c in range(0, width, LANES):
                gap = load(V, a + c, width - c) - load(V, b + c, width - c)
                w = load(Z, z + c, width - c) + gap * step
                store(W, k * padded + c, LANES, w)
                peak = larger(peak, magnitude(w))
            if thresholds is None:
                bounds[index(k)] = radii[edge]
                separations[edge] = (largest(peak) - radii[edge]) * per_step
        if thresholds is not None:
            for k in range(count):
                edge = index(first + k)
                bound, scales[index(k)] = shrinkage(
                    W, k * padded, (k + 1) * padded, radii[edge], thresholds[edge] * step
                )
                bounds[index(k)] = bound
                thresholds[edge] = bound * per_step
                separations[edge] = bound * per_step * width
        for k in range(count):
            edge = index(first + k)
            z, a, b = (first + k) * width, heads[edge] * width, tails[edge] * width
            bound, scale = bounds[index(k)], scales[index(k)]
            for c in range(0, width, LANES):
                remaining = width - c
                prefetch(Z, z + c + count * width)
                w = load(W, k * padded + c, LANES)
                new = larger(smaller(w, bound), -bound)
                if thresholds is not None:
                    new = (w - new) * scale
                change = (new - load(Z, z + c, remaining)) * tau
                head, tail = load(V, a + c, remaining), load(V, b + c, remaining)
                store(Z, z + c, remaining, new)
                store(V, a + c, remaining, head - change)
                store(V, b + c, remaining, tail + change)
        batch = next_batch(schedule, batch)
    return batch == NONE_LEFT


def batch_size(width: int) -> int:
    """Return how many edges make a batch, so that their slices stay in the L1 cache."""
    return max(min(_BATCH, 2048 // width), 1)


def sweep_calls(
    graph: Graph,
    edges: Edges,
    batches: Integers,
    schedule: Schedule,
    V: Floats,
    q: float,
    n_threads: int,
) -> list[Callable[[float, float], bool]]:
    """Return each thread's kernel for a mode, as a function of τ and ω."""
    width = len(V) // graph.n
    rest: tuple[Any, ...]
    if q != 2:
        sweep, rest = sweep_polyhedral, (width, None if q == 1 else np.zeros(graph.n_edges))
    else:
        factors = None
        if graph.masses is not None and (graph.masses != 1).any():
            ends = 1 / graph.masses[graph.heads], 1 / graph.masses[graph.tails]
            factors = np.column_stack([*np.sqrt(ends), ends[0] + ends[1]]).astype(V.dtype)
        # A path contracts its problem to many different widths, and each would be compiled anew.
        widest = _WIDEST_FIXED if graph.masses is None else _NARROW
        is_fixed = graph.n_edges >= _MANY_EDGES and width <= widest
        sweep, rest = (
            (sweep_fixed, (factors, (0,) * width)) if is_fixed else (sweep_wide, (factors, width))
        )
    scratch_size = 2 * _BATCH + (q != 2) * batch_size(width) * (width + LANES)
    return [
        partial(sweep, edges, batches, schedule, V, aligned(scratch_size, V.dtype), *rest)
        for _ in range(n_threads)
    ]
