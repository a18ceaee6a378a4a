"""The kernels of an iteration.

The duals are stored as Z_e = scales[e] × W_e. For q = 2 the projection then only sets a scale, so
the edge pass need not hold a whole slice and can go tile by tile.
"""

import math

import numpy as np

from ...._core.arrays import Floats, Integers
from ...._core.compiled import kernel
from ...._core.compiled.simd import LANES, larger, like, load, prefetch, smaller, store, total
from .layout import (
    DUAL_BASE,
    END_COLUMN,
    END_EDGE,
    END_NODE,
    FIRST_COLUMN,
    FIRST_EDGE,
    FIRST_NODE,
    INNER,
    LENGTH,
    MODE,
    NODE_BASE,
    TILE,
    WIDTH,
)
from .tiles import EMPTY, FILL, move_tile

# With slices of up to this many entries, nearly every edge misses the cache.
_NARROW = 32
# So the kernels then prefetch the data of the edge that comes this many later.
_AHEAD = 12


@kernel
def edge_pass(
    plan: Integers,
    tile: Floats,
    squares: Floats,
    offset: int,
    W: Floats,
    scales: Floats,
    heads: Integers,
    tails: Integers,
    node_factors: Floats,
    steps: Floats,
    rho: float,
    U: Floats,
) -> None:
    """Set W_e to Z_e + ρ steps_e (AU)_e, and add ‖W_e‖² to `squares`.

    For the modes after 0, that goes `offset` places further on.
    """
    for work in plan:
        width, nodes = work[WIDTH], work[NODE_BASE]
        sums = squares[offset if work[MODE] else 0 :]
        for first in range(work[FIRST_COLUMN], work[END_COLUMN], TILE):
            count = min(TILE, work[END_COLUMN] - first)
            if work[MODE] == 0:
                slices = U
                origin = first
                stride = width
            else:
                move_tile(tile, U, (work[LENGTH], work[INNER], first, count, count), FILL)
                slices = tile
                origin = 0
                stride = count
            for edge in range(work[FIRST_EDGE], work[END_EDGE]):
                head, tail = heads[edge], tails[edge]
                if width <= _NARROW:
                    coming = origin + tails[min(edge + _AHEAD, len(tails) - 1)] * stride
                    prefetch(slices, coming)
                    prefetch(slices, coming + LANES)
                scale = like(W, scales[edge])
                step = like(W, rho * steps[edge])
                at_head = like(W, node_factors[nodes + head])
                at_tail = like(W, node_factors[nodes + tail])
                a, b = origin + head * stride, origin + tail * stride
                row = work[DUAL_BASE] + edge * width + first
                square = like(W, 0)
                for c in range(0, count, LANES):
                    remaining = count - c
                    prefetch(W, row + width + c)
                    change = (
                        load(slices, a + c, remaining) * at_head
                        - load(slices, b + c, remaining) * at_tail
                    )
                    w = load(W, row + c, remaining) * scale + change * step
                    store(W, row + c, remaining, w)
                    square += w * w
                sums[edge] += total(square)


@kernel
def scale_to_balls(
    squares: Floats, radii: Floats, scales: Floats, excess: Floats, first: int, end: int
) -> None:
    """Project edges `first` to `end` for q = 2, by setting their `scales` and `excess`.

    `squares` has ‖W_e‖², and is reset to zero.
    """
    sums = squares[first:end]
    radii = radii[first:end]
    scales = scales[first:end]
    excess = excess[first:end]
    for edge in range(len(sums)):
        length = math.sqrt(sums[edge])
        sums[edge] = 0
        excess[edge] = length - radii[edge]
        scales[edge] = radii[edge] / length if length > radii[edge] else 1.0


@kernel
def adjoint_pass(
    plan: Integers,
    tile: Floats,
    P: Floats,
    W: Floats,
    scales: Floats,
    starts: Integers,
    incident: Integers,
    node_factors: Floats,
) -> None:
    """Write AᵀZ to P, summing in P's precision. P holds only the plan's slices of mode 0."""
    last = len(incident) - 1
    for at in range(len(P)):
        P[at] = 0
    for work in plan:
        width = work[WIDTH]
        nodes = work[NODE_BASE]
        is_tiled = work[MODE] != 0
        for first in range(work[FIRST_COLUMN], work[END_COLUMN], TILE):
            count = min(TILE, work[END_COLUMN] - first)
            base = work[DUAL_BASE] + first
            columns = work[LENGTH], work[INNER], first - work[FIRST_COLUMN], count, count
            sums = P
            origin = first - work[FIRST_NODE] * width
            stride = width
            if is_tiled:
                move_tile(tile, P, columns, FILL)
                sums = tile
                origin = 0
                stride = count
            for node in range(work[FIRST_NODE], work[END_NODE]):
                target = origin + node * stride
                factor = node_factors[nodes + node]
                places = range(starts[nodes + node], starts[nodes + node + 1])
                if width <= _NARROW:
                    for place in places:
                        coming = incident[np.uint64(min(place + 2 * _AHEAD, last))] >> 1
                        prefetch(scales, coming)
                        prefetch(W, base + coming * width)
                        prefetch(W, base + coming * width + 16)
                c = 0
                while c < count:
                    # Sum four vectors at a time, to spread the cost of looking up an edge.
                    remaining = count - c
                    s0 = like(P, 0)
                    s1 = s2 = s3 = s0
                    for place in places:
                        end = incident[np.uint64(place)]
                        row = base + (end >> 1) * width + c
                        scale = like(P, scales[np.uint64(end >> 1)] * (1 - 2 * (end & 1)))
                        s0 += scale * load(W, row, remaining)
                        if remaining >= 4 * LANES:
                            prefetch(W, row + 16 * LANES)
                            prefetch(W, row + 18 * LANES)
                            s1 += scale * load(W, row + LANES, LANES)
                            s2 += scale * load(W, row + 2 * LANES, LANES)
                            s3 += scale * load(W, row + 3 * LANES, LANES)
                    for _ in range(4 if remaining >= 4 * LANES else 1):
                        store(
                            sums,
                            target + c,
                            remaining,
                            load(sums, target + c, remaining) + s0 * factor,
                        )
                        s0 = s1
                        s1 = s2
                        s2 = s3
                        c = c + LANES
            if is_tiled:
                move_tile(tile, P, columns, EMPTY)


@kernel
def primal_pass(
    first: int,
    P: Floats,
    X: Floats,
    C: Floats,
    U_bar: Floats,
    V: Floats,
    delta: float,
    U: Floats,
    tau: float,
    theta: float,
) -> float:
    """`Engine.update_primal` in place, from entry `first` on, where P and C start.

    It serves the losses whose slope is the residual clipped to ±δ. An empty C means that all
    weights are 1, and δ = 0 means the plain loss. V is empty, or is the copy of Ū that a sweep has
    changed. Then (Ū − V)/τ is the sweep's change of P, and is first added to P.
    """
    plain_step = like(U, tau / (1 + tau))
    momentum = like(U, theta)
    squares = 0.0
    for block in range(0, len(P), 4096):
        square = like(U, 0)
        for c in range(block, min(block + 4096, len(P)), LANES):
            at = first + c
            remaining = len(P) - c
            u, p = load(U, at, remaining), load(P, c, remaining)
            if len(V):
                p += (load(U_bar, at, remaining) - load(V, at, remaining)) * (1 / tau)
                store(P, c, remaining, p)
            if delta:
                weight = load(C, c, remaining) if len(C) else like(U, 1)
                descent = (weight * (load(X, at, remaining) - u) - p) / (weight * tau + 1)
                change = smaller(larger(descent, weight * -delta - p), weight * delta - p) * tau
            else:
                change = (load(X, at, remaining) - u - p) * plain_step
            square += change * change
            u += change
            store(U, at, remaining, u)
            store(U_bar, at, remaining, u + change * momentum)
            if len(V):
                store(V, at, remaining, u + change * momentum)
        squares += total(square)
    return squares


@kernel
def momentum_pass(W: Floats, previous: Floats, width: int, scales: Floats, momentum: float) -> None:
    """Do `Engine.extrapolate` for a run of one mode's edges, and leave their scales at one."""
    for edge in range(len(scales)):
        end = (edge + 1) * width
        for at in range(edge * width, end, LANES):
            z = load(W, at, end - at) * scales[edge]
            store(W, at, end - at, z + (z - load(previous, at, end - at)) * momentum)
            store(previous, at, end - at, z)
        scales[edge] = 1


@kernel
def rescale(source: Floats, target: Floats, width: int, factors: Floats) -> None:
    """Write each row times its factor, last entry first, so a wider target may overlay it."""
    for row in range(len(factors) - 1, -1, -1):
        for c in range((width - 1) // LANES * LANES, -1, -LANES):
            at = row * width + c
            store(target, at, width - c, like(factors, load(source, at, width - c)) * factors[row])
