"""The order in which a sweep takes a mode's edges, in batches whose edges share no node."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...._core.arrays import Integers
from ...._core.compiled import kernel
from ...._core.graph import Graph
from ...._core.partition import stable_order
from ..colouring import edge_colours
from .schedule import Schedule, make_schedule
from .sweep import batch_size
from .threads import count_parts, work_of

# A mode with more edges than this is swept along a banded order of its nodes, in blocks.
_MANY_EDGES = 5000
# So is one with more entries in its duals. A smaller one stays in cache in any order.
_MANY_DUALS = 750_000
# The number of blocks, by the parts that a mode's work is worth. A task occupies two blocks, so
# many threads need several each to find a free one. Two threads do best with a half each.
_BLOCKS = {1: 2, 2: 2, 4: 8, 8: 32, 16: 64}
# Within a task, edges are sorted by this many strips of the block of their lower end.
_STRIPS = 16
# Edges are shuffled and coloured within runs of this many, which keeps nearby edges together.
_RUN = 4096
# The colours that fit the bits of an integer. An edge that finds none free gets this number.
_COLOURS = 62


@kernel
def _colour(
    order: Integers,
    runs: Integers,
    heads: Integers,
    tails: Integers,
    used: Integers,
    keys: Integers,
) -> None:
    """Shuffle each run of `order`, and colour its edges so that no two of a colour share a node.

    `runs` has their bounds. `keys` receives 64 × the run + the colour, for each position. `used` is
    scratch space for a bit mask of the colours at each node.
    """
    state = 1
    for number in range(len(runs) - 1):
        first = runs[number]
        run = order[first : runs[number + 1]]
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
            keys[first + place] = number * 64 + colour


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
    batches: Integers
    """The bounds of the batches in `edges`."""
    schedule: Schedule


def _by_tasks(graph: Graph, n_blocks: int) -> tuple[Integers, Integers, Integers, Integers]:
    """Return the nodes in a banded order, the edges by task, and the tasks' bounds and blocks."""
    n = graph.n
    starts = np.searchsorted(graph.heads, np.arange(n + 1))
    upper = csr_array((np.ones(graph.n_edges, np.int8), graph.tails, starts), shape=(n, n))
    nodes = reverse_cuthill_mckee(upper).astype(np.int64)
    strips = (stable_order(nodes) * (n_blocks * _STRIPS) // n).astype(np.int16)
    at_heads, at_tails = strips[graph.heads], strips[graph.tails]
    low_blocks, low_strips = np.divmod(np.minimum(at_heads, at_tails), _STRIPS)
    pairs = low_blocks * n_blocks + np.maximum(at_heads, at_tails) // _STRIPS
    sizes = np.bincount(pairs)
    # Colouring the largest first gives runs of tasks that share no block and take about as long.
    tasks = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    colours = edge_colours(*np.divmod(tasks, n_blocks), n_blocks, n_blocks)
    tasks = tasks[np.argsort(colours, kind="stable")]
    places = np.zeros_like(sizes)
    places[tasks] = np.arange(len(tasks))
    edges = stable_order(places[pairs] * _STRIPS + low_strips)
    bounds = np.append(0, np.cumsum(sizes[tasks]))
    return nodes, edges, bounds, np.column_stack(np.divmod(tasks, n_blocks))


def sweep_ordering(graph: Graph, width: int) -> Ordering:
    """Return the order of a sweep over a graph whose slices have `width` entries.

    Edges are shuffled within runs, because a sweep in sorted order can diverge.
    """
    count = graph.n_edges
    runs = np.append(np.arange(0, count, _RUN), count)
    if count > _MANY_EDGES or count * width > _MANY_DUALS:
        n_parts = count_parts(work_of(count, count * width), max(_BLOCKS))
        nodes, edges, tasks, blocks = _by_tasks(graph, min(_BLOCKS[n_parts], graph.n))
        runs = np.union1d(runs, tasks)
    else:
        nodes, edges, tasks, blocks = (
            None,
            np.arange(count),
            np.array([0, count]),
            np.zeros((1, 2), np.int64),
        )
    keys, bounds = np.empty(count, np.int64), np.empty(count + 1, np.int64)
    _colour(edges, runs, graph.heads, graph.tails, np.empty(graph.n, np.int64), keys)
    order = stable_order(keys)
    batches = bounds[: _cut_into_batches(keys[order], batch_size(width), bounds)].copy()
    task_of_batch = np.searchsorted(tasks, batches[:-1], side="right") - 1
    return Ordering(nodes, edges[order], batches, make_schedule(task_of_batch, blocks))
