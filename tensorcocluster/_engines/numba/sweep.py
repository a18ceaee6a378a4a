"""The kernels of a sweep, which takes a mode's edges one after another, and their order."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._arrays import Floats, Integers
from ..._compiled import kernel, routine
from ..._compiled.simd import LANES, like, load, prefetch, store, total
from ..._problem.graph import Graph
from ..._problem.partition import stable_order

NARROW = 4
"""Up to this width, a loop of fixed length beats a vector that is mostly masked."""
_CACHED = 10_000  # entries, below which the order of the nodes makes no difference
_RUN, _COLOURS, _BATCH = 4096, 62, 32

# The heads, the tails, each node's factor in A, each edge's sum of its two factors' squares, the
# radii, the duals, and the separations to write.
Edges = tuple[Integers, Integers, Floats, Floats, Floats, Floats, Floats]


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
    edges: Edges, batches: Integers, V: Floats, tau: Any, scratch: Floats, row: tuple[int, ...]
) -> None:
    """`sweep_wide` for slices as long as `row`, whose length is known when this is compiled."""
    heads, tails, factors, reaches, _, Z, _ = edges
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
    edges: Edges, batches: Integers, V: Floats, tau: Any, scratch: Floats, width: int
) -> None:
    """Maximise ⟨V, AᵀΔ⟩ − τ‖AᵀΔ‖²/2 over each edge's change Δ in turn, and take τAᵀΔ from V.

    The edges of a batch share no node, so all are measured before any is moved.
    """
    heads, tails, factors, reaches, _, Z, _ = edges
    tau, padded = V.dtype.type(tau), (width + LANES - 1) // LANES * LANES
    W, scales = scratch[_BATCH:], scratch[:_BATCH]
    for batch in range(len(batches) - 1):
        first, end = batches[batch], batches[batch + 1]
        for edge in range(first, end):
            head, tail, step = heads[edge], tails[edge], V.dtype.type(1) / (tau * reaches[edge])
            by_head, by_tail = factors[np.uint64(head)] * step, factors[np.uint64(tail)] * step
            squares = like(V, 0)
            for c in range(0, width, LANES):
                left = width - c
                prefetch(Z, edge * width + c + _BATCH * LANES)
                w = load(Z, edge * width + c, left) + load(V, head * width + c, left) * by_head
                w = w - load(V, tail * width + c, left) * by_tail
                store(W, (edge - first) * padded + c, LANES, w)
                squares += w * w
            scales[np.uint64(edge - first)] = total(squares)
        _scales(edges, first, end, tau, scales)
        for edge in range(first, end):
            head, tail, scale = heads[edge], tails[edge], scales[np.uint64(edge - first)]
            at_head, at_tail = tau * factors[np.uint64(head)], tau * factors[np.uint64(tail)]
            for c in range(0, width, LANES):
                left, a, b = width - c, head * width + c, tail * width + c
                new = load(W, (edge - first) * padded + c, LANES) * scale
                change = new - load(Z, edge * width + c, left)
                moved_head = load(V, a, left) - change * at_head
                moved_tail = load(V, b, left) + change * at_tail
                store(Z, edge * width + c, left, new)
                store(V, a, left, moved_head)
                store(V, b, left, moved_tail)


def _batch_size(width: int) -> int:
    """As many edges as stay in the first cache."""
    return max(min(_BATCH, 2048 // width), 1)


def sweep_scratch(width: int, dtype: Any) -> Floats:
    return np.empty(_BATCH + _batch_size(width) * (width + LANES), dtype)


@kernel
def moved(target: Floats, start: Floats, a: Floats, b: Floats, factor: float) -> None:
    """Set `target` to start + factor × (a − b)."""
    for at in range(0, len(target), LANES):
        left = len(target) - at
        change = (load(a, at, left) - load(b, at, left)) * factor
        store(target, at, left, load(start, at, left) + change)


@kernel
def _colour(
    order: Integers, heads: Integers, tails: Integers, used: Integers, keys: Integers
) -> None:
    """Shuffle each run of `order`, and give each edge the first colour that both its ends lack."""
    state = 1
    for first in range(0, len(order), _RUN):
        run = order[first : first + _RUN]
        for place in range(len(run)):
            state = (state * 1103515245 + 12345) % 2**31
            other = (state >> 8) % (place + 1)
            run[place], run[other] = run[other], run[place]
            used[heads[run[other]]] = used[tails[run[other]]] = 0
        for place in range(len(run)):
            a, b, colour = heads[run[place]], tails[run[place]], 0
            while colour < _COLOURS and (used[a] | used[b]) >> colour & 1:
                colour += 1
            used[a], used[b] = used[a] | 1 << colour, used[b] | 1 << colour
            keys[first + place] = first // _RUN * 64 + colour


class Ordering(NamedTuple):
    nodes: Integers
    """The old number of each node."""
    edges: Integers
    """The old number of each edge."""
    graph: Graph
    parts: list[Integers]
    """The bounds of the batches within each half of the nodes, and then between the halves."""


def _batches(keys: Integers, most: int) -> Integers:
    """Cut sorted keys into runs of one colour. The edges of the last colour may share nodes."""
    places = np.arange(len(keys))
    starts = np.maximum.accumulate(places * (np.diff(keys, prepend=-1) != 0))
    return np.append(places[((places - starts) % most == 0) | (keys % 64 == _COLOURS)], len(keys))


def sweep_ordering(graph: Graph, width: int) -> Ordering:
    """Number the nodes so that neighbours lie close in memory, and put the edges in order.

    They are shuffled within runs, since a sweep in sorted order can diverge.
    """
    n, starts = graph.n, np.searchsorted(graph.heads, np.arange(graph.n + 1))
    nodes: Integers = np.arange(n)
    numbers = nodes
    if n * width > _CACHED:
        upper = csr_array((np.ones(graph.n_edges, np.int8), graph.tails, starts), shape=(n, n))
        nodes = reverse_cuthill_mckee(upper).astype(np.int64)
        numbers = stable_order(nodes)
    heads, tails = numbers[graph.heads], numbers[graph.tails]
    lows, highs = np.minimum(heads, tails), np.maximum(heads, tails)
    sides = np.where(highs < n // 2, 0, np.where(lows >= n // 2, 1, 2))
    ends = np.append(0, np.cumsum(np.bincount(sides, minlength=3))).tolist()
    edges, parts = stable_order(sides * n + lows), []
    for first, end in itertools.pairwise(ends):
        keys = np.empty(end - first, np.int64)
        _colour(edges[first:end], heads, tails, np.empty(n, np.int64), keys)
        order = stable_order(keys)
        edges[first:end] = edges[first:end][order]
        parts.append(first + _batches(keys[order], _batch_size(width)))
    masses = None if graph.masses is None else graph.masses[nodes]
    arranged = Graph(n, heads[edges], tails[edges], graph.weights[edges], masses)
    return Ordering(nodes, edges, arranged, parts)
