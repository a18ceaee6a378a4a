"""The order in which a sweep takes a mode's edges."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...._core.arrays import Integers
from ...._core.compiled import kernel
from ...._core.graph import Graph
from ...._core.partition import stable_order
from .sweep import batch_size

# Below both sizes a sweep stays in cache and on one thread, whatever the order of the nodes.
_MANY_EDGES, _MANY_DUALS = 5000, 750_000
_RUN, _COLOURS = 4096, 62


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


@kernel
def _cut_into_batches(keys: Integers, most: int, bounds: Integers) -> int:
    """Cut sorted keys into runs of one colour. The edges of the last colour may share nodes."""
    count = 0
    for place in range(len(keys)):
        is_new = place == 0 or keys[place] != keys[place - 1] or keys[place] % 64 == _COLOURS
        if is_new or place - bounds[count - 1] == most:
            bounds[count] = place
            count += 1
    bounds[count] = len(keys)
    return count + 1


class Ordering(NamedTuple):
    nodes: Integers | None
    """The nodes with neighbours close together, where that matters."""
    edges: Integers
    parts: list[Integers]
    """The bounds of batches: all of them, or those within each half of the nodes and between."""


def _by_halves(graph: Graph) -> tuple[Integers, Integers, list[int]]:
    """Return the nodes in order, the edges sorted along them, and the bounds of the three parts."""
    n, starts = graph.n, np.searchsorted(graph.heads, np.arange(graph.n + 1))
    upper = csr_array((np.ones(graph.n_edges, np.int8), graph.tails, starts), shape=(n, n))
    nodes = reverse_cuthill_mckee(upper).astype(np.int64)
    numbers = stable_order(nodes)
    heads, tails = numbers[graph.heads], numbers[graph.tails]
    lows, highs = np.minimum(heads, tails), np.maximum(heads, tails)
    sides = np.where(highs < n // 2, 0, np.where(lows >= n // 2, 1, 2))
    ends = np.append(0, np.cumsum(np.bincount(sides, minlength=3))).tolist()
    return nodes, stable_order(sides * n + lows), ends


def sweep_ordering(graph: Graph, width: int) -> Ordering:
    """Edges are shuffled within runs, since a sweep in sorted order can diverge."""
    count = graph.n_edges
    parts: list[Integers] = []
    is_large = count > _MANY_EDGES or count * width > _MANY_DUALS
    nodes, edges, ends = _by_halves(graph) if is_large else (None, np.arange(count), [0, count])
    for first, end in itertools.pairwise(ends):
        keys, bounds = np.empty(end - first, np.int64), np.empty(end - first + 1, np.int64)
        _colour(edges[first:end], graph.heads, graph.tails, np.empty(graph.n, np.int64), keys)
        order = stable_order(keys)
        edges[first:end] = edges[first:end][order]
        parts.append(first + bounds[: _cut_into_batches(keys[order], batch_size(width), bounds)])
    return Ordering(nodes, edges, parts)
