"""A whole convex clustering tree of some points, in about the time of one solve.

λ rises in small steps. Each takes a few sweeps of dual coordinate ascent, and contracts the edges
that have fused. Only the order of the fusions is wanted, so no step is certified. This is
algorithmic regularisation (Weylandt, Nagorski and Allen, 2020), with contraction.
"""

import math

import numpy as np

from ...arrays import Floats, Integers
from ...compiled import kernel
from ...compiled.simd import LANES, like, load, store, total
from ...graph import Graph

_GROWTH, _EARLY_GROWTH, _LONGEST_STRIDE, _SWEEPS = 1.05, 1.25, 4.0, 3
# λ rises faster while a step fuses less than this fraction of the clusters.
_FEW_FUSIONS = 0.015
# Single precision cannot order the fusions of points that are closer than this, beside their range.
_CLOSE = 1e-3

# The heads, the tails, the weights and the duals.
Edges = tuple[Integers, Integers, Floats, Floats]


@kernel
def _sweep_duals(
    edges: Edges,
    U: Floats,
    masses: Floats,
    width: int,
    lam: float,
    sweeps: int,
    closing_lams: Floats,
) -> None:
    """Maximise the dual over each edge in turn, `sweeps` times.

    `closing_lams` receives, for each edge, the least λ at which its two ends would be fused.
    """
    heads, tails, weights, Z = edges
    for sweep in range(sweeps):
        for edge in range(len(closing_lams)):
            a, b, row = heads[edge] * width, tails[edge] * width, edge * width
            at_head, at_tail = 1 / masses[heads[edge]], 1 / masses[tails[edge]]
            step, squares = 1 / (at_head + at_tail), like(U, 0)
            for c in range(0, width, LANES):
                gap = load(U, a + c, LANES) - load(U, b + c, LANES)
                w = load(Z, row + c, LANES) + gap * step
                squares += w * w
            needed = math.sqrt(total(squares)) / weights[edge]
            closing_lams[edge] = max(needed, closing_lams[edge]) if sweep == sweeps - 1 else needed
            scale = lam / needed if needed > lam else 1.0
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
    closed: Integers,
    heights: Floats,
    U: Floats,
    masses: Floats,
    width: int,
    parents: Integers,
    nodes: Integers,
    linkage: Floats,
    done: int,
) -> int:
    """Merge the ends of the closed edges into rows of the linkage. Return how many it now has."""
    n = len(parents)
    for place in range(len(closed)):
        a, b = edges[0][closed[place]], edges[1][closed[place]]
        while parents[a] != a:
            a = parents[a]
        while parents[b] != b:
            b = parents[b]
        if a != b:
            a, b = (a, b) if masses[a] >= masses[b] else (b, a)
            share = masses[b] / (masses[a] + masses[b])
            for c in range(width):
                U[a * width + c] += share * (U[b * width + c] - U[a * width + c])
            row = linkage[done]
            row[0], row[1] = min(nodes[a], nodes[b]), max(nodes[a], nodes[b])
            masses[a] += masses[b]
            row[2], row[3] = heights[place], masses[a]
            parents[b], nodes[a] = a, n + done
            done += 1
    return done


@kernel
def _contract(edges: Edges, count: int, width: int, parents: Integers, slots: Integers) -> int:
    """Move the edges to their ends' clusters, and add up parallel ones. Return how many are left.

    `slots` is a hash table of the edges kept so far.
    """
    (heads, tails, weights, Z), kept = edges, 0
    for slot in range(len(slots)):
        slots[slot] = -1
    for edge in range(count):
        a, b, sign = heads[edge], tails[edge], 1.0
        while parents[a] != a:
            a = parents[a]
        while parents[b] != b:
            b = parents[b]
        if a == b:
            continue
        if a > b:
            a, b, sign = b, a, -1.0
        slot = (a * 2654435761 + b * 40503) % len(slots)
        while slots[slot] >= 0 and (heads[slots[slot]] != a or tails[slots[slot]] != b):
            slot = (slot + 1) % len(slots)
        twin = slots[slot]
        if twin < 0:
            slots[slot], heads[kept], tails[kept], weights[kept] = kept, a, b, weights[edge]
            for c in range(0, width, LANES):
                store(Z, kept * width + c, LANES, load(Z, edge * width + c, LANES) * sign)
            kept += 1
        else:
            weights[twin] += weights[edge]
            for c in range(0, width, LANES):
                added = load(Z, edge * width + c, LANES) * sign
                store(Z, twin * width + c, LANES, load(Z, twin * width + c, LANES) + added)
    return kept


def agglomerate(points: Floats, graph: Graph) -> Floats:
    """Return the linkage of a connected graph's points, with λ as the height."""
    (n, width), count = points.shape, graph.n_edges
    linkage = np.empty((n - 1, 4))
    if n == 1:
        return linkage
    lengths = np.linalg.norm(points[graph.heads] - points[graph.tails], axis=1)
    is_close = np.quantile(lengths, 0.1) < _CLOSE * np.abs(points).max()
    U = np.zeros((n, -(-width // LANES) * LANES), np.float64 if is_close else np.float32)
    U[:, :width], width, masses = points, U.shape[1], np.ones(n)
    U, Z = U.ravel(), np.zeros(count * width, U.dtype)
    edges = (graph.heads.copy(), graph.tails.copy(), graph.weights.copy(), Z)
    parents, nodes, closing_lams = np.arange(n), np.arange(n), np.empty(count)
    slots = np.empty(2 * count + 1, np.int64)
    # A point moves at most λ times the sum of its edges' weights, which bounds the first fusion.
    speeds = graph.degrees(graph.weights)
    soonest = lengths / (speeds[graph.heads] + speeds[graph.tails])
    lam, done, last = float(soonest[soonest > 0].min(initial=1e30)), 0, 0.0
    while done < n - 1:
        _sweep_duals(edges, U, masses, width, lam, _SWEEPS, closing_lams[:count])
        closed = np.flatnonzero(closing_lams[:count] <= lam)
        slowness = _FEW_FUSIONS * (n - done) / max(len(closed), 1)
        stride = min(_GROWTH ** min(max(slowness, 1), 9), _EARLY_GROWTH)
        if len(closed):
            closed = closed[np.argsort(closing_lams[closed], kind="stable")]
            heights = last + (lam - last) * closing_lams[closed] / lam
            done = _fuse(edges, closed, heights, U, masses, width, parents, nodes, linkage, done)
            count = _contract(edges, count, width, parents, slots[: 2 * count + 1])
        else:
            stride = min(
                max(math.sqrt(closing_lams[:count].min() / lam) / 2, stride), _LONGEST_STRIDE
            )
        lam, last = lam * stride, lam
    return linkage
