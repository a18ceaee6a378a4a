"""An orthonormal basis in which a graph's Laplacian is nearly diagonal, at a linear cost.

Two nodes that are nearly fused share an edge thousands of times stiffer than the rest. Their mean
moves easily and their difference hardly at all, which no scaling of single nodes can express. So
the nodes are merged along their stiffest edges, and each merger replaces two coordinates by those
of the mean and the difference. That is a Haar basis on the tree of single linkage.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Integers
from ..._core.compiled import kernel, routine
from ..._core.graph import Graph
from ..._core.partition import root_of

# Only edges that are stiffer than this merge their nodes. The loss has a stiffness of 1.
_LEAST_STIFFNESS = 1.0


class Haar(NamedTuple):
    """The mergers in order. The mean stays at the `kept` node, and the difference at the other."""

    kept: Integers
    absorbed: Integers
    cosines: Floats
    """The root of the kept node's share of the mass."""
    sines: Floats
    diagonal: Floats
    """That of the Laplacian in this basis, by node."""


@kernel
def _merge(
    heads: Integers, tails: Integers, masses: Floats, parents: Integers, absorbed: Integers
) -> int:
    """Merge along each edge in turn, the lighter set into the heavier. Count the mergers."""
    count = 0
    for edge in range(len(heads)):
        a, b = root_of(parents, heads[edge]), root_of(parents, tails[edge])
        if a != b:
            a, b = (a, b) if masses[a] >= masses[b] else (b, a)
            parents[b], absorbed[count] = a, b
            masses[a] += masses[b]
            count += 1
    return count


@kernel
def _weigh_mergers(
    heads: Integers,
    tails: Integers,
    weights: Floats,
    parents: Integers,
    times: Integers,
    between: Floats,
) -> None:
    """Add each edge's weight to the node whose absorption has joined its ends, if one has."""
    for edge in range(len(heads)):
        a, b = heads[edge], tails[edge]
        while times[a] != times[b]:  # until they meet, or both are roots
            a, b = (a, b) if times[a] < times[b] else (b, a)
            if parents[a] == b:
                between[a] += weights[edge]
            a = parents[a]


@kernel
def _replay(basis: Haar, between: Floats, masses: Floats, cuts: Floats) -> None:
    """Fill in the basis, one merger after another.

    `masses` and `cuts` start as each node's mass and sum of weights, and become those of its set.
    """
    for step in range(len(basis.kept)):
        a, b = basis.kept[step], basis.absorbed[step]
        mass = masses[a] + masses[b]
        basis.cosines[step] = math.sqrt(masses[a] / mass)
        basis.sines[step] = math.sqrt(masses[b] / mass)
        # The difference's vector is masses[b] on the one set and −masses[a] on the other, scaled.
        squares = masses[b] ** 2 * cuts[a] + masses[a] ** 2 * cuts[b]
        basis.diagonal[b] = (squares / (masses[a] * masses[b]) + 2 * between[b]) / mass
        masses[a], cuts[a] = mass, max(cuts[a] + cuts[b] - 2 * between[b], 0.0)
        basis.diagonal[a] = cuts[a] / mass


def haar_basis(graph: Graph, parts: Integers) -> Haar:
    """Return the basis for a graph whose nodes lie in `parts`, which no edge joins.

    The mergers are sorted by part.
    """
    heads, tails, masses = graph.heads, graph.tails, graph.sizes
    stiffness = graph.weights * (1 / masses[heads] + 1 / masses[tails])
    edges = np.flatnonzero(stiffness > _LEAST_STIFFNESS)
    edges = edges[np.lexsort((-stiffness[edges], parts[heads[edges]]))]
    parents, absorbed = np.arange(graph.n), np.empty(graph.n, np.int64)
    absorbed = absorbed[: _merge(heads[edges], tails[edges], masses.copy(), parents, absorbed)]
    times, between = np.full(graph.n, graph.n), np.zeros(graph.n)
    times[absorbed] = np.arange(len(absorbed))
    _weigh_mergers(heads, tails, graph.weights, parents, times, between)
    cuts = graph.degrees(graph.weights)
    cosines, sines = np.empty((2, len(absorbed)))
    basis = Haar(parents[absorbed], absorbed, cosines, sines, cuts / masses)
    _replay(basis, between, masses.copy(), cuts)
    return basis


TO_HAAR, FROM_HAAR, DIAGONAL_TO_HAAR = range(3)


@routine
def rotate(
    rows: Floats, first_node: int, width: int, basis: Haar, first: int, end: int, way: int
) -> None:
    """Apply the mergers `first` to `end` in place, to a flat unfolding that starts at some node."""
    for place in range(first, end):
        step = first + end - 1 - place if way == FROM_HAAR else place
        a, b = (basis.kept[step] - first_node) * width, (basis.absorbed[step] - first_node) * width
        cosine, sine = basis.cosines[step], basis.sines[step]
        last = -cosine
        if way == DIAGONAL_TO_HAAR:
            cosine, sine, last = cosine * cosine, sine * sine, cosine * cosine
        for c in range(width):
            i, k = np.uint64(a + c), np.uint64(b + c)
            rows[i], rows[k] = rows[i] * cosine + rows[k] * sine, rows[i] * sine + rows[k] * last
