"""How mode 0 is dealt out: which slices and edges each slab holds, and which it borrows."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...._core.arrays import Integers
from ...._core.graph import Graph


class Share(NamedTuple):
    """A slab's part of graph 0. An edge between two slabs is held, and updated alike, by both."""

    nodes: Integers
    """Its own slices, then the boundary slices that it borrows."""
    n_own: int
    edges: Integers
    """The edges whose heads it owns, then the others that touch its slices."""
    n_own_edges: int
    graph: Graph
    """Those edges, between positions in `nodes`."""

    @property
    def own(self) -> Integers:
        return self.nodes[: self.n_own]


def deal(graph: Graph, n_slabs: int) -> list[Share]:
    """Keep neighbours together, so that few edges cross and few slices travel."""
    order = reverse_cuthill_mckee(graph.matrix(), symmetric_mode=True)
    shares = []
    for members in np.array_split(order, n_slabs):
        own, is_own = np.sort(members), np.zeros(graph.n, dtype=bool)
        is_own[own] = True
        owned = np.flatnonzero(is_own[graph.heads])
        edges = np.concatenate([owned, np.flatnonzero(~is_own[graph.heads] & is_own[graph.tails])])
        heads, tails = graph.heads[edges], graph.tails[edges]
        nodes = np.concatenate([own, np.setdiff1d(np.union1d(heads, tails), own)]).astype(np.int64)
        position = np.empty(graph.n, np.int64)
        position[nodes] = np.arange(len(nodes))
        local = Graph(len(nodes), position[heads], position[tails], graph.weights[edges])
        shares.append(Share(nodes, len(own), edges, len(owned), local))
    return shares


class Route(NamedTuple):
    """Rows that one slab sends to another, and where they go there."""

    sender: int
    rows: Integers
    places: Integers


def routes(offered: list[Integers], wanted: list[Integers]) -> list[list[Route]]:
    """Return, for each slab, how the items that it wants come from the slabs that offer them."""
    found: list[list[Route]] = []
    for items in wanted:
        matches = (np.intersect1d(offer, items, True, return_indices=True) for offer in offered)
        found.append([Route(s, *match[1:]) for s, match in enumerate(matches) if len(match[0])])
    return found
