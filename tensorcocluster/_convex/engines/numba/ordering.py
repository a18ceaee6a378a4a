"""The order in which a sweep takes a mode's edges, in batches whose edges share no node."""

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

# A mode with more edges than this is swept along a banded order of its nodes, in two halves.
_MANY_EDGES = 5000
# So is one with more entries in its duals. A smaller one stays in cache in any order.
_MANY_DUALS = 750_000
# Edges are shuffled and coloured within runs of this many, which keeps nearby edges together.
_RUN = 4096
# The colours that fit the bits of an integer. An edge that finds none free gets this number.
_COLOURS = 62


@kernel
def _colour(
    order: Integers, heads: Integers, tails: Integers, used: Integers, keys: Integers
) -> None:
    """Shuffle each run of `order`, and colour its edges so that no two of a colour share a node.

    `keys` receives 64 × the run + the colour, for each position. `used` is scratch space for a bit
    mask of the colours at each node.
    """
    state = 1
    for first in range(0, len(order), _RUN):
        run = order[first : first + _RUN]
        for place in range(len(run)):
            state = (state * 1103515245 + 12345) % 2**31
            other = (state >> 8) % (place + 1)
            run[place], run[other] = run[other], run[place]
            used[heads[run[other]]] = used[tails[run[other]]] = 0
        for place in range(len(run)):
            a = heads[run[place]]
            b = tails[run[place]]
            colour = 0
            while colour < _COLOURS and (used[a] | used[b]) >> colour & 1:
                colour += 1
            used[a], used[b] = used[a] | 1 << colour, used[b] | 1 << colour
            keys[first + place] = first // _RUN * 64 + colour


@kernel
def _cut_into_batches(keys: Integers, most: int, bounds: Integers) -> int:
    """Write the bounds of batches of up to `most` equal keys, and return the number of bounds.

    The keys must be sorted. Edges that found no free colour may share nodes, so each is a batch.
    """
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
    """The nodes in an order that keeps neighbours close, or None for a small mode."""
    edges: Integers
    """The edges in the order of the sweep."""
    parts: list[Integers]
    """The bounds of the batches in `edges`, as one array for a small mode.

    A large mode has three: for the edges within each half of the nodes, which two threads can sweep
    at once, and for the edges between the halves.
    """


def _by_halves(graph: Graph) -> tuple[Integers, Integers, list[int]]:
    """Return the nodes in a banded order, the edges sorted along it, and the parts' bounds."""
    n = graph.n
    starts = np.searchsorted(graph.heads, np.arange(graph.n + 1))
    upper = csr_array((np.ones(graph.n_edges, np.int8), graph.tails, starts), shape=(n, n))
    nodes = reverse_cuthill_mckee(upper).astype(np.int64)
    numbers = stable_order(nodes)
    heads, tails = numbers[graph.heads], numbers[graph.tails]
    lows, highs = np.minimum(heads, tails), np.maximum(heads, tails)
    sides = np.where(highs < n // 2, 0, np.where(lows >= n // 2, 1, 2))
    ends = np.append(0, np.cumsum(np.bincount(sides, minlength=3))).tolist()
    return nodes, stable_order(sides * n + lows), ends


def sweep_ordering(graph: Graph, width: int) -> Ordering:
    """Return the order of a sweep over a graph whose slices have `width` entries.

    Edges are shuffled within runs, because a sweep in sorted order can diverge.
    """
    count = graph.n_edges
    parts: list[Integers] = []
    is_large = count > _MANY_EDGES or count * width > _MANY_DUALS
    nodes, edges, ends = _by_halves(graph) if is_large else (None, np.arange(count), [0, count])
    for first, end in itertools.pairwise(ends):
        keys = np.empty(end - first, np.int64)
        bounds = np.empty(end - first + 1, np.int64)
        _colour(edges[first:end], graph.heads, graph.tails, np.empty(graph.n, np.int64), keys)
        order = stable_order(keys)
        edges[first:end] = edges[first:end][order]
        parts.append(first + bounds[: _cut_into_batches(keys[order], batch_size(width), bounds)])
    return Ordering(nodes, edges, parts)
