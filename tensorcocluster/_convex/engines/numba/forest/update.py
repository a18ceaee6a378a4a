"""The update of all of a forest's duals at once, for q = 2.

It finds the change Δ that maximises ⟨V, AᵀΔ⟩ − τ‖AᵀΔ‖²/2 within the balls, as a sweep does for one
edge. The flow τZ of an edge is what the nodes below it send up, so the clusters' centroids fix all
flows by sums. Each round settles the clusters, sums the flows, and cuts edges that overflow.
"""

import math

import numpy as np

from ....._core.arrays import Floats, Integers
from ....._core.compiled import kernel
from .clusters import ERROR_SHARE, ROUNDING, settle
from .rooted import ROOT, Rooted


@kernel
def _sum_clusters(
    forest: Rooted, is_cut: np.ndarray, V: Floats, clusters: Integers, sums: Floats
) -> None:
    """Number the clusters by their tops' places, and add up their slices."""
    count = 0
    for place in range(len(clusters)):
        cluster = count if is_cut[place] else clusters[forest.parents[place]]
        clusters[place], count = cluster, count + is_cut[place]
        node, root = np.uint64(forest.nodes[place]), math.sqrt(forest.masses[place])
        for c in range(V.shape[1]):
            sums[np.uint64(cluster), c] += root * V[node, c]


@kernel
def _sum_flows(
    forest: Rooted,
    present: tuple[Floats, Floats, float],
    clusters: Integers,
    centroids: Floats,
    flows: Floats,
    lengths: Floats,
) -> float:
    """Write the flows that move V to the centroids, and their lengths. Return that move squared."""
    V, Z, tau = present
    flows[:] = 0
    moved = 0.0
    for place in range(len(clusters) - 1, -1, -1):
        node, edge = np.uint64(forest.nodes[place]), np.uint64(forest.edges[place])
        cluster, parent = np.uint64(clusters[place]), forest.parents[place]
        parent = np.uint64(place if parent == ROOT else parent)
        root, sign, square = math.sqrt(forest.masses[place]), forest.signs[place], 0.0
        for c in range(V.shape[1]):
            move = V[node, c] - root * centroids[cluster, c]
            moved += move * move
            change = flows[place, c] + root * move
            flows[parent, c] += change
            flows[place, c] = flow = sign * (sign * change + tau * Z[edge, c])
            square += flow * flow
        lengths[place] = math.sqrt(square)
    return moved


@kernel
def _cut_worst(parents: Integers, loads: Floats, is_cut: np.ndarray) -> None:
    """In each half of each unbranched run, cut the edge with the largest load if that is over 1.

    Cutting all would leave the clusters as many as the nodes, since one wrong centroid overloads
    a whole stretch. Cutting one a run might take as many rounds as there are clusters.
    """
    first = 0
    for end in range(1, len(parents) + 1):
        if end == len(parents) or is_cut[end] or parents[end] != end - 1:
            middle = (first + end) // 2
            for start, stop in (first, middle), (middle, end):
                worst, most = 0, 1.0  # place 0 is a root, and so is cut already
                for place in range(start, stop):
                    if loads[place] > most:
                        worst, most = place, loads[place]
                is_cut[worst] = True
            first = end


@kernel
def _store(
    forest: Rooted, present: tuple[Floats, Floats, float], flows: Floats, loads: Floats
) -> None:
    """Make Z the flows over τ, each shrunk into its ball, and subtract τAᵀΔ from V."""
    V, Z, tau = present
    for place in range(len(loads)):
        parent = forest.parents[place]
        if parent != ROOT:
            node, above = np.uint64(forest.nodes[place]), np.uint64(forest.nodes[parent])
            edge, pull = np.uint64(forest.edges[place]), forest.signs[place] * tau
            own = pull / math.sqrt(forest.masses[place])
            other = pull / math.sqrt(forest.masses[parent])
            factor = 1 / (pull * max(loads[place], 1.0))
            for c in range(V.shape[1]):
                old, Z[edge, c] = np.float64(Z[edge, c]), factor * flows[place, c]
                change = Z[edge, c] - old  # as it was rounded
                V[node, c] -= own * change
                V[above, c] += other * change


def update(
    forest: Rooted, V: Floats, Z: Floats, tau: float, radii: Floats, is_cut: np.ndarray
) -> Floats:
    """Update V and Z, which have a row for each node and edge. Return the separations.

    Those, `radii` and `is_cut` go by place. `is_cut` is a guess of the edges between clusters.
    """
    present, is_root, n = (V, Z, tau), forest.parents == ROOT, len(V)
    radii, is_cut = np.where(is_root, 0.0, tau * radii.astype(np.float64)), is_cut | is_root
    clusters, lengths, flows, moved = np.empty(n, np.int64), np.empty(n), np.empty(V.shape), 0.0
    for number in range(n):
        tops = np.flatnonzero(is_cut)
        means = np.zeros((len(tops), V.shape[1]))
        _sum_clusters(forest, is_cut, V, clusters, means)
        masses = np.bincount(clusters, forest.masses).astype(np.float64)
        means /= masses[:, None]
        parents = clusters[np.where(is_root[tops], tops, forest.parents[tops])]
        between = Z[forest.edges[tops]] * (tau * forest.signs[tops, None])
        settling = flows[tops] if number else between.copy()
        settled = settle(parents, masses, radii[tops], (means, between), settling, moved)
        moved = _sum_flows(forest, present, clusters, settled.centroids, flows, lengths)
        flows[tops] = settling  # the sums give the same, but with the rounding of far entries
        overflows = (lengths - radii).clip(0)
        overflows[tops] = 0
        loads = np.divide(lengths, radii, out=np.zeros(n), where=overflows > 0)
        damage = 2 * np.einsum("i,i->", overflows, overflows)
        if not damage > ERROR_SHARE * moved + ROUNDING**2 * np.einsum("i,i->", lengths, lengths):
            break
        _cut_worst(forest.parents, loads, is_cut)
    _store(forest, present, flows, loads)
    separations = 2 * np.minimum(lengths - radii, 0.0)
    separations[tops] = settled.separations
    return separations
