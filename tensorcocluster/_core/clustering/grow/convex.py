"""A whole convex clustering tree of some points, in about the time of one solve.

λ rises in small steps. Each takes a few sweeps of dual coordinate ascent, and contracts the edges
that have fused. Only the order of the fusions is wanted, so no step is certified. This is
algorithmic regularisation (Weylandt, Nagorski and Allen, 2020), with contraction.
"""

import math

import numpy as np

from ...arrays import Floats, Integers
from ...compiled import kernel
from ...compiled.simd import LANES, aligned, like, load, store, total
from ...graph import Graph
from ...partition import root_of
from .tree import Tree

# The factor on λ after a step that fuses many clusters.
_GROWTH = 1.05
# The largest factor on λ after a step that fuses few.
_EARLY_GROWTH = 1.25
# The largest factor on λ after a step that fuses none.
_LARGEST_GROWTH = 4.0
# The sweeps over the edges at each λ.
_SWEEPS = 3
# A step fuses few clusters if it fuses less than this share of them.
_FEW_FUSIONS = 0.015
# Use double precision if a tenth of the edges are shorter than this share of the largest
# coordinate. Single precision could not tell in which order they fuse.
_CLOSE = 1e-3
# The heads, the tails, the weights and the duals.
Edges = tuple[Integers, Integers, Floats, Floats]


@kernel
def _sweep_duals(
    edges: Edges,
    order: Integers,
    U: Floats,
    masses: Floats,
    width: int,
    lam: float,
    sweeps: int,
    fusing_lams: Floats,
) -> None:
    """Maximise the dual objective over the dual of each edge of `order` in turn, `sweeps` times.

    The centroids U and the duals Z are updated in place. `fusing_lams` receives, for each edge, the
    least λ at which its update would fuse its two ends: the larger from the last two sweeps.
    """
    heads, tails, weights, Z = edges
    for sweep in range(sweeps):
        for place in range(len(order)):
            edge = np.uint64(order[place])  # an unsigned index needs no test for a negative one
            a = heads[edge] * width
            b = tails[edge] * width
            row = order[place] * width
            at_head = 1 / masses[np.uint64(heads[edge])]
            at_tail = 1 / masses[np.uint64(tails[edge])]
            step = 1 / (at_head + at_tail)
            squares = like(U, 0)
            for c in range(0, width, LANES):
                gap = load(U, a + c, LANES) - load(U, b + c, LANES)
                w = load(Z, row + c, LANES) + gap * step
                squares += w * w
            needed = math.sqrt(total(squares)) / weights[edge]
            fusing_lams[edge] = max(needed, fusing_lams[edge]) if sweep == sweeps - 1 else needed
            scale = min(lam / needed, 1.0)
            for c in range(0, width, LANES):
                head, tail = load(U, a + c, LANES), load(U, b + c, LANES)
                z = load(Z, row + c, LANES)
                change = (z + (head - tail) * step) * scale - z
                store(Z, row + c, LANES, z + change)
                store(U, a + c, LANES, head - change * at_head)
                store(U, b + c, LANES, tail + change * at_tail)


@kernel
def _fuse(
    edges: Edges,
    fused: Integers,
    heights: Floats,
    U: Floats,
    masses: Floats,
    width: int,
    parents: Integers,
    nodes: Integers,
    linkage: Floats,
    n_merges: int,
) -> int:
    """Merge the clusters at the ends of the `fused` edges, and return the new `n_merges`.

    Each merge writes a row of `linkage`. `parents` is a union-find forest of the points, and
    `nodes` has the linkage's number for the cluster at each root.
    """
    n = len(parents)
    for place in range(len(fused)):
        a, b = edges[0][fused[place]], edges[1][fused[place]]
        a, b = root_of(parents, a), root_of(parents, b)
        if a != b:
            a, b = (a, b) if masses[a] >= masses[b] else (b, a)
            share = masses[b] / (masses[a] + masses[b])
            for c in range(width):
                U[a * width + c] += share * (U[b * width + c] - U[a * width + c])
            row = linkage[n_merges]
            row[0], row[1] = min(nodes[a], nodes[b]), max(nodes[a], nodes[b])
            masses[a] += masses[b]
            row[2] = heights[place]
            row[3] = masses[a]
            parents[b] = a
            nodes[a] = n + n_merges
            n_merges += 1
    return n_merges


@kernel
def _contract(
    edges: Edges,
    count: int,
    width: int,
    parents: Integers,
    nodes: Integers,
    first_new_node: int,
    slots: Integers,
) -> int:
    """Move the first `count` edges to their ends' clusters, and return how many are left.

    Edges within a cluster are dropped, and parallel edges add up their weights and duals. Only the
    edges of a new cluster can be parallel, which is one whose number in `nodes` is at least
    `first_new_node`. `slots` is scratch space for a hash table of those that were kept so far.
    """
    heads, tails, weights, Z = edges
    kept = 0
    for slot in range(len(slots)):
        slots[slot] = -1
    for edge in range(count):
        a = heads[edge]
        b = tails[edge]
        sign = 1.0
        a, b = root_of(parents, a), root_of(parents, b)
        if a == b:
            continue
        if a > b:
            a, b, sign = b, a, -1.0
        parallel = -1
        if max(nodes[a], nodes[b]) >= first_new_node:
            slot = (a * 2654435761 + b * 40503) % len(slots)
            while slots[slot] >= 0 and (heads[slots[slot]] != a or tails[slots[slot]] != b):
                slot = (slot + 1) % len(slots)
            parallel = slots[slot]
            if parallel < 0:
                slots[slot] = kept
        if parallel < 0:
            heads[kept] = a
            tails[kept] = b
            weights[kept] = weights[edge]
            for c in range(0, width, LANES):
                store(Z, kept * width + c, LANES, load(Z, edge * width + c, LANES) * sign)
            kept += 1
        else:
            weights[parallel] += weights[edge]
            for c in range(0, width, LANES):
                added = load(Z, edge * width + c, LANES) * sign
                store(Z, parallel * width + c, LANES, load(Z, parallel * width + c, LANES) + added)
    return kept


@kernel
def _schedule(heads: Integers, tails: Integers, scratch: Integers, order: Integers) -> None:
    """Write to `order` the first len(order) edges, in waves whose edges share no node.

    Each node's edges keep their order, so a sweep gives exactly the same result. But consecutive
    updates no longer depend on each other, which lets the processor overlap them. `scratch` starts
    as zeros, and has three rows that are longer than the numbers of nodes and of edges.
    """
    next_wave_of_node, wave_of_edge, starts = scratch[0], scratch[1], scratch[2]
    for edge in range(len(order)):
        wave = max(next_wave_of_node[heads[edge]], next_wave_of_node[tails[edge]])
        wave_of_edge[edge] = wave
        next_wave_of_node[heads[edge]] = next_wave_of_node[tails[edge]] = wave + 1
        starts[wave + 1] += 1
    # The rest is a counting sort by wave.
    for wave in range(len(order)):
        starts[wave + 1] += starts[wave]
    for edge in range(len(order)):
        order[starts[wave_of_edge[edge]]] = edge
        starts[wave_of_edge[edge]] += 1


def convex_tree(points: Floats, graph: Graph) -> Tree:
    """Return the tree of the points of a connected graph, with λ as the height."""
    n, width = points.shape
    count = graph.n_edges
    linkage = np.empty((n - 1, 4))
    if n == 1:
        return Tree(linkage, graph)
    lengths = np.linalg.norm(points.take(graph.heads, 0) - points.take(graph.tails, 0), axis=1)
    is_close = np.quantile(lengths, 0.1) < _CLOSE * np.abs(points).max()
    width = -(-width // LANES) * LANES  # padded to whole vectors
    U = aligned(n * width, np.float64 if is_close else np.float32)
    Z = aligned(count * width, U.dtype)
    U[:] = Z[:] = 0
    U.reshape(n, width)[:, : points.shape[1]] = points
    masses = np.ones(n)
    edges = (graph.heads.copy(), graph.tails.copy(), graph.weights.copy(), Z)
    parents = np.arange(n)
    nodes = np.arange(n)
    fusing_lams = np.empty(count)
    slots = np.empty(2 * count + 1, np.int64)
    # A point moves at most λ times the sum of its edges' weights, which bounds the first fusion.
    speeds = graph.degrees(graph.weights)
    earliest_fusions = lengths / (speeds[graph.heads] + speeds[graph.tails])
    lam = float(earliest_fusions[earliest_fusions > 0].min(initial=1e30))
    n_merges = 0
    previous_lam = 0.0
    order = np.empty(0, np.int64)
    while n_merges < n - 1:
        if len(order) != count:  # every contraction drops an edge
            order = np.empty(count, np.int64)
            _schedule(edges[0], edges[1], np.zeros((3, max(n, count) + 1), np.int64), order)
        _sweep_duals(edges, order, U, masses, width, lam, _SWEEPS, fusing_lams)
        (fused,) = (fusing_lams[:count] <= lam).nonzero()
        slowness = _FEW_FUSIONS * (n - n_merges) / max(len(fused), 1)
        growth = min(_GROWTH ** min(max(slowness, 1), 9), _EARLY_GROWTH)
        if len(fused):
            fused = fused[fusing_lams[fused].argsort(kind="stable")]
            heights = previous_lam + (lam - previous_lam) * fusing_lams[fused] / lam
            first_new_node = n + n_merges
            n_merges = _fuse(
                edges, fused, heights, U, masses, width, parents, nodes, linkage, n_merges
            )
            count = _contract(
                edges, count, width, parents, nodes, first_new_node, slots[: 2 * count + 1]
            )
        else:
            growth = min(
                max(math.sqrt(fusing_lams[:count].min() / lam) / 2, growth), _LARGEST_GROWTH
            )
        previous_lam = lam
        lam *= growth
    return Tree(linkage, graph)
